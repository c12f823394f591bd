"""Tells failures that pass, such as a restart or a deadlock, from those that do not, and waits them out."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import psycopg2
import pymysql
from datajoint.errors import LostConnectionError

from neurojoint.database.connection import Unreachable
from neurojoint.database.stopping import raise_if_stopped
from neurojoint.database.store import StoreAway

PATIENCE = 600.0  # seconds
# Shutdown, lock timeout, deadlock, interrupted query, killed connection.
_MYSQL_CODES = (1053, 1205, 1213, 1317, 1927)
# Serialisation failure, deadlock, and three kinds of shutdown.
_POSTGRESQL_CODES = ("40001", "40P01", "57P01", "57P02", "57P03")

T = TypeVar("T")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error itself, and then each that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _has_code(error: BaseException, mysql: tuple[int, ...], postgresql: tuple[str, ...]) -> bool:
    if isinstance(error, pymysql.Error):
        return bool(error.args) and error.args[0] in mysql
    return isinstance(error, psycopg2.Error) and error.pgcode in postgresql


def is_passing(error: BaseException | None) -> bool:
    return any(
        isinstance(cause, LostConnectionError | Unreachable | StoreAway)
        or _has_code(cause, _MYSQL_CODES, _POSTGRESQL_CODES)
        for cause in _causes(error)
    )


def is_deadlock(error: BaseException | None) -> bool:
    """The server has rolled the transaction back, and asks for another attempt."""
    return any(_has_code(cause, (1213,), ("40P01",)) for cause in _causes(error))


def store_outage(error: BaseException | None) -> StoreAway | None:
    """The absence of the store that is behind this error, if any."""
    return next((cause for cause in _causes(error) if isinstance(cause, StoreAway)), None)


def _wait_for_store(away: StoreAway, tell: Callable[[str], None], patience: float) -> None:
    tell(f"Waiting for the store. {away}")
    since = time.monotonic()
    while away.store is not None:
        time.sleep(_pause(since))
        raise_if_stopped()
        try:
            away.store.prove()
        except StoreAway:
            if time.monotonic() - since > patience:
                raise
        except Exception:
            return  # the next attempt meets it too, and judges it
        else:
            tell("The store is back.")
            return
    raise away


def _pause(down_since: float) -> float:
    return min(5.0, 0.2 + (time.monotonic() - down_since) / 10)


def patiently(
    action: Callable[[], T],
    tell: Callable[[str], None],
    patience: float = PATIENCE,
    attempts: float = math.inf,
) -> T:
    """Repeats `action` until it ends in some other way than by a passing failure, the server or the store has
    been away for `patience` seconds on end, or it has been cut short `attempts` times."""
    down_since = None
    while True:
        try:
            return action()
        except Exception as error:
            raise_if_stopped()
            if not is_passing(error):
                raise
            if away := store_outage(error):
                _wait_for_store(away, tell, patience)
                down_since = None
            elif not isinstance(error, Unreachable):
                down_since, attempts = None, attempts - 1
                if attempts <= 0:
                    raise
            elif down_since is None:
                down_since = time.monotonic()
                tell(f"Waiting for the database. {error}")
            elif time.monotonic() - down_since > patience:
                raise
        time.sleep(0.1 if down_since is None else _pause(down_since))
