"""Finds out which files a sorting was made from, and gives its spikes their times on the run's clock."""

import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import positive
from neurojoint.fileio.npyfile import map_npy
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers import phy
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.rigs.lines import shortened
from neurojoint.ingest.readers.rigs.model import Device, Part, Stream, start_of, stop_of
from neurojoint.records import Sorting, Timing

_SLACK = 0.1  # s by which a sorter's padding may put a spike beyond the end
_SPIKE_SECONDS = 0.003  # further than this beyond a file, a spike is in the next
_NUMBERED_PROBE = re.compile(r"imec\d+")


@dataclass(frozen=True)
class Sortable:
    """One wideband file."""

    device: Device
    stream: Stream
    part: Part
    channels: dict[int, int]  # the session's channel for each electrode's column


def add_sortings(builder: SessionBuilder, source: Source, files: list[Sortable], options: Options) -> None:
    folders = [path.parent for path in source.files if path.name == "spike_times.npy"]
    home = source.path if source.path.is_dir() else source.path.parent
    by_probe: dict[str, list[Sorting]] = {}
    # Phy writes cluster_info.tsv when a person saves.
    curated = [folder for folder in folders if (folder / "cluster_info.tsv").is_file()]
    ranks = {}
    for folder in folders:
        name = os.path.relpath(folder, home).removeprefix("../")
        with builder.part(f"the sorting in {name}"):
            params = phy.read_params(folder)
            chosen = _sorted_files(folder, name, params, files)
            sorting = Sorting(name=chosen[0].device.name if name == "." else name)
            _add_units(builder, sorting, folder, params, chosen, files, options)
            builder.session.sortings.append(sorting)
            ranks[sorting.name] = folder not in curated
            by_probe.setdefault(chosen[0].device.name, []).append(sorting)
    for probe, rivals in by_probe.items():
        _choose_main(builder, probe, sorted(rivals, key=lambda sorting: ranks[sorting.name]))


def _choose_main(builder: SessionBuilder, probe: str, sortings: list[Sorting]) -> None:
    """Sortings of other shanks or other times hold other cells, and are main ones too."""
    covered: list[tuple[set, np.ndarray]] = []
    for sorting in sortings:
        units = [unit for unit in builder.session.units if unit.sorting == sorting.name]
        shanks = {unit.group for unit in units}
        times = intervals.merge(next((unit.observed for unit in units if unit.observed is not None), []))
        sorting.is_main = not any(
            (shanks & theirs or None in shanks | theirs)
            and intervals.duration(intervals.intersect(times, when)) > _SLACK
            for theirs, when in covered
        )
        if sorting.is_main:
            covered.append((shanks, times))
    if others := [sorting.name for sorting in sortings if not sorting.is_main]:
        builder.note(
            f"{probe} has several sortings. {sortings[0].name} is the main one (one saved by Phy goes first, "
            f"then the first by name), so questions and results leave out {listed(others)}. To switch, "
            "annotate Sorting with is_main=true."
        )


def _shared(first: tuple[str, ...], second: tuple[str, ...]) -> int:
    return len(os.path.commonprefix([[part.lower() for part in parts] for parts in (first, second)]))


def _best(files: list[Sortable], score: Any) -> list[Sortable]:
    scores = [score(file) for file in files]
    return [file for file, own in zip(files, scores, strict=True) if own == max(scores)]


def _sorted_files(folder: Path, name: str, params: dict[str, Any], files: list[Sortable]) -> list[Sortable]:
    """By the paths in params.py, else by the probe's name, else by where the sorting lies."""
    written = [PureWindowsPath(path).parts[::-1] for path in phy.sorted_files(params)]
    named = [
        _best(files, lambda file, path=path: _shared(file.part.path.parts[::-1], path)) for path in written
    ]
    pairs = zip(named, written, strict=True)
    if named and all(len(found) == 1 and found[0].part.path.name == path[0] for found, path in pairs):
        return [found[0] for found in named]
    _check_probe_is_here(folder, [name, *(path[0] for path in written)], files)
    for text in (name, *(path[0] for path in written[:1])):
        files = _best(
            files,
            lambda file, text=text: bool(re.search(rf"{re.escape(file.device.name)}(?!\d)", text, re.I)),
        )
    files = _best(files, lambda file: _shared(file.part.path.parent.parts, folder.parts))
    if len({file.device.name for file in files}) != 1:
        probes = listed(file.device.name for file in files) or "there is none with a wideband stream"
        remedy = "Put it in its probe's folder, or set dat_path in its params.py to the raw file."
        raise InputError(folder, f"nothing says which probe it is of ({probes})", remedy)
    return [file for file in files if _family(file) == _family(files[0])]


def _check_probe_is_here(folder: Path, texts: list[str], files: list[Sortable]) -> None:
    """Otherwise the sorting of a probe that was not copied would go to the one that was."""
    here = {file.device.name for file in files if _NUMBERED_PROBE.fullmatch(file.device.name)}
    named = {probe for text in texts for probe in _NUMBERED_PROBE.findall(text.lower())}
    if here and named and not here & named:
        cause = f"it is of {listed(sorted(named))}, of which the run has no readable .ap.meta"
        raise InputError(folder, cause, "Copy that file from the rig into the probe's folder.")


def _family(file: Sortable) -> str:
    return file.stream.name.partition(" (")[0]


def _timings(
    builder: SessionBuilder,
    folder: Path,
    params: dict[str, Any],
    chosen: list[Sortable],
    files: list[Sortable],
) -> list[Timing]:
    """Those of the files that were sorted, end to end."""
    rate = chosen[0].part.timing.rate or np.nan
    last = int(np.asarray(map_npy(folder / "spike_times.npy")).astype(np.int64).max(initial=0))
    family = [file for file in files if _family(file) == _family(chosen[0])]
    names = [PureWindowsPath(path).name for path in phy.sorted_files(params)]
    for some in (chosen, family[family.index(chosen[0]) :]):
        parts = [file.part for file in some]
        if len(parts) > 1 and any("_tcat." in name for name in names):  # CatGT fills the gaps
            start = start_of(parts[0].timing)
            return [Timing.regular(round((stop_of(parts[-1].timing) - start) * rate), rate, start)]
        present = [part.timing for part in parts]
        written = [shortened(part.timing, max(part.n_written, part.timing.n_samples)) for part in parts]
        slack = _SLACK if parts[-1] is family[-1].part else _SPIKE_SECONDS
        for timings in (present, written):
            if last < sum(timing.n_samples for timing in timings) + slack * rate:
                if len(parts) > max(len(names), 1):
                    builder.note(
                        f"{folder.name} does not list the files that were sorted. They were taken to be "
                        f"{listed(part.label for part in parts)}, end to end."
                    )
                return timings
    if len(family) > 1:
        cause = f"its spikes run to {last / rate:.1f} s, beyond all of {_family(chosen[0])}"
        raise InputError(folder, cause, "If it is of several runs joined, ingest that folder by itself.")
    if present[0].n_samples:
        builder.note(
            f"The spikes in {folder.name} run to {last / rate:.1f} s, but {parts[0].path.name} holds "
            f"{present[0].n_samples / rate:.1f} s. Check that it is whole, and was sorted by itself."
        )
    return [shortened(present[0], last + 1)]


def _add_units(
    builder: SessionBuilder,
    sorting: Sorting,
    folder: Path,
    params: dict[str, Any],
    chosen: list[Sortable],
    files: list[Sortable],
    options: Options,
) -> None:
    session, rate = builder.session, chosen[0].part.timing.rate or np.nan
    if abs((stated := positive(params.get("sample_rate")) or rate) - rate) > 0.01 * rate:
        cause = f"it gives {stated:g} Hz, but {chosen[0].part.path.name} has {rate:g} Hz"
        raise InputError(folder / "params.py", cause, "Correct sample_rate, or move the sorting away.")
    output = phy.read_sorting(folder, rate, unit_labels=options.unit_labels)
    timings = _timings(builder, folder, params, chosen, files)
    firsts = np.cumsum([0, *(timing.n_samples for timing in timings)])

    def on_clock(seconds: Any) -> np.ndarray:
        samples = np.round(np.minimum(seconds * rate, 2.0**60)).astype(np.int64)
        owners = np.clip(firsts.searchsorted(samples, side="right") - 1, 0, len(timings) - 1)
        times = np.minimum(samples, 0) / rate
        for owner in np.unique(owners):
            own = owners == owner
            times[own] += timings[owner].times_at(np.maximum(samples[own] - firsts[owner], 0))
        return times

    recorded = intervals.merge(np.vstack([timing.intervals() for timing in timings]))
    channels = _channels(builder, output, params, chosen[0], sorting.name)
    for unit in output.units:
        peak = channels.get(-1 if unit.peak_channel is None else unit.peak_channel)
        session.units.append(
            dataclasses.replace(
                unit,
                spike_times=on_clock(unit.spike_times),
                observed=recorded
                if unit.observed is None
                else intervals.intersect(recorded, on_clock(unit.observed)),
                peak_channel=peak,
                group=None if peak is None else session.channels[peak].group,
                sorting=sorting.name,
                properties=unit.properties | {"probe_name": chosen[0].device.name},
            )
        )
    session.properties |= {f"{sorting.name}.{name}": value for name, value in output.properties.items()}
    builder.note(*(f"{sorting.name}: {note}" for note in output.notes))


def _channels(
    builder: SessionBuilder, output: phy.SorterOutput, params: dict[str, Any], file: Sortable, name: str
) -> dict[int, int]:
    """The session's channel for each of the sorter's, which may have been given only some of them."""
    sites = {column: builder.session.channels[channel] for column, channel in file.channels.items()}
    count = params.get("n_channels_dat", len(sites))
    if count in (len(sites), len(file.stream.columns)):
        channels = file.channels if count != len(sites) else dict(enumerate(file.channels.values()))
        if all(site.x is None for site in sites.values()):
            for column in channels.keys() & output.positions.keys():
                site = builder.session.channels[channels[column]]
                site.x, site.y = output.positions[column]
        return channels
    placed = {
        (round(site.x), round(site.y)): file.channels[column]
        for column, site in sites.items()
        if site.x is not None and site.y is not None
    }
    theirs = {column: (round(x), round(y)) for column, (x, y) in output.positions.items()}
    # Channel maps differ in where they put x = 0, and only one shift may fit.
    anchor = next(iter(theirs.values()), (0, 0))
    shifts = {x - anchor[0] for x, y in placed if y == anchor[1]}
    fitting = [shift for shift in shifts if all((x + shift, y) in placed for x, y in theirs.values())]
    if theirs and (0 in fitting or len(fitting) == 1):
        shift = 0 if 0 in fitting else fitting[0]
        return {column: placed[x + shift, y] for column, (x, y) in theirs.items()}
    builder.note(
        f"{name}: {count} channels were sorted, which cannot be told among the {len(sites)} of "
        f"{file.device.name}, so its units have no peak channel."
    )
    return {}
