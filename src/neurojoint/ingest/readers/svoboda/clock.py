"""Puts every time of a session object on one clock, in seconds.

Files mislabel their units, and some count from each trial instead of from the session. Most times carry
the number of their trial, so each way of reading them can be tested against the trials' starts.
"""

import datetime
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.ingest.readers.spellings import MILLISECOND, SECOND
from neurojoint.ingest.readers.svoboda.hashes import Reading
from neurojoint.ingest.readers.svoboda.spacing import delays
from neurojoint.ingest.readers.svoboda.timeunits import SCALES, TimeUnits, name_of, unclear

FITS = 0.9  # the share of times that must lie in their trials
_CALENDAR_SECONDS = 1e8  # no session lasts three years, so larger times count from a date
_LAST_UNIX_SECONDS = 5e9
_PLAUSIBLE_SPACING = (0.05, 1800.0)  # seconds between trial starts
_LONE_TRIAL_SLACK = 5.0
_SAMPLE = 20_000

Frame = Literal["session", "trial", "cue"]


@dataclass(eq=False)
class Stamps:
    """Times as the file has them. `Clock.place` fills in `seconds` and `trial`."""

    group: str  # stamps of one group and unit share a way of reading; messages name it
    raw: np.ndarray
    labels: np.ndarray | None  # the file's trial number for each
    unit: Any
    seconds: np.ndarray = field(default_factory=lambda: np.empty(0))
    trial: np.ndarray | None = None  # -1 for none; None if the labels are absent or wrong

    def __post_init__(self) -> None:
        self.raw = _without_infinities(self.raw)


@dataclass(frozen=True)
class _Way:
    """One way to read stamps: their unit, what they count from, and what their trial numbers mean."""

    scale: Fraction
    frame: Frame = "session"
    numbering: Literal["id", "position"] | None = "id"


class Clock:
    def __init__(
        self, obj: dict[str, Any], ids: np.ndarray, stamps: list[Stamps], units: TimeUnits, reading: Reading
    ) -> None:
        self._reading, self._units, self._ids = reading, units, ids
        self._raw_starts = _without_infinities(matfile.vector(matfile.field(obj, "trialStartTimes")))
        self._counts_from_cue = "trialIDs" in obj or "sessionMeta" in obj
        self._groups: dict[tuple[str, Fraction | None], list[Stamps]] = {}
        for item in stamps:
            self._groups.setdefault((item.group, units.declared(item.unit, item.group)), []).append(item)
        self._samples = {key: _labelled_sample(group) for key, group in self._groups.items()}
        self.origin = Fraction(0)
        self.delays = np.zeros(len(self._raw_starts))  # of each trial, to keep its spikes apart
        self.spike_cues: np.ndarray | None = None  # each trial's go cue, if spikes count from it
        self.scale = self._trial_scale(matfile.field(obj, "trialTimeUnit"))

    @property
    def start_time(self) -> datetime.datetime | None:
        if not 0 < self.origin < _LAST_UNIX_SECONDS:
            return None
        return datetime.datetime.fromtimestamp(float(self.origin), datetime.UTC)

    def seconds(self, raw: np.ndarray, scale: Fraction | None = None) -> np.ndarray:
        """Subtracts the origin before converting, so that a UNIX time keeps every digit it has."""
        scale = scale or self.scale or SECOND
        origin = self.origin / scale
        return lags(raw - float(origin) - float(origin - Fraction(float(origin))), scale)

    @property
    def starts(self) -> np.ndarray:
        return self.seconds(self._raw_starts) + self.delays

    def place(self, cue_lags: np.ndarray | None) -> None:
        ways = {key: self._choose(key, cue_lags) for key in self._groups}
        self._set_origin(ways)
        for key, way in ways.items():
            for stamps in self._groups[key]:
                if stamps.labels is not None and way.numbering is not None:
                    stamps.trial = self._trials_of(stamps.labels, way.numbering)
        file_starts = self.starts
        offsets = {"trial": 0.0, "cue": 0.0 if cue_lags is None else cue_lags}
        for key, way in ways.items():
            if key[0] == "eventSeriesHash" and way.frame != "session" and not self.delays.any():
                self._make_room(self._groups[key], way, file_starts + offsets[way.frame])
                self.spike_cues = self.starts + offsets["cue"] if way.frame == "cue" else None
        for key, way in ways.items():
            for stamps in self._groups[key]:
                if way.frame == "session":
                    times = self.seconds(stamps.raw, way.scale)
                    stamps.seconds = times + self._delay_of(times, stamps.trial, file_starts)
                else:
                    zeros = np.r_[self.starts + offsets[way.frame], np.nan]
                    stamps.seconds = zeros[_trial_or_none(stamps)] + lags(stamps.raw, way.scale)

    def _make_room(self, spikes: list[Stamps], way: _Way, zeros: np.ndarray) -> None:
        lag = lags(np.concatenate([unit.raw for unit in spikes]), way.scale)
        trial = np.concatenate([_trial_or_none(unit) for unit in spikes])
        self.delays = delays(self.starts, zeros, lag, trial)
        if self.delays.any():
            self._reading.note(
                "Spikes are stored by trial, and trialStartTimes would make them run into the next trial's. "
                "The trials were moved apart, with all that they hold, so times between trials are not true. "
                "The file's starts are the trial property source_start."
            )

    def _delay_of(self, times: np.ndarray, trial: np.ndarray | None, file_starts: np.ndarray) -> Any:
        """That of the trial which a time names, else of the last to have started."""
        if not self.delays.any():
            return 0.0
        order = np.argsort(file_starts, kind="stable")
        latest = order[np.maximum(file_starts[order].searchsorted(times, "right") - 1, 0)]
        return self.delays[latest if trial is None else np.where(trial >= 0, trial, latest)]

    def share_in_trials(self, lag: np.ndarray, trial: np.ndarray, strict: bool = False) -> float:
        """The share of these seconds from a trial's start that end before the next trial's."""
        return _share_inside(lag, trial, lags(self._raw_starts, self.scale or SECOND) + self.delays, strict)

    def _trials_of(self, labels: np.ndarray, numbering: str) -> np.ndarray:
        ids = self._ids if numbering == "id" else np.arange(len(self._ids)) + 1.0
        order = np.argsort(ids, kind="stable")
        nearest = np.r_[order, -1][np.searchsorted(ids[order], labels)]
        return np.where(np.r_[ids, np.nan][nearest] == labels, nearest, -1)

    def _session_fit(self, key: Any, way: _Way, trial_scale: Fraction, strict: bool = False) -> float:
        raw, labels = self._samples[key]
        trial, starts = self._trials_of(labels, way.numbering or "id"), lags(self._raw_starts, trial_scale)
        return _share_inside(lags(raw, way.scale) - np.r_[starts, np.nan][trial], trial, starts, strict)

    def _session_way(self, key: Any, scale: Fraction, trial_scale: Fraction) -> _Way | None:
        """The way of numbering trials under which the times lie in their trials, if there is one."""
        ways = [_Way(scale), _Way(scale, numbering="position")]
        ways = [way for way in ways if self._session_fit(key, way, trial_scale) >= FITS]
        if len(ways) == 2:
            by_id, by_position = (self._session_fit(key, way, trial_scale, strict=True) for way in ways)
            return ways[by_position > by_id + 0.25]
        return ways[0] if ways else None

    def _trial_scale(self, unit: Any) -> Fraction | None:
        if self._units.option:
            return self._units.option
        declared = self._units.declared(unit, "trialTimeUnit")
        if not np.isfinite(self._raw_starts).any():
            return declared
        spacing = _spacing(self._raw_starts)
        plausible = [scale for scale in SCALES if _is_plausible(spacing * float(scale))]
        for key, group in self._groups.items():
            own = key[1]
            # One of the lab's exporters names each series' unit, but gives the trials id 1 regardless.
            is_exporter = matfile.number(unit) is not None and matfile.number(group[0].unit) is None
            if own is None or declared in plausible and (own == declared or not is_exporter):
                continue
            for scale in [own] if declared in plausible or np.isnan(spacing) else [own, *plausible]:
                if scale in plausible and self._session_way(key, own, scale):
                    said = (
                        f"trialTimeUnit says {name_of(declared)}" if declared else "There is no trialTimeUnit"
                    )
                    self._reading.note(
                        f"{said}, but trial starts were read in {name_of(scale)}, which fits {key[0]}."
                    )
                    return scale
        if declared is None:
            raise unclear(self._reading, "trialStartTimes has no time unit")
        if declared not in plausible:
            cause = f"by trialTimeUnit, trials would start {spacing * declared:g} s apart"
            raise unclear(self._reading, cause, MILLISECOND if declared == SECOND else SECOND)
        return declared

    def _choose(self, key: tuple[str, Fraction | None], cue_lags: np.ndarray | None) -> _Way:
        (name, declared), has_cue = key, cue_lags is not None
        scale = self._units.option or declared or self.scale
        if scale is None:
            raise unclear(self._reading, f"{name} has no time unit")
        trial_scale = self.scale or scale
        way = self._session_way(key, scale, trial_scale)
        is_spikes = name == "eventSeriesHash" and len(self._samples[key][0]) > 0
        may_be_from_cue = self._counts_from_cue and is_spikes
        if may_be_from_cue and cue_lags is not None and not self._is_plainly_session(key, way, cue_lags):
            self._reading.note(
                "Spike times count from each trial's go cue; they were moved to the session's clock."
            )
            return _Way(scale, "cue", "position")
        way = way or self._in_another_unit(key, trial_scale) or self._from_trial_start(key, scale, has_cue)
        if way is None:
            return self._unconfirmed(key, scale)
        if way.numbering == "position":
            self._reading.note(f"The trial numbers of {name} are positions in the trial list, not trialIds.")
        return way

    def _is_plainly_session(self, key: Any, way: _Way | None, cue_lags: np.ndarray) -> bool:
        if way is None:
            return False
        raw, labels = self._samples[key]
        trial = self._trials_of(labels, "position")
        if self.share_in_trials(lags(raw, way.scale) + np.r_[cue_lags, np.nan][trial], trial) < FITS:
            return True
        return len(np.unique(labels)) > 1 and self._session_fit(key, way, self.scale or SECOND, True) > 0.99

    def _in_another_unit(self, key: tuple[str, Fraction | None], trial_scale: Fraction) -> _Way | None:
        name, declared = key
        if len(np.unique(self._samples[key][1])) < 2:
            return None
        for scale in SCALES:
            way = self._session_way(key, scale, trial_scale)
            if way is None or self._session_fit(key, way, trial_scale, strict=True) < FITS:
                continue
            if declared not in (None, scale):
                cause = (
                    f"{name} is said to be in {name_of(declared)}, but fits its trials in {name_of(scale)}"
                )
                raise unclear(self._reading, cause, scale)
            self._reading.note(f"{name} was read in {name_of(scale)}, the unit in which it fits its trials.")
            return way
        return None

    def _from_trial_start(self, key: Any, scale: Fraction, has_cue: bool) -> _Way | None:
        raw, labels = self._samples[key]
        ways = [_Way(scale, "trial"), _Way(scale, "trial", "position")]
        way = max(ways, key=lambda way: (self._trials_of(labels, way.numbering or "id") >= 0).sum())
        if self.share_in_trials(lags(raw, scale), self._trials_of(labels, way.numbering or "id")) < FITS:
            return None
        if has_cue and np.mean(raw < 0) > 1 - FITS:
            cause = f"the times of {key[0]} count from each trial, but not clearly from its start or its cue"
            raise self._reading.damaged(cause)
        self._reading.note(f"{key[0]} counts from each trial's start; it was moved to the session's clock.")
        return way

    def _unconfirmed(self, key: tuple[str, Fraction | None], scale: Fraction) -> _Way:
        """The reading that the file declares, where the trial numbers are absent or do not confirm it."""
        name, declared = key
        times = lags(np.concatenate([stamps.raw for stamps in self._groups[key]]), scale)
        times, starts = times[np.isfinite(times)], lags(self._raw_starts, self.scale or scale)
        if not len(times):
            return _Way(scale)
        if declared is None and self._units.option is None:
            self._reading.note(f"{name} has no time unit and was read in {name_of(scale)}, like the trials.")
        if not np.isfinite(starts).any():
            return _Way(scale)
        if (np.median(times) > _CALENDAR_SECONDS) != (np.nanmedian(starts) > _CALENDAR_SECONDS):
            cause = f"only one of {name} and trialStartTimes is in UNIX time, so they cannot be aligned"
            raise self._reading.damaged(cause)
        trial = self._trials_of(self._samples[key][1], "id")
        if not (trial >= 0).any():
            return _Way(scale)
        if self._session_fit(key, _Way(scale), self.scale or scale) >= 0.5:
            return _Way(scale)
        if times.min() > np.nanmax(starts) + _PLAUSIBLE_SPACING[1] or times.max() < np.nanmin(starts):
            raise unclear(self._reading, f"in {name_of(scale)}, {name} lies outside all the trials it names")
        self._reading.note(f"Most times of {name} lie outside the trials they name; their times decide.")
        return _Way(scale, numbering=None)

    def _set_origin(self, ways: dict[Any, _Way]) -> None:
        timed = [(self._raw_starts, self.scale or SECOND)]
        for key, way in ways.items():
            timed += [(stamps.raw, way.scale) for stamps in self._groups[key] if way.frame == "session"]
        earliest = []
        for raw, scale in timed:
            dated = raw[raw > _CALENDAR_SECONDS / float(scale)]
            if 2 * len(dated) > np.isfinite(raw).sum():
                earliest.append(Fraction(float(dated.min())) * scale)
        if earliest:
            self.origin = min(earliest)
            self._reading.session.properties["clock_origin"] = float(self.origin)
            self._reading.note(
                f"The file's times count from a date; its earliest, {float(self.origin):.6f} s, is now 0 s."
            )


def lags(raw: np.ndarray, scale: Fraction) -> np.ndarray:
    """Seconds. Dividing by 1000 rounds once, where multiplying by 0.001 would round twice."""
    return raw * float(scale.numerator) / float(scale.denominator)


def _trial_or_none(stamps: Stamps) -> np.ndarray:
    return np.full(len(stamps.raw), -1) if stamps.trial is None else stamps.trial


def next_starts(starts: np.ndarray) -> np.ndarray:
    """For each trial, the first later start; infinite for the last."""
    ordered = np.unique(starts[np.isfinite(starts)])
    return np.r_[ordered, np.inf][np.searchsorted(ordered, starts, side="right")]


def _without_infinities(times: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(times), np.nan, times) if np.isinf(times).any() else times


def _spacing(starts: np.ndarray) -> float:
    steps = np.diff(np.unique(starts[np.isfinite(starts)]))
    return float(np.median(steps)) if len(steps) else np.nan


def _is_plausible(spacing: float) -> bool:
    return bool(np.isnan(spacing)) or _PLAUSIBLE_SPACING[0] <= spacing <= _PLAUSIBLE_SPACING[1]


def _share_inside(lag: np.ndarray, trial: np.ndarray, starts: np.ndarray, strict: bool) -> float:
    known = (trial >= 0) & np.isfinite(lag)
    if not known.any():
        return 0.0
    spacing = _spacing(starts)
    slack = 1e-6 if strict else _LONE_TRIAL_SLACK if np.isnan(spacing) else spacing / 2
    room = next_starts(starts) - starts
    room[np.isinf(room)] = _CALENDAR_SECONDS if np.isnan(spacing) else max(10 * spacing, 60.0)
    return float(np.mean((lag[known] >= -slack) & (lag[known] < room[trial[known]] + slack)))


def _labelled_sample(group: list[Stamps]) -> tuple[np.ndarray, np.ndarray]:
    step = sum(len(stamps.raw) for stamps in group) // _SAMPLE + 1
    pairs = [(stamps.raw[::step], stamps.labels[::step]) for stamps in group if stamps.labels is not None]
    raw, labels = (np.concatenate([np.empty(0), *(pair[side] for pair in pairs)]) for side in (0, 1))
    known = np.isfinite(raw) & np.isfinite(labels)
    return raw[known], labels[known]
