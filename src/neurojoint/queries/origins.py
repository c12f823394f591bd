"""The places that the value of a name can come from, and the SQL that reads and tests it there."""

from __future__ import annotations

import decimal
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from neurojoint.database.definitions import Column, definition_of
from neurojoint.database.values import BOOLEANS, parse_number, parse_value
from neurojoint.queries.conditions import Condition, alternatives, pattern_sql
from neurojoint.queries.joins import Joins, Source
from neurojoint.queries.standard import OUTCOMES, among_sql, folded_sql
from neurojoint.queries.vocabulary import OUTCOME, Vocabulary
from neurojoint.records.placeholders import PLACEHOLDER_COLUMNS, folded, is_placeholder

IDS = ("subject", "session", "params")  # no vocabulary stands between these and their rows
STANDARD_FIELDS = ("species", "sex", "region", "cell_type", "event_type")
NEVER = "1 = 0"


class Context(Joins):
    """With `is_lasting`, its SQL also finds the spellings that are first stored after it was written."""

    def __init__(self, table: Any, *, is_lasting: bool = False) -> None:
        super().__init__(table)
        self.is_lasting = is_lasting
        self._vocabularies: dict[str, Vocabulary] = {}
        self._stored: dict[str, set[Any]] = {}

    def vocabulary(self, name: str) -> Vocabulary:
        if name not in self._vocabularies:
            self._vocabularies[name] = (
                Vocabulary(name) if name in IDS else Vocabulary.load(self.connection, name)
            )
        return self._vocabularies[name]

    def distinct(self, sql: str) -> set[Any]:
        if sql not in self._stored:
            self._stored[sql] = {
                value for (value,) in self.connection.query(f"SELECT DISTINCT {sql}").fetchall()
            }
        return self._stored[sql]


@dataclass(frozen=True)
class Origin:
    """A column of one of the joined tables. The subclasses are the other places."""

    context: Context = field(compare=False)
    source: Source
    name: str
    column: Column

    @property
    def table_name(self) -> str:
        return self.source.table.__qualname__

    @property
    def description(self) -> str:
        return self.table_name

    @property
    def sql(self) -> str:
        template = getattr(self.source.table, "expressions", {}).get(self.name, "{0}")
        return template.format(self.context.column(self.source, self.name))

    def values_sql(self) -> list[str]:
        return [self.sql]

    def plain(self, by_expression: Iterator[list]) -> Sequence[Any]:
        """Takes the columns that `values_sql` gave."""
        values = next(by_expression)
        if self._may_hold_placeholders:
            blank = {value for value in set(values) if value is not None and is_placeholder(value)}
            return [None if value in blank else value for value in values] if blank else values
        convert: Any = {"bool": bool, "json": _decoded, "array": _array_summary}.get(self.column.kind)
        if isinstance(next((value for value in values if value is not None), None), decimal.Decimal):
            convert = int if self.column.kind == "integer" else float
        return [None if value is None else convert(value) for value in values] if convert else values

    def number_and_text_sql(self) -> tuple[str | None, str | None]:
        """Its value in the form of a property's."""
        if self.column.kind == "bool":
            return f"CASE {self.sql} WHEN TRUE THEN 1 WHEN FALSE THEN 0 END", None
        is_number = self.column.kind in ("integer", "float")
        return (
            (self.sql, None)
            if is_number
            else (None, f"CONCAT({self.sql})" if self.column.kind == "text" else None)
        )

    @property
    def _may_hold_placeholders(self) -> bool:
        return self.name in PLACEHOLDER_COLUMNS and self.column.kind == "text"

    def stored(self) -> set[Any]:
        """All its values, from the table that defines the column, which may be far smaller."""
        table = self.source.table
        while parents := [
            one for one in definition_of(table).parents if one.columns.get(self.name) == self.name
        ]:
            table = parents[0].table
        template = getattr(table, "expressions", {}).get(self.name, "{0}")
        column = template.format(self.context.connection.quote(self.name))
        return self.context.distinct(f"{column} FROM {table.full_table_name}")

    def _placeholders(self) -> list[str]:
        stored = self.stored() - {None} if self._may_hold_placeholders else ()
        return [value for value in stored if is_placeholder(value)]

    def present_sql(self) -> str:
        """Never null."""
        if blank := self._placeholders():
            return f"({among_sql(self.context.connection, self.sql, blank)}) IS FALSE"
        return f"{self.sql} IS NOT NULL"

    def blind_sql(self, condition: Condition) -> str | None:
        """For the rows of which it cannot tell. None if there can be none."""
        if self._may_hold_placeholders and is_placeholder(condition.text or ""):
            return None
        if self.name in STANDARD_FIELDS and not self.source.is_optional:
            if not (None in self.stored() or self._placeholders()):
                return None
        elif not (self.column.nullable or self.source.is_optional or self.sql.startswith("NULLIF")):
            return None
        return f"NOT ({self.present_sql()})"

    def test_sql(self, condition: Condition) -> str:
        """Of the condition without its negation."""
        test = self._comparison(self.sql, condition)
        if condition.operator not in ("=", "==") and self._placeholders():
            return f"(({test}) AND {self.present_sql()})"
        return f"({test})"

    def _comparison(self, sql: str, condition: Condition) -> str:
        text, connection = condition.text or "", self.context.connection
        if condition.operator == "~":
            if self.column.kind == "text":
                return pattern_sql(connection, f"CONCAT({sql})" if self.column.choices else sql, text)
            each = (replace(condition, operator="==", text=one) for one in alternatives(text))
            return " OR ".join(self._comparison(sql, one) for one in each)
        value = parse_value(self.column, text)
        if self.column.kind == "text" and not self.column.choices:
            return self._text_comparison(sql, condition)
        if self.column.kind == "datetime" and len(text) <= len("2024-03-01"):
            sql, value = f"CAST({sql} AS DATE)", value.date()  # a day means all of that day
        return f"{sql} {condition.operator.replace('==', '=')} {connection.literal(value)}"

    def _text_comparison(self, sql: str, condition: Condition) -> str:
        text, connection = condition.text or "", self.context.connection
        if condition.operator != "=" or not (words := self.context.vocabulary(self.name)).meaning(text):
            return f"{sql} {condition.operator.replace('==', '=')} {connection.literal(text)}"
        stored = self.stored() - {None}
        found = words.matches(text, stored)
        test = among_sql(connection, sql, found or [text])
        if self.context.is_lasting:
            is_new = f"NOT ({among_sql(connection, sql, stored)})"
            fits = among_sql(connection, folded_sql(sql), map(folded, words.all_matches(text)))
            test += f" OR {is_new} AND {fits}"
        return test


@dataclass(frozen=True)
class Standard(Origin):
    """A value that follows from others, such as the term for a stored spelling."""

    expression: str
    follows: str  # what from, in words
    spelled: Origin | None = None  # the column that it is the standard form of

    @property
    def sql(self) -> str:
        return self.expression

    @property
    def description(self) -> str:
        return self.follows

    def stored(self) -> set[Any]:
        return set(OUTCOMES if self.name == OUTCOME else ())

    def can_tell(self, condition: Condition) -> bool:
        """A trial that is correct may or may not be a hit."""
        is_outcome = self.name == OUTCOME and condition.operator == "="
        return not (is_outcome and self.context.vocabulary(OUTCOME).is_kind(condition.text or ""))

    def blind_sql(self, condition: Condition) -> str | None:
        if self.spelled:
            return self.spelled.blind_sql(condition)
        if not self.can_tell(condition):
            return "1 = 1"
        return f"{self.sql} IS NULL" if self.column.nullable or self.source.is_optional else None

    def test_sql(self, condition: Condition) -> str:
        if self.spelled and condition.operator == "=":
            return self.spelled.test_sql(condition)
        if self.name == OUTCOME and condition.operator == "=":
            found = self.context.vocabulary(OUTCOME).matches(condition.text or "", OUTCOMES)
            return f"({among_sql(self.context.connection, self.sql, found)})"
        return super().test_sql(condition)


@dataclass(frozen=True)
class _InPart(Origin):
    part: Any

    @property
    def table_name(self) -> str:
        return self.part.__qualname__

    def _rows_sql(self, key: Sequence[str] = ()) -> str:
        """FROM and WHERE for the part's rows that belong to the outer row."""
        links = (
            f"p.{self.context.connection.quote(name)} = {self.context.column(self.source, name)}"
            for name in key or definition_of(self.source.table).key
        )
        return f"FROM {self.part.full_table_name} p WHERE {' AND '.join(links)}"

    def present_sql(self) -> str:
        return f"EXISTS (SELECT 1 {self._rows_sql()})"


@dataclass(frozen=True)
class Labels(_InPart):
    """A row's labels in a table such as Trial.Type. A condition holds if it does for one of them."""

    @property
    def sql(self) -> str:
        joined = self.context.connection.backend.joined_text_sql(
            f"p.{self.context.connection.quote(self.name)}"
        )
        return f"(SELECT {joined} {self._rows_sql()})"

    def stored(self) -> set[Any]:
        column = self.context.connection.quote(self.name)
        return self.context.distinct(f"{column} FROM {self.part.full_table_name}")

    def blind_sql(self, condition: Condition) -> str | None:
        """A row without labels is known to lack them, unless nobody has labelled any in its session."""
        return f"NOT EXISTS (SELECT 1 {self._rows_sql(definition_of(self.source.table).key[:2])})"

    def test_sql(self, condition: Condition) -> str:
        test = self._comparison(f"p.{self.context.connection.quote(self.name)}", condition)
        return f"EXISTS (SELECT 1 {self._rows_sql()} AND ({test}))"


@dataclass(frozen=True)
class Property(_InPart):
    @property
    def description(self) -> str:
        return f"a property of the {self.source.table.__name__}"

    def _rows_sql(self, key: Sequence[str] = ()) -> str:
        return f"{super()._rows_sql()} AND p.name = {self.context.connection.literal(self.name)}"

    def values_sql(self) -> list[str]:
        return [f"(SELECT p.value_{kind} {self._rows_sql()})" for kind in ("number", "text", "array")]

    def plain(self, by_expression: Iterator[list]) -> Sequence[Any]:
        return list(map(_property_value, next(by_expression), next(by_expression), next(by_expression)))

    def number_and_text_sql(self) -> tuple[str | None, str | None]:
        joined = self.context.beside(self.source, self.part, ("name", self.name))
        return self.context.column(joined, "value_number"), self.context.column(joined, "value_text")

    def stored(self) -> set[Any]:
        name = self.context.connection.literal(self.name)
        return self.context.distinct(f"value_text FROM {self.part.full_table_name} WHERE name = {name}")

    def blind_sql(self, condition: Condition) -> str | None:
        if condition.operator[0] in "<>" and _number(condition.text or "") is not None:
            is_number = "p.value_number IS NOT NULL OR p.value_text IN ('inf', '-inf')"
            return f"NOT EXISTS (SELECT 1 {self._rows_sql()} AND ({is_number}))"
        if (
            condition.operator == "="
            and not condition.is_quoted
            and (condition.text or "").lower() in ("true", "false")
        ):
            is_flag = "p.value_number IN (0, 1) OR LOWER(p.value_text) IN ('true', 'false')"
            return f"NOT EXISTS (SELECT 1 {self._rows_sql()} AND ({is_flag}))"
        return f"NOT {self.present_sql()}"

    def test_sql(self, condition: Condition) -> str:
        return f"EXISTS (SELECT 1 {self._rows_sql()} AND ({self._value_test(condition)}))"

    def _value_test(self, condition: Condition) -> str:
        text, connection = condition.text or "", self.context.connection
        if condition.operator == "~":
            numbers = [number for one in alternatives(text) if (number := _number(one)) is not None]
            as_number = among_sql(connection, "p.value_number", numbers)
            return f"{pattern_sql(connection, 'p.value_text', text)} OR {as_number}"
        as_text, number = self._text_comparison("p.value_text", condition), _number(text)
        if number is None:
            return as_text
        if condition.operator in ("=", "=="):
            if text.lower() in ("true", "false") and not condition.is_quoted:
                as_text = f"LOWER(p.value_text) = '{text.lower()}'"
            return (
                as_text
                if condition.is_quoted
                else f"p.value_number = {connection.literal(number)} OR {as_text}"
            )
        endless = "inf" if ">" in condition.operator else "-inf"
        return (
            f"p.value_number {condition.operator} {connection.literal(number)} OR p.value_text = '{endless}'"
        )


def _number(text: str) -> float | None:
    try:
        return int(BOOLEANS[text.lower()]) if text.lower() in ("true", "false") else parse_number(text)
    except ValueError:
        return None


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
