"""Event types that a job adds. They are ordinary Event rows, and last as long as the job's own row."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from neurojoint.database.layout import TableName
from neurojoint.database.tables.expressions import restricted
from neurojoint.database.tables.parameters import require
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.inputs import Key
from neurojoint.schemas.session import EventType, session_of

if TYPE_CHECKING:
    from neurojoint.database.cascade import Cascade

RIPPLES_PREFIX = "Ripples/"
# The `source_name` of such a type. An ingested type that was called so would have it as its key too.
COMPUTED_SOURCE = "computed by neurojoint"
IS_COMPUTED = f"source_name = '{COMPUTED_SOURCE}' AND event_type <> source_name"
_KEY = ("subject", "session", "event_type")


def detectors() -> list[Any]:
    return [table for table, _ in schema.declare_list if getattr(table, "detects_events", False)]


def take_events_along(cascade: Cascade) -> None:
    """Adds the events of the detectors' rows in a deletion: being parents, they are in no cascade."""
    for table in detectors():
        if TableName.of(table) in cascade.conditions:
            rows = table().connection.query(
                f"SELECT {', '.join(_KEY)} {cascade.from_sql(TableName.of(table))}"
            )
            if keys := [dict(zip(_KEY, row, strict=True)) for row in rows]:
                cascade.add(TableName.of(EventType), keys)


def delete_unowned_events(session: Key) -> None:
    """Those whose detector's row was deleted in plain SQL."""
    listed = ", ".join(_KEY)
    unowned = (f"({listed}) NOT IN (SELECT {listed} FROM {table.full_table_name})" for table in detectors())
    restricted(EventType & session, IS_COMPUTED, *unowned).delete(prompt=False, part_integrity="cascade")


def has_excluded_detections(column: str = "exclude") -> str:
    """SQL for sessions joined to parameters: each detected type that the column names is there.

    Without it a job would exclude the ripples or not, depending on which job ran first.
    """
    listed = f"CONCAT(',', REPLACE({column}, ' ', ''), ',')"
    shortened = f"REPLACE({listed}, ',{RIPPLES_PREFIX}', '{RIPPLES_PREFIX}')"
    n_named = f"CHAR_LENGTH({listed}) - CHAR_LENGTH({shortened})"
    return f"""{column} IS NULL OR {n_named} = 0 OR {n_named} <= (
        SELECT COUNT(*) FROM (
            SELECT subject AS su, session AS se, event_type FROM {EventType.full_table_name}) d
        WHERE d.su = subject AND d.se = session AND POSITION('{RIPPLES_PREFIX}' IN d.event_type) = 1
        AND POSITION(CONCAT(',', REPLACE(d.event_type, ' ', ''), ',') IN {listed}) > 0)"""


def refuse_detected_types(exclude: str | None) -> None:
    """For the tables that detection itself needs."""
    names = [name.strip() for name in (exclude or "").split(",")]
    require(
        not any(name.startswith(RIPPLES_PREFIX) for name in names),
        "detected ripples cannot be excluded here, because they are found afterwards",
    )


def free_name(key: Key, wanted: str) -> str:
    """For a detector's event type: numbered, if the session's source has a type of that name."""
    ingested = restricted(EventType & session_of(key), f"NOT ({IS_COMPUTED})").proj().to_dicts()
    taken = {row["event_type"] for row in ingested}
    names = itertools.chain([wanted], (f"{wanted} ({number})" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)
