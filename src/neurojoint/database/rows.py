"""Changes to stored rows, by key and in plain SQL."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neurojoint.database.cascade import Keys, keys_sql
from neurojoint.database.connection import Connection

Row = Mapping[str, Any]
_KEYS_AT_ONCE = 5000


def update_rows(connection: Connection, table: Any, changes: Iterable[tuple[Row, Row]]) -> None:
    """Takes keys, each with its new plain values. Rows that get the same values share a statement."""
    keys_by_values = defaultdict(list)
    for key, values in changes:
        keys_by_values[
            tuple((name, json.dumps(one) if isinstance(one, dict) else one) for name, one in values.items())
        ].append(key)
    for pairs, keys in keys_by_values.items():
        assigned = ", ".join(
            f"{connection.quote(name)} = {connection.literal(value)}" for name, value in pairs
        )
        _for_keys(connection, f"UPDATE {table.full_table_name} SET {assigned}", keys)


def delete_keys(connection: Connection, table: Any, keys: Keys) -> None:
    """For rows that nothing depends on."""
    _for_keys(connection, f"DELETE FROM {table.full_table_name}", keys)


def _for_keys(connection: Connection, statement: str, keys: Keys) -> None:
    for first in range(0, len(keys), _KEYS_AT_ONCE):
        connection.query(f"{statement} WHERE {keys_sql(connection, keys[first : first + _KEYS_AT_ONCE])}")


def having_rows(connection: Connection, tables: Sequence[Any], key: Mapping[str, Any]) -> list[Any]:
    """Those with a row under the key. It takes one query, where DataJoint takes six to describe a table."""
    condition = keys_sql(connection, [dict(key)])
    selects = [
        f"SELECT {place} FROM (SELECT 1 FROM {table.full_table_name} WHERE {condition} LIMIT 1) AS found"
        for place, table in enumerate(tables)
    ]
    return [tables[place] for (place,) in sorted(connection.query(" UNION ALL ".join(selects)).fetchall())]
