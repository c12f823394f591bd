"""The files that lie with a run: its sortings and a description of its probe."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PureWindowsPath

from neurojoint.errors import InputError
from neurojoint.fileio.common import visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers import phy

_DEPTH = 4
_RAW = re.compile(r".*\.(meta|oebin|rh[ds]|continuous|session\.mat)")


def sortings_under(folder: Path, own: Iterable[Path] = (), depth: int = _DEPTH) -> Iterator[Path]:
    """The folder itself too. One with another recording is not entered, unless it is among `own`."""
    names, own = visible_names(folder), set(own)
    if folder not in own and any(map(_RAW.fullmatch, names)):
        return
    if phy.is_sorter_output(names):
        yield folder
    for child in (folder / name for name in names) if depth else ():
        if child.is_dir():
            yield from sortings_under(child, own, depth - 1)


def sorted_names(folder: Path) -> list[str]:
    """The names of the files that a sorting says it was made from."""
    try:
        return [PureWindowsPath(path).name for path in phy.sorted_files(phy.read_params(folder))]
    except InputError:
        return []


def _is_probe_file(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return b'"probeinterface"' in file.read(200)
    except OSError:
        return False


def run_source(
    name: str,
    path: Path,
    *,
    headers: Iterable[Path],
    raw: Iterable[Path],
    sortings: Iterable[Path],
    scanned: str,
    folders: Iterable[Path] = (),
) -> Source:
    sortings, raw, home = sorted(set(sortings)), sorted(raw), path if path.is_dir() else path.parent

    def inside(folder: Path, is_wanted: Callable[[str], bool]) -> list[Path]:
        return [folder / name for name in visible_names(folder) if is_wanted(name)]

    files = [*headers, *(file for folder in sortings for file in inside(folder, phy.is_own_file))]
    files += inside(home, lambda name: name.endswith(".json") and _is_probe_file(home / name))
    return Source(
        name=name,
        path=path,
        files=tuple(dict.fromkeys(files)),
        raw_files=tuple(raw),
        folders=(*folders, *(one for one in sortings if one != home)),
        scanned=scanned,
    )
