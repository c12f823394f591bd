"""Which files make up which run."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio.common import visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers.rigs.finding import run_source, sorted_names, sortings_under
from neurojoint.ingest.readers.spikeglx.meta import Meta

_FILE = re.compile(
    r"(?P<run>.+?)(?:_g(?P<gate>\d+))?(?:_t(?P<trigger>\d+|cat))?"
    r"\.(?:(?:(?P<probe>imec\d*)\.)?(?P<band>ap|lf)|(?P<board>nidq)|(?P<box>obx\d*)\.obx)\.meta"
)
_GATE_FOLDER = re.compile(r"(catgt_)?(.+)_g(\d+)")
_PROBE_FOLDER = re.compile(r"(.+_)?(imec|probe)\d+")
_SORTER_FOLDER = re.compile(r"sort|(?<![a-z])(ks|phy|imec)", re.IGNORECASE)
EDGE_FILE = re.compile(r"(.+)\.xd_(?P<word>\d+)_(?P<bit>\d+)_[\d.]+\.txt")


@dataclass(frozen=True)
class File:
    """A .meta, by its name."""

    path: Path
    run: str
    gate: int | None
    trigger: int | None  # -1 for CatGT's
    device: str
    band: str | None

    @classmethod
    def of(cls, path: Path) -> "File | None":
        if not (match := _FILE.fullmatch(path.name)):
            return None
        gate, trigger = (
            None if text is None else -1 if text == "cat" else int(text)
            for text in (match["gate"], match["trigger"])
        )
        device = match["probe"] or match["board"] or match["box"] or "imec"
        if device == "imec" and _PROBE_FOLDER.fullmatch(path.parent.name):
            device += re.findall(r"\d+", path.parent.name)[-1]  # with 3A probes, each had a computer
        return cls(path, match["run"], gate, trigger, device, match["band"])

    @property
    def is_catgt(self) -> bool:
        return self.trigger == -1

    @property
    def stream(self) -> str:
        return f"{self.device}.{self.band}" if self.band else self.device

    @property
    def label(self) -> str:
        return f"g{self.gate or 0}_t{'cat' if self.is_catgt else self.trigger or 0}"

    @property
    def order(self) -> tuple:
        return (
            self.is_catgt,
            self.gate or 0,
            self.trigger or 0,
            len(self.device) * bool(self.band) or 99,
            self.stream,
        )


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    """A run is found from the folder above it too, where some of its gates and sortings may lie."""
    tops = [folder / name for name in names if _GATE_FOLDER.fullmatch(name)]
    if any(_FILE.fullmatch(name) or _PROBE_FOLDER.fullmatch(name) for name in names):
        tops.append(folder.parent if _PROBE_FOLDER.fullmatch(folder.name) else folder)
    sources = (source for homes in dict.fromkeys(map(_gate_folders, tops)) for source in _runs(homes))
    return [
        source
        for source in sources
        if any(path.is_relative_to(folder) for path in source.files if path.suffix == ".meta")
    ]


def _gate_folders(top: Path) -> tuple[Path, ...]:
    if not (own := _GATE_FOLDER.fullmatch(top.name)):
        return (top,)
    matches = filter(None, map(_GATE_FOLDER.fullmatch, visible_names(top.parent)))
    return tuple(top.parent / match[0] for match in matches if match[2] == own[2]) or (top,)


def _home(file: File) -> Path:
    folder = file.path.parent
    return folder.parent if _PROBE_FOLDER.fullmatch(folder.name) else folder


def _runs(homes: tuple[Path, ...]) -> Iterator[Source]:
    inner = [home / name for home in homes for name in visible_names(home) if _PROBE_FOLDER.fullmatch(name)]
    paths = [folder / name for folder in (*homes, *inner) for name in visible_names(folder)]
    files = sorted(filter(None, map(File.of, paths)), key=lambda file: file.order)
    runs: list[list[File]] = []
    for key in sorted({(file.run, file.gate or 0) for file in files}):
        gate = [file for file in files if (file.run, file.gate or 0) == key]
        if runs and runs[-1][0].run == key[0] and _continues(runs[-1][-1], gate):
            runs[-1] += gate
        else:
            runs.append(gate)
    for run in runs:
        rivals = {_home(file) for other in runs if other is not run for file in other}
        yield _source(sorted(run, key=lambda file: file.order), rivals, paths)


def _continues(earlier: File, gate: list[File]) -> bool:
    """Whether the sample count ran on. It starts anew with each acquisition, whatever the files are named."""
    try:
        before = Meta(earlier.path)
        after = Meta(next((file for file in gate if file.stream == earlier.stream), gate[0]).path)
        if before.start is None or not before.created or not after.created:
            return before.start is not None and after.start is not None and after.start > before.start
        apart = (after.created - before.created).total_seconds()
        if after.start is None:  # it was cut off
            return 0 < apart <= before.n_written / before.rate + 600
        return after.start > before.start and apart - after.start < 2
    except InputError:
        return False


def _source(run: list[File], rivals: set[Path], paths: list[Path]) -> Source:
    first, homes = run[0], set(map(_home, run))
    metas = [file.path for file in run]
    own = {*homes, *(path.parent for path in metas)}
    stems = {path.stem for path in metas}

    def is_named(sorting: Path) -> bool:
        named = [File.of(Path(Path(name).stem + ".meta")) for name in sorted_names(sorting)]
        return any(one and one.run == first.run and one.gate in {file.gate for file in run} for one in named)

    sortings = [
        one for home in homes for one in sortings_under(home, own) if home not in rivals or is_named(one)
    ]
    home = _home(first)
    for name in visible_names(home.parent):
        if (_SORTER_FOLDER.search(name) or name.startswith(first.run)) and not _GATE_FOLDER.fullmatch(name):
            sortings += filter(is_named, sortings_under(home.parent / name, depth=2))
    edges = [path for path in paths if (match := EDGE_FILE.fullmatch(path.name)) and match[1] in stems]
    is_gate = _GATE_FOLDER.fullmatch(home.name) and home not in rivals
    named = first.run + ("" if first.gate is None else f"_g{first.gate}")
    return run_source(
        home.name.removeprefix("catgt_") if is_gate else named,
        first.path if home in rivals else home,
        headers=[*metas, *edges],
        raw=[path for path in paths if path.suffix == ".bin" and path.stem in stems],
        sortings=sortings,
        scanned=r".*\.bin",
    )
