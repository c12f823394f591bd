"""Pulses on digital lines and jumps in sample counters, from files of any size."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import progress
from neurojoint.fileio.filearrays import open_array
from neurojoint.records import EventSeries, FileArray, Timing

Levels = Callable[[np.ndarray], np.ndarray]  # from (sample, column) values to (sample, line) booleans
MOST_PULSES = 1_000_000  # of one line; more are the noise of an open input, or a clock signal
_STEP_BYTES = 16 * 2**20
_LOOKS_PER_PERIOD = 7
_MOST_GAPS = 100_000


def bits(numbers: list[int]) -> Levels:
    """Lines count on through the 16-bit words of a sample."""
    words, places = np.divmod(np.array(numbers, np.int64), 16)
    return lambda values: (values.astype(np.uint16)[:, words] >> places.astype(np.uint16) & 1).astype(bool)


def scan(
    array: FileArray,
    timing: Timing,
    names: list[str],
    levels: Levels,
    notes: list[str],
    period: float | None = None,
) -> list[EventSeries]:
    """The times that each line was high. A pulse that began before the file, or in a gap, is none.

    `period` is that of the square wave that a lone line should carry, which saves reading most of it."""
    assert timing.segments is not None and timing.rate
    bounds = [*map(int, timing.segments[:, 0]), timing.n_samples]
    found: dict[int, list[np.ndarray]] = {line: [] for line in range(len(names))}
    with open_array(array) as opened:
        reader = _Reader(array, opened, levels)
        for first, stop in zip(bounds, bounds[1:], strict=False):
            edges = reader.square_wave(first, stop, period * timing.rate) if period else None
            edges = edges or reader.edges(first, stop, list(found))
            for line in list(found):
                if line in edges:
                    found[line].append(paired(timing.times_at(edges[line][0]), edges[line][1]))
                else:
                    del found[line]
                    notes.append(f"{names[line]} was left out as noise: it has over {MOST_PULSES:,} pulses.")
    return [events for line, spans in found.items() if (events := _events(names[line], np.vstack(spans)))]


def paired(times: np.ndarray, is_rise: np.ndarray) -> np.ndarray:
    """(pulse, 2) start and stop from the edges of one line. The stop is NaN where no fall follows."""
    falls = np.append(np.where(is_rise, np.nan, times)[1:], np.nan)[: len(times)]
    return np.column_stack([times, falls])[is_rise]


def from_edges(times: np.ndarray, lines: np.ndarray, is_rise: np.ndarray, prefix: str) -> list[EventSeries]:
    """For rigs that list the edges of all lines together."""
    spans = {line: paired(times[lines == line], is_rise[lines == line]) for line in np.unique(lines)}
    return [events for line, own in spans.items() if (events := _events(f"{prefix}{line}", own))]


def _events(name: str, spans: np.ndarray) -> EventSeries | None:
    return EventSeries(name=name, start=spans[:, 0], stop=spans[:, 1]) if len(spans) else None


Edges = Mapping[int, tuple[np.ndarray, np.ndarray]]  # for each line: the samples, and whether each is a rise


class _Reader:
    def __init__(self, array: FileArray, opened: Any, levels: Levels) -> None:
        self._opened, self._levels, self._name = opened, levels, array.path.name
        one = array.pieces[0][2] if array.pieces else array
        self._sample_bytes = (one.block_bytes or one.shape[1] * one.dtype.itemsize) / one.block_samples

    def _tell(self, sample: int) -> None:
        done, total = (int(n * self._sample_bytes / 1e6) for n in (sample, self._opened.shape[0]))
        progress.tell(f"Reading pulses in {self._name} (MB)", done, total)

    def edges(self, first: int, stop: int, lines: list[int]) -> Edges:
        """Without the lines that have too many."""
        step = min(max(2, int(_STEP_BYTES / self._sample_bytes)), 2**20)
        found = {line: [np.empty((2, 0), np.int64)] for line in lines}
        counts = dict.fromkeys(lines, 0)
        for low in range(first, stop - 1, step):
            values = self._opened[low : min(low + step + 1, stop)]
            after = np.flatnonzero((values[1:] != values[:-1]).any(axis=1)) + 1
            now = self._levels(values[after])
            changed = now != self._levels(values[after - 1])
            for line in found.keys() & set(np.flatnonzero(changed.any(axis=0)).tolist()):
                found[line].append(np.array([low + after, now[:, line]])[:, changed[:, line]])
                counts[line] += found[line][-1].shape[1]
                if counts[line] > 2 * MOST_PULSES:
                    del found[line]
            self._tell(min(low + step, stop))
        whole = {line: np.hstack(parts) for line, parts in found.items()}
        return {line: (both[0], both[1].astype(bool)) for line, both in whole.items()}

    def square_wave(self, first: int, stop: int, period: float) -> Edges | None:
        """Looks a few times in each period and bisects each edge. None as soon as the wave is not even."""

        def level(sample: int) -> bool:
            return bool(self._levels(self._opened[sample : sample + 1])[0, 0])

        step = int(period / _LOOKS_PER_PERIOD)
        if step < 2 or stop - first < 4 * period:
            return None
        samples: list[int] = []
        before = at_first = level(first)
        for look in range(first, stop - 1, step):
            low, high = look, min(look + step, stop - 1)
            if level(high) != before:
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if level(middle) == before else (low, middle)
                if samples and abs(high - samples[-1] - period / 2) > period / 100:
                    return None
                samples.append(high)
                before = not before
                self._tell(high)
            elif high - (samples[-1] if samples else first) > 0.51 * period:
                return None
        return {0: (np.array(samples), (np.arange(len(samples)) % 2 == 0) != at_first)}


def counted(counter: Any, n_counts: int, rate: float, path: Path, step: int = 1) -> Timing:
    """From the sample number that a rig saves for every `step` samples. A stretch whose ends are as far apart
    as it is long has no gap, so few of the numbers are read."""

    def at(index: int) -> int:
        return int(counter[index : index + 1].ravel()[0])

    starts, waiting = [0], [(0, n_counts - 1)]
    while waiting:
        low, high = waiting.pop()
        if (missing := at(high) - at(low) - (high - low) * step) < 0 or len(starts) > _MOST_GAPS:
            cause = (
                f"its sample numbers do not count upward between samples {low * step:,} and {high * step:,}"
            )
            raise InputError(path, cause, "It is damaged or joined from several; use the rig's own files.")
        if missing and high - low == 1:
            starts.append(high)
        elif missing:
            waiting += [((low + high) // 2, high), (low, (low + high) // 2)]
    return Timing(n_counts * step, rate, np.array([(index * step, at(index) / rate) for index in starts]))


def shortened(timing: Timing, n_samples: int) -> Timing:
    """The first samples' times. Any beyond the end go on at the same rate."""
    assert timing.segments is not None
    return Timing(n_samples, timing.rate, timing.segments[timing.segments[:, 0] < max(n_samples, 1)])
