"""Lets threads use the tables at once, by giving each its own link to the database."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from neurojoint.database import outages
from neurojoint.database.connection import DATABASE_ERRORS, Connection

T = TypeVar("T")

PATIENCE = 15.0  # seconds that a request waits for a database that is restarting
_PAUSE = 0.25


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


class Lane:
    """Threads for one kind of request, so that slow kinds cannot hold up quick ones."""

    def __init__(self, connection: Connection, name: str, size: int, patience: float = PATIENCE) -> None:
        self._connection, self._patience = connection, patience
        self._threads = ThreadPoolExecutor(size, f"neurojoint-{name}")

    async def read(self, work: Callable[[], T]) -> T:
        """Runs it in a read-only transaction, and again if the database went away meanwhile."""
        deadline = time.monotonic() + self._patience
        while True:
            try:
                return await self.run(lambda: self._in_snapshot(work))
            except Exception as error:
                if not outages.is_passing(error) or time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(_PAUSE)

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._threads.submit(work))

    def _in_snapshot(self, work: Callable[[], T]) -> T:
        with self._connection.snapshot():
            return work()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
