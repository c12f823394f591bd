"""The steps that take a database from each format version to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from neurojoint.database.connection import Connection


@dataclass(frozen=True)
class Migration:
    """Steps work in plain SQL, since the table classes describe only the newest version.

    A step that was cut short is run again. PostgreSQL will have undone it, but MySQL commits each change
    of a table by itself, so a step must notice what it has done already.
    """

    version: int  # that it leads to
    summary: str
    steps: tuple[Callable[[Connection], object], ...]


MIGRATIONS: tuple[Migration, ...] = ()
