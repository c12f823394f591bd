"""The base of computed tables: long work outside any transaction, then one short commit."""

from __future__ import annotations

from typing import Any, ClassVar

from datajoint.errors import DuplicateError, IntegrityError

from neurojoint._version import __version__
from neurojoint.database.tables.jobs import MadeByJobs
from neurojoint.database.tables.parameters import ParameterTable
from neurojoint.database.writing import Write, writing
from neurojoint.errors import NeurojointError
from neurojoint.schemas.session import Session, session_of

CODE_VERSION_COLUMN = "code_version : varchar(64)   # of neurojoint"


class Computed(MadeByJobs):
    """A subclass gives `parameters`, a `key_source` of the jobs whose inputs exist, and `compute`."""

    parameters: ClassVar[type[ParameterTable]]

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
