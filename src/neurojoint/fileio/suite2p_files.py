"""The files of one suite2p plane, parsed and checked. Shared by the suite2p reader and the converter."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.npyfile import load_npy, map_npy

# suite2p 1.0 spreads over the first four what earlier versions keep in ops.npy.
SETTINGS_FILES = ("db.npy", "settings.npy", "reg_outputs.npy", "detect_outputs.npy", "ops.npy")
_RESULTS = {"stat.npy", "F.npy", "Fneu.npy", "spks.npy", "iscell.npy", "ops.npy"}
_SAME_RUN = "Use the files of one suite2p run."


def is_plane(names: Collection[str]) -> bool:
    found = _RESULTS.intersection(names)
    return len(found) > 1 and bool(found & {"stat.npy", "F.npy"})


def plane_folders(folder: Path, names: Collection[str]) -> list[Path]:
    """The sub-folders plane0, plane1... in the order of their numbers."""
    numbered = sorted((int(name[5:]), name) for name in names if re.fullmatch(r"plane[0-9]+", name))
    return [folder / name for _, name in numbered if (folder / name).is_dir()]


def read_settings(folder: Path, notes: list[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for path in filter(Path.is_file, (folder / name for name in SETTINGS_FILES)):
        skipped: list[str] = []
        array = load_npy(path, skipped)
        if array.size != 1 or not isinstance(array.item(), dict):
            raise InputError(path, "it does not hold suite2p's settings", _SAME_RUN)
        if skipped:
            classes = ", ".join(sorted(set(skipped)))
            notes.append(
                f"{folder.name}/{path.name}: objects that are not plain data were left out: {classes}."
            )
        settings |= array.item()
    return settings


def frame_rate(settings: dict[str, Any]) -> float | None:
    rate = settings.get("fs")
    return float(rate) if isinstance(rate, int | float | np.number) and 0 < rate < np.inf else None


def field_shape(settings: dict[str, Any]) -> tuple[int, int] | None:
    rows, columns = settings.get("Ly"), settings.get("Lx")
    if isinstance(rows, int | float | np.number) and isinstance(columns, int | float | np.number):
        return int(rows), int(columns)
    mean = settings.get("meanImg")
    return (mean.shape[0], mean.shape[1]) if isinstance(mean, np.ndarray) and mean.ndim == 2 else None


def read_stat(path: Path, shape: tuple[int, int] | None) -> list[dict[str, Any]]:
    """One dictionary per ROI, whose `ypix` and `xpix` are known to be pixels of the field."""
    if not path.is_file():
        raise InputError(path, "this file of ROIs is missing", "Copy it from suite2p's output.")
    stat = list(load_npy(path).ravel())
    for index, roi in enumerate(stat):
        if not (isinstance(roi, dict) and _has_pixels(roi)):
            raise InputError(path, f"ROI {index} has no valid xpix and ypix", _SAME_RUN)
        if shape and (pixels(roi) >= shape).any():
            cause = f"ROI {index} reaches outside the field of {shape[0]} rows and {shape[1]} columns"
            raise InputError(path, cause, "Use the ROIs that were found in this movie.")
    return stat


def pixels(roi: dict[str, Any]) -> np.ndarray:
    return np.column_stack([roi["ypix"], roi["xpix"]]).astype(np.int64)


def weights(roi: dict[str, Any]) -> np.ndarray | None:
    return np.asarray(roi["lam"]) if "lam" in roi and np.shape(roi["lam"]) == np.shape(roi["xpix"]) else None


def _has_pixels(roi: dict[str, Any]) -> bool:
    try:
        both = np.array([roi["ypix"], roi["xpix"]], dtype=np.float64)
    except (KeyError, TypeError, ValueError):
        return False
    return both.ndim == 2 and bool((np.isfinite(both) & (both >= 0) & (both == np.floor(both))).all())


def read_labels(path: Path, n_rois: int) -> np.ndarray | None:
    """iscell.npy or redcell.npy as (ROI, 2): the label and its probability. None without the file."""
    if not path.is_file():
        return None
    labels = load_npy(path)
    if labels.ndim not in (1, 2) or len(labels) != n_rois or labels.dtype.kind not in "biuf":
        raise InputError(path, f"its shape is {labels.shape}, but stat.npy has {n_rois} ROIs", _SAME_RUN)
    return np.column_stack([labels, np.full((n_rois, 2), np.nan)])[:, :2]


def map_traces(path: Path, n_rois: int) -> np.ndarray:
    """A lab's own script may have saved them again as frames x ROIs."""
    traces = map_npy(path)
    return traces.T if traces.ndim == 2 and len(traces) != n_rois == traces.shape[1] else traces


def read_traces(path: Path, n_rois: int) -> np.ndarray | None:
    """(ROI, frame), mapped from the file. None without the file."""
    if not path.is_file():
        return None
    traces = map_traces(path, n_rois)
    if traces.ndim != 2 or len(traces) != n_rois or traces.dtype.kind not in "biuf":
        raise InputError(path, f"its shape is {traces.shape}, but stat.npy has {n_rois} ROIs", _SAME_RUN)
    return traces
