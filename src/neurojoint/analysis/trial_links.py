"""Which trial a moment falls in."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def trials_at(times: np.ndarray, trials: ArrayLike) -> np.ndarray:
    """For each time the latest-starting of the (start, stop) trials that holds it, or -1.

    A trial with no stop lasts until the next starts; the last of them, as long as the longest.
    """
    starts, stops = np.array(trials, dtype=np.float64).reshape(-1, 2).T
    timed = np.argsort(starts, kind="stable")[: np.count_nonzero(np.isfinite(starts))]
    if not len(timed):
        return np.full(len(times), -1)
    starts, stops = starts[timed], stops[timed]
    following = np.r_[starts[1:], starts[-1] + max(np.diff(starts), default=np.inf)]
    latest = starts.searchsorted(times, "right") - 1
    holds = (latest >= 0) & (times <= np.where(np.isnan(stops), following, stops)[latest])
    return np.where(holds, timed[latest], -1)
