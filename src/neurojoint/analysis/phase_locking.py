"""The phases at which a unit fires, and their circular statistics."""

import math
from collections.abc import Sequence

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.analysis.stretches import Signal

_SETTLING = 2.0  # over the bandwidth: the seconds from an edge in which phase is unreliable


class Phases:
    """Running sums of one unit's spike phases."""

    def __init__(self, bins: int) -> None:
        self.histogram = np.zeros(bins, np.int64)  # from -pi to pi
        self._resultant = 0j

    def add(self, phases: np.ndarray) -> None:
        bins = len(self.histogram)
        self._resultant += np.exp(1j * phases).sum()
        self.histogram += np.bincount(
            np.floor((phases / (2 * np.pi) + 0.5) * bins).astype(int) % bins, minlength=bins
        )

    def statistics(self) -> dict[str, float]:
        """NaN with fewer than two spikes."""
        n, length = int(self.histogram.sum()), float(abs(self._resultant))
        if n < 2:
            return {"n_phases": n} | dict.fromkeys(
                ("mean_phase", "vector_strength", "ppc", "rayleigh_p"), np.nan
            )
        return {
            "n_phases": n,
            "mean_phase": float(np.angle(self._resultant)),
            "vector_strength": min(length / n, 1.0),
            "ppc": (length**2 - n) / (n * (n - 1)),
            # Zar's approximation
            "rayleigh_p": math.exp(math.sqrt(1 + 4 * n + 4 * (n**2 - length**2)) - (1 + 2 * n)),
        }


def lock_units(
    phase: Signal, bandwidth: float, trains: list[np.ndarray], columns: list[int], kept: np.ndarray, bins: int
) -> list[Phases]:
    """`spike_phases` of the spikes in the kept intervals, away from where the filter has not settled."""
    trains = [one if (inside := intervals.contains(kept, one)).all() else one[inside] for one in trains]
    return spike_phases(phase, trains, columns, bins, math.ceil(_SETTLING / bandwidth * phase.rate))


def spike_phases(
    phase: Signal,
    trains: Sequence[np.ndarray],
    columns: Sequence[int],
    bins: int,
    edge: int,
    length: int | None = None,
) -> list[Phases]:
    """Of each sorted train on its column of `phase`, interpolated between samples.

    Spikes within `edge` samples of a gap, an end or a missing sample are left out.
    """
    found = [Phases(bins) for _ in trains]
    for piece in phase.pieces(edge + 1, length):
        if piece.core.start + 1 >= len(piece.times):
            continue
        span = piece.times[[piece.core.start, min(piece.core.stop, len(piece.times) - 1)]]
        steps = {column: _usable_steps(piece.values[:, column], edge) for column in set(columns)}
        for train, column, sums in zip(trains, columns, found, strict=True):
            spikes = train[slice(*np.searchsorted(train, span))]
            before = np.searchsorted(piece.times, spikes, side="right") - 1
            fraction = (spikes - piece.times[before]) / (piece.times[before + 1] - piece.times[before])
            phases = piece.values[before, column] + fraction * steps[column][before]
            sums.add(phases[np.isfinite(phases)])
    return found


def _usable_steps(phase: np.ndarray, edge: int) -> np.ndarray:
    """The shortest turn from each sample to the next; NaN near an edge."""
    steps = (np.diff(phase.astype(np.float64)) + np.pi) % (2 * np.pi) - np.pi
    missing = np.cumsum(np.r_[False, np.pad(np.isnan(steps), edge, constant_values=True)])
    return np.where(missing[2 * edge + 1 :] > missing[: len(steps)], np.nan, steps)
