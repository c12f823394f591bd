"""Which files of the store the rows refer to, in neurojoint's tables and in anyone else's."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from neurojoint.database import layout, roles
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.layout import LiveColumn, TableName
from neurojoint.schemas import catalog


@dataclass(frozen=True)
class Reference:
    table: str
    key: dict[str, Any]
    column: str
    stored: dict[str, Any]


@dataclass(frozen=True)
class OutsideTables:
    """Tables that are not neurojoint's but belong with this database, such as its members' own."""

    readable: dict[TableName, dict[str, LiveColumn]]
    unreadable: list[TableName]
    related: list[TableName]  # the readable ones, less those that may well use another database's store


def outside_tables(connection: Connection) -> OutsideTables:
    """Those in the lab's schemas, those downstream of these, and those with a column in a store."""
    schemas = layout.schemas(connection)
    ours = [connection.schema_name(suffix) for suffix in catalog.SCHEMAS]
    others = [name.removesuffix("meta") for name in schemas if name.endswith("_meta")]
    labs = {start + suffix for start in others for suffix in (*catalog.SCHEMAS, "meta")}
    known = {TableName.of(table) for table in catalog.all_tables()}
    related = {*ours, *(name for name in schemas if roles.is_user_schema(connection, name))}
    links = {(key.parent.schema, key.child.schema) for key in layout.foreign_keys(connection)}
    while more := {child for parent, child in links if parent in related} - related:
        related |= more
    other_members = tuple(f"{start}user_" for start in others)
    searched = [
        name for name in schemas if name in related or not (name in labs or name.startswith(other_members))
    ]
    readable, unreadable = {}, []
    for name, columns in sorted(layout.columns(connection, searched).items()):
        uses_store = any("@" in column.type for column in columns.values())
        if name in known or name.name.startswith("~") or not (name.schema in related or uses_store):
            continue
        if layout.may(connection, "SELECT", name):
            readable[name] = columns
        elif name.schema in related:
            unreadable.append(name)
    return OutsideTables(readable, unreadable, [name for name in readable if name.schema in related])


def catalog_references(connection: Connection, tables: list[Any]) -> Iterator[Reference]:
    """Call it inside a snapshot."""
    for table in tables:
        definition = definition_of(table)
        arrays = [name for name, column in definition.columns.items() if column.kind == "array"]
        yield from references_in(connection, TableName.of(table), definition.key, arrays, table.__qualname__)


def references_in(
    connection: Connection, table: TableName, key: list[str], columns: list[str], label: str
) -> Iterator[Reference]:
    if not columns:
        return
    selected = ", ".join(map(connection.quote, key + columns))
    any_given = " OR ".join(f"{connection.quote(name)} IS NOT NULL" for name in columns)
    for row in connection.stream(f"SELECT {selected} FROM {connection.quote(*table)} WHERE {any_given}"):
        for name, value in zip(columns, row[len(key) :], strict=True):
            stored = _parsed(value)
            if isinstance(stored, dict) and isinstance(stored.get("path"), str):
                yield Reference(label, dict(zip(key, row, strict=False)), name, stored)


def referenced_paths(connection: Connection, outside: OutsideTables) -> set[str]:
    with connection.snapshot():
        paths = {found.stored["path"] for found in catalog_references(connection, catalog.all_tables())}
        for table, columns in outside.readable.items():
            # A reference that SQL has copied may have lost its column's codec.
            holders = [
                name for name, column in columns.items() if column.type == "json" or "@" in column.type
            ]
            paths |= {found.stored["path"] for found in references_in(connection, table, [], holders, "")}
    return paths


def _parsed(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return None  # MariaDB does not tell JSON from long text
