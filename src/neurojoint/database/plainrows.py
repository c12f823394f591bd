"""The rows of a blueprint's table as text that means the same on either backend."""

import base64
import decimal
import hashlib
import json
import math
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

from neurojoint.database import layout
from neurojoint.database.blueprints import Blueprint, Column
from neurojoint.database.connection import Connection

Row = list[str | None]
_FLOATS = ("float32", "float64")
_TEXT_AT_ONCE = 2**22


class Unfit(ValueError):
    """This server cannot hold a value as it is."""


def read(connection: Connection, blueprint: Blueprint) -> Iterator[Row]:
    """Inside a transaction. Run no other query until the last row has come."""
    columns = blueprint.columns
    selected = ", ".join(_selected(connection, column) for column in columns)
    sql = f"SELECT {selected} FROM {connection.quote(*blueprint.name)}"
    at_once = 8 if any(column.type == "bytes" for column in columns) else 1000  # blobs can be large
    for row in connection.stream(sql, at_once):
        yield [None if one is None else _text(column, one) for column, one in zip(columns, row, strict=True)]


def _selected(connection: Connection, column: Column) -> str:
    name, postgresql = connection.quote(column.name), layout.is_postgresql(connection)
    if column.type in _FLOATS:  # MariaDB would print only six digits of a float32
        return f"{name}::float8" if postgresql else f"{name} * 1e0"
    if column.type == "bytes" or column.type == "uuid" and not postgresql:
        return name
    if postgresql:
        return f"{name}::int::text" if column.type == "bool" else f"{name}::text"
    return f"CAST({name} AS CHAR)"


def _text(column: Column, value: Any) -> str:
    if column.type == "bytes":
        return base64.b64encode(value).decode()
    if column.type == "uuid" and isinstance(value, bytes):
        return str(uuid.UUID(bytes=value))
    if column.type in ("datetime", "timestamp", "time") and "." in value:
        return str(value).rstrip("0").rstrip(".")
    return str(value)


def insert(connection: Connection, blueprint: Blueprint, rows: Iterable[Row]) -> None:
    postgresql = layout.is_postgresql(connection)
    names = ", ".join(connection.quote(column.name) for column in blueprint.columns)
    head = f"INSERT INTO {connection.quote(*blueprint.name)} ({names})"
    limit = math.inf if postgresql else connection.query("SELECT @@max_allowed_packet").fetchone()[0]
    waiting, waiting_size = [], 0
    for row in rows:
        values = tuple(_value(*pair, postgresql) for pair in zip(blueprint.columns, row, strict=True))
        size = sum(len(text or "") + 8 for text in row)
        # MySQL answers a statement that is too long by hanging up.
        if 4 * size > limit and len(head) + _sent_size(connection, values) > limit:
            raise Unfit(f"a row is larger than the server's max_allowed_packet of {limit:,} bytes")
        waiting.append(values)
        waiting_size += size
        if waiting_size > _TEXT_AT_ONCE:
            connection.insert_many(head, waiting)
            waiting, waiting_size = [], 0
    if waiting:
        connection.insert_many(head, waiting)


def _sent_size(connection: Connection, values: tuple) -> int:
    literals = (connection.backend.literal(connection._conn, value) for value in values)
    return sum(len(text.encode(errors="surrogateescape")) + 16 for text in literals)


def _value(column: Column, text: str | None, postgresql: bool) -> Any:
    if text is None:
        return None
    if column.type == "bytes":
        return base64.b64decode(text, validate=True)
    if postgresql:
        if "\0" in text:
            raise Unfit(f"{column.name} holds a NUL character")
        return text
    if column.type in _FLOATS:
        if not math.isfinite(float(text)):
            raise Unfit(f"{column.name} holds {text}")
        return float(text)
    return uuid.UUID(text).bytes if column.type == "uuid" else text


def fingerprint(blueprint: Blueprint, rows: Iterable[Row]) -> int:
    """The same for the same values in any order of rows, however a server spells them. 0 for no rows."""
    total = 0
    for row in rows:
        values = [
            text and _canonical(column, text) for column, text in zip(blueprint.columns, row, strict=True)
        ]
        total += int.from_bytes(hashlib.sha256(json.dumps(values).encode()).digest())
    return total


def _canonical(column: Column, text: str) -> Any:
    if column.type == "json":
        parsed = json.loads(text, parse_float=decimal.Decimal, parse_int=decimal.Decimal)
        return json.dumps(parsed, sort_keys=True, default=lambda number: str((number + 0).normalize()))
    return float(text) + 0.0 if column.type in _FLOATS else text
