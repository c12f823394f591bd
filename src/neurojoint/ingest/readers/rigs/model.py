"""A run as any rig sees it: acquisitions, their devices, each device's streams, and a stream's files."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neurojoint.analysis.clocks import Clock
from neurojoint.fileio.filearrays import joined
from neurojoint.records import Channel, EventSeries, FileArray, Probe, Properties, Timing

Kind = Literal["wideband", "lfp"]


@dataclass(kw_only=True)
class Column:
    name: str
    gain: float = 1.0
    offset: float = 0.0
    unit: str = "unknown"
    site: Channel | None = None  # of an electrode; any other input becomes a series
    is_digital: bool = False  # its lines become events instead


@dataclass(kw_only=True, eq=False)
class Part:
    """One file of a stream."""

    path: Path
    label: str  # tells it from the stream's others: "g0_t1"
    timing: Timing  # by the header alone where there is no data
    data: FileArray | None  # (sample, column)
    n_written: int = 0  # samples that the header promises


@dataclass(kw_only=True, eq=False)
class Stream:
    name: str
    kind: Kind
    columns: list[Column]
    parts: list[Part] = field(default_factory=list)
    properties: Properties = field(default_factory=dict)

    @property
    def held(self) -> list[Part]:
        return [part for part in self.parts if part.data is not None]

    @property
    def timing(self) -> Timing:
        return end_to_end([part.timing for part in self.held])

    def data(self, choose: Any) -> FileArray:
        """What `choose` takes from each file, end to end."""
        return joined([choose(part.data) for part in self.held], axis=0)

    def is_continued_by(self, part: Part) -> bool:
        last = self.parts[-1].timing
        if last.rate != part.timing.rate:
            return False
        return start_of(part.timing) > stop_of(last) - 0.5 / (last.rate or 1)


@dataclass(kw_only=True, eq=False)
class Device:
    """A probe or a board, with a crystal of its own."""

    name: str
    probe: Probe | None = None
    streams: list[Stream] = field(default_factory=list)
    events: list[EventSeries] = field(default_factory=list)
    sync_lines: list[str] = field(default_factory=list)  # the events that may be the shared pulses
    stated_clock: Clock | None = None  # where the rig's software has aligned it

    def add(self, name: str, kind: Kind, columns: list[Column], part: Part) -> Stream:
        """A file that overlaps the last, or has other columns, begins another stream."""
        family = [stream for stream in self.streams if stream.name.partition(" (")[0] == name]
        for stream in family:
            if stream.columns == columns and stream.is_continued_by(part):
                break
        else:
            stream = Stream(name=f"{name} ({part.label})" if family else name, kind=kind, columns=columns)
            self.streams.append(stream)
        stream.parts.append(part)
        return stream

    @property
    def parts(self) -> list[Part]:
        return [part for stream in self.streams for part in stream.parts]

    @property
    def start(self) -> float:
        return min((start_of(part.timing) for part in self.parts), default=0.0)


@dataclass(kw_only=True, eq=False)
class Acquisition:
    """A time during which the devices' clocks ran on, whether or not anything was saved."""

    label: str
    began: datetime.datetime | None = None  # at its first sample, by the computer's clock
    devices: list[Device] = field(default_factory=list)

    def device(self, name: str) -> Device:
        if not any(device.name == name for device in self.devices):
            self.devices.append(Device(name=name))
        return next(device for device in self.devices if device.name == name)


def start_of(timing: Timing) -> float:
    return 0.0 if timing.segments is None else float(timing.segments[0, 1])


def stop_of(timing: Timing) -> float:
    return float(timing.intervals()[-1, 1]) if timing.n_samples else start_of(timing)


def end_to_end(timings: Sequence[Timing]) -> Timing:
    """Of files at one rate. Those that touch are one stretch."""
    rate, count = timings[0].rate or np.nan, 0
    segments: list[tuple[float, float]] = []
    for timing in timings:
        for first, start in () if timing.segments is None else timing.segments + [count, 0]:
            if not segments or abs((start - segments[-1][1]) * rate - (first - segments[-1][0])) > 0.5:
                segments.append((first, start))
        count += timing.n_samples
    return Timing(count, rate, np.array(segments, np.float64))


def flat_file(path: Path, n_columns: int, dtype: str, notes: list[str]) -> FileArray | None:
    """None if it is absent or empty."""
    size = path.stat().st_size if path.is_file() else 0
    n_samples, spare = divmod(size, n_columns * np.dtype(dtype).itemsize)
    if spare:
        notes.append(f"{path.name} is cut off within a sample; its last {spare} bytes were left out.")
    return FileArray(path=path, shape=(n_samples, n_columns), dtype=np.dtype(dtype)) if n_samples else None


def sites_of(probe: Any, names: Sequence[str], contacts: Sequence[int]) -> list[Channel]:
    """Channels at these contacts of one of probeinterface's probes."""
    scale = {"um": 1.0, "mm": 1e3, "m": 1e6}[probe.si_units]
    shanks, ids, sites = probe.shank_ids, probe.contact_ids, []
    for name, contact in zip(names, contacts, strict=True):
        place = dict(zip("xyz", (probe.contact_positions[contact] * scale).tolist(), strict=False))
        shank = "0" if shanks is None else str(shanks[contact]) or "0"
        contact_id = {} if ids is None else {"contact": str(ids[contact])}
        sites.append(Channel(source_id=name, group=shank, properties=dict(contact_id), **place))
    return sites
