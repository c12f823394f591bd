"""Events, from every form that NWB has had for them."""

from typing import Any

import numpy as np

from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import EventSeries
from neurojoint.records.behavior import EventKind

_STANDARD_KINDS: dict[str, EventKind] = {"/intervals/epochs": "epoch", "/intervals/invalid_times": "invalid"}


def read_interval_table(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    start = table.take_times("start_time")
    if start is None:
        if len(table):
            raise contents.damaged(f"the table {node.path} has no start_time")
        start = np.empty(0)
    events = _from_table(node, table, start, table.take_times("stop_time"))
    if node.path == "/intervals/epochs" and not node.entry and "tags" in events.columns:
        contents.session.events += _by_tag(events)
    else:
        contents.session.events.append(events)


def read_events_table(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    if (start := table.take_times("timestamp")) is None:
        contents.leave_out(node.path, "it has no timestamp column")
        return
    duration = table.take_times("duration")
    stop = None if duration is None or np.isnan(duration).all() else start + duration
    contents.session.events.append(_from_table(node, table, start, stop))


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
    contents.session.events.append(events)


def read_interval_series(contents: Contents, node: Node) -> None:
    """A positive code opens an interval and its negative closes it."""
    codes = (
        np.ravel(node.item["data"][()]).astype(np.int64) if node.item.get("data") is not None else np.empty(0)
    )
    times = sampling.stated_timing(node, len(codes)).times()
    if len(times) != len(codes):
        raise contents.damaged(f"{node.path} has {len(codes)} starts and stops for {len(times)} timestamps")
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


def _from_table(node: Node, table: Table, start: np.ndarray, stop: np.ndarray | None) -> EventSeries:
    peak = table.take_times("peak_time") if node.entry else _peaks(table, start, stop)
    trial = table.take("trial_row") if node.entry else None
    columns: dict[str, Any] = table.take_rest()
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
        properties=node.entry.get("properties", {}),
    )


def _peaks(table: Table, start: np.ndarray, stop: np.ndarray | None) -> np.ndarray | None:
    """A column named for peaks, if its values lie inside their intervals and so are session times."""
    for name in filter(table.has, ("peak_time", "peak_times", "peaks", "peak")):
        peak = table.read(name)
        is_times = isinstance(peak, np.ndarray) and peak.dtype.kind == "f" and peak.shape == start.shape
        if is_times and stop is not None and not ((peak < start) | (peak > stop)).any():
            return table.take_times(name)
    return None


def _by_tag(epochs: EventSeries) -> list[EventSeries]:
    """A type for each tag, such as `epochs/wake`, so that an analysis can be restricted to it."""
    rows_of: dict[str, list[int]] = {}
    for row, tags in enumerate(epochs.columns.pop("tags")):
        names = [f"{epochs.name}/{tag}" for tag in map(hdf.label, np.atleast_1d(tags)) if tag]
        for name in dict.fromkeys(names or [epochs.name]):
            rows_of.setdefault(name, []).append(row)
    return [
        EventSeries(
            name=name,
            kind="epoch",
            start=epochs.start[rows],
            stop=None if epochs.stop is None else epochs.stop[rows],
            peak=None if epochs.peak is None else epochs.peak[rows],
            description=epochs.description,
            columns={key: [column[row] for row in rows] for key, column in epochs.columns.items()},
        )
        for name, rows in rows_of.items()
    ]
