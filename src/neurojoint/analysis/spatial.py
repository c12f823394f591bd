"""From spikes or traces and a tracked path to maps with their scores and fields, in one call.

`params` is a parameter set of RateMap or TraceMap. Only the `selected` intervals count, and `conditions`
names further intervals that are each mapped alone; with `split_by="direction"` they come from the path.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurojoint.analysis import calcium, fields, intervals, maps, tracking
from neurojoint.analysis.observation import Observation

Named = dict[str, Any]
Conditions = dict[Any, np.ndarray] | None
_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_AUTOMATIC_CM_PER_S, _AUTOMATIC_SHARE_PER_S = 2.0, 0.02


class Path(NamedTuple):
    times: np.ndarray  # in any order
    position: np.ndarray  # (sample, dimension)
    unit: str


@dataclass(frozen=True)
class ScoredMaps:
    grid: maps.Grid
    speed_threshold: float
    values: np.ndarray  # (cell, x[, y]); NaN in unvisited bins
    occupancy: np.ndarray  # (cell, x[, y]) in s, unsmoothed
    field_numbers: np.ndarray  # (cell, x[, y]): the field of each bin; -1 for none
    scores: list[Named]  # of each cell
    fields: list[list[Named]]  # of each cell, highest first
    conditions: dict[Any, Callable[[], ScoredMaps]] | None = None  # on demand: together they may not fit


def map_spikes(
    trains: list[np.ndarray],
    observation: Observation,
    path: Path,
    params: Named,
    selected: np.ndarray,
    conditions: Conditions = None,
) -> ScoredMaps:
    """The firing rate of each sorted train over space, in Hz."""

    def activity(track: tracking.Track, spans: np.ndarray) -> list[maps.Activity]:
        return maps.spike_activity(track, trains, observation.during(spans))

    return _map(activity, "rate", path, params, selected, conditions)


def map_traces(
    blocks: list[tuple[np.ndarray, np.ndarray]],
    path: Path,
    params: Named,
    selected: np.ndarray,
    conditions: Conditions = None,
) -> ScoredMaps:
    """The mean of each trace over space. A block is sorted frame times with (roi, frame) values."""

    def activity(track: tracking.Track, spans: np.ndarray) -> list[maps.Activity]:
        groups, first = [], 0
        for times, traces in blocks:
            found = maps.trace_activity(track, times, traces, calcium.frame_period(times), spans)
            groups += [replace(group, members=first + group.members) for group in found]
            first += len(traces)
        return groups

    return _map(activity, "value", path, params, selected, conditions)


def _map(
    activity: Callable, quantity: str, path: Path, params: Named, selected: np.ndarray, conditions: Conditions
) -> ScoredMaps:
    order = np.argsort(path.times, kind="stable")
    track = tracking.Track.of(
        path.times[order], _on_axes(path.position[order], params["axes"]), params["max_gap"]
    )
    ranges = [(params[f"{axis}_min"], params[f"{axis}_max"]) for axis in "xy"]
    grid = maps.Grid.over(track.position, params["bins"], ranges, params["bin_width"])
    places, threshold = grid.locate(track.position), _speed_threshold(params, path.unit, track)
    if threshold:
        places[~(np.linalg.norm(track.velocity(), axis=1) >= threshold * (1 - 1e-9))] = grid.size
    if params["direction"]:
        selected = intervals.intersect(selected, _directions(track)[params["direction"]])
    mapper = maps.Mapper(grid, places, params["smooth"], params["min_occupancy"])
    rules = fields.FieldRules(
        *(params[f"field_{n}"] for n in ("threshold", "min_peak", "min_bins", "min_dwell"))
    )

    def scored(spans: np.ndarray, shuffles: int) -> ScoredMaps:
        made = mapper.maps(activity(track, spans), shuffles, params["seed"])
        cells = zip(made.values, made.occupancy, strict=True)
        found, numbers = zip(*(fields.find_fields(*cell, grid, rules) for cell in cells), strict=True)
        numbered = np.array(numbers, np.min_scalar_type(-1 - max(map(len, found))))
        scores = _scores(made, grid, list(found), quantity)
        return ScoredMaps(grid, threshold, made.values, made.occupancy, numbered, scores, list(found))

    whole = scored(selected, params["shuffles"])
    if params["split_by"] == "direction":
        conditions = _directions(track)
    if conditions is None:
        return whole
    # Rotating a single pass through a field only moves the field.
    shuffles = 0 if params["split_by"] == "trial" else params["shuffles"]
    parts = {name: intervals.intersect(selected, spans) for name, spans in conditions.items()}
    return replace(
        whole, conditions={name: partial(scored, spans, shuffles) for name, spans in parts.items()}
    )


def _scores(made: maps.Maps, grid: maps.Grid, found: list[list[Named]], quantity: str) -> list[Named]:
    values, occupancy = made.values, made.occupancy
    information, sparsity = maps.information(values, occupancy), maps.sparsity(values, occupancy)
    return [
        {
            "dwell_time": occupancy[cell][~np.isnan(values[cell])].sum(),
            "spatial_information": information[cell],
            "sparsity": sparsity[cell],
            f"peak_{quantity}": highest,
            f"mean_{quantity}": made.mean[cell],
            **fields.by_axis("peak", where),
            "stability": made.stability[cell],
            "n_fields": len(found[cell]),
            "p_value": made.p_value[cell],
        }
        for cell, (highest, where) in enumerate(maps.peak(one, grid) for one in values)
    ]


def _on_axes(position: np.ndarray, axes: str | None) -> np.ndarray:
    if axes == "linear":
        return tracking.along_main_axis(position[:, :2])
    return position[:, {"x": slice(0, 1), "y": slice(1, 2)}.get(axes or "xy", slice(0, 2))]


def _speed_threshold(params: dict[str, Any], unit: str, track: tracking.Track) -> float:
    if params["min_speed"] is not None:
        return params["min_speed"]
    if unit == "cm":
        return _AUTOMATIC_CM_PER_S
    tracked = track.position[~np.isnan(track.position[:, 0])]
    return _AUTOMATIC_SHARE_PER_S * float(np.ptp(tracked, axis=0).max()) if len(tracked) else 0.0


def _directions(track: tracking.Track) -> dict[Any, np.ndarray]:
    heading = np.sign(track.velocity()[:, 0])
    return {name: track.intervals_of(heading == sign) for name, sign in _DIRECTIONS.items()}
