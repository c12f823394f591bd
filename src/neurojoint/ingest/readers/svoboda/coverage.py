"""When the electrodes were recording, in a format that stores neither that nor the end of a trial.

A trial was recorded from its start to the end of its samples, or for as long as spikes show trials to last.
"""

from dataclasses import dataclass

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.ingest.readers.svoboda.clock import Stamps, next_starts
from neurojoint.ingest.readers.svoboda.hashes import Reading
from neurojoint.ingest.readers.svoboda.spacing import extents

_AFTER_SPIKE = 1e-6  # intervals exclude their stop
# The last spike falls short of a trial's true end, and a few trials run long: a high quantile suits both.
_USUAL = 0.9
_NO_GAP = 0.05  # of a trial's time until the next: spikes that come this close show an unbroken recording
_SPIKES_MISSED = 30  # time that should hold this many spikes, and has none, was not kept
_BUSY_TRIAL, _ENOUGH_UNITS = 20, 3  # where trials have this many spikes, one with none was not recorded


@dataclass(frozen=True)
class Coverage:
    recorded: np.ndarray
    spans: list[np.ndarray | None]  # per unit, from its first trial with a spike to its last


def find_coverage(
    starts: np.ndarray,
    samples: list[Stamps],
    task_ends: np.ndarray,
    spikes: list[Stamps],
    cues: np.ndarray | None,
    reading: Reading,
) -> Coverage:
    """`task_ends` has each trial's last task event, or NaN. `cues` are those that spikes count from."""
    n_trials = len(starts)
    groups, n_groups = _trials_of_spikes(starts, spikes)
    times = np.concatenate([unit.seconds for unit in spikes])
    first, last = extents(times, np.concatenate(groups), n_groups)
    last += _AFTER_SPIKE
    sampled = _sampled(starts, samples)
    if not n_trials:
        reading.note("There are no trials: units count as recorded over the span of the spikes and samples.")
        begin = end = starts
    elif sampled is None:
        reading.note(
            "No trial end is stored: a trial counts as recorded for as long as spikes usually go on."
        )
        begin, end = starts, np.fmax(starts, np.minimum(task_ends + _AFTER_SPIKE, next_starts(starts)))
    else:
        reading.note("No trial end is stored: a trial counts as recorded until its last sample or spike.")
        begin, end = sampled
    begin, end = _widened(starts, begin, end, first[:n_trials], last[:n_trials], sampled is not None)
    if cues is not None:
        begin, end = _around_cues(
            begin, end, first[:n_trials] - cues, last[:n_trials] - cues, cues, len(times)
        )
    windows = np.column_stack([np.r_[begin, first[n_trials:]], np.r_[end, last[n_trials:]]])
    windows[:n_trials][_unrecorded(starts, groups, reading)] = np.nan
    windows[_unplaced_trials(spikes)] = np.nan
    if n_trials and n_groups > n_trials:
        reading.note(
            f"Spikes name {n_groups - n_trials} trial(s) that trialIds lacks. They are stored; such "
            "a trial counts as recorded from its first spike to its last."
        )
    spans = [
        np.array([[np.nanmin(windows[own, 0]), np.nanmax(windows[own, 1])]]) if len(own) else None
        for own in (group[group >= 0] for group in groups)
    ]
    return Coverage(intervals.merge(windows), spans)


def _trials_of_spikes(starts: np.ndarray, spikes: list[Stamps]) -> tuple[list[np.ndarray], int]:
    """Each spike's trial. Numbers past the last are unlisted trials, and -1 is for a spike with no time."""
    timed = np.flatnonzero(np.isfinite(starts))
    by_start = timed[np.argsort(starts[timed], kind="stable")]
    unlisted: dict[float, int] = {}
    groups = []
    for unit in spikes:
        group = np.full(len(unit.raw), -1) if unit.trial is None else unit.trial.copy()
        labels = np.zeros(len(group)) if unit.trial is None or unit.labels is None else unit.labels
        has_time = np.isfinite(unit.seconds)
        unnamed = (group < 0) & ~(labels > 0)
        if len(by_start):
            latest = np.searchsorted(starts[by_start], unit.seconds[unnamed], side="right") - 1
            group[unnamed] = by_start[np.maximum(latest, 0)]
        stray = (group < 0) & has_time
        names, which = np.unique(np.nan_to_num(labels[stray]), return_inverse=True)
        numbers = [unlisted.setdefault(name, len(starts) + len(unlisted)) for name in names.tolist()]
        group[stray] = np.array(numbers, dtype=np.int64)[which]
        groups.append(np.where(has_time, group, -1))
    return groups, len(starts) + len(unlisted)


def _sampled(starts: np.ndarray, samples: list[Stamps]) -> tuple[np.ndarray, np.ndarray] | None:
    """Each trial's time with samples. A trial without any takes the median length of the others."""
    begin, end, following = starts, np.full(len(starts), np.nan), next_starts(starts)
    for series in samples:
        steps = np.diff(series.seconds[:1000])
        if series.trial is not None and (steps > 0).any():
            step = np.median(steps[steps > 0])
            first, last = extents(series.seconds, series.trial, len(starts))
            runs_on = np.abs(following - last) < 1.5 * step
            begin, end = np.fmin(begin, first), np.fmax(end, np.where(runs_on, following, last + step))
    if not np.isfinite(end - starts).any():
        return None
    return begin, np.where(np.isnan(end), np.minimum(starts + np.nanmedian(end - starts), following), end)


def _widened(
    starts: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    is_sampled: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Widens every trial by as much as spikes usually reach outside it, and then to its own spikes."""
    following, previous = next_starts(starts), -next_starts(-starts)
    base = end if is_sampled else starts
    if overrun := _usual_reach(last - base):
        end = np.fmax(np.fmax(end, np.minimum(base + overrun, following)), last)
        end = np.where(following - end < _NO_GAP * (following - starts), np.fmax(end, following), end)
    lead = _usual_reach((begin - first)[np.isfinite(previous)])
    return np.fmin(np.maximum(begin - lead, np.minimum(previous, begin)), first), np.fmax(end, last)


def _around_cues(
    begin: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray, cues: np.ndarray, n_spikes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cuts off what lies beyond the window around the cue in which the file has kept spikes."""
    if not np.isfinite(first).any():
        return begin, end
    opens, closes = np.fmax(begin, cues + np.nanmin(first)), np.fmin(end, cues + np.nanmax(last))
    rate = n_spikes / np.nansum(closes - opens)
    return (
        opens if rate * np.nansum(opens - begin) > _SPIKES_MISSED else begin,
        closes if rate * np.nansum(end - closes) > _SPIKES_MISSED else end,
    )


def _usual_reach(reach: np.ndarray) -> float:
    reach = reach[np.isfinite(reach)]
    return max(float(np.quantile(reach, _USUAL, method="higher")), 0.0) if len(reach) else 0.0


def _unplaced_trials(spikes: list[Stamps]) -> np.ndarray:
    """Trials whose spikes count from a missing cue. They had spikes, so they must not count as silence."""
    found = [u.trial[np.isfinite(u.raw) & np.isnan(u.seconds)] for u in spikes if u.trial is not None]
    trials = np.concatenate([np.empty(0, np.int64), *found])
    return trials[trials >= 0]


def _unrecorded(starts: np.ndarray, groups: list[np.ndarray], reading: Reading) -> np.ndarray:
    pooled = np.concatenate(groups)
    counts = np.bincount(pooled[pooled >= 0], minlength=len(starts))[: len(starts)]
    n_active = sum(len(group) > 0 for group in groups)
    if n_active < _ENOUGH_UNITS or not counts.any() or np.median(counts[counts > 0]) < _BUSY_TRIAL:
        return np.zeros(len(starts), dtype=bool)
    if n_silent := int((counts == 0).sum()):
        reading.note(f"No unit has a spike in {n_silent} trial(s), which therefore count as not recorded.")
    return counts == 0
