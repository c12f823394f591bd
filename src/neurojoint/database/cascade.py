"""Follows the server's foreign keys from some rows to all that depend on them.

Rows are picked by plain key values wherever a child inherits them, so each table costs one indexed statement.
"""

import graphlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from datajoint.errors import IntegrityError
from psycopg2.errors import RestrictViolation

from neurojoint.database import layout
from neurojoint.database.connection import Connection
from neurojoint.database.layout import ForeignKey, TableName
from neurojoint.errors import NeurojointError

Keys = Sequence[Mapping[str, Any]]  # all with the same names, which may be part of a primary key


@dataclass(frozen=True)
class _ByKeys:
    """The rows whose `columns` hold the values of one of a root's keys."""

    root: int
    columns: tuple[str, ...]


class Cascade:
    def __init__(self, connection: Connection, table: TableName, keys: Keys) -> None:
        self._connection = connection
        self._links: dict[TableName, list[ForeignKey]] = defaultdict(list)
        for link in layout.foreign_keys(connection):
            if link.child != link.parent:
                self._links[link.child].append(link)
        self._roots: list[tuple[TableName, Keys]] = []
        self.conditions: dict[TableName, str] = {}  # parents first; tables that cannot be read are left out
        self.add(table, keys)

    @property
    def roots(self) -> list[TableName]:
        return [table for table, _ in self._roots]

    def add(self, table: TableName, keys: Keys) -> None:
        if (table, keys) in self._roots:
            return
        self._roots.append((table, keys))
        order = self._descendants()
        hidden = layout.unreadable(self._connection, order)
        self._columns = layout.columns(self._connection, sorted({name.schema for name in order}))
        self._by_keys: dict[TableName, set[_ByKeys]] = {}
        self._by_joins: dict[TableName, list[str]] = {}
        self.conditions = {}
        for name in order:
            if name not in hidden:
                self._select_in(name)

    def _descendants(self) -> list[TableName]:
        found = {table for table, _ in self._roots}
        parents = {child: {link.parent for link in links} for child, links in self._links.items()}
        while more := {child for child in parents if parents[child] & found} - found:
            found |= more
        try:
            graph = {table: sorted(parents.get(table, set()) & found) for table in sorted(found)}
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise NeurojointError(
                f"Nothing was deleted: the foreign keys of {error.args[1][0]} form a loop. Drop one of them."
            ) from None

    def _select_in(self, table: TableName) -> None:
        links = [link for link in self._links[table] if link.parent in self.conditions]
        by_keys = {
            _ByKeys(index, tuple(keys[0])) for index, (root, keys) in enumerate(self._roots) if root == table
        }
        nullable = {name for name, column in self._columns.get(table, {}).items() if column.nullable}
        for link in links:
            # A row with a null in its foreign key refers to nothing, whatever the other columns hold.
            if not nullable & link.columns.keys():
                by_keys |= set(filter(None, self._inherited(link)))
        by_joins = [
            self._refers_to_selected(link)
            for link in links
            if self._by_joins[link.parent] or not set(self._inherited(link)) <= by_keys
        ]
        self._by_keys[table], self._by_joins[table] = by_keys, by_joins
        terms = [keys_sql(self._connection, self._roots[one.root][1], one.columns) for one in by_keys]
        if terms or by_joins:
            self.conditions[table] = f"({' OR '.join(sorted(terms) + by_joins)})"

    def _inherited(self, link: ForeignKey) -> list[_ByKeys | None]:
        names = {parents: own for own, parents in link.columns.items()}
        return [
            _ByKeys(one.root, tuple(map(names.__getitem__, one.columns)))
            if set(one.columns) <= names.keys()
            else None
            for one in self._by_keys[link.parent]
        ]

    def _refers_to_selected(self, link: ForeignKey) -> str:
        quote = self._connection.quote
        own, parents = (", ".join(map(quote, names)) for names in (link.columns, link.columns.values()))
        return (
            f"({own}) IN (SELECT {parents} FROM {quote(*link.parent)} WHERE {self.conditions[link.parent]})"
        )

    def from_sql(self, table: TableName) -> str:
        return f"FROM {self._connection.quote(*table)} WHERE {self.conditions[table]}"

    def counts(self) -> dict[TableName, int]:
        """Of the tables that have such rows, parents first."""
        tables = list(self.conditions)
        each = (f"SELECT {index}, count(*) {self.from_sql(table)}" for index, table in enumerate(tables))
        found = sorted(self._connection.query(" UNION ALL ".join(each)).fetchall())
        return {tables[index]: n_rows for index, n_rows in found if n_rows}

    def master_losing_parts(self, part: TableName) -> tuple[TableName, Keys] | None:
        """For a part table, the rows of its master that would lose parts but stay."""
        master = TableName(part.schema, part.name.rpartition("__")[0])
        link = next((link for link in self._links[part] if link.parent == master), None)
        if link is None:
            return None
        sql = f"SELECT DISTINCT {', '.join(map(self._connection.quote, link.columns))} {self.from_sql(part)}"
        if master in self.conditions:
            if not self._by_joins[part] and self._by_keys[part] <= set(self._inherited(link)):
                return None
            sql += f" AND NOT {self._refers_to_selected(link)}"
        keys = [dict(zip(link.columns.values(), row, strict=True)) for row in self._connection.query(sql)]
        return (master, keys) if keys else None

    def delete(self, table: TableName) -> int:
        try:
            return self._connection.query(f"DELETE {self.from_sql(table)}").rowcount
        except RestrictViolation as error:  # PostgreSQL 18's code for it, which DataJoint does not know
            raise IntegrityError(str(error)) from error


def keys_sql(connection: Connection, keys: Keys, columns: Sequence[str] = ()) -> str:
    """A condition for rows that match one of the keys, whose names `columns` may replace."""
    names = list(keys[0])
    return _grouped(connection, list(columns or names), [[key[name] for name in names] for key in keys])


def _grouped(connection: Connection, columns: list[str], rows: list[list[Any]]) -> str:
    # Grouping by leading columns keeps the text short, and both servers use the index for it.
    column = connection.quote(columns[0])
    groups = defaultdict(list)
    for first, *rest in rows:
        groups[first].append(rest)
    if len(columns) == 1:
        return f"{column} IN ({', '.join(map(connection.literal, groups))})"
    terms = (
        f"{column} = {connection.literal(first)} AND {_grouped(connection, columns[1:], rest)}"
        for first, rest in groups.items()
    )
    return f"({' OR '.join(terms)})"
