"""Notes on clocks that run backwards, and on parts of a session that do not seem to share one."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from neurojoint import records

_OTHER_UNIT = 300  # spans this many times apart are more likely in ms and s than truly so
_FEWEST_TRIALS = 3


def seconds(time: float) -> str:
    """To the millisecond, also on a Unix clock."""
    return np.format_float_positional(time, precision=3, trim="-")


def between(span: Any) -> str:
    return f"{seconds(span[0])} to {seconds(span[1])} s"


def note_doubtful_clocks(session: records.Session) -> None:
    sampled: list[Any] = [*session.recordings, *session.positions, *session.series, *session.traces]
    for item in (*sampled, *session.movies):
        _note_falls(f"The sample times of {item.name}", _landmarks(item.timing), session.notes)
    starts = np.array([trial.start for trial in session.trials], dtype=np.float64)
    _note_falls("The starts of the trials", starts, session.notes)
    _note_apart(session, starts)


def _landmarks(timing: records.Timing) -> np.ndarray:
    """Every timestamp, or the first and last time of each regular stretch."""
    if timing.segments is None or not timing.n_samples:
        return np.empty(0) if timing.timestamps is None else timing.timestamps
    firsts = timing.segments[:, 0].astype(np.int64)
    return timing.times_at(np.column_stack([firsts, np.r_[firsts[1:], timing.n_samples] - 1]).ravel())


def _note_falls(what: str, times: np.ndarray, notes: list[str]) -> None:
    times = times[np.isfinite(times)]
    if len(falls := np.flatnonzero(times[1:] < times[:-1])):
        worst = falls[np.argmax(times[falls] - times[falls + 1])]
        notes.append(
            f"{what} run backwards {len(falls)} time(s), as from {between(times[worst : worst + 2])}. If the "
            "clock was restarted there, the later times are wrong."
        )


def _span(arrays: Iterable[Any]) -> np.ndarray | None:
    finite = (times[np.isfinite(times)] for times in (np.asarray(one, np.float64) for one in arrays))
    ends = [(times.min(), times.max()) for times in finite if times.size]
    return np.array([np.min(ends), np.max(ends)]) if ends else None


def _note_apart(session: records.Session, starts: np.ndarray) -> None:
    """Compares each part with the neural data, which is what it will be aligned to."""

    def span_of(items: Iterable[Any]) -> np.ndarray | None:
        return _span(_landmarks(item.timing) for item in items)

    neural = {
        "spikes": _span(unit.spike_times for unit in session.units if unit.spike_times is not None),
        "traces": span_of(session.traces),
        "voltage": span_of(session.recordings),
    }
    found = [(name, span) for name, span in neural.items() if span is not None]
    if not found:
        return
    (name, own), others = found[0], dict(found[1:])
    stops = np.array([trial.stop for trial in session.trials], dtype=np.float64)
    lasting = {"position": span_of(session.positions), "trials": _span([starts, stops])}
    events = _span(times for one in session.events for times in (one.start, one.stop) if times is not None)
    for other, span in (others | lasting | {"events": events}).items():
        if span is None:
            continue
        told = f"The {name} ({between(own)}) and the {other} ({between(span)})"
        shorter, longer = sorted([np.ptp(own), np.ptp(span)])
        is_comparable = other == "position" or other == "trials" and len(starts) >= _FEWEST_TRIALS
        if span[0] > own[1] or span[1] < own[0]:
            session.notes.append(f"{told} do not overlap. Check that they share a clock and a unit of time.")
        elif is_comparable and 0 < shorter * _OTHER_UNIT < longer:
            session.notes.append(
                f"{told} differ {longer / shorter:,.0f}-fold in length. Check that both are in seconds, not "
                "in milliseconds or samples."
            )
