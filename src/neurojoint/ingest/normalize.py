"""Brings a reader's record into the form that every format shares. Each change of substance gets a note."""

import dataclasses
from collections import Counter

import numpy as np

from neurojoint import records
from neurojoint.analysis.trial_links import ROUNDING, trials_at
from neurojoint.ingest.checks import check_session
from neurojoint.ingest.names import unique_keys
from neurojoint.ingest.reader import Options, how_to_give
from neurojoint.ingest.recorded import settle_recorded_time
from neurojoint.records.placeholders import PLACEHOLDER_COLUMNS, is_placeholder
from neurojoint.records.session import SEXES

UNKNOWN_SUBJECT = "unknown"
FIRST_SORTING = "original"


def name_subject(session: records.Session, given: str | None) -> str:
    subject = session.subject
    if given and subject.name and subject.name != given:
        session.properties["source_subject"] = subject.name
    subject.name = given or (subject.name or "").strip("\0").strip()
    if not subject.name:
        subject.name = UNKNOWN_SUBJECT
        session.notes.append(
            f"The source names no subject, so it is {UNKNOWN_SUBJECT!r}. Give one with --subject."
        )
    return subject.name


def normalize(session: records.Session, options: Options) -> None:
    if session.channels and not session.probes:
        session.probes.append(records.Probe(name="probe"))
    if session.rois and not session.planes:
        session.planes.append(records.ImagingPlane(name="plane"))
    for position in session.positions:
        data = np.asarray(position.data, dtype=np.float64)
        position.data = data[:, None] if data.ndim == 1 else data
    check_session(session)
    _apply_options(session, options)
    _drop_placeholders(session)
    _sort_spikes(session)
    _name_sortings(session, options)
    _tidy_trials(session)
    # A pair that is listed both as detected and as accepted is accepted.
    links = sorted(session.connections, key=lambda link: link.accepted)
    session.connections = list({(link.pre_unit, link.post_unit, link.kind): link for link in links}.values())
    for events in session.events:
        _tidy_events(events, session)
    for position in session.positions:
        _sort_position(position, session.notes)
    settle_recorded_time(session)


def _apply_options(session: records.Session, options: Options) -> None:
    subject = session.subject
    subject.species = options.species or subject.species
    sex = (options.sex or subject.sex or "").strip()
    subject.sex = SEXES.get(sex.lower(), sex)
    session.age = options.age or session.age
    session.start_time = options.date or session.start_time
    for position in session.positions:
        if position.unit == "cm":
            continue
        if options.cm_per_unit:
            session.notes.append(
                f"{position.name}: converted from {position.unit} at {options.cm_per_unit} cm each."
            )
            position.data, position.unit = position.data * options.cm_per_unit, "cm"
        else:
            remedy = how_to_give("cm_per_unit", 0.25)
            session.notes.append(
                f"{position.name}: kept in its own unit ({position.unit}) for lack of a scale. {remedy}"
            )


def _drop_placeholders(session: records.Session) -> None:
    dropped: Counter[tuple[str, str]] = Counter()
    for item in (*session.channels, *session.units, *session.planes, *session.rois):
        for name in PLACEHOLDER_COLUMNS:
            if isinstance(text := getattr(item, name, None), str) and is_placeholder(text):
                setattr(item, name, None)
                dropped[name.replace("_", " "), text.strip()] += 1
    session.notes += [
        f"The {name} {text!r} is a placeholder, so it was left empty ({number} time(s))."
        for (name, text), number in dropped.items()
        if text
    ]


def _sort_spikes(session: records.Session) -> None:
    unsorted, dropped, absent = 0, 0, 0
    for unit in session.units:
        if unit.region is None and unit.peak_channel is not None and session.channels:
            unit.region = session.channels[unit.peak_channel].region
        if unit.spike_times is None:
            absent += 1
            unit.spike_times, unit.observed = np.empty(0), np.empty((0, 2))
        times = unit.spike_times = np.asarray(unit.spike_times, dtype=np.float64).ravel()
        if not len(times) or (times[1:] >= times[:-1]).all() and np.isfinite(times[[0, -1]]).all():
            continue
        finite = np.flatnonzero(np.isfinite(times))
        order = finite[np.argsort(times[finite], kind="stable")]
        unsorted += not np.array_equal(order, finite)
        dropped += len(times) - len(finite)
        unit.spike_times = times[order]
        unit.spike_features = {
            name: np.asarray(values)[order] for name, values in unit.spike_features.items()
        }
    if unsorted:
        session.notes.append(f"The spike times of {unsorted} unit(s) were out of order and have been sorted.")
    if dropped:
        session.notes.append(f"{dropped} spike time(s) that are NaN or infinite were left out.")
    if absent:
        session.notes.append(
            f"{absent} unit(s) have no spike times in the source; their rates count as missing."
        )


def _name_sortings(session: records.Session, options: Options) -> None:
    named = dict.fromkeys(unit.sorting for unit in session.units if unit.sorting)
    known = {sorting.name for sorting in session.sortings}
    session.sortings += [records.Sorting(name=name) for name in named if name not in known]
    if session.units and not session.sortings:
        session.sortings.append(records.Sorting(name=FIRST_SORTING))
    given = [sorting.name for sorting in session.sortings]
    wanted = [options.sorting or given[0], *given[1:]] if given else []
    names = dict(zip(given, unique_keys(wanted, 128), strict=True))
    for unit in session.units:
        unit.sorting = names[unit.sorting or given[0]]
    for sorting in session.sortings:
        sorting.name = names[sorting.name]
        sorting.parent = names.get(sorting.parent or "", sorting.parent) or options.parent_sorting


def _tidy_trials(session: records.Session) -> None:
    backwards = 0
    for trial in session.trials:
        trial.start, trial.stop = (
            float(time) if time is not None and np.isfinite(time) else None
            for time in (trial.start, trial.stop)
        )
        if trial.start is not None and trial.stop is not None and trial.stop < trial.start:
            trial.properties["source_stop"], trial.stop = trial.stop, None
            backwards += 1
    if backwards:
        session.notes.append(
            f"{backwards} trial(s) stop before they start; that time is the property source_stop."
        )


def _tidy_events(events: records.EventSeries, session: records.Session) -> None:
    events.start = np.asarray(events.start, dtype=np.float64).ravel()
    kept = np.flatnonzero(np.isfinite(events.start))
    if len(kept) < len(events.start):
        session.notes.append(
            f"{events.name}: {len(events.start) - len(kept)} event(s) without a time were left out."
        )
        events.columns = {
            name: [values[row] for row in kept.tolist()] for name, values in events.columns.items()
        }
    for name in ("start", "stop", "peak", "trial"):
        if (values := getattr(events, name)) is not None:
            setattr(
                events,
                name,
                np.asarray(values, dtype=np.int64 if name == "trial" else np.float64).ravel()[kept],
            )
    if events.stop is not None and (backwards := events.stop < events.start).any():
        events.columns["source_stop"] = np.where(backwards, events.stop, np.nan)
        events.stop = np.where(backwards, np.nan, events.stop)
        note = f"{backwards.sum()} interval(s) stop before they start; that time is the property source_stop."
        session.notes.append(f"{events.name}: {note}")
    if events.trial is None:
        events.trial = _trials_of(events, session.trials)
        starts = np.array([*(trial.start for trial in session.trials), None], dtype=np.float64)
        if early := np.count_nonzero(events.start + ROUNDING < starts[events.trial]):
            session.notes.append(
                f"{events.name}: {early} events, one before each trial, belong to the trial that follows."
            )


def _trials_of(events: records.EventSeries, trials: list[records.Trial]) -> np.ndarray:
    spans = [(trial.start, trial.stop) for trial in trials]
    is_long = events.kind in ("state", "epoch")  # one that outlasts a trial is not part of it
    return trials_at(events.start, spans, events.stop if is_long else None)


def _sort_position(position: records.Position, notes: list[str]) -> None:
    times = position.timing.timestamps
    if times is None or np.isfinite(times).all() and (np.diff(times) >= 0).all():
        return
    timed = np.flatnonzero(np.isfinite(times))
    order = timed[np.argsort(times[timed], kind="stable")]
    position.data = position.data[order]
    position.timing = dataclasses.replace(position.timing, n_samples=len(order), timestamps=times[order])
    notes.append(
        f"{position.name}: sorted by time; {len(times) - len(timed)} sample(s) without a time were left out."
    )
