"""Imaging planes, ROIs, traces and movies. Rows come first, so a pixel mask's x is the row."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import pynwb
from pynwb.base import Images
from pynwb.image import GrayscaleImage, ImageSeries
from pynwb.ophys import (
    DfOverF,
    Fluorescence,
    ImageSegmentation,
    OpticalChannel,
    PlaneSegmentation,
    RoiResponseSeries,
    TwoPhotonSeries,
)

from neurojoint.export.nwb import streams
from neurojoint.export.nwb.draft import Draft, storable
from neurojoint.export.nwb.tables import TableBuilder, descriptions
from neurojoint.fileio.nwb_manifest import Entry
from neurojoint.records import ROI, FileArray, ImagingPlane, LazyArray, Movie, Traces

_PIXEL = np.dtype([("x", np.uint32), ("y", np.uint32), ("weight", np.float32)])
_MAX_IMAGE_MASK_PIXELS = 100_000_000  # beyond this, compressing the empty space takes too long


def add_imaging(draft: Draft, session_entry: Entry, copy_movies: bool) -> None:
    session = draft.session
    planes = session.planes or [ImagingPlane(name="plane")] * bool(session.rois)
    written = _add_planes(draft, planes)
    members: dict[tuple[int, str | None], list[int]] = {}
    for index, roi in enumerate(session.rois):
        members.setdefault((roi.plane, roi.segmentation), []).append(index)
    for (plane, _), indices in members.items():
        table = _add_segmentation(draft, indices, planes[plane], written[plane])
        draft.rois |= {index: (table, row) for row, index in enumerate(indices)}
    if list(draft.rois) != sorted(draft.rois):
        session_entry["roi_order"] = list(draft.rois)
    for traces in session.traces:
        _add_traces(draft, traces)
    for movie in session.movies:
        _add_movie(draft, movie, written, copy_movies)


def _add_planes(draft: Draft, planes: list[ImagingPlane]) -> list[Any]:
    if not planes:
        return []
    name, _ = draft.place("/general/devices", "microscope")
    device, written = draft.file.create_device(name=name, description="The microscope"), []
    for index, plane in enumerate(planes):
        name, _ = draft.place(
            "/general/optophysiology", plane.name, shape=plane.shape, properties=plane.properties
        )
        channel = OpticalChannel(
            name="channel",
            description="The optical channel",
            emission_lambda=_wavelength(plane, "emission_lambda"),
        )
        written.append(
            draft.file.create_imaging_plane(
                name=name,
                optical_channel=channel,
                description=storable(str(plane.properties.get("description", plane.name))),
                device=device,
                excitation_lambda=_wavelength(plane, "excitation_lambda"),
                indicator=storable(plane.indicator or "unknown"),
                location=storable(plane.region or "unknown"),
                imaging_rate=float(plane.frame_rate) if plane.frame_rate else None,
            )
        )
        if plane.images:
            _add_images(draft, plane, index)
    return written


def _wavelength(plane: ImagingPlane, name: str) -> float:
    values = (value for key, value in plane.properties.items() if key.rpartition(".")[2] == name)
    return next((float(value) for value in values if isinstance(value, int | float)), math.nan)


def _add_images(draft: Draft, plane: ImagingPlane, index: int) -> None:
    container, _ = draft.place("/processing/ophys", f"{plane.name}_images")
    images = [
        GrayscaleImage(
            name=draft.place(f"/processing/ophys/{container}", name, plane=index)[0], data=np.asarray(image)
        )
        for name, image in plane.images.items()
    ]
    draft.module("ophys").add(
        Images(name=container, images=images, description="Summary images of the plane")
    )


def _add_segmentation(
    draft: Draft, places: list[int], plane: ImagingPlane, written_plane: Any
) -> PlaneSegmentation:
    rois = [draft.session.rois[place] for place in places]
    segmentation, verdicts = rois[0].segmentation, [roi.is_cell for roi in rois]
    name, entry = draft.place(
        "/processing/ophys/ImageSegmentation", segmentation or plane.name, name=segmentation, is_cell=verdicts
    )
    table = TableBuilder(PlaneSegmentation, len(rois), entry)
    table.set_ids([roi.source_id for roi in rois], [draft.ids["roi"][place] for place in places])
    masks = [_pixel_mask(draft, roi) for roi in rois]
    table.add_ragged("pixel_mask", "The ROI's pixels: x is the row, y the column", masks, np.empty(0, _PIXEL))
    if plane.shape and _fits_as_images(masks, plane.shape):
        table.add("image_mask", "The same masks, as (row, column) images", _image_masks(masks, plane.shape))
        table.mark_as_copy("image_mask")
    table.reserve("outline", "is_cell")
    if any(roi.outline is not None for roi in rois):
        outlines: list[Any] = [[] if roi.outline is None else roi.outline for roi in rois]
        table.add_ragged("outline", "The corners of the ROI, as (row, column)", outlines, np.empty((0, 2)))
    if any(verdict is not None for verdict in verdicts):
        values = np.array(verdicts, dtype=np.float64 if None in verdicts else bool)
        table.add("is_cell", "Whether the ROI was accepted as a cell", values)
        table.mark_as_copy("is_cell")
    table.add_texts("cell_type", "Cell type", [roi.cell_type for roi in rois])
    table.add_properties([roi.properties for roi in rois], descriptions(draft.session.properties, "rois"))
    built = table.build(name=name, description="Regions of interest", imaging_plane=written_plane)
    draft.container("ophys", ImageSegmentation).add_plane_segmentation(built)
    return built


def _pixel_mask(draft: Draft, roi: ROI) -> np.ndarray:
    pixels = np.reshape([] if roi.pixels is None else roi.pixels, (-1, 2))
    mask = np.empty(len(pixels), _PIXEL)
    mask["weight"] = 1 if roi.weights is None else roi.weights
    inside = (pixels >= 0).all(axis=1)
    mask["x"][inside], mask["y"][inside] = pixels[inside].T
    if not inside.all():
        draft.warnings.append(f"Pixels of ROI {roi.source_id} with negative coordinates were left out.")
    return mask[inside]


def _fits_as_images(masks: list[np.ndarray], shape: tuple[int, int]) -> bool:
    inside = all((mask["x"] < shape[0]).all() and (mask["y"] < shape[1]).all() for mask in masks)
    return inside and any(map(len, masks)) and len(masks) * math.prod(shape) <= _MAX_IMAGE_MASK_PIXELS


def _image_masks(masks: list[np.ndarray], shape: tuple[int, int]) -> Any:
    step = max(1, (1 << 22) // math.prod(shape))

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, len(masks), step):
            batch = masks[first : first + step]
            images = np.zeros((len(batch), *shape), np.float32)
            for image, mask in zip(images, batch, strict=True):
                image[mask["x"], mask["y"]] = mask["weight"]
            yield images

    return streams.streamed(
        LazyArray(shape=(len(masks), *shape), dtype=np.dtype(np.float32), blocks=blocks), True
    )


def _add_traces(draft: Draft, traces: Traces) -> None:
    places = [draft.rois[int(roi)] for roi in traces.rois]
    tables, rows = [table for table, _ in places], [row for _, row in places]
    entry: dict[str, Any] = {"kind": traces.kind, "scale": [1, 0, traces.unit]}
    if len(set(map(id, tables))) != 1:  # a RoiResponseSeries can point into one table only
        columns = ", ".join(map(draft.roi_label, traces.rois))
        arguments = streams.series_arguments(
            draft, "/processing/ophys", traces, rois=np.asarray(traces.rois), **entry
        )
        series = pynwb.TimeSeries(unit=storable(traces.unit), comments=f"Columns: {columns}", **arguments)
        draft.module("ophys").add(series)
        return
    kind = DfOverF if traces.kind == "dff" else Fluorescence
    draft.container("ophys", kind).add_roi_response_series(
        RoiResponseSeries(
            rois=tables[0].create_roi_table_region("The ROI of each column", rows),
            unit=storable(traces.unit),
            comments=f"Kind of signal: {traces.kind}",
            **streams.series_arguments(draft, f"/processing/ophys/{kind.__name__}", traces, **entry),
        )
    )


def _add_movie(draft: Draft, movie: Movie, planes: list[Any], copy: bool) -> None:
    if not movie.files:
        draft.warnings.append(f"The movie {movie.name!r} was left out: it names no file.")
        return
    fields = ("kind", "dataset", "shape", "plane", "description", "properties")
    name, entry = draft.place("/acquisition", movie.name, **{key: getattr(movie, key) for key in fields})
    frames = _embedded_frames(movie) if copy else None
    if frames is not None:
        source = {"data": streams.streamed(frames, draft.compress)}
        timing = dataclasses.replace(movie.timing, n_samples=frames.shape[0])
    else:
        source, timing = _external_frames(draft, movie), movie.timing
    arguments = source | streams.clock(draft, movie.name, timing, entry)
    arguments |= {"name": name, "unit": "unknown", "description": storable(movie.description or movie.name)}
    if movie.shape:
        arguments["dimension"] = [int(length) for length in movie.shape]
    if movie.kind == "imaging" and movie.plane is not None:
        draft.file.add_acquisition(TwoPhotonSeries(imaging_plane=planes[movie.plane], **arguments))
    else:
        draft.file.add_acquisition(ImageSeries(**arguments))


def _embedded_frames(movie: Movie) -> FileArray | None:
    """The frames of a movie that is inside an HDF5 file, which a reference to the file would not find."""
    if movie.dataset is None or not movie.files[0].is_file():
        return None
    with h5py.File(movie.files[0], "r") as file:
        frames = file[movie.dataset]
        if frames.ndim not in (3, 4):
            return None
        return FileArray(path=movie.files[0], shape=frames.shape, dtype=frames.dtype, dataset=movie.dataset)


def _external_frames(draft: Draft, movie: Movie) -> dict[str, Any]:
    count = len(movie.files)
    starts = np.ravel(movie.properties.get("starting_frame", 0))
    if len(starts) != count and movie.timing.n_samples == count:
        starts = np.arange(count)
    elif len(starts) != count:
        draft.warnings.append(
            f"Where each file of {movie.name!r} starts is unknown; starting_frame is all 0."
        )
        starts = np.zeros(count)
    return {
        "external_file": [storable(str(path)) for path in movie.files],
        "format": "external",
        "starting_frame": [int(start) for start in starts],
        "num_samples": None if movie.timing.timestamps is not None else np.uint64(movie.timing.n_samples),
    }
