"""Trials, their types and properties, and the properties that are times of events."""

import re
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.spellings import SECOND
from neurojoint.ingest.readers.svoboda.clock import FITS, Clock, lags
from neurojoint.ingest.readers.svoboda.hashes import Entry, Reading, entries, is_hash, normalized, nth
from neurojoint.ingest.readers.svoboda.timeunits import name_of
from neurojoint.records import EventSeries, Trial

MAX_TRIALS = 1_000_000
_TIME_NAME = re.compile(
    r"pole(in|out)|(first|answer|go|reward|sample)?"
    r"(pole|pin|cue|go|lick|reward|beambreak|(photo|opto|laser)?stim)[a-z]*(times?|onsets?)"
)
_DURATION_NAME = re.compile(r"dur|valve|latency|reaction|delay|hold|total|rise")
_CUE_NAME = re.compile(r"(go|cue|gocue)times?")
_CORRECT = re.compile(r"(hit|correct)(l|r|left|right)?|cr|correctreject(ion)?")
_WRONG = re.compile(r"(err|error|incorrect|miss)(l|r|left|right)?|fa|falsealarm")
_PLACEHOLDERS = (0, -1, -99, -999, -9999)
_SHORTEST_LAG = 0.02  # seconds; a task's events that all come sooner were not saved in the trials' unit


@dataclass(frozen=True)
class TrialProperty:
    entry: Entry
    values: list[Any]  # one per trial

    @property
    def is_time(self) -> bool:
        name = normalized(self.entry.key)
        has_numbers = all(matfile.is_numeric(value) or matfile.is_empty(value) for value in self.values)
        return has_numbers and bool(_TIME_NAME.fullmatch(name)) and not _DURATION_NAME.search(name)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [matfile.vector(value) for value in self.values]

    @cached_property
    def is_once_a_trial(self) -> bool:
        """Whether a trial's further values are something else than further events, such as the cue's end."""
        name, lengths = normalized(self.entry.key), {len(row) for row in self._rows}
        is_table = (
            lengths == {2} or matfile.is_numeric(single(self.entry.value)) and max(lengths, default=0) > 1
        )
        return is_table and bool(_CUE_NAME.fullmatch(name) or "pole" in name)

    @cached_property
    def placeholders(self) -> list[float]:
        """Values that stand for "did not happen": 0, -1 and the like, where all true times are later."""
        raw = np.concatenate([np.empty(0), *self._rows])
        early = np.unique(raw[np.isfinite(raw) & (raw <= 0)])
        return early.tolist() if np.isin(early, _PLACEHOLDERS).all() else []

    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """Every time, and its trial."""
        per_trial = [row[np.isfinite(row) & ~np.isin(row, self.placeholders)] for row in self._rows]
        per_trial = [row[:1] for row in per_trial] if self.is_once_a_trial else per_trial
        trial = np.repeat(np.arange(len(per_trial)), [len(row) for row in per_trial])
        return np.concatenate([np.empty(0), *per_trial]), trial


def trial_ids(obj: dict[str, Any], reading: Reading) -> np.ndarray:
    """Also gives trials without a start a NaN one, so that the two always have the same length."""
    ids = matfile.vector(matfile.field(obj, "trialIds"))
    n_starts = len(matfile.vector(matfile.field(obj, "trialStartTimes")))
    if max(len(ids), n_starts) > MAX_TRIALS:
        raise reading.damaged(f"it has more than {MAX_TRIALS:,} trials")
    if len(ids) and not n_starts:
        reading.note("There is no trialStartTimes, so the trials have no start.")
        obj["trialStartTimes"] = np.full((1, len(ids)), np.nan)
    elif len(ids) and len(ids) != n_starts:
        raise reading.damaged(f"trialIds has {len(ids)} entries but trialStartTimes has {n_starts}")
    return ids if len(ids) else np.arange(n_starts) + 1.0


def trial_properties(obj: dict[str, Any], n_trials: int, reading: Reading) -> list[TrialProperty]:
    found = []
    for entry in entries(matfile.field(obj, "trialPropertiesHash")):
        if entry.description:
            reading.session.properties[f"trialPropertiesHash.{entry.key}.descr"] = entry.description
        if (values := _per_trial(entry.value, n_trials)) is not None:
            found.append(TrialProperty(entry, values))
        elif not matfile.is_empty(entry.value):
            reading.note(f"Trial property {entry.key} has no entry per trial; it is a session property.")
            reading.session.properties |= reading.properties(entry.value, f"trialPropertiesHash.{entry.key}")
    return found


def _per_trial(value: Any, n_trials: int) -> list[Any] | None:
    value = matfile.dense(single(value))
    if n_trials == 1:
        return [value]
    if isinstance(value, list | str):
        return list(value) if len(value) == n_trials else None
    if not matfile.is_numeric(value) or n_trials not in value.shape:
        return None
    axis = 1 if value.shape[1] == n_trials else value.shape.index(n_trials)
    return list(np.moveaxis(value, axis, 0))


def cue_lags(properties: list[TrialProperty], clock: Clock, reading: Reading) -> np.ndarray | None:
    """Seconds from each trial's start to its first go cue."""
    cue = next((p for p in properties if p.is_time and _CUE_NAME.fullmatch(normalized(p.entry.key))), None)
    if cue is None:
        return None
    raw, trial = cue.times()
    first = np.full(len(cue.values), np.nan)
    first[trial[::-1]] = lags(raw, _lag_scale(cue, clock, reading))[::-1]
    return first


def _lag_scale(times: TrialProperty, clock: Clock, reading: Reading) -> Fraction:
    scale, (raw, trial) = clock.scale or SECOND, times.times()
    too_soon = scale < SECOND and raw.any() and np.abs(lags(raw, scale)).max() < _SHORTEST_LAG
    if too_soon and clock.share_in_trials(raw, trial) >= FITS:
        reading.note(f"{times.entry.key} is too small for {name_of(scale)} and was read in seconds.")
        return SECOND
    return scale


def property_events(properties: list[TrialProperty], clock: Clock, reading: Reading) -> list[EventSeries]:
    events, starts = [], clock.starts
    for times in (found for found in properties if found.is_time):
        raw, trial = times.times()
        if times.placeholders:
            values = listed(f"{value:g}" for value in times.placeholders)
            reading.note(f"In {times.entry.key}, {values} was taken for a trial without that event.")
        if times.is_once_a_trial:
            reading.note(f"Only each trial's first {times.entry.key} is an event; its property has them all.")
        if not len(raw):
            continue
        lag = lags(raw, _lag_scale(times, clock, reading))
        on_clock = clock.seconds(raw) + clock.delays[trial]
        relative, absolute = (
            (clock.share_in_trials(way, trial) >= FITS, clock.share_in_trials(way, trial, strict=True))
            for way in (lag, on_clock - starts[trial])
        )
        if not (relative[0] or absolute[0]):
            reading.note(f"{times.entry.key} does not lie within its trials, so it is only a trial property.")
            continue
        start = starts[trial] + lag if relative >= absolute else on_clock
        events.append(
            EventSeries(name=times.entry.key, start=start, trial=trial, description=times.entry.description)
        )
    return events


def build_trials(
    obj: dict[str, Any],
    ids: np.ndarray,
    starts: np.ndarray,
    properties: list[TrialProperty],
    reading: Reading,
) -> list[Trial]:
    all_types: list[list[str]] = [[] for _ in ids]
    with reading.part("the trials' types"):
        all_types = _types(obj, len(ids), reading)
    trials = [
        Trial(
            start=float(start) if np.isfinite(start) else None,
            source_id=matfile.text(float(id_)),
            types=types,
        )
        for id_, start, types in zip(ids, starts, all_types, strict=True)
    ]
    for found in properties:
        for trial, value in zip(trials, found.values, strict=True):
            trial.properties |= reading.properties(value, found.entry.key)
    if not any(found.entry.key.lower() == "correct" for found in properties):
        for trial in trials:
            right, wrong = (
                any(kind.fullmatch(normalized(t)) for t in trial.types) for kind in (_CORRECT, _WRONG)
            )
            if right != wrong:
                trial.properties["correct"] = right
    _add_raw_files(obj, ids, trials, reading)
    return trials


def _types(obj: dict[str, Any], n_trials: int, reading: Reading) -> list[list[str]]:
    labels = matfile.texts(matfile.field(obj, "trialTypeStr"))
    matrix = matfile.dense(single(matfile.field(obj, "trialTypeMat")))
    if matrix is None:
        return [[] for _ in range(n_trials)]
    if not matfile.is_numeric(matrix) or matrix.ndim != 2 or n_trials not in matrix.shape:
        raise reading.damaged(f"trialTypeMat is not a matrix with a column for each of the {n_trials} trials")
    if matrix.shape[1] != n_trials:
        matrix = matrix.T
    if len(labels) != len(matrix):
        reading.note(
            f"trialTypeMat has {len(matrix)} rows but {len(labels)} labels; check the trials' types."
        )
    names = [nth(labels, row) or f"type{row + 1}" for row in range(len(matrix))]
    if unused := [name for name, row in zip(names, matrix, strict=True) if not (row > 0).any()]:
        reading.session.properties |= reading.properties(unused, "unused_trial_types")
    return [list(dict.fromkeys(names[row] for row in np.flatnonzero(column > 0))) for column in matrix.T]


def _add_raw_files(obj: dict[str, Any], ids: np.ndarray, trials: list[Trial], reading: Reading) -> None:
    """The session's descrHash names raw voltage files, at the position that is their trial's id."""
    table = single(matfile.field(obj, "descrHash", "descHash"))
    names = matfile.texts(matfile.field(table, "value", "values")) if is_hash(table) else []
    if not any(names) or not all(
        re.search(r"\.[a-z]\w{1,4}$", name, re.IGNORECASE) for name in names if name
    ):
        reading.session.properties |= reading.properties(table, "descrHash")
        return
    reading.refer_to(names, "Raw voltage of one trial")
    if about := list(dict.fromkeys(filter(None, matfile.texts(table.get("descr"))))):
        reading.session.properties |= reading.properties(about, "descrHash.descr")
    by_id = dict(enumerate(names, start=1))
    for id_, trial in zip(ids.tolist(), trials, strict=True):
        if name := by_id.get(id_):
            trial.properties["raw_file"] = name
