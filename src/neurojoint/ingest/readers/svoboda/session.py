"""Puts the parts of a session object together."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.edges import add_switch_events
from neurojoint.ingest.readers.svoboda import events, imaging, signals, trials, units
from neurojoint.ingest.readers.svoboda.classes import as_session_object
from neurojoint.ingest.readers.svoboda.clock import Clock
from neurojoint.ingest.readers.svoboda.coverage import find_coverage
from neurojoint.ingest.readers.svoboda.files import MARKER_FIELDS, MAX_SESSIONS_PER_FILE
from neurojoint.ingest.readers.svoboda.hashes import Reading, nth, without
from neurojoint.ingest.readers.svoboda.metadata import Metadata, describe
from neurojoint.ingest.readers.svoboda.spikenames import is_probe_experiment
from neurojoint.ingest.readers.svoboda.timeunits import TimeUnits
from neurojoint.records import EventSeries, Session

_METADATA_VARIABLES = ("meta_data", "metadata", "meta")
_METADATA_FIELDS = ("sessionMeta", "metaDataHash")
_KNOWN_FIELDS = (
    *MARKER_FIELDS,
    *_METADATA_FIELDS,
    *("timeUnitNames", "trialIds", "trialStartTimes", "trialTypeStr"),
    *("timeSeriesHash", "descrHash", "descHash"),
)


def read(source: Source, options: Options) -> Session:
    reading = Reading(Session(name=source.name), source.path)
    session = reading.session
    variable, obj, metadata = _open(source, reading)
    ids = trials.trial_ids(obj, reading)
    properties = trials.trial_properties(obj, len(ids), reading)
    arrays = signals.find_signals(obj, reading)
    streams = events.event_streams(obj, reading)
    if options.spike_series:
        events.mark_spikes(streams, options.spike_series, reading)

    stamps = [array.stamps for array in arrays] + [stream.stamps for stream in streams]
    clock = Clock(obj, ids, stamps, TimeUnits(obj, options.time_unit, reading), reading)
    clock.place(trials.cue_lags(properties, clock, reading))

    describe(metadata, clock.start_time, reading)
    session.trials = trials.build_trials(obj, ids, clock.starts, properties, reading)
    for trial, delay in zip(session.trials, clock.delays.tolist(), strict=True):
        trial.properties |= (
            {"source_start": trial.start - delay} if clock.delays.any() and trial.start is not None else {}
        )
    task_events = trials.property_events(properties, clock, reading)
    planes_have_images = _add_arrays(
        obj, arrays, variable == "c" or metadata.get("cell") is not None, metadata, reading
    )
    events.settle_unmarked(streams, is_probe_experiment(metadata), reading)
    session.events += task_events
    for stream in (stream for stream in streams if not stream.is_unit):
        with reading.part(f"the events {stream.name}"):
            session.events.append(events.to_events(stream, reading))
    add_switch_events(session)
    _add_spikes([s for s in streams if s.is_unit], arrays, clock, task_events, metadata, reading)
    units.add_probe(metadata, reading)
    for name, value in without(obj, _KNOWN_FIELDS).items():
        found = reading.properties(value, name).items()
        are_on_planes = name == "images" and planes_have_images
        session.properties |= {key: one for key, one in found if not (are_on_planes and np.ndim(one) > 1)}
    reading.refuse_if_only_flaws()
    return session


def _open(source: Source, reading: Reading) -> tuple[str, dict[str, Any], Metadata]:
    """The session object, the name of its variable, and its metadata."""
    index = getattr(source, "index", 0)
    status = source.path.stat() if source.path.exists() else None
    variables = _load(source.path, status and (status.st_size, status.st_mtime_ns))
    found = _session_objects(variables)
    if index >= len(found) - 1 or len(found) > MAX_SESSIONS_PER_FILE:
        _load.cache_clear()
    if index >= len(found):
        cause = "it holds no session object (a struct with trialTypeMat or a hash of series)"
        raise InputError(source.path, cause, "Save the session as a plain struct, not as a MATLAB object.")
    if len(found) > MAX_SESSIONS_PER_FILE:
        cause = f"it holds {len(found):,} sessions, and the limit is {MAX_SESSIONS_PER_FILE:,}"
        raise InputError(source.path, cause, "Split it into several files.")
    name, obj = found[index]
    unread = matfile.unread_objects(source.path, variables)
    beside = [key for key in variables if key.lower() in _METADATA_VARIABLES]
    if name and (others := [key for key in variables if key not in beside and key not in dict(found)]):
        reading.note(f"Variables other than the session object were left out: {', '.join(others)}.")
    parts = [_own_metadata(variables[key], index, len(found)) for key in beside]
    for path in source.files[1:]:
        stored = {}
        with reading.part("the metadata"):
            stored = matfile.load(path)
        unread += matfile.unread_objects(path, stored)
        parts += [
            _own_metadata(stored[key], index, len(found))
            for key in stored
            if isinstance(stored[key], dict | list)
        ]
        parts.append({key: value for key, value in stored.items() if not isinstance(value, dict | list)})
    reading.note(*unread)
    obj = as_session_object(obj)
    if not (metadata := Metadata(parts, [matfile.field(obj, key) for key in _METADATA_FIELDS])).fields:
        reading.note("No metadata was found, inside the session object or in a meta_data file.")
    return name, dict(obj), metadata


@lru_cache(maxsize=1)
def _load(path: Path, version: object) -> dict[str, Any]:
    """Cached so that a file of many sessions is parsed once."""
    return matfile.load(path)


def _session_objects(variables: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    if not set(MARKER_FIELDS).isdisjoint(variables):  # saved with -struct
        return [("", variables)]
    return [
        (name, obj)
        for name, value in variables.items()
        for obj in map(single, matfile.items(value))
        if isinstance(obj, dict) and not set(MARKER_FIELDS).isdisjoint(obj)
    ]


def _own_metadata(value: Any, index: int, n_sessions: int) -> Any:
    parts = matfile.items(value)
    return nth(parts, index) if len(parts) == n_sessions else value


def _add_arrays(
    obj: dict[str, Any],
    arrays: list[signals.Signal],
    is_single_cell: bool,
    metadata: Metadata,
    reading: Reading,
) -> bool:
    """Gives whether the session's images went to its planes."""
    planes = imaging.Imaging(obj, reading)
    for array in arrays:
        signals.add_references(array, reading)
        maps, described = imaging.split_details(array, reading)
        is_patched = metadata.get("intracellular") is not None
        with reading.part(f"the series {array.key}"):
            if not planes.add(array, maps, described):
                signals.add_series(array, described, is_single_cell, is_patched, reading)
    return planes.took_session_images


def _add_spikes(
    streams: list[events.Stream],
    arrays: list[signals.Signal],
    clock: Clock,
    task_events: list[EventSeries],
    metadata: Metadata,
    reading: Reading,
) -> None:
    """Adds the sorted units, and says when the session was recorded."""
    session, starts = reading.session, clock.starts
    spans = [unit.observed for unit in session.units if unit.observed is not None]
    if streams:
        task_ends = np.full(len(starts), np.nan)
        for series in task_events:
            np.fmax.at(task_ends, np.asarray(series.trial), series.start)
        samples, spikes = [array.stamps for array in arrays], [stream.stamps for stream in streams]
        coverage = find_coverage(starts, samples, task_ends, spikes, clock.spike_cues, reading)
        units.add_units(streams, coverage, metadata, reading)
        spans.append(coverage.recorded)
    spans += [traces.timing.intervals() for traces in session.traces]
    if not spans or not len(starts):
        spans += [array.timing.intervals() for array in arrays]
    if spans and len(recorded := intervals.merge(np.vstack(spans))):
        session.recorded = recorded
