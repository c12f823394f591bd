"""Asks the server which tables it has, how they are linked, and what this account may do with them."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from datajoint.errors import AccessError

from neurojoint.database.backends import PostgreSQL
from neurojoint.database.connection import Connection


class TableName(NamedTuple):
    schema: str
    name: str

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}"

    @classmethod
    def of(cls, table: Any) -> TableName:
        return cls(table.database, table.table_name)


@dataclass(frozen=True)
class LiveColumn:
    type: str  # as a DataJoint definition spells it
    nullable: bool

    @property
    def kind(self) -> str:
        return "array" if self.type.startswith("<npy@") else self.type


@dataclass(frozen=True)
class ForeignKey:
    child: TableName
    parent: TableName
    columns: dict[str, str]  # the child's name -> the parent's


SYSTEM_SCHEMAS = ("information_schema", "mysql", "performance_schema", "sys")
_PG_TABLES = "pg_class t JOIN pg_namespace s ON s.oid = t.relnamespace"
_PG_COLUMNS = f"""
    SELECT s.nspname, t.relname, a.attname,
        COALESCE('enum(' || (SELECT string_agg(quote_literal(enumlabel), ',' ORDER BY enumsortorder)
            FROM pg_enum WHERE enumtypid = a.atttypid) || ')', format_type(a.atttypid, a.atttypmod)),
        NOT a.attnotnull, COALESCE(col_description(t.oid, a.attnum), '')
    FROM {_PG_TABLES} JOIN pg_attribute a ON a.attrelid = t.oid
    WHERE t.relkind IN ('r', 'p') AND a.attnum > 0 AND NOT a.attisdropped AND s.nspname IN %s
    ORDER BY a.attnum"""
_MYSQL_COLUMNS = """
    SELECT table_schema, table_name, column_name, column_type, is_nullable = 'YES', column_comment
    FROM information_schema.columns WHERE table_schema IN %s ORDER BY ordinal_position"""
_PG_KEYS = f"""
    SELECT s.nspname, t.relname, c.conname, a.attname, ps.nspname, p.relname, pa.attname
    FROM {_PG_TABLES} JOIN pg_constraint c ON c.conrelid = t.oid
    CROSS JOIN unnest(c.conkey, c.confkey) WITH ORDINALITY k(own, parents, place)
    JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = k.own
    LEFT JOIN pg_class p ON p.oid = c.confrelid LEFT JOIN pg_namespace ps ON ps.oid = p.relnamespace
    LEFT JOIN pg_attribute pa ON pa.attrelid = p.oid AND pa.attnum = k.parents
    WHERE c.contype = '{{}}' ORDER BY k.place"""
_MYSQL_KEYS = """
    SELECT table_schema, table_name, constraint_name, column_name,
        referenced_table_schema, referenced_table_name, referenced_column_name
    FROM information_schema.key_column_usage WHERE {} ORDER BY ordinal_position"""
_TYPE_SPELLINGS = {
    r"character varying(\(\d+\))": r"varchar\1",
    r"timestamp(\(\d\))? without time zone": r"datetime\1",
    r"boolean": "bool",
    r"tinyint(\(\d+\))?": "int8",
    r"smallint(\(\d+\))?": "int16",
    r"integer|int(\(\d+\))?": "int32",
    r"bigint(\(\d+\))?": "int64",
    r"real|float": "float32",
    r"double( precision)?": "float64",
    r"jsonb|longtext": "json",
}


def is_postgresql(connection: Connection) -> bool:
    return isinstance(connection.backend, PostgreSQL)


def is_mariadb(connection: Connection) -> bool:
    return not is_postgresql(connection) and "MariaDB" in connection._conn.get_server_info()


def exists(connection: Connection, table: TableName) -> bool:
    if is_postgresql(connection):
        sql = f"SELECT 1 FROM {_PG_TABLES} WHERE nspname = %s AND relname = %s"
    else:
        sql = "SELECT 1 FROM information_schema.tables WHERE table_schema = %s AND table_name = %s"
    return bool(connection.query(sql, table).rowcount)


def schemas(connection: Connection) -> list[str]:
    """PostgreSQL also names those that this account may not enter; MySQL does not."""
    if is_postgresql(connection):
        sql = "SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_'"
    else:
        sql = "SELECT schema_name FROM information_schema.schemata"
    return sorted(name for (name,) in connection.query(sql).fetchall() if name not in SYSTEM_SCHEMAS)


def columns(connection: Connection, in_schemas: list[str]) -> dict[TableName, dict[str, LiveColumn]]:
    """Of every table in these schemas, views apart."""
    if not in_schemas:
        return {}
    sql = _PG_COLUMNS if is_postgresql(connection) else _MYSQL_COLUMNS
    tables: dict[TableName, dict[str, LiveColumn]] = defaultdict(dict)
    for schema, table, name, sql_type, nullable, comment in connection.query(sql, (tuple(in_schemas),)):
        if schema in in_schemas:
            tables[TableName(schema, table)][name] = LiveColumn(_spelled(sql_type, comment), bool(nullable))
    left_out = views(connection, in_schemas)
    return {name: found for name, found in tables.items() if name not in left_out}


def views(connection: Connection, in_schemas: list[str]) -> set[TableName]:
    sql = "SELECT table_schema, table_name FROM information_schema.tables WHERE table_type = 'VIEW'"
    return {
        TableName(*row) for row in connection.query(f"{sql} AND table_schema IN %s", (tuple(in_schemas),))
    }


def without_rows_of_their_own(connection: Connection, in_schemas: list[str]) -> set[TableName]:
    """Views, and on PostgreSQL materialized views and foreign tables too."""
    if not is_postgresql(connection):
        return views(connection, in_schemas)
    sql = f"""SELECT nspname, relname FROM {_PG_TABLES} WHERE relkind IN ('v', 'm', 'f') AND nspname IN %s
        AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = t.oid AND deptype = 'e')"""  # an extension's
    return {TableName(*row) for row in connection.query(sql, (tuple(in_schemas),))}


def _spelled(sql_type: str, comment: str) -> str:
    for pattern, spelling in _TYPE_SPELLINGS.items():
        if match := re.fullmatch(pattern, sql_type):
            sql_type = match.expand(spelling)
            break
    if sql_type == "int8" and comment.startswith(":bool:"):
        return "bool"
    codec = re.match(r":(<[^>]*@[^>]*>):", comment)
    return codec[1] if codec and sql_type == "json" else sql_type


def foreign_keys(connection: Connection) -> list[ForeignKey]:
    """All that this account can see, in any schema."""
    postgresql = is_postgresql(connection)
    sql = _PG_KEYS.format("f") if postgresql else _MYSQL_KEYS.format("referenced_table_name IS NOT NULL")
    keys: dict[tuple[TableName, str], ForeignKey] = {}
    for schema, table, constraint, column, *parent, parent_column in connection.query(sql):
        child = TableName(schema, table)
        key = keys.setdefault((child, constraint), ForeignKey(child, TableName(*parent), {}))
        key.columns[column] = parent_column
    return list(keys.values())


def primary_keys(connection: Connection) -> dict[TableName, list[str]]:
    postgresql = is_postgresql(connection)
    sql = _PG_KEYS.format("p") if postgresql else _MYSQL_KEYS.format("constraint_name = 'PRIMARY'")
    keys = defaultdict(list)
    for schema, table, _, column, *_ in connection.query(sql):
        keys[TableName(schema, table)].append(column)
    return dict(keys)


def unreadable(connection: Connection, tables: list[TableName]) -> set[TableName]:
    """Of tables that the server has named to this account. MySQL names none without some right to it."""
    if not is_postgresql(connection):
        return set()
    rights = "has_schema_privilege(s.oid, 'USAGE') AND has_table_privilege(t.oid, 'SELECT')"
    sql = f"SELECT nspname, relname FROM {_PG_TABLES} WHERE relkind IN ('r', 'p') AND NOT ({rights})"
    return {TableName(*row) for row in connection.query(sql)} & set(tables)


def holds(connection: Connection, condition: str, *values: str) -> bool:
    return bool(connection.query(f"SELECT {condition}", values).fetchone()[0])


def may(connection: Connection, right: str, table: TableName) -> bool:
    """Whether this account may SELECT or DELETE there. It leaves an open transaction unharmed."""
    if is_postgresql(connection):
        rights = "has_schema_privilege(s.oid, 'USAGE') AND has_table_privilege(t.oid, %s)"
        sql = f"SELECT {rights} FROM {_PG_TABLES} WHERE s.nspname = %s AND t.relname = %s"
        return connection.query(sql, (right, *table)).fetchone() == (True,)
    try:
        verb = "SELECT *" if right == "SELECT" else right
        connection.query(f"{verb} FROM {connection.quote(*table)} WHERE 1 = 0")
    except AccessError:
        return False
    return True
