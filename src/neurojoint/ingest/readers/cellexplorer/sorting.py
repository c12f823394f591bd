"""Picks the folders whose sorted spikes belong to the session."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.ingest.readers import phy
from neurojoint.ingest.readers.cellexplorer.layout import SORTER_KINDS, Part
from neurojoint.ingest.readers.cellexplorer.reading import Reading

_SITE = re.compile(r"(?<![a-z])(?:imec|probe|shank|tetrode)[\W_]?(\d+|[a-z](?![a-z]))", re.IGNORECASE)


@dataclass
class PhyFolder:
    path: Path
    name: str
    listed_channels: list[int]  # from 0, as session.spikeSorting gives them
    is_main: bool = True

    @cached_property
    def params(self) -> dict[str, Any]:
        return phy.read_params(self.path)

    @cached_property
    def site(self) -> str | None:
        """The probe or shank that its name, or that of its raw file, speaks of."""
        names = [self.name, *(PureWindowsPath(path).name for path in phy.sorted_files(self.params))]
        return next((" ".join(found).lower() for name in names if (found := _SITE.findall(name))), None)

    @cached_property
    def channels(self) -> set[int]:
        return set(self.listed_channels or phy.sorted_channels(self.path))

    def has_other_cells(self, other: "PhyFolder") -> bool:
        if self.channels and other.channels and self.channels.isdisjoint(other.channels):
            return True
        return None not in (self.site, other.site) and self.site != other.site


def choose(reading: Reading, session: dict[str, Any]) -> list[PhyFolder]:
    """The Phy folders to read, the main ones first. Other sortings are removed from `reading.parts`."""
    base, named = reading.path, _named_folders(reading, session)
    in_base = {part.name.lower() for part in reading.find("cellinfo") if part.path.parent == base}
    sortings = [part for part in reading.parts if part.kind in SORTER_KINDS or part.path.parent != base]
    usable = [part for part in sortings if _is_usable(reading, part, list(named), in_base)]
    folders = list(dict.fromkeys(part.path.parent for part in usable))
    preferred = [folder for folder in (*named, base) if folder in folders][:1]
    chosen = preferred or folders
    of_phy = [
        PhyFolder(folder, folder.relative_to(base).as_posix().strip(".") or base.name, named.get(folder, []))
        for folder in dict.fromkeys(part.path.parent for part in usable if part.kind == "phy")
    ]
    if len(chosen) > 1 and any(part.kind != "phy" for part in usable):
        cause = f"it has several spike sortings ({listed(folder.relative_to(base) for folder in chosen)})"
        remedy = "Name one in session.spikeSorting.relativePath, or move the others away."
        raise InputError(base, cause, remedy)
    if len(chosen) == 1 and named and chosen[0] not in (*named, base):
        reading.note(
            f"The session names the sorting {next(iter(named)).name}, but only {chosen[0].name} is there."
        )
    if not any(folder.path in chosen for folder in of_phy):
        of_phy = []
    of_phy = _ranked(reading, of_phy, [*preferred, *named], keeps_rivals=not preferred)
    kept = {*chosen, *(folder.path for folder in of_phy)}
    dropped = set(sortings) - {
        part for part in usable if part.path.parent in (kept if part.kind == "phy" else chosen)
    }
    reading.parts = [part for part in reading.parts if part not in dropped]
    return of_phy


def _ranked(
    reading: Reading, folders: list[PhyFolder], named: list[Path], keeps_rivals: bool
) -> list[PhyFolder]:
    """Of the sortings of the same cells, the main one is that which is named, else curated, else last."""
    if len(folders) < 2:
        return folders
    mains: list[PhyFolder] = []
    last_first = sorted(folders, key=lambda one: one.name, reverse=True)
    for folder in sorted(
        last_first, key=lambda one: ([*named, one.path].index(one.path), not phy.is_curated(one.path))
    ):
        folder.is_main = all(folder.has_other_cells(main) for main in mains)
        mains += [folder] if folder.is_main else []
    rivals = [folder for folder in folders if keeps_rivals and not folder.is_main]
    if rivals:
        reading.note(
            f"No file says which sorting counts. The main one is {listed(one.name for one in mains)}, as a "
            "curated one comes first and then the last by name. Questions and results leave out "
            f"{listed(one.name for one in rivals)}; to switch, annotate is_main in the table Sorting."
        )
    return sorted(mains, key=lambda one: ([*named, one.path].index(one.path), one.name)) + rivals


def _named_folders(reading: Reading, session: dict[str, Any]) -> dict[Path, list[int]]:
    """With the channels that each is said to be of."""
    entries = [*matfile.items(matfile.field(session, "spikeSorting")), matfile.field(session, "general")]
    named: dict[Path, list[int]] = {}
    for entry in entries:
        if written := matfile.text(matfile.field(entry, "relativePath", "clusteringPath")):
            numbers = matfile.whole_numbers(matfile.field(entry, "channels"))
            named.setdefault(reading.locate(written), [number - 1 for number in numbers])
    return named


def _is_usable(reading: Reading, part: Part, named: list[Path], in_base: set[str]) -> bool:
    folder = part.path.parent
    if part.kind == "cellinfo":  # older versions saved these beside the sorter's output
        return part.name.lower() not in in_base and ("spikes" not in in_base or folder in named)
    if part.kind != "phy" or reading.alone or folder in named:
        return True
    # Phy's file names do not say which of a folder's sessions was sorted.
    paths = phy.sorted_files(phy.read_params(folder))
    return any(PureWindowsPath(path).stem == reading.basename for path in paths)
