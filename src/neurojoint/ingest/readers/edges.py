"""Events that a file packs as a value for each sample."""

import re

import numpy as np

from neurojoint.records import EventSeries, Session

_NAMES_EVENTS = re.compile(
    r"lick|touch|beam|poke|reward|valve|cue|tone|stim|laser|ttl|digital|pulse|trigger|sync|onset|offset|pole",
    re.IGNORECASE,
)
_LONGEST_STEP = 2.5  # usual steps; a longer one is a gap in the samples


def runs(inside: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(run, 2) start and stop of the runs of true samples. A sample lasts one usual step."""
    step = np.median(np.diff(times)) if len(times) > 1 else 0.0
    joined = inside[:-1] & inside[1:] & (np.diff(times) <= _LONGEST_STEP * step)
    first, last = inside & ~np.r_[False, joined], inside & ~np.r_[joined, False]
    return np.column_stack([times[first], times[last] + step])


def add_switch_events(session: Session) -> None:
    """Each signal that is named for events and is only ever 0 or 1 also becomes an event type."""
    taken = {events.name for events in session.events}
    for series in session.series:
        if not isinstance(series.data, np.ndarray) or series.data.ndim > 2 or not series.timing.known:
            continue
        names = (
            [series.name]
            if series.data.ndim == 1
            else [f"{series.name}/{one}" for one in series.labels or ()]
        )
        for name, values in zip(names, np.atleast_2d(series.data.T), strict=False):
            if name in taken or not _NAMES_EVENTS.search(name):
                continue
            is_on = values == 1
            if is_on.any() and (values == 0).any() and (is_on | (values == 0) | np.isnan(values)).all():
                start, stop = runs(is_on, series.timing.times()).T
                description = f"The stretches in which {name} is 1"
                session.events.append(EventSeries(name=name, start=start, stop=stop, description=description))
