"""Which trial a moment falls in."""

from __future__ import annotations

from typing import Any

import numpy as np


def trials_at(times: np.ndarray, trials: Any, ends: np.ndarray | None = None) -> np.ndarray:
    """For each time the latest-starting of the (start, stop) trials that holds it and its end, or -1.

    A trial with no stop lasts until the next starts; the last of them, as long as the longest.
    """
    starts, stops = np.array(trials, dtype=np.float64).reshape(-1, 2).T
    timed = np.argsort(starts, kind="stable")[: np.count_nonzero(np.isfinite(starts))]
    if not len(timed):
        return np.full(len(times), -1)
    starts, stops = starts[timed], stops[timed]
    following = np.r_[starts[1:], starts[-1] + max(np.diff(starts), default=np.inf)]
    latest = starts.searchsorted(times, "right") - 1
    holds = (latest >= 0) & (
        (times if ends is None else ends) <= np.where(np.isnan(stops), following, stops)[latest]
    )
    return np.where(holds, timed[latest], -1)
