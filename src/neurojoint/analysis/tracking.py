"""A tracked position as samples that each stand for the moments nearest to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.analysis.observation import time_before

SPEED_WINDOW = 0.25  # s; from one frame to the next, tracking noise outweighs movement
_SHORTEST_GAP, _GAP_IN_STEPS = 0.25, 2.5
_STEADY_BLOCK, _STEADY_WITHIN = 100, 0.1
_HALF_NANOSECOND = 0.5e-9


@dataclass(frozen=True)
class Track:
    times: np.ndarray
    position: np.ndarray  # (sample, axis); NaN where tracking was lost
    starts: np.ndarray  # a sample stands for the time from its start to its stop
    stops: np.ndarray
    dwell: np.ndarray  # s that each sample is worth
    max_gap: float

    @classmethod
    def of(cls, times: np.ndarray, position: np.ndarray, max_gap: float | None = None) -> Track:
        """`times` are sorted. Between samples more than `max_gap` apart, the position is unknown."""
        times = np.round(times, 9)
        steps = np.diff(times)
        typical = float(np.median(steps[steps > 0])) if steps.any() else 0.0
        max_gap = max_gap or max(_SHORTEST_GAP, _GAP_IN_STEPS * typical)
        is_gap = steps > max_gap + _HALF_NANOSECOND
        middles, reach = _middles(times), min(typical, max_gap) / 2
        starts = np.r_[times[:1] - _HALF_NANOSECOND, np.where(is_gap, times[1:] - reach, middles)]
        stops = np.r_[np.where(is_gap, times[:-1] + reach, middles), times[-1:] + _HALF_NANOSECOND]
        bounds = np.maximum.accumulate(np.column_stack([starts, stops]).ravel())
        starts, stops = bounds[::2], bounds[1::2]
        steps = steps[~is_gap]
        # With a steady frame rate, uneven timestamps are the clock's jitter and not the animal's time.
        dwell = np.full(len(times), steps.mean()) if _is_steady(steps) else stops - starts
        lost = ~np.isfinite(position).all(axis=1)
        return cls(times, np.where(lost[:, None], np.nan, position), starts, stops, dwell, max_gap)

    def dwell_within(self, spans: np.ndarray) -> np.ndarray:
        """The seconds that each sample is worth when only the merged, finite intervals count."""
        dwell = np.zeros(len(self.times))
        if not len(spans):
            return dwell
        near = slice(self.stops.searchsorted(spans[0, 0]), self.starts.searchsorted(spans[-1, 1]))
        starts, stops = self.starts[near], self.stops[near]
        share = intervals.contains(spans, starts).astype(np.float64)
        cut = np.flatnonzero(spans.ravel().searchsorted(starts, "right") < spans.ravel().searchsorted(stops))
        covered = time_before(spans, stops[cut]) - time_before(spans, starts[cut])
        # A sliver that is only rounding error must not make a bin visited.
        share[cut] = np.round(covered / (stops[cut] - starts[cut]), 4)
        dwell[near] = self.dwell[near] * share
        return dwell

    def velocity(self) -> np.ndarray:
        """(sample, axis): the displacement over SPEED_WINDOW, which stops short at gaps in tracking."""
        velocity = np.full(self.position.shape, np.nan)
        tracked = np.flatnonzero(~np.isnan(self.position[:, 0]))
        if not len(tracked):
            return velocity
        times = self.times[tracked]
        opens = np.r_[True, np.diff(times) > self.max_gap + _HALF_NANOSECOND]
        stretch = np.cumsum(opens) - 1
        before = np.maximum(times - SPEED_WINDOW / 2, times[opens][stretch])
        after = np.minimum(times + SPEED_WINDOW / 2, times[np.r_[opens[1:], True]][stretch])
        for axis, values in enumerate(self.position[tracked].T):
            moved = np.interp(after, times, values) - np.interp(before, times, values)
            with np.errstate(invalid="ignore"):
                velocity[tracked, axis] = moved / (after - before)
        return velocity

    def intervals_of(self, chosen: np.ndarray) -> np.ndarray:
        return intervals.merge(np.column_stack([self.starts[chosen], self.stops[chosen]]))

    def lookup(self, labels: np.ndarray, elsewhere: int, n_times: int) -> Lookup:
        """From a time to the label of its sample. `n_times` says how much it will be used."""
        bounds = np.column_stack([self.starts, self.stops]).ravel()
        between = np.full(len(bounds) + 1, elsewhere, dtype=np.int32)
        between[1::2] = labels
        return Lookup(bounds, between, n_times)


def _middles(times: np.ndarray) -> np.ndarray:
    """Where the later of two samples becomes the nearer. Ties go as in pynapple, on a nanosecond grid."""
    middles = np.round((times[:-1] + times[1:]) / 2, 9)
    later_wins = times[1:] - middles <= middles - times[:-1]
    return middles + np.where(later_wins, -_HALF_NANOSECOND, _HALF_NANOSECOND)


def _is_steady(steps: np.ndarray) -> bool:
    if not steps.any():
        return False
    blocks = max(len(steps) // _STEADY_BLOCK, min(len(steps), 4))
    local = steps[: len(steps) // blocks * blocks].reshape(blocks, -1).mean(axis=1)
    return bool((np.abs(local / steps.mean() - 1) <= _STEADY_WITHIN).all())


def along_main_axis(position: np.ndarray) -> np.ndarray:
    """(sample, 1): the distance from one end along the straight line that fits the path best."""
    tracked = position[np.isfinite(position).all(axis=1)]
    steps = np.linalg.norm(np.diff(tracked, axis=0), axis=1)
    if np.count_nonzero(steps) < 2:
        return position[:, :1]
    # Weighted by the distance run, so that neither a long rest nor a jump of the tracker sets the line.
    weights = np.minimum(steps, np.median(steps[steps > 0]))
    direction = np.linalg.eigh(np.atleast_2d(np.cov(tracked[1:].T, aweights=weights)))[1][:, -1]
    direction *= np.sign(direction[np.abs(direction) > 1e-6][0])
    with np.errstate(invalid="ignore"):
        return (position @ direction - (tracked @ direction).min())[:, None]


class Lookup:
    """`labels[searchsorted(bounds, times, "right")]`, several times faster.

    A table over equal slots of time answers directly, except for the few slots in which the label changes.
    """

    def __init__(self, bounds: np.ndarray, labels: np.ndarray, n_times: int) -> None:
        lasting = np.r_[bounds[1:] > bounds[:-1], True]
        bounds, labels = bounds[lasting], labels[np.r_[True, lasting]]
        changes = labels[1:] != labels[:-1]
        self._bounds, self._labels = bounds[changes], labels[np.r_[True, changes]]
        n_slots = max(min(32 * len(self._bounds), n_times // 2, 1 << 20), 1)
        first, last = self._bounds[[0, -1]] if len(self._bounds) else (0.0, 0.0)
        slot = max(last - first, 1.0) / n_slots
        self._first, self._last, self._per_second = first - 2 * slot, last + 2 * slot, 1 / slot
        changing = self._slots(self._bounds)
        narrowest = np.int16 if labels.max() < 2**15 else np.int32
        self._table = self._labels.astype(narrowest).repeat(np.diff(changing, prepend=0, append=n_slots + 6))
        self._table[changing] = -1

    def _slots(self, times: np.ndarray) -> np.ndarray:
        shifted = times - self._first
        shifted *= self._per_second
        return shifted.astype(np.intp)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """`times` are sorted."""
        if len(times) and (times[0] < self._first or times[-1] > self._last):
            times = times.clip(self._first, self._last)
        labels = self._table.take(self._slots(times))
        unsure = np.flatnonzero(labels < 0)
        labels[unsure] = self._labels.take(self._bounds.searchsorted(times.take(unsure), "right"))
        return labels
