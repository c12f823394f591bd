"""Puts a source on its session's clock."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.analysis.clocks import USUAL_JITTER, Clock, NoFit, fit_clock
from neurojoint.errors import InputError, unknown_name
from neurojoint.ingest.frames import time_frames
from neurojoint.ingest.reader import Options
from neurojoint.lab.contents import Contents
from neurojoint.schemas.session import Event, EventType


def find_clock(record: records.Session, options: Options, session: Contents, path: Path) -> Clock:
    """`session` holds the rows that are not this source's. A note on the record says what was done."""
    if options.sync is None:
        if options.offset:
            record.notes.append(f"{options.offset:g} s was added to its times.")
        return Clock(options.offset or 0.0)
    theirs, ours = sync_types(options.sync)
    own = {events.name: events.start for events in record.events}
    for name, known, whose in (
        (theirs, own, "this source"),
        (ours, [key[0] for key in session[EventType]], "the session"),
    ):
        if name not in known:
            cause = str(unknown_name(f"event type of {whose}", name, known))
            raise InputError(path, cause, "--sync takes THEIRS=OURS, and goes with --into.")
    pulses = np.asarray(own[theirs], np.float64)
    reference = [row["start"] for key, row in session[Event].items() if key[0] == ours]
    try:
        clock = fit_clock(
            pulses[np.isfinite(pulses)], reference, options.offset, options.sync_jitter or USUAL_JITTER
        )
    except NoFit as error:
        remedy = (
            "Check that both recorded the same pulses. Add --offset with a rough value for evenly spaced "
            "ones, or --set sync_jitter=SECONDS for coarse ones such as video frames; --offset alone shifts "
            "without a fit."
        )
        raise InputError(
            path, f"its {theirs} cannot be fitted to the session's {ours}: {error}", remedy
        ) from None
    record.notes.append(
        f"Its clock was fitted to {ours} on {clock.n_pulses} pulses: offset {clock.offset:.6f} s, drift "
        f"{clock.drift * 1e6:.2f} ppm, residual {1000 * (clock.residual or 0):.3f} ms."
    )
    return clock


def time_by_pulses(record: records.Session, options: Options, session: Contents, path: Path) -> None:
    """Gives each frame the time of its pulse, if `frame_pulses` names an event type of the session."""
    if (name := options.frame_pulses) is None:
        return
    if name not in (known := [key[0] for key in session[EventType]]):
        cause = str(unknown_name("event type of the session", name, known))
        raise InputError(path, cause, "frame_pulses names the camera's pulses, and goes with --into.")
    pulses = np.sort([row["start"] for key, row in session[Event].items() if key[0] == name])
    time_frames(record, pulses, f"pulses of {name}", options, path)


def sync_types(sync: str) -> tuple[str, str]:
    theirs, equals, ours = (part.strip() for part in sync.partition("="))
    return theirs, ours if equals else theirs


def move_to_clock(record: records.Session, clock: Clock) -> None:
    """Properties are left as they are, since nothing says which of them are times."""
    if clock.offset == clock.drift == 0:
        return

    def move(item: Any, *names: str) -> None:
        for name in names:
            if (times := getattr(item, name)) is not None:
                setattr(item, name, clock(np.asarray(times, np.float64))[()])

    move(record, "recorded")
    for unit in record.units:
        move(unit, "spike_times", "observed")
    for trial in record.trials:
        move(trial, "start", "stop")
    for events in record.events:
        move(events, "start", "stop", "peak")
    for items in vars(record).values():
        for item in items if isinstance(items, list) else ():
            if hasattr(item, "timing"):
                item.timing = clock.move(item.timing)
