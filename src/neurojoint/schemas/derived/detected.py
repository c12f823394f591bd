"""Event types that a job adds. They are ordinary Event rows, and last as long as the job's own row."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import datajoint as dj

from neurojoint.database.definitions import definition_of
from neurojoint.schemas.base import Table
from neurojoint.schemas.derived import schema
from neurojoint.schemas.parameters import require
from neurojoint.schemas.session import EventType

RIPPLES_PREFIX = "Ripples/"
# The `source_name` of such a type. An ingested type that was called so would have it as its key too.
COMPUTED_SOURCE = "computed by neurojoint"
IS_COMPUTED = f"source_name = '{COMPUTED_SOURCE}' AND event_type <> source_name"


class AboveDetectedEvents(Table):
    """For a table whose deletion reaches a detector's rows: no cascade goes on to their events."""

    def delete(self, transaction: bool = True, prompt: bool | None = None, **options: Any) -> int:
        asks = dj.config["safemode"] if prompt is None else prompt
        # A question is never asked inside a transaction.
        at_once = transaction and not asks
        with self.connection.transaction if at_once else nullcontext():
            count = super().delete(transaction and not at_once, prompt, **options)
            delete_unowned_events(transaction=transaction and not at_once)
        return count


def delete_unowned_events(key: dict[str, Any] | None = None, *, transaction: bool = True) -> None:
    """Of one session, or of all: the computed event types whose detector's row is gone."""
    unowned = EventType & (key or {}) & IS_COMPUTED
    for table, _ in schema.declare_list:
        if getattr(table, "detects_events", False):
            columns = ", ".join(definition_of(EventType).key)
            unowned &= f"({columns}) NOT IN (SELECT {columns} FROM {table.full_table_name})"
    unowned.delete(transaction=transaction, prompt=False)


def has_excluded_detections() -> str:
    """A restriction for sessions joined to parameters: each detected type that `exclude` names is there.

    Without it a job would exclude the ripples or not, depending on which job ran first.
    """
    listed = "CONCAT(',', REPLACE(exclude, ' ', ''), ',')"
    others = f"REPLACE({listed}, ',{RIPPLES_PREFIX}', '{RIPPLES_PREFIX}')"
    return f"""exclude IS NULL OR {listed} = {others} OR CHAR_LENGTH({listed}) - CHAR_LENGTH({others}) <= (
        SELECT COUNT(*) FROM (SELECT subject AS su, session AS se, event_type FROM {EventType.full_table_name}) d
        WHERE d.su = subject AND d.se = session AND POSITION('{RIPPLES_PREFIX}' IN d.event_type) = 1
        AND POSITION(CONCAT(',', REPLACE(d.event_type, ' ', ''), ',') IN {listed}) > 0)"""


def refuse_detected_types(exclude: str | None) -> None:
    """For the tables that detection itself needs."""
    names = [name.strip() for name in (exclude or "").split(",")]
    require(
        not any(name.startswith(RIPPLES_PREFIX) for name in names),
        "detected ripples cannot be excluded here, because they are found afterwards",
    )
