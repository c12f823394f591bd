"""Which channels to take: for LFP, for a band, for ripples, and for the phase of a unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.bands import Band
from neurojoint.analysis.stretches import Signal
from neurojoint.records import Timing

Group = tuple[int, str | None]  # probe and electrode group
FEWEST_CYCLES = 3  # of a band's lower edge, in a recording that is worth filtering
_RIPPLE_SECONDS = 0.05
_MAY_STAY_UNCOVERED = 0.01  # of the source's LFP, for wideband to replace it


@dataclass(frozen=True)
class Candidate:
    channel: int
    group: Group
    is_tagged: bool  # by the lab, as the channel for this purpose

    def rank(self, score: float) -> tuple:
        """The highest wins: any signal at all, the lab's tag, being in a group (one in none may be an
        accelerometer or the like), the score, and coming first."""
        return score > 0, self.is_tagged, self.group[1] is not None, score, -self.channel


def for_band(
    signal: Signal, choices: list[Candidate], band: Band, kept: np.ndarray, one_per: str
) -> list[int]:
    """Best first, scored by median power in the band. `signal` has a column for each of the choices."""
    seconds = FEWEST_CYCLES / min(band.low, band.high - band.low)
    power = spectra.sampled_power(signal, kept, band.low, band.high, seconds)
    scored = zip(choices, np.ma.median(power, axis=1).filled(0), strict=True)
    best: dict[Any, int] = {}
    for one, _ in sorted(scored, key=lambda pair: pair[0].rank(pair[1]), reverse=True):
        best.setdefault({"group": one.group, "channel": one.channel}.get(one_per), one.channel)
    return list(best.values())


def ripple_ranks(
    signal: Signal, choices: list[Candidate], low: float, high: float, kept: np.ndarray
) -> list[tuple[tuple, int]]:
    """The rank and channel of each, scored by how much its power comes in bursts: mean over median."""
    power = spectra.sampled_power(signal, kept, low, high, max(_RIPPLE_SECONDS, 2 / (high - low)))
    burstiness = (power.mean(axis=1) / np.ma.median(power, axis=1)).filled(0)
    return [(one.rank(score), one.channel) for one, score in zip(choices, burstiness, strict=True)]


def for_unit(peak: int | None, unit_group: str | None, held: list[int], groups: dict[Any, Group]) -> int:
    """Of those held, its peak channel, else the first of the same electrode group, else the first."""
    if peak is not None and peak in held:
        return peak
    probe, group = groups.get(peak, (None, unit_group))
    return next((one for one in held if groups[one][1] == group and probe in (None, groups[one][0])), held[0])


def without_wideband(
    channels: np.ndarray, timing: Timing, wideband: Sequence[tuple[np.ndarray, Timing]]
) -> np.ndarray:
    """Those of a source's LFP that the wideband recordings, each (channels, timing), do not replace."""
    if not wideband:
        return channels
    own = intervals.merge(timing.intervals())
    seconds = intervals.duration(own)
    allowed = min(_MAY_STAY_UNCOVERED * seconds + 2 / (timing.rate or np.inf), seconds / 2)
    holders = np.column_stack([np.isin(channels, held) for held, _ in wideband])
    needed = np.ones(len(channels), bool)
    for held_by in np.unique(holders, axis=0):
        covered = [wideband[index][1].intervals() for index in np.flatnonzero(held_by).tolist()]
        if covered and intervals.duration(intervals.subtract(own, np.vstack(covered))) <= allowed:
            needed &= (holders != held_by).any(axis=1)
    return channels[needed]
