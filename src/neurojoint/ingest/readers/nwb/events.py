"""Events, from every form that NWB has had for them."""

import dataclasses
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from neurojoint.ingest.readers.nwb import edges, hdf, sampling
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import EventSeries
from neurojoint.records.behavior import EventKind
from neurojoint.records.known_properties import ONLY_PROBE

INVALID_TIMES = "/intervals/invalid_times"
_STANDARD_KINDS: dict[str, EventKind] = {"/intervals/epochs": "epoch", INVALID_TIMES: "invalid"}
_LABEL_COLUMN = re.compile(
    r"(\w+_)?(labels?|state|stage)|(state|event|epoch)_(name|type)|behaviou?r|tags", re.I
)
_STATE = re.compile(r"state|stage|sleep|scor", re.I)
_MOST_LABELS = 32
_NO_NUMBER = ("null", "none", "nan", "n/a", "")


def read_interval_table(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    start = table.take_times("start_time")
    if start is None:
        if len(table):
            raise contents.damaged(f"the table {node.path} has no start_time")
        start = np.empty(0)
    events = _from_table(contents, node, table, start, table.take_times("stop_time"))
    if node.entry:
        contents.session.events.append(events)
    elif node.path == INVALID_TIMES:
        contents.session.events += _by_probe(contents, events)
    elif events.kind == "epoch" and "tags" in events.columns:
        tagged = _by_label(events, events.columns.pop("tags"), "epoch")
        contents.session.events += [*tagged, *_labelled(events)]
    else:
        contents.session.events += [events, *_labelled(events)]


def read_events_table(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    if (start := table.take_times("timestamp")) is None:
        contents.leave_out(node.path, "it has no timestamp column")
        return
    duration = table.take_times("duration")
    stop = None if duration is None or np.isnan(duration).all() else start + duration
    events = _from_table(contents, node, table, start, stop)
    contents.session.events += [events, *([] if node.entry else _labelled(events))]


def read_annotated_events(contents: Contents, node: Node) -> None:
    """A table of the ndx-events extension, with one type of event in each row."""
    table = Table(contents, node)
    times, labels, descriptions = map(table.take_cells, ("event_times", "label", "event_description"))
    for row, properties in enumerate(table.take_properties()):
        events = EventSeries(
            name=f"{node.name}/{labels[row]}", start=np.asarray(times[row], dtype=np.float64)
        )
        events.description, events.properties = hdf.text(descriptions[row]), properties
        contents.session.events.append(events)


def read_event_series(contents: Contents, node: Node) -> None:
    """A series whose timestamps are the events. Its data, unless all are 1, say something about each."""
    data = node.item.get("data")
    values = None if data is None or not data.shape else hdf.decoded(data[()])
    timing = sampling.stated_timing(node, 0 if values is None else len(values))
    if not timing.known and values is not None and len(values):
        contents.leave_out(node.path, "its events have no times")
        return
    events = _from_series(contents, node, timing.times())
    if values is not None and len(values) != timing.n_samples:
        contents.leave_out(f"{node.path}/data", f"it has {len(values)} values for {timing.n_samples} events")
    elif values is not None:
        events.columns = _event_values(node, values, events.properties)
    if (pairs := sampling.time_pairs(node)) is not None:
        events.stop = pairs[:, 1]
        events.properties.pop("end_times", None)
    logged = np.asarray(events.columns.get("value", []))
    parts = _labelled(events) or edges.of_logged_line(events.name, events.start, logged)
    contents.session.events += [events, *parts]


def read_interval_series(contents: Contents, node: Node) -> None:
    """A positive code opens an interval and its negative closes it."""
    codes = (
        np.ravel(node.item["data"][()]).astype(np.int64) if node.item.get("data") is not None else np.empty(0)
    )
    times = sampling.stated_timing(node, len(codes)).times()
    if len(times) != len(codes):
        raise contents.damaged(f"it has {len(codes)} starts and stops for {len(times)} timestamps")
    rows = [
        (start, stop, code)
        for code in np.unique(np.abs(codes[codes != 0]))
        for start, stop in _paired(times[np.abs(codes) == code], codes[np.abs(codes) == code] > 0)
    ]
    start, stop, code = np.array(sorted(rows), dtype=np.float64).reshape(-1, 3).T
    if unused := len(codes) - len(start) - np.isfinite(stop).sum():
        contents.leave_out(
            f"Part of {node.path}", f"{unused} of its values neither open nor close an interval"
        )
    events = _from_series(contents, node, start)
    events.stop, events.kind = stop, "epoch" if node.inside("BehavioralEpochs") else "event"
    if (code != 1).any():
        events.columns["code"] = code.astype(np.int64)
    contents.session.events.append(events)


def _paired(times: np.ndarray, opens: np.ndarray) -> list[tuple[float, float]]:
    alternating = len(times) % 2 == 0 and opens[::2].all() and not opens[1::2].any()
    if alternating and (times[1::2] >= times[::2]).all():  # CICADA writes such pairs in any order
        return list(zip(times[::2], times[1::2], strict=True))
    intervals: list[tuple[float, float]] = []
    waiting: list[float] = []
    for index in np.argsort(times, kind="stable"):
        if opens[index]:
            waiting.append(times[index])
        elif waiting:
            intervals.append((waiting.pop(), times[index]))
    return intervals + [(start, np.nan) for start in waiting]


def _from_series(contents: Contents, node: Node, start: np.ndarray) -> EventSeries:
    properties = sampling.series_properties(contents, node)
    return EventSeries(name=node.name, start=start, description=node.description, properties=properties)


def _event_values(node: Node, values: np.ndarray, properties: dict[str, Any]) -> dict[str, Any]:
    if values.dtype.kind == "O":
        return {"annotation": values}
    if values.dtype.names:
        return {name: hdf.decoded(values[name]) for name in values.dtype.names}
    labels = hdf.decoded(np.ravel(node.item["data"].attrs.get("labels", [])))
    if len(labels) and values.dtype.kind in "iu" and ((values >= 0) & (values < len(labels))).all():
        return {"value": values, "label": labels[values]}
    gain, offset, unit = sampling.scale(node)
    values = sampling.scaled(values, gain, offset)
    if (values == 1).all():
        return {}
    properties["value_unit"] = unit
    return {"value": values}


def _from_table(
    contents: Contents, node: Node, table: Table, start: np.ndarray, stop: np.ndarray | None
) -> EventSeries:
    peak = table.take_times("peak_time") if node.entry else _peaks(table, start, stop)
    trial = table.take("trial_row") if node.entry else None
    columns: dict[str, Any] = table.take_rest()
    if not node.entry:
        columns = {name: _as_numbers(column) for name, column in columns.items()}
    if not node.entry and not np.array_equal(table.ids, np.arange(len(table))):
        columns.setdefault("source_id", table.ids)
    return EventSeries(
        name=node.name,
        kind=node.entry.get("kind", _STANDARD_KINDS.get(node.path, "event")),
        start=start,
        stop=stop,
        peak=peak,
        trial=None if trial is None else np.asarray(trial, dtype=np.int64),
        description=node.description,
        columns=columns,
        properties=table.meanings() | contents.properties(node, table.details() | {"description": None}),
    )


def _peaks(table: Table, start: np.ndarray, stop: np.ndarray | None) -> np.ndarray | None:
    """A column named for peaks, if its values lie inside their intervals and so are session times."""
    for name in filter(table.has, ("peak_time", "peak_times", "peaks", "peak")):
        peak = table.read(name)
        is_times = isinstance(peak, np.ndarray) and peak.dtype.kind == "f" and peak.shape == start.shape
        if is_times and stop is not None and not ((peak < start) | (peak > stop)).any():
            return table.take_times(name)
    return None


def _as_numbers(column: Any) -> Any:
    """The Allen Institute writes a column of numbers as text if one row has none, and that row as "null"."""
    if (
        isinstance(column, np.ndarray)
        and column.dtype.kind == "O"
        and column.ndim == 1
        and "null" in column.tolist()
    ):
        with suppress(ValueError, AttributeError):
            return np.array([np.nan if text.lower() in _NO_NUMBER else float(text) for text in column])
    return column


def _labelled(events: EventSeries) -> list[EventSeries]:
    """Further types, such as `sleep/REM`, where a column names what each row is."""
    for name in filter(_LABEL_COLUMN.fullmatch, events.columns):
        labels = {label for cell in events.columns[name] for label in np.ravel(cell).tolist()}
        if len(labels) <= _MOST_LABELS and all(isinstance(label, str) for label in labels):
            is_state = (
                events.stop is not None and events.kind == "event" and _STATE.search(f"{events.name} {name}")
            )
            parts = _by_label(events, events.columns[name], "state" if is_state else events.kind)
            return [part for part in parts if part.name != events.name]
    return []


def _by_label(events: EventSeries, labels: Iterable[Any], kind: EventKind) -> list[EventSeries]:
    """A type for each label, of which a row can have several. Rows without one keep the plain name."""
    rows_of: dict[str, list[int]] = {}
    for row, own in enumerate(labels):
        names = [f"{events.name}/{label}" for label in map(hdf.label, np.atleast_1d(own)) if label]
        for name in dict.fromkeys(names or [events.name]):
            rows_of.setdefault(name, []).append(row)
    return [
        dataclasses.replace(
            events,
            name=name,
            kind=kind,
            start=events.start[rows],
            stop=None if events.stop is None else events.stop[rows],
            peak=None if events.peak is None else events.peak[rows],
            columns={key: [column[row] for row in rows] for key, column in events.columns.items()},
            properties=dict(events.properties),
        )
        for name, rows in rows_of.items()
    ]


def _by_probe(contents: Contents, invalid: EventSeries) -> list[EventSeries]:
    """A row that is tagged with a probe's name or id, or with its only group, holds for that probe alone."""
    session, probe_of = contents.session, {}
    for number, probe in enumerate(session.probes):
        groups = {channel.group for channel in session.channels if channel.probe == number}
        for name in (probe.name, probe.properties.get("probe_id"), *(groups if len(groups) == 1 else ())):
            probe_of[(hdf.label(name) or probe.name).lower()] = probe.name
    columns = [
        column
        for name, column in invalid.columns.items()
        if re.match("tags|probe|device|electrode_group", name)
    ]
    said = [
        {(hdf.label(tag) or "").lower() for cell in row for tag in np.ravel(cell)}
        for row in zip(*columns, strict=True)
    ]
    probes = [
        [] if "all_probes" in tags else sorted({probe_of[tag] for tag in tags & probe_of.keys()})
        for tags in said
    ]
    if not any(probes):
        return [invalid]
    parts = _by_label(invalid, probes, "invalid")
    for part in (part for part in parts if part.name != invalid.name):
        part.properties[ONLY_PROBE] = own = part.name.removeprefix(f"{invalid.name}/")
        contents.note(
            f"{len(part.start)} invalid interval(s) hold only for the probe {own}, as their tags say."
        )
    return parts
