"""Puts a source on its session's clock."""

from collections.abc import Iterator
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
        jitter = options.sync_jitter or USUAL_JITTER
        clock = fit_clock(pulses[np.isfinite(pulses)], reference, options.offset, jitter, _ends(record))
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

    for item, name in _times(record):
        setattr(item, name, clock(np.asarray(getattr(item, name), np.float64))[()])
    for item in _sampled(record):
        item.timing = clock.move(item.timing)


def _times(record: records.Session) -> Iterator[tuple[Any, str]]:
    """Each item, with the name under which it holds times."""
    holders: list[tuple[list[Any], tuple[str, ...]]] = [
        ([record], ("recorded",)),
        (record.units, ("spike_times", "observed")),
        (record.trials, ("start", "stop")),
        (record.events, ("start", "stop", "peak")),
    ]
    for items, names in holders:
        yield from ((item, name) for item in items for name in names if getattr(item, name) is not None)


def _sampled(record: records.Session) -> list[Any]:
    lists = (items for items in vars(record).values() if isinstance(items, list))
    return [item for items in lists for item in items if hasattr(item, "timing")]


def _ends(record: records.Session) -> list[float]:
    """The first and last time of each of its parts."""
    parts = [np.asarray(getattr(item, name), np.float64) for item, name in _times(record)]
    parts += [item.timing.intervals() for item in _sampled(record) if item.timing.known]
    finite = (times[np.isfinite(times)] for times in parts)
    return [end for times in finite if times.size for end in (times.min(), times.max())]
