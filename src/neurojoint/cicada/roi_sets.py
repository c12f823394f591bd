"""A set of ROIs in the NWB file, with its cell types and traces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from hdmf.common import VectorData, VectorIndex
from pynwb import H5DataIO
from pynwb.base import Images
from pynwb.image import GrayscaleImage
from pynwb.ophys import Fluorescence, ImageSegmentation, PlaneSegmentation
from scipy import sparse

from neurojoint.cicada.config import CELL_TYPE_ARGUMENTS
from neurojoint.cicada.job import Job, safe_name
from neurojoint.cicada.streaming import Streamed
from neurojoint.cicada.tiff import TiffMovie
from neurojoint.errors import InputError

_PIXEL = np.dtype([("x", "u4"), ("y", "u4"), ("weight", "f4")])


@dataclass(frozen=True)
class CellTypes:
    codes: np.ndarray
    names: np.ndarray
    kept: np.ndarray  # False for the types that the configuration removes

    @classmethod
    def given(cls, job: Job, arguments: dict[str, Any]) -> CellTypes | None:
        values: list[Any] = [arguments.get(name) for name in CELL_TYPE_ARGUMENTS]
        to_remove, codes, names = values
        if codes is None and names is None:
            return None
        if (
            isinstance(names, str)
            or codes is not None
            and names is not None
            and np.size(names) != np.size(codes)
        ):
            cause = "cell_type_names and cell_type_codes must have one entry per cell"
            raise InputError(job.origin("cell_type_names"), cause, "Take both from ConvertCellTypeToNWB.")
        if codes is None:
            codes = np.unique(np.ravel(names), return_inverse=True)[1]
        codes = job.array("cell_type_codes", codes, "cell_type_codes").ravel().astype(np.uint8)
        removed = job.literal("cell_type_codes_to_remove", to_remove).integers("cell_type_codes_to_remove")
        return cls(codes, np.ravel(codes if names is None else names).astype(str), ~np.isin(codes, removed))

    def __getitem__(self, rows: np.ndarray) -> CellTypes:
        return CellTypes(self.codes[rows], self.names[rows], self.kept[rows])


@dataclass(kw_only=True)
class RoiSet:
    table: PlaneSegmentation
    fluorescence: str
    # Files list all ROIs, the accepted ones, or those of the table. For each such length: the table's rows.
    rows_by_count: dict[int, np.ndarray]
    types: CellTypes | None = None

    def rows(self, count: int, path: Path, what: str) -> np.ndarray:
        if count not in self.rows_by_count:
            cause = (
                f"there are {what} for {count} cells, but {self.table.parent.name} has {len(self.table)} ROIs"
            )
            raise InputError(
                path, cause, "Use the files of one segmentation, or set data_id to the right one."
            )
        return self.rows_by_count[count]

    def label(self, types: CellTypes) -> None:
        self.types = types
        if "cell_type" not in self.table.colnames:
            self.table.add_column("cell_type", "The type of each cell", data=types.names.tolist())

    def add_series(
        self,
        job: Job,
        name: str,
        frames_by_rois: np.ndarray | Streamed,
        description: str,
        path: Path,
        *,
        rois: np.ndarray | None = None,
        unit: str = "a.u.",
        container: str | None = None,
    ) -> None:
        rois = np.arange(len(self.table)) if rois is None else rois
        fluorescence = job.interface("ophys", Fluorescence, container or self.fluorescence)
        # CICADA's analyses look for cell types here, one per cell.
        types = self.types and self.types[rois]
        control = {"control": types.codes, "control_description": types.names.tolist()} if types else {}
        fluorescence.create_roi_response_series(
            name=job.new_name(name, fluorescence.roi_response_series),
            data=frames_by_rois,
            unit=unit,
            rois=self.table.create_roi_table_region("The ROI of each column", region=rois.tolist()),
            description=description,
            **job.frame_timing(frames_by_rois.shape[0], path),
            **control,
        )


def add_rois(
    job: Job,
    tool: str,
    data_id: Any,
    path: Path,
    pixels: Sequence[np.ndarray],
    shape: tuple[int, int] | None,
    cell_types: dict[str, Any],
    ids: Sequence[str] | None = None,
    accepted: np.ndarray | None = None,
    traces_container: str | None = None,
) -> RoiSet | None:
    """Adds the accepted ROIs of the types that are kept, and their traces if there is a movie."""
    # Configurations from before data_id existed get the names of that time.
    name = f"segmentation_{tool}" if data_id is None else safe_name(data_id)
    fluorescence = f"fluorescence_{tool if data_id is None else name}"
    types = CellTypes.given(job, cell_types)
    ids = ids or [str(index) for index in range(len(pixels))]
    accepted = np.arange(len(pixels)) if accepted is None else accepted
    chosen = np.arange(len(accepted))
    if types is not None:
        if len(types.codes) not in (len(accepted), len(pixels)):
            cause = f"{path.name} has {len(accepted)} cells, but there are cell types for {len(types.codes)}"
            raise InputError(
                job.cell_types_file or path, cause, "Use the cell types that were predicted for these ROIs."
            )
        types = types if len(types.codes) == len(accepted) else types[accepted]
        chosen = np.flatnonzero(types.kept)
        if len(chosen) < len(accepted):
            job.notes.append(
                f"{len(accepted) - len(chosen)} cells of {name} were left out for their cell type."
            )
    kept = accepted[chosen]
    if not len(kept):
        job.notes.append(f"{path.name} gives no ROIs.")
        return None
    if name in job.module("ophys").data_interfaces:
        raise InputError(job.resolver.config.path, f"data_id {name} is used twice", "Give each its own.")
    masks = _within(shape, [pixels[roi] for roi in kept], [ids[roi] for roi in kept], path, job.notes)
    table = PlaneSegmentation(
        name="my_plane_seg",
        description=f"ROIs from {path.name}",
        imaging_plane=job.imaging_plane(),
        reference_images=job.nwb.acquisition.get("motion_corrected_ci_movie"),
        id=np.arange(len(kept)),
        columns=_columns(masks, [ids[roi] for roi in kept], shape),
    )
    job.interface("ophys", ImageSegmentation, name).add_plane_segmentation(table)
    counts = {len(pixels): kept, len(accepted): chosen, len(kept): np.arange(len(kept))}
    job.roi_sets[name] = roi_set = RoiSet(table=table, fluorescence=fluorescence, rows_by_count=counts)
    if types is not None:
        roi_set.label(types[chosen])
    if job.movie is not None:
        _add_raw_traces(job, roi_set, job.movie, masks, traces_container)
    return roi_set


def _within(
    shape: tuple[int, int] | None, masks: list[np.ndarray], ids: list[str], path: Path, notes: list[str]
) -> list[np.ndarray]:
    clipped = [mask[((mask >= 0) & (mask < (shape or np.inf))).all(axis=1)] for mask in masks]
    for name, mask in zip(ids, clipped, strict=True):
        if not len(mask):
            raise InputError(
                path, f"ROI {name} has no pixel in the movie", "Use the ROIs drawn on this movie."
            )
    if cut := [name for name, whole, part in zip(ids, masks, clipped, strict=True) if len(part) < len(whole)]:
        notes.append(
            f"ROIs of {path.name} that reach outside the field were cut at its edge: {', '.join(cut)}."
        )
    return clipped


def _columns(masks: list[np.ndarray], ids: list[str], shape: tuple[int, int] | None) -> list[Any]:
    listed = np.ones(sum(map(len, masks)), _PIXEL)
    listed["x"], listed["y"] = np.concatenate(masks).T
    description = "Each ROI's pixels: x is the row and y the column, as in the axes of image_mask"
    pixel_mask = VectorData(name="pixel_mask", description=description, data=listed.tolist())
    columns = [
        pixel_mask,
        VectorIndex(
            name="pixel_mask_index", data=np.cumsum([len(mask) for mask in masks]), target=pixel_mask
        ),
        VectorData(name="source_roi", description="The ROI's number or name in its source file", data=ids),
    ]
    if shape is None:
        return columns

    def draw(first: int, stop: int) -> np.ndarray:
        images = np.zeros((stop - first, *shape), np.float32)
        for image, mask in zip(images, masks[first:stop], strict=True):
            image[tuple(mask.T)] = 1
        return images

    data = H5DataIO(Streamed(draw, (len(masks), *shape), np.float32), compression="gzip", compression_opts=1)
    return [VectorData(name="image_mask", description="ROIs x rows x columns", data=data), *columns]


def _add_raw_traces(
    job: Job, roi_set: RoiSet, movie: TiffMovie, masks: list[np.ndarray], container: str | None
) -> None:
    flat = [np.unique(np.ravel_multi_index(tuple(mask.T), movie.shape)) for mask in masks]
    used, owners = np.unique(np.concatenate(flat), return_counts=True)
    whole = [np.searchsorted(used, pixels) for pixels in flat]
    groups = whole + [pixels[owners[pixels] == 1] for pixels in whole]
    sizes = np.array([len(group) for group in groups])
    members = sparse.csr_array(
        (np.ones(sizes.sum()), np.concatenate(groups), np.r_[0, sizes.cumsum()]),
        shape=(len(groups), len(used)),
    )
    means = np.empty((2, movie.n_frames, len(masks)), np.float32)
    total = np.zeros(movie.shape)
    for first, frames in movie.blocks():
        sums = members @ frames.reshape(len(frames), -1)[:, used].T.astype(np.float64)
        block = sums.T / np.where(sizes, sizes, np.nan)
        means[:, first : first + len(frames)] = np.split(block, 2, axis=1)
        total += frames.sum(axis=0, dtype=np.float64)
    description = "Mean of the movie over each ROI"
    roi_set.add_series(job, "raw_traces", means[0], description, movie.path, container=container)
    description += ", without the pixels that ROIs share; NaN where none is left"
    roi_set.add_series(job, "raw_traces_wo", means[1], description, movie.path, container=container)
    add_mean_image(job, total / movie.n_frames)


def add_mean_image(job: Job, image: np.ndarray) -> None:
    if "summary_images" not in job.module("ophys").data_interfaces:
        mean = GrayscaleImage(name="mean", data=image.astype(np.float32), description="Rows x columns")
        job.module("ophys").add(Images(name="summary_images", images=[mean], description="The movie's mean"))
