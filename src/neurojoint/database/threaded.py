"""Lets threads use the tables at once, by giving each its own link to the database."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from neurojoint.database.connection import DATABASE_ERRORS, Connection


def _per_thread(name: str, default: Any) -> Any:
    """An attribute of which each thread has its own value."""
    return property(
        lambda connection: getattr(connection.threads, name, default),
        lambda connection, value: setattr(connection.threads, name, value),
    )


class _ThreadedConnection(Connection):
    threads: threading.local
    links: dict[int, Any]  # by thread

    _conn = _per_thread("_conn", None)
    _is_closed = _per_thread("_is_closed", True)
    _in_transaction = _per_thread("_in_transaction", False)
    _locks_held = _per_thread("_locks_held", 0)

    def connect(self) -> None:
        super().connect()
        self.links[threading.get_ident()] = self._conn

    @contextmanager
    def _link(self, query: str) -> Iterator[Any]:
        if self._conn is None:
            self.connect()
        with super()._link(query) as link:
            yield link


@contextmanager
def link_per_thread(connection: Any) -> Iterator[None]:
    """Changes the connection in place, because every table holds it. Afterwards it uses its old link."""
    original = type(connection)
    connection.threads, connection.links = threading.local(), {}
    connection.__class__ = _ThreadedConnection
    try:
        yield
    finally:
        connection.__class__ = original
        for link in connection.links.values():
            with suppress(*DATABASE_ERRORS):
                link.close()
