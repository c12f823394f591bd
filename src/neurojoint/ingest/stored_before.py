"""What to read for a session that was found, given what is stored of it under other names or formats."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.ingest import sources
from neurojoint.ingest.added_tables import FoundAgain
from neurojoint.ingest.discovery import Found, find_sessions
from neurojoint.ingest.names import storable
from neurojoint.ingest.options import options_for
from neurojoint.ingest.precedence import RIGS
from neurojoint.schemas.session import SessionSource

_FORMAT = "cellexplorer"  # which is that of bare Phy folders too


def as_stored(item: Found | InputError, flags: Mapping[str, Any]) -> list[Found | InputError]:
    """The item, or in its place the stored sources that are parts of it. Then its stored companions."""
    if not isinstance(item, Found) or item.into:
        return [item]
    added = [one for one in item.companions if SessionSource & {"location": storable(str(one.source.path))}]
    item = dataclasses.replace(item, companions=tuple(one for one in item.companions if one not in added))
    own: list[Found | InputError]
    try:
        own = _as_stored(item, flags) if item.format in RIGS else [item]
    except InputError as error:
        own = [error]
    return [*own, *(FoundAgain(one.format, one.source) for one in added)]


def _as_stored(run: Found, flags: Mapping[str, Any]) -> list[Found | InputError]:
    source, options = run.source, options_for(run.source, flags)
    stored = (SessionSource & {"source_format": _FORMAT}).proj("location").to_dicts()
    if not stored or sources.find_known(run, options):
        return [run]
    folders = {path.parent for path in (*source.files, *source.raw_files)}
    candidates = find_sessions(sorted({*folders, source.path} if source.path.is_dir() else folders), _FORMAT)
    own = {*source.files, *source.raw_files}
    parts, rows = [], []
    for part in candidates:
        if not (isinstance(part, Found) and own & {*part.source.files, *part.source.raw_files}):
            continue
        if known := sources.find_known(part, options_for(part.source, flags)):
            parts.append(part)
            rows.append(known.row)
    # Some are found no more, such as the online spikes of Open Ephys.
    lost = [
        row
        for row in stored
        if not any(_key(row) == _key(other) for other in rows)
        and (place := Path(row["location"])).is_dir()
        and (place in folders and source.path.is_dir() or any(map(place.is_relative_to, source.folders)))
    ]
    names = listed("/".join(_key(row)) for row in (*rows, *lost))
    remedy = (
        f"To store the whole run instead, remove {names} with `neurojoint delete` and ingest again. To have "
        "both, give the run a new name with --session."
    )
    if options.session and not parts and not any(row["session"] == options.session for row in lost):
        return [run]
    if parts:
        remark = f"It is part of the {run.format} run {source.name}, and stays as it was stored. {remedy}"
        return [dataclasses.replace(part, remarks=(remark,)) for part in parts]
    if lost:
        where = os.path.relpath(lost[0]["location"], source.path)
        cause = f"parts of this {run.format} run, such as {where}, are stored already as {names}"
        raise InputError(source.path, cause, remedy)
    return [run]


def _key(row: Mapping[str, Any]) -> tuple[str, str]:
    return row["subject"], row["session"]
