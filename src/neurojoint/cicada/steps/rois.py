"""ROIs from suite2p, CaImAn and ImageJ."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.cicada import outlines
from neurojoint.cicada.arrays import load_array, numeric
from neurojoint.cicada.job import Job, safe_name
from neurojoint.cicada.roi_sets import add_mean_image, add_rois
from neurojoint.cicada.streaming import Streamed
from neurojoint.errors import InputError
from neurojoint.fileio import suite2p_files
from neurojoint.fileio.common import listed, visible_names

_SUITE2P_TRACES = {
    "F": "suite2p's weighted mean of each ROI",
    "Fneu": "suite2p's neuropil signal around each ROI",
    "spks": "Activity deconvolved by suite2p",
}


def convert_suite2p(
    job: Job, suite2p_dir: Any = None, stat: Any = None, data_id: Any = None, **cell_types: Any
) -> None:
    folder = None if suite2p_dir is None or stat else _plane_folder(job, job.path("suite2p_dir", suite2p_dir))
    if folder is None and stat is None:
        return
    path = folder / "stat.npy" if folder else job.path("stat", stat)
    settings = suite2p_files.read_settings(folder, job.notes) if folder else {}
    shape = _field_shape(job, settings, path)
    _take_rate(job, settings)
    found = suite2p_files.read_stat(path, shape)
    pixels = [suite2p_files.pixels(roi) for roi in found]
    if n_merged := sum(np.size(roi.get("imerge", ())) > 0 for roi in found):
        job.notes.append(
            f"{n_merged} ROI(s) of {path.name} are merges (imerge). As in CICADA, their parts are kept too "
            "unless iscell.npy rejects them."
        )
    job.notes.append(
        f"suite2p's weights, statistics and settings were left out. Ingest the folder of {path.name} by "
        "itself to get them."
    )
    labels = suite2p_files.read_labels(folder / "iscell.npy", len(pixels)) if folder else None
    accepted = np.arange(len(pixels)) if labels is None else np.flatnonzero(labels[:, 0])
    if len(accepted) < len(pixels):
        n_rejected = len(pixels) - len(accepted)
        job.notes.append(f"Left out, as iscell.npy rejects them: {n_rejected} of {len(pixels)} ROIs.")
    roi_set = add_rois(job, "suite2p", data_id, path, pixels, shape, cell_types, accepted=accepted)
    if roi_set is None or folder is None:
        return
    rows = roi_set.rows_by_count[len(pixels)]
    if labels is not None:
        roi_set.table.add_column("iscell", "suite2p's label and its probability", data=labels[rows])
    for name, description in _SUITE2P_TRACES.items():
        job.resolver.used.add(file := folder / f"{name}.npy")
        if file in job.resolver.flawed:
            continue
        if (traces := suite2p_files.read_traces(file, len(pixels))) is not None and traces.size:
            roi_set.add_series(job, f"{name}_suite2p", _streamed(file, traces, rows), description, file)
    if np.shape(settings.get("meanImg", 0)) == shape:
        add_mean_image(job, settings["meanImg"])


def _streamed(path: Path, traces: np.ndarray, rows: np.ndarray) -> Streamed:
    """Mapping the file anew for each block lets go of the pages that were read."""
    shape = (traces.shape[1], len(rows))
    n_rois = len(traces)

    def block(first: int, stop: int) -> np.ndarray:
        return np.asarray(suite2p_files.map_traces(path, n_rois)[rows, first:stop]).T

    return Streamed(block, shape, traces.dtype)


def _plane_folder(job: Job, folder: Path) -> Path | None:
    names = visible_names(folder)
    planes = [folder] if "stat.npy" in names else suite2p_files.plane_folders(folder, names)
    planes = [plane for plane in planes if {"stat.npy", "F.npy"} & set(visible_names(plane))]
    if not planes:
        job.notes.append(f"{folder.name} was left out: it holds no stat.npy, itself or in a plane folder.")
    elif len(planes) > 1:
        job.notes.append(
            f"Of {len(planes)} planes in {folder.name}, only {planes[0].name} was used. "
            f"Ingest {folder.name} by itself to get them all."
        )
    if planes and "combined" in names:
        job.notes.append(
            f"Labels clicked in the combined view of {folder.name} were not used, only the plane's."
        )
    read = {
        "stat.npy",
        "iscell.npy",
        *suite2p_files.SETTINGS_FILES,
        *(f"{name}.npy" for name in _SUITE2P_TRACES),
    }
    inside = [
        place / name for plane in planes[:1] for place in (folder, plane) for name in visible_names(place)
    ]
    if others := [path.name for path in inside if path.name not in read and path not in planes]:
        job.notes.append(f"Files in {folder.name} that were not read: {listed(others, 40)}.")
    return planes[0] if planes else None


def _field_shape(job: Job, settings: dict[str, Any], path: Path) -> tuple[int, int] | None:
    shape = suite2p_files.field_shape(settings)
    if job.movie is None:
        job.notes.append(f"The ROIs of {path.name} have no raw_traces: there is no motion-corrected movie.")
        return shape
    if shape not in (None, job.movie.shape):
        cause = f"its field has {shape} rows and columns, but {job.movie.path.name} has {job.movie.shape}"
        raise InputError(path, cause, "Use the ROIs that were found in this movie.")
    return job.movie.shape


def _take_rate(job: Job, settings: dict[str, Any]) -> None:
    rate = suite2p_files.frame_rate(settings)
    if rate and not (job.rate or job.imaging.text("imaging_rate") or "ci_frames" in job.nwb.acquisition):
        job.rate = rate
        job.notes.append(
            f"Frames are timed from 0 s at {rate:g} Hz, the setting fs, which suite2p does not measure. "
            f"`imaging_rate:` in {job.imaging.path.name} sets another."
        )


def convert_caiman(
    job: Job,
    coords: Any = None,
    data_id: Any = None,
    from_matlab: Any = True,
    from_fiji: Any = False,
    **cell_types: Any,
) -> None:
    if coords is None:
        return
    if isinstance(coords, str | Path):
        coords = load_array(job.path("coords", coords), "coords")
    path = job.origin("coords")
    first = int(job.flag("from_matlab", from_matlab) and not job.flag("from_fiji", from_fiji))
    try:
        pixels = [outlines.fill_contour(points - first) for points in _contours(coords, path)]
    except ValueError as error:
        raise InputError(path, str(error), "Check that coords is in pixels.") from error
    shape = _drawn_shape(job, path)
    container = None if data_id is None else f"fluorescence_caiman{safe_name(data_id)}"
    add_rois(job, "caiman", data_id, path, pixels, shape, cell_types, traces_container=container)


def _contours(coords: Any, path: Path) -> list[np.ndarray]:
    """Each cell's (corner, 2) rows and columns."""
    if isinstance(coords, np.ndarray) and coords.dtype == object and coords.ndim < 3:
        cells = coords.ravel().tolist()
        ragged = all(np.ndim(cell) == 2 for cell in cells)
        coords = cells if ragged else coords.tolist()
    elif not isinstance(coords, list) and np.ndim(coords) < 3:
        coords = [coords]
    contours = []
    for index, cell in enumerate(coords):
        xy = numeric(cell, path, f"outline {index}").astype(np.float64)
        if xy.ndim != 2 or 2 not in xy.shape:
            cause = f"outline {index} has shape {xy.shape}"
            raise InputError(path, cause, "Give each cell a 2 x n array, with x in the first row.")
        contours.append((xy.T if len(xy) == 2 else xy)[:, ::-1])
    return contours


def convert_fiji(job: Job, fiji_coords_file: Any = None, data_id: Any = None, **cell_types: Any) -> None:
    if fiji_coords_file is None:
        return
    path = job.path("fiji_coords_file", fiji_coords_file)
    rois = outlines.read_imagej(path)
    names, pixels = [name for name, _ in rois], [inside for _, inside in rois]
    shape = _drawn_shape(job, path) if rois else None
    add_rois(job, "fiji", data_id, path, pixels, shape, cell_types, ids=names)


def _drawn_shape(job: Job, path: Path) -> tuple[int, int] | None:
    """The movie's field, or else that of the mean image that suite2p gave."""
    shape = _field_shape(job, {}, path)
    images = job.module("ophys").data_interfaces.get("summary_images")
    return shape or (images["mean"].data.shape if images else None)
