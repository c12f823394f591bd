"""Which workers are alive."""

import datetime
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.writing import insert_rows
from neurojoint.populate.jobs import Holder
from neurojoint.schemas.workers import Worker


@contextmanager
def present(
    connection: Connection, account: str, started_at: datetime.datetime, watching: bool
) -> Iterator[None]:
    """Lists this process as a worker for as long as the block and the connection last."""
    name = secrets.token_hex(8)
    with connection.lock(f"worker/{name}"):
        for row, is_alive in _workers(connection):
            if not is_alive:
                _remove(connection, row["worker"])
        insert_rows(connection, Worker, [(name, *Holder.here(connection), account, started_at, watching)])
        yield
        _remove(connection, name)


def live_workers(connection: Connection) -> list[dict[str, Any]]:
    return [row for row, is_alive in _workers(connection) if is_alive]


def _workers(connection: Connection) -> list[tuple[dict[str, Any], bool]]:
    columns = list(definition_of(Worker).columns)
    listed = ", ".join(map(connection.quote, columns))
    sql = f"SELECT {listed} FROM {Worker.full_table_name} ORDER BY started_at"
    rows = [dict(zip(columns, row, strict=True)) for row in connection.query(sql)]
    held = connection.held_locks([f"worker/{row['worker']}" for row in rows])
    return [(row, f"worker/{row['worker']}" in held) for row in rows]


def _remove(connection: Connection, name: str) -> None:
    connection.query(f"DELETE FROM {Worker.full_table_name} WHERE worker = %s", (name,))
