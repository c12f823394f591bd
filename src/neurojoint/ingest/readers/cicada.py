"""Reads an unconverted CICADA folder, by converting it to a temporary NWB file and reading that."""

import datetime
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from neurojoint.cicada.folders import is_session
from neurojoint.errors import InputError
from neurojoint.fileio import suite2p_files
from neurojoint.fileio.common import visible_names
from neurojoint.fileio.filearrays import open_array
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.common import SessionBuilder, left_out
from neurojoint.records import Session, TimeSeries, Traces

if TYPE_CHECKING:
    from neurojoint.cicada.engine import Conversion

_PARSED = (".yaml", ".yml", ".abf", ".npy", ".npz", ".mat", ".zip", ".roi")
_MOVIES = (".tif", ".tiff", ".avi", ".mp4")
_MAX_DEPTH = 4
_ANY_START = datetime.datetime(2000, 1, 1)  # NWB needs one; the record gets the real one or none


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    if not is_session(names):
        return []
    files: list[Path] = []
    claimed: list[Path] = []
    _collect(folder, names, files, claimed, _MAX_DEPTH)
    return [
        Source(
            name=Path(os.path.abspath(folder)).name,
            path=folder,
            files=tuple(path for path in files if path.suffix.lower() in _PARSED),
            raw_files=tuple(path for path in files if path.suffix.lower() in _MOVIES),
            folders=tuple(claimed),
            scanned=r"(?i).*\.(tiff?|abf)",  # they give raw traces, the mean image, signals and frame times
        )
    ]


def _collect(folder: Path, names: Sequence[str], files: list[Path], claimed: list[Path], depth: int) -> None:
    """Claims suite2p's folders only, so that another recording kept in a sub-folder is still found."""
    for path in (folder / name for name in sorted(names) if not name.startswith(".")):
        if not os.path.isdir(path):
            files.append(path)
        elif depth and not is_session(inside := visible_names(path)):
            if suite2p_files.is_plane(inside) or suite2p_files.plane_folders(path, inside):
                claimed.append(path)
            _collect(path, inside, files, claimed, depth - 1)


def read(source: Source, options: Options) -> Session:
    """A flawed file is set aside, and the folder is converted again without it."""
    from neurojoint.cicada.engine import Conversion

    given = {
        "subject_id": options.subject,
        "session_start_time": options.date,
        "imaging_rate": options.frame_rate,
    }
    flaws: dict[Path, InputError] = {}
    while True:
        conversion = Conversion(
            source.path, None, given, [left_out("a file", flaw) for flaw in flaws.values()]
        )
        conversion.resolver.flawed = set(flaws)
        try:
            session = _converted(conversion, source, options)
            break
        except InputError as error:
            if not _can_do_without(path := Path(error.path), error, conversion) or path in flaws:
                raise
            flaws[path] = error
    reading = SessionBuilder(session, source.path)
    reading.flaws += flaws.values()
    reading.refuse_if_only_flaws()
    return session


def _can_do_without(path: Path, error: InputError, conversion: "Conversion") -> bool:
    """Not without the metadata or the ABF file, which times all else; nor where an option would mend it."""
    is_clock = "abf" in path.name.lower()
    is_metadata = path in (conversion.metadata.session.path, conversion.metadata.subject.path)
    return path in conversion.resolver.used and not (is_clock or is_metadata or "--set" in error.remedy)


def _converted(conversion: "Conversion", source: Source, options: Options) -> Session:
    from neurojoint.cicada.engine import write
    from neurojoint.ingest.readers import nwb

    start, notes = conversion.metadata.start_time(), conversion.notes
    zoned = start if start and start.tzinfo else (start or _ANY_START).replace(tzinfo=datetime.UTC)
    with tempfile.TemporaryDirectory(prefix="neurojoint-") as scratch, ExitStack() as open_files:
        path = Path(scratch) / "converted.nwb"
        write(conversion.run(zoned, open_files, converters=None, may_embed=False), path)
        session = nwb.read(Source(name=source.name, path=path, files=(path,)), options)
        records: list[Traces | TimeSeries] = [*session.traces, *session.series]
        for record in records:  # into memory, before the file is deleted
            with open_array(record.data) as array:
                record.data = np.asarray(array[:])
    session.start_time = start
    if start is None:
        notes.append(f"{conversion.metadata.session.path.name} has no session_start_time.")
    session.notes[:0] = notes
    session.properties |= conversion.metadata.extras()
    _forget_nwb(session)
    return session


def _forget_nwb(session: Session) -> None:
    """Takes out what is there only because NWB demands it."""
    for name in ("nwb_version", "file_create_date"):
        session.properties.pop(name, None)
    for plane in session.planes:
        plane.indicator = None if plane.indicator == "unknown" else plane.indicator
        plane.region = None if plane.region == "unknown" else plane.region
    for roi in session.rois:
        roi.source_id = str(roi.properties.pop("source_roi", roi.source_id))
