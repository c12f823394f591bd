"""Activity rasters and other signals."""

from pathlib import Path
from typing import Any

import numpy as np
from pynwb import TimeSeries
from pynwb.ophys import ImageSegmentation

from neurojoint.cicada.job import Job, safe_name
from neurojoint.cicada.roi_sets import CellTypes, RoiSet
from neurojoint.errors import InputError


def convert_activity(
    job: Job,
    data_id: Any = None,
    segmentation_tool: Any = None,
    predictions: Any = None,
    threshold_predictions: Any = 0.5,
    predictions_keyword: Any = None,
    raster: Any = None,
    raster_dur: Any = None,
    cascade_raster: Any = None,
    descr: Any = None,
    **cell_types: Any,
) -> None:
    found = []
    if predictions is not None:
        key = "threshold_predictions"
        threshold = job.literal(key, threshold_predictions).number(key) or 0.5
        scores, path = job.array("predictions", predictions, "predictions"), job.origin("predictions")
        name = "raster_dur" if data_id is None and segmentation_tool is not None else "raster dur"
        name = name if predictions_keyword is None else f"raster dur {predictions_keyword}"
        found.append((name, _active(scores, threshold, path, job.notes), path))
    for key, value in (("raster", raster), ("raster_dur", raster_dur), ("cascade_raster", cascade_raster)):
        if value is not None:
            data = job.array(key, value, "predictions" if key == "cascade_raster" else key)
            found.append((descr or key.removeprefix("cascade_"), data, job.origin(key)))
    types = CellTypes.given(job, cell_types)
    for name, data, path in found:
        roi_set = _roi_set(job, segmentation_tool if data_id is None else data_id)
        if roi_set is None:
            job.notes.append(f"{path.name} was left out: there are no ROIs for it to belong to.")
        else:
            _add_raster(job, roi_set, str(name), np.atleast_2d(data), types, path)


def _active(scores: np.ndarray, threshold: float, path: Path, notes: list[str]) -> np.ndarray:
    """Along a third axis, class 0 is a real transient and the others are not."""
    if n_missing := int(np.isnan(scores).sum()):
        notes.append(f"{n_missing} predictions of {path.name} are NaN and count as inactive.")
    if scores.ndim < 3:
        return scores >= threshold
    if scores.ndim > 3 or not 1 <= scores.shape[2] <= 3:
        raise InputError(path, f"its shape is {scores.shape}", "Save cells x frames, with at most 3 classes.")
    likeliest = scores[..., 0] == scores.max(axis=2)
    return likeliest if scores.shape[2] == 3 else likeliest & (scores[..., 0] >= threshold)


def _roi_set(job: Job, wanted: Any) -> RoiSet | None:
    interfaces = job.nwb.processing["ophys"].data_interfaces if "ophys" in job.nwb.processing else {}
    names = [name for name, interface in interfaces.items() if isinstance(interface, ImageSegmentation)]
    fitting = [
        name for name in names if wanted is None or name in (safe_name(wanted), f"segmentation_{wanted}")
    ]
    if not fitting:
        return None
    name = fitting[0]
    if name not in job.roi_sets:  # a user's converter made it
        table = next(iter(interfaces[name].plane_segmentations.values()))
        rows = {len(table): np.arange(len(table))}
        job.roi_sets[name] = RoiSet(table=table, fluorescence=f"fluorescence_{name}", rows_by_count=rows)
    return job.roi_sets[name]


def _add_raster(
    job: Job, roi_set: RoiSet, name: str, data: np.ndarray, types: CellTypes | None, path: Path
) -> None:
    if data.ndim == 3 and data.shape[2] == 1:
        data = data[..., 0]
    if data.ndim != 2:
        raise InputError(path, f"its shape is {data.shape}", "Save the raster as cells x frames.")
    if len(data) not in roi_set.rows_by_count and data.shape[1] in roi_set.rows_by_count:
        job.notes.append(f"{path.name} was read as frames x cells, since only its columns fit the ROIs.")
        data = data.T
    rows, rois = roi_set.rows(len(data), path, "rasters"), np.arange(len(roi_set.table))
    if types is not None:
        types = types[roi_set.rows(len(types.codes), path, "cell types")]
        roi_set.label(types)
        rois = np.flatnonzero(types.kept)
        if len(rois) < len(rows):
            job.notes.append(
                f"{len(rows) - len(rois)} cells of {path.name} were left out for their cell type."
            )
    data = data[rows[rois]].T
    if ((data == 0) | (data == 1)).all():
        data, description = data.astype(np.int8), f"Raster from {path.name}: 1 where the cell is active"
    else:
        description = f"Activity from {path.name}"
    if len(rois):
        roi_set.add_series(job, name, data, description, path, rois=rois, unit="n.a.")


def convert_signal(
    job: Job, data_id: Any = None, signal_data: Any = None, timestamps: Any = None, unit: Any = "unknown"
) -> None:
    if signal_data is None:
        return
    values, path = job.array("signal_data", signal_data, "signal_data"), job.origin("signal_data")
    if timestamps is None:
        raise InputError(path, "the signal has no timestamps", "Add `timestamps` to ConvertSignalToNWB.")
    times = job.array("timestamps", timestamps, "timestamps").astype(np.float64)
    values, times = np.atleast_1d(values.squeeze()), np.atleast_1d(times.squeeze())
    if times.ndim != 1 or len(values) != len(times):
        cause = f"the signal has shape {values.shape} and its timestamps {times.shape}"
        raise InputError(path, cause, "Give one timestamp per value.")
    module = job.module("ophys")
    name = job.new_name(path.stem if data_id is None else data_id, module.data_interfaces)
    description = f"Signal from {path.name}"
    module.add(TimeSeries(name=name, data=values, timestamps=times, unit=str(unit), description=description))


def skip_rasterplot(job: Job) -> None:
    job.notes.append(
        "ConvertProcessed2dSeriesToNWB is obsolete and did nothing; use ConvertNeuralActivityToNWB."
    )
