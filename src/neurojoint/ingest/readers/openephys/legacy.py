"""The legacy format: a file for each channel, in records of 1024 samples."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed, parse_time
from neurojoint.fileio.filearrays import joined, open_array
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.readers.openephys.experiments import Experiments, column_of, messages
from neurojoint.ingest.readers.rigs import lines
from neurojoint.ingest.readers.rigs.model import Acquisition, Device, Part
from neurojoint.records import FileArray

# 100_CH1_2 is channel CH1 of processor 100 in experiment 2. From 0.6 on, the stream is named too.
_CHANNEL = re.compile(r"(\d+(?:_.+?)??)_([A-Za-z]*\d+)(?:_(\d+))?")
_EVENTS = re.compile(r"(all_channels|messages|.+?)(?:_(\d+))?")
_TTL = 3


def add_recordings(run: Experiments) -> None:
    streams = defaultdict(list)
    for path in run.source.raw_files:
        if path.suffix == ".spikes":
            run.note(
                "The threshold crossings that Open Ephys detected online, in .spikes files, were left out."
            )
        elif path.suffix == ".continuous" and (match := _CHANNEL.fullmatch(path.stem)):
            streams[int(match[3] or 1), path.parent, match[1]].append((_natural(match[2]), path))
        elif path.suffix == ".continuous":
            run.note(f"{path.name} was left out: it is not named as Open Ephys names a channel.")
    nodes: dict[str, Path] = {}
    for (number, node, name), paths in sorted(streams.items()):
        acquisition, is_further = run.experiment(number, node), nodes.setdefault(name, node) != node
        with run.part(f"the stream {name}"):
            _add_stream(
                run, acquisition, name, f"{node.name}/" * is_further, [path for _, path in sorted(paths)]
            )
    for path in run.source.files:
        if path.suffix == ".events" and (match := _EVENTS.fullmatch(path.stem)):
            with run.part(path.name):
                _add_events(run, run.experiment(int(match[2] or 1), path.parent), match[1], path)


def _natural(name: str) -> tuple:
    kind = name.rstrip("0123456789")
    return kind != "CH", kind, int(name[len(kind) :])


def _header(path: Path) -> dict[str, Any]:
    from neo.rawio.openephysrawio import HEADER_SIZE, read_file_header

    try:
        if path.stat().st_size < HEADER_SIZE:
            raise ValueError
        header = read_file_header(path)
    except ValueError as error:
        raise InputError(path, "its header is cut off or damaged", Experiments.remedy) from error
    return {name: value.strip("'") if isinstance(value, str) else value for name, value in header.items()}


def _arrays(path: Path) -> tuple[FileArray, FileArray]:
    """Its samples, and the number of each record's first."""
    from neo.rawio.openephysrawio import HEADER_SIZE, RECORD_SIZE, continuous_dtype

    record: Any = np.dtype(continuous_dtype)
    if not (count := (path.stat().st_size - HEADER_SIZE) // record.itemsize):
        raise InputError(path, "it holds no samples", Experiments.remedy)
    numbers = FileArray(
        path=path, shape=(count,), dtype=np.dtype("<i8"), byte_offset=HEADER_SIZE, block_bytes=record.itemsize
    )
    samples = replace(
        numbers,
        shape=(count * RECORD_SIZE, 1),
        dtype=np.dtype(">i2"),
        byte_offset=HEADER_SIZE + record.fields["samples"][1],
        block_samples=RECORD_SIZE,
    )
    return samples, numbers


def _add_stream(
    run: Experiments, acquisition: Acquisition, name: str, prefix: str, paths: list[Path]
) -> None:
    from neo.rawio.openephysrawio import HEADER_SIZE

    channels, cut = [], []
    for path in paths:
        with run.part(path.name):
            header = _header(path)
            if not header.get("sampleRate", 0) > 0 or "bitVolts" not in header:
                raise InputError(path, "its header lacks the rate or the gain", run.remedy)
            samples, numbers = _arrays(path)
            if path.stat().st_size > HEADER_SIZE + numbers.shape[0] * (numbers.block_bytes or 0):
                cut.append(path.name)
            with open_array(numbers) as counter:
                timing = lines.counted(
                    counter, numbers.shape[0], header["sampleRate"], path, samples.block_samples
                )
            assert timing.segments is not None
            channels.append(
                (header, samples, timing, (timing.n_samples, timing.rate, timing.segments.tobytes()))
            )
    if not channels:
        return
    if cut:
        run.note(f"These are truncated within a record, whose samples were left out: {listed(cut)}.")
    usual = Counter(times for *_, times in channels).most_common(1)[0][0]
    # A channel that is truncated, or has other gaps, cannot be a column beside the rest.
    groups = [[one for one in channels if one[3] == usual]] + [[one] for one in channels if one[3] != usual]
    if groups[1:]:
        odd = listed(group[0][1].path.name for group in groups[1:])
        run.note(
            f"These are truncated or have other gaps than the rest, so each is a recording of its own: {odd}."
        )
    device = acquisition.device(name)
    for group in groups:
        header, _, timing, _ = group[0]
        columns = [column_of(prefix + name, one.get("channel", ""), one["bitVolts"]) for one, *_ in group]
        own = prefix + name + f"/{header.get('channel')}" * (group is not groups[0])
        inputs = [[place] for place, column in enumerate(columns) if not column.site]
        for places in filter(None, [[place for place, one in enumerate(columns) if one.site], *inputs]):
            data = joined([group[place][1] for place in places], axis=1)
            part = Part(path=data.path, label=acquisition.label, timing=timing, data=data)
            stream = own if columns[places[0]].site else columns[places[0]].name
            device.add(stream, "wideband", [columns[place] for place in places], part)
    created = parse_time(channels[0][0].get("date_created", ""), ["%d-%b-%Y %H%M%S", "%d-%b-%Y %H:%M:%S"])
    acquisition.began = acquisition.began or created


def _add_events(run: Experiments, acquisition: Acquisition, name: str, path: Path) -> None:
    from neo.rawio.openephysrawio import HEADER_SIZE, events_dtype

    devices: list[Device] = [device for device in acquisition.devices if device.parts]
    if not devices:
        raise InputError(path, "no channel says at what rate its times count", run.remedy)
    device = next((device for device in devices if device.name == name), devices[0])
    rate = device.parts[0].timing.rate or np.nan
    if name == "messages":
        found = re.findall(r"^\0?(\d+),? (.*?)\0?$", read_text(path, run.session.notes), re.MULTILINE)
        found = [one for one in found if not re.match("Software [Tt]ime|Processor: |Start Time for", one[1])]
        device.events += messages(np.array([int(one[0]) for one in found]) / rate, [one[1] for one in found])
        return
    _header(path)
    record = np.dtype(events_dtype)
    count, spare = divmod(path.stat().st_size - HEADER_SIZE, record.itemsize)
    if spare:
        run.note(f"{path.name} is truncated: its last event is cut off, and later ones are missing.")
    events = np.fromfile(path, record, count, offset=HEADER_SIZE)
    events = events[events["event_type"] == _TTL]
    for processor in np.unique(events["processor_id"]):
        own = events[events["processor_id"] == processor]
        named = [one for one in devices if one.name.partition("_")[0] == str(processor)]
        owner = device if device in named or not named else named[0]
        prefix = f"{owner.name if named else processor}/TTL"
        times = own["timestamp"] / (owner.parts[0].timing.rate or np.nan)
        owner.events += lines.from_edges(times, own["chan_id"].astype(int) + 1, own["event_id"] == 1, prefix)
