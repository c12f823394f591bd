"""Steps for migrations. Each can be cut short at any point and run again, on either backend."""

import json
from collections.abc import Callable

from datajoint.declare import compile_attribute

from neurojoint.database import grants, layout, metadata, recorded_tables
from neurojoint.database.cascade import keys_sql
from neurojoint.database.connection import Connection
from neurojoint.errors import NeurojointError

# It calls the second argument when it is done, in the same transaction as its last change if it has one.
Step = Callable[[Connection, Callable[[], None]], None]
BOOKMARK = "migration_bookmark"
SESSIONS_AT_ONCE = 50


def add_tables(version: int, *names: str) -> Step:
    """As format `version` records them, by their classes' names. Parts are named too."""

    def step(connection: Connection, done: Callable[[], None]) -> None:
        tables = [table for name, table in recorded_tables.read(version).items() if name in names]
        # DataJoint declares a table in several statements, so one that is there may be half made.
        for name in (table.on(connection) for table in reversed(tables)):
            if (
                layout.exists(connection, name)
                and connection.query(f"SELECT 1 FROM {connection.quote(*name)} LIMIT 1").rowcount
            ):
                raise NeurojointError(
                    f"The migration needs the name {name}. Rename that table, and run it again."
                )
            connection.query(f"DROP TABLE IF EXISTS {connection.quote(*name)}")
        recorded_tables.declare(connection, tables)
        done()

    return step


def add_columns(version: int, table_name: str, *names: str) -> Step:
    """As format `version` records them. Each is nullable or has a default."""

    def step(connection: Connection, done: Callable[[], None]) -> None:
        recorded, adapter = recorded_tables.read(version)[table_name], connection.adapter
        table, quoted = recorded.on(connection), connection.quote(*recorded.on(connection))
        lines = {line.split()[0]: line for line in recorded.definition.splitlines()}
        for name in (name for name in names if name not in layout.columns(connection, [table.schema])[table]):
            _, sql, _, comment = compile_attribute(lines[name], False, [], {}, adapter)
            for creation in (
                adapter.get_pending_enum_ddl(table.schema) if layout.is_postgresql(connection) else ()
            ):
                connection.query(f"DO $$ BEGIN {creation}; EXCEPTION WHEN duplicate_object THEN END $$")
            with grants.as_one_change(connection):
                connection.query(f"ALTER TABLE {quoted} ADD COLUMN {sql.replace('{database}', table.schema)}")
                if statement := comment and adapter.column_comment_ddl(quoted, name, comment):
                    connection.query(statement)
        done()

    return step


def fill_in_batches(statements: Callable[[Connection, str], list[str]]) -> Step:
    """Runs `statements(connection, condition)`, whose condition selects a few sessions by `subject` and
    `session`. Each batch commits with a bookmark, so no session is done twice or left out."""

    def step(connection: Connection, done: Callable[[], None]) -> None:
        table = connection.quote(connection.schema_name("session"), "session")
        sessions = sorted(map(list, connection.query(f"SELECT subject, session FROM {table}")))
        last = json.loads(metadata.read(connection).get(BOOKMARK, "[]"))
        left = [dict(zip(("subject", "session"), one, strict=True)) for one in sessions if one > last]
        for first in range(0, len(left), SESSIONS_AT_ONCE):
            keys = left[first : first + SESSIONS_AT_ONCE]
            with connection.transaction:
                for statement in statements(connection, keys_sql(connection, keys)):
                    connection.query(statement)
                metadata.write(
                    connection, **{BOOKMARK: json.dumps(list(keys[-1].values()), ensure_ascii=False)}
                )
        with connection.transaction:
            metadata.erase(connection, BOOKMARK)
            done()

    return step


def plain(change: Callable[[Connection], object]) -> Step:
    """MySQL commits each change of a table by itself, so `change` must notice what it has done already."""

    def step(connection: Connection, done: Callable[[], None]) -> None:
        with grants.as_one_change(connection):
            change(connection)
            done()

    return step
