"""Trials, and the events that their time columns describe."""

import re

import numpy as np

from neurojoint.fileio.common import listed
from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents
from neurojoint.ingest.readers.nwb.tables import Column, Table, is_numbers
from neurojoint.records import EventSeries, Trial

_TIME_SUFFIX = re.compile(r"(?:[_ ](?i:times?|timestamps?)|(?<=[a-z])Times?)$")
_TIME_NAME = re.compile(r"(?i:[_ ]onsets?$|^time_)|(?<=[a-z])Onsets?$")
# Small values under these names are lengths of time, or count from something other than the trial's start.
_LENGTH_NAME = re.compile(
    r"reaction|response|^rt|latency|duration|hold|wait|dwell|valve|timeout|period|interval"
    r"|(delay|movement|move|travel|sampling|total|open|iti|isi|run|running|decision|exposure|rise|ramp)_?time",
    re.I,
)
_OTHER_ORIGIN = re.compile(
    r"duration|latency|between|length|how long|amount of time|time (spent|taken|allowed)"
    r"|(relative to|since|after|from|respect to) "
    r"(?!(the |each )?(start of (the |each )?trial|beginning of (the |each )?trial|trial))",
    re.I,
)
_PLACEHOLDERS = (0.0, -1.0, -99.0, -999.0, -9999.0, -99999.0)
_ENOUGH_NEAR = 0.8
_FEWEST_UNNAMED = 5  # trials, for a column to be times by its values alone


def read_trials(contents: Contents) -> None:
    if (node := contents.at("/intervals/trials")) is None:
        return
    table = Table(contents, node)
    table.keep_meanings("trials")
    starts, stops = table.take_times("start_time"), table.take_times("stop_time")
    starts, stops = (np.full(len(table), np.nan) if times is None else times for times in (starts, stops))
    source_ids, types = table.take_source_ids(), table.take_texts("tags")
    for name in filter(table.has, table.remaining):
        if (
            _TIME_SUFFIX.search(name)
            or _TIME_NAME.search(name)
            or _follows_trials(table, name, starts, stops)
        ):
            _read_time_column(contents, table, name, starts, stops)
        elif name in ("type", "trial_type"):
            for own, value in zip(types, table.read(name), strict=True):
                own += [value] if hdf.text(value) and value not in own else []
    contents.session.trials = [
        Trial(
            start=hdf.number(starts[row]),
            stop=hdf.number(stops[row]),
            source_id=source_ids[row],
            types=types[row],
            properties=properties,
        )
        for row, properties in enumerate(table.take_properties())
    ]
    if len(table) and np.isnan(stops).all():
        contents.note("No trial has a stop time.")


def _follows_trials(table: Table, name: str, starts: np.ndarray, stops: np.ndarray) -> bool:
    """Whether a column holds session times, whatever its name: each value lies inside its own trial."""
    if table.dataset(name).dtype.kind != "f" or table.dataset(name).ndim != 1:
        return False
    trials, values = _flattened(table.read(name))
    real = ~np.isin(values, _PLACEHOLDERS)
    trials, values = trials[real], values[real]
    is_inside = (values > starts[trials]) & (values < stops[trials])
    return bool(is_inside.all()) and len(np.unique(starts[trials])) >= _FEWEST_UNNAMED and (values % 1).any()


def _read_time_column(
    contents: Contents, table: Table, name: str, starts: np.ndarray, stops: np.ndarray
) -> None:
    """Makes events of a column whose clock the values reveal. The column also stays a property."""
    if table.dataset(name).dtype.kind not in "iuf":
        return
    trials, values = _flattened(table.read(name))
    if not len(values):
        return
    given = values
    description = hdf.text(hdf.attribute(table.dataset(name), "description"))
    windows = _Windows(starts, stops)
    real = ~np.isin(values, _PLACEHOLDERS)
    # One value in several trials, and near them on neither clock, such as 9999.
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    real &= (
        (counts[which] == 1)
        | windows.is_near(trials, values)
        | windows.is_near(trials, starts[trials] + values)
    )
    as_session = windows.misfit(trials[real], values[real])
    as_relative = windows.misfit(trials[real], starts[trials[real]] + values[real])
    column = f"The trial column {name!r}"
    if np.isfinite(as_session) and as_session <= as_relative:
        if (windows.distance(trials, values)[values == 0] == 0).all():  # a true time, in a trial from 0 s
            real |= values == 0
        if as_session == as_relative and starts[trials].any():
            contents.note(f"{column} fits both session and trial-relative times; it was taken as the former.")
    elif np.isfinite(as_relative) and not (
        _LENGTH_NAME.search(name) or _OTHER_ORIGIN.search(description or "")
    ):
        values = starts[trials] + values
        contents.note(
            f"{column} looks trial-relative: its values fit their trials when added to start_time, "
            "so its events are at start_time + value. The trial property keeps the file's values."
        )
    else:
        contents.note(
            f"{column} is only a property, not an event: its values are not session times near their trials, "
            "and may be durations or relative to something else."
        )
        return
    if not real.all():
        blanks = listed((f"{value:g}" for value in given[~real]), 3)
        contents.note(f"{column} has {(~real).sum()} values of {blanks}, which were taken to mean no event.")
    contents.session.events.append(
        EventSeries(
            name=_TIME_SUFFIX.sub("", name) or name,
            start=values[real],
            trial=trials[real],
            description=description,
        )
    )


def _flattened(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The trial and the value of every finite entry of a column, which may have several in a row."""
    if is_numbers(column):
        trials, values = np.arange(len(column)), np.asarray(column, dtype=np.float64)
    else:
        rows = [np.concatenate([np.empty(0), *map(np.ravel, row)]) for row in column]
        trials = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        values = np.concatenate([np.empty(0), *rows])
    return trials[np.isfinite(values)], values[np.isfinite(values)]


class _Windows:
    """When each trial ran. One without a stop lasts as long as the usual step from a start to the next."""

    def __init__(self, starts: np.ndarray, stops: np.ndarray) -> None:
        steps, lengths = np.diff(np.unique(starts[np.isfinite(starts)])), (stops - starts)[stops > starts]
        self._reach = max((np.median(spans) for spans in (steps, lengths) if len(spans)), default=60.0)
        self._starts, self._stops = starts, np.where(stops > starts, stops, starts + self._reach)

    def distance(self, trials: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self._starts[trials] - times, times - self._stops[trials]), 0)

    def is_near(self, trials: np.ndarray, times: np.ndarray) -> np.ndarray:
        return ~(self.distance(trials, times) > self._reach)

    def misfit(self, trials: np.ndarray, times: np.ndarray) -> float:
        """The mean distance of the times from their trials, capped; infinite unless most are near them."""
        distances = self.distance(trials, times)
        distances = distances[~np.isnan(distances)]
        if not len(distances) or np.mean(distances <= self._reach) < _ENOUGH_NEAR:
            return np.inf
        return float(np.minimum(distances, self._reach).mean())
