"""Sets of time intervals: (n, 2) arrays of start and stop, each including its start but not its stop."""

import numpy as np
from numpy.typing import ArrayLike

# Stretches that abut on paper can miss each other by rounding error.
TOUCHING = 1e-9


def merge(intervals: ArrayLike) -> np.ndarray:
    """Sorted and disjoint, without empty intervals or those with a NaN end."""
    spans = np.asarray(intervals, dtype=np.float64).reshape(-1, 2)
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    reach = np.maximum.accumulate(spans[:, 1])
    opens = np.r_[True, spans[1:, 0] > reach[:-1] + TOUCHING]
    return np.column_stack([spans[opens, 0], reach[np.r_[opens[1:], True]]])


def complement(intervals: ArrayLike) -> np.ndarray:
    gaps = np.r_[-np.inf, merge(intervals).ravel(), np.inf].reshape(-1, 2)
    return gaps[gaps[:, 1] > gaps[:, 0]]


def intersect(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    return complement(np.vstack([complement(first), complement(second)]))


def subtract(intervals: ArrayLike, removed: ArrayLike) -> np.ndarray:
    return intersect(intervals, complement(removed))


def duration(merged: np.ndarray) -> float:
    return float((merged[:, 1] - merged[:, 0]).sum())


def contains(merged: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which of the times lie inside the merged intervals."""
    return np.searchsorted(merged.ravel(), times, side="right") % 2 == 1
