"""The unbroken stretches of a regularly sampled signal, and bounded pieces of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.records import Timing

# Gives the samples from `first` up to `stop` as (sample, column).
Read = Callable[[int, int], np.ndarray]

# A drifting clock is stored as segments that miss each other by up to one sample.
_LARGEST_SLIP = 1.001
_PIECE_ROWS, _PIECE_VALUES = 2**17, 2**21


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


def spans(timing: Timing, kept: np.ndarray) -> np.ndarray:
    """(span, 2): the first and stop sample of each unbroken run that lies in the merged intervals."""
    found = [np.empty((0, 2), np.int64)]
    for stretch in stretches(timing):
        firsts, starts = stretch.segments.T
        segment = np.maximum(np.searchsorted(starts, kept, side="right") - 1, 0)
        # A sample that is at an interval's start on paper can be a rounding error before it.
        bounds = firsts[segment] + np.ceil((kept - starts[segment]) * timing.rate - 1e-6)
        bounds = np.clip(bounds, stretch.first, stretch.stop).astype(np.int64)
        found.append(bounds[bounds[:, 1] > bounds[:, 0]])
    return np.vstack(found)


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

    def scaled(self, gain: Any, offset: float) -> Signal:
        return Signal(lambda first, stop: self.read(first, stop) * gain + offset, self.timing, self.n_columns)

    def only(self, kept: np.ndarray) -> Signal:
        """NaN outside the merged intervals."""
        if kept.tolist() == [[-np.inf, np.inf]]:
            return self

        def read(first: int, stop: int) -> np.ndarray:
            inside = intervals.contains(kept, self.timing.times(first, stop) + intervals.TOUCHING)
            return np.where(inside[:, None], self.read(first, stop), np.nan)

        return Signal(read, self.timing, self.n_columns)

    def pieces(self, margin: int = 0, length: int | None = None) -> Iterator[Piece]:
        """Every sample is in the core of exactly one."""
        length = length or max(min(_PIECE_VALUES // self.n_columns, _PIECE_ROWS), 2 * margin, 1)
        for stretch in stretches(self.timing):
            for first in range(stretch.first, stretch.stop, length):
                stop = min(first + length, stretch.stop)
                low, high = max(first - margin, stretch.first), min(stop + margin, stretch.stop)
                core = slice(first - low, stop - low)
                yield Piece(first, stop, core, self.timing.times(low, high), self.read(low, high))


def true_runs(mask: np.ndarray) -> np.ndarray:
    """(run, 2): the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
