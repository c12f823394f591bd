"""Assembles the file, and puts it in place only once it is whole."""

import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

import pynwb

from neurojoint.errors import InputError
from neurojoint.export.nwb import behavior, ephys, further_fields, imaging, metadata, results, units
from neurojoint.export.nwb.draft import Draft
from neurojoint.export.nwb.metadata import Details
from neurojoint.export.nwb.provenance import Provenance, add_provenance
from neurojoint.fileio import nwb_manifest
from neurojoint.fileio.durable import sync_path
from neurojoint.lab.places import Ids
from neurojoint.records import FileArray, Session


def write_nwb(
    session: Session,
    path: str | os.PathLike[str],
    *,
    derived: Mapping[str, results.Result] | None = None,
    ids: Ids | None = None,
    provenance: Provenance | None = None,
    details: Details | None = None,
    raw: bool = True,
    compress: bool = False,
    overwrite: bool = False,
) -> list[str]:
    """Writes the session and its computed results, by name. Returns what was filled in or left out.

    `ids` are those by which the results name the session's rows; by default their places.
    Without `raw`, wideband recordings are left out and movies are only referred to.
    """
    path = Path(path).absolute()
    check_destination(path, overwrite, _files_in_use(session))
    draft = Draft(session, compress, ids)
    draft.session = further_fields.as_properties(session, draft.warnings)
    _assemble(draft, derived or {}, provenance or {}, details or Details(), raw)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial.nwb")  # ingest skips names with a leading dot
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with pynwb.NWBHDF5IO(partial, "x") as io:
            io.write(draft.file)
        sync_path(partial)
        check_destination(path, overwrite, ())  # it may have appeared in the meantime
        os.replace(partial, path)
        sync_path(path.parent)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Check that its folder is writable and has room, and that the raw files can be read."
        raise InputError(path, f"it could not be written ({cause})", remedy) from error
    finally:
        if partial.exists():
            partial.unlink()
    return list(dict.fromkeys(draft.warnings))


def check_destination(path: Path, overwrite: bool, sources: Iterable[Path]) -> None:
    if not path.exists():
        return
    if path.is_dir():
        raise InputError(path, "it is a folder", "Name a file, such as session.nwb.")
    if any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(path, "it is one of the session's source files", "Choose another name.")
    if not overwrite:
        raise InputError(path, "it exists", "Choose another name, or replace it with --overwrite.")


def _files_in_use(session: Session) -> list[Path]:
    arrays = [recording.data for recording in session.recordings] + [series.data for series in session.series]
    return [
        *(path for array in arrays if isinstance(array, FileArray) for path in array.paths),
        *(path for movie in session.movies for path in movie.files),
        *(raw.path for raw in session.raw_files),
    ]


def _assemble(
    draft: Draft, derived: Mapping[str, results.Result], provenance: Provenance, details: Details, raw: bool
) -> None:
    session = draft.session
    session_entry = metadata.start_file(draft, details)
    ephys.add_channels(draft)
    for recording in session.recordings:
        if raw or recording.kind != "wideband":
            ephys.add_recording(draft, recording)
    units.add_units(draft, session_entry)
    units.add_connections(draft)
    for maps in session.source_maps:
        units.add_source_map(draft, maps)
    behavior.add_trials(draft)
    behavior.add_events(draft)
    for position in session.positions:
        behavior.add_position(draft, position)
    for series in session.series:
        behavior.add_series(draft, series)
    imaging.add_imaging(draft, session_entry, copy_movies=raw)
    for name, result in derived.items():
        results.add_result(draft, name, result)
    add_provenance(draft, provenance)
    manifest = {"version": nwb_manifest.VERSION, "session": session_entry, "objects": draft.entries}
    draft.file.add_scratch(
        nwb_manifest.dumps(manifest),
        name=nwb_manifest.NAME,
        description="JSON: original names, kinds and properties, with which neurojoint reads this file back",
    )
