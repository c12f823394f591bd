"""Which channels to take: for LFP, for a band, for ripples, and for the phase of a unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.bands import Band
from neurojoint.analysis.ripples import flanks, is_confined
from neurojoint.analysis.stretches import Signal
from neurojoint.records import Timing

Group = tuple[int, str | None]  # probe and electrode group
FEWEST_CYCLES = 3  # of a band's lower edge, in a recording that is worth filtering
_RIPPLE_SECONDS = 0.05
_BURST, _CONFINED = 8.0, 8.0  # times the median power, and times the density above the band
_CLEAR_RHYTHM, _NEARLY = 4.0, 0.7
_SLOW, _FALLS_BY = (5.0, 20.0), 4.0
_ROUNDING = 1e-9  # of the slow power; less is no hiss
_MORE_HISS, _MORE_POPS = 8.0, 2.0  # times those of the probe's median channel
_MAY_STAY_UNCOVERED = 0.01  # of the source's LFP, for wideband to replace it


@dataclass(frozen=True)
class Candidate:
    channel: int
    group: Group
    is_tagged: bool  # by the lab, as the channel for this purpose

    def rank(self, score: float, merits: tuple = ()) -> tuple:
        """The highest wins: any signal at all, the lab's tag, being in a group (one in none may be an
        accelerometer or the like), its merits in order, the score, and coming first."""
        return score > 0, self.is_tagged, self.group[1] is not None, *merits, score, -self.channel


def for_band(
    signal: Signal, choices: list[Candidate], band: Band, kept: np.ndarray, one_per: str, screen: bool = False
) -> list[int]:
    """Best first, scored by median power in the band. `signal` has a column for each of the choices.

    With `screen`, a sound channel with the rhythm comes before a stronger one, and each probe has its own.
    """
    seconds = FEWEST_CYCLES / min(band.low, band.high - band.low)
    power = _median(spectra.sampled_power(signal, kept, [(band.low, band.high)], seconds)[0])
    merits: list[tuple] = [()] * len(choices)
    if screen:
        probes = np.array([one.group[0] for one in choices])
        rhythm = np.minimum(_rhythm(signal, band, kept), _CLEAR_RHYTHM)
        best_rhythm = np.array([rhythm[probes == probe].max() for probe in probes])
        has_rhythm = (best_rhythm >= _CLEAR_RHYTHM / 2) & (rhythm >= _NEARLY * best_rhythm)
        is_lfp, is_quiet = _soundness(signal, choices, band.high, kept)
        # The hum of an open input is a rhythm too.
        merits = list(zip(has_rhythm & (is_lfp | is_quiet), is_lfp, is_quiet, strict=True))
    ranks = [one.rank(score, merit) for one, score, merit in zip(choices, power, merits, strict=True)]
    best: dict[Any, int] = {}
    for _, one in sorted(zip(ranks, choices, strict=True), key=lambda pair: pair[0], reverse=True):
        place = {"group": one.group, "channel": one.channel}.get(one_per, screen and one.group[0])
        best.setdefault(place, one.channel)
    return list(best.values())


def ripple_ranks(
    signal: Signal, choices: list[Candidate], low: float, high: float, kept: np.ndarray, screen: bool = False
) -> list[tuple[tuple, int]]:
    """The rank and channel of each, scored by how much its power comes in bursts: mean over median.

    With `screen`, only bursts that are confined to the band count, and no single one for much.
    """
    bands = [(low, high), *(flanks(low, high, signal.rate) if screen else ())]
    power, *beside = spectra.sampled_power(signal, kept, bands, max(_RIPPLE_SECONDS, 2 / (high - low)))
    relative = power / np.ma.median(power, axis=1)[:, None]
    scores, merits = relative.mean(axis=1).filled(0), [()] * len(choices)
    if screen:
        densities = [
            one.filled(0) / np.ptp(edges) for one, edges in zip([power, *beside], bands, strict=True)
        ]
        is_burst = (relative.filled(0) > _BURST) & is_confined(densities, _CONFINED)
        bursts = np.log(np.where(is_burst, relative.filled(1), 1)).mean(axis=1)
        sound = zip(*_soundness(signal, choices, high, kept), strict=True)
        merits = [(*own, burst) for own, burst in zip(sound, bursts, strict=True)]
    return [
        (one.rank(score, merit), one.channel)
        for one, score, merit in zip(choices, scores, merits, strict=True)
    ]


def _median(power: np.ma.MaskedArray) -> np.ndarray:
    return np.ma.median(power, axis=1).filled(0)


def _rhythm(signal: Signal, band: Band, kept: np.ndarray) -> np.ndarray:
    """The band's density over that of a power law through the octaves beside it: 1 for noise."""
    bands = [
        (band.low / 2, band.low),
        (band.low, band.high),
        (band.high, min(2 * band.high, signal.rate / 2)),
    ]
    power = spectra.sampled_power(signal, kept, bands, 8 / min(band.low, 2 * (band.high - band.low)))
    below, inside, above = (_median(one) / np.ptp(edges) for one, edges in zip(power, bands, strict=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(inside / np.sqrt(below * above))


def _soundness(
    signal: Signal, choices: list[Candidate], high: float, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each channel's power falls with frequency as LFP does, and whether it is free of the hiss and
    pops that set a channel apart from others on its probe. Both are judged well above the band."""
    top = (max(1.25 * high, 0.2 * signal.rate), 0.45 * signal.rate)
    slow, fast = spectra.sampled_power(signal, kept, [_SLOW, top], 4 * _RIPPLE_SECONDS)
    fast += _ROUNDING * _median(slow)[:, None]
    hiss, probes = _median(fast), np.array([one.group[0] for one in choices])
    is_lfp = _median(slow) / np.ptp(_SLOW) > _FALLS_BY * hiss / np.ptp(top)
    pops = (fast.mean(axis=1) / np.ma.median(fast, axis=1)).filled(0)
    is_quiet = np.ones(len(choices), bool)
    for own in (probes == probe for probe in np.unique(probes)):
        peers = own & (hiss > 0) & (is_lfp if is_lfp[own].any() else True)
        for measure, allowed in ((hiss, _MORE_HISS), (pops, _MORE_POPS)) if peers.any() else ():
            is_quiet[own] &= measure[own] <= allowed * np.quantile(measure[peers], 0.5, method="lower")
    return is_lfp, is_quiet


def for_unit(
    peak: int | None,
    unit_group: str | None,
    held: list[int],
    groups: dict[Any, Group],
    by_probe: bool = False,
) -> int:
    """Of those held, its peak channel, else the first of the same electrode group, else with `by_probe` the
    first of the same probe, else the first."""
    if peak is not None and peak in held:
        return peak
    probe, group = groups.get(peak, (None, unit_group))
    near = [one for one in held if groups[one][1] == group and probe in (None, groups[one][0])]
    if by_probe:
        probes = {probe} if probe is not None else {own for own, name in groups.values() if name == group}
        near += [one for one in held if {groups[one][0]} == probes]
    return [*near, *held][0]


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
