"""Which trial a moment falls in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


def trial_spans(trials: Any) -> np.ndarray:
    """(trial, 2) of (start, stop) pairs. A trial with no stop lasts until the next starts; the last of them,
    as long as the longest."""
    starts, stops = np.array(trials, dtype=np.float64).reshape(-1, 2).T
    known = np.unique(starts[np.isfinite(starts)])
    last_stop = known[-1] + np.diff(known).max() if len(known) > 1 else np.inf
    following = np.r_[known, last_stop][known.searchsorted(starts, "right")]
    return np.column_stack([starts, np.where(np.isnan(stops), following, stops)])


def trials_at(times: np.ndarray, trials: Any, ends: np.ndarray | None = None) -> np.ndarray:
    """For each time the last of the (start, stop) trials to have started, if it holds the time and its end;
    else -1."""
    starts, stops = trial_spans(trials).T
    timed = np.argsort(starts, kind="stable")[: np.count_nonzero(np.isfinite(starts))]
    if not len(timed):
        return np.full(len(times), -1)
    latest = starts[timed].searchsorted(times, "right") - 1
    holds = (latest >= 0) & ((times if ends is None else ends) <= stops[timed][latest])
    return np.where(holds, timed[latest], -1)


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
