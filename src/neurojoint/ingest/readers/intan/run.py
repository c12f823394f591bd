"""Describes Intan's three ways of saving as the streams of one device."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed, parse_time
from neurojoint.fileio.filearrays import joined, open_array
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.intan.header import (
    AMPLIFIER,
    DIGITAL,
    HEADER_NAMES,
    STIMULATION,
    TEMPERATURE,
    Header,
    Input,
    file_of,
)
from neurojoint.ingest.readers.rigs import lines
from neurojoint.ingest.readers.rigs.assembly import Run
from neurojoint.ingest.readers.rigs.model import Acquisition, Column, Device, Part, Stream, flat_file
from neurojoint.records import Channel, FileArray, Session, Timing, flatten_properties

_DEGREES_PER_BIT = 0.01
_CURRENT_BITS = 0xFF  # of a stimulation word; the others are its sign and flags


def read_run(source: Source, options: Options) -> Session:
    run, device = Run(source, options), Device(name="intan")
    paths = [path for path in (*source.files, *source.raw_files) if path.suffix in (".rhd", ".rhs")]
    headers = [Header(path) for path in paths]
    scans: dict[Stream, tuple[str, list[Input]]] = {}
    for header in headers:
        add = _add_folder if header.path.name in HEADER_NAMES else _add_file
        scans |= add(run, device, header)
    for stream, (signal, channels) in scans.items():
        if stream.held and (signal in DIGITAL or signal == STIMULATION):
            _add_pulses(run, device, stream, signal, channels)
    stamp = re.search(r"\d{6}_\d{6}$", source.name)
    began = parse_time(stamp[0], ["%y%m%d_%H%M%S"]) if stamp else None
    run.acquisitions.append(Acquisition(label=source.name, began=began, devices=[device]))
    run.session.properties |= flatten_properties(headers[0].settings, "intan")
    return run.finish()


def _columns(signal: str, channels: list[Input], *, is_signed: bool) -> list[Column]:
    if signal in DIGITAL:
        return [Column(name=signal, is_digital=True)]
    columns = []
    for channel in channels:
        native = channel["native_channel_name"]
        name = channel.get("custom_channel_name") or native
        column = Column(name=name, is_digital=signal == STIMULATION)
        if "gain" in channel:  # neo knows it for the usual boards only
            column.gain, column.offset, column.unit = (
                float(channel["gain"]),
                channel["offset"],
                channel["units"],
            )
        if signal == TEMPERATURE:
            column.gain = _DEGREES_PER_BIT
        if signal == AMPLIFIER:
            column.offset *= not is_signed
            known = {"name": name if name != native else None}
            if channel["electrode_impedance_magnitude"]:
                known["impedance"] = channel["electrode_impedance_magnitude"]
                known["impedance_phase"] = channel["electrode_impedance_phase"]
            column.site = Channel(
                source_id=native, group=native.split("-")[0], properties=flatten_properties(known)
            )
        columns.append(column)
    return columns


def _every(timing: Timing, step: int, n_samples: int) -> Timing:
    """Of a signal that is sampled more slowly."""
    assert timing.segments is not None and timing.rate
    return lines.shortened(Timing(n_samples, timing.rate / step, timing.segments / [step, 1]), n_samples)


def _counted(array: FileArray, rate: float) -> Timing:
    with open_array(array) as counter:
        return lines.counted(counter, array.shape[0], rate, array.path)


def _add_file(run: Run, device: Device, header: Header) -> dict[Stream, tuple[str, list[Input]]]:
    path, added = header.path, {}
    if not header.n_blocks:
        raise InputError(path, "it holds a header and no samples", run.remedy)
    if header.spare_bytes:
        run.note(f"{path.name} is truncated; the {header.spare_bytes} bytes of its last block were left out.")
    timing = _counted(header.attached("timestamp"), header.rate)
    for signal, channels in header.signals.items():
        columns = _columns(signal, channels, is_signed=False)
        data = header.attached(header.field_of(signal), len(columns))
        own = _every(timing, header.block_samples // data.block_samples, data.shape[0])
        part = Part(path=path, label="", timing=own, data=data)
        added[device.add(signal, "wideband", columns, part)] = signal, channels
    return added


def _add_folder(run: Run, device: Device, header: Header) -> dict[Stream, tuple[str, list[Input]]]:
    folder, notes = header.path.parent, run.session.notes
    counter = flat_file(folder / "time.dat", 1, header.block["timestamp"].base.str, notes)
    timing = _counted(counter, header.rate) if counter else Timing.regular(0, header.rate)
    added, absent = {}, []

    def add(name: str, signal: str, channels: list[Input], path: Path, data: FileArray | None) -> None:
        columns = _columns(signal, channels, is_signed=True)
        own = _timing_of(run, header, signal, timing, data)
        part = Part(path=path, label="", timing=own, data=data, n_written=timing.n_samples)
        added[device.add(name, "wideband", columns, part)] = signal, channels

    for signal, channels in header.signals.items():
        dtype, path = "<i2" if signal == AMPLIFIER else "<u2", folder / f"{signal}.dat"
        singles = [(one, flat_file(folder / file_of(signal, one), 1, dtype, notes)) for one in channels]
        present = [(one, array) for one, array in singles if array]
        if not present:
            data = flat_file(path, 1 if signal in DIGITAL else len(channels), dtype, notes)
            add(signal, signal, channels, path, data)
            absent += [path.name] * (data is None and signal != TEMPERATURE)
            continue
        absent += [file_of(signal, one) for one, array in singles if not array and signal != STIMULATION]
        longest = max(array.shape[0] for _, array in present)
        whole = [(one, array) for one, array in present if signal == AMPLIFIER and array.shape[0] == longest]
        if whole:
            data = joined([array for _, array in whole], axis=1)
            add(signal, signal, [one for one, _ in whole], data.path, data)
        for one, array in present:
            if signal != AMPLIFIER or array.shape[0] < longest:
                add(array.path.stem, signal, [one | {"native_order": 0}], array.path, array)
    if absent:
        run.note(f"The header lists signals whose files are missing or empty: {listed(absent)}.")
    if counter is None and any(stream.held for stream in added):
        run.note("There is no time.dat, so the samples start at 0 s and gaps are unknown.")
    return added


def _timing_of(run: Run, header: Header, signal: str, timing: Timing, data: FileArray | None) -> Timing:
    if data is None:
        return timing
    count, longest = data.shape[0], timing.n_samples
    if not longest and (amplifier := header.path.with_name("amplifier.dat")).is_file():
        longest = amplifier.stat().st_size // (2 * len(header.signals.get(AMPLIFIER, [0])))
    # Intan repeats the values of slow signals to fill these files. Other programs may not.
    step = round(header.rate / float(header.signals[signal][0]["sampling_rate"]))
    if count * step == longest:
        return _every(timing, step, count)
    if timing.n_samples and count != timing.n_samples:
        run.note(
            f"{data.path.name} holds {count / header.rate:.6g} s, but time.dat covers "
            f"{timing.n_samples / header.rate:.6g} s: one of them is truncated. Copy it again if you can."
        )
    return lines.shortened(timing, count)


def _add_pulses(run: Run, device: Device, stream: Stream, signal: str, channels: list[Input]) -> None:
    names = [one["custom_channel_name"] or one["native_channel_name"] for one in channels]
    levels = (
        _has_current if signal == STIMULATION else lines.bits([int(one["native_order"]) for one in channels])
    )
    scan = partial(lines.scan, stream.data(lambda array: array), stream.timing, names, levels)
    kind = "manipulation" if signal == STIMULATION else "event"
    device.events += [replace(events, kind=kind) for events in scan(run.session.notes)]  # type: ignore[arg-type]
    if signal == STIMULATION and any(events.kind == kind for events in device.events):
        run.note("Stimulation is stored as the times when a current flowed. Its amplitudes were left out.")


def _has_current(words: np.ndarray) -> np.ndarray:
    return words & _CURRENT_BITS != 0
