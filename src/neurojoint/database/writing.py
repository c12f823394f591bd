"""All-or-nothing writes: arrays go to the store first, then every row in one short transaction."""

import itertools
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from datajoint.errors import LostConnectionError

from neurojoint.database.connection import DATABASE_ERRORS, Connection, UnclearCommit
from neurojoint.database.definitions import Column, definition_of
from neurojoint.database.rows import update_rows
from neurojoint.database.stopping import raise_if_stopped
from neurojoint.database.store import Batch, StagedArray
from neurojoint.errors import NeurojointError
from neurojoint.records import LazyArray

_PATIENCE = 20.0  # seconds for the server to come back and tell how a commit ended


class Write:
    """Rows that are waiting for their transaction. Add parents before their children."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.batch = Batch(connection.store)
        self._rows: dict[Any, list[tuple]] = {}
        self._updates: dict[Any, list[tuple[Mapping[str, Any], dict[str, Any]]]] = {}
        self.may_be_stored = False

    def add(self, table: Any, rows: Iterable[Mapping[str, Any]]) -> None:
        """Checks the rows and writes their arrays. A missing column takes its default; NaN and infinity
        become NULL."""
        columns = definition_of(table).columns
        converters = [(name, self._converter(table, column)) for name, column in columns.items()]
        waiting = self._rows.setdefault(table, [])
        for row in rows:
            if not row.keys() <= columns.keys():
                raise ValueError(f"{table.__qualname__} has no column {set(row) - set(columns)}")
            waiting.append(
                tuple(None if (value := row.get(name)) is None else to(value) for name, to in converters)
            )

    @property
    def has_rows(self) -> bool:
        return any(self._rows.values())

    def update(self, table: Any, key: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        """Like `add`, for some columns of a stored row."""
        columns = definition_of(table).columns
        converted = {
            name: None if one is None else self._converter(table, columns[name])(one)
            for name, one in values.items()
        }
        self._updates.setdefault(table, []).append((key, converted))

    def apply_updates(self) -> None:
        for table, changes in self._updates.items():
            update_rows(self._connection, table, changes)

    def _converter(self, table: Any, column: Column) -> Callable[[Any], Any]:
        def text(value: Any) -> str:
            if (
                len(value) > (column.max_length or math.inf)
                or column.in_key
                and ("%" in value or "\\" in value)
            ):
                raise ValueError(f"{value[:80]!r} cannot be stored in {table.__qualname__}.{column.name}")
            return str(value)

        converters: dict[str, Callable[[Any], Any]] = {
            "text": text,
            "integer": _whole_number,
            "float": lambda value: float(value) if math.isfinite(value) else None,
            "bool": bool,
            "json": lambda value: json.dumps(value, allow_nan=False),
            "array": self._array,
        }
        return converters.get(column.kind, lambda value: value)

    def _array(self, value: Any) -> dict[str, Any]:
        """The staged array's own description, which the batch completes in place."""
        if not isinstance(value, StagedArray):
            value = self.batch.put(value if isinstance(value, LazyArray) else np.asarray(value))
        return value.stored

    @contextmanager
    def transaction(self, *, keep: bool = True) -> Iterator[None]:
        """Makes the arrays durable, then opens the transaction in which to call `insert`."""
        self.batch.finish()
        try:
            with self._connection.all_or_nothing(keep=keep):
                yield
                self._connection.store.prove()
                self.may_be_stored = keep
        except UnclearCommit as error:
            is_stored = self._outcome()
            if is_stored is None:
                raise
            if not is_stored:
                raise LostConnectionError(
                    "The connection to the database was lost; the work in hand was not stored."
                ) from error

    def _outcome(self) -> bool | None:
        """Whether a commit that got no answer has landed. None if that cannot be found out."""
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            raise_if_stopped()
            with (
                suppress(NeurojointError, *DATABASE_ERRORS),
                closing(Connection(self._connection.settings)) as other,
            ):
                # Until the old link's lock is free, its commit may still be on its way.
                if not other.held_locks([f"batch/{self.batch.name}"]):
                    return self._is_seen_by(other)
            time.sleep(0.2)
        return None

    def _is_seen_by(self, other: Connection) -> bool | None:
        """Only a row with the batch's name, in an array's path or as an ingest id, is surely ours."""
        name = self.batch.name

        def is_marked(row: Mapping[str, Any]) -> bool:
            return any(value == name or isinstance(value, dict) for value in row.values())

        added = [
            (table, dict(zip(definition_of(table).columns, row, strict=True)))
            for table, some in self._rows.items()
            for row in some
        ]
        changed = [(table, {**key, **row}) for table, some in self._updates.items() for key, row in some]
        witness = next((one for one in changed + added if is_marked(one[1])), None)
        if not (witness or added):
            return None
        table, row = witness or added[0]
        key = definition_of(table).key
        same_key = " AND ".join(f"{other.quote(column)} = %s" for column in key)
        sql = f"SELECT * FROM {table.full_table_name} WHERE {same_key}"
        found = other.query(sql, [row[column] for column in key]).fetchone()
        if found is None:
            return False
        return any(name in str(value) for value in found) if witness else None

    def insert(self) -> None:
        for table, rows in self._rows.items():
            columns = definition_of(table).columns.values()
            arrays = [index for index, column in enumerate(columns) if column.kind == "array"]
            insert_rows(self._connection, table, [_with_references(row, arrays) for row in rows])


@contextmanager
def writing(connection: Connection) -> Iterator[Write]:
    write = Write(connection)
    with connection.lock(f"batch/{write.batch.name}"):
        connection.store.prove()
        try:
            with connection.store.blamed_if_away():
                yield write
        finally:
            # A commit that raised may still have landed, so its arrays are left for gc to judge.
            if not write.may_be_stored:
                write.batch.discard()


def insert_rows(
    connection: Connection, table: Any, rows: list[tuple], *, skip_duplicates: bool = False
) -> None:
    """Inserts tuples of plain values, one for each of the table's columns in order. None is the default."""
    if rows:
        definition = definition_of(table)
        defaults = [place for place, column in enumerate(definition.columns.values()) if column.has_default]
        tail = (
            connection.adapter.skip_duplicates_clause(table.full_table_name, definition.key) * skip_duplicates
        )
        for absent, alike in itertools.groupby(
            rows, lambda row: {place for place in defaults if row[place] is None}
        ):
            names = (
                connection.quote(name) for place, name in enumerate(definition.columns) if place not in absent
            )
            values = list(alike)
            if absent:
                values = [
                    tuple(one for place, one in enumerate(row) if place not in absent) for row in values
                ]
            connection.insert_many(f"INSERT INTO {table.full_table_name} ({', '.join(names)})", values, tail)


def _with_references(row: tuple, arrays: list[int]) -> tuple:
    """Left until the batch is finished, because only then has every array its checksum."""
    for index in arrays:
        if row[index] is not None:
            row = (*row[:index], json.dumps(row[index]), *row[index + 1 :])
    return row


def _whole_number(value: Any) -> int:
    if value != int(value):
        raise ValueError(f"{value} is not a whole number")
    return int(value)
