"""Ingests many sessions, so that one bad session does not stop the others."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from datajoint.errors import LostConnectionError

from neurojoint.database.connection import DATABASE_ERRORS, Connection, UnclearCommit, Unreachable
from neurojoint.database.tables.series import one_row
from neurojoint.errors import InputError, NeurojointError, UsageError, one_line
from neurojoint.ingest import added_tables
from neurojoint.ingest.discovery import TABLE, Found
from neurojoint.ingest.loader import Loader
from neurojoint.ingest.names import storable
from neurojoint.ingest.options import parse_options
from neurojoint.ingest.report import IngestReport
from neurojoint.ingest.stored_before import as_stored
from neurojoint.lab import activation, summary
from neurojoint.schemas.session import Session, session_of

_log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]


def ingest_sessions(
    paths: PathLike | Iterable[PathLike],
    *,
    format: str | None = None,
    replace: bool = False,
    dry_run: bool = False,
    into: str | Mapping[str, Any] | None = None,
    drop_corrections: bool = False,
    **options: Any,
) -> list[IngestReport]:
    """Ingests every session found under `paths`, as `neurojoint ingest` does.

    Args:
        paths: One folder or file, or several.
        format: Look for this format only.
        replace: Overwrite stored values that the files now give differently.
        dry_run: Read and check, but store nothing.
        into: A stored session to add them to: its name, `subject/session`, or its key.
        drop_corrections: With `replace`, give up the corrections of rows that go.
        **options: Those of a `neurojoint.toml`, such as `subject="rat7"`.

    Returns:
        A report for each. A session that fails does not raise: it has the status "failed" and the error.

    Example:
        >>> nj.ingest_sessions("/data/rat7", subject="rat7", dry_run=True)
    """
    flags = parse_options(options)
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = find_sources(map(Path, listed), format, into, options.get("subject"))
    return list(
        ingest_found(found, flags, replace=replace, dry_run=dry_run, drop_corrections=drop_corrections)
    )


def find_sources(
    paths: Iterable[Path],
    format: str | None,
    into: str | Mapping[str, Any] | None = None,
    subject: str | None = None,
) -> list[Found | InputError]:
    if into is None:
        return _find_with_stored_tables(list(paths), format)
    if not activation.is_connected():
        activation.connect_existing()
    key = (
        summary.find_session(into, subject) if isinstance(into, str) else session_of(one_row(Session & into))
    )
    return added_tables.find_for_session(paths, format, key)


def _find_with_stored_tables(paths: list[Path], format: str | None) -> list[Found | InputError]:
    found = added_tables.find_others(paths, format)
    if format not in (None, TABLE):
        return found
    is_due = any(isinstance(item, Found) for item in found) or added_tables.may_hold_tables(paths)
    stored = added_tables.stored_tables() if is_due and _connection(dry_run=True) else []
    return added_tables.with_stored_tables(found, paths, stored)


def ingest_found(
    found: Sequence[Found | InputError],
    flags: Mapping[str, Any],
    *,
    replace: bool = False,
    dry_run: bool = False,
    drop_corrections: bool = False,
) -> Iterator[IngestReport]:
    n_sessions = sum(isinstance(item, Found) for item in found)
    n_named = n_sessions - sum(isinstance(item, added_tables.FoundAgain) for item in found)
    if "session" in flags and n_named > 1:
        raise UsageError(f"--session names one session, but {n_named} were found. Give the path of one.")
    connection = _connection(dry_run) if n_sessions else None
    loader = Loader(connection, replace=replace, dry_run=dry_run, drop_corrections=drop_corrections)
    for item in found:
        for own in as_stored(item, flags) if connection else [item]:
            yield ingest_item(own, flags, loader.load)


def ingest_item(
    item: Found | InputError,
    flags: Mapping[str, Any],
    load: Callable[[Found, Mapping[str, Any], IngestReport], None],
) -> IngestReport:
    if isinstance(item, InputError):
        return IngestReport(path=storable(str(item.path)), error=storable(str(item)))
    report = IngestReport(
        path=storable(str(item.source.path)), session=storable(item.source.name), format=item.format
    )
    try:
        load(item, {} if isinstance(item, added_tables.FoundAgain) else flags, report)
    except Unreachable:
        raise
    except Exception as error:
        _log.debug("%s failed", report.path, exc_info=True)
        # The report says that a session is stored only once it is, and a link lost after that undoes nothing.
        if report.status in ("failed", "unchanged") or not isinstance(error, LostConnectionError):
            report.status, report.error = "failed", storable(_explain(error, item))
    return report


def _connection(dry_run: bool) -> Connection | None:
    """None for a dry run against a database that does not exist yet."""
    if activation.is_connected() or not dry_run:
        return activation.current_connection()
    with activation.unless_new():
        return activation.connect_existing()
    return None


def _explain(error: Exception, found: Found) -> str:
    path = found.source.path
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, NeurojointError):
        return f"{path}: {error}"
    if isinstance(error, UnclearCommit):
        return f"{path}: {error} Ingest it again, which is safe either way."
    if isinstance(error, DATABASE_ERRORS):
        cause = f"the database did not take it ({one_line(str(error))[:300]})"
        return str(InputError(path, cause, "Check your account's role and the server, then ingest it again."))
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror + (f" at {error.filename}" if error.filename else "")
        return str(InputError(path, cause, "Check the permissions and the free space, then ingest it again."))
    cause = f"it cannot be read as {found.format} ({type(error).__name__}: {str(error)[:300]})"
    return str(
        InputError(path, cause, "Check that the files are complete; --debug shows where reading stopped.")
    )
