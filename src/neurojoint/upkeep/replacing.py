"""Decides whether a new backup may take the place of an older file."""

import datetime
import json
import zipfile
from pathlib import Path
from typing import Any

from neurojoint.database import metadata, ownership
from neurojoint.database.connection import Connection
from neurojoint.database.store import BATCHES
from neurojoint.errors import InputError
from neurojoint.upkeep import archive

_FOREBEARS = "restored_from"  # a fact: the id of each database that this one continues, and from when
_MAX_FOREBEARS = 20
_SESSIONS, _SUBJECTS = "session/session", "session/subject"


def record_descent(connection: Connection, manifest: dict[str, Any]) -> None:
    """A restored lab continues the one in its backup, and so may replace that backup."""
    line = list(_forebears(manifest).items())[-_MAX_FOREBEARS:]
    metadata.write(connection, **{_FOREBEARS: json.dumps(dict([*line, (_id(manifest), _moment(manifest))]))})


def identity(connection: Connection, known: dict[str, str], now: datetime.datetime) -> dict[str, Any]:
    """What a manifest says of where it comes from."""
    forebears = json.loads(known.get(_FOREBEARS, "{}"))
    return {
        "database_id": known["database_id"],
        "signs": ownership.own_signs(connection, connection.store),
        "moment": now.timestamp(),
        _FOREBEARS: forebears,
    }


def refuse_a_loss(path: Path, new: zipfile.ZipFile) -> None:
    try:
        with archive.reading(path) as old:
            cause = _loss(old, new)
    except InputError as error:
        # A file that is no backup needs only --overwrite. One that may not be read could be a good one.
        cause = error.cause if isinstance(error.__cause__, PermissionError) else None
    if cause:
        raise InputError(
            path,
            f"it was not replaced, because {cause}",
            "Check NEUROJOINT_URL and NEUROJOINT_PREFIX, choose another name, or add --force.",
        )


def _loss(old_zip: zipfile.ZipFile, new_zip: zipfile.ZipFile) -> str | None:
    old, new = archive.read_manifest(old_zip), archive.read_manifest(new_zip)
    if not any(_amounts(old)):
        return None
    if _rows(old, _SESSIONS) and not _rows(new, _SESSIONS) or not any(_amounts(new)):
        return "it holds data and this database is empty"
    if _id(old) != _id(new):
        left_at = _forebears(new).get(_id(old))
        if left_at is not None and _moment(old) > left_at:
            return "it is newer than the backup from which this database was restored"
        is_that_backup = left_at is not None and (_id(old) or _moment(old) == left_at)
        if not (is_that_backup or not _id(old) and _marks(old_zip) & _marks(new_zip)):
            return "it is a backup of another database"
    elif _is_a_copy(old, new) and _marks(old_zip) - _marks(new_zip):
        return "it holds data that this database lacks, and one of the two databases is a copy"
    whole = {".".join(table["table"]) for table in _own_tables(old)} - set(archive.names(old, "incomplete"))
    if lost := whole & set(archive.names(new, "incomplete")):
        return f"it holds all of {min(lost)}, and the new backup would not ({new['gaps'][min(lost)]})"
    return None


def _is_a_copy(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """A copy has the id of its original."""
    signs = old.get("signs", {})
    return ownership.are_signs(signs) and not ownership.are_of_one_database(new["signs"], signs)


def _marks(zipped: zipfile.ZipFile) -> set[str | bytes]:
    """What only backups of one lab share: the random names of array folders, and rows of Session.

    The first release wrote no database id, so its backups are known by these.
    """
    batches = archive.array_member(f"{BATCHES}/")
    with archive.open_member(zipped, f"tables/{_SESSIONS}.jsonl") as sessions:
        return {
            *sessions,
            *(name.rpartition("/")[0] for name in zipped.namelist() if name.startswith(batches)),
        }


def _amounts(manifest: dict[str, Any]) -> list[Any]:
    return [
        _rows(manifest, _SESSIONS),
        _rows(manifest, _SUBJECTS),
        *(one["rows"] for one in _own_tables(manifest)),
    ]


def _rows(manifest: dict[str, Any], table: str) -> int:
    return int(manifest["tables"].get(table, {"rows": 0})["rows"])


def _own_tables(manifest: dict[str, Any]) -> list[dict[str, Any]]:
    try:
        return [
            {"table": list(map(str, one["table"])), "rows": one["rows"]} for one in manifest["own"]["tables"]
        ]
    except (KeyError, TypeError):
        return []


def _id(manifest: dict[str, Any]) -> str:
    return str(manifest.get("database_id", ""))[:32]


def _moment(manifest: dict[str, Any]) -> float:
    try:
        return float(
            manifest.get("moment") or datetime.datetime.fromisoformat(manifest["made_at"]).timestamp()
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return 0.0


def _forebears(manifest: dict[str, Any]) -> dict[str, float]:
    found = manifest.get(_FOREBEARS)
    pairs = found.items() if isinstance(found, dict) else ()
    return {name[:32]: moment for name, moment in pairs if isinstance(moment, float)}
