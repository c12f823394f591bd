"""Event series, in both layouts: one struct per series, or cells with an entry per series."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.errors import InputError, unknown_name
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.svoboda.clock import Stamps
from neurojoint.ingest.readers.svoboda.hashes import Entry, Reading, entries, nth, plain, without
from neurojoint.ingest.readers.svoboda.spikenames import holds_spikes
from neurojoint.records import EventSeries, Properties

_STIMULUS_NAME = re.compile(r"(photo|opto)stim|laser", re.IGNORECASE)
_DETAIL_FIELDS = ("idStrDetailed", "idStrsDetailed")
_KNOWN_FIELDS = (
    *("id", "ids", "idStr", "idStrs", *_DETAIL_FIELDS, "type", "timeUnit"),
    *("eventTimes", "eventTrials", "eventPropertiesHash"),
)


@dataclass
class Stream:
    name: str
    label: str  # its own name within an array of series
    source_id: str | None
    description: str | None
    stamps: Stamps
    is_paired: bool
    is_unit: bool | None  # None where nothing says
    fields: dict[str, Any]  # all that the file gives besides times
    described: Properties  # the descriptions of its key and its fields


def event_streams(obj: dict[str, Any], reading: Reading) -> list[Stream]:
    streams = []
    for hash_name in ("eventSeriesHash", "eventSeriesArrayHash"):
        for entry in entries(matfile.field(obj, hash_name)):
            for struct in matfile.items(single(entry.value)):
                with reading.part(f"the series {entry.key}"):
                    if not isinstance(struct, dict) or "eventTimes" not in struct:
                        raise reading.damaged(f"{entry.key} in {hash_name} is not a struct with eventTimes")
                    streams += _streams_of(entry, struct, hash_name, reading)
    return streams


def _streams_of(entry: Entry, struct: dict[str, Any], hash_name: str, reading: Reading) -> list[Stream]:
    ids, labels, details = (
        matfile.texts(matfile.field(struct, *names))
        for names in (("id", "ids"), ("idStr", "idStrs"), _DETAIL_FIELDS)
    )
    times = _per_series(struct["eventTimes"], ids or labels)
    types = matfile.vector(struct.get("type")).tolist()
    trials = _per_series(struct.get("eventTrials"), ids or labels)
    tables = matfile.items(struct.get("eventPropertiesHash"))
    streams = []
    for index, raw in enumerate(times):
        label = nth(labels, index) or nth(ids, index) or str(index + 1)
        name = entry.key if len(times) == 1 else f"{entry.key}/{label}"
        is_paired = nth(types, index if len(types) > 1 else 0) == 2
        fields = {
            key: nth(value, index)
            if len(times) > 1 and isinstance(value, list) and len(value) == len(times)
            else value
            for key, value in without(struct, _KNOWN_FIELDS).items()
        }
        fields |= {found.key: found.value for found in entries(nth(tables, index))}
        described: Properties = {
            f"{one.key}.descr": one.description for one in entries(nth(tables, index)) if one.description
        }
        if nth(details, index) and entry.description:
            described["key.descr"] = entry.description
        if len(times) == 1 and (nth(details, index) or entry.description) and nth(labels, index):
            described["idStr"] = labels[index]
        about = f"{entry.description} {nth(details, index)}"
        is_unit = not is_paired and holds_spikes(fields, entry.key, label, about)
        raw_times, trial_labels = _times_and_labels(name, raw, nth(trials, index), is_paired, reading)
        group = hash_name if is_unit and hash_name == "eventSeriesHash" else entry.key
        streams.append(
            Stream(
                name=name,
                label=nth(labels, index) or name,
                source_id=nth(ids, index),
                description=nth(details, index) or entry.description or nth(labels, index),
                stamps=Stamps(group, raw_times, trial_labels, struct.get("timeUnit")),
                is_paired=is_paired,
                is_unit=is_unit,
                fields=fields,
                described=described,
            )
        )
    return streams


def mark_spikes(streams: list[Stream], listed: str, reading: Reading) -> None:
    """Applies the option spike_series: only the series it lists, by key or as key/idStr, are units."""
    names = {name.strip() for name in listed.split(",")} - {"none"}
    known = {
        name for stream in streams if not stream.is_paired for name in (stream.name, stream.stamps.group)
    }
    if unknown := names - known:
        raise InputError(
            reading.path, str(unknown_name("series", min(unknown), known)), "Correct spike_series."
        )
    for stream in streams:
        stream.is_unit = not stream.is_paired and bool(names & {stream.name, stream.stamps.group})


def settle_unmarked(streams: list[Stream], is_probe_experiment: bool, reading: Reading) -> None:
    """In a session without units or ROIs, series that nothing marks may be its spikes."""
    session = reading.session
    if session.units or session.rois or any(stream.is_unit for stream in streams):
        return
    for stream in streams:
        if stream.is_unit is None and is_probe_experiment and re.search(r"\d", stream.label):
            stream.is_unit = True
    if unmarked := list(dict.fromkeys(stream.stamps.group for stream in streams if stream.is_unit is None)):
        reading.note(
            f"Nothing marks these series as spikes, so they are events: {', '.join(unmarked)}. "
            f"If they are units, name them. {how_to_give('spike_series', unmarked[0])}"
        )


def _per_series(value: Any, names: list[str]) -> list[Any]:
    """Saving from Python turns a cell of equally long vectors into a matrix."""
    n_series = len(names) if len(set(names)) == len(names) else 1
    if n_series > 1 and matfile.is_numeric(value) and value.ndim == 2 and n_series in value.shape:
        return [row[None] for row in (value if len(value) == n_series else value.T)]
    return value if isinstance(value, list) else [value]


def _times_and_labels(
    name: str, times: Any, trials: Any, is_paired: bool, reading: Reading
) -> tuple[np.ndarray, np.ndarray | None]:
    """Pairs come out flat, alternating start and end, with a label for each of the two."""
    times, trials = single(times), single(trials)
    if not (matfile.is_numeric(times) or matfile.is_empty(times)):
        raise reading.damaged(f"the eventTimes of {name} are not numbers")
    if is_paired and _has_a_pair_per_row(times):
        trials = trials.T if matfile.is_numeric(trials) and trials.shape == times.shape else trials
        times = times.T
    raw, labels = matfile.vector(times), matfile.vector(trials)
    if is_paired and 2 * len(labels) == len(raw):
        labels = np.repeat(labels, 2)
    if len(labels) and len(labels) != len(raw):
        raise reading.damaged(f"{name} has {len(raw)} eventTimes but {len(labels)} eventTrials")
    return raw, labels if len(labels) else None


def _has_a_pair_per_row(times: Any) -> bool:
    if not matfile.is_numeric(times) or times.ndim != 2 or times.shape[1] != 2:
        return False
    return len(times) != 2 or bool(times[0, 1] < times[1, 0])


def to_events(stream: Stream, reading: Reading) -> EventSeries:
    times, trial = stream.stamps.seconds, stream.stamps.trial
    first = _pair_starts(stream, reading) if stream.is_paired else np.arange(len(times))
    events = EventSeries(
        name=stream.name,
        kind="manipulation" if _STIMULUS_NAME.search(stream.name) else "event",
        start=times[first],
        trial=None if trial is None else trial[first],
        description=stream.description,
        properties=stream.described | ({"id": stream.source_id} if stream.source_id else {}),
    )
    if stream.is_paired:
        has_end = np.diff(first, append=len(times)) == 2
        events.stop = np.where(has_end, np.r_[times, np.nan][first + 1], np.nan)
        if (events.stop < events.start).any():
            raise reading.damaged(f"{stream.name} is paired, but one of its ends comes before its start")
    for name, value in stream.fields.items():
        values = _per_event(value, len(first))
        if values is not None:
            events.columns[name] = values
        elif stream.is_paired and (values := _per_event(value, len(times))) is not None:
            events.columns |= _of_both_edges(name, np.asarray(values), first)
        else:
            events.properties |= reading.properties(value, name)
    return events


def _of_both_edges(name: str, values: np.ndarray, first: np.ndarray) -> dict[str, Any]:
    """A value for each time of a paired series. That of the end is kept only if it says something else."""
    has_end = np.diff(first, append=len(values)) == 2
    at_start, at_end = values[first], values[first + has_end]
    is_same = (at_start == at_end) | (at_end != at_end)
    return {name: at_start.tolist()} | ({} if is_same.all() else {f"{name}.stop": at_end.tolist()})


def _pair_starts(stream: Stream, reading: Reading) -> np.ndarray:
    """The index of each start. If an end is missing, it is the last of the trial whose count is odd."""
    n_times, labels = len(stream.stamps.raw), stream.stamps.labels
    if n_times % 2 == 0:
        return np.arange(0, n_times, 2)
    reading.note(f"{stream.name} is paired but has an odd number of times; one event has no end.")
    split = np.flatnonzero([] if labels is None else labels[:-1:2] != labels[1::2])
    alone = 2 * split[0] if len(split) else n_times - 1
    return np.r_[np.arange(0, alone + 1, 2), np.arange(alone + 1, n_times, 2)]


def _per_event(value: Any, n_events: int) -> Any:
    value = plain(value)
    if n_events == 1 and isinstance(value, str):
        return [value]
    if isinstance(value, list) and len(value) == n_events and all(isinstance(item, str) for item in value):
        return value
    if isinstance(value, list) and all(matfile.is_numeric(item) for item in value):
        value = matfile.vector(value)
    return (
        np.ravel(value) if matfile.is_numeric(value) and value.ndim < 2 and value.size == n_events else None
    )
