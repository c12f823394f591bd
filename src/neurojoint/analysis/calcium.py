"""Imaging traces: dF/F, relative to a slowly moving baseline, and means in time bins."""

from collections.abc import Iterable, Iterator

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.analysis.binning import Bins, mean_values
from neurojoint.analysis.observation import tolerance, with_rounding_margin

_KNOTS_PER_WINDOW = 4
_ROUND_SIZES = (0.05, 0.1, 0.2, 0.25, 0.5, 1.0)
_JITTER = 1.2
_BRIGHT = 5  # deviations of the noise


def frame_period(times: np.ndarray) -> float:
    """The usual step between frames; NaN if no two have different times."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    return float(np.median(steps)) if len(steps) else np.nan


def delta_f(
    traces: np.ndarray,
    times: np.ndarray,
    percentile: float,
    window: float | None,
    min_baseline: float | None = None,
) -> np.ndarray:
    """(F - F0) / F0 of (roi, frame) traces. Where F0 is not above 0, or above `min_baseline` deviations
    of the noise, the ratio means nothing, and is NaN."""
    base = baseline(traces, times, percentile, window)
    base[~(base > (min_baseline * _noise(traces)[:, None] if min_baseline else 0))] = np.nan
    return np.where(np.isfinite(traces), traces / base - 1, np.nan)


def _noise(traces: np.ndarray) -> np.ndarray:
    """Each trace's standard deviation from frame to frame, which its transients do not raise."""
    if traces.shape[1] < 2:
        return np.zeros(len(traces))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(_percentile(np.abs(np.diff(traces, axis=1)), 50)) / (0.6745 * np.sqrt(2))


def drop_blank_frames(traces: np.ndarray) -> None:
    """Makes NaN the exact zeros of traces too bright to reach 0: a closed shutter, or a lost frame."""
    for roi in np.flatnonzero((traces == 0).any(axis=1)):
        lit = np.where(traces[roi] == 0, np.nan, traces[roi])[None]
        if _percentile(lit, 20) > _BRIGHT * _noise(lit) > 0:
            traces[roi] = lit[0]


def baseline(traces: np.ndarray, times: np.ndarray, percentile: float, window: float | None) -> np.ndarray:
    """A percentile of the frames within half a `window` of seconds, or of all frames without one.

    It is taken four times a window and joined by straight lines. Frames that are NaN do not count.
    """
    if window is None:
        return np.repeat(_percentile(traces, percentile)[:, None], traces.shape[1], axis=1)
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    timed, traces = times[order], traces[:, order]
    # Knots lie on frames, so that a gap of any length costs nothing.
    firsts = np.flatnonzero(np.diff((timed - timed[0]) // (window / _KNOTS_PER_WINDOW), prepend=-1))
    before_gaps = np.flatnonzero(np.diff(timed, append=np.inf) > window / _KNOTS_PER_WINDOW)
    knots = np.unique(timed[np.r_[firsts, before_gaps]])
    bounds = zip(
        timed.searchsorted(knots - window / 2), timed.searchsorted(knots + window / 2, "right"), strict=True
    )
    levels = np.column_stack([_percentile(traces[:, first:stop], percentile) for first, stop in bounds])
    base = np.full((len(traces), len(times)), np.nan)
    for roi, known in enumerate(np.isfinite(levels)):
        if known.any():
            base[roi] = np.interp(times, knots[known], levels[roi, known])
    return base


def _percentile(traces: np.ndarray, percentile: float) -> np.ndarray:
    """As `numpy.nanpercentile` of each row, which is many times slower."""
    finite = np.isfinite(traces)
    ordered = np.sort(np.where(finite, traces, np.nan), axis=1)
    rank = np.maximum(finite.sum(axis=1) - 1, 0) * percentile / 100
    rows = np.arange(len(traces))
    below, above = ordered[rows, np.floor(rank).astype(int)], ordered[rows, np.ceil(rank).astype(int)]
    return below + (above - below) * (rank % 1)


def subtract_neuropil(traces: np.ndarray, neuropil: np.ndarray, factor: float) -> None:
    traces -= factor * neuropil


def lacks_baseline(traces: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """For each ROI, whether some frame has a value and yet no dF/F."""
    return (np.isnan(ratios) & np.isfinite(traces)).any(axis=1)


def round_bin_size(frame_times: list[np.ndarray]) -> float:
    """The shortest with which every bin gets a frame of each series."""
    needed = _JITTER * max(map(frame_period, frame_times))
    return next((size for size in _ROUND_SIZES if size >= needed), float(np.ceil(needed)))


def bins_over(frame_times: list[np.ndarray], size: float | None) -> Bins:
    times = np.concatenate(frame_times)
    return Bins.covering(
        np.nanmin(times), np.nanmax(times) + 8 * tolerance(times), size or round_bin_size(frame_times)
    )


def bin_means(
    blocks: Iterable[tuple[np.ndarray, np.ndarray]], bins: Bins, selected: np.ndarray
) -> Iterator[np.ndarray]:
    """(row, bin) means of each ROI in turn. A block is sorted frame times with (roi, frame) values."""
    for times, traces in blocks:
        kept = np.flatnonzero(intervals.contains(with_rounding_margin(selected), times))
        chosen, places = bins.locate(times[kept])
        for trace in traces:
            yield mean_values(trace[kept[chosen]], places, bins)
