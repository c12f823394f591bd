"""Runs the work of requests in threads, which wait for a database that is restarting."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from neurojoint.database import outages
from neurojoint.database.connection import Connection

T = TypeVar("T")

PATIENCE = 15.0  # seconds that a request waits for a database that is restarting
_PAUSE = 0.25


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
