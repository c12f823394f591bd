"""The queues of members' own tables, which are DataJoint's job tables in their own schemas."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from datajoint.errors import DuplicateError, IntegrityError

from neurojoint.database import layout, outages
from neurojoint.database.connection import Connection
from neurojoint.database.describing import Describer
from neurojoint.database.layout import TableName
from neurojoint.database.tables import plain
from neurojoint.errors import NeurojointError, one_line
from neurojoint.populate.jobs import JobQueue, Key, Row, Survey
from neurojoint.populate.modules import load
from neurojoint.populate.scope import Scope
from neurojoint.queries.members import Members
from neurojoint.schemas import catalog
from neurojoint.schemas.session import Session


class _Overtaken(Exception):
    """The session changed while its job ran."""


def queues(connection: Connection, scope: Scope) -> list[JobQueue]:
    """Of a resolved scope, upstream first."""
    ours = [JobQueue(connection, name, scope) for name in scope.tables]
    tables = load(connection, scope.modules).tables if scope.own else {}
    return ours + [OwnQueue(connection, name, scope, tables.get(name)) for name in scope.own]


def queues_without_code(connection: Connection, known: list[JobQueue]) -> list[JobQueue]:
    """Those of the members' tables that no module here defines. They can only be surveyed."""
    covered = {TableName.of(queue.table) for queue in known if queue.table is not None}
    members = Members(connection)
    return [
        _QueueWithoutCode(connection, members.label(table), table, jobs, key)
        for table, (jobs, key) in members.job_tables().items()
        if table not in covered
    ]


class _MembersQueue(JobQueue):
    is_own = True

    def as_dict(self, key: Key) -> dict[str, Any]:
        """Fit for JSON, and the same on both backends."""
        return {name: _plain(value) for name, value in super().as_dict(key).items()}

    def lock_name(self, key: Key) -> str:
        return f"job/{self._made}/{sorted(self.as_dict(key).items())}"

    def _guarded(self, look: Callable[[], Survey]) -> Survey:
        try:
            return look()
        except Exception as error:
            if outages.is_passing(error):
                raise
            cause = one_line(str(error) if isinstance(error, NeurojointError) else repr(error)).rstrip(".")
            return Survey(problem=f"{self.name} is left out, as its jobs cannot be listed: {cause}. Mend it.")

    def _running(self, rows: list[Row]) -> set[Key]:
        """DataJoint's own `populate(reserve_jobs=True)` takes no lock, and records no version."""
        running = super()._running(rows)
        if unlocked := [row for row in rows if not row.ingest_id]:
            is_postgresql = layout.is_postgresql(self.connection)
            listed = (
                "pid FROM pg_stat_activity" if is_postgresql else "id FROM information_schema.processlist"
            )
            alive = {link for (link,) in self.connection.query(f"SELECT {listed}")}
            running |= {row.key for row in unlocked if row.holder.connection_id in alive}
        return running


class _QueueWithoutCode(_MembersQueue):
    def __init__(
        self, connection: Connection, name: str, table: TableName, jobs: TableName, key: list[str]
    ) -> None:
        self.connection, self.name, self._scope, self._columns = connection, name, Scope(()), key
        self._made, self._jobs = connection.quote(*table), connection.quote(*jobs)

    def survey(self) -> Survey:
        return self._guarded(self._survey)

    def _survey(self) -> Survey:
        done = f"SELECT count(*) FROM (SELECT DISTINCT {self._listed()} FROM {self._made}) AS k"
        return replace(super().survey(), done=self.connection.query(done).fetchone()[0])

    def _possible_jobs(self) -> list[tuple[Key, bool]]:
        return [(row.key, False) for row in self._rows() if row.status != "success"]


class OwnQueue(_MembersQueue):
    """A table whose jobs cannot be listed has none, and its surveys say why."""

    def __init__(self, connection: Connection, name: str, scope: Scope, table: Any) -> None:
        self.connection, self.name, self._scope = connection, name, scope
        self.table, self._is_declared = table and table(), False

    def survey(self) -> Survey:
        return self._guarded(self._survey)

    def refresh(self) -> Survey:
        return self._guarded(self._refresh)

    def retry(self) -> None:
        if not self.survey().problem and self._is_declared:
            super().retry()

    def _look_for_jobs(self) -> None:
        if self.table is None:
            raise NeurojointError("this worker cannot import its module")
        self._columns = list(self._key_source().primary_key)
        if lacking := set(self._columns) - set(self.table.primary_key):
            raise NeurojointError(f"its key lacks {min(lacking)}, which is in that of its key_source")
        jobs = catalog.job_table_name(self.table)
        self._made, self._jobs = self.table.full_table_name, self.connection.quote(*jobs)
        if not self._is_declared:
            columns = list(layout.columns(self.connection, [jobs.schema]).get(jobs, ["status"]))
            self._is_declared = set(columns[: columns.index("status")]) == set(self._columns)

    def _survey(self) -> Survey:
        self._look_for_jobs()
        return super().survey()

    def _rows(self) -> list[Row]:
        return super()._rows() if self._is_declared else []

    def _refresh(self) -> Survey:
        self._look_for_jobs()
        if not self._is_declared:
            with self.connection.lock("set-up of jobs"):
                self._look_for_jobs()
                if not self._is_declared:
                    self._declare_jobs()
        return super().refresh()

    def _declare_jobs(self) -> None:
        """One with another key is left from an earlier definition."""
        columns = Describer(self.connection).blueprint(TableName.of(self.table)).by_name
        self.connection.query(f"DROP TABLE IF EXISTS {self._jobs}")
        plain.KeyedJobs(self.table, [columns[name] for name in self._columns]).declare()
        self._is_declared = True

    def run_job(self, key: Key) -> bool:
        named = dict(zip(self._columns, key, strict=True))
        is_job = " AND ".join(
            f"{self.connection.quote(name)} = {self.connection.literal(value)}"
            for name, value in named.items()
        )
        possible = f"SELECT 1 FROM ({self._key_source_sql()}) AS k WHERE {is_job}"
        made = f"SELECT 1 FROM {self._made} WHERE {is_job} LIMIT 1"
        version = self._version(named)
        if not self.connection.query(possible).rowcount:
            return False

        def before_commit() -> None:
            if self._version(named, self.connection.backend.share_rows_sql) != version:
                raise _Overtaken

        typed = {name: uuid.UUID(bytes=one) if isinstance(one, bytes) else one for name, one in named.items()}
        try:
            with suppress(_Overtaken):
                if not plain.make_one(type(self.table), typed, before_commit):
                    return False
                if not self.connection.query(made).rowcount:
                    raise NeurojointError("make() inserted no row. Leave such keys out of its key_source.")
                return True
        except SystemExit as stop:
            raise NeurojointError(f"make() called sys.exit({stop.code!r}).") from None
        except Exception as error:
            is_refused = isinstance(error, DuplicateError | IntegrityError)
            was_beaten = is_refused and self.connection.query(made).rowcount
            if not was_beaten and self._version(named) == version:
                raise
        return False

    def _version(self, key: dict[str, Any], tail: str = "") -> Any:
        if not self._is_of_session:
            return None
        sql = f"SELECT ingest_id FROM {Session.full_table_name} WHERE subject = %s AND session = %s {tail}"
        return self.connection.query(sql, (str(key["subject"]), str(key["session"]))).fetchone()


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return str(uuid.UUID(bytes=value))
    return value if isinstance(value, str | int | float) else str(value)
