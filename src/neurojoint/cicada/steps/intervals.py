"""Behaviour epochs, invalid times and other intervals."""

from pathlib import Path
from typing import Any

import numpy as np
from hdmf.common import VectorData
from pynwb.behavior import BehavioralEpochs
from pynwb.epoch import TimeIntervals

from neurojoint.cicada.arrays import WITH_VARIABLES, load_array, load_variable, numeric, variable_names
from neurojoint.cicada.job import Job
from neurojoint.cicada.yamlfile import Fields, as_list, as_text, to_number
from neurojoint.errors import InputError

_RESERVED = ("epochs", "trials", "invalid_times")


def convert_intervals(
    job: Job,
    intervals_data: Any = None,
    name: Any = None,
    description: Any = None,
    behavior: Any = False,
    time_in_frames: Any = False,
    ci_recording_pause_included: Any = False,
) -> None:
    if intervals_data is None:
        return
    behavior, in_frames = job.flag("behavior", behavior), job.flag("time_in_frames", time_in_frames)
    padded = job.flag("ci_recording_pause_included", ci_recording_pause_included)
    named, invalid = _read(job, intervals_data, name)
    path = job.origin("intervals_data")
    for label, values in named.items():
        bounds, per_frame = _bounds(numeric(values, path, label), path, label)
        if not len(bounds):
            job.notes.append(f"{label} of {path.name} has no intervals and was left out.")
            continue
        if per_frame and not padded:
            job.frame_timing(np.size(values), path)  # checks the length
        seconds, frames = bounds, None
        if per_frame or in_frames or not behavior:
            seconds, frames = _from_frames(job, bounds, padded, path, label)
        about = str(description or f"{label}, from {path.name}")
        if behavior:
            _add_epochs(job, label, about, seconds)
        elif label != "invalid_times":
            add_table(job, label, about, seconds, np.asarray(frames))
        if invalid or label == "invalid_times":
            job.invalid_times += map(tuple, seconds.tolist())


def _read(job: Job, data: Any, name: Any) -> tuple[dict[str, Any], bool]:
    """The arrays by name, and whether they are invalid times too."""
    path = job.path("intervals_data", data) if isinstance(data, str | Path) else None
    label = job.origin("intervals_data").stem if name is None else str(name)
    if path is None:
        return {label: data}, False
    if path.suffix.lower() in WITH_VARIABLES:
        return {key: load_variable(path, key) for key in variable_names(path)}, False
    if path.suffix.lower() not in (".yaml", ".yml"):
        return {label: load_array(path, label)}, False
    fields = Fields.read(path, job.notes)
    if "frame_intervals" not in fields.values:
        raise InputError(path, "frame_intervals is missing", "Write it like `frame_intervals: {10: 25}`.")
    pairs: list[Any] = []
    for entry in as_list(fields.values["frame_intervals"]):
        pairs += entry.items() if isinstance(entry, dict) else [as_list(entry)]
    numbers = [[to_number(as_text(bound)) for bound in pair] for pair in pairs]
    if any(len(pair) != 2 or None in pair for pair in numbers):
        raise fields.wrong("frame_intervals", "a list of `start: stop` numbers", "{10: 25, 40: 42}")
    return {label: np.array(numbers, np.float64).reshape(-1, 2).T}, fields.flag("as_invalid_times")


def _bounds(values: np.ndarray, path: Path, label: str) -> tuple[np.ndarray, bool]:
    """(interval, 2) in order of start, and whether `values` was one flag per frame."""
    if not values.size:
        return np.empty((0, 2)), False
    is_vector = values.size == max(values.shape, default=0)
    if is_vector and (values.dtype == bool or values.size > 2 and np.isin(values, (0, 1)).all()):
        changes = np.flatnonzero(np.diff(np.r_[0, values.ravel().astype(np.int8), 0]))
        return changes.reshape(-1, 2) - np.array([0.0, 1.0]), True
    if values.ndim not in (1, 2) or 2 not in values.shape:
        remedy = "Save 2 x n starts and stops, or one true or false per frame."
        raise InputError(path, f"{label} has shape {values.shape}", remedy)
    bounds = (values.T if len(values) == 2 else values).reshape(-1, 2).astype(np.float64)
    wrong = ~np.isfinite(bounds).all(axis=1) | (bounds[:, 1] < bounds[:, 0])
    if wrong.any():
        start, stop = bounds[wrong][0]
        raise InputError(path, f"{label} has an interval from {start:g} to {stop:g}", "Correct or remove it.")
    return bounds[np.argsort(bounds[:, 0], kind="stable")], False


def _from_frames(
    job: Job, bounds: np.ndarray, padded: bool, path: Path, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in seconds, and as frames of the movie. `padded` frames go on counting during pauses."""
    times = job.pulse_times()
    n_frames = len(times) if times is not None else job.movie.n_frames if job.movie else np.inf
    wrong = (bounds != np.floor(bounds)) | (bounds < 0) | (bounds >= (np.inf if padded else n_frames))
    if wrong.any():
        known = "" if n_frames == np.inf else f" (0 to {n_frames - 1})"
        cause = f"{label} has the bound {bounds[wrong][0]:g}, which is not a frame{known}"
        raise InputError(path, cause, "Count frames from 0. For seconds, set `behavior: {value: true}`.")
    frames = bounds.astype(np.int64)
    if times is None:
        return frames / job.frame_rate(path), frames
    if not padded:
        return times[frames], frames
    job.notes.append(
        f"Frames of {path.name} include pauses, and were counted from the first at {times[0]:g} s."
    )
    seconds = times[0] + frames / job.frame_rate(path)
    return seconds, np.searchsorted((times[1:] + times[:-1]) / 2, seconds)


def add_table(job: Job, name: str, description: str, seconds: np.ndarray, frames: np.ndarray) -> None:
    columns = {
        "start_time": ("Start in seconds", seconds[:, 0]),
        "stop_time": ("Stop in seconds", seconds[:, 1]),
        "start_original_frame": ("The movie's frame at the start, from 0", frames[:, 0]),
        "stop_original_frame": ("The movie's frame at the stop, from 0", frames[:, 1]),
    }
    job.nwb.add_time_intervals(
        TimeIntervals(
            name=job.new_name(name, [*job.nwb.intervals, *_RESERVED]),
            description=description,
            columns=[
                VectorData(name=key, description=about, data=values.tolist())
                for key, (about, values) in columns.items()
            ],
        )
    )


def _add_epochs(job: Job, name: str, description: str, seconds: np.ndarray) -> None:
    if (seconds[1:, 0] < seconds[:-1, 1]).any():
        job.notes.append(
            f"Epochs of {name} overlap, so its timestamps are start-stop pairs and not ascending."
        )
    epochs = job.interface("behavior", BehavioralEpochs)
    epochs.create_interval_series(
        name=job.new_name(name, epochs.interval_series),
        description=description,
        data=np.tile(np.array([1, -1], np.int8), len(seconds)),
        timestamps=seconds.ravel(),
    )
