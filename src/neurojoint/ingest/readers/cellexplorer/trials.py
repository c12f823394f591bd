"""Trials, in the several forms that behavior files have them."""

import re
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import as_struct, is_vector, take
from neurojoint.ingest.readers.cellexplorer.events import take_columns
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.records import EventSeries, Timing, Trial

_STARTS = ("start", "starts", "startTime", "start_time")
_STOPS = ("stop", "stops", "stopTime", "stop_time", "end", "ends")
_INTERVALS = ("trialIntervals", "ints", "intervals")
_NAMES_A_TIME = re.compile(r"cue|reward|poke|stim|lick|tone|onset|offset|time|_ts$", re.IGNORECASE)
_NAMES_A_LENGTH = re.compile(r"duration|latency|reaction|delay|size|amount|count|type|id$", re.IGNORECASE)


def take_trials(reading: Reading, part: Part, struct: dict[str, Any], timing: Timing) -> None:
    """The session's first set of trials fills its trial table. Later ones become event types."""
    trials: Any = struct.get("trials")
    if part.name.lower() == "trials" and matfile.field(struct, *_STARTS) is not None:
        if not _add_trials(reading, part, part.name, struct, timing):
            reading.note(f"{part.path.name} has start and end in whole numbers, which may not be seconds.")
    elif matfile.is_numeric(trials) and trials.size:
        # A bare matrix has its columns beside it, in fields such as trialID.
        fields = {name: struct.pop(name) for name in list(struct) if name.startswith("trial")}
        _add_trials(reading, part, f"{part.name}/trials", fields, timing)
        struct |= fields
    elif isinstance(trials, list) and trials and all(isinstance(trial, dict) for trial in trials):
        keys = dict.fromkeys(key for trial in trials for key in trial)
        struct["trials"] = {key: [trial.get(key) for trial in trials] for key in keys}
    if isinstance(struct.get("trials"), dict):
        _add_nested(reading, part, f"{part.name}/trials", struct["trials"], timing)
    elif "trialIntervals" in as_struct(struct.get("events")):  # buzcode
        struct["events"] = as_struct(struct["events"])
        _add_trials(reading, part, f"{part.name}/trials", struct["events"], timing)


def _add_nested(reading: Reading, part: Part, name: str, fields: dict[str, Any], timing: Timing) -> None:
    if _add_trials(reading, part, name, fields, timing):
        return
    analyses = {key: value for key, value in fields.items() if isinstance(value, dict)}
    for key, value in analyses.items():
        _add_nested(reading, part, f"{name}/{key}", value, timing)
    if not analyses and not all(map(matfile.is_empty, fields.values())):
        reading.note(f"{name} has no start times in seconds; its fields are properties or time series.")


def _add_trials(reading: Reading, part: Part, name: str, fields: dict[str, Any], timing: Timing) -> bool:
    """Removes from `fields` what the trials hold. False if it has no trial times."""
    bounds = _take_bounds(part, name, fields, timing)
    if bounds is None:
        return False
    start, stop, ids = bounds
    about: dict[str, Any] = {key: fields.pop(key) for key in ("nTrials", "stateName") if key in fields}
    columns = take_columns(fields, len(start))
    fields |= about
    record = reading.session
    if record.trials:
        record.events.append(EventSeries(name=name, kind="epoch", start=start, stop=stop, columns=columns))
        reading.note(
            f"The session has several sets of trials. The first is its trials; {name} is an event type."
        )
        return True
    for index in range(len(start)):
        properties = reading.properties({key: column[index] for key, column in columns.items()}, name)
        source_id = matfile.text(ids[index]) if ids else None
        record.trials.append(
            Trial(
                start=float(start[index]), stop=float(stop[index]), source_id=source_id, properties=properties
            )
        )
    record.events += [
        EventSeries(name=key, start=column[rows].astype(np.float64), trial=rows)
        for key, column in columns.items()
        if len(rows := _timed_rows(key, column, start, stop))
    ]
    return True


def _take_bounds(
    part: Part, name: str, fields: dict[str, Any], timing: Timing
) -> tuple[np.ndarray, np.ndarray, list[float]] | None:
    start, stop = (matfile.vector(matfile.field(fields, *names)) for names in (_STARTS, _STOPS))
    # Older files have start and end in tracking samples, which look just like whole seconds.
    in_samples = "end" in fields and bool((np.r_[start, stop] == np.round(np.r_[start, stop])).all())
    if len(start) and not in_samples:
        if len(stop) not in (0, len(start)):
            raise damaged(part.path, f"{name} has {len(start)} starts but {len(stop)} stops")
        take(fields, *_STARTS)
        take(fields, *_STOPS)
        return start, stop if len(stop) else np.full(len(start), np.nan), []
    table = matfile.field(fields, *_INTERVALS, "trials")
    if timing.known and timing.n_samples > 2 and is_vector(table, timing.n_samples):
        return _from_sample_labels(matfile.vector(table), timing.times())
    if (bounds := matfile.pairs(table)) is not None:
        take(fields, *_INTERVALS, "trials")
        return bounds[:, 0], bounds[:, 1], []
    return None


def _from_sample_labels(labels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Each sample has its trial's number, or 0 or NaN between trials."""
    inside = np.isfinite(labels) & (labels > 0)
    changes = labels[1:] != labels[:-1]
    first, last = inside & np.r_[True, changes], inside & np.r_[changes, True]
    return times[first], times[last], labels[first].tolist()


def _timed_rows(name: str, column: Any, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The trials that have this event, if the column is named like one and each time is in its own trial."""
    named = _NAMES_A_TIME.search(name) and not _NAMES_A_LENGTH.search(name)
    if not named or not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return np.empty(0, dtype=int)
    is_placeholder = np.isin(column, (0, -1)) & ~(column > start)  # for a trial without the event
    rows = np.flatnonzero(np.isfinite(column) & ~is_placeholder)
    # A cue may come in the pause before its trial, and a reward in the pause after it.
    pauses = (start[1:] - stop[:-1])[np.isfinite(start[1:] - stop[:-1])]
    slack = max(float(np.median(pauses)), 0.0) if len(pauses) else 0.0
    end = np.where(np.isnan(stop), np.r_[start[1:], np.inf], stop + slack)
    inside = (column[rows] >= start[rows] - slack) & (column[rows] <= end[rows])
    is_clear = len(rows) > 2 or ((column[rows] >= start[rows]) & (column[rows] <= stop[rows])).all()
    return rows if inside.all() and is_clear and not np.isin(column[rows], (0, 1)).all() else rows[:0]
