"""Maps of activity over space: spikes per second, or the mean of a trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurojoint.analysis import evidence, intervals, limits
from neurojoint.analysis.observation import Observation, spikes_within, with_rounding_margin
from neurojoint.analysis.tracking import Track

_MIN_SHIFT_SHARE, _MIN_SHIFT_SECONDS = 0.1, 20.0
_NARROW = 2 / 3  # of the longer side; a narrower enclosure gets square bins
_NEARBY = 15  # times the dwell time of a bin that may peak, within the reach of smoothing
_NEARLY = 0.9
_MAY_LOSE = 0.05  # of the dwell time, to bins that were seen too briefly
_TOO_FINE = "Use fewer bins, or a narrower range if tracking has stray values."

Range = tuple[float | None, float | None]


@dataclass(frozen=True)
class Grid:
    edges: list[np.ndarray]  # of each axis
    wraps: bool = False  # the ends of the first axis meet

    @classmethod
    def over(
        cls,
        position: np.ndarray,
        bins: int,
        ranges: Sequence[Range] = (),
        bin_width: float | None = None,
        square: bool = False,
    ) -> Grid:
        """A limit that is None is the position's own. `bin_width` takes the place of `bins`. With `square`,
        the short side of a narrow enclosure gets fewer bins."""
        tracked = position[np.isfinite(position).all(axis=1)]
        spans = [
            _span(values, *(ranges[n] if ranges else (None, None))) for n, values in enumerate(tracked.T)
        ]
        counts = [(high - low) / bin_width if bin_width else bins for low, high in spans]
        limits.check_size(tuple(max(count, 1) for count in counts), 2**22, "A map", _TOO_FINE)
        if bin_width is None:
            sides = np.ptp(spans, axis=1) / np.ptp(spans, axis=1).max()
            counts = [max(round(bins * side), 1) if square and side < _NARROW else bins for side in sides]
            return cls([np.linspace(*span, int(n) + 1) for span, n in zip(spans, counts, strict=True)])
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
    is_count: bool = False


def spike_activity(track: Track, trains: Sequence[np.ndarray], observation: Observation) -> list[Activity]:
    def of_group(members: np.ndarray, spans: np.ndarray) -> Activity:
        kept = [spikes_within(trains[unit], spans) for unit in members]

        def totals(labels: np.ndarray, n: int) -> np.ndarray:
            lookup = track.lookup(labels, n, sum(map(len, kept)))
            return np.array([np.bincount(lookup(train), minlength=n + 1)[:n] for train in kept], np.float64)

        return Activity(members, track.dwell_within(spans), totals, is_count=True)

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
    may_peak: np.ndarray  # (cell, x[, y]): seen for long enough
    evidence: list[evidence.Evidence | None]  # of each cell, if asked for


@dataclass(frozen=True)
class Mapper:
    grid: Grid
    places: np.ndarray  # the bin of each position sample; grid.size for one that is left out
    smooth: float = 0.0  # in bins
    min_occupancy: float = 0.0
    peak_min_dwell: float = 0.0
    with_evidence: bool = False

    def maps(self, groups: Sequence[Activity], shuffles: int = 0, seed: int = 0) -> Maps:
        n_cells, size = sum(len(group.members) for group in groups), self.grid.size
        limits.check_size((n_cells, *self.grid.shape), limits.IN_MEMORY // 8, "The maps", _TOO_FINE)
        values, occupancy = np.empty((2, n_cells, size))
        mean, stability, p_value = np.full((3, n_cells), np.nan)
        may_peak = np.empty((n_cells, size), bool)
        weighed: dict[int, evidence.Evidence] = {}
        for group in groups:
            cells = group.members
            seen = np.bincount(self.places, group.dwell, size + 1)[:-1]
            counted, may_peak[cells] = self._well_seen(seen)
            used = np.flatnonzero(np.r_[counted, False][self.places] & (group.dwell > 0))
            elapsed = np.cumsum(group.dwell[used])
            # One pass serves the whole map and its halves: the later half has bins of its own.
            labels = np.full(len(self.places), 2 * size)
            labels[used] = self.places[used] + size * (elapsed > elapsed[-1:] / 2)
            totals = group.totals(labels, 2 * size).reshape(-1, 2, size)
            seconds = np.bincount(labels, group.dwell, 2 * size + 1)[:-1].reshape(2, size)
            whole, dwell = totals.sum(axis=1), seconds.sum(axis=0)
            values[cells], occupancy[cells] = self._divided(whole, dwell), np.where(counted, dwell, seen)
            if (visited := self._visited(dwell)).any():
                may_peak[cells] = _preferring(
                    dwell >= self.peak_min_dwell * (1 - 1e-6), may_peak[cells], values[cells]
                )
                mean[cells] = whole @ visited / dwell[visited].sum()
                stability[cells] = _correlation(*(self._divided(totals[:, n], seconds[n]) for n in (0, 1)))
                if self.with_evidence:
                    weighed |= self._evidence(group, used[visited[self.places[used]]], whole, values[cells])
                if shuffles and len(used) > 1:
                    score = information(values[cells], dwell)
                    p_value[cells] = self._shuffle_test(group, used, score, shuffles, seed)
        shape = (n_cells, *self.grid.shape)
        found = list(map(weighed.get, range(n_cells)))
        return Maps(
            values.reshape(shape),
            occupancy.reshape(shape),
            mean,
            stability,
            p_value,
            may_peak.reshape(shape),
            found,
        )

    def _well_seen(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bins that count, and those in which a map may peak."""
        everywhere, visited = np.ones(len(seconds), bool), self._visited(seconds)
        if not (self.peak_min_dwell and visited.any()):
            return everywhere, everywhere
        own = seconds * visited * (1 + 1e-6)
        nearby = self._smoothed(own)[0] if self.smooth >= 1 else own * _NEARBY
        (low, _), (low_nearby, usual_nearby) = (
            np.quantile(one, [2 * _MAY_LOSE, 0.5], weights=own, method="inverted_cdf")
            for one in (own, nearby)
        )
        # In a session that is short for its grid, the full demands would leave too little of the map.
        long_enough = own >= min(self.peak_min_dwell, low)
        may_peak = long_enough & (nearby >= min(_NEARBY * self.peak_min_dwell, low_nearby, usual_nearby / 4))
        affordable = (one for one in (may_peak, long_enough) if own[~one].sum() <= _MAY_LOSE * own.sum())
        return next(affordable, everywhere) | ~visited, may_peak

    def _evidence(
        self, group: Activity, used: np.ndarray, totals: np.ndarray, values: np.ndarray
    ) -> dict[int, evidence.Evidence]:
        from scipy import sparse

        dwell = group.dwell[used]
        blocks = ((np.cumsum(dwell) - dwell / 2) / evidence.BLOCK).astype(np.intp)
        n_blocks, shape = int(blocks[-1]) + 1, self.grid.shape
        labels = np.full(len(self.places), n_blocks)
        labels[used] = blocks
        visits = sparse.csr_array((dwell, (blocks, self.places[used])), (n_blocks, self.grid.size))
        mapped = (visits @ np.nan_to_num(values).T).T
        cumulants = evidence.unsteadiness(group.totals(labels, n_blocks), visits.sum(axis=1), mapped)
        seconds = visits.sum(axis=0).reshape(shape)
        blur = math.prod(min(max(2 * math.sqrt(math.pi) * self.smooth, 1), length) for length in shape)
        return {
            cell: evidence.Evidence(
                own.reshape(shape) * (seconds > 0), seconds, moments, group.is_count, blur
            )
            for cell, own, moments in zip(group.members.tolist(), totals, cumulants, strict=True)
        }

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
            blur = _blurred_around if self.grid.wraps and axis == 1 else _blurred
            maps = blur(maps.swapaxes(axis, -1), self.smooth).swapaxes(axis, -1)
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


def _preferring(preferred: np.ndarray, allowed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(cell, bin): of the allowed bins only the preferred, where one of those is nearly as high as any."""
    if not (allowed[0] & ~preferred & ~np.isnan(values[0])).any():
        return allowed
    best, best_preferred = (
        np.fmax.reduce(values, axis=1, where=one, initial=0) for one in (allowed, allowed & preferred)
    )
    return allowed & (preferred | (best_preferred <= _NEARLY * best)[:, None])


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


def _blurred_around(maps: np.ndarray, sigma: float) -> np.ndarray:
    length = maps.shape[-1]
    radius = min(int(4 * sigma + 0.5), length)
    padded = maps.take(np.arange(-radius, length + radius), axis=-1, mode="wrap")
    return _blurred(padded, sigma)[..., radius : radius + length]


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
