"""Puts a run's devices, and then its acquisitions, on one clock."""

import dataclasses
from contextlib import suppress

import numpy as np

from neurojoint.analysis.clocks import USUAL_JITTER, Clock, NoFit, fit_clock
from neurojoint.ingest.readers.rigs.model import Acquisition, Device, stop_of

_LOOSE_JITTER = 0.02  # s; still far better than no fit
_SAME_EDGE = 0.1  # s, for a recording with too few pulses for a fit


def align(acquisitions: list[Acquisition], jitter: float | None) -> list[str]:
    """Gives notes on what was done."""
    notes = []
    for acquisition in acquisitions:
        where = f" in {acquisition.label}" * (len(acquisitions) > 1)
        devices = [device for device in acquisition.devices if device.streams]
        if not devices:
            continue
        synced = [device for device in devices if _pulses(device)]
        main = min(synced if len(synced) > 1 else devices, key=lambda device: device.probe is None)
        for device in devices:
            if device is not main:
                clock, how = _clock_of(device, main, jitter or USUAL_JITTER)
                notes.append(f"{device.name}{where} {how}")
                _move(device, clock)
    return notes + _line_up([one for one in acquisitions if any(device.parts for device in one.devices)])


def _pulses(device: Device) -> list[np.ndarray]:
    lines = ([events.start for events in device.events if events.name == name] for name in device.sync_lines)
    return [np.unique(np.concatenate(starts)) for starts in lines if starts]


def _clock_of(device: Device, main: Device, jitter: float) -> tuple[Clock, str]:
    # Every device begins to save at the same moment, which picks among evenly spaced pulses.
    near, why = main.start - device.start, "they share no sync pulses"
    pairs = [(theirs, ours) for theirs in _pulses(device) for ours in _pulses(main)]
    if len(pairs) > 1:
        pairs = [(theirs, ours) for theirs, ours in pairs if 0.8 < len(theirs) / len(ours) < 1.25]
    for allowed in (jitter, max(jitter, _LOOSE_JITTER)):
        fits = []
        for theirs, ours in pairs:
            try:
                fits.append(fit_clock(theirs, ours, near, allowed))
            except NoFit as error:
                why = str(error)
        if fits:
            clock = max(fits, key=lambda fit: fit.n_pulses or 0)
            return clock, (
                f"was put on the clock of {main.name} by {clock.n_pulses} sync pulses: offset "
                f"{clock.offset:.6f} s, drift {clock.drift * 1e6:.2f} ppm, residual "
                f"{1000 * (clock.residual or 0):.3f} ms."
                + f" That is only a rough fit, since {why}."
                * (allowed != jitter)
            )
    for theirs, ours in pairs if len(pairs) == 1 else ():
        shifts = np.subtract.outer(ours, theirs).ravel() if min(len(ours), len(theirs)) < 3 else np.empty(0)
        if len(shifts := shifts[np.abs(shifts - near) < _SAME_EDGE]):
            how = f"was shifted by {shifts.mean():.6f} s onto the clock of {main.name}"
            return Clock(float(shifts.mean())), f"{how}. It has too few sync pulses to measure a drift."
    own, other = device.stated_clock, main.stated_clock
    if own and other and own != other:
        clock = Clock(other.native(own.offset), (1 + own.drift) / (1 + other.drift) - 1)
        return clock, f"was put on the clock of {main.name} by the times that the rig's software saved."
    return Clock(), (
        f"is NOT aligned with {main.name}: {why}. Each keeps its own sample clock, and two such clocks can "
        "drift apart by 0.1 s an hour or more."
    )


def _move(device: Device, clock: Clock) -> None:
    for part in device.parts:
        part.timing = clock.move(part.timing)
    device.events = [
        dataclasses.replace(
            events, start=clock(events.start), stop=None if events.stop is None else clock(events.stop)
        )
        for events in device.events
    ]


def _line_up(acquisitions: list[Acquisition]) -> list[str]:
    """The rig's clocks start anew with each, so only the computer's clock connects them."""

    def span(acquisition: Acquisition) -> tuple[float, float]:
        devices = [device for device in acquisition.devices if device.parts]
        stops = (stop_of(part.timing) for device in devices for part in device.parts)
        return min(device.start for device in devices), max(stops)

    notes = []
    for earlier, later in zip(acquisitions, acquisitions[1:], strict=False):
        (first, stop), stated = span(earlier), -np.inf
        with suppress(TypeError):  # one of them is unknown, or only one has a time zone
            stated = first + (later.began - earlier.began).total_seconds()  # type: ignore[operator]
        start = max(stated, stop)
        shift = Clock(start - span(later)[0])
        for device in later.devices:
            _move(device, shift)
        how = "by the computer's clock" if stated >= stop else f"right after {earlier.label}"
        notes.append(
            f"{later.label} has no sample count in common with {earlier.label}, so it was put at "
            f"{start:.3f} s, {how}. Times across the two are not exact."
        )
    return notes
