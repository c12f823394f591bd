"""The time that a parameter set selects: only `during` an event type, and less what it must `exclude`."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import datajoint as dj
import numpy as np
from datajoint.condition import AndList

from neurojoint.analysis import intervals
from neurojoint.database.definitions import definition_of
from neurojoint.errors import unknown_name
from neurojoint.schemas.session import Event, EventType

Key = dict[str, Any]

DURING_COLUMN = "during = null : varchar(128)   # only the intervals of this event type; null for all time"
EXCLUDE_COLUMN = "exclude = null : varchar(1000)   # event types or kinds to leave out: manipulation,invalid"
DEFAULT_EXCLUDE = "invalid"
TRIAL_TIMES = {"trial_start": "start", "trial_stop": "stop"}  # what `align` takes besides event types


def session_of(key: Key) -> Key:
    return {"subject": key["subject"], "session": key["session"]}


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


def restricted(query: Any, *conditions: str) -> Any:
    """`query & condition` for SQL with subqueries, whose names DataJoint would look for in `query`."""
    result = copy.copy(query)
    result._restriction = AndList([*query.restriction, *conditions])
    return result


def has_event_type(parameters: Any, column: str = "during", *, lasting: bool = True) -> str:
    """SQL for `restricted(Session * parameters, ...)`: `column` is null, or names events of the session.

    With `lasting`, at least one of them must be an interval.
    """
    return f"""{column} IS NULL OR (subject, session, {column}) IN (
        SELECT t.subject, t.session, t.event_type FROM {EventType.full_table_name} t
        WHERE t.event_type IN (SELECT p.{column} FROM {parameters.full_table_name} p) AND EXISTS (
            SELECT 1 FROM {Event.full_table_name} e
            WHERE e.subject = t.subject AND e.session = t.session AND e.event_type = t.event_type
            {"AND e.stop > e.start" if lasting else ""}))"""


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
