"""Maps one device's clock onto another's, from pulses that both recorded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurojoint.records import Timing

MAX_DRIFT = 1e-3  # crystals are off by under 100 ppm; a wrong nominal rate can be more
USUAL_JITTER = 0.002  # s
_ACCURACY = 0.001  # s
_FEWEST = 3
_ANCHORS, _NEIGHBOURS, _GUESSES = 12, 10, 6


class NoFit(ValueError):
    """Says why the pulses give no clock that can be trusted."""


@dataclass(frozen=True)
class Clock:
    """The session's time is `offset + (1 + drift) * t` when the source's is `t`."""

    offset: float = 0.0
    drift: float = 0.0
    n_pulses: int | None = None  # that the fit rests on
    residual: float | None = None  # s, root mean square

    def __call__(self, times: Any) -> Any:
        return times if self.offset == self.drift == 0 else self.offset + (1 + self.drift) * times

    def native(self, times: Any) -> Any:
        return (times - self.offset) / (1 + self.drift)

    def move(self, timing: Timing) -> Timing:
        if timing.timestamps is not None:
            return replace(timing, timestamps=self(timing.timestamps))
        if timing.segments is None or timing.rate is None:
            return timing
        segments = np.column_stack([timing.segments[:, 0], self(timing.segments[:, 1])])
        return replace(timing, rate=timing.rate / (1 + self.drift), segments=segments)


def fit_clock(
    theirs: Any, ours: Any, near: float | None = None, jitter: float = USUAL_JITTER, needed_at: Any = ()
) -> Clock:
    """The straight line that takes the most of their pulses onto ours. Either side may have missed some.

    Evenly spaced pulses fit equally well a whole period off; `near`, a rough offset, then picks the one.
    `jitter` is the largest residual to accept. The line must also hold at their times `needed_at`.
    Raises NoFit.
    """
    theirs, ours = (np.unique(np.asarray(times, dtype=np.float64)) for times in (theirs, ours))
    if (most := min(len(theirs), len(ours))) < _FEWEST:
        raise NoFit(f"there are {len(theirs)} and {len(ours)} pulses, and a fit takes {_FEWEST} on each side")
    period = min(np.median(np.diff(theirs)), np.median(np.diff(ours)))
    reach = min(10 * jitter, period / 4)
    pairings = [
        _grow(theirs, ours, anchor, partner, reach)
        for anchor in np.unique(np.linspace(0, len(theirs) - 1, _ANCHORS).astype(int))
        for partner in _likely_partners(theirs, ours, anchor, reach, near, period)
    ]
    pairs = max(pairings, key=len, default=np.empty((0, 2), int))
    if len(pairs) >= _FEWEST:
        clock = _line(theirs[pairs[:, 0]], ours[pairs[:, 1]])
        for other in pairings:
            if len(other) >= min(0.7 * len(pairs), len(pairs) - 1) and len(other) >= _FEWEST - 1:
                shift = np.median(ours[other[:, 1]] - clock(theirs[other[:, 0]]))
                if abs(shift) > 2 * reach:
                    raise NoFit(
                        f"they fit about as well {abs(shift):.3g} s further on, as evenly spaced pulses or a "
                        "clock that jumped do. A rough offset, given as well, picks among even pulses"
                    )
    if len(pairs) < max(_FEWEST, most / 2):
        raise NoFit(f"only {len(pairs)} of {most} pulses can be paired")
    _refuse_if_poor(clock, theirs, ours, pairs, jitter)
    _refuse_if_stretched(clock, theirs[pairs[:, 0]], np.asarray(needed_at, np.float64), jitter)
    return clock


def _nearest(sorted_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.clip(sorted_times.searchsorted(times), 1, len(sorted_times) - 1)
    return after - (times - sorted_times[after - 1] < sorted_times[after] - times)


def _likely_partners(
    theirs: np.ndarray, ours: np.ndarray, anchor: int, reach: float, near: float | None, period: float
) -> np.ndarray:
    """Those of our pulses whose neighbours lie most like the anchor's."""
    partners = np.arange(len(ours))
    if near is not None:
        partners = partners[np.abs(ours - theirs[anchor] - near) < period / 2]
    misfit = np.zeros(len(partners))
    for lag in theirs[max(anchor - _NEIGHBOURS, 0) : anchor + _NEIGHBOURS + 1] - theirs[anchor]:
        expected = ours[partners] + lag
        error = np.abs(ours[_nearest(ours, expected)] - expected)
        misfit += np.minimum(error / (reach + MAX_DRIFT * abs(lag)), 1)
    return partners[np.argsort(misfit, kind="stable")[:_GUESSES]]


def _grow(theirs: np.ndarray, ours: np.ndarray, anchor: int, partner: int, reach: float) -> np.ndarray:
    """(pair, 2) indices. The line is fitted again each time the window doubles, so drift never outruns it."""
    clock, width, pairs = Clock(ours[partner] - theirs[anchor]), 2, np.array([[anchor, partner]])
    while width < 4 * len(theirs):
        own = np.arange(max(anchor - width, 0), min(anchor + width + 1, len(theirs)))
        expected = clock(theirs[own])
        other = _nearest(ours, expected)
        allowed = reach + (MAX_DRIFT * np.abs(theirs[own] - theirs[anchor]) if len(pairs) < _FEWEST else 0)
        errors = np.abs(ours[other] - expected)
        kept = errors <= allowed
        if len(pairs) >= 2 * _NEIGHBOURS and kept.any():
            # A stray pulse that happens to lie near a missed one must not pull the line.
            kept &= errors <= max(8 * np.median(errors[kept]), _ACCURACY)
        pairs = np.column_stack([own, other])[kept]
        if len(pairs) >= 2:
            clock = _line(theirs[pairs[:, 0]], ours[pairs[:, 1]])
        width *= 2
    return pairs


def _line(theirs: np.ndarray, ours: np.ndarray) -> Clock:
    centered, gaps = theirs - theirs.mean(), ours - theirs
    drift = np.clip(centered @ (gaps - gaps.mean()) / (centered @ centered), -MAX_DRIFT, MAX_DRIFT)
    residual = np.sqrt(np.mean((gaps - gaps.mean() - drift * centered) ** 2))
    return Clock(float(gaps.mean() - drift * theirs.mean()), float(drift), len(theirs), float(residual))


def _refuse_if_stretched(clock: Clock, pulses: np.ndarray, times: np.ndarray, jitter: float) -> None:
    """The doubt about the drift grows into an error with each second beyond the pulses."""
    beyond = np.nanmax(np.r_[0, pulses[0] - times, times - pulses[-1]])
    drift_error = (clock.residual or 0.0) / (pulses.std() * np.sqrt(len(pulses) - 2))
    if (error := 2 * drift_error * beyond) > _ACCURACY * jitter / USUAL_JITTER:
        raise NoFit(
            f"the pulses cover only {pulses[0]:.6g} to {pulses[-1]:.6g} s, so its times {beyond:.4g} s from "
            f"there could be {1000 * error:.3g} ms off"
        )


def _refuse_if_poor(
    clock: Clock, theirs: np.ndarray, ours: np.ndarray, pairs: np.ndarray, jitter: float
) -> None:
    errors = ours[pairs[:, 1]] - clock(theirs[pairs[:, 0]])
    scatter = np.std(np.diff(errors)) / np.sqrt(2)  # what is left when slow departures are taken out
    accuracy = _ACCURACY * jitter / USUAL_JITTER
    residual = clock.residual or 0.0
    if residual > jitter or 2 * residual / np.sqrt(len(pairs) - 2) > accuracy:
        raise NoFit(f"the best line misses them by {1000 * residual:.2g} ms")
    for part in np.array_split(errors, min(8, len(errors))):
        if abs(part.mean()) > accuracy + 3 * scatter / np.sqrt(len(part)):
            raise NoFit(f"one clock wanders {1000 * abs(part.mean()):.2g} ms from any straight line")
    # Both sides going on without a single pair is a jump, not missed pulses.
    edges = np.vstack([[-1, -1], pairs, [len(theirs), len(ours)]])
    unpaired = np.diff(edges, axis=0).min(axis=1) - 1
    if unpaired.max() >= 5:
        time = theirs[edges[unpaired.argmax(), 0] + 1]
        raise NoFit(f"{unpaired.max()} pulses in a row have no partner from {time:.6g} s, as after a jump")
