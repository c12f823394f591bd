"""The base of computed tables: long work outside any transaction, then one short commit."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import datajoint as dj
from datajoint.errors import DuplicateError, IntegrityError

from neurojoint._version import __version__
from neurojoint.database.tables.jobs import MadeByJobs
from neurojoint.database.tables.parameters import ParameterTable
from neurojoint.database.writing import writing
from neurojoint.errors import NeurojointError
from neurojoint.schemas.derived.inputs import Key, Row
from neurojoint.schemas.session import Session, session_of


class Computed(MadeByJobs):
    """A subclass gives `parameters`, a `key_source` of the jobs whose inputs exist, `inputs` and `compute`.

    `compute(key, params, write, **inputs)` calls `analysis` and adds at least one row of this table to
    `write`. It makes no query, so that the inputs are all that a result depends on.
    """

    parameters: ClassVar[type[ParameterTable]]
    compute: Callable[..., None]
    in_nwb: ClassVar[bool] = True  # whether NWB export writes `nwb_results`

    def inputs(self, key: Key, params: Row) -> Row:
        """All that the result depends on and no more, by name, and the same before and after it is stored.

        It must be cheap: long arrays stay references, and no raw file is opened. The values are dicts, lists,
        tuples, dataclasses, scalars and arrays. A field that only opens something has `compare=False`.
        """
        raise TypeError(f"{type(self).__name__} must define inputs() and compute()")

    def job_keys(self) -> list[Key]:
        """The jobs that made the selected rows."""
        names = self.key_source.primary_key
        return (dj.U(*names) & self).to_dicts(order_by=names)

    def nwb_results(self) -> Iterator[tuple[Key, Any]]:
        """Each selected result with its key: a labelled array, or a record if it must be read in blocks."""
        for key in self.job_keys() if hasattr(self, "to_xarray") else ():
            yield key, (self & key).to_xarray()

    @staticmethod
    def stamped(key: Key, **columns: Any) -> Row:
        """A row of a computed table, with the code version."""
        return {**key, **columns, "code_version": __version__}

    def run_job(self, key: Key) -> bool:
        """False if there was nothing to store: the result exists, or its session was replaced or deleted."""
        ingest = _ingest_id(key)
        if ingest is None or self & key or not self.key_source & key:
            return False
        try:
            params = self.parameters.values(key["params"])
            with writing(self.connection) as write:
                self.compute(dict(key), params, write, **self.inputs(dict(key), params))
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

    def _keys_to_delete(self) -> list[Key]:
        """While one of its rows is left a job counts as done, so the others would never be made again."""
        return (type(self) & self.job_keys()).keys()


def _hold_session(connection: Any, key: Key) -> None:
    """Makes a delete or a replace of the session wait for this transaction, or this one for it."""
    sql = f"SELECT 1 FROM {Session.full_table_name} WHERE subject = %s AND session = %s"
    connection.query(f"{sql} {connection.backend.share_rows_sql}", (key["subject"], key["session"]))


def _ingest_id(key: Key) -> str | None:
    rows = (Session & session_of(key)).proj("ingest_id").to_dicts()
    return rows[0]["ingest_id"] if rows else None
