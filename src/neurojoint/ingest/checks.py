"""Refuses a record whose parts do not fit together, before anything is written, and notes doubts."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.ingest.overlap import note_doubtful_clocks


class Inconsistent(ValueError):
    pass


def check_session(session: records.Session) -> None:
    n_channels, n_units, n_planes = len(session.channels), len(session.units), len(session.planes)
    _indices("a channel's probe", [channel.probe for channel in session.channels], len(session.probes))
    _indices("a unit's peak channel", _given(unit.peak_channel for unit in session.units), n_channels or None)
    _indices("an ROI's plane", [roi.plane for roi in session.rois], n_planes)
    _indices("a movie's plane", _given(movie.plane for movie in session.movies), n_planes)
    for connection in session.connections:
        _indices("a connection's unit", [connection.pre_unit, connection.post_unit], n_units)
    for number, unit in enumerate(session.units):
        for name, values in unit.spike_features.items():
            _same(f"{name} of unit {number}", len(values), np.size(np.asarray(unit.spike_times)), "spikes")
    for source_map in session.source_maps:
        _same(f"the map {source_map.name}", len(source_map.rates), len(source_map.units), "units")
        _indices(f"a unit of the map {source_map.name}", source_map.units, n_units, lowest=-1)
    for events in session.events:
        _check_events(events, len(session.trials))
    for number, roi in enumerate(session.rois):
        if roi.pixels is not None:
            _indices(f"a pixel of ROI {number}", roi.pixels, None)
            _same(f"the mask of ROI {number}", np.size(roi.pixels), 2 * len(roi.pixels), "coordinates")
            if roi.weights is not None:
                _same(f"the mask of ROI {number}", len(roi.weights), len(roi.pixels), "pixels")
    _check_sampled(session)
    note_doubtful_clocks(session)


def _check_events(events: records.EventSeries, n_trials: int) -> None:
    columns: dict[str, Any] = {"stop": events.stop, "peak": events.peak, "trial": events.trial}
    for name, values in (*columns.items(), *events.columns.items()):
        if values is not None:
            _same(f"{name} of {events.name}", len(values), len(events.start), "events")
    if events.trial is not None:
        _indices(f"a trial of {events.name}", events.trial, n_trials, lowest=-1)


def _check_sampled(session: records.Session) -> None:
    sampled: list[Any] = [*session.recordings, *session.positions, *session.series, *session.traces]
    for item in sampled:
        _same(item.name, item.data.shape[0], item.timing.n_samples, "sample times")
    for position in session.positions:
        if position.data.ndim != 2 or not 1 <= position.data.shape[1] <= 3:
            raise Inconsistent(f"the position {position.name} has shape {position.data.shape}")
    for recording in session.recordings:
        _columns(recording, recording.channels, len(session.channels), "channel")
        if np.ndim(recording.gain):
            _same(
                f"the gain of {recording.name}", np.size(recording.gain), len(recording.channels), "channels"
            )
        if recording.timing.segments is None:
            raise Inconsistent(f"the recording {recording.name} has no sampling rate")
    for traces in session.traces:
        _columns(traces, traces.rois, len(session.rois), "ROI")
    scaled: list[Any] = [*session.recordings, *session.series]
    for item in scaled:
        if not np.isfinite(item.gain + item.offset).all():
            raise Inconsistent(f"the scale of {item.name} is not a number")


def _columns(item: Any, indices: np.ndarray, available: int, what: str) -> None:
    shape = item.data.shape
    is_single_in_file = len(shape) == 1 and isinstance(item.data, records.FileArray)
    if len(shape) != 2 and not is_single_in_file:
        raise Inconsistent(f"{item.name} has shape {shape}, not time by {what}")
    _same(item.name, 1 if is_single_in_file else shape[1], len(indices), f"{what}s")
    _indices(f"a column's {what} in {item.name}", indices, available)


def _given(values: Iterable[int | None]) -> list[int]:
    return [value for value in values if value is not None]


def _same(what: str, length: int, expected: int, of: str) -> None:
    if length != expected:
        raise Inconsistent(f"{what} has {length} values for {expected} {of}")


def _indices(what: str, values: Any, count: int | None, lowest: int = 0) -> None:
    values = np.asarray(values, dtype=np.float64)
    bad = (
        ~(values >= lowest) | (values != np.floor(values)) | (values >= (np.inf if count is None else count))
    )
    if bad.any():
        raise Inconsistent(
            f"{what} is {values[bad][0]:g}" + ("" if count is None else f", but the session has {count}")
        )
