"""An Intan recording: .rhd or .rhs files that continue each other, or a file per signal or channel."""

import re
from collections.abc import Sequence
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.intan.header import HEADER_NAMES, Header, is_data_file
from neurojoint.ingest.readers.rigs.finding import run_source, sorted_names, sortings_under
from neurojoint.records import Session

__all__ = ["detect", "read"]

_STAMP = re.compile(r"_\d{6}_\d{6}$")  # the date and time that the software adds to each file's name


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    paths = [folder / name for name in names if name.endswith((".rhd", ".rhs")) and (folder / name).is_file()]
    if not paths:
        return []
    sortings = list(sortings_under(folder, [folder]))
    if headers := [path for path in paths if path.name in HEADER_NAMES]:
        raw = [folder / name for name in names if is_data_file(name)]
        scanned = r"(time|digital.*|stim.*|board-D.*)\.dat"
        sources = [
            run_source(folder.name, folder, headers=headers[:1], raw=raw, sortings=sortings, scanned=scanned)
        ]
    else:
        sources = []
    runs: list[list[Path]] = []
    for path in (path for path in paths if path.name not in HEADER_NAMES):
        if runs and _continues(runs[-1][-1], path):
            runs[-1].append(path)
        else:
            runs.append([path])
    is_alone = len(runs) + len(sources) == 1
    for run in runs:
        own = [
            one
            for one in sortings
            if is_alone or any(name.startswith(run[0].stem) for name in (one.name, *sorted_names(one)))
        ]
        sources.append(
            run_source(run[0].stem, run[0], headers=[], raw=run, sortings=own, scanned=r".*\.rh[ds]")
        )
    return sources


def _continues(earlier: Path, later: Path) -> bool:
    """The software begins a new file every few minutes, and its sample count runs on."""
    if len({(_STAMP.sub("", path.stem), path.suffix) for path in (earlier, later)}) > 1:
        return False
    try:
        first, second = Header(earlier), Header(later)
        if first.block != second.block or first.rate != second.rate:
            return False
        before, after = first.ends(), second.ends()
    except InputError:
        return False
    return bool(before and after and after[0] > max(before[1], 0))


def read(source: Source, options: Options) -> Session:
    from neurojoint.ingest.readers.intan.run import read_run  # not needed to detect

    return read_run(source, options)
