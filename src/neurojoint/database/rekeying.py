"""Changes a row's key in every table that inherits it.

The servers' own cascades fail where a table inherits a key along two paths, so rows are copied and deleted.
"""

import graphlib
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from neurojoint.database import layout
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName

Columns = tuple[str, ...]


class Rekeying:
    """Use it inside a transaction."""

    def __init__(
        self, connection: Connection, root: TableName, old: Mapping[str, Any], new: Mapping[str, Any]
    ) -> None:
        self._connection, self._root = connection, root
        self._old, self._new = ([connection.literal(key[name]) for name in old] for key in (old, new))
        links = [link for link in layout.foreign_keys(connection) if link.child != link.parent]
        self._holders: dict[TableName, set[Columns]] = defaultdict(set, {root: {tuple(old)}})
        parents: dict[TableName, set[TableName]] = defaultdict(set)
        for link in links:
            parents[link.child].add(link.parent)
        self._order = [root]
        for table in graphlib.TopologicalSorter(parents).static_order():
            for link in (link for link in links if link.child == table):
                names = {parents_name: own for own, parents_name in link.columns.items()}
                inherited = (
                    columns for columns in self._holders[link.parent] if set(columns) <= names.keys()
                )
                self._holders[table] |= {tuple(map(names.__getitem__, columns)) for columns in inherited}
            if self._holders[table] and table != root:
                self._order.append(table)

    def tables_with_rows(self) -> list[TableName]:
        """Those that this account cannot read may have some."""
        hidden = layout.unreadable(self._connection, self._order)
        self._order = [
            table
            for table in self._order
            if table in hidden
            or self._connection.query(f"SELECT 1 {self._from(table, self._holders[table])} LIMIT 1").rowcount
        ]
        return self._order

    def run(self, *, root_exists: bool = False) -> None:
        connection, quote = self._connection, self._connection.quote
        keys = layout.primary_keys(connection)
        live = layout.columns(connection, sorted({table.schema for table in self._order}))
        copied = []
        for table in self._order:
            holders = self._holders[table]
            in_key = {columns for columns in holders if set(columns) & set(keys.get(table, ()))}
            if in_key:
                copied.append((table, in_key))
            if in_key and not (root_exists and table == self._root):
                values = ", ".join(self._value(name, holders) for name in live[table])
                names = ", ".join(map(quote, live[table]))
                connection.query(
                    f"INSERT INTO {quote(*table)} ({names}) SELECT {values} {self._from(table, in_key)}"
                )
            for columns in holders - in_key:
                assigned = ", ".join(
                    f"{quote(name)} = {value}" for name, value in zip(columns, self._new, strict=True)
                )
                connection.query(f"UPDATE {quote(*table)} SET {assigned} WHERE {self._holds(columns)}")
        for table, in_key in reversed(copied):
            connection.query(f"DELETE {self._from(table, in_key)}")

    def _holds(self, columns: Columns) -> str:
        pairs = zip(columns, self._old, strict=True)
        return " AND ".join(f"{self._connection.quote(name)} = {value}" for name, value in pairs)

    def _from(self, table: TableName, holders: set[Columns]) -> str:
        return f"FROM {self._connection.quote(*table)} WHERE {' OR '.join(map(self._holds, sorted(holders)))}"

    def _value(self, name: str, holders: set[Columns]) -> str:
        cases = " ".join(
            f"WHEN {self._holds(one)} THEN {self._new[one.index(name)]}" for one in holders if name in one
        )
        return (
            f"CASE {cases} ELSE {self._connection.quote(name)} END" if cases else self._connection.quote(name)
        )
