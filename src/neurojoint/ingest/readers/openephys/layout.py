"""Which files make up a session, from their names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from neurojoint.fileio.common import visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers.rigs.finding import run_source, sortings_under

STRUCTURE = "structure.oebin"
_INNER = re.compile(r"Record[ _]?Node[ _]?\d+|experiment\d+|recording\d+", re.IGNORECASE)
_HEADER = re.compile(r"structure\.oebin|sync_messages\.txt|settings(_\d+)?\.xml|.+\.events")
_PER_SAMPLE = ("continuous.dat", "sample_numbers.npy", "timestamps.npy", "synchronized_timestamps.npy")


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    if not any(_has_data(name) or _INNER.fullmatch(name) for name in names):
        return []
    top = folder
    for level in ("recording", "experiment", "record.?node"):
        if _INNER.fullmatch(top.name) and re.match(level, top.name, re.IGNORECASE):
            top = top.parent
    # A lab's own folder may be called experiment1 too, and hold something else.
    recordings = [one for one in _inner_folders(top) if any(map(_has_data, visible_names(one)))]
    if not any(one.is_relative_to(folder) for one in recordings):
        return []
    own = {top, *recordings, *(up for one in recordings for up in one.parents if up.is_relative_to(top))}
    paths = [home / name for home in sorted(own) for name in visible_names(home)]
    headers = [path for path in paths if _HEADER.fullmatch(path.name)]
    raw = [path for path in paths if path.suffix in (".continuous", ".spikes")]
    for home in recordings:
        headers += sorted((home / "events").glob("*/**/[!.]*.npy"))
        raw += [path for path in (home / "continuous").glob("*/*") if path.name in _PER_SAMPLE]
    return [
        run_source(
            top.name,
            top,
            headers=headers,
            raw=raw,
            sortings=sortings_under(top, own, depth=8),
            scanned=r".*\.(npy|continuous)",
            folders=[home / name for home in recordings for name in ("continuous", "events", "spikes")],
        )
    ]


def _has_data(name: str) -> bool:
    return name == STRUCTURE or name.endswith(".continuous")


def _inner_folders(folder: Path, depth: int = 3) -> Iterator[Path]:
    yield folder
    for name in visible_names(folder) if depth else ():
        if _INNER.fullmatch(name):
            yield from _inner_folders(folder / name, depth - 1)


def number_in(folder: Path, word: str) -> int:
    """Of a folder named such as experiment2."""
    match = re.fullmatch(rf"{word}(\d+)", folder.name, re.IGNORECASE)
    return int(match[1]) if match else 1
