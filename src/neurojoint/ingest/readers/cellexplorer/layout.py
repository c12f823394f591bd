"""Which files make up which session, from their names."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio.common import visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers import phy

_CONTAINERS = (
    "session|sessioninfo|cellinfo|events|manipulation|states|behavior|channelinfo|timeseries|lfp"
    "|firingratemap|intracellular|digitalseries"
)
_CONTAINER_FILE = re.compile(rf"(.+)\.({_CONTAINERS})\.mat", re.IGNORECASE)
_WITHOUT_CONTAINER = re.compile(
    r"(.+\.(?:spikes|cell_metrics|mono_res|(chancoords|ccf)))\.mat", re.IGNORECASE
)
_CLUSTER_FILE = re.compile(r"(.+)\.(?:(res|clu)\.(\d+)|(\d+)\.(res|clu))", re.IGNORECASE)
_EVT_FILE = re.compile(r"(.+)\.evt((?:\.\w{1,3})*)", re.IGNORECASE)
_RAW_FILE = re.compile(r"(.+)\.(dat|bin|lfp|eeg)", re.IGNORECASE)
_SORTER_FOLDER = re.compile(r"(kilosort|ks\d|phy|sorter_output|sorting|sorted)([\W_\d].*)?", re.IGNORECASE)
_ACQUISITION_NAMES = {"amplifier", "continuous"}  # what Intan and Open Ephys call every recording
_INTAN_SIGNAL = re.compile(r"time|(digital|analog)(in|out)|auxiliary|supply|stim|(amp|aux|vdd|board|stim)-.+")
_OTHER_HEADERS = (".vhdr", ".set", ".meta", ".21e")  # BrainVision, Axona, SpikeGLX and Nihon Kohden
_OLDEST_METRICS = "cell_metrics.mat"
_SORTING_DEPTH = 3
FIX_OR_MOVE = "Correct the file, or move it out of the folder to ingest the rest."
SORTER_KINDS = ("phy", "res", "clu")


@dataclass(frozen=True)
class Part:
    """One file of a session."""

    path: Path
    kind: str  # a container in lower case, or "xml", "evt", "res", "clu", "phy" or "raw"
    name: str  # what the file name adds to the basename, such as "ripples"


def damaged(path: Path | str, cause: str) -> InputError:
    return InputError(path, cause, FIX_OR_MOVE)


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    names = sorted(name for name in names if not name.startswith("."))
    basenames = _basenames(folder, names) or _unnamed_session(folder, names)
    sources = []
    for basename in basenames:
        alone = len(basenames) == 1
        own = [folder / name for name in names if _belongs(name, basename, basenames)]
        files = [path for path in own if not _RAW_FILE.fullmatch(path.name) and not path.is_dir()]
        raw = [
            folder / name for name in names if _RAW_FILE.fullmatch(name) and (alone or folder / name in own)
        ]
        subfolders = dict(_subfolders(folder, names, basename, _SORTING_DEPTH))
        sorted_files = [
            folder / name for name in names if phy.is_sorter_output(names) and phy.is_own_file(name)
        ]
        files += sorted_files + [path for paths in subfolders.values() for path in paths]
        sources.append(
            Source(
                name=_session_name(folder, basename),
                path=folder,
                files=_without_replaced_sorting(files, folder, basename),
                raw_files=tuple(path for path in raw if path.is_file()),
                folders=tuple(subfolders),
            )
        )
    return sources


def _without_replaced_sorting(files: list[Path], folder: Path, basename: str) -> tuple[Path, ...]:
    """Once a spikes file has been made from it, the sorter's output is no part of the session."""
    parts = [part for path in files if (part := classify(path, basename))]
    replaced = any(
        (part.kind, part.name.lower(), part.path.parent) == ("cellinfo", "spikes", folder) for part in parts
    )
    return tuple(part.path for part in parts if not (replaced and part.kind in SORTER_KINDS))


def session_basenames(source: Source) -> tuple[str, bool]:
    """What the session's files start with, and whether it is the only session in its folder."""
    names = visible_names(source.path)
    basenames = _basenames(source.path, names)
    named = [basename for basename in basenames if _session_name(source.path, basename) == source.name]
    return (named[0] if named else source.name), len(basenames) < 2


def classify(path: Path, basename: str) -> Part | None:
    """The file's role, if its name starts with `basename` or needs none."""
    if phy.is_own_file(path.name):
        return Part(path, "phy", path.name)
    if path.name == _OLDEST_METRICS:
        return Part(path, "cellinfo", "cell_metrics")
    stem, kind, name = _split(path.name) or ("", "", "")
    if kind == "evt" and stem.startswith(basename) and not stem[len(basename) :][:1].isdigit():
        return Part(path, kind, (stem[len(basename) :] + name).strip("._-") or kind)
    if stem == basename:
        return Part(path, kind, name or kind)
    if kind not in ("xml", "raw", "res", "clu", "session", "sessioninfo") and stem.startswith(basename + "."):
        return Part(path, kind, stem[len(basename) + 1 :])
    return None


def _split(name: str) -> tuple[str, str, str] | None:
    """A file name as its stem, its kind, and what follows the kind."""
    if match := _CONTAINER_FILE.fullmatch(name):
        return match[1], match[2].lower(), ""
    if match := _WITHOUT_CONTAINER.fullmatch(name):
        return match[1], "channelinfo" if match[2] else "cellinfo", ""
    if match := _CLUSTER_FILE.fullmatch(name):
        return match[1], (match[2] or match[5]).lower(), str(int(match[3] or match[4]))
    if match := _RAW_FILE.fullmatch(name):
        return match[1], "raw", match[2].lower()
    if name.lower().endswith(".xml"):
        return name[:-4], "xml", ""
    if match := _EVT_FILE.fullmatch(name):
        return match[1], "evt", match[2]
    return None


def _basenames(folder: Path, names: Sequence[str]) -> list[str]:
    files = [(name, *split) for name in names if (split := _split(name))]
    raw = {stem for _, stem, kind, _ in files if kind == "raw"}
    described = {stem for name, stem, kind, _ in files if kind == "xml" and _is_neuroscope(folder / name)}
    found = {stem for _, stem, kind, _ in files if kind in ("session", "sessioninfo", "res", "clu")}
    found |= (described & raw) - _ACQUISITION_NAMES
    for _, stem, kind, _ in files:
        if kind == "cellinfo" and stem.lower().endswith((".spikes", ".cell_metrics")):
            found.add(stem.rpartition(".")[0])
    # In the other names, where the basename ends is not marked: known ones first, then the shortest.
    for name, stem, kind, rest in sorted(files, key=lambda file: (file[2] == "evt", file[1].count("."))):
        if kind in ("xml", "raw") or _owner(name, found):
            continue
        if owner := _owner(name, described | raw | {folder.name}):
            found.add(owner)
        elif kind != "evt" or rest or re.search(r"\.\w{3}$", stem):
            found.add(stem if rest else stem.rpartition(".")[0] or stem)
    if found:
        return sorted(found)
    return sorted(described & raw or described or _bare_recordings(folder, names))


def _bare_recordings(folder: Path, names: Sequence[str]) -> set[str]:
    """Binary files with no description. Anything can be called .dat, so some other sign is needed."""
    found = set()
    for name in names:
        match = _RAW_FILE.fullmatch(name)
        if not match or match[2].lower() == "bin" or any(match[1] + end in names for end in _OTHER_HEADERS):
            continue
        if _INTAN_SIGNAL.fullmatch(match[1]) and match[1] != folder.name:
            continue
        has_settings = "neurojoint.toml" in names and "spike_times.npy" not in names
        is_named = match[1] == folder.name or match[2].lower() == "lfp"
        if (is_named or has_settings) and not begins_with_text(folder / name):
            found.add(match[1])
    return found


def begins_with_text(path: Path) -> bool:
    """Samples never do, so such a file has a header or is a table."""
    try:
        with open(path, "rb") as file:
            head = file.read(64)
    except OSError:
        return False
    return len(set(head)) > 4 and re.fullmatch(rb"[\t\r\n -~]{32,}", head) is not None


def _unnamed_session(folder: Path, names: Sequence[str]) -> list[str]:
    if _OLDEST_METRICS not in names and not phy.is_sorter_output(names):
        return []
    folder = folder.absolute()
    return [folder.parent.name or folder.name if _SORTER_FOLDER.fullmatch(folder.name) else folder.name]


def _session_name(folder: Path, basename: str) -> str:
    return folder.absolute().name if basename in _ACQUISITION_NAMES else basename


def _is_neuroscope(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return b"<acquisitionSystem" in file.read(65536).replace(b"\0", b"")
    except OSError:
        return False


def _owner(name: str, basenames: Iterable[str]) -> str | None:
    return max((basename for basename in basenames if classify(Path(name), basename)), key=len, default=None)


def _belongs(name: str, basename: str, basenames: Sequence[str]) -> bool:
    if name == _OLDEST_METRICS:
        return len(basenames) == 1
    return _split(name) is not None and _owner(name, basenames) == basename


def _subfolders(
    folder: Path, names: Sequence[str], basename: str, depth: int
) -> Iterator[tuple[Path, list[Path]]]:
    """The sub-folders with this session's sorted spikes, its pieces before merging, or its backups."""
    for child in (folder / name for name in names if (folder / name).is_dir()):
        inside = visible_names(child)
        parts = [part for name in inside if (part := classify(child / name, basename))]
        others = (
            set(_basenames(child, inside)) - _bare_recordings(child, inside) - _ACQUISITION_NAMES - {basename}
        )
        if child.name.startswith("revisions"):
            yield child, []
        elif others or any(part.kind in ("session", "sessioninfo") for part in parts):
            continue
        elif phy.is_sorter_output(inside) or any(part.kind in ("cellinfo", "res", "clu") for part in parts):
            kinds = ("cellinfo", "res", "clu", "phy" if phy.is_sorter_output(inside) else "")
            yield child, [part.path for part in parts if part.kind in kinds]
        else:
            if _basenames(child, inside) and not any(name.lower().endswith(".mat") for name in inside):
                yield child, []
            if depth > 1:
                yield from _subfolders(child, inside, basename, depth - 1)
