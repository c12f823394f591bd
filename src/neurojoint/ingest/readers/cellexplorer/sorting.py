"""Picks the one folder whose sorted spikes belong to the session."""

from pathlib import Path, PureWindowsPath
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.ingest.readers import phy
from neurojoint.ingest.readers.cellexplorer.layout import SORTER_KINDS, Part
from neurojoint.ingest.readers.cellexplorer.reading import Reading


def choose(reading: Reading, session: dict[str, Any]) -> None:
    """Removes the files of the other sortings from `reading.parts`."""
    base, named = reading.path, _named_folders(reading, session)
    in_base = {part.name.lower() for part in reading.find("cellinfo") if part.path.parent == base}
    sortings = [part for part in reading.parts if part.kind in SORTER_KINDS or part.path.parent != base]
    usable = [part for part in sortings if _is_usable(reading, part, named, in_base)]
    folders = list(dict.fromkeys(part.path.parent for part in usable))
    chosen = [folder for folder in (*named, base) if folder in folders][:1] or folders
    if len(chosen) > 1:
        cause = f"it has several spike sortings ({listed(folder.relative_to(base) for folder in chosen)})"
        remedy = "Name one in session.spikeSorting.relativePath, or move the others away."
        raise InputError(base, cause, remedy)
    if chosen and named and chosen[0] not in (*named, base):
        reading.note(f"The session names the sorting {named[0].name}, but only {chosen[0].name} is there.")
    dropped = set(sortings) - {part for part in usable if part.path.parent in chosen}
    reading.parts = [part for part in reading.parts if part not in dropped]


def _named_folders(reading: Reading, session: dict[str, Any]) -> list[Path]:
    entries = matfile.items(matfile.field(session, "spikeSorting"))
    written = [matfile.field(entry, "relativePath") for entry in entries]
    written.append(matfile.field(matfile.field(session, "general"), "clusteringPath"))
    return [reading.locate(text) for text in map(matfile.text, written) if text]


def _is_usable(reading: Reading, part: Part, named: list[Path], in_base: set[str]) -> bool:
    folder = part.path.parent
    if part.kind == "cellinfo":  # older versions saved these beside the sorter's output
        return part.name.lower() not in in_base and ("spikes" not in in_base or folder in named)
    if part.kind != "phy" or reading.alone or folder in named:
        return True
    # Phy's file names do not say which of a folder's sessions was sorted.
    return any(
        PureWindowsPath(path).stem == reading.basename for path in phy.sorted_files(phy.read_params(folder))
    )
