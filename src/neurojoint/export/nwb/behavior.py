"""Trials, events, positions and other series."""

from typing import Any

import numpy as np
import pynwb
from pynwb.behavior import Position as PositionContainer
from pynwb.behavior import SpatialSeries
from pynwb.epoch import TimeIntervals
from pynwb.event import EventsTable, TimestampVectorData

from neurojoint.export.nwb import streams
from neurojoint.export.nwb.draft import Draft, legal_name, storable
from neurojoint.export.nwb.tables import TableBuilder, descriptions
from neurojoint.fileio.nwb_manifest import Entry
from neurojoint.records import EventSeries, Position, TimeSeries

_STANDARD_TABLES = {"epoch": "epochs", "invalid": "invalid_times"}
_SERIES_MODULES = {"behavior": "behavior", "lfp_band": "ecephys"}


def add_trials(draft: Draft) -> None:
    trials = draft.session.trials
    if not trials:
        return
    table = _interval_table(
        [t.start for t in trials], [t.stop for t in trials], draft.describe("/intervals/trials")
    )
    table.set_ids([trial.source_id for trial in trials], draft.ids["trial"])
    table.add_tags("The trial's types", [trial.types for trial in trials])
    for events in draft.session.events:
        _add_trial_time(table, events, len(trials))
    table.add_properties(
        [trial.properties for trial in trials], descriptions(draft.session.properties, "trials")
    )
    draft.file.trials = table.build(name="trials", description="Trials; an unknown time is NaN")


def add_events(draft: Draft) -> None:
    """Each type gets a table. Epochs and invalid times are also gathered where NWB's users look for them."""
    for events in draft.session.events:
        standard = _STANDARD_TABLES.get(events.kind)
        is_alone = sum(other.kind == events.kind for other in draft.session.events) == 1
        details = {key: getattr(events, key) for key in ("name", "kind", "description", "properties")}
        if events.stop is None:
            name, entry = draft.place("/events", events.name, **details)
            draft.file.add_events_table(_finish(_point_table(events, entry), events, name))
        elif standard and events.name == standard and is_alone:
            table = _interval_table(
                events.start, events.stop, draft.describe(f"/intervals/{standard}", **details)
            )
            setattr(draft.file, standard, _finish(table, events, standard))
        else:
            name, entry = draft.place("/intervals", events.name, **details)
            draft.file.add_time_intervals(
                _finish(_interval_table(events.start, events.stop, entry), events, name)
            )
    for kind, standard in _STANDARD_TABLES.items():
        if getattr(draft.file, standard) is None:
            _gather(draft, standard, [events for events in draft.session.events if events.kind == kind])


def add_position(draft: Draft, position: Position) -> None:
    in_cm = position.unit == "cm"
    frame = position.properties.get("reference_frame")
    series = SpatialSeries(
        unit="meters" if in_cm else storable(position.unit),
        conversion=0.01 if in_cm else 1.0,
        reference_frame=storable(frame) if isinstance(frame, str) else None,
        **streams.series_arguments(
            draft, "/processing/behavior/Position", position, scale=[1, 0, position.unit]
        ),
    )
    draft.container("behavior", PositionContainer).add_spatial_series(series)


def add_series(draft: Draft, series: TimeSeries) -> None:
    if len(series.data.shape) > 4:
        draft.warnings.append(f"The series {series.name!r} was left out: NWB allows at most four dimensions.")
        return
    if module := _SERIES_MODULES.get(series.kind):
        parent, add = f"/processing/{module}", draft.module(module).add
    elif series.kind == "stimulus":
        parent, add = "/stimulus/presentation", draft.file.add_stimulus
    else:
        parent, add = "/acquisition", draft.file.add_acquisition
    entry = {"kind": series.kind, "labels": series.labels, "scale": [series.gain, series.offset, series.unit]}
    add(
        pynwb.TimeSeries(
            unit=storable(series.unit),
            conversion=float(series.gain),
            offset=float(series.offset),
            comments=storable(f"Columns: {', '.join(series.labels)}") if series.labels else "no comments",
            **streams.series_arguments(draft, parent, series, **entry),
        )
    )


def _interval_table(starts: Any, stops: Any, entry: Entry) -> TableBuilder:
    table = TableBuilder(TimeIntervals, len(starts), entry)
    table.add("start_time", "Start, in seconds", np.array(starts, dtype=np.float64))
    table.add("stop_time", "Stop, in seconds", np.array(stops, dtype=np.float64))
    return table


def _point_table(events: EventSeries, entry: Entry) -> TableBuilder:
    times = np.asarray(events.start, dtype=np.float64)
    table = TableBuilder(EventsTable, len(times), entry)
    table.add("timestamp", "When the event happened, in seconds", times, TimestampVectorData)
    table.add("event_times", "The same as timestamp, under a name that pynapple looks for", times)
    table.mark_as_copy("event_times")
    return table


def _finish(table: TableBuilder, events: EventSeries, name: str) -> Any:
    table.reserve("peak_time", "trial_row")
    if events.peak is not None:
        table.add("peak_time", "The event's peak, in seconds", np.asarray(events.peak, dtype=np.float64))
    if events.trial is not None:
        table.add(
            "trial_row", "The event's row in the table of trials, or -1", np.asarray(events.trial, np.int64)
        )
    for column, values in events.columns.items():
        table.add_values(column, values, description=descriptions(events.properties).get(column))
    return table.build(
        name=name, description=storable(events.description or f"{events.name} ({events.kind})")
    )


def _add_trial_time(table: TableBuilder, events: EventSeries, n_trials: int) -> None:
    """An event that happens at most once in a trial, and never outside one, is also a trial column."""
    name = f"{legal_name(storable(events.name), ())}_time"
    if events.trial is None or events.kind not in ("event", "manipulation") or table.has(name):
        return
    rows = np.asarray(events.trial, dtype=np.int64)
    if len(rows) and rows.min() >= 0 and len(np.unique(rows)) == len(rows):
        times = np.full(n_trials, np.nan)
        times[rows] = events.start
        table.add(name, storable(f"When {events.name} began, in seconds on the session's clock"), times)
        table.mark_as_copy(name)


def _gather(draft: Draft, name: str, sources: list[EventSeries]) -> None:
    tags: dict[tuple[float, float], list[str]] = {}
    for events in sources:
        for span in zip(events.start, [] if events.stop is None else events.stop, strict=False):
            tags.setdefault(span, []).append(events.name.removeprefix(f"{name}/"))
    if tags:
        spans = sorted(tags)
        starts, stops = zip(*spans, strict=True)
        table = _interval_table(starts, stops, draft.describe(f"/intervals/{name}", role="copy"))
        table.add_tags("The types that the interval has", [tags[span] for span in spans])
        setattr(
            draft.file, name, table.build(name=name, description=f"The {name.replace('_', ' ')} of all types")
        )
