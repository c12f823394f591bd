"""Which jobs a run is about."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from neurojoint.database.definitions import definition_of, master_of, parts_of
from neurojoint.errors import NeurojointError, UsageError, unknown_name
from neurojoint.schemas import catalog
from neurojoint.schemas.derived.inputs.detected import RIPPLES_PREFIX, detectors
from neurojoint.schemas.session import Session


@dataclass(frozen=True)
class Scope:
    tables: tuple[str, ...]  # upstream first
    subject: str | None = None
    session: str | None = None

    @classmethod
    def of(cls, tables: Iterable[Any] = (), subject: str | None = None, session: str | None = None) -> Scope:
        """The tables, given as classes or names, with all that they need; every table if none is given."""
        computed = catalog.computed_tables()
        needed = _with_upstream([_computed_table(table) for table in tables] or computed)
        return cls(tuple(table.__name__ for table in computed if table in needed), subject, session)

    def resolved(self, *, must_exist: bool) -> Scope:
        """With what only the database can tell."""
        return Scope(self._with_detectors(), *self._names(must_exist))

    def _with_detectors(self) -> tuple[str, ...]:
        """A parameter set that names a detected event type needs its detector, with no foreign key."""
        tables = [catalog.find_table(name) for name in self.tables]
        absent = [table for table in detectors() if table not in tables]
        if absent and any(_names_detected_type(table.parameters) for table in tables):
            return Scope.of([*tables, *absent]).tables
        return self.tables

    def _names(self, must_exist: bool) -> tuple[str | None, str | None]:
        """With `subject/session` taken apart. A mistyped name must not pass for "nothing to do"."""
        subject, session = self.subject, self.session
        if subject is None and session is None:
            return None, None
        keys = (
            Session().connection.query(f"SELECT subject, session FROM {Session.full_table_name}").fetchall()
        )
        if subject is None and session and "/" in session and all(session != key[1] for key in keys):
            subject, session = next((key for key in keys if "/".join(key) == session), session.split("/", 1))
        sessions = {key[1] for key in keys if subject in (None, key[0])}
        if must_exist and subject is not None and not sessions:
            raise NeurojointError(str(unknown_name("subject", subject, {key[0] for key in keys})))
        if must_exist and session is not None and session not in sessions:
            raise NeurojointError(str(unknown_name("session", session, sessions)))
        return subject, session


def _names_detected_type(parameters: Any) -> bool:
    rows = parameters().connection.query(f"SELECT * FROM {parameters.full_table_name}")
    return any(isinstance(value, str) and RIPPLES_PREFIX in value for row in rows for value in row)


def _computed_table(table: Any) -> Any:
    computed = catalog.computed_tables()
    if isinstance(table, str):
        return catalog.find_table(table, computed)
    if not (isinstance(table, type) and table in computed):
        raise UsageError("Give each computed table as its class or its name, such as nj.LFP or 'LFP'.")
    return table


def _with_upstream(tables: list[Any]) -> set[Any]:
    found, waiting = set(), list(tables)
    while waiting:
        if (table := waiting.pop()) not in found:
            found.add(table)
            parents = [
                parent.table for part in (table, *parts_of(table)) for parent in definition_of(part).parents
            ]
            waiting += [master_of(parent) or parent for parent in parents]
    return found
