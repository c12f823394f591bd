"""Brings a database to this neurojoint's format version, a recorded step at a time."""

from __future__ import annotations

from collections.abc import Callable

from neurojoint.database import facts, grants, migrations, roles
from neurojoint.database.connection import Connection
from neurojoint.database.migrations import Migration
from neurojoint.schemas import activation, views


def pending(connection: Connection) -> list[Migration]:
    known = facts.read_facts(connection)
    facts.refuse_newer(known)
    by_version = {migration.version: migration for migration in migrations.MIGRATIONS}
    return [by_version[version + 1] for version in range(int(known["format_version"]), facts.FORMAT_VERSION)]


def migrate(connection: Connection, on_start: Callable[[Migration], None] = lambda _: None) -> None:
    """Goes on from where an earlier run stopped. With nothing to migrate, it renews views and privileges."""
    roles.require_role(connection, roles.ADMIN, "migrate")
    with connection.lock("set-up"):
        for migration in pending(connection):
            on_start(migration)
            _run(connection, migration)
        activation.furnish(connection)
        facts.erase_fact(connection, facts.STEPS_DONE)


def _run(connection: Connection, migration: Migration) -> None:
    done = int(facts.read_facts(connection).get(facts.STEPS_DONE, 0))
    facts.write_facts(connection, **{facts.STEPS_DONE: done})
    views.drop_views(connection)
    for number, step in enumerate(migration.steps[done:], done + 1):
        with grants.as_one_change(connection):
            step(connection)
            facts.write_facts(connection, **{facts.STEPS_DONE: number})
    facts.write_facts(connection, format_version=migration.version, **{facts.STEPS_DONE: 0})
