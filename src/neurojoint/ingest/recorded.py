"""When a session's spikes were recorded, which tells silence from missing data."""

import numpy as np

from neurojoint import records
from neurojoint.analysis import intervals
from neurojoint.ingest.overlap import between, seconds

_FAR_FROM_SPIKES = 86_400.0  # s; a time this far from every spike is on another clock
_SPIKES_MISSED = 100  # a silence is suspect where all units together usually fire this often
_BRIEF = 60.0  # s; a shorter silence at either end is not taken for a stopped recording
_MOST_BINS = 1_000_000


def settle_recorded_time(session: records.Session) -> None:
    """For a session whose spikes are sorted."""
    _settle_recorded(session)
    _settle_observed(session)
    _note_silences(session)


def _spike_span(units: list[records.Unit]) -> np.ndarray | None:
    ends = [
        unit.spike_times[[0, -1]] for unit in units if unit.spike_times is not None and len(unit.spike_times)
    ]
    # An interval excludes its stop, so the span ends just after the last spike.
    return np.array([np.min(ends), np.nextafter(np.max(ends), np.inf)]) if ends else None


def _settle_recorded(session: records.Session) -> None:
    spikes = _spike_span(session.units)
    recorded = intervals.merge([] if session.recorded is None else session.recorded)
    if not len(recorded):
        recorded = _inferred_recorded(session, spikes)
    elif spikes is not None and (spikes[0] < recorded[0, 0] or spikes[1] > recorded[-1, 1]):
        if max(recorded[0, 0] - spikes[0], spikes[1] - recorded[-1, 1]) > 0.01:
            session.notes.append(
                f"Spikes run from {between(spikes)}, beyond the recording's "
                f"{between(recorded.flat[[0, -1]])}. The recorded time was widened to hold them."
            )
        recorded[0, 0], recorded[-1, 1] = min(recorded[0, 0], spikes[0]), max(recorded[-1, 1], spikes[1])
    session.recorded = recorded if len(recorded) else None


def _inferred_recorded(session: records.Session, spikes: np.ndarray | None) -> np.ndarray:
    observed = [np.reshape(unit.observed, (-1, 2)) for unit in session.units if unit.observed is not None]
    if observed and len(observed) == len(session.units) and np.isfinite(np.vstack(observed)).all():
        return intervals.merge(np.vstack(observed))
    voltage = intervals.merge(
        np.vstack([np.empty((0, 2)), *(item.timing.intervals() for item in session.recordings)])
    )
    if len(voltage) and all(
        intervals.contains(voltage, np.asarray(unit.spike_times)).all() for unit in session.units
    ):
        return voltage
    if not session.units:
        return np.empty((0, 2))
    trial_times = np.array([(trial.start, trial.stop) for trial in session.trials], dtype=np.float64)
    others = np.concatenate(
        [trial_times.ravel(), *(item.timing.intervals().ravel() for item in session.positions)]
    )
    others = others[np.isfinite(others)]
    if spikes is None and not len(others):
        return np.empty((0, 2))
    span = np.array([others.min(), others.max()]) if spikes is None else _widened(session, spikes, others)
    session.notes.append(
        f"The source does not say when spikes were recorded. Rates and bins take {between(span)}, the span "
        "of its spikes, trials and position."
    )
    return intervals.merge(span)


def _widened(session: records.Session, spikes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The spikes' span, reaching out to those other times that the units could have kept silent until."""
    trains = [np.asarray(unit.spike_times) for unit in session.units]
    width, silences = _silences(trains, spikes[None])
    reach = min(max(width, 3 * np.diff(silences).max(initial=0)), _FAR_FROM_SPIKES)
    is_near = (others > spikes[0] - reach) & (others < spikes[1] + reach)
    is_near |= (others <= spikes[0]) & (others > spikes[0] - _BRIEF).all()
    is_near |= (others >= spikes[1]) & (others < spikes[1] + _BRIEF).all()
    times = np.r_[spikes, others[is_near]]
    span = np.array([times.min(), times.max()])
    if not is_near.all():
        session.notes.append(
            f"Trials or position run from {between([others.min(), others.max()])}, but no unit fires outside "
            f"{between(spikes)}. That time counts as not recorded, and not as silence."
        )
    return span


def _silences(trains: list[np.ndarray], recorded: np.ndarray) -> tuple[float, np.ndarray]:
    """The shortest silence of all units that is suspect, and the (start, stop) of those there are."""
    counts = [len(times) for times in trains if len(times)]
    if sum(counts) < _SPIKES_MISSED:
        return np.inf, np.empty((0, 2))
    firing = intervals.intersect(
        recorded, [min(t[0] for t in trains if len(t)), max(t[-1] for t in trains if len(t))]
    )
    width = max(1.0, _SPIKES_MISSED * intervals.duration(firing) / sum(counts))
    if intervals.duration(recorded) > _MOST_BINS * width:
        width = intervals.duration(recorded) / _MOST_BINS
    starts = np.concatenate([start + width * np.arange((stop - start) // width) for start, stop in recorded])
    for times in trains:
        starts = starts[times.searchsorted(starts) == times.searchsorted(starts + width)]
    return width, intervals.merge(np.column_stack([starts, starts + width]))


def _note_silences(session: records.Session) -> None:
    """Pauses that the source does not mark look like this, but so can anaesthesia: the user must judge."""
    trains = [np.asarray(unit.spike_times) for unit in session.units if unit.observed is None]
    if session.recorded is None or not len(silences := _silences(trains, session.recorded)[1]):
        return
    session.notes.append(
        f"No unit fires for at least {intervals.duration(silences):.0f} s in all, first near "
        f"{seconds(round(silences[0, 0]))} s. That counts as silence; if the recording was paused or "
        "not sorted there, mark it as invalid time."
    )


def _settle_observed(session: records.Session) -> None:
    outside = 0
    for unit in session.units:
        if unit.observed is not None:
            unit.observed = intervals.merge(unit.observed)
            if session.recorded is not None and len(unit.observed):  # a sorter's limit may lie past the end
                unit.observed = intervals.merge(np.minimum(unit.observed, session.recorded[-1, 1]))
        observed = session.recorded if unit.observed is None else unit.observed
        times = np.asarray(unit.spike_times)
        bounds = np.searchsorted(times, np.empty((0, 2)) if observed is None else observed)
        outside += len(times) - int(np.diff(bounds).sum())
    if outside:
        session.notes.append(
            f"{outside} spike(s) lie outside the time when their unit was observed. They are stored, "
            "but rates and bins leave them out."
        )
