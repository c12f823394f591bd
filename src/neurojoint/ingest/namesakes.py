"""Tells apart recordings whose files have one name in different folders, as in day1/ophys.nwb."""

import datetime
import os
from pathlib import Path
from typing import Any

from neurojoint.ingest.reading import Reading
from neurojoint.schemas.session import Session, SessionSource, SourceFile


def own_name(reading: Reading) -> str | None:
    """A name with the folder that sets it apart, if the reading's key is that of another recording."""
    rivals = (Session & reading.key).to_dicts()
    sources = (SessionSource & reading.key & {"source_format": reading.found.format}).to_dicts()
    place = next((Path(row["location"]) for row in sources if row["named_session"]), None)
    if not rivals or place is None or place == reading.found.source.path or not os.path.exists(place):
        return None
    if any(row["content_hash"] == reading.hash for row in sources):
        return None
    # Otherwise it may be a new version of the stored one, which is for --replace.
    is_other = place in reading.found.namesakes or _has_another_id(reading)
    if not is_other or _began_together(rivals[0], reading.record.start_time):
        return None
    shared = Path(os.path.commonpath([place, reading.found.source.path]))
    apart = reading.found.source.path.relative_to(shared).parts
    # Two outputs inside the folder that names the session are of one recording.
    if not apart or shared.name == reading.record.name or _shares_raw_data(reading):
        return None
    return f"{apart[0]}_{reading.record.name}"


def _has_another_id(reading: Reading) -> bool:
    own = reading.record.properties.get("session_id")
    stored = (Session.Property & reading.key & {"name": "session_id"}).to_dicts()
    return isinstance(own, str) and any(row["value_text"] not in (None, own) for row in stored)


def _began_together(stored: dict[str, Any], start: datetime.datetime | None) -> bool:
    if start is None or stored["session_start"] is None:
        return False
    apart = stored["session_start"] - start.replace(tzinfo=None) + (start.utcoffset() or datetime.timedelta())
    return bool(abs(apart.total_seconds() - (stored["utc_offset"] or 0)) < 1)


def _shares_raw_data(reading: Reading) -> bool:
    raw = [
        {"fingerprint": row["fingerprint"]}
        for row in reading.files.rows
        if row["role"] == "raw" and row.get("size")
    ]
    return bool(raw) and bool(SourceFile & reading.key & raw)
