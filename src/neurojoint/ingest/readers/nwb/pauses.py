"""Time between epochs or trials in which nothing was recorded, or no spikes were kept."""

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.ingest.readers.nwb.contents import Contents

_SPIKES_MISSED = 20  # that a stretch would hold at the usual rate, for its silence to be evidence


def leave_out_pauses(contents: Contents) -> None:
    session = contents.session
    trains = [unit.spike_times for unit in session.units if unit.spike_times is not None]
    if not trains or all(unit.observed is not None for unit in session.units):
        return
    epochs = [
        np.column_stack([one.start, one.stop])
        for one in session.events
        if one.kind == "epoch" and one.stop is not None
    ]
    trials = np.array([(trial.start, trial.stop) for trial in session.trials], dtype=np.float64)
    for name, spans in (("epochs", np.vstack([np.empty((0, 2)), *epochs])), ("trials", trials)):
        if len(spans := intervals.merge(spans)) < 2:
            continue
        gaps = np.column_stack([spans[:-1, 1], spans[1:, 0]])
        is_silent = _counts(trains, gaps) == 0
        expected = np.diff(gaps).ravel() * _counts(trains, spans).sum() / intervals.duration(spans)
        if name == "epochs":
            pauses = gaps[is_silent & (expected >= _SPIKES_MISSED)]
        else:  # each is short, so only all of them together tell
            pauses = gaps if is_silent.all() and expected.sum() >= 5 * _SPIKES_MISSED else gaps[:0]
        if len(pauses):
            session.recorded = intervals.subtract(_whole_span(contents, trains, spans), pauses)
            contents.note(
                f"No unit fires in {len(pauses)} pause(s) between {name}, {intervals.duration(pauses):.0f} s "
                "in all. They count as not recorded."
            )
            return


def _counts(trains: list[np.ndarray], spans: np.ndarray) -> np.ndarray:
    """Of the spikes strictly inside each span."""
    counts = np.zeros(len(spans), dtype=np.int64)
    for train in map(np.sort, trains):
        counts += train.searchsorted(spans[:, 1], "left") - train.searchsorted(spans[:, 0], "right")
    return counts


def _whole_span(contents: Contents, trains: list[np.ndarray], spans: np.ndarray) -> np.ndarray:
    """Without the gaps in the voltage, where that holds every spike."""
    ends = [
        bound(train[np.isfinite(train)])
        for train in trains
        if np.isfinite(train).any()
        for bound in (np.min, np.max)
    ]
    whole = np.array([[min(spans[0, 0], *ends), max(spans[-1, 1], np.nextafter(max(ends), np.inf))]])
    stretches = [one.timing.intervals() for one in contents.session.recordings]
    voltage = intervals.merge(np.vstack([np.empty((0, 2)), *stretches]))
    holds_all = len(voltage) and all(intervals.contains(voltage, train).all() for train in trains)
    return intervals.intersect(whole, voltage) if holds_all else whole
