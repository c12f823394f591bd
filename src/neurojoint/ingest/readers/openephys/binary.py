"""The binary format: JSON that describes flat files and NumPy arrays."""

import json
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.analysis.clocks import MAX_DRIFT, Clock
from neurojoint.errors import InputError
from neurojoint.fileio.filearrays import open_array
from neurojoint.fileio.npyfile import map_npy
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.readers.openephys.experiments import (
    Experiments,
    began_at,
    column_of,
    messages,
    settings_of,
)
from neurojoint.ingest.readers.openephys.layout import STRUCTURE, number_in
from neurojoint.ingest.readers.rigs import lines
from neurojoint.ingest.readers.rigs.model import Acquisition, Column, Device, Part, flat_file, sites_of
from neurojoint.records import FileArray, Probe, Timing, flatten_properties

Entry = dict[str, Any]
_FASTEST_LFP = 2500.0  # Hz


@dataclass
class _Recording:
    run: Experiments
    folder: Path
    acquisition: Acquisition
    streams: list[Entry]
    settings: Path
    prefix: str  # of the names of a further node's streams


def add_recordings(run: Experiments) -> None:
    folders = [path.parent for path in run.source.files if path.name == STRUCTURE]
    folders.sort(key=lambda one: (number_in(one.parent, "experiment"), number_in(one, "recording"), one))
    owners: dict[str, Path] = {}
    for folder in folders:
        with run.part(os.path.relpath(folder, run.path)):
            try:
                _add_recording(run, folder, owners)
            except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
                cause = f"it is not as Open Ephys writes it ({type(error).__name__}: {error})"
                raise InputError(folder / STRUCTURE, cause, run.remedy) from error


def _add_recording(run: Experiments, folder: Path, owners: dict[str, Path]) -> None:
    structure = json.loads(read_text(folder / STRUCTURE, []))
    node, number = folder.parent.parent, number_in(folder.parent, "experiment")
    acquisition = run.experiment(number, node)
    if not acquisition.devices:
        acquisition.began = began_at(folder / "sync_messages.txt") or acquisition.began
    streams = structure.get("continuous") or []
    is_further = any(owners.setdefault(_folder(entry), node) != node for entry in streams)
    recording = _Recording(
        run, folder, acquisition, streams, settings_of(node, number), f"{node.name}/" * is_further
    )
    run.session.properties |= flatten_properties(structure.get("GUI version"), "gui_version")
    for entry in streams:
        with run.part(f"the stream {_folder(entry)}"):
            _add_stream(recording, entry)
    for entry in structure.get("events") or []:
        with run.part(f"the events of {_folder(entry)}"):
            _add_events(recording, entry)
    if structure.get("spikes"):
        run.note("The threshold crossings that Open Ephys detected online, under spikes/, were left out.")


def _folder(entry: Entry) -> str:
    return re.split(r"[/\\]", entry["folder_name"])[0]


def _stream_name(recording: _Recording, entry: Entry) -> str:
    counts = Counter(other.get("stream_name") for other in recording.streams)
    return name if (name := entry.get("stream_name")) and counts[name] == 1 else _folder(entry)


def _is_probe(entry: Entry) -> bool:
    is_source = re.search("neuropix|onebox", _folder(entry), re.IGNORECASE)
    return bool(is_source) and "ADC" not in _folder(entry)


def _is_lfp(entry: Entry) -> bool:
    return float(entry["sample_rate"]) <= _FASTEST_LFP


def _device_name(recording: _Recording, entry: Entry) -> str:
    """The two bands of a Neuropixels probe are streams of their own."""
    name = _stream_name(recording, entry)
    if _is_probe(entry) and _is_lfp(entry) and (numbered := re.fullmatch(r"(.+\.)(\d+)", name)):
        return f"{numbered[1]}{int(numbered[2]) - 1}"
    return re.sub(r"-(AP|LFP)$", "", name) if _is_probe(entry) else name


def _add_stream(recording: _Recording, entry: Entry) -> None:
    run, rate = recording.run, float(entry["sample_rate"])
    folder, name = recording.folder / "continuous" / _folder(entry), _stream_name(recording, entry)
    columns = [
        column_of(
            recording.prefix + name,
            channel["channel_name"],
            float(channel["bit_volts"]),
            channel.get("units", ""),
            "NI-DAQ" in folder.name or channel.get("type") in (1, 2),
        )
        for channel in entry["channels"]
    ]
    if not columns or not rate > 0:
        raise InputError(recording.folder / STRUCTURE, "it lacks the channels or the rate", run.remedy)
    path = folder / "continuous.dat"
    data = flat_file(path, len(columns), "<i2", run.session.notes)
    shown = os.path.relpath(path, run.path)
    timing = _timing(recording, entry, folder, data)
    n_written = timing.n_samples
    if data is None:
        run.note(f"{shown} is missing or empty, so its samples were not read.")
    elif data.shape[0] != n_written:
        run.note(
            f"{shown} holds {data.shape[0] / rate:.6g} s, but its sample numbers cover "
            f"{n_written / rate:.6g} s: one of them is truncated. Copy it again if you can."
        )
        timing = lines.shortened(timing, data.shape[0])
    device = recording.acquisition.device(_device_name(recording, entry))
    if _is_probe(entry):
        _place(recording, entry, device, columns)
    label = f"{recording.acquisition.label}/{recording.folder.name}"
    part = Part(path=path, label=label, timing=timing, data=data, n_written=n_written)
    stream = device.add(recording.prefix + name, "lfp" if _is_lfp(entry) else "wideband", columns, part)
    described = {key: value for key, value in entry.items() if key != "channels"}
    stream.properties |= flatten_properties(described | {"history": entry["channels"][0].get("history")})
    if device.stated_clock is None:
        device.stated_clock = _stated_clock(folder, timing)
    words = [place for place, column in enumerate(columns) if column.is_digital]
    if words and data and not _is_lfp(entry) and not _has_edges(recording, entry):
        word = FileArray(
            path=path,
            shape=(data.shape[0], 1),
            dtype=data.dtype,
            byte_offset=2 * words[0],
            block_bytes=2 * len(columns),
        )
        device.events += lines.scan(
            word, timing, [f"{device.name}/TTL1"], lambda values: values != 0, run.session.notes, period=1.0
        )


def _has_edges(recording: _Recording, entry: Entry) -> bool:
    return any((recording.folder / "events" / _folder(entry)).glob("TTL*/*states.npy"))


def _array(path: Path) -> FileArray:
    """Of one axis. After a crash the header says that there are no values, so the file's size counts."""
    with open(path, "rb") as file:
        try:
            major, _ = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            dtype = read(file)[2]
        except ValueError as error:
            raise InputError(path, "it is not a NumPy file", Experiments.remedy) from error
        if dtype.hasobject or not dtype.itemsize:
            raise InputError(path, "it holds neither numbers nor text", Experiments.remedy)
        count = (path.stat().st_size - file.tell()) // dtype.itemsize
        return FileArray(path=path, shape=(count,), dtype=dtype, byte_offset=file.tell())


def _values(path: Path) -> np.ndarray:
    array = _array(path)
    return np.fromfile(path, array.dtype, array.shape[0], offset=array.byte_offset)


def _first_of(folder: Path, *names: str) -> Path | None:
    return next(filter(Path.is_file, (folder / f"{name}.npy" for name in names)), None)


def _numbers_in(folder: Path) -> Path | None:
    """Version 0.6 renamed them, and put seconds under the old name."""
    path = _first_of(folder, "sample_numbers", "timestamps")
    return path if path and _array(path).dtype.kind in "iu" else None


def _timing(recording: _Recording, entry: Entry, folder: Path, data: FileArray | None) -> Timing:
    rate, path = float(entry["sample_rate"]), _numbers_in(folder)
    if path and (numbers := _array(path)).shape[0]:
        with open_array(numbers) as counter:
            return lines.counted(counter, numbers.shape[0], rate, path)
    sync = recording.folder / "sync_messages.txt"
    processor = entry.get("source_processor_id")
    patterns = (
        rf"\({processor}\) - {re.escape(entry.get('stream_name', ''))} @ [\d.]+ Hz: (\d+)",
        rf"Id: {processor} subProcessor: {entry.get('source_processor_sub_idx')} start time: (\d+)@",
    )
    text = read_text(sync, []) if sync.is_file() else ""
    first = next(filter(None, (re.search(pattern, text) for pattern in patterns)), None)
    if data:
        start = "the sample that sync_messages.txt names" if first else "0 s, which its events may not"
        recording.run.note(
            f"{folder.name} has no sample numbers. It starts at {start}, and gaps are unknown."
        )
    return Timing.regular(data.shape[0] if data else 0, rate, int(first[1]) / rate if first else 0.0)


def _stated_clock(folder: Path, timing: Timing) -> Clock | None:
    """From the seconds that the synchronizer saved, which are -1 until it has locked."""
    path = _first_of(folder, "synchronized_timestamps", "timestamps")
    with suppress(InputError):
        if path and (seconds := map_npy(path)).dtype.kind == "f" and min(len(seconds), timing.n_samples) > 2:
            last = min(len(seconds), timing.n_samples) - 1
            (early, late), own = (
                seconds[[last // 2, last]].tolist(),
                timing.times_at(np.array([last // 2, last])),
            )
            drift = (late - early) / (own[1] - own[0]) - 1
            if early >= 0 and abs(drift) < MAX_DRIFT:
                return Clock(round(early - (1 + drift) * own[0], 7), round(drift, 10))
    return None


def _place(recording: _Recording, entry: Entry, device: Device, columns: list[Column]) -> None:
    import probeinterface

    electrodes = [column for column in columns if column.site]
    names = [re.sub(r"^(AP|LFP|CH)", "", column.name) for column in electrodes]
    for column, name in zip(electrodes, names, strict=True):
        assert column.site
        column.site.source_id = name
    try:
        with warnings.catch_warnings(action="ignore"):
            probe = probeinterface.read_openephys_neuropixels(recording.settings, stream_name=_folder(entry))
        # A Channel Map or a record node may reorder channels or save only some, and their names tell which.
        numbers = [int(name) - ("0" not in names) for name in names]  # some versions count from 0
        is_whole = probe.get_contact_count() > max(numbers)
        is_whole &= probe.get_contact_count() >= 384 or probe.get_contact_count() != len(names)
        sites = sites_of(probe, names, numbers if is_whole else range(probe.get_contact_count()))
    except Exception:  # it raises all kinds for what it does not know
        recording.run.note(f"{recording.settings.name} does not give the geometry of {device.name}.")
        return
    for column, site in zip(electrodes, sites, strict=True):
        column.site = site
    known = {name: probe.annotations.get(name) for name in ("part_number", "serial_number", "slot", "port")}
    device.probe = Probe(
        name=device.name,
        description=probe.annotations.get("description"),
        properties=flatten_properties(known),
    )


def _stream_of(recording: _Recording, entry: Entry) -> Entry | None:
    """The one whose samples the events count."""
    rivals = [one for one in recording.streams if one["sample_rate"] == entry["sample_rate"]]
    tests = (
        lambda one: _folder(one) == _folder(entry),
        lambda one: entry.get("stream_name") and one.get("stream_name") == entry["stream_name"],
        lambda one: entry.get("source_processor", "\0") in one["channels"][0].get("history", ""),
        lambda one: True,
    )
    return next((one for test in tests for one in rivals if test(one)), None)


def _add_events(recording: _Recording, entry: Entry) -> None:
    folder = recording.folder.joinpath("events", *re.split(r"[/\\]+", entry["folder_name"].replace("..", "")))
    if not folder.is_dir():
        recording.run.note(f"The events of {_folder(entry)} are listed in {STRUCTURE}, but are not there.")
        return
    stream, numbers = _stream_of(recording, entry), _numbers_in(folder)
    held = _first_of(folder, "states", "channel_states", "text")
    if numbers is None or held is None:
        raise InputError(folder, "it holds no sample numbers with edges or text", "Only those are read.")
    times, values = _values(numbers) / float(entry["sample_rate"]), _values(held)
    if len(times) != len(values):
        recording.run.note(
            f"{_folder(entry)} has {len(times)} event times and {len(values)} values: one file is truncated, "
            "and the events beyond it were left out."
        )
        times, values = times[: len(values)], values[: len(times)]
    device = recording.acquisition.device(_device_name(recording, stream) if stream else _folder(entry))
    is_own = stream is not None and _folder(stream) == _folder(entry)
    source = device.name if is_own else _folder(entry)
    if held.stem == "text":
        texts = [text.split(b"\0")[0].decode(errors="replace") for text in values.astype(bytes).tolist()]
        device.events += messages(times, texts, "messages" if "Message" in source else f"{source}/messages")
    elif not (
        stream and is_own and _is_lfp(stream) and any(one.kind == "wideband" for one in device.streams)
    ):
        bank = re.sub(r"TTL(_1)?$", "", folder.name)
        device.events += lines.from_edges(
            times, np.abs(values), values > 0, f"{source}/{bank + '.' * bool(bank)}TTL"
        )
