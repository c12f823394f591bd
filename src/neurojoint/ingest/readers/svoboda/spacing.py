"""Room for trials whose spikes, stored trial by trial, would run into each other on the file's clock."""

import numpy as np

_OVERLAPPING = 0.05  # the share of trials from which it is the layout, and not a stray spike


def extents(times: np.ndarray, group: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last time in each group; NaN for an empty one."""
    first, last = np.full(n_groups + 1, np.nan), np.full(n_groups + 1, np.nan)
    np.fmin.at(first, group, times)  # group -1 lands in the spare last element
    np.fmax.at(last, group, times)
    return first[:-1], last[:-1]


def delays(starts: np.ndarray, zeros: np.ndarray, lags: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Seconds by which to put off each trial. Each spike is `lags` from the `zeros` of its `trial`."""
    first, last = extents(lags, trial, len(starts))
    order = np.argsort(starts, kind="stable")[: np.isfinite(starts).sum()]
    with_spikes = order[np.isfinite((zeros + first)[order])]
    overlaps = (zeros + last)[with_spikes[:-1]] >= (zeros + first)[with_spikes[1:]]
    shifts = np.zeros(len(starts))
    if not len(overlaps) or overlaps.mean() < _OVERLAPPING:
        return shifts
    earliest, latest = np.nanmin(first), np.nanmax(last)
    begin, end = np.fmin(starts, zeros + earliest)[order], np.fmax(starts, zeros + latest)[order]
    # A pause as long as the spikes last keeps any usual window around one trial clear of the next.
    lacking = np.ceil(end[:-1] + (latest - earliest) - begin[1:])
    shifts[order[1:]] = np.cumsum(np.maximum(lacking, 0))
    return shifts
