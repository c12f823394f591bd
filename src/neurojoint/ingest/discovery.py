"""Finds the sessions under the paths that a user gives."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from pathlib import Path

from neurojoint.errors import InputError, unknown_name
from neurojoint.fileio.common import visible_names
from neurojoint.ingest import other_systems, precedence
from neurojoint.ingest.reader import Reader, Source
from neurojoint.ingest.readers import (
    bpod,
    caiman,
    cellexplorer,
    cicada,
    deeplabcut,
    fortin,
    intan,
    nwb,
    openephys,
    sleap,
    spikeglx,
    suite2p,
    svoboda,
    tables,
)

TABLE = "table"  # a format that no search looks for; see added_tables.py
_BUILT_IN: dict[str, Reader] = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        *(cellexplorer, cicada, fortin, nwb, suite2p, svoboda),
        *(intan, openephys, spikeglx),
        *(bpod, caiman, deeplabcut, sleap),
    )
}
_ARCHIVES = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar")
_REMEDY = "Give a session's folder or file in one of these formats: {}."


class NothingFound(InputError):
    """A path holds no session, which is no error to someone who waits for one."""


@dataclass(frozen=True)
class Found:
    format: str
    source: Source
    into: dict[str, str] | None = field(default=None, compare=False)  # the session that it is added to
    others: tuple[Path, ...] = field(default=(), compare=False)  # files beside it that no reader took
    companions: tuple["Found", ...] = field(default=(), compare=False)  # sources near it that take --into
    remarks: tuple[str, ...] = field(default=(), compare=False)  # for its report
    siblings: tuple[str, ...] = field(default=(), compare=False)  # other sessions of its file or folder
    namesakes: tuple[Path, ...] = field(default=(), compare=False)  # sources of its name, found with it


@functools.cache
def _plug_ins() -> dict:
    return {entry.name: entry for entry in entry_points(group="neurojoint.readers")}


def format_names() -> list[str]:
    return sorted({*_BUILT_IN, *_plug_ins()})


@functools.cache
def reader_for(format: str) -> Reader:
    if format == TABLE:
        return tables
    if format not in format_names():
        raise unknown_name("format", format, format_names())
    return _BUILT_IN.get(format) or _plug_ins()[format].load()


def find_sessions(
    paths: Iterable[Path], format: str | None = None, *, are_added: bool = False
) -> list[Found | InputError]:
    """Each session once, in path order, with an error in place of whatever cannot be searched."""
    formats = [format] if format else precedence.in_search_order(format_names())
    for name in formats:
        reader_for(name)
    results: dict[object, Found | InputError] = {}
    for given in paths:
        path = Path(os.path.abspath(given.expanduser()))
        found = list(_search(path, formats))
        for result in (found if are_added else _without_parts(found)) or [_nothing_at(path, sorted(formats))]:
            results.setdefault(_identity(result) if isinstance(result, Found) else str(result), result)
    return _with_namesakes(list(results.values()))


def _with_namesakes(items: list[Found | InputError]) -> list[Found | InputError]:
    paths = defaultdict(list)
    for item in items:
        if isinstance(item, Found):
            paths[item.source.name].append(item.source.path)
    named = {name: tuple(found) for name, found in paths.items()}
    return [
        replace(one, namesakes=named[one.source.name]) if isinstance(one, Found) else one for one in items
    ]


def _without_parts(items: list[Found | InputError]) -> list[Found | InputError]:
    """What belongs to another of the sessions is named in that one's report."""
    found = [item for item in items if isinstance(item, Found)]
    merged = {
        one.source.path: one
        for one in found
        if one.format == "cellexplorer" and precedence.holds_its_pieces(one.source)
    }
    owners: dict[Found, Found] = {}
    for one in (one for one in found if one.format in precedence.RIGS):
        if folder := next(filter(merged.__contains__, one.source.path.parents), None):
            owners[one] = merged[folder]
    main = [one for one in found if one.format not in precedence.COMPANIONS and one not in owners]
    near = {one.source.path.parent: one for one in main} | {one.source.path: one for one in main}
    for one in (one for one in found if one.format in precedence.COMPANIONS):
        if folder := next(filter(near.__contains__, one.source.path.parents), None):
            owners[one] = near[folder]
    parts = defaultdict(list)
    for part, owner in owners.items():
        parts[owner].append(part)
    return [
        replace(item, companions=tuple(parts[item])) if isinstance(item, Found) and item in parts else item
        for item in items
        if item not in owners
    ]


def _identity(found: Found) -> tuple:
    return found.format, found.source.name, os.path.realpath(found.source.path)


def _nothing_at(path: Path, formats: list[str]) -> InputError:
    if not os.path.exists(path):
        return NothingFound(path, "there is no such file or folder", "Check the path.")
    if systems := other_systems.systems_at(path):
        cause = f"no session was found, but files of a system that neurojoint does not read: {systems}"
        return NothingFound(path, cause, other_systems.REMEDY)
    if archive := _first_archive(path):
        held = (
            "it is an archive"
            if archive == path
            else f"no session was found, but {archive.relative_to(path)} is an archive"
        )
        return NothingFound(path, held, "Unpack this, and ingest the folder that it gives.")
    if path.is_dir():
        cause = "no session was found in this folder"
    else:
        cause = (
            "this file is not part of a session in a known format"
            if path.stat().st_size
            else "the file is empty"
        )
    return NothingFound(path, cause, _REMEDY.format(", ".join(formats)))


def _first_archive(path: Path) -> Path | None:
    below = (Path(folder, name) for folder, _, names in os.walk(path) for name in sorted(names))
    files = below if path.is_dir() else [path]
    return next((file for file in files if file.suffix.lower() in _ARCHIVES and file.name[0] != "."), None)


def _search(path: Path, formats: list[str]) -> Iterator[Found | InputError]:
    if os.path.isdir(path):
        yield from _with_idle_folders(list(_walk(path, formats)))
    elif os.path.exists(path):
        for result in _detect(path.parent, formats)[0]:
            source = result.source if isinstance(result, Found) else None
            if source is None or path in (source.path, *source.files, *source.raw_files):
                yield result


def _walk(top: Path, formats: list[str]) -> Iterator[Found | InputError]:
    waiting, seen = [top], set()
    claimed: set[Path] = set()
    while waiting:
        folder = waiting.pop()
        real = os.path.realpath(folder)
        if real in seen or folder in claimed:  # links can form loops
            continue
        seen.add(real)
        results, subfolders = _detect(folder, formats)
        claimed.update(
            path for result in results if isinstance(result, Found) for path in result.source.folders
        )
        waiting += reversed(subfolders)
        yield from results


def _with_idle_folders(results: list[Found | InputError]) -> Iterator[Found | InputError]:
    """Adds to a session that is a folder those of its sub-folders from which nothing is read."""
    sources = [result.source for result in results if isinstance(result, Found)]
    paths = {path for one in sources for path in (one.path, *one.files, *one.raw_files, *one.folders)}
    in_use = paths | {
        folder for parent in {path.parent for path in paths} for folder in (parent, *parent.parents)
    }
    for result in results:
        if isinstance(result, Found):
            inside = (result.source.path / name for name in visible_names(result.source.path))
            idle = [path for path in inside if path not in in_use and visible_names(path)]
            result = replace(result, others=(*result.others, *idle))
        yield result


def _detect(folder: Path, formats: list[str]) -> tuple[list[Found | InputError], list[Path]]:
    try:
        with os.scandir(folder) as listing:
            # Hidden entries include the "._name" twins that macOS leaves on shared disks.
            entries = sorted(
                (entry for entry in listing if not entry.name.startswith(".")), key=lambda entry: entry.name
            )
    except OSError as error:
        return [InputError(folder, f"cannot be searched ({error.strerror})", "Check its permissions.")], []
    names = [entry.name for entry in entries]
    results: list[Found | InputError] = []
    for format in formats:
        try:
            sources = reader_for(format).detect(folder, names)
            if format in precedence.RIGS and len(formats) > 1:
                sources = [source for source in sources if not precedence.is_worked_on(source, folder)]
        except Exception as error:
            cause = f"the {format} reader failed on it ({type(error).__name__}: {error})"
            results.append(
                error if isinstance(error, InputError) else InputError(folder, cause, "Try --format.")
            )
            continue
        names_at = defaultdict(set)
        for source in sources:
            names_at[source.path].add(source.name)
        results += [
            Found(format, one, siblings=tuple(sorted(names_at[one.path] - {one.name}))) for one in sources
        ]
        taken = {path for source in sources for path in (*source.files, *source.raw_files, *source.folders)}
        names = [name for name in names if folder / name not in taken] if taken else names
    files = {
        entry.name
        for entry in entries
        if os.path.isfile(entry) and not entry.name.endswith("neurojoint.toml")
    }
    n_main = sum(getattr(result, "format", None) not in precedence.COMPANIONS for result in results)
    results = [
        _with_others(result, folder, [name for name in names if name in files], n_main or len(results))
        for result in results
    ]
    subfolders = [Path(entry.path) for entry in entries if entry.name != "__MACOSX" and os.path.isdir(entry)]
    return results, subfolders


def _with_others(
    result: Found | InputError, folder: Path, names: list[str], n_found: int
) -> Found | InputError:
    if isinstance(result, InputError):
        return result
    own = [name for name in names if n_found == 1 or name.startswith(result.source.name + ".")]
    return replace(result, others=tuple(folder / name for name in own))
