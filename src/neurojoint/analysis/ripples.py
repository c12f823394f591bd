"""Ripple detection by the normalised squared signal, as in buzcode's bz_FindRipples."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.analysis.bands import Band
from neurojoint.analysis.stretches import Piece, Signal, true_runs

RIPPLE = np.dtype([(name, np.float64) for name in ("start", "stop", "peak", "peak_z")])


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


def search_recordings(
    recordings: Iterable[AbstractContextManager[Signal]], criteria: Criteria, kept: np.ndarray
) -> tuple[np.ndarray, float]:
    """`find_ripples` in the kept intervals of each recording in turn, but in no time twice."""
    results = []
    for recording in recordings:
        with recording as signal:
            results.append(find_ripples(signal.only(kept), criteria))
        kept = intervals.subtract(kept, signal.timing.intervals())
    ripples = np.sort(np.concatenate([found for found, _ in results]), order="start")
    return ripples, sum(seconds for _, seconds in results)


def find_ripples(signal: Signal, criteria: Criteria, length: int | None = None) -> tuple[np.ndarray, float]:
    """The ripples on the first column, and the seconds searched. A second column is a noise channel."""
    band = Band(signal.rate, criteria.low, criteria.high)
    settling = band.margin + criteria.smooth_samples
    counts, total, squares = np.zeros(signal.n_columns), np.zeros(signal.n_columns), 0.0
    for piece in signal.pieces(settling, length):
        power = _filtered_and_power(piece, band, criteria)[1][:, piece.core]
        counts += np.isfinite(power).sum(axis=1)
        total += np.nansum(power, axis=1)
        squares += float(np.nansum(power[0] ** 2))
    count, means = int(counts[0]), total / np.maximum(counts, 1)
    deviation = math.sqrt(max(squares - count * means[0] ** 2, 0) / max(count - 1, 1))
    found = []
    # An event that a margin this wide cuts short is too long anyway.
    margin = settling + math.ceil((criteria.max_duration + 2 * criteria.merge_gap) * signal.rate) + 2
    for piece in signal.pieces(margin, length) if deviation else ():
        filtered, power = _filtered_and_power(piece, band, criteria)
        found += _ripples_in(piece, filtered, (power - means[:, None]) / deviation, criteria, signal.rate)
    return np.array(found, RIPPLE), count / signal.rate


def _filtered_and_power(piece: Piece, band: Band, criteria: Criteria) -> tuple[np.ndarray, np.ndarray]:
    """The first column in the band, and (column, sample) running means of the square, NaN at the ends."""
    filtered = [band.analytic(trace).real for trace in piece.values.T]
    window = np.full(criteria.smooth_samples, 1 / criteria.smooth_samples)
    padded = (np.pad(trace**2, len(window) // 2, constant_values=np.nan) for trace in filtered)
    return filtered[0], np.array([np.convolve(square, window, "valid") for square in padded])


def _candidates(z: np.ndarray, threshold: float, merge_samples: float) -> np.ndarray:
    """(event, 2): the last sample before each crosses the threshold, and its last sample above."""
    runs = true_runs(z > threshold)
    known = np.r_[False, np.isfinite(z), False]
    runs = runs[known[runs[:, 0]] & known[runs[:, 1] + 1]] - 1
    if not len(runs):
        return runs
    apart = runs[1:, 0] - runs[:-1, 1] >= merge_samples
    return np.column_stack([runs[np.r_[True, apart], 0], runs[np.r_[apart, True], 1]])


def _ripples_in(
    piece: Piece, filtered: np.ndarray, z: np.ndarray, criteria: Criteria, rate: float
) -> list[tuple]:
    shortest, longest, merge = np.round(
        np.array([criteria.min_duration, criteria.max_duration, criteria.merge_gap]) * rate, 6
    )
    found = []
    for first, last in _candidates(z[0], criteria.edge_threshold, merge):
        if not (piece.core.start <= first < piece.core.stop and shortest <= last - first <= longest):
            continue
        inside = slice(first, last + 1)
        peak_z = z[0, inside].max()
        if peak_z > criteria.peak_threshold and not (z[1:, inside] > criteria.peak_threshold).any():
            trough = first + np.argmin(filtered[inside])
            found.append((*piece.times[[first, last, trough]], peak_z))
    return found
