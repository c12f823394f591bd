"""A selection page by page. A page starts after a bookmark, so the last costs no more than the first."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from neurojoint.database.definitions import definition_of
from neurojoint.database.values import parse_value
from neurojoint.errors import UsageError
from neurojoint.queries.selection import Selection, _Field


@dataclass(frozen=True)
class Page:
    rows: list[dict[str, Any]]
    next: str | None  # the bookmark of the following page


@dataclass(frozen=True)
class _Term:
    field: _Field
    sql: str
    descending: bool = False
    nullable: bool = False


class Pages(Selection):
    """In key order, or by `sort` first: a name, with "-" before it for descending. Missing values come
    last, and so do a property's values that are not numbers."""

    def __init__(
        self, table: Any, conditions: Sequence[str] = (), columns: Sequence[str] = (), sort: str = ""
    ) -> None:
        super().__init__(table, conditions)
        self.columns = list(dict.fromkeys(columns)) or self.default_columns()
        self._terms = [self._sort_term(sort)] if sort else []
        for name in definition_of(table).key:
            field = self._resolve(name)
            self._terms.append(_Term(field, self._value_sql(field)[0]))

    def _sort_term(self, sort: str) -> _Term:
        name = sort.removeprefix("-")
        field = self._resolve(name)
        if field.column is None:
            source = self._join_beside(field.source, field.part, ("name", field.name))
            field = _Field(source, "value_number", definition_of(field.part).columns["value_number"])
        elif field.part or field.column.kind in ("array", "json") or (field.column.max_length or 0) > 255:
            raise UsageError(f"Rows cannot be sorted by {name}. Use another column.")
        return _Term(field, self._value_sql(field)[0], name != sort, nullable=True)

    def containing(self, words: Sequence[str], names: Sequence[str]) -> None:
        """Keeps the rows in which each word occurs in one of these text columns, in any case."""
        columns = [self._value_sql(self._resolve(name))[0] for name in names]
        for word in words:
            literal = self._connection.literal(word)
            tests = (f"POSITION(LOWER({literal}) IN LOWER({column})) > 0" for column in columns)
            self._conditions.append(f"({' OR '.join(tests)})")

    def having(self, table: Any) -> None:
        """Keeps the rows that some row of a table downstream refers to."""
        key = ", ".join(definition_of(self._table).key)
        own = ", ".join(f"t0.{name}" for name in definition_of(self._table).key)
        self._conditions.append(f"({own}) IN (SELECT {key} FROM {table.full_table_name})")

    def drop_repeated_columns(self) -> None:
        """Of two names for one column, keeps the first."""
        first: dict[_Field, str] = {}
        self.columns = [name for name in self.columns if first.setdefault(self._resolve(name), name) == name]

    def origin(self, name: str) -> str:
        """The table that a name turned out to be of."""
        field = self._resolve(name)
        return (field.part or field.source.table).__qualname__

    def page(self, size: int, after: str | None = None) -> Page:
        fields = [*map(self._resolve, self.columns), *(term.field for term in self._terms)]
        later = self._after_sql(self._read_bookmark(after)) if after else []
        found = self._fetch(fields, f"{self._from_sql(*later)} ORDER BY {self._order_sql()} LIMIT {size + 1}")
        rows = [dict(zip(self.columns, row, strict=False)) for row in found[:size]]
        return Page(rows, _bookmark(found[size - 1][len(self.columns) :]) if len(found) > size else None)

    def sql(self) -> str:
        """All the rows, as a statement for any SQL client. A property has a column for each of its types."""
        quote, listed = self._connection.quote, []
        for name in self.columns:
            field = self._resolve(name)
            values = self._value_sql(field)
            listed.append(
                values[0] if field.column and field.name == name else f"{values[0]} AS {quote(name)}"
            )
            if field.column is None:
                listed.append(f"{values[1]} AS {quote(f'{name} (text)')}")
        lines = [
            "SELECT " + ",\n       ".join(listed),
            self._from_sql(gap="\n"),
            f"ORDER BY {self._order_sql()};",
        ]
        return "\n".join(lines) % ()

    def _order_sql(self) -> str:
        return ", ".join(
            f"{term.sql} IS NULL, " * term.nullable + term.sql + " DESC" * term.descending
            for term in self._terms
        )

    def _after_sql(self, values: list[Any]) -> list[str]:
        literals = [None if value is None else self._connection.literal(value) for value in values]
        later = "1 = 0"
        for term, value, literal in reversed(list(zip(self._terms, values, literals, strict=True))):
            if literal is None:
                later = f"({term.sql} IS NULL AND {later})"
            else:
                missing = f" OR {term.sql} IS NULL" * term.nullable
                later = f"({self._beyond(term, value)}{missing} OR {term.sql} = {literal} AND {later})"
        if any(term.nullable or term.field.column and term.field.column.choices for term in self._terms):
            return [later]
        # MySQL seeks in the index by the first form and PostgreSQL by the second.
        return [later, f"({', '.join(term.sql for term in self._terms)}) > ({', '.join(map(str, literals))})"]

    def _beyond(self, term: _Term, value: Any) -> str:
        literal = self._connection.literal
        if choices := term.field.column and term.field.column.choices:
            # MySQL sorts an enum by place but compares it as text.
            place = choices.index(value)
            rest = choices[:place] if term.descending else choices[place + 1 :]
            return f"{term.sql} IN ({', '.join(map(literal, rest))})" if rest else "1 = 0"
        return f"{term.sql} {'<' if term.descending else '>'} {literal(value)}"

    def _read_bookmark(self, bookmark: str) -> list[Any]:
        try:
            texts = json.loads(base64.urlsafe_b64decode(bookmark + "==").decode())
            return [_typed(term, text) for term, text in zip(self._terms, texts, strict=True)]
        except (ValueError, TypeError, AttributeError):
            raise UsageError("This page's bookmark cannot be read. Start from the first page.") from None


def _bookmark(values: Sequence[Any]) -> str:
    texts = json.dumps([None if value is None else str(value) for value in values], separators=(",", ":"))
    return base64.urlsafe_b64encode(texts.encode()).decode().rstrip("=")


def _typed(term: _Term, text: str | None) -> Any:
    if text is None and term.nullable:
        return None
    if text is None or b"\0" in text.encode() or term.field.column is None:
        raise ValueError(text)
    return parse_value(term.field.column, text)
