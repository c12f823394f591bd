"""Filters and columns by name, across a table, its properties and the tables upstream of it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from neurojoint.database.definitions import Column, definition_of, master_of, parts_of
from neurojoint.database.tables.expressions import restricted
from neurojoint.database.values import BOOLEANS, parse_number, parse_value
from neurojoint.errors import UsageError, unknown_name
from neurojoint.schemas import catalog
from neurojoint.schemas.ephys import Sorting, Unit, counts_sql

_CONDITION = re.compile(
    r"\s*(?P<name>[^<>=!]+?)\s*(?P<operator>!=|<>|<=|>=|==|=|<|>)\s*(?P<value>.*?)\s*", re.DOTALL
)
BOOKKEEPING = ("source_hash", "source_stamp", "ingest_id", "ingest_version", "params_hash", "code_version")


def condition_name(condition: str) -> str | None:
    match = _CONDITION.fullmatch(condition)
    return match["name"] if match else None


@dataclass(frozen=True)
class _Source:
    """The selected table (alias t0), or another with the join that reaches it."""

    table: Any
    alias: str
    child: _Source | None = None
    link: tuple[tuple[str, str], ...] = ()
    only: tuple[str, str] | None = None  # the column and value that leave one row for each of the child's


@dataclass(frozen=True)
class _Field:
    source: _Source
    name: str
    column: Column | None = None  # None for a property
    part: Any = None  # the property table, or a table of labels such as Trial.Type


class Selection:
    """A name means a column of the table, else of the nearest table upstream, else a property of either.
    Failing those, it is a score computed for each row, such as a column of UnitMetrics for Unit, under the
    default parameters or, as `name@params`, under others. `Table.name` picks the table. `name=null` asks
    for a missing value, and `!=` keeps missing values."""

    def __init__(self, table: Any, conditions: Sequence[str] = (), *, all_units: bool = False) -> None:
        self._table = table
        self._connection = table().connection
        self._sources = _upstream(table)
        self._beside: list[_Source] = []
        self._joined: set[str] = set()
        self._conditions = [self._condition_sql(condition) for condition in conditions]
        self._counted = None
        if (master_of(table) or table) is Unit and not all_units:
            self._counted = self._counted_sql(conditions)
            self._conditions.append(self._counted)

    def _counted_sql(self, conditions: Sequence[str]) -> str:
        """Noise and other sortings are left out, unless a condition is about them or names one unit."""
        fields = [self._resolve(condition_name(condition) or "") for condition in conditions]
        names = {field.name for field in fields if field.source.table in (Unit.Sorted, Sorting)}
        is_one = any(re.fullmatch(r"\s*unit\s*==?[^=]+", condition) for condition in conditions)
        return counts_sql(
            "t0", any_sorting=is_one or bool(names - {"unit_label"}), noise=is_one or "unit_label" in names
        )

    def count_left_out(self) -> int:
        """The rows that meet the conditions, but are of noise or of another sorting."""
        if self._counted is None:
            return 0
        sql = self._from_sql().replace(self._counted, f"NOT {self._counted}")
        return self._connection.query(f"SELECT count(*) {sql}").fetchone()[0]

    def default_columns(self, *, for_reading: bool = False) -> list[str]:
        """All the table's own; `for_reading` leaves out arrays and bookkeeping."""
        columns = definition_of(self._table).columns.values()
        return [
            column.name
            for column in columns
            if not (for_reading and (column.kind in ("array", "json") or column.name in BOOKKEEPING))
        ]

    def membership_sql(self) -> str:
        """A condition that holds for the selected rows, for use on the table itself."""
        key = definition_of(self._table).key
        inner = ", ".join(self._qualified(self._sources[0], name) for name in key)
        return f"({', '.join(map(self._connection.quote, key))}) IN (SELECT {inner} {self._from_sql()})"

    def count(self) -> int:
        return self._connection.query(f"SELECT count(*) {self._from_sql()}").fetchone()[0]

    def rows(
        self, columns: Sequence[str] = (), limit: int | None = None, offset: int = 0
    ) -> list[dict[str, Any]]:
        """Plain values in key order. An array is given as its type and shape."""
        names = list(dict.fromkeys(columns)) or self.default_columns()
        fields = [self._resolve(name) for name in names]
        order = ", ".join(self._qualified(self._sources[0], name) for name in definition_of(self._table).key)
        window = "" if limit is None else f" LIMIT {min(int(limit), 2**62)} OFFSET {int(offset)}"
        found = self._fetch(fields, f"{self._from_sql()} ORDER BY {order}{window}")
        return [dict(zip(names, row, strict=True)) for row in found]

    def _fetch(self, fields: Sequence[_Field], tail: str) -> list[tuple]:
        expressions = ", ".join(sql for field in fields for sql in self._value_sql(field))
        found = self._connection.query(f"SELECT {expressions} {tail}").fetchall()
        if not found:
            return []
        by_expression = zip(*found, strict=True)
        return list(zip(*(_plain_values(field, by_expression) for field in fields), strict=True))

    def _from_sql(self, *further: str, gap: str = " ") -> str:
        sql = f"FROM {self._table.full_table_name} t0"
        for source in (*self._sources, *self._beside):
            if source.child and source.alias in self._joined:
                on = [
                    f"{self._qualified(source.child, a)} = {self._qualified(source, b)}"
                    for a, b in source.link
                ]
                if source.only:
                    column, value = source.only
                    on.append(f"{self._qualified(source, column)} = {self._connection.literal(value)}")
                sql += f"{gap}LEFT JOIN {source.table.full_table_name} {source.alias} ON {' AND '.join(on)}"
        conditions = [*self._conditions, *further]
        return sql + (f"{gap}WHERE {f'{gap}AND '.join(conditions)}" if conditions else "")

    def _qualified(self, source: _Source, column: str) -> str:
        return f"{source.alias}.{self._connection.quote(column)}"

    def _resolve(self, name: str) -> _Field:
        searches = [(name, self._sources)]
        searches += [
            (name.removeprefix(prefix), [source])
            for source in self._sources
            if name.startswith(prefix := source.table.__qualname__ + ".")
        ]
        for find in (_column_field, self._property_field):
            for bare_name, sources in searches:
                for source in sources:
                    if field := find(source, bare_name):
                        self._join(source)
                        return field
        if field := self._score_field(name):
            return field
        if name == "label" and any(source.table is Unit.Sorted for source in self._sources):
            return self._resolve("unit_label")
        raise unknown_name(f"column or property of {self._table.__qualname__}", name, self._known_names())

    def _score_field(self, name: str) -> _Field | None:
        full_name, _, params = name.partition("@")
        table_name, _, column = full_name.rpartition(".")
        found = [
            (source, table)
            for source in self._sources
            for table in score_tables(source.table)
            if table_name in ("", table.__qualname__) and column in definition_of(table).columns
        ]
        if len(found) > 1:
            names = " or ".join(f"{table.__qualname__}.{column}" for _, table in found)
            raise UsageError(f"Several tables have a column {column!r}. Write {names}.")
        if not found:
            return None
        source, table = found[0]
        known = [key["params"] for key in (master_of(table) or table).parameters.keys()]  # noqa: SIM118
        if params and params not in known:
            raise unknown_name(f"parameter set of {table.__qualname__}", params, known)
        joined = self._join_beside(source, table, ("params", params or "default"))
        return _Field(joined, column, definition_of(table).columns[column])

    def _join_beside(self, source: _Source, table: Any, only: tuple[str, str]) -> _Source:
        """Joins a table whose key is that of the source and one more column."""
        for known in self._beside:
            if (known.table, known.child, known.only) == (table, source, only):
                return known
        link = tuple((name, name) for name in definition_of(source.table).key)
        self._beside.append(_Source(table, f"s{len(self._beside)}", source, link, only))
        self._join(self._beside[-1])
        return self._beside[-1]

    def _join(self, source: _Source | None) -> None:
        while source:
            self._joined.add(source.alias)
            source = source.child

    def _property_field(self, source: _Source, name: str) -> _Field | None:
        part = getattr(source.table, "Property", None)
        if (
            part
            and self._connection.query(
                f"SELECT 1 FROM {part.full_table_name} WHERE name = %s LIMIT 1", (name,)
            ).rowcount
        ):
            return _Field(source, name, part=part)
        return None

    def _known_names(self) -> Iterator[str]:
        for source in self._sources:
            yield from definition_of(source.table).columns
            yield from _label_parts(source.table)
            for table in score_tables(source.table):
                yield from definition_of(table).columns
            if part := getattr(source.table, "Property", None):
                yield from (
                    row[0]
                    for row in self._connection.query(f"SELECT DISTINCT name FROM {part.full_table_name}")
                )

    def _part_sql(self, field: _Field) -> str:
        """FROM and WHERE for the rows of the field's part table that belong to the outer row."""
        quote = self._connection.quote
        links = [
            f"p.{quote(name)} = {self._qualified(field.source, name)}"
            for name in definition_of(field.source.table).key
        ]
        if field.column is None:
            links.append(f"p.name = {self._connection.literal(field.name)}")
        return f"FROM {field.part.full_table_name} p WHERE {' AND '.join(links)}"

    def _value_sql(self, field: _Field) -> list[str]:
        if field.part is None:
            return [self._qualified(field.source, field.name)]
        if field.column is None:
            values = ["p.value_number", "p.value_text", "p.value_array"]
        else:
            values = [self._connection.backend.joined_text_sql(f"p.{self._connection.quote(field.name)}")]
        return [f"(SELECT {value} {self._part_sql(field)})" for value in values]

    def _condition_sql(self, condition: str) -> str:
        match = _CONDITION.fullmatch(condition)
        if not match or "\0" in condition or match["value"][:1] in ("<", ">", "="):
            raise UsageError(
                f"Cannot read the condition {condition!r}. Write name=value, or use != < <= > >=."
            )
        field = self._resolve(match["name"])
        operator = {"==": "=", "<>": "!="}.get(match["operator"], match["operator"])
        text = match["value"]
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        if text.lower() == "null":
            if operator not in ("=", "!="):
                raise UsageError(f"Cannot read the condition {condition!r}. Use = or != with null.")
            present = self._holds(field, "TRUE" if field.part else f"{self._value_sql(field)[0]} IS NOT NULL")
            return present if operator == "!=" else f"NOT ({present})"
        test = self._comparison(
            field, "=" if operator == "!=" else operator, text[1:-1] if quoted else text, quoted
        )
        if operator != "!=":
            return self._holds(field, test)
        return f"NOT {self._holds(field, test)}" if field.part else f"({test}) IS NOT TRUE"

    def _holds(self, field: _Field, test: str) -> str:
        return f"EXISTS (SELECT 1 {self._part_sql(field)} AND ({test}))" if field.part else f"({test})"

    def _comparison(self, field: _Field, operator: str, text: str, quoted: bool) -> str:
        literal = self._connection.literal
        if field.column:
            column = f"p.{self._connection.quote(field.name)}" if field.part else self._value_sql(field)[0]
            value = parse_value(field.column, text)
            if field.column.kind == "datetime" and len(text) <= len("2024-03-01"):
                column, value = f"CAST({column} AS DATE)", value.date()  # a day means all of that day
            return f"{column} {operator} {literal(value)}"
        as_text = f"p.value_text {operator} {literal(text)}"
        try:
            number = int(BOOLEANS[text.lower()]) if text.lower() in ("true", "false") else parse_number(text)
        except ValueError:
            return as_text
        as_number = f"p.value_number {operator} {literal(number)}"
        if operator == "=":
            return as_text if quoted else f"{as_number} OR {as_text}"
        return f"{as_number} OR p.value_text = {literal('inf' if '>' in operator else '-inf')}"


def where(query: Any, conditions: Sequence[str]) -> Any:
    table = type(query)
    return query & restricted(table(), Selection(table, conditions).membership_sql()).proj()


def _upstream(table: Any) -> list[_Source]:
    """Nearest first. A table that several paths lead to is reached by the first."""
    sources = [_Source(table, "t0")]
    for source in sources:
        columns = definition_of(source.table).columns
        if source.table is Unit and table is not Unit.Sorted:
            link = tuple((name, name) for name in definition_of(Unit).key)
            sources.append(_Source(Unit.Sorted, f"t{len(sources)}", source, link))
        for parent in definition_of(source.table).parents:
            is_optional = any(columns[name].nullable for name in parent.columns)
            if all(parent.table is not known.table for known in sources) and not (
                is_optional and source.child
            ):
                sources.append(
                    _Source(parent.table, f"t{len(sources)}", source, tuple(parent.columns.items()))
                )
    return sources


def score_tables(table: Any) -> list[Any]:
    """The computed tables with a row for each row of this one, such as each unit, and each parameter set."""
    key, computed = definition_of(table).key, catalog.computed_tables()
    if len(key) <= 2 or table in computed:
        return []
    return [
        other
        for master in computed
        for other in (master, *parts_of(master))
        if sorted(definition_of(other).key) == sorted([*key, "params"])
        and any(parent.table is table for parent in definition_of(other).parents)
    ]


def _label_parts(table: Any) -> dict[str, Any]:
    """Part tables that only attach labels, such as Trial.Type, by the label's column."""
    found = {}
    for part in parts_of(table):
        own = [name for name in definition_of(part).columns if name not in definition_of(table).key]
        if len(own) == 1:
            found[own[0]] = part
    return found


def _column_field(source: _Source, name: str) -> _Field | None:
    if column := definition_of(source.table).columns.get(name):
        return _Field(source, name, column)
    if part := _label_parts(source.table).get(name):
        return _Field(source, name, definition_of(part).columns[name], part)
    return None


def _plain_values(field: _Field, by_expression: Iterator[tuple]) -> Sequence[Any]:
    values = next(by_expression)
    if field.column is None:
        return list(map(_property_value, values, next(by_expression), next(by_expression)))
    convert: Any = {"bool": bool, "json": _decoded, "array": _array_summary}.get(field.column.kind)
    return [None if value is None else convert(value) for value in values] if convert else values


def _property_value(number: float | None, text: str | None, array: Any) -> Any:
    if number is None:
        return _array_summary(array) if text is None and array is not None else text
    if text is not None:
        return text == "true" if text in ("true", "false") else int(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _decoded(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _array_summary(value: Any) -> str:
    stored = _decoded(value)
    return f"{stored['dtype']}[{', '.join(map(str, stored['shape']))}]"
