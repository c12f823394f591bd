"""The base of computed tables: long work outside any transaction, then one short commit."""

from __future__ import annotations

import json
import time
import traceback
from typing import Any, ClassVar

import datajoint as dj
from datajoint.errors import DuplicateError, IntegrityError
from datajoint.jobs import Job

from neurojoint._version import __version__
from neurojoint.database.definitions import definition_of
from neurojoint.database.tables.base import MasterMeta, Table
from neurojoint.database.tables.parameters import ParameterTable
from neurojoint.database.writing import Write, writing
from neurojoint.errors import NeurojointError
from neurojoint.schemas.session import Session, session_of

CODE_VERSION_COLUMN = "code_version : varchar(64)   # of neurojoint"


class KeySourceJobs(Job):
    """A queue keyed like `key_source`, so that one job can make the rows of all a session's units."""

    def _get_fk_derived_pk_attrs(self) -> list[tuple[str, str]]:
        columns = definition_of(self.target.__class__).columns
        return [(name, columns[name].type) for name in self.target.key_source.primary_key]


class _JobsOfTable:
    def __get__(self, instance: Any, table: Any) -> Job:
        return KeySourceJobs(table() if instance is None else instance)


class Computed(Table, dj.Computed, metaclass=MasterMeta):
    """A subclass gives `parameters`, a `key_source` of the jobs whose inputs exist, and `compute`."""

    parameters: ClassVar[type[ParameterTable]]
    jobs = _JobsOfTable()

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        """Fetches the inputs, calls `analysis`, and adds at least one row of this table to `write`."""
        raise TypeError(f"{type(self).__name__} must define compute()")

    @staticmethod
    def stamped(key: dict[str, Any], **columns: Any) -> dict[str, Any]:
        """A row of a computed table, with the code version."""
        return {**key, **columns, "code_version": __version__}

    def run_job(self, key: dict[str, Any]) -> bool:
        """False if there was nothing to store: the result exists, or its session was replaced or deleted."""
        ingest = _ingest_id(key)
        if ingest is None or self & key or not self.key_source & key:
            return False
        try:
            with writing(self.connection) as write:
                self.compute(dict(key), self.parameters.values(key["params"]), write)
                with write.transaction():
                    _hold_session(self.connection, key)
                    write.insert()
                    if _ingest_id(key) != ingest:
                        raise NeurojointError("The session was replaced meanwhile.")
                    if not self & key:
                        raise NeurojointError(f"{type(self).__name__}.compute() made no row for its key.")
        except Exception as error:
            overtaken = isinstance(error, DuplicateError | IntegrityError) and (
                self & key or not self.key_source & key
            )
            if overtaken or _ingest_id(key) != ingest:
                return False
            raise
        return True

    def job_lock(self, key: dict[str, Any]) -> str:
        """The name of the lock that shows a reserved job's worker to be alive."""
        return f"job/{self.table_name}/{json.dumps(key, sort_keys=True, default=str)}"

    def make(self, key: dict[str, Any]) -> None:
        self.run_job(key)

    def _populate1(
        self,
        key: dict[str, Any],
        jobs: Job | None,
        suppress_errors: bool,
        return_exception_objects: bool,
        **_: Any,
    ) -> bool | tuple[dict[str, Any], Any]:
        """One step of DataJoint's own `populate()`, less the transaction that it keeps open throughout."""
        if jobs is None:
            return self._attempt(key, jobs, suppress_errors, return_exception_objects)
        with self.connection.lock(self.job_lock(key), wait=False) as is_mine:
            if not (is_mine and jobs.reserve(key)):
                return False
            return self._attempt(key, jobs, suppress_errors, return_exception_objects)

    def _attempt(
        self, key: dict[str, Any], jobs: Job | None, suppress_errors: bool, return_exception_objects: bool
    ) -> bool | tuple[dict[str, Any], Any]:
        started = time.monotonic()
        try:
            made = self.run_job(key)
        except BaseException as error:
            message = f"{type(error).__name__}: {error}"
            if jobs is not None:
                jobs.error(key, message, traceback.format_exc())
            if not (suppress_errors and isinstance(error, Exception)):
                raise
            return key, error if return_exception_objects else message
        if jobs is not None:
            jobs.complete(key, time.monotonic() - started)
        return made


class PerSession(Computed):
    """A table in which one job makes several rows: all those of a session and a parameter set."""

    def delete(self, *args: Any, **options: Any) -> int:
        """Takes along the job's other rows. While one is left the job counts as done, so the deleted ones
        would never be computed again."""
        self._refuse_ignored_names()
        jobs = {(key["subject"], key["session"], key["params"]) for key in self.keys()}
        keys = [dict(zip(("subject", "session", "params"), job, strict=True)) for job in jobs]
        return super(PerSession, type(self) & keys).delete(*args, **options)


def _hold_session(connection: Any, key: dict[str, Any]) -> None:
    """Makes a delete or a replace of the session wait for this transaction, or this one for it."""
    sql = f"SELECT 1 FROM {Session.full_table_name} WHERE subject = %s AND session = %s"
    connection.query(f"{sql} {connection.backend.share_rows_sql}", (key["subject"], key["session"]))


def _ingest_id(key: dict[str, Any]) -> str | None:
    rows = (Session & session_of(key)).proj("ingest_id").to_dicts()
    return rows[0]["ingest_id"] if rows else None
