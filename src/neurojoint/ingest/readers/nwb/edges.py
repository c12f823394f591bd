"""Events that are packed as a signal: the edges of a digital line, or one sample for each lick."""

import re

import numpy as np

from neurojoint.fileio.filearrays import time_blocks
from neurojoint.records import EventSeries, TimeSeries

_MOST_EVENTS = 200_000
_HAPPENINGS = re.compile(r"lick|reward|poke", re.I)


def of_logged_line(name: str, times: np.ndarray, values: np.ndarray) -> list[EventSeries]:
    """Where a value is logged at each change, so that high and low nearly always take turns."""
    if values.ndim != 1 or len(values) < 4 or set(np.unique(values)) not in ({0, 1}, {-1, 1}):
        return []
    order = np.argsort(times, kind="stable")
    is_high = values[order] > 0
    changes = np.flatnonzero(np.diff(is_high, prepend=False))
    return _on_and_off(name, times[order][changes]) if len(changes) >= 0.8 * (len(values) - 1) else []


def events_in(series: TimeSeries, path: str) -> list[EventSeries]:
    """Those that a sampled series holds besides."""
    if series.data.shape[1:] not in ((), (1,)) or not series.timing.known or series.timing.n_samples < 2:
        return []
    if (changes := _changes(series)) is not None and len(changes) > 2:
        return _on_and_off(series.name, series.timing.times_at(changes))
    times, values = series.timing.timestamps, series.data
    if times is None or not isinstance(values, np.ndarray) or len(times) > _MOST_EVENTS:
        return []
    values, steps = values.ravel(), np.diff(times)
    # A signal is sampled at even steps, apart from pauses.
    is_uneven = np.mean(np.abs(steps - np.median(steps)) > 0.1 * np.median(steps)) > 0.3
    says_only_when = (values == 1).all() or np.array_equal(values, times)
    is_named = bool(_HAPPENINGS.search(path))
    if np.count_nonzero([is_uneven, says_only_when, is_named]) < 2 or not values.all():
        return []
    columns = {} if says_only_when else {"value": values * series.gain + series.offset}
    return [EventSeries(name=series.name, start=times, description=series.description, columns=dict(columns))]


def _changes(series: TimeSeries) -> np.ndarray | None:
    """The samples at which a line of only 0 and 1 rises and falls, in turn."""
    found, done, was_high = [], 0, False
    for block in map(np.ravel, time_blocks(series.data)):
        is_high = block == 1
        if not (is_high | (block == 0)).all():
            return None
        found.append(done + np.flatnonzero(np.diff(is_high, prepend=was_high)))
        done, was_high = done + len(block), is_high[-1]
        if sum(map(len, found)) > 2 * _MOST_EVENTS:
            return None
    return np.concatenate(found)


def _on_and_off(name: str, changes: np.ndarray) -> list[EventSeries]:
    rises, falls = changes[::2], changes[1::2]
    stops = np.r_[falls, np.full(len(rises) - len(falls), np.nan)]
    return [
        EventSeries(name=f"{name}/on", start=rises, stop=stops, description=f"While {name} is high"),
        EventSeries(name=f"{name}/off", start=falls, description=f"When {name} falls"),
    ]
