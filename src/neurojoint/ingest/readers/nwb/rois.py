"""Imaging planes and their ROIs. The first axis of a frame or mask is the row, which NWB calls x."""

import re
from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import ROI, ImagingPlane

_MEAN_IMAGE_NAMES = ("mean", "meanimg", "mean_image", "meanimage", "average", "average_image")
_PLACE = re.compile(r"_?(?:chan(?:nel)?|plane)_?\d+")
_CLEAR_CONTRAST = 0.5  # standard deviations of an image


class Imaging:
    """The session's planes and ROIs, found again by the HDF5 objects that series point to."""

    def __init__(self, contents: Contents, cicada: Cicada) -> None:
        self._contents, self._cicada, self._session = contents, cicada, contents.session
        self._planes: dict[tuple[int, int], int] = {}
        self._rois: dict[tuple[int, int], np.ndarray] = {}
        self._unturned: set[int] = set()  # planes whose pixel masks NeuroConv left across its images
        writers = [self._session.properties.get(name) for name in ("source_script", "was_generated_by")]
        self._is_neuroconv = "neuroconv" in str(writers).lower()
        for node in contents.find("ImagingPlane"):
            self._read_plane(node)
        for node in contents.find("ImageSeries"):
            plane = self.plane_of(node)
            if plane is not None and not contents.manifest and self._session.planes[plane].shape is None:
                self._session.planes[plane].shape = frame_shape(node, cicada)
        for node in contents.find("PlaneSegmentation"):
            with contents.dispensable(node.path):
                self._read_segmentation(node)
        if contents.manifest.get("session", {}).get("roi_order"):
            self._restore_order(contents.manifest["session"]["roi_order"])

    def plane_of(self, node: Node) -> int | None:
        owner = node.parent if node.parent and node.inside("PlaneSegmentation") else node
        plane = node.item.get("imaging_plane", owner.item.get("imaging_plane"))
        return None if plane is None else self._planes.get(hdf.identity(plane))

    def rois_of(self, table: h5py.Group) -> np.ndarray | None:
        return self._rois.get(hdf.identity(table))

    def read_image(self, node: Node) -> None:
        planes, image = self._session.planes, node.item
        shapes = (None, image.shape, image.shape[::-1])
        fitting = [index for index, plane in enumerate(planes) if plane.shape in shapes]
        fitting = [
            index for index in fitting if _place_in(planes[index].name) == _place_in(node.basename)
        ] or fitting
        is_summary = node.path.startswith("/processing/") and image.ndim == 2 and len(fitting) == 1
        if not (node.entry or is_summary):
            self._contents.leave_out(node.path, "it is an image that belongs to no one imaging plane")
            return
        plane = planes[node.entry["plane"] if node.entry else fitting[0]]
        is_mean = _PLACE.sub("", node.name.lower()) in _MEAN_IMAGE_NAMES and not node.entry
        name = "mean" if is_mean and "mean" not in plane.images else node.name
        name = node.path.lstrip("/") if name in plane.images else name
        plane.images[name] = image[()]
        if not node.entry:
            details = hdf.attributes(image) | {"description": node.description}
            plane.properties |= self._contents.flatten({"images": {name: details}}, node.path)

    def align_images(self) -> None:
        """Turns the images of a plane that lie across its masks: by their shape, else by where the cells
        are bright, else by the writer's habit."""
        for number, plane in enumerate(self._session.planes):
            masks = [
                roi.pixels for roi in self._session.rois if roi.plane == number and roi.pixels is not None
            ]
            pixels = np.vstack([np.empty((0, 2), np.int64), *masks])
            open_to_doubt = {}
            for name, image in plane.images.items():
                fits, fits_turned = (
                    _holds(shape, plane, pixels) for shape in (image.shape, image.shape[::-1])
                )
                if fits and fits_turned:
                    open_to_doubt[name] = image
                elif fits_turned:
                    self._turn(plane, name, "only that fits the masks")
            if not open_to_doubt or not len(pixels):
                continue
            gain = np.mean(
                [_brightness(one.T, pixels) - _brightness(one, pixels) for one in open_to_doubt.values()]
            )
            for name in open_to_doubt:
                if gain > _CLEAR_CONTRAST:
                    self._turn(plane, name, "only then are the cells bright")
                elif number in self._unturned and gain >= -_CLEAR_CONTRAST:
                    self._turn(plane, name, "NeuroConv writes images across its pixel masks")

    def _turn(self, plane: ImagingPlane, name: str, why: str) -> None:
        plane.images[name] = np.ascontiguousarray(plane.images[name].T)
        self._contents.note(f"The image {name!r} of {plane.name} was transposed: {why}.")

    def _read_plane(self, node: Node) -> None:
        node.done = True
        values = hdf.fields(node.item)
        rate, indicator, location = (
            values.pop(name, None) for name in ("imaging_rate", "indicator", "location")
        )
        for channel in self._contents.nodes:
            if channel.parent is node:
                channel.done = True
                values[channel.basename] = hdf.fields(channel.item)
        for name in ("grid_spacing", "origin_coords"):
            if name in node.item:
                values[f"{name}_unit"] = hdf.attribute(node.item[name], "unit")
        self._planes[hdf.identity(node.item)] = len(self._session.planes)
        self._session.planes.append(
            ImagingPlane(
                name=node.name,
                shape=tuple(node.entry["shape"]) if node.entry.get("shape") else None,
                frame_rate=rate if (rate := hdf.number(rate)) and rate > 0 else None,
                indicator=hdf.text(indicator),
                region=hdf.text(location),
                properties=self._contents.properties(node, values),
            )
        )

    def _read_segmentation(self, node: Node) -> None:
        table, plane = Table(self._contents, node), self.plane_of(node)
        if plane is None:
            plane = len(self._session.planes)
            self._session.planes.append(ImagingPlane(name=node.name))
        table.keep_meanings("rois")
        segmentation = node.name if node.entry else self._segmentation_name(node)
        rois = [ROI(plane=plane, segmentation=segmentation, source_id=i) for i in table.take_source_ids()]
        self._add_masks(node, table, rois, self._session.planes[plane])
        outlines, cell_types = table.take_cells("outline"), table.take_cells("cell_type")
        for row, (roi, properties) in enumerate(zip(rois, table.take_properties(), strict=True)):
            roi.cell_type, roi.properties = hdf.label(cell_types[row]), roi.properties | properties
            if outlines[row] is not None and np.size(outlines[row]):
                roi.outline = np.reshape(outlines[row], (-1, 2))
            roi.is_cell = node.entry["is_cell"][row] if node.entry else _take_is_cell(roi.properties)
        self._rois[hdf.identity(node.item)] = np.arange(len(rois)) + len(self._session.rois)
        self._session.rois += rois

    def _segmentation_name(self, node: Node) -> str:
        """CICADA calls every table `my_plane_seg`, and names the container after the method."""
        if node.parent is not None and node.basename == "my_plane_seg":
            return node.parent.basename
        return node.name

    def _add_masks(self, node: Node, table: Table, rois: list[ROI], plane: ImagingPlane) -> None:
        kinds = [name for name in ("image_mask", "pixel_mask", "voxel_mask") if table.has(name)]
        for name in kinds:  # the first is read, and the others repeat it
            table.discard(name)
        if rois and "image_mask" in kinds:
            self._add_image_masks(node, table.dataset("image_mask"), rois, plane)
        elif rois and kinds:
            self._add_pixel_masks(node, table.read(kinds[0]), rois, plane)

    def _add_image_masks(self, node: Node, masks: h5py.Dataset, rois: list[ROI], plane: ImagingPlane) -> None:
        if masks.ndim not in (3, 4) or len(masks) != len(rois):
            raise self._contents.damaged(
                f"{node.path} has {len(rois)} ROIs, but masks of shape {masks.shape}"
            )
        if plane.shape not in (None, masks.shape[1:3], masks.shape[2:0:-1]):
            self._contents.note(
                f"The masks of {node.path} are {masks.shape[1:3]}, but the movie is {plane.shape}."
            )
        plane.shape = masks.shape[1:3]
        each_mask = (mask for block in hdf.blocks(masks) for mask in block)
        for roi, mask in zip(rois, each_mask, strict=True):
            members = np.flatnonzero(mask != 0)
            members = members[np.isfinite(mask.ravel()[members])]
            points = np.column_stack(np.unravel_index(members, mask.shape))
            self._set_pixels(node, roi, points, mask.ravel()[members])

    def _add_pixel_masks(self, node: Node, masks: Any, rois: list[ROI], plane: ImagingPlane) -> None:
        rows = [_as_matrix(mask) for mask in masks]
        swap = not node.entry and self._x_is_column(node, np.concatenate(rows)[:, :2], plane)
        for roi, row in zip(rois, rows, strict=True):
            points = np.rint(row[:, :-1]).astype(np.int64)
            if swap:
                points[:, :2] = points[:, 1::-1].copy()
            if len(points) or not node.entry:
                self._set_pixels(node, roi, points, row[:, -1])

    def _x_is_column(self, node: Node, points: np.ndarray, plane: ImagingPlane) -> bool:
        """Writers disagree about x, so the frame's shape decides where it can."""
        fits = plane.shape is None or bool((points < plane.shape).all())
        fits_swapped = plane.shape is None or bool((points[:, ::-1] < plane.shape).all())
        # NeuroConv turns a movie's frames, but not the pixel masks.
        is_turned = self._is_neuroconv and plane.shape is not None
        swap = fits_swapped if fits != fits_swapped else is_turned or self._cicada.puts_column_in_x()
        if self._is_neuroconv and not swap:
            self._unturned.update(n for n, one in enumerate(self._session.planes) if one is plane)
        why = "only that fits the frame" if fits != fits_swapped else "it is NWB's first axis"
        if swap and fits == fits_swapped:
            why = f"{'NeuroConv' if is_turned else 'this generation of CICADA'} writes it so"
        self._contents.note(
            f"In the pixel masks of {node.path}, x was taken as the {'column' if swap else 'row'}: {why}."
        )
        return swap

    def _set_pixels(self, node: Node, roi: ROI, points: np.ndarray, weights: np.ndarray) -> None:
        if points.shape[1] == 3 and len(points):
            self._contents.note(
                f"The masks of {node.path} are volumes; each pixel has its largest weight in z."
            )
            roi.properties |= {"z_min": int(points[:, 2].min()), "z_max": int(points[:, 2].max())}
            order = np.argsort(weights, kind="stable")[::-1]
            points, first = np.unique(points[order, :2], axis=0, return_index=True)
            weights = weights[order][first]
        roi.pixels = points[:, :2]
        roi.weights = None if (weights == 1).all() else weights.astype(np.float64)

    def _restore_order(self, positions: list[int]) -> None:
        """An exported session may have had the ROIs of its planes interleaved."""
        places = np.r_[positions, len(positions) : len(self._session.rois)].astype(np.int64)
        self._session.rois = [self._session.rois[index] for index in np.argsort(places)]
        self._rois = {table: places[rois] for table, rois in self._rois.items()}


def _place_in(name: str) -> list[str]:
    """The channel and plane that NeuroConv puts into names, as in MeanImageChan1Plane0."""
    return [part.replace("_", "") for part in _PLACE.findall(name.lower())]


def _holds(shape: tuple[int, ...], plane: ImagingPlane, pixels: np.ndarray) -> bool:
    return plane.shape in (None, shape) and bool(((pixels >= 0) & (pixels < shape)).all())


def _brightness(image: np.ndarray, pixels: np.ndarray) -> float:
    values = np.nan_to_num(image.astype(np.float64))
    return float(values[tuple(pixels.T)].mean() / (values.std() or 1.0))


def frame_shape(movie: Node, cicada: Cicada) -> tuple[int, int] | None:
    data, dimension = movie.item.get("data"), np.ravel(hdf.field(movie.item, "dimension"))
    if isinstance(data, h5py.Dataset) and data.size and data.ndim >= 3:
        return data.shape[1], data.shape[2]
    if len(dimension) < 2:
        return None
    first, second = int(dimension[0]), int(dimension[1])
    return (second, first) if cicada.wrote_file else (first, second)  # CICADA writes width, height


def _as_matrix(mask: np.ndarray) -> np.ndarray:
    """(point, coordinates and weight)."""
    if mask.dtype.names:
        order = [name for name in ("x", "y", "z", "weight") if name in mask.dtype.names]
        return np.column_stack([mask[name].astype(np.float64) for name in order])
    return np.asarray(mask, dtype=np.float64)


def _take_is_cell(properties: dict[str, Any]) -> bool | None:
    for name in ("is_cell", "iscell", "Accepted", "accepted"):
        values = np.ravel(properties.get(name, ""))
        if values.dtype.kind in "biuf" and len(values) <= 2 and values[0] in (0, 1):
            del properties[name]
            if len(values) == 2:  # suite2p's verdict, then its classifier's probability
                properties["cell_probability"] = float(values[1])
            return bool(values[0])
    return None
