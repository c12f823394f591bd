"""Lets threads use the tables at once, by giving each its own link to the database."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from neurojoint.database.connection import DATABASE_ERRORS, Connection


class _PerThread:
    """An attribute of which each thread has its own value."""

    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, connection: Any, _: type) -> Any:
        return getattr(connection.threads, self._name, self._default)

    def __set__(self, connection: Any, value: Any) -> None:
        setattr(connection.threads, self._name, value)


class _ThreadedConnection(Connection):
    threads: threading.local
    links: dict[int, Any]  # by thread

    _conn: Any = _PerThread(None)
    _is_closed: Any = _PerThread(True)
    _in_transaction: Any = _PerThread(False)
    _locks_held: Any = _PerThread(0)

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
