"""What to align to, and how trials and time divide into conditions."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis import intervals, limits
from neurojoint.analysis.trial_links import trial_spans
from neurojoint.database.tables.parameters import require
from neurojoint.schemas.derived.inputs import times
from neurojoint.schemas.derived.inputs.times import TRIAL_TIMES, Key, exists
from neurojoint.schemas.session import Event, EventType, Trial, session_of

MIN_BIN_SIZE = 1e-5
BY_TRIAL_TYPE = "trial_type"
_BY_KIND = ("state", "epoch")

WINDOW_COLUMNS = """
    window_start : float64   # s from the moment aligned to
    window_stop  : float64   # s
"""
ALIGN_AT_COLUMN = "align_at : enum('start', 'peak', 'stop')   # which moment of an event"
ALIGN_COLUMNS = f"""
    {WINDOW_COLUMNS}
    align          : varchar(128)             # trial_start, trial_stop or an event type
    {ALIGN_AT_COLUMN}
    one_per = null : enum('trial', 'event')   # null for a row per trial if the events fall in trials
"""
DEFAULT_WINDOW = {"window_start": -1.0, "window_stop": 2.0}
DEFAULT_ALIGNMENT = {**DEFAULT_WINDOW, "align": "trial_start", "align_at": "start", "one_per": None}
ALIGNED_COLUMNS = """
    -> [nullable] EventType                   # null when aligned to the trials themselves
    row_kind      : enum('trial', 'event')    # what the first axis counts
    n_rows        : int32
    n_aligned     : int32                     # rows that have a moment to align to
    align_times   : <npy@arrays>              # s, of each row; NaN for none
    align_events  : <npy@arrays>              # the event of each row; -1 for none
    first_edge    : float64                   # s from the moment aligned to
    bin_size      : float64                   # s
"""


def check_bins(values: dict[str, Any]) -> None:
    size = values["bin_size"]
    require(size is None or size >= MIN_BIN_SIZE, f"bin_size is in seconds, and at least {MIN_BIN_SIZE:g}")
    if "window_start" in values:
        length = values["window_stop"] - values["window_start"]
        require(length > 0, "window_stop must be later than window_start")
        require(length / (size or 0.1) <= limits.IN_MEMORY, "the window holds too many bins of this bin_size")
    times.warn_of_unknown_events(values)


def can_align(parameters: Any) -> str:
    """A restriction for `Session * parameters`: the session has the moments that `align` names."""
    trials = (
        f"align = '{name}' AND {exists(Trial, f't.{column} IS NOT NULL')}"
        for name, column in TRIAL_TIMES.items()
    )
    usable = has_moments("p.one_per IS NULL OR p.one_per = 'event' OR e.trial IS NOT NULL")
    named = f"t.event_type = p.align AND p.align NOT IN {tuple(TRIAL_TIMES)}"
    events = exists(EventType, f"{named} AND {usable}", parameters)
    return " OR ".join([*trials, events])


def has_moments(condition: str = "1 = 1") -> str:
    """SQL for an event type `t` and a parameter set `p`: an event `e` has the time `align_at` names."""
    return f"""EXISTS (SELECT 1 FROM {Event.full_table_name} e
        WHERE e.subject = t.subject AND e.session = t.session AND e.event_type = t.event_type
        AND ({condition}) AND (p.align_at = 'start' OR p.align_at = 'peak' AND e.peak IS NOT NULL
             OR p.align_at = 'stop' AND e.stop IS NOT NULL))"""


@dataclass(frozen=True)
class Moments:
    times: np.ndarray  # NaN where there is none
    trials: np.ndarray  # -1 for none
    events: np.ndarray


def trial_moments(key: Key, column: str) -> Moments:
    found = _column((Trial & session_of(key)).proj(column).to_dicts(), column)
    return Moments(found, np.arange(len(found)), np.full(len(found), -1))


def event_moments(key: Key, event_type: str, column: str) -> Moments:
    rows = (Event & session_of(key) & {"event_type": event_type}).proj(column, "trial").to_dicts()
    trials = np.nan_to_num(_column(rows, "trial"), nan=-1).astype(np.int64)
    return Moments(_column(rows, column), trials, np.arange(len(rows)))


def alignment(key: Key, params: dict[str, Any]) -> dict[str, Any]:
    """The ALIGNED_COLUMNS, apart from `bin_size`."""
    event_type, kind = None, "trial"
    if params["align"] in TRIAL_TIMES:
        moments = trial_moments(key, TRIAL_TIMES[params["align"]])
    else:
        event_type = params["align"]
        moments = event_moments(key, event_type, params["align_at"])
        kind = params["one_per"] or ("trial" if (moments.trials >= 0).any() else "event")
        if kind == "trial":
            moments = _first_in_each_trial(moments, len(Trial & session_of(key)))
    return {
        "event_type": event_type,
        "row_kind": kind,
        "n_rows": len(moments.times),
        "n_aligned": np.isfinite(moments.times).sum(),
        "align_times": moments.times,
        "align_events": moments.events,
        "first_edge": params["window_start"],
    }


def lag_centers(row: dict[str, Any], n_bins: int) -> np.ndarray:
    return np.round(row["first_edge"] + row["bin_size"] * (np.arange(n_bins) + 0.5), 9)


def aligned_coordinates(row: dict[str, Any], n_bins: int) -> dict[str, Any]:
    """Rows that are events get no `trial` numbers, which would be mistaken for those of Trial."""
    coordinates: dict[str, Any] = {
        "time": ("time", lag_centers(row, n_bins), {"units": "s"}),
        "align_time": ("trial", row["align_times"].load(), {"units": "s"}),
    }
    if row["row_kind"] == "trial":
        coordinates["trial"] = np.arange(row["n_rows"])
    if row["event_type"] is not None:
        coordinates["event"] = ("trial", row["align_events"].load())
    return coordinates


def _first_in_each_trial(moments: Moments, n_trials: int) -> Moments:
    order = np.argsort(moments.times, kind="stable")
    order = order[(moments.trials[order] >= 0) & np.isfinite(moments.times[order])]
    trials, firsts = np.unique(moments.trials[order], return_index=True)
    found, events = np.full(n_trials, np.nan), np.full(n_trials, -1)
    found[trials], events[trials] = moments.times[order[firsts]], order[firsts]
    return Moments(found, np.arange(n_trials), events)


def _column(rows: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=np.float64)


def can_split_trials() -> str:
    """A restriction for `Session * parameters`: `split_by` is null, or the session's trials have it."""
    valued = exists(
        Trial.Property, "t.value_number IS NOT NULL OR t.value_text IS NOT NULL", split_by="t.name"
    )
    return f"split_by IS NULL OR split_by = '{BY_TRIAL_TYPE}' AND {exists(Trial.Type)} OR {valued}"


def trial_conditions(key: Key, split_by: str) -> dict[str, list[int]]:
    """The trials of each type, or of each value of a property. True and false are 1 and 0 in every format."""
    members = defaultdict(list)  # by (number, label), which puts numbers in order and text after them
    if split_by == BY_TRIAL_TYPE:
        for row in (Trial.Type & session_of(key)).to_dicts():
            members[np.inf, row["trial_type"]].append(row["trial"])
    if not members:
        for row in (Trial.Property & session_of(key) & {"name": split_by}).to_dicts():
            if row["value_number"] is not None:
                members[row["value_number"], f"{row['value_number']:.15g}"].append(row["trial"])
            elif row["value_text"] is not None:
                members[np.inf, row["value_text"]].append(row["trial"])
    conditions: dict[str, list[int]] = defaultdict(list)
    for (_, label), trials in sorted(members.items()):
        conditions[label] += trials
    return dict(conditions)


def can_split_time() -> str:
    """Like `can_split_trials`, for the further splits of `time_conditions`."""
    kinds = (f"split_by = '{kind}' AND {exists(EventType, f't.kind = {kind!r}')}" for kind in _BY_KIND)
    by_trial = f"split_by = 'trial' AND {exists(Trial, 't.start IS NOT NULL')}"
    return " OR ".join([can_split_trials(), by_trial, *kinds])


def time_conditions(key: Key, split_by: str) -> dict[Any, np.ndarray]:
    """The merged intervals of each trial, state, epoch, trial type or value of a trial property."""
    if split_by in _BY_KIND:
        names = [row["event_type"] for row in (EventType & session_of(key) & {"kind": split_by}).to_dicts()]
        if names:
            return {name: times.event_intervals(key, [name]) for name in sorted(names)}
    spans = trial_spans([(row["start"], row["stop"]) for row in (Trial & session_of(key)).to_dicts()])
    if split_by == "trial":
        return {trial: intervals.merge(span) for trial, span in enumerate(spans)}
    return {name: intervals.merge(spans[trials]) for name, trials in trial_conditions(key, split_by).items()}
