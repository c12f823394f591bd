"""Which files of the store the rows refer to, in neurojoint's tables and in anyone else's."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from neurojoint.database import layout, roles
from neurojoint.database.blueprints import Column
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.layout import LiveColumn, TableName
from neurojoint.database.store import STORE_NAME
from neurojoint.lab import views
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


def of_another_lab(connection: Connection) -> Callable[[str], bool]:
    """Gives a test of a schema's name."""
    with_facts = (TableName(name, "fact") for name in layout.schemas(connection) if name.endswith("_meta"))
    starts = {one.schema.removesuffix("meta") for one in with_facts if layout.exists(connection, one)}
    starts -= {connection.schema_name("")}
    labs = {start + suffix for start in starts for suffix in (*catalog.SCHEMAS, views.SUFFIX, "meta")}
    members = tuple(f"{start}user_" for start in starts)
    return lambda schema: schema in labs or schema.startswith(members)


def _spread(schemas: set[str], links: set[tuple[str, str]]) -> set[str]:
    while more := {end for start, end in links if start in schemas} - schemas:
        schemas = schemas | more
    return schemas


def own_schemas(connection: Connection) -> set[str]:
    members = (name for name in layout.schemas(connection) if roles.is_user_schema(connection, name))
    return {*map(connection.schema_name, catalog.SCHEMAS), *members}


def _links(connection: Connection) -> set[tuple[str, str]]:
    return {(key.parent.schema, key.child.schema) for key in layout.foreign_keys(connection)}


def schemas_of_the_lab(connection: Connection) -> set[str]:
    """Its own and its members', those that keep files in its store, and those that these are tied to.

    An embedded database with one lab is that lab's altogether.
    """
    everything, is_foreign = set(layout.schemas(connection)), of_another_lab(connection)
    if connection.settings.address is None and not any(map(is_foreign, everything)):
        return everything - set(map(connection.schema_name, ("meta", views.SUFFIX)))
    outside = outside_tables(connection)
    unrelated = {name: found for name, found in outside.readable.items() if name not in outside.related}
    storing = {name.schema for name, found in unrelated.items() if _uses_store(connection, name, found)}
    links = {link for link in _links(connection) if not any(map(is_foreign, link))}
    downstream = _spread(own_schemas(connection) | storing, links)
    return _spread(downstream, {(child, parent) for parent, child in links})


def _uses_store(connection: Connection, table: TableName, columns: dict[str, LiveColumn]) -> bool:
    holders = [name for name, column in columns.items() if "@" in column.type]
    with connection.snapshot():
        paths = [found.stored["path"] for found in references_in(connection, table, [], holders, "")]
    inside = (path for path in paths[:20] if not path.startswith("/"))
    return any(map(connection.store.backend.exists, inside))


def stored_in(column: Column, text: str) -> dict[str, Any] | None:
    """A json column's value, if it refers to a file. One that SQL has copied may have lost its codec."""
    value = _parsed(text) if '"path"' in text else None
    if not (isinstance(value, dict) and "path" in value):
        return None
    return value if "@" in column.declared_type or value.get("store") == STORE_NAME else None


def outside_tables(connection: Connection) -> OutsideTables:
    """Those in the lab's schemas, those downstream of these, and those with a column in a store."""
    known = {TableName.of(table) for table in catalog.all_tables()}
    related, is_foreign = _spread(own_schemas(connection), _links(connection)), of_another_lab(connection)
    searched = [name for name in layout.schemas(connection) if name in related or not is_foreign(name)]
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
