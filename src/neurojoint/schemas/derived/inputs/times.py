"""The time that a parameter set selects: only `during` an event type, and less what it must `exclude`."""

from __future__ import annotations

import warnings
from typing import Any

import datajoint as dj
import numpy as np

from neurojoint.analysis import intervals
from neurojoint.database.definitions import definition_of
from neurojoint.errors import unknown_name
from neurojoint.schemas.session import Event, EventType, session_of

Key = dict[str, Any]

DURING_COLUMN = "during = null : varchar(128)   # only the intervals of this event type; null for all time"
EXCLUDE_COLUMN = "exclude = null : varchar(1000)   # event types or kinds to leave out: manipulation,invalid"
DEFAULT_EXCLUDE = "invalid"
TRIAL_TIMES = {"trial_start": "start", "trial_stop": "stop"}  # what `align` takes besides event types


def event_intervals(key: Key, event_types: list[str]) -> np.ndarray:
    """Merged. A point, or an interval whose stop is unknown, covers no time."""
    events = Event & session_of(key) & [{"event_type": name} for name in event_types]
    rows = events.proj("start", "stop").to_dicts() if event_types else []
    return intervals.merge([(row["start"], row["stop"]) for row in rows])


def excluded_intervals(key: Key, exclude: str | None) -> np.ndarray:
    """The merged intervals of the kinds and event types listed. Those that the session lacks add nothing."""
    if exclude is None:
        return np.empty((0, 2))
    names = {exclude.strip(), *listed(exclude)}  # an event type's own name can hold a comma
    types = (EventType & session_of(key)).proj("kind").to_dicts()
    return event_intervals(
        key, [row["event_type"] for row in types if names & {row["event_type"], row["kind"]}]
    )


def during_intervals(key: Key, during: str | None) -> np.ndarray:
    """The merged intervals of an event type; without one, all time."""
    return np.array([[-np.inf, np.inf]]) if during is None else event_intervals(key, [during])


def selected_intervals(key: Key, params: dict[str, Any]) -> np.ndarray:
    """What a set's `during` and `exclude` leave, whichever of them it has. The ends may be infinite."""
    return intervals.subtract(
        during_intervals(key, params.get("during")), excluded_intervals(key, params.get("exclude"))
    )


def exists(table: Any, condition: str = "1 = 1", parameters: Any = None, **equal: str) -> str:
    """SQL for `restricted`: the session has a row `t` of `table` that meets the condition, in which `p` is
    the job's row of `parameters`. `equal` ties further columns of the job to columns of `t`.

    It is looked up by key, so that checking one job costs the same however many sessions there are.
    """
    equal = {"subject": "t.subject", "session": "t.session", **equal}
    tables = f"{table.full_table_name} t"
    if parameters is not None:
        equal["params"], tables = "p.params", f"{tables}, {parameters.full_table_name} p"
    # Renamed, so that the bare names mean the job's columns.
    columns = ", ".join(f"{inner} AS its_{name}" for name, inner in equal.items())
    same = " AND ".join(f"its_{name} = {name}" for name in equal)
    return f"EXISTS (SELECT 1 FROM (SELECT {columns} FROM {tables} WHERE {condition}) found WHERE {same})"


def has_event_type(parameters: Any) -> str:
    """SQL for `restricted(Session * parameters, ...)`: `during` is null, or the session has it."""
    return f"during IS NULL OR {exists(Event, 't.event_type = p.during AND t.stop > t.start', parameters)}"


def warn_of_unknown_events(values: dict[str, Any]) -> None:
    """For `check`: a mistyped name excludes nothing, or makes no job. Later sessions may yet bring it."""
    kinds = definition_of(EventType).columns["kind"].choices
    names = [name for name in listed(values.get("exclude") or "") if name not in kinds]
    names += [values[key] for key in ("during", "align") if values.get(key) not in (None, *TRIAL_TIMES)]
    if not names:
        return
    known = [row["event_type"] for row in (dj.U("event_type") & EventType).to_dicts()]
    for name in names:
        if name not in known:
            error = unknown_name("event type", name, known + kinds * (name in (values.get("exclude") or "")))
            warnings.warn(f"{error} No session has it so far.", stacklevel=2)


def listed(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]
