"""Ripple detection. With the default `Criteria` it is the rule of buzcode's bz_FindRipples."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.bands import Band
from neurojoint.analysis.stillness import Stillness
from neurojoint.analysis.stretches import Piece, Signal, true_runs

RIPPLE = np.dtype([(name, np.float64) for name in ("start", "stop", "peak", "peak_z")])
_Baseline = tuple[int, np.ndarray, np.ndarray]  # samples, and each column's level and deviation
_LEVELS, _LEVEL_STEP = 12_000, 0.005  # of a histogram of log amplitudes
_QUARTILES = np.array([0.25, 0.5])
_FLAT_SAMPLES = 15
_SHORTEST_SPECTRUM = 0.1  # s
_SPREAD = 1 / 3  # of its height on the ripple channel
_GAMMA_ALLOWED = 3.0  # times the density in the band
_IN_DOUBT = 1.2  # times peak_threshold


@dataclass(frozen=True, kw_only=True)
class Criteria:
    low: float = 130.0
    high: float = 200.0
    smooth_samples: int = 11
    edge_threshold: float = 2.0
    peak_threshold: float = 5.0
    merge_gap: float = 0.03
    min_duration: float = 0.02
    max_duration: float = 0.1
    robust_baseline: bool | None = None
    min_band_ratio: float | None = None


ROBUST = Criteria(peak_threshold=7.0, max_duration=0.25, robust_baseline=True, min_band_ratio=8.0)


def search_recordings(
    recordings: Iterable[AbstractContextManager[Signal]],
    criteria: Criteria,
    kept: np.ndarray,
    stillness: Stillness | None = None,
) -> tuple[np.ndarray, float, Stillness | None]:
    """`find_ripples` in the kept intervals of each recording in turn, but in no time twice.

    With `stillness`, active time is left out, and a ripple in time that nothing could judge must be stronger.
    It comes back with what theta has added.
    """
    found, seconds = [], 0.0
    for recording in recordings:
        with recording as signal:
            ripples, searched = find_ripples(signal.only(kept), criteria)
            stillness = stillness and stillness.and_theta(signal, kept)
        if stillness:
            is_clear = ripples["peak_z"] > _IN_DOUBT * criteria.peak_threshold
            is_still, is_active = (
                intervals.contains(one, ripples["peak"]) for one in (stillness.still, stillness.active)
            )
            ripples = ripples[is_still | is_clear & ~is_active]
            own = intervals.intersect(kept, signal.timing.intervals())
            searched = max(searched - intervals.duration(intervals.intersect(own, stillness.active)), 0)
        found.append(ripples)
        seconds += searched
        kept = intervals.subtract(kept, signal.timing.intervals())
    return np.sort(np.concatenate(found), order="start"), seconds, stillness


def find_ripples(signal: Signal, criteria: Criteria, length: int | None = None) -> tuple[np.ndarray, float]:
    """The ripples on the first column, and the seconds searched. A second column is a noise channel."""
    band = Band(signal.rate, criteria.low, criteria.high)
    settling = band.margin + criteria.smooth_samples
    powers = (
        (piece, _filtered_and_power(piece, band, criteria)[1]) for piece in signal.pieces(settling, length)
    )
    baseline = _by_quantiles if criteria.robust_baseline else _by_moments
    count, levels, deviations = baseline(powers, signal.n_columns)
    found = []
    # An event that a margin this wide cuts short is too long anyway.
    longest = criteria.max_duration + 2 * criteria.merge_gap + _SHORTEST_SPECTRUM
    for piece in (
        signal.pieces(settling + math.ceil(longest * signal.rate) + 2, length) if deviations[0] else ()
    ):
        filtered, power = _filtered_and_power(piece, band, criteria)
        above = (np.sqrt(power) if criteria.robust_baseline else power) - levels[:, None]
        found += _ripples_in(piece, filtered, above, deviations, criteria, signal.rate)
    return np.array(found, RIPPLE), count / signal.rate


def _by_moments(powers: Iterable[tuple[Piece, np.ndarray]], n_columns: int) -> _Baseline:
    """Of the power. A noise channel is measured by the first column's deviation."""
    counts, total, squares = np.zeros(n_columns), np.zeros(n_columns), 0.0
    for piece, power in powers:
        counts += np.isfinite(power[:, piece.core]).sum(axis=1)
        total += np.nansum(power[:, piece.core], axis=1)
        squares += float(np.nansum(power[0, piece.core] ** 2))
    count, means = int(counts[0]), total / np.maximum(counts, 1)
    deviation = math.sqrt(max(squares - count * means[0] ** 2, 0) / max(count - 1, 1))
    return count, means, np.full(n_columns, deviation)


def _by_quantiles(powers: Iterable[tuple[Piece, np.ndarray]], n_columns: int) -> _Baseline:
    """Of the amplitude: its median, and a deviation from the quieter half, which no loud event reaches.
    Time in which a channel is flat does not count."""
    from scipy import ndimage

    counts = np.zeros((n_columns, _LEVELS))
    for piece, power in powers:
        changes = np.diff(piece.values, axis=0, prepend=np.nan).T != 0
        live = ndimage.maximum_filter1d(changes, _FLAT_SAMPLES) & (power > 0)
        for own, values, chosen in zip(counts, power[:, piece.core], live[:, piece.core], strict=True):
            steps = np.log(values[chosen]) / (2 * _LEVEL_STEP) + _LEVELS / 2
            own += np.bincount(steps.clip(0, _LEVELS - 1).astype(np.intp), minlength=_LEVELS)
    tops = np.exp((np.arange(_LEVELS) + 1 - _LEVELS / 2) * _LEVEL_STEP)
    quartile, median = np.transpose([np.interp(own.sum() * _QUARTILES, own.cumsum(), tops) for own in counts])
    return int(counts[0].sum()), median, (median - quartile) / 0.6745


def _filtered_and_power(piece: Piece, band: Band, criteria: Criteria) -> tuple[np.ndarray, np.ndarray]:
    """The first column in the band, and (column, sample) running means of the square, NaN at the ends."""
    filtered = [band.analytic(trace).real for trace in piece.values.T]
    window = np.full(criteria.smooth_samples, 1 / criteria.smooth_samples)
    padded = (np.pad(trace**2, len(window) // 2, constant_values=np.nan) for trace in filtered)
    return filtered[0], np.array([np.convolve(square, window, "valid") for square in padded])


def _candidates(z: np.ndarray, criteria: Criteria, merge_samples: float) -> np.ndarray:
    """(event, 2): the last sample before each crosses the edge threshold, and its last sample above."""
    runs = true_runs(z > criteria.edge_threshold)
    known = np.r_[False, np.isfinite(z), False]
    runs = runs[known[runs[:, 0]] & known[runs[:, 1] + 1]]
    if criteria.robust_baseline and len(runs):
        # Background crosses this edge several times a second, and would lengthen the events beside it.
        runs = runs[np.maximum.reduceat(z, runs.ravel())[::2] > criteria.peak_threshold]
    if not len(runs):
        return runs
    runs = runs - 1
    apart = runs[1:, 0] - runs[:-1, 1] >= merge_samples
    return np.column_stack([runs[np.r_[True, apart], 0], runs[np.r_[apart, True], 1]])


def _ripples_in(
    piece: Piece,
    filtered: np.ndarray,
    above: np.ndarray,
    deviations: np.ndarray,
    criteria: Criteria,
    rate: float,
) -> list[tuple]:
    shortest, longest, merge = np.round(
        np.array([criteria.min_duration, criteria.max_duration, criteria.merge_gap]) * rate, 6
    )
    found = []
    for first, last in _candidates(above[0] / deviations[0], criteria, merge):
        if not (piece.core.start <= first < piece.core.stop and shortest <= last - first <= longest):
            continue
        inside = slice(first, last + 1)
        height = above[0, inside].max()
        # A true ripple spreads to a quiet noise channel too, but faintly.
        least_noise = np.maximum(
            criteria.peak_threshold * deviations[1:], _SPREAD * height * bool(criteria.robust_baseline)
        )
        if height <= criteria.peak_threshold * deviations[0] or (least_noise < above[1:, inside].T).any():
            continue
        if not criteria.min_band_ratio or _is_oscillation(piece.values[:, 0], first, last, criteria, rate):
            trough = first + np.argmin(filtered[inside])
            found.append((*piece.times[[first, last, trough]], height / deviations[0]))
    return found


def _is_oscillation(trace: np.ndarray, first: int, last: int, criteria: Criteria, rate: float) -> bool:
    middle, reach = (first + last) // 2, max(last - first, round(_SHORTEST_SPECTRUM * rate / 2))
    values = trace[max(middle - reach, 0) : middle + reach]
    known = np.flatnonzero(np.isfinite(values))
    bands = [(criteria.low, criteria.high), *flanks(criteria.low, criteria.high, rate)]
    densities = spectra.densities(np.interp(np.arange(len(values)), known, values[known]), rate, bands)
    return bool(is_confined(densities, criteria.min_band_ratio or 0))


def flanks(low: float, high: float, rate: float) -> list[tuple[float, float]]:
    """A band below and one above, clear of a ripple's own skirts: 65-100 and 250-400 Hz by default."""
    return [(0.5 * low, 0.77 * low), (1.25 * high, max(min(2 * high, 0.45 * rate), 1.25 * high + 1e-6))]


def is_confined(densities: Any, ratio: float) -> Any:
    """Muscle is as strong above the band as in it, and a knock or fast gamma far stronger below it."""
    inside, below, above = densities
    return (_GAMMA_ALLOWED * inside > below) & (inside > ratio * above)
