"""Describes a run's files as devices and streams, and reads their digital lines."""

from functools import partial
from pathlib import Path

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.filearrays import some_columns
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.rigs import lines
from neurojoint.ingest.readers.rigs.assembly import Run
from neurojoint.ingest.readers.rigs.model import (
    Acquisition,
    Column,
    Device,
    Part,
    Stream,
    flat_file,
    sites_of,
)
from neurojoint.ingest.readers.spikeglx.layout import EDGE_FILE, File
from neurojoint.ingest.readers.spikeglx.meta import Meta
from neurojoint.records import Channel, EventSeries, Probe, Session, Timing
from neurojoint.records.known_properties import BAD

_SYNC_BIT = 6  # of a probe's last word, whose other bits are status flags


def read_run(source: Source, options: Options) -> Session:
    run, metas = Run(source, options), {}
    for file in filter(None, map(File.of, source.files)):
        with run.part(file.path.stem):
            metas[file] = Meta(file.path)
    # Without the number of its first sample, a file cannot be placed among the others.
    unnumbered = {file.label for file, meta in metas.items() if meta.start is None}
    unnumbered -= {file.label for file in metas if file.is_catgt}
    groups: dict[str, dict[File, Meta]] = {}
    for file, meta in metas.items():
        key = file.label if file.label in unnumbered else ""
        groups.setdefault(next(iter(groups), "") if file.is_catgt else key, {})[file] = meta
    for files in groups.values():
        run.acquisitions.append(_acquisition(run, files))
    return run.finish()


def _acquisition(run: Run, metas: dict[File, Meta]) -> Acquisition:
    first = next(iter(metas))
    acquisition = Acquisition(label=first.label, began=metas[first].created)
    # 0 s is the first saved sample, as for a sorter. All devices begin their files together.
    origins = {file.device: metas[file].start for file in reversed(metas) if file.label == first.label}
    original = {file.stream for file in metas if not file.is_catgt and _bin(file).is_file()}
    has_catgt = {file.stream for file in metas if file.is_catgt and _bin(file).is_file()}
    described: dict[Stream, Meta] = {}
    for file, meta in metas.items():
        device = acquisition.device(file.device)
        origin = origins.get(file.device, origins[first.device])
        start = 0.0 if meta.start is None or origin is None else meta.start - origin
        is_spare = file.stream in (original if file.is_catgt else has_catgt - original)
        part = _part(run, file, meta, start, is_spare)
        columns = _electrodes(run, device, file, meta) if file.band else _inputs(file, meta)
        name = f"{file.stream}.{'tcat' if file.is_catgt else 'original'}" if is_spare else file.stream
        stream = device.add(name, "lfp" if file.band == "lf" else "wideband", columns, part)
        stream.properties = stream.properties or meta.properties
        described.setdefault(stream, meta)
    for device in acquisition.devices:
        held = [stream for stream in device.streams if stream.held]
        for stream in held:
            if stream.kind == "wideband" or all(other.kind == "lfp" for other in held):
                (_probe_lines if device.probe else _board_lines)(run, device, stream, described[stream])
        for file in metas if not held else ():
            if file.device == device.name:
                with run.part("CatGT's edge times"):
                    _extracted_edges(run, device, file, metas[file])
        _note_if_high_passed(run, held, described)
    return acquisition


def _bin(file: File) -> Path:
    return file.path.with_suffix(".bin")


def _part(run: Run, file: File, meta: Meta, start: float, is_spare: bool) -> Part:
    path = _bin(file)
    data = flat_file(path, meta.n_columns, "<i2", run.session.notes)
    n_samples = data.shape[0] if data else meta.n_written
    if is_spare and data:
        run.note(f"Voltages come from the original files, so CatGT's {path.name} is only referred to.")
    elif not is_spare and not data:
        run.note(f"{path.name} is missing or empty, so its samples and pulses were not read.")
    elif data and not meta.n_written:
        run.note(
            f"The run was cut off: {file.path.name} was never finished. The {n_samples / meta.rate:.6g} s in "
            f"{path.name} were taken as they are."
        )
    elif data and abs(n_samples - meta.n_written) > 1:
        run.note(
            f"{path.name} holds {n_samples / meta.rate:.6g} s, but its .meta says "
            f"{meta.n_written / meta.rate:.6g} s: "
            + ("it is truncated. Copy it again if you can." if n_samples < meta.n_written else "check both.")
        )
    timing = Timing.regular(n_samples, meta.rate, start)
    return Part(
        path=path, label=file.label, timing=timing, data=None if is_spare else data, n_written=meta.n_written
    )


def _electrodes(run: Run, device: Device, file: File, meta: Meta) -> list[Column]:
    numbers, probe, gains = meta.sites, meta.probe(), meta.gains(file.stream)
    names = list(map(str, numbers))
    if probe is not None and max(numbers, default=0) < probe.get_contact_count():
        sites = sites_of(probe, names, numbers)
    else:
        sites = [Channel(source_id=name) for name in names]
        run.note(
            f"The .meta of {file.device} does not give the geometry of a probe that probeinterface knows."
        )
    for site, is_unused in zip(sites, meta.unused, strict=True):
        site.tags = [BAD] * is_unused
    device.probe = device.probe or Probe(
        name=device.name,
        description=probe and probe.annotations.get("description"),
        properties={name: value for name, value in meta.properties.items() if name.startswith("imDatPrb_")},
    )
    unit = "unknown" if gains is None else "uV"
    columns = [
        Column(name=name, site=site, unit=unit, gain=1.0 if gains is None else float(gains[place]))
        for place, (name, site) in enumerate(zip(names, sites, strict=True))
    ]
    return columns + [Column(name="SY", is_digital=True)] * meta.counts[2]


def _named(device: str, line: str) -> str:
    return line if device == "nidq" else f"{device}.{line}"


def _inputs(file: File, meta: Meta) -> list[Column]:
    gains = meta.gains(file.stream)
    n_analog = sum(meta.counts[:3]) if file.device == "nidq" else meta.counts[0]
    return [
        Column(
            name=_named(file.device, name),
            gain=1.0 if gains is None else float(gains[place]),
            unit="unknown" if gains is None else "V",
            is_digital=place >= n_analog,
        )
        for place, name in enumerate(meta.names)
    ]


def _scan(
    run: Run, stream: Stream, columns: list[int], names: list[str], levels: lines.Levels, period: float | None
) -> list[EventSeries]:
    array = stream.data(partial(some_columns, columns=columns))
    return lines.scan(array, stream.timing, names, levels, run.session.notes, period)


def _probe_lines(run: Run, device: Device, stream: Stream, meta: Meta) -> None:
    if not meta.counts[2]:
        return
    word, period = [sum(meta.counts[:2])], meta.number("syncSourcePeriod") or 1.0
    if "imProbeOpt" in meta.fields:  # the 3A prototypes had 16 inputs there
        names = [_named(device.name, f"SY{bit}") for bit in range(16)]
        device.events += _scan(run, stream, word, names, lines.bits(list(range(16))), None)
        device.sync_lines = names
    else:
        device.sync_lines = [_named(device.name, "sync")]
        device.events += _scan(run, stream, word, device.sync_lines, lines.bits([_SYNC_BIT]), period)


def _board_lines(run: Run, device: Device, stream: Stream, meta: Meta) -> None:
    is_box = device.name != "nidq"
    first, count = (meta.counts[0], meta.counts[1]) if is_box else (sum(meta.counts[:3]), meta.counts[3])
    if count:
        names = [_named(device.name, f"XD{line}") for line in range(16 * count)]
        words, levels = list(range(first, first + count)), lines.bits(list(range(16 * count)))
        device.events += _scan(run, stream, words, names, levels, None)
    number, sync = int(meta.number("syncNiChan") or 0), [_named(device.name, "sync")]
    if is_box and meta.counts[2]:
        device.events += _scan(run, stream, [first + count], sync, lines.bits([_SYNC_BIT]), None)
    elif meta.number("syncNiChanType") == 1:
        # It counts among the analog inputs that were acquired, of which some may not have been saved.
        saved = meta.numbers("snsSaveChanSubset") or list(range(meta.n_columns))
        if number in saved[:first]:
            place = saved.index(number)
            threshold = (meta.number("syncNiThresh") or 1.1) / stream.columns[place].gain
            device.events += _scan(run, stream, [place], sync, lambda values: values > threshold, None)
    else:
        sync = [f"XD{number}"]
    device.sync_lines = sync


def _extracted_edges(run: Run, device: Device, file: File, meta: Meta) -> None:
    """CatGT lists the rises of the lines that it was asked for, and may write no .bin."""
    start = next(
        part.timing.times_at(np.zeros(1, int))[0] for part in device.parts if part.path == _bin(file)
    )
    for path in run.source.files:
        if (match := EDGE_FILE.fullmatch(path.name)) and match[1] == file.path.stem:
            try:
                times = start + np.array(read_text(path).split(), np.float64)
            except ValueError as error:
                raise InputError(path, "it is not a list of times", "Run CatGT again.") from error
            line, is_sync = _extracted_line(file, meta, int(match["word"]), int(match["bit"]))
            device.events.append(EventSeries(name=_named(device.name, line), start=times))
            if is_sync:
                device.sync_lines = [_named(device.name, line)]


def _extracted_line(file: File, meta: Meta, word: int, bit: int) -> tuple[str, bool]:
    """Its name, as if it had been read from the .bin, and whether it carries the sync pulses."""
    if file.device == "nidq":
        line = 16 * max(word - sum(meta.counts[:3]), 0) + bit
        return f"XD{line}", meta.number("syncNiChanType") == 0 and meta.number("syncNiChan") == line
    if not file.band and word < sum(meta.counts[:2]):
        return f"XD{bit}", False
    if bit == _SYNC_BIT and "imProbeOpt" not in meta.fields:
        return "sync", True
    return f"SY{bit}", "imProbeOpt" in meta.fields


def _note_if_high_passed(run: Run, held: list[Stream], metas: dict[Stream, Meta]) -> None:
    if any(stream.kind == "lfp" for stream in held):
        return
    cut = [
        stream.name
        for stream in held
        if any(metas[stream].numbers("acqApLfSy")[1:2])
        or "-apfilter" in metas[stream].properties.get("catGTCmdline0", "")  # type: ignore[operator]
    ]
    if cut:
        run.note(
            f"{listed(cut)} is a spike band, and its .lf.bin is not here. LFP made from it lacks what the "
            "probe or CatGT filtered out."
        )
