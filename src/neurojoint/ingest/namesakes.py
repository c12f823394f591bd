"""Tells apart recordings whose files have one name in different folders, as in day1/ophys.nwb."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurojoint.ingest.reading import Reading
from neurojoint.schemas.session import Session, SessionSource, SourceFile


@dataclass(frozen=True, kw_only=True)
class Rival:
    """The recording that has a name already."""

    format: str
    place: Path
    hashes: set[str]
    session_id: Any
    start: datetime.datetime | None  # in UTC, where its zone is known
    fingerprints: set[str]


def stored_rival(reading: Reading) -> Rival | None:
    key, format = reading.key, reading.found.format
    sessions = (Session & key).to_dicts()
    sources = (SessionSource & key & {"source_format": format}).to_dicts() if sessions else []
    place = next((Path(row["location"]) for row in sources if row["named_session"]), None)
    if place is None:
        return None
    ids = (Session.Property & key & {"name": "session_id"}).to_dicts()
    start, offset = sessions[0]["session_start"], sessions[0]["utc_offset"]
    return Rival(
        format=format,
        place=place,
        hashes={row["content_hash"] for row in sources},
        session_id=ids[0]["value_text"] if ids else None,
        start=start - datetime.timedelta(seconds=offset or 0) if start else None,
        fingerprints={row["fingerprint"] for row in (SourceFile & key).proj("fingerprint").to_dicts()},
    )


def as_rival(reading: Reading) -> Rival:
    return Rival(
        format=reading.found.format,
        place=reading.found.source.path,
        hashes={reading.hash},
        session_id=reading.record.properties.get("session_id"),
        start=_in_utc(reading.record.start_time),
        fingerprints={row["fingerprint"] for row in reading.files.rows if row.get("size")},
    )


def own_name(reading: Reading, rival: Rival) -> str | None:
    """A name with the folder that sets it apart, if the rival is another recording."""
    path, place = reading.found.source.path, rival.place
    if rival.format != reading.found.format or reading.hash in rival.hashes:
        return None
    if place == path or not os.path.exists(place):
        return None
    ids = reading.record.properties.get("session_id"), rival.session_id
    has_another_id = all(isinstance(one, str) for one in ids) and ids[0] != ids[1]
    start = _in_utc(reading.record.start_time)
    began_together = start and rival.start and abs((start - rival.start).total_seconds()) < 1
    # Otherwise it may be a new version of the stored one, which is for --replace.
    if not (place in reading.found.namesakes or has_another_id) or began_together:
        return None
    shared = Path(os.path.commonpath([place, path]))
    apart = path.relative_to(shared).parts
    raw = {row["fingerprint"] for row in reading.files.rows if row["role"] == "raw" and row.get("size")}
    # Two outputs inside the folder that names the session are of one recording.
    if not apart or shared.name == reading.record.name or raw & rival.fingerprints:
        return None
    return f"{apart[0]}_{reading.record.name}"


def _in_utc(time: datetime.datetime | None) -> datetime.datetime | None:
    return time.replace(tzinfo=None) - (time.utcoffset() or datetime.timedelta()) if time else None
