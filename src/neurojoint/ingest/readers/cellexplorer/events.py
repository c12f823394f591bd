"""Events, manipulations, states, digital inputs and epochs."""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import as_struct, is_vector, take, whole_numbers
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading, channel_index
from neurojoint.ingest.readers.edges import runs
from neurojoint.records import EventSeries, TimeSeries, Timing
from neurojoint.records.behavior import EventKind

_NOT_PER_EVENT = {"eventidbinary", "sr", "samplingrate", "stdev", "detectiondate", "amplitudeunits"}


def read_events(reading: Reading, part: Part) -> None:
    struct = reading.struct(part)
    kind: EventKind = "manipulation" if part.kind == "manipulation" else "event"
    if isinstance(struct.get("ints"), dict):  # buzcode's slow waves have UP and DOWN beside their peaks
        add_intervals(reading, part, part.name, struct.pop("ints"), "state")
    key = _times_field(struct)
    if key is None:
        add_pulses(reading, part, struct)
        return
    times, peaks = struct.pop(key), matfile.vector(matfile.field(struct, "peaks"))
    hint = times if key.lower() == "peaks" else matfile.field(struct, "peaks", "amplitude", "eventID")
    series = _series(part, part.name, key, times, kind, points=is_vector(hint, 2))
    count = len(series.start)
    if len(peaks) == count and series.peak is None:
        series.peak = matfile.vector(take(struct, "peaks")) if count else None
    flagged = take(struct, "flagged")
    added = {name: take(struct, name) for name in ("added", "added_intervals")}
    _label_events(struct, count)
    series.columns = take_columns(struct, count)
    series.description = matfile.text(matfile.field(struct, "description"))
    struct |= _drop_flagged(reading, series, flagged)
    for name, value in added.items():
        _append(reading, series, _series(part, part.name, name, value, kind, points=name == "added"))
    series.properties = reading.properties(struct, part.name)
    # Only these two spellings say where they count from. Others stay properties under their own names.
    if (channel := channel_index(matfile.field(struct, "detectorinfo"), "detectionchannel")) is not None:
        series.properties["detection_channel"] = channel
    reading.session.events.append(series)


def _times_field(struct: dict[str, Any]) -> str | None:
    """The field with the events' times. An empty one means that none was detected."""
    by_lower = {key.lower(): key for key in struct}
    keys = [by_lower[name] for name in ("timestamps", "times", "ints", "peaks") if name in by_lower]
    return next((key for key in keys if not matfile.is_empty(struct[key])), keys[0] if keys else None)


def _series(
    part: Part, name: str, field: str, times: Any, kind: EventKind, points: bool = False
) -> EventSeries:
    """A row of two times is one interval, unless `points` is set."""
    if matfile.is_empty(times):
        return EventSeries(name=name, kind=kind, start=np.empty(0))
    if isinstance(times, list) and all(map(matfile.is_numeric, times)):
        filled = [item if item.shape[1] == 2 else item.reshape(-1, 1) for item in times if item.size]
        if len({item.shape[1:] for item in filled}) <= 1:  # a struct array, or a cell for each input
            times = np.concatenate(filled) if filled else np.empty((0, 1))
    if matfile.is_numeric(times) and times.ndim == 2:
        table = times.astype(np.float64)
        if table.shape[1] == 1 or len(table) == 1 and (table.size != 2 or points):
            return EventSeries(name=name, kind=kind, start=table.ravel())
        if (
            table.shape[1] == 3
            and not (np.diff(table) < 0).any()
            and (len(table) != 2 or table[0, 2] <= table[1, 0])
        ):
            return EventSeries(name=name, kind=kind, start=table[:, 0], peak=table[:, 1], stop=table[:, 2])
        if (bounds := matfile.pairs(table)) is not None:
            return EventSeries(name=name, kind=kind, start=bounds[:, 0], stop=bounds[:, 1])
    raise damaged(part.path, f"{field} is not a vector of times or an N x 2 matrix of intervals")


def take_columns(struct: dict[str, Any], count: int) -> dict[str, Any]:
    """Removes and returns the fields that have one number or text for each event or trial."""
    columns: dict[str, Any] = {}
    for name, value in list(struct.items()):
        if name.lower() in _NOT_PER_EVENT or not count:
            continue
        if is_vector(value, count):
            columns[name] = struct.pop(name).ravel()
        elif isinstance(value, list) and len(value) == count and all(map(_is_single, value)):
            has_text = any(isinstance(item, str) and item for item in struct.pop(name))
            numbers = [np.nan if (number := matfile.number(item)) is None else number for item in value]
            columns[name] = matfile.texts(value) if has_text else np.array(numbers)
    return columns


def _is_single(value: Any) -> bool:
    return matfile.is_empty(value) or isinstance(value, str) or is_vector(value, 1)


def _label_events(struct: dict[str, Any], count: int) -> None:
    """Labels are given for each event, or for each value (or bit) of eventID."""
    labels, ids = matfile.texts(struct.get("eventIDlabels")), whole_numbers(struct.get("eventID"))
    if not labels or len(ids) != count or not count:
        return
    if matfile.number(struct.get("eventIDbinary")) and len(labels) != count and min(ids) >= 0:
        names = ["+".join(label for bit, label in enumerate(labels) if number >> bit & 1) for number in ids]
    elif len(labels) == count:
        names = labels
    elif min(ids) >= 1 and max(ids) <= len(labels):
        names = [labels[number - 1] for number in ids]
    else:
        return
    struct["eventIDlabels"] = names
    if names is not labels:
        struct["eventIDnames"] = {str(number): label for number, label in enumerate(labels, 1)}


def _select(series: EventSeries, rows: np.ndarray) -> None:
    for name in ("start", "stop", "peak"):
        if (values := getattr(series, name)) is not None:
            setattr(series, name, values[rows])
    for name, column in series.columns.items():
        series.columns[name] = (
            column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
        )


def _drop_flagged(reading: Reading, series: EventSeries, flagged: Any) -> dict[str, Any]:
    """Removes the events that a curator rejected, and returns their rows and times."""
    count = len(series.start)
    is_mask = is_vector(flagged, count) and (flagged.dtype == bool or (flagged == 0).any())
    numbers = np.flatnonzero(flagged) + 1 if is_mask else whole_numbers(flagged)
    rows = sorted({number - 1 for number in numbers if 1 <= number <= count})
    if len(rows) < len(set(numbers)):
        reading.note(
            f"{series.name}: some rows in flagged do not exist, so it may be from another detection."
        )
    if not rows:
        return {"flagged": flagged}
    times = {
        name: values[rows] for name in ("start", "stop") if (values := getattr(series, name)) is not None
    }
    _select(series, np.delete(np.arange(count), np.array(rows)))
    reading.note(f"{series.name}: {len(rows)} events flagged in curation were left out; see its properties.")
    return {"flagged": {"rows": np.array(rows) + 1, **times}}


def _append(reading: Reading, series: EventSeries, extra: EventSeries) -> None:
    """Adds the events that a curator marked by hand."""
    count, n_extra = len(series.start), len(extra.start)
    if not n_extra:
        return
    extra.peak = extra.start if extra.stop is None and series.peak is not None else extra.peak
    for name in ("start", "stop", "peak"):
        old, new = getattr(series, name), getattr(extra, name)
        if old is not None or new is not None:
            parts = (
                np.full(n, np.nan) if times is None else times for times, n in ((old, count), (new, n_extra))
            )
            setattr(series, name, np.concatenate(list(parts)))
    was_added = series.columns.pop("added", np.zeros(count, dtype=bool))
    for name, column in series.columns.items():
        is_array = isinstance(column, np.ndarray)
        series.columns[name] = (
            np.r_[column, np.full(n_extra, np.nan)] if is_array else [*column, *[""] * n_extra]
        )
    series.columns["added"] = np.r_[was_added, np.ones(n_extra, dtype=bool)]
    _select(series, np.argsort(series.start, kind="stable"))
    reading.note(f"{series.name}: {n_extra} events added in curation are included, with the property added.")


def add_pulses(reading: Reading, part: Part, struct: dict[str, Any]) -> None:
    """A type for each digital input. A pulse ends at the first fall before the next rise."""
    rises = matfile.items(take(struct, "on", "timestampsOn"))
    falls = matfile.items(take(struct, "off", "timestampsOff")) if rises else []
    names = channel_names(struct, len(rises))
    for index, times in enumerate(rises):
        if not len(start := np.sort(matfile.vector(times))):
            continue
        ends = np.r_[np.sort(matfile.vector(falls[index] if index < len(falls) else None)), np.nan]
        stop = ends[np.searchsorted(ends, start)]
        stop[stop > np.r_[start[1:], np.inf]] = np.nan
        name = f"{part.name}/{names[index] if names else index + 1}"
        unpaired = np.setdiff1d(ends[:-1], stop)
        properties = reading.properties({"unpaired_off": unpaired}, name)
        reading.session.events.append(EventSeries(name=name, start=start, stop=stop, properties=properties))
    if not rises:
        reading.note(f"{part.path.name} has no event times; its fields are session properties.")
    reading.keep(part.name, struct)


def channel_names(struct: dict[str, Any], count: int) -> list[str] | None:
    value = matfile.field(struct, "channelNames")
    if isinstance(value, dict):  # names are its values, or else its field names
        value = list(value.values()) if all(isinstance(item, str) for item in value.values()) else list(value)
    names = matfile.texts(value)
    return names if len(names) == count and all(names) else None


def read_states(reading: Reading, part: Part) -> None:
    struct = reading.struct(part)
    intervals, index = take(struct, "ints"), as_struct(struct.get("idx"))
    codes, times = (matfile.vector(matfile.field(index, name)) for name in ("states", "timestamps"))
    if len(codes) and len(codes) == len(times):
        names = matfile.texts(matfile.field(index, "statenames"))
        legend = {f"state.{code}": name for code, name in enumerate(names, 1)}
        reading.session.series.append(
            TimeSeries(
                name=f"{part.name}/idx",
                data=codes,
                timing=Timing.explicit(times),
                properties=reading.properties(legend, part.name),
            )
        )
        struct["idx"] = {key: value for key, value in index.items() if key not in ("states", "timestamps")}
        if intervals is None:
            intervals = {name: runs(codes == code, times) for code, name in enumerate(names, 1) if name}
    if intervals is None:
        reading.note(f"{part.path.name} has no intervals; its fields are session properties.")
    else:
        add_intervals(reading, part, part.name, intervals, "state")
    reading.keep(part.name, struct)


def add_intervals(reading: Reading, part: Part, name: str, value: Any, kind: EventKind) -> None:
    """A matrix of intervals is one type, and a struct of them is a type for each field."""
    if isinstance(value, dict) and value:
        for field, item in value.items():
            add_intervals(reading, part, f"{name}/{field}", item, kind)
    elif matfile.is_empty(value) or matfile.pairs(value) is not None:
        table = value.T if is_vector(value, 2) and len(value) == 2 else value
        series = _series(part, name, name, table, kind)
        series.stop = series.start if series.stop is None else series.stop
        reading.session.events.append(series)
    else:
        reading.note(f"{name} is not an N x 2 matrix of intervals; it is a session property.")
        reading.keep("", {name.replace("/", "."): value})


def add_epochs(reading: Reading, prefix: str, epochs: Any) -> None:
    """A type for each name, so that an analysis can keep to the maze. `epoch` is the position from 0."""
    by_name: dict[str, list[dict[str, Any]]] = {}
    for index, entry in enumerate(matfile.items(epochs)):
        fields = reading.properties(as_struct(entry), prefix) | {"epoch": index}
        if matfile.number(fields.get("startTime")) is None:
            reading.note(f"Epochs without a startTime are session properties, under {prefix}.")
            reading.keep(prefix.replace("/", "."), {str(index): entry})
        else:
            by_name.setdefault(matfile.text(fields.get("name")) or str(index), []).append(fields)
    for name, rows in by_name.items():
        start, stop = (
            np.array([matfile.number(row.pop(key, None)) for row in rows], dtype=np.float64)
            for key in ("startTime", "stopTime")
        )
        keys = dict.fromkeys(key for row in rows for key in row)
        columns: dict[str, Any] = {key: [row.get(key) for row in rows] for key in keys}
        series = EventSeries(name=f"{prefix}/{name}", kind="epoch", start=start, stop=stop, columns=columns)
        reading.session.events.append(series)
