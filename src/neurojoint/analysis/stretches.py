"""The unbroken stretches of a regularly sampled signal, and bounded pieces of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.records import Timing

# Gives the samples from `first` up to `stop` as (sample, column).
Read = Callable[[int, int], np.ndarray]

# A drifting clock is stored as segments that miss each other by up to one sample.
_LARGEST_SLIP = 1.001


@dataclass(frozen=True)
class Stretch:
    first: int
    stop: int
    segments: np.ndarray  # its rows of Timing.segments


def stretches(timing: Timing) -> list[Stretch]:
    """Segments that abut to within a sample belong to one stretch."""
    if timing.segments is None or timing.rate is None or not timing.n_samples:
        return []
    firsts, starts = timing.segments.T
    slips = np.diff(starts) * timing.rate - np.diff(firsts)
    groups = np.split(timing.segments, np.flatnonzero(np.abs(slips) > _LARGEST_SLIP) + 1)
    bounds = [*(int(group[0, 0]) for group in groups), timing.n_samples]
    return [
        Stretch(first, stop, group)
        for first, stop, group in zip(bounds, bounds[1:], groups, strict=False)
        if stop > first
    ]


@dataclass(frozen=True)
class Piece:
    """Samples `first` to `stop`, which are `values[core]`, between margins that reach up to any gap."""

    first: int
    stop: int
    core: slice
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Signal:
    """A (sample, column) signal that is read on demand. NaN marks what is missing."""

    read: Read
    timing: Timing
    n_columns: int

    @property
    def rate(self) -> float:
        return self.timing.rate or np.nan

    def only(self, kept: np.ndarray) -> Signal:
        """NaN outside the merged intervals."""
        if kept.tolist() == [[-np.inf, np.inf]]:
            return self

        def read(first: int, stop: int) -> np.ndarray:
            inside = intervals.contains(kept, self.timing.times(first, stop))
            return np.where(inside[:, None], self.read(first, stop), np.nan)

        return Signal(read, self.timing, self.n_columns)

    def piece_length(self, margin: int = 0) -> int:
        return max(min(2**20 // self.n_columns, 2**17), 2 * margin, 1)

    def pieces(self, margin: int = 0, length: int | None = None) -> Iterator[Piece]:
        """Every sample is in the core of exactly one."""
        length = length or self.piece_length(margin)
        for stretch in stretches(self.timing):
            for first in range(stretch.first, stretch.stop, length):
                stop = min(first + length, stretch.stop)
                low, high = max(first - margin, stretch.first), min(stop + margin, stretch.stop)
                core = slice(first - low, stop - low)
                yield Piece(first, stop, core, self.timing.times(low, high), self.read(low, high))


def true_runs(mask: np.ndarray) -> np.ndarray:
    """(run, 2): the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
