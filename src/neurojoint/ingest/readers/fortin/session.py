"""Puts the files of a folder together as one session."""

import numpy as np

from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options, Source, how_to_give
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.fortin import behavior, lfp, units
from neurojoint.ingest.readers.fortin.columns import site_key, unit_column
from neurojoint.ingest.readers.fortin.files import BEHAVIOR, ENSEMBLE, ORIENTATION, TETRODE, files_by_matrix
from neurojoint.ingest.readers.fortin.matrix import NO_MARKS
from neurojoint.ingest.readers.fortin.scan import Contents, OtherClock, Scanner
from neurojoint.ingest.readers.spellings import seconds_per
from neurojoint.records import Channel, Probe, RawFile, Session, TimeSeries, Timing, flatten_properties

_LOWEST_RATE = 5.0  # below this, TimeBin is more likely to be in another unit than in seconds


def read(source: Source, options: Options) -> Session:
    reading = SessionBuilder(session := Session(name=source.name), source.path)
    scanner = Scanner(session.notes)
    files = _without_copies(_scan(source, scanner, reading), reading)
    times, timing = _clock(scanner, source, options, session.notes)
    session.recorded = timing.intervals()
    # Epochs count rows, also in a session that has no LFP to carry their times.
    session.properties |= flatten_properties(
        {"rows": timing.n_samples, "rate": timing.rate, "stretches": timing.segments}, "TimeBin"
    )
    session.raw_files = [RawFile(path=log, description="The writer's log") for log in source.raw_files]
    _add_ephys(reading, files, scanner, times, timing, options)
    _add_behavior(session, files, times, timing)
    return session


def _scan(source: Source, scanner: Scanner, reading: SessionBuilder) -> list[Contents]:
    paths, files = files_by_matrix(source, reading), []
    for variable in (BEHAVIOR, TETRODE, ENSEMBLE, ORIENTATION):
        for path in paths[variable]:
            with reading.part("a file"):
                files.append(scanner.scan(path, variable))
    if not files:
        raise reading.flaws[0]
    # Unless most files agree, nothing says which of them have the session's clock.
    if len(astray := [flaw for flaw in reading.flaws if isinstance(flaw, OtherClock)]) >= len(files):
        raise astray[0]
    return files


def _without_copies(files: list[Contents], reading: SessionBuilder) -> list[Contents]:
    """A tetrode's fullest file is its own. The lab's tools write re-referenced ones beside it."""
    holders: dict[object, Contents] = {}
    copies = []
    for file in sorted(files, key=lambda file: (-len(file.marks), -len(file.bands), len(file.path.name))):
        holds = {site_key(column.site) for column in (*file.raw, *file.bands)} | {file.variable} & {BEHAVIOR}
        original = next((holders[held] for held in holds if held in holders), None)
        if original is None:
            holders |= dict.fromkeys(holds, file)
            continue
        if not all(marks.equals(original.marks.get(name, NO_MARKS)) for name, marks in file.marks.items()):
            what = "the behaviour" if file.variable == BEHAVIOR else "the same tetrode"
            cause = f"it holds {what}, as does {original.path.name}, and the two differ"
            raise InputError(
                file.path, cause, "Keep each session in a folder of its own, with one copy of each file."
            )
        if not holds <= holders.keys():
            cause = f"it shares a tetrode with {original.path.name}, but holds others too"
            raise InputError(file.path, cause, "Keep each tetrode in one file, and move the other away.")
        reading.note(f"{file.path.name} was left out, as another version of {original.path.name}.")
        copies.append(file)
    return [file for file in files if not any(file is copy for copy in copies)]


def _clock(scanner: Scanner, source: Source, options: Options, notes: list[str]) -> tuple[np.ndarray, Timing]:
    if scanner.time_bins is None or scanner.time_file is None:
        if options.lfp_rate is None:
            raise InputError(source.path, "no matrix has a TimeBin column", how_to_give("lfp_rate", 1000))
        notes.append(f"No matrix has a TimeBin column: rows are timed from 0 s at {options.lfp_rate:g} Hz.")
        timing = Timing.regular(scanner.n_rows, options.lfp_rate)
        return timing.times(), timing
    for path in scanner.without_time:
        notes.append(f"{path.name} has no TimeBin column, so it takes that of {scanner.time_file.name}.")
    times = scanner.time_bins / float(1 / (seconds_per(options.time_unit or "s") or 1))
    try:
        timing = Timing.piecewise(times)
    except ValueError as error:
        cause = f"TimeBin has no steady rate: {error}"
        raise InputError(
            scanner.time_file, cause, "Save it in double precision, as the LFP's times."
        ) from error
    if options.time_unit is None and (rate := timing.rate or 0.0) < _LOWEST_RATE:
        cause = f"TimeBin in seconds would mean {rate:g} rows a second, so its time unit is unclear"
        raise InputError(scanner.time_file, cause, how_to_give("time_unit", "ms"))
    return times, timing


def _add_ephys(
    reading: SessionBuilder,
    files: list[Contents],
    scanner: Scanner,
    times: np.ndarray,
    timing: Timing,
    options: Options,
) -> None:
    session = reading.session
    columns = units.unit_columns(files, reading)
    labels = [column.site for file in files for column in (*file.raw, *file.bands)]
    labels += [column.site for column in columns]
    sites = sorted({site_key(site): site for site in reversed(labels)}.values(), key=site_key)
    session.probes = [Probe(name="tetrodes")] if sites else []
    session.channels = [Channel(source_id=site, group=site) for site in sites]
    session.units = [units.to_unit(column, times, sites, session.notes) for column in columns]
    if recording := lfp.raw_recording(files, scanner.raw, sites, timing, options.uv_per_unit):
        session.recordings.append(recording)
    session.series += lfp.band_series(files, sites, timing, options.uv_per_unit)
    if (session.recordings or session.series) and options.uv_per_unit is None:
        session.notes.append(f"The files give no unit for the LFP. {how_to_give('uv_per_unit', 1000)}")


def _add_behavior(session: Session, files: list[Contents], times: np.ndarray, timing: Timing) -> None:
    """Old tetrode files repeat the behaviour columns: the first file to have a column gives it."""
    holders: dict[str, Contents] = {}
    for file in files:
        if file.variable == ORIENTATION:
            session.series += [behavior.orientation_series(file.marks, times)] if file.marks else []
        else:
            _claim_columns(file, holders, session.notes)
    known = {name: file for name, file in holders.items() if behavior.is_behavior_column(name)}
    if known:
        columns = {name: file.marks[name] for name, file in known.items()}
        behavior.add_behavior(session, columns, times, timing.rate or 1.0)
    else:
        session.notes.append("No file holds behaviour columns, so the session has no trials.")
    if others := {name: file for name, file in holders.items() if name not in known}:
        session.notes.append(f"Columns of unknown meaning were stored as time series: {', '.join(others)}.")
    for name, file in others.items():
        data = file.marks[name].at(np.arange(len(times)))
        session.series.append(TimeSeries(name=name, data=data, timing=timing))
        if events := behavior.as_events(name, file.marks[name], times):
            session.events.append(events)


def _claim_columns(file: Contents, holders: dict[str, Contents], notes: list[str]) -> None:
    differing = []
    for name, marks in file.marks.items():
        if unit_column(name, file.path) is None:
            first = holders.setdefault(name, file).marks[name]
            if not first.equals(marks):
                differing.append(f"{name} (taken from {holders[name].path.name})")
    if differing:
        notes.append(f"Columns of {file.path.name} differ from another file's: {', '.join(differing)}.")
