"""Draws the blueprint of a live table from what the server says of it."""

import re
from typing import Any

from datajoint.errors import AccessError

from neurojoint.database import layout
from neurojoint.database.blueprints import Blueprint, Column, Index, Link
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName

LINEAGE = "~lineage"

_OID = """(SELECT t.oid FROM pg_class t JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = %s AND relname = %s)"""
_PG_COLUMNS = f"""
    SELECT attname, format_type(atttypid, atttypmod), NOT attnotnull, pg_get_expr(adbin, adrelid),
        COALESCE(col_description(attrelid, attnum), ''), attidentity <> '', attgenerated <> '',
        ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = atttypid ORDER BY enumsortorder)
    FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attrelid = {_OID} AND attnum > 0 AND NOT attisdropped ORDER BY attnum"""
_PG_INDEXES = f"""
    SELECT indisprimary, indisunique, indexprs IS NULL AND indpred IS NULL AND amname = 'btree',
        ARRAY(SELECT attname::text FROM unnest(indkey::int2[]) WITH ORDINALITY k(number, place)
            JOIN pg_attribute ON attrelid = indrelid AND attnum = number
            WHERE place <= indnkeyatts ORDER BY place)
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am ON pg_am.oid = relam
    WHERE indrelid = {_OID} ORDER BY indexrelid"""
_PG_TABLE = f"""
    SELECT COALESCE(obj_description(t.oid, 'pg_class'), ''),
        EXISTS (SELECT FROM pg_inherits WHERE t.oid IN (inhrelid, inhparent)), relrowsecurity,
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND contype IN ('c', 'x')),
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND confdeltype IN ('c', 'n', 'd')),
        EXISTS (SELECT FROM pg_trigger WHERE tgrelid = t.oid AND NOT tgisinternal)
    FROM pg_class t WHERE t.oid = {_OID}"""
_OF_TABLE = "WHERE table_schema = %s AND table_name = %s"
_MYSQL_COLUMNS = f"""
    SELECT column_name, column_type, is_nullable = 'YES', column_default, column_comment, extra
    FROM information_schema.columns {_OF_TABLE} ORDER BY ordinal_position"""
_MYSQL_INDEXES = f"""
    SELECT index_name, NOT non_unique, sub_part IS NULL AND index_type IN ('BTREE', 'HASH'), column_name
    FROM information_schema.statistics {_OF_TABLE} ORDER BY index_name, seq_in_index"""
_CHECK, _ACTION, _TRIGGER = "a CHECK constraint", "an ON DELETE action", "a trigger"

_PG_TYPES = {
    "boolean": "bool",
    "smallint": "int16",
    "integer": "int32",
    "bigint": "int64",
    "real": "float32",
    "double precision": "float64",
    "character": "char",
    "character varying": "varchar",
    "timestamp without time zone": "datetime",
    "time without time zone": "time",
    "jsonb": "json",
    "bytea": "bytes",
}
_MYSQL_TYPES = {
    "tinyint": "int8",
    "smallint": "int16",
    "int": "int32",
    "bigint": "int64",
    "float": "float32",
    "double": "float64",
    **{f"{size}text": "text" for size in ("tiny", "medium", "long")},
    **{f"{size}blob": "bytes" for size in ("tiny", "", "medium", "long")},
}
_TIMES = ("datetime", "timestamp", "time")
_QUOTED = r"'((?:[^']|'')*)'"
_CONSTANT = re.compile(rf"(?:{_QUOTED}|\(?(-?[\d.]+(?:e[+-]?\d+)?|true|false|NULL)\)?)(?:::[\w .\"(),]+)?")
_NOW = re.compile(r"(current_timestamp|now)(\(\d?\))?", re.IGNORECASE)


class Describer:
    """`omitted` collects, for each table, what it has that its blueprint lacks."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._is_postgresql = layout.is_postgresql(connection)
        self._links = layout.foreign_keys(connection)
        self._drawn: dict[TableName, Blueprint] = {}
        self.omitted: dict[TableName, list[str]] = {}

    def blueprint(self, table: TableName) -> Blueprint:
        """Raises ValueError for a table that no blueprint can describe."""
        if table not in self._drawn:
            self.omitted[table] = []
            drawn = self._on_postgresql(table) if self._is_postgresql else self._on_mysql(table)
            links = [link for link in self._links if link.child == table]
            drawn["links"] = [Link(parent=link.parent, columns=link.columns) for link in links]
            self._drawn[table] = Blueprint(table=table, **drawn)
            self._inherit(self._drawn[table])
            self._add_lineage(self._drawn[table])
        return self._drawn[table]

    def _inherit(self, blueprint: Blueprint) -> None:
        """DataJoint does not note the declared type of an inherited column, and two types may share one."""
        for link in blueprint.links:
            try:
                parent = self.blueprint(TableName(*link.parent))
            except (ValueError, AccessError):
                continue
            for own, parents in link.columns.items():
                column, origin = blueprint.by_name[own], parent.by_name[parents]
                if (column.type, origin.type) in (("int8", "bool"), ("int16", "int8")):
                    column.type = origin.type

    def _add_lineage(self, blueprint: Blueprint) -> None:
        schema, name = blueprint.name
        if not layout.exists(self._connection, lineage := TableName(schema, LINEAGE)):
            return
        if not layout.may(self._connection, "SELECT", lineage):
            return  # DataJoint works it out again when the class is next declared
        sql = f"SELECT attribute_name, lineage FROM {self._connection.quote(*lineage)} WHERE table_name = %s"
        for column, origin in self._connection.query(sql, (name,)).fetchall():
            if column in blueprint.by_name and origin.count(".") == 2:
                blueprint.by_name[column].lineage = tuple(origin.split("."))

    def _on_postgresql(self, table: TableName) -> dict[str, Any]:
        query = self._connection.query
        comment, inherits, hides_rows, *extras = query(_PG_TABLE, table).fetchone()
        if inherits or hides_rows:
            raise ValueError("it has partitions, inheritance or row security")
        self.omitted[table] += [
            what for what, has in zip((_CHECK, _ACTION, _TRIGGER), extras, strict=True) if has
        ]
        is_escaped = query("SHOW standard_conforming_strings").fetchone()[0] == "off"
        columns = []
        for name, sql_type, nullable, default, note, counts, made, choices in query(_PG_COLUMNS, table):
            kind, size = ("enum", []) if choices else _split(sql_type, _PG_TYPES)
            if kind in _TIMES:
                size = size or [6]
            elif size and kind == "numeric":
                kind = "decimal"
            elif not size and kind == "varchar":
                kind = "text"
            elif kind == "int16" and note.startswith(":int8:"):
                kind = "int8"
            elif kind == "uuid" and not note.startswith(":"):
                note = f":uuid:{note}"
            column = Column(name=name, type=kind, size=size, choices=choices, nullable=nullable, comment=note)
            column.counts_up = counts or (default or "").startswith("nextval(")
            if made:
                self.omitted[table].append(f"the formula of {name}")
            elif default is not None and not column.counts_up:
                self._set_default(table, column, default, is_escaped)
            columns.append(column)
        return {"comment": comment, "columns": columns, **self._indexes(table, query(_PG_INDEXES, table))}

    def _on_mysql(self, table: TableName) -> dict[str, Any]:
        query = self._connection.query
        statement = query(f"SHOW CREATE TABLE {self._connection.quote(*table)}").fetchone()[1]
        triggers = "information_schema.triggers WHERE event_object_schema = %s AND event_object_table = %s"
        unquoted = re.sub(r"CHECK \(json_valid\(`[^`]+`\)\)", "", re.sub(_QUOTED, "", statement))
        extras = {
            _CHECK: " CHECK (" in unquoted,
            _ACTION: re.search(" ON DELETE (CASCADE|SET)", unquoted),
            _TRIGGER: query(f"SELECT 1 FROM {triggers}", table).rowcount,
        }
        self.omitted[table] += [what for what, has in extras.items() if has]
        columns = []
        for name, sql_type, nullable, default, note, extra in query(_MYSQL_COLUMNS, table):
            kind, size = _split(sql_type, _MYSQL_TYPES)
            choices = []
            if sql_type.startswith("enum("):
                kind, choices = "enum", [_unescaped(text) for text in re.findall(_QUOTED, sql_type)]
            elif sql_type == "binary(16)":
                kind = "uuid"
            elif f"CHECK (json_valid(`{name}`))" in statement:
                kind = "json"
            elif kind == "int8" and note.startswith(":bool:"):
                kind = "bool"
            size = (size or [0]) if kind in _TIMES else size if kind in ("char", "varchar", "decimal") else []
            column = Column(name=name, type=kind, size=size, choices=choices, nullable=nullable, comment=note)
            column.counts_up = "auto_increment" in extra
            if re.search("on update|(VIRTUAL|STORED) GENERATED", extra):
                self.omitted[table].append(f"the formula of {name}")
            if default is not None:
                if layout.is_mariadb(self._connection) or "DEFAULT_GENERATED" in extra:
                    self._set_default(table, column, default, True)
                else:
                    column.default = default  # MySQL gives a constant unquoted
            columns.append(column)
        indexes: dict[str, list[Any]] = {}
        for index, unique, plain, name in query(_MYSQL_INDEXES, table):
            found = indexes.setdefault(index, [index == "PRIMARY", bool(unique), True, []])
            found[2] = found[2] and plain and name is not None
            found[3].append(name)
        (comment,) = query(
            f"SELECT table_comment FROM information_schema.tables {_OF_TABLE}", table
        ).fetchone()
        return {"comment": comment, "columns": columns, **self._indexes(table, indexes.values())}

    def _indexes(self, table: TableName, found: Any) -> dict[str, Any]:
        key, indexes = [], []
        for is_key, unique, plain, columns in found:
            if not plain:
                self.omitted[table].append("an index that is not on whole columns")
            elif is_key:
                key = columns
            else:
                indexes.append(Index(columns=columns, unique=unique))
        return {"key": key, "indexes": indexes}

    def _set_default(self, table: TableName, column: Column, sql: str, is_escaped: bool) -> None:
        constant = _CONSTANT.fullmatch(sql)
        if constant and constant[2] == "NULL":
            return
        if _NOW.fullmatch(sql) and column.type in ("datetime", "timestamp"):
            column.defaults_to_now = True
        elif not constant or column.type in ("bytes", "uuid"):
            self.omitted[table].append(f"the default of {column.name}")
        elif constant[2]:
            column.default = {"true": "1", "false": "0"}.get(constant[2], constant[2])
        else:
            column.default = _unescaped(constant[1]) if is_escaped else constant[1].replace("''", "'")


def _split(sql_type: str, names: dict[str, str]) -> tuple[str, list[int]]:
    """A type's name in a blueprint, and the numbers in its brackets."""
    stem = re.sub(r"\([\d,]+\)", "", sql_type)
    if stem.startswith(("float", "double", "decimal")):
        stem = stem.removesuffix(" unsigned")
    size = re.search(r"\(([\d,]+)\)", sql_type)
    return names.get(stem, stem), list(map(int, size[1].split(","))) if size else []


def _unescaped(text: str) -> str:
    controls = {"n": "\n", "r": "\r", "0": "\0"}
    return re.sub(r"\\(.)", lambda match: controls.get(match[1], match[1]), text.replace("''", "'"))
