"""Takes one session from its files into the database, whole or not at all."""

import dataclasses
import datetime
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint._version import __version__
from neurojoint.database.connection import Connection
from neurojoint.database.writing import writing
from neurojoint.errors import InputError, NeurojointError
from neurojoint.ingest.checks import Inconsistent
from neurojoint.ingest.discovery import Found, reader_for
from neurojoint.ingest.files import SessionFiles, source_stamp
from neurojoint.ingest.names import key_name, storable
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.report import IngestReport
from neurojoint.ingest.rows import SessionRows
from neurojoint.ingest.subjects import store_subject, subject_details
from neurojoint.lab import summary
from neurojoint.lab.removal import remove_session
from neurojoint.schemas import catalog
from neurojoint.schemas.session import EventType, Session, SourceFile, session_of

Key = dict[str, str]


@dataclasses.dataclass
class _Parsed:
    found: Found
    record: records.Session
    key: Key
    files: SessionFiles
    options: Options
    stamp: str
    content_hash: str


class Loader:
    """One run of ingest. Without a connection it is a dry run against a database that does not exist yet."""

    def __init__(
        self, connection: Connection | None, *, replace: bool = False, dry_run: bool = False
    ) -> None:
        self._connection, self._replace, self._dry_run = connection, replace, dry_run
        self._this_run: dict[tuple[str, str], dict[str, Any]] = {}

    def load(
        self,
        found: Found,
        options: Options,
        report: IngestReport,
        read: Callable[[Source, Options], records.Session] | None = None,
    ) -> None:
        """Fills in the report as far as it gets, and raises if the session cannot be stored."""
        stamp = source_stamp(found.format, found.source, options)
        if (
            self._connection
            and not self._replace
            and (known := (Session & {"source_stamp": stamp}).to_dicts())
            and not _has_new_raw_data(known[0])
        ):
            self._report_unchanged(known[0], report)
            return
        record = (read or reader_for(found.format).read)(found.source, options)
        parsed = self._prepare(found, record, options, stamp)
        report.subject, report.session = parsed.key["subject"], parsed.key["session"]
        if self._connection is None or self._dry_run:
            self._decide_and_store(parsed, report)
        else:
            with self._connection.lock(f"session/{report.subject}/{report.session}"):
                self._decide_and_store(parsed, report)

    def forget(self, found: Found) -> None:
        """Lets a source that has changed come again in this run."""
        path = str(found.source.path)
        self._this_run = {name: seen for name, seen in self._this_run.items() if seen["source_path"] != path}

    def _prepare(self, found: Found, record: records.Session, options: Options, stamp: str) -> _Parsed:
        try:
            normalize(record, options)
        except Inconsistent as error:
            raise InputError(
                found.source.path, str(error), "Correct the source, or save it again."
            ) from error
        names = {"subject": (str(record.subject.name), 64), "session": (options.session or record.name, 128)}
        key = {part: key_name(name, max_length) for part, (name, max_length) in names.items()}
        record.notes += [
            f"The {part} {name!r} is stored as {key[part]!r}."
            for part, (name, _) in names.items()
            if name != key[part]
        ]
        files = SessionFiles(
            found.source, record, self._connection.settings.roots if self._connection else {}
        )
        _refuse_if_changed(found, options, stamp)
        return _Parsed(found, record, key, files, options, stamp, files.content_hash(record, options))

    def _decide_and_store(self, parsed: _Parsed, report: IngestReport) -> None:
        name = (parsed.key["subject"], parsed.key["session"])
        earlier = self._this_run.get(name)
        stored = next(iter((Session & parsed.key).to_dicts()), None) if self._connection else None
        rival = earlier or stored
        is_same = rival is not None and rival["source_hash"] == parsed.content_hash
        if rival and not is_same and (earlier or not self._replace):
            raise _clash(parsed, rival, in_this_run=earlier is not None)
        # A newer version may read the same files better, so --replace then reads them again.
        if stored and is_same and not (self._replace and stored["ingest_version"] != __version__):
            self._follow_move(parsed, stored)
            self._report_unchanged(stored, report)
            return
        rows = self._store(parsed, replacing=stored is not None)
        self._this_run[name] = {
            "source_hash": parsed.content_hash,
            "source_path": str(parsed.found.source.path),
        }
        report.status = "unchanged" if earlier else "replaced" if stored else "ingested"
        _report_rows(parsed.record, rows, report)
        if self._connection:
            report.notes[:0] = _twin_warnings(parsed)

    def _report_unchanged(self, stored: dict[str, Any], report: IngestReport) -> None:
        key = session_of(stored)
        self._this_run[stored["subject"], stored["session"]] = {
            name: stored[name] for name in ("source_hash", "source_path")
        }
        report.subject, report.session, report.status = stored["subject"], stored["session"], "unchanged"
        report.notes, report.counts, report.events = (
            summary.notes(key),
            summary.counts(key),
            summary.event_counts(key),
        )

    def _follow_move(self, parsed: _Parsed, stored: dict[str, Any]) -> None:
        """Points the session at this copy of its files where the recorded ones are gone."""
        if self._connection is None or self._dry_run:
            return
        here = {row["fingerprint"]: row for row in parsed.files.rows if "fingerprint" in row}
        path = storable(str(parsed.found.source.path))
        with self._connection.transaction:
            moved = False
            for row in (SourceFile & parsed.key).to_dicts():
                key = {**parsed.key, "file": row["file"]}
                if (copy := here.get(row["fingerprint"])) and (SourceFile & key).is_gone():
                    SourceFile.update1({**key, "root": copy["root"], "path": copy["path"]})
                    moved = True
            if moved or stored["source_path"] == path:
                Session.update1({**parsed.key, "source_path": path, "source_stamp": parsed.stamp})

    def _store(self, parsed: _Parsed, *, replacing: bool) -> SessionRows:
        connection, record, key = self._connection, parsed.record, parsed.key
        details = subject_details(key["subject"], record) if connection else {}
        rows = SessionRows(record, key, parsed.files)
        session_row = rows.fitted(Session, rows.columns(Session, record) | _session_columns(parsed))
        rows.closing_rows()
        if connection is None or self._dry_run:
            return rows
        with writing(connection) as write:
            write.add(
                Session, [session_row | {"ingest_id": write.batch.name, "added_by": connection.login_name()}]
            )
            for table in catalog.all_tables():
                if rows.tables.get(table):
                    write.add(table, rows.tables[table])
            # Large arrays have been read only now.
            _refuse_if_changed(parsed.found, parsed.options, parsed.stamp)
            with write.transaction():
                store_subject(connection, key["subject"], str(record.subject.name), details)
                if replacing:
                    remove_session(key)
                write.insert()
        return rows


def _has_new_raw_data(stored: dict[str, Any]) -> bool:
    """Whether a file that the source points to has arrived or changed size, which the stamp misses."""
    files = SourceFile & {"subject": stored["subject"], "session": stored["session"], "role": "raw"}
    for row in files.to_dicts():
        with suppress(NeurojointError):  # its root is not on this machine
            path = (files & {"file": row["file"]}).local_path()
            if path.is_absolute() and os.path.isfile(path) and path.stat().st_size != row["size"]:
                return True
    return False


def _twin_warnings(parsed: _Parsed) -> list[str]:
    """For the report only: as a stored note it would outlive the twin."""
    twins = (Session & {"source_hash": parsed.content_hash}) - parsed.key
    return [
        f"The same files are already stored as {key['subject']}/{key['session']}, so queries across sessions "
        "count them twice. Remove the one that you do not want with `neurojoint delete`."
        for key in twins.keys(limit=1)
    ]


def _refuse_if_changed(found: Found, options: Options, stamp: str) -> None:
    if source_stamp(found.format, found.source, options) != stamp:
        raise InputError(
            found.source.path, "it changed while it was being read", "Ingest it again once it is complete."
        )


def _clash(parsed: _Parsed, rival: dict[str, Any], *, in_this_run: bool) -> InputError:
    name = f"{parsed.key['subject']}/{parsed.key['session']}"
    remedy = "Give this one another name with --session or --subject"
    return InputError(
        parsed.found.source.path,
        f"the session {name} already holds other content or options, from {rival['source_path']}",
        remedy + ("." if in_this_run else ", or overwrite the stored one with --replace."),
    )


def _session_columns(parsed: _Parsed) -> dict[str, Any]:
    return {
        **parsed.key,
        "format": parsed.found.format,
        "source_path": str(parsed.found.source.path),
        "source_hash": parsed.content_hash,
        "source_stamp": parsed.stamp,
        "ingest_version": __version__,
        "added_at": datetime.datetime.now(datetime.UTC).replace(tzinfo=None),
    }


def _report_rows(record: records.Session, rows: SessionRows, report: IngestReport) -> None:
    report.notes = [row["note_text"] for row in rows.tables[Session.Note]]
    report.events = dict(
        sorted((row["event_type"], row["n_events"]) for row in rows.tables.get(EventType, []))
    )
    report.counts = {
        "channels": len(record.channels),
        "units": len(record.units),
        "spikes": sum(np.asarray(unit.spike_times).size for unit in record.units),
        "trials": len(record.trials),
        "rois": len(record.rois),
    }
