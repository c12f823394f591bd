"""Maps of activity over space: spikes per second, or the mean of a trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurojoint.analysis import intervals, limits
from neurojoint.analysis.observation import Observation, spikes_within, with_rounding_margin
from neurojoint.analysis.tracking import Track

_MIN_SHIFT_SHARE, _MIN_SHIFT_SECONDS = 0.1, 20.0
_TOO_FINE = "Use fewer bins, or a narrower range if tracking has stray values."

Range = tuple[float | None, float | None]


@dataclass(frozen=True)
class Grid:
    edges: list[np.ndarray]  # of each axis

    @classmethod
    def over(
        cls, position: np.ndarray, bins: int, ranges: Sequence[Range] = (), bin_width: float | None = None
    ) -> Grid:
        """A limit that is None is the position's own. `bin_width` takes the place of `bins`."""
        tracked = position[np.isfinite(position).all(axis=1)]
        spans = [
            _span(values, *(ranges[n] if ranges else (None, None))) for n, values in enumerate(tracked.T)
        ]
        counts = [(high - low) / bin_width if bin_width else bins for low, high in spans]
        limits.check_size(tuple(max(count, 1) for count in counts), 2**22, "A map", _TOO_FINE)
        if bin_width is None:
            return cls([np.linspace(low, high, bins + 1) for low, high in spans])
        edges = []
        for (low, high), count in zip(spans, counts, strict=True):
            edges.append(low + bin_width * np.arange(max(math.ceil(count - 1e-9), 1) + 1))
            edges[-1][-1] = max(edges[-1][-1], high)
        return cls(edges)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def centers(self) -> list[np.ndarray]:
        return [edges[:-1] + np.diff(edges) / 2 for edges in self.edges]

    def locate(self, position: np.ndarray) -> np.ndarray:
        """The flat bin of each sample, or `size` for none. The last bin of an axis holds both its edges."""
        places, inside = np.zeros(len(position), np.intp), np.ones(len(position), bool)
        for edges, values in zip(self.edges, position.T, strict=True):
            places = places * (len(edges) - 1) + edges[1:-1].searchsorted(values, "right")
            inside &= (values >= edges[0]) & (values <= edges[-1])
        return np.where(inside, places, self.size)


def _span(values: np.ndarray, low: float | None, high: float | None) -> tuple[float, float]:
    least, most = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    first, last = least if low is None else low, most if high is None else high
    if first < last:
        return first, last
    if low is None and high is None:
        return first - 0.5, last + 0.5
    return (first, first + 1) if high is None else (last - 1, last)


@dataclass(frozen=True)
class Activity:
    """What a map needs of spikes or of traces alike, for cells that were observed at the same times."""

    members: np.ndarray
    dwell: np.ndarray  # s for which each position sample was observed
    # Given a label below n for each sample, or n for one left out: (member, n) spikes or value x seconds.
    totals: Callable[[np.ndarray, int], np.ndarray]


def spike_activity(track: Track, trains: Sequence[np.ndarray], observation: Observation) -> list[Activity]:
    def of_group(members: np.ndarray, spans: np.ndarray) -> Activity:
        kept = [spikes_within(trains[unit], spans) for unit in members]

        def totals(labels: np.ndarray, n: int) -> np.ndarray:
            lookup = track.lookup(labels, n, sum(map(len, kept)))
            return np.array([np.bincount(lookup(train), minlength=n + 1)[:n] for train in kept], np.float64)

        return Activity(members, track.dwell_within(spans), totals)

    return [of_group(observation.members(group), spans) for group, spans in enumerate(observation.spans)]


def trace_activity(
    track: Track, times: np.ndarray, traces: np.ndarray, period: float, selected: np.ndarray
) -> list[Activity]:
    """`traces` is (roi, frame) at sorted `times`. A frame is worth `period` s at the nearest position."""
    n_samples = len(track.times)
    samples = track.lookup(np.arange(n_samples), n_samples, 0)(times).astype(np.intp)
    usable = (samples < n_samples) & intervals.contains(with_rounding_margin(selected), times)
    groups: dict[bytes, list[int]] = {}
    for roi, trace in enumerate(traces):
        groups.setdefault(np.packbits(np.isfinite(trace)).tobytes(), []).append(roi)

    def of_group(members: list[int]) -> Activity:
        frames = np.flatnonzero(usable & np.isfinite(traces[members[0]]))

        def totals(labels: np.ndarray, n: int) -> np.ndarray:
            places = labels[samples[frames]]
            return period * np.array([np.bincount(places, traces[roi, frames], n + 1)[:n] for roi in members])

        return Activity(np.array(members), period * np.bincount(samples[frames], minlength=n_samples), totals)

    return [of_group(members) for members in groups.values()]


@dataclass(frozen=True)
class Maps:
    values: np.ndarray  # (cell, x[, y]); NaN in unvisited bins
    occupancy: np.ndarray  # (cell, x[, y]) in s, unsmoothed
    mean: np.ndarray  # over the visited bins, unsmoothed
    stability: np.ndarray
    p_value: np.ndarray


@dataclass(frozen=True)
class Mapper:
    grid: Grid
    places: np.ndarray  # the bin of each position sample; grid.size for one that is left out
    smooth: float = 0.0  # in bins
    min_occupancy: float = 0.0

    def maps(self, groups: Sequence[Activity], shuffles: int = 0, seed: int = 0) -> Maps:
        n_cells, size = sum(len(group.members) for group in groups), self.grid.size
        limits.check_size((n_cells, *self.grid.shape), limits.IN_MEMORY // 8, "The maps", _TOO_FINE)
        values, occupancy = np.empty((2, n_cells, size))
        mean, stability, p_value = np.full((3, n_cells), np.nan)
        for group in groups:
            cells = group.members
            used = np.flatnonzero((self.places < size) & (group.dwell > 0))
            elapsed = np.cumsum(group.dwell[used])
            # One pass serves the whole map and its halves: the later half has bins of its own.
            labels = np.full(len(self.places), 2 * size)
            labels[used] = self.places[used] + size * (elapsed > elapsed[-1:] / 2)
            totals = group.totals(labels, 2 * size).reshape(-1, 2, size)
            seconds = np.bincount(labels, group.dwell, 2 * size + 1)[:-1].reshape(2, size)
            whole, dwell = totals.sum(axis=1), seconds.sum(axis=0)
            values[cells], occupancy[cells] = self._divided(whole, dwell), dwell
            if (visited := self._visited(dwell)).any():
                mean[cells] = whole @ visited / dwell[visited].sum()
                stability[cells] = _correlation(*(self._divided(totals[:, n], seconds[n]) for n in (0, 1)))
                if shuffles and len(used) > 1:
                    score = information(values[cells], dwell)
                    p_value[cells] = self._shuffle_test(group, used, score, shuffles, seed)
        shape = (n_cells, *self.grid.shape)
        return Maps(values.reshape(shape), occupancy.reshape(shape), mean, stability, p_value)

    def _visited(self, seconds: np.ndarray) -> np.ndarray:
        return (seconds > 0) & (seconds >= self.min_occupancy * (1 - 1e-6))

    def _divided(self, totals: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        visited = self._visited(seconds)
        if self.smooth:
            totals, seconds = self._smoothed(totals * visited), self._smoothed(seconds * visited)[0]
        return totals / np.where(visited, seconds, np.nan)

    def _smoothed(self, flat: np.ndarray) -> np.ndarray:
        maps = flat.reshape(-1, *self.grid.shape)
        for axis in range(1, maps.ndim):
            maps = _blurred(maps.swapaxes(axis, -1), self.smooth).swapaxes(axis, -1)
        return maps.reshape(-1, self.grid.size)

    def _shuffle_test(
        self, group: Activity, used: np.ndarray, score: np.ndarray, shuffles: int, seed: int
    ) -> np.ndarray:
        """Rotates the path against the activity, within the samples that the map uses."""
        share = min(_MIN_SHIFT_SHARE, _MIN_SHIFT_SECONDS / group.dwell[used].sum())
        least = max(int(share * len(used)), 1)
        shifts = np.random.default_rng(seed).integers(least, len(used) - least, shuffles, endpoint=True)
        size, beaten = self.grid.size, np.zeros(len(score))
        labels = np.full(len(self.places), size)
        for shift in shifts:
            labels[used] = np.roll(self.places[used], shift)
            seconds = np.bincount(labels, group.dwell, size + 1)[:-1]
            chance = information(self._divided(group.totals(labels, size), seconds), seconds)
            beaten += chance >= score - 1e-12
        return np.where(np.isnan(score), np.nan, (beaten + 1) / (shuffles + 1))


def _blurred(maps: np.ndarray, sigma: float, block: int = 256) -> np.ndarray:
    """A Gaussian along the last axis, cut at four sigma, with zeros beyond the ends."""
    length, radius = maps.shape[-1], int(4 * sigma + 0.5)
    rows = maps.reshape(-1, length)
    blurred = np.empty(rows.shape)
    for first in range(0, length, block):
        stop = min(first + block, length)
        near = slice(max(first - radius, 0), min(stop + radius, length))
        apart = np.abs(np.arange(near.start, near.stop)[:, None] - np.arange(first, stop))
        blurred[:, first:stop] = rows[:, near] @ np.where(
            apart <= radius, np.exp(-0.5 * (apart / sigma) ** 2), 0
        )
    return blurred.reshape(maps.shape)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's r of each pair of rows, over the bins that both have. A flat map has none."""
    shared = np.flatnonzero(~np.isnan(first[0] + second[0]))
    if len(shared) < 3:
        return np.full(len(first), np.nan)
    centered, spreads = [], []
    for maps in (first.take(shared, axis=1), second.take(shared, axis=1)):
        mean = maps.mean(axis=1)
        centered.append(maps - mean[:, None])
        spread = np.sqrt(np.einsum("ij,ij->i", centered[-1], centered[-1]))
        spreads.append(np.where(spread > 1e-9 * np.abs(mean), spread, np.nan))
    return np.einsum("ij,ij->i", *centered) / (spreads[0] * spreads[1])


def _relative(values: np.ndarray, occupancy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's value over the map's mean, negative ones as 0, and each bin's share of the time."""
    flat = values.reshape(len(values), -1)
    shares = occupancy.reshape(-1, flat.shape[1]) * ~np.isnan(flat)
    positive = np.fmax(flat, 0)
    with np.errstate(invalid="ignore"):
        shares /= shares.sum(axis=1, keepdims=True)
        positive /= np.einsum("ij,ij->i", positive, shares)[:, None]
    return positive, shares


def information(values: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """Skaggs's spatial information in bits per spike; NaN for a silent cell."""
    relative, shares = _relative(values, occupancy)
    return np.einsum("ij,ij,ij->i", shares, relative, np.log2(np.maximum(relative, 1e-300)))


def sparsity(values: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """The squared mean over the mean square: 1 for a flat map, and near 0 for one small field."""
    relative, shares = _relative(values, occupancy)
    return 1 / np.einsum("ij,ij,ij->i", shares, relative, relative)


def peak(values: np.ndarray, grid: Grid) -> tuple[float, list[float]]:
    """The highest value of one map and where it is. A map with nothing above 0 has no such place."""
    highest = float(np.fmax.reduce(values, axis=None))
    if not highest > 0:
        return highest, [np.nan] * values.ndim
    where = np.unravel_index(np.argmax(values == highest), values.shape)
    return highest, [float(centers[index]) for centers, index in zip(grid.centers, where, strict=True)]
