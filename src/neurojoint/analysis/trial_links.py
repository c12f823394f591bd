"""Which trial a moment falls in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

ROUNDING = 5e-4  # s by which an event can precede the start that it marks: float32, or whole milliseconds
_FEWEST_OPENINGS, _NEARLY_ALL = 3, 0.8
_LEAD_SHARE = 0.25  # of the time from one start to the next


def trial_spans(trials: Any) -> np.ndarray:
    """(trial, 2) of (start, stop) pairs. A trial with no stop lasts until the next starts; the last of them,
    as long as the longest."""
    starts, stops = np.array(trials, dtype=np.float64).reshape(-1, 2).T
    known = np.unique(starts[np.isfinite(starts)])
    last_stop = known[-1] + np.diff(known).max() if len(known) > 1 else np.inf
    following = np.r_[known, last_stop][known.searchsorted(starts, "right")]
    return np.column_stack([starts, np.where(np.isnan(stops), following, stops)])


def trials_at(times: np.ndarray, trials: Any, ends: np.ndarray | None = None) -> np.ndarray:
    """For each time of one type of event, the last of the (start, stop) trials to have started, if it holds
    the time and its end; else -1. A type that comes once just before each trial goes with that trial."""
    starts, stops = trial_spans(trials).T
    timed = np.argsort(starts, kind="stable")[: np.count_nonzero(np.isfinite(starts))]
    if not len(timed):
        return np.full(len(times), -1)
    latest = starts[timed].searchsorted(times + ROUNDING, "right") - 1
    holds = (latest >= 0) & ((times if ends is None else ends) <= stops[timed][latest])
    linked = np.where(holds, timed[latest], -1)
    if ends is None:
        opens = _opens_next(times, np.array(trials, dtype=np.float64).reshape(-1, 2)[timed], latest)
        linked[opens] = timed[latest[opens] + 1]
    return linked


def _opens_next(times: np.ndarray, trials: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Which times lead into the next of the sorted trials: none, unless nearly all do, one for each trial."""
    starts, stops = trials.T
    if len(starts) < _FEWEST_OPENINGS:
        return np.zeros(len(times), dtype=bool)
    lead = np.r_[starts, np.inf][latest + 1] - times
    since_stop = times - np.r_[stops, np.nan][latest]
    is_stopped = np.isfinite(since_stop)
    opens = np.where(is_stopped, lead < since_stop, lead < _LEAD_SHARE * np.median(np.diff(starts)))
    # Where trials have no stop, only one before the first trial tells an opening from a late event.
    is_shown = is_stopped[opens].any() or (latest[opens] < 0).any()
    n_opened = len(np.unique(latest[opens]))
    is_regular = n_opened >= max(_FEWEST_OPENINGS, _NEARLY_ALL * len(times), len(starts) / 2)
    return opens & is_shown & is_regular


@dataclass(frozen=True)
class Moments:
    """Times to align to, each with the ids of its trial and its event."""

    times: np.ndarray  # NaN where there is none
    trials: np.ndarray  # -1 for none
    events: np.ndarray

    def first_in_each(self, trials: np.ndarray) -> Moments:
        """One for each of the sorted trial ids."""
        order = np.argsort(self.times, kind="stable")
        order = order[np.isin(self.trials[order], trials) & np.isfinite(self.times[order])]
        found, firsts = np.unique(self.trials[order], return_index=True)
        times, events = np.full(len(trials), np.nan), np.full(len(trials), -1)
        rows = trials.searchsorted(found)
        times[rows], events[rows] = self.times[order[firsts]], self.events[order[firsts]]
        return Moments(times, trials, events)
