"""Makes the table of a blueprint as DataJoint would have, and gives it to its owner.

DataJoint's own `declare` will not do: it evaluates parts of a definition, and runs in no transaction.
"""

import hashlib
import json
from collections.abc import Iterable

from datajoint import lineage

from neurojoint.database import accounts, layout, roles
from neurojoint.database.blueprints import TYPES, Blueprint, Column
from neurojoint.database.connection import Connection
from neurojoint.database.describing import LINEAGE
from neurojoint.database.grants_postgresql import give_user_schema
from neurojoint.database.layout import TableName
from neurojoint.database.plainrows import Unfit

_SERIALS = {"smallint": "smallserial", "integer": "serial"}
_ENUM_LABELS = """
    SELECT ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder)
    FROM pg_type t JOIN pg_namespace s ON s.oid = typnamespace WHERE nspname = %s AND typname = %s"""
_TYPE_OF = """
    SELECT nspname, typname FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    JOIN pg_namespace s ON s.oid = typnamespace WHERE attrelid = %s::regclass AND attname = %s"""


def create_table(connection: Connection, blueprint: Blueprint) -> None:
    """On MySQL this is one statement, so a table is never half made."""
    quote, literal, table = connection.quote, connection.literal, connection.quote(*blueprint.name)

    def listed(names: Iterable[str]) -> str:
        return f"({', '.join(map(quote, names))})"

    schema = blueprint.name.schema
    if schema not in layout.schemas(connection):
        connection.create_schema(schema)
    if not layout.exists(connection, TableName(schema, LINEAGE)):
        lineage.ensure_lineage_table(connection, schema)
    parts = [_column_sql(connection, blueprint, column) for column in blueprint.columns]
    parts += [f"PRIMARY KEY {listed(blueprint.key)}"] if blueprint.key else []
    parts += [
        f"FOREIGN KEY {listed(link.columns)} REFERENCES {quote(*link.parent)} "
        f"{listed(link.columns.values())} ON UPDATE CASCADE ON DELETE RESTRICT"
        for link in blueprint.links
    ]
    indexes = [("UNIQUE INDEX" if one.unique else "INDEX", listed(one.columns)) for one in blueprint.indexes]
    if not layout.is_postgresql(connection):
        sql = "SELECT default_collation_name FROM information_schema.schemata WHERE schema_name = %s"
        (collation,) = connection.query(sql, (connection.schema_name("session"),)).fetchone()
        options = f"ENGINE=InnoDB COLLATE {collation} COMMENT {literal(blueprint.comment)}"
        connection.query(f"CREATE TABLE {table} ({', '.join([*parts, *map(' '.join, indexes)])}) {options}")
        return
    if any(len(name.encode()) > 63 for name in (*blueprint.name, *blueprint.by_name)):
        raise Unfit("a name is longer than 63 bytes")
    connection.query(f"CREATE TABLE {table} ({', '.join(parts)})")
    for kind, columns in indexes:
        connection.query(f"CREATE {kind} ON {table} {columns}")
    connection.query(f"COMMENT ON TABLE {table} IS %s", (blueprint.comment,))
    for column in blueprint.columns:
        connection.query(f"COMMENT ON COLUMN {table}.{quote(column.name)} IS %s", (column.comment,))


def sql_type(connection: Connection, column: Column) -> str | None:
    """Without an enum's choices. None if this server has no such type."""
    template = TYPES[column.type][0 if layout.is_postgresql(connection) else 1]
    return template and template.format(f"({','.join(map(str, column.size))})" if column.size else "")


def _column_sql(connection: Connection, blueprint: Blueprint, column: Column) -> str:
    postgresql, kind = layout.is_postgresql(connection), sql_type(connection, column)
    if kind is None:
        raise Unfit(f"{column.name} has the type {column.type}")
    if column.type == "enum" and postgresql:
        kind = _enum_type(connection, blueprint, column)
    elif column.type == "enum":
        kind += f"({', '.join(map(connection.literal, column.choices))})"
    elif column.counts_up:
        kind = _SERIALS.get(kind, "bigserial") if postgresql else f"{kind} AUTO_INCREMENT"
    sql = f"{connection.quote(column.name)} {kind} {'NULL' if column.nullable else 'NOT NULL'}"
    if column.defaults_to_now:
        sql += f" DEFAULT CURRENT_TIMESTAMP({(column.size or [0])[0]})"
    elif column.default is not None:
        sql += f" DEFAULT {connection.literal(column.default)}"
    return sql if postgresql else f"{sql} COMMENT {connection.literal(column.comment)}"


def _enum_type(connection: Connection, blueprint: Blueprint, column: Column) -> str:
    for link in blueprint.links:
        if column.name in link.columns:  # a foreign key needs the very type of its parent
            asked = (connection.quote(*link.parent), link.columns[column.name])
            if found := connection.query(_TYPE_OF, asked).fetchone():
                return connection.quote(*found)
    schema = blueprint.name.schema
    # DataJoint's name for it, unless the same choices in another order have taken that.
    for spelling in ("_".join(sorted(column.choices)), json.dumps(column.choices)):
        name = f"enum_{hashlib.md5(spelling.encode(), usedforsecurity=False).hexdigest()[:8]}"
        found = connection.query(_ENUM_LABELS, (schema, name)).fetchone()
        if found is None:
            choices = ", ".join(map(connection.literal, column.choices))
            connection.query(f"CREATE TYPE {connection.quote(schema, name)} AS ENUM ({choices})")
        if found is None or found[0] == column.choices:
            break
    return connection.quote(schema, name)


def finish_table(connection: Connection, blueprint: Blueprint) -> None:
    """Once its rows are in, and in their transaction."""
    schema, name = blueprint.name
    if layout.exists(connection, origins := TableName(schema, LINEAGE)):
        connection.query(f"DELETE FROM {connection.quote(*origins)} WHERE table_name = %s", (name,))
        if rows := [(name, one.name, ".".join(one.lineage)) for one in blueprint.columns if one.lineage]:
            head = f"INSERT INTO {connection.quote(*origins)} (table_name, attribute_name, lineage)"
            connection.insert_many(head, rows)
    table = connection.quote(schema, name)
    for column in blueprint.columns:
        if column.counts_up and layout.is_postgresql(connection):
            highest = f"GREATEST(max({connection.quote(column.name)}), 0)::bigint"
            sql = f"SELECT setval(pg_get_serial_sequence(%s, %s), {highest} + 1, false) FROM {table}"
            connection.query(sql, (table, column.name))


def hand_over(connection: Connection, schema: str) -> None:
    """To its user, or to the lab's admins until it has one. On MySQL, rights go by the schema's name alone.

    Call it inside a transaction.
    """
    if not layout.is_postgresql(connection):
        return
    users = (
        name
        for name, account in accounts.accounts(connection).items()
        if account.role != roles.READER
        and roles.user_schema_name(connection, name) == schema
        and layout.holds(connection, "EXISTS (SELECT FROM pg_roles WHERE rolname = %s)", name)
    )
    give_user_schema(connection, schema, next(users, None))
