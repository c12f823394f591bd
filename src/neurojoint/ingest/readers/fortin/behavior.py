"""Trials, events, position and the remaining columns of the behaviour and orientation matrices."""

from functools import reduce

import numpy as np

from neurojoint.ingest.readers.edges import runs
from neurojoint.ingest.readers.fortin.matrix import NO_MARKS, Marks
from neurojoint.ingest.readers.fortin.trials import (
    TrialRows,
    build_trials,
    find_trial_rows,
    is_trial_column,
    poke_rows,
)
from neurojoint.records import EventSeries, Position, Session, TimeSeries, Timing

# The lab aligns to "RearReward", which reads the column BackReward.
_SIGNALS = {
    "frontreward": "FrontReward",
    "backreward": "RearReward",
    "errorsignal": "ErrorSignal",
    "rewardsignal": "RewardSignal",
    "portlight": "PortLight",
}
_POSITION = ("xvalratmazeposition", "yvalratmazeposition")


def is_behavior_column(name: str) -> bool:
    key = name.lower()
    return is_trial_column(key) or key in _SIGNALS or key in _POSITION


def add_behavior(session: Session, named: dict[str, Marks], times: np.ndarray, rate: float) -> None:
    columns = {name.lower(): marks for name, marks in named.items()}
    rows = find_trial_rows(columns)
    session.trials = build_trials(columns, rows, times, rate, session.notes)
    if positions := [int(t.properties["Position"]) for t in session.trials if "Position" in t.properties]:
        session.properties["SeqLength"] = max(positions)
    entries, withdrawals = poke_rows(columns)
    for name, all_rows, trial_rows in (
        ("Odor", rows.odor, rows.odor),
        ("PokeIn", entries, rows.poke_in),
        ("PokeOut", withdrawals, rows.poke_out),
    ):
        if len(all_rows):
            trial_at = {row: trial for trial, row in enumerate(trial_rows)}
            trial = np.array([trial_at.get(row, -1) for row in all_rows])
            session.events.append(EventSeries(name=name, start=times[all_rows], trial=trial))
    for key, name in _SIGNALS.items():
        if key in columns:
            session.events.append(_signal(name, columns[key], rows, times, session.notes))
    if axes := [columns[key] for key in _POSITION if key in columns]:
        _add_position(session, axes, times)


def _signal(name: str, marks: Marks, rows: TrialRows, times: np.ndarray, notes: list[str]) -> EventSeries:
    """Points, or intervals where the column is +1 at onset and -1 at offset."""
    is_onset = marks.values > 0
    onsets = marks.rows[is_onset]
    link = rows.trial_opened_by if name == "PortLight" else rows.trial_of
    events = EventSeries(name=name, start=times[onsets], trial=link(onsets))
    if not is_onset.all():
        following = np.r_[np.where(is_onset, np.nan, times[marks.rows])[1:], np.nan]
        events.stop = following[is_onset]
        if n_alone := int((~is_onset).sum() - np.isfinite(events.stop).sum()):
            notes.append(f"{n_alone} offset(s) of {name} follow no onset and were left out.")
    return events


def as_events(name: str, marks: Marks, times: np.ndarray) -> EventSeries | None:
    """A column of unknown meaning that marks rows as the lab's signals do: 1 at an onset, -1 at an offset."""
    if not np.isin(marks.values, (1, -1)).all() or not (marks.values > 0).any():
        return None
    if (marks.values > 0).all() and (np.diff(marks.rows) == 1).any():  # held at 1 for as long as it lasts
        start, stop = runs(marks.at(np.arange(len(times))) > 0, times).T
        return EventSeries(name=name, start=start, stop=stop)
    if (marks.values[::2] < 0).any() or (marks.values[1::2] > 0).any():  # no onsets and offsets in turn
        return EventSeries(name=name, start=times[marks.rows], columns={"value": marks.values})
    onsets, offsets = times[marks.rows[::2]], times[marks.rows[1::2]]
    return EventSeries(name=name, start=onsets, stop=np.r_[offsets, np.nan][: len(onsets)])


def _add_position(session: Session, axes: list[Marks], times: np.ndarray) -> None:
    rows, data = _filled_rows(axes)
    if not len(rows):
        session.notes.append("The position columns hold only filler, so the session has no position.")
        return
    data[np.isnan(data).any(axis=1)] = np.nan
    session.positions.append(
        Position(
            name="RatMazePosition",
            data=data,
            timing=Timing.explicit(times[rows]),
            unit="unknown",
            description="Along the maze, then across it, in the tracker's units",
        )
    )


def orientation_series(columns: dict[str, Marks], times: np.ndarray) -> TimeSeries:
    rows, data = _filled_rows(list(columns.values()))
    return TimeSeries(
        name="Orientation",
        kind="behavior",
        data=data,
        timing=Timing.explicit(times[rows]),
        labels=list(columns),
    )


def _filled_rows(columns: list[Marks]) -> tuple[np.ndarray, np.ndarray]:
    rows = reduce(np.union1d, [marks.rows for marks in columns], NO_MARKS.rows)
    return rows, np.column_stack([marks.at(rows) for marks in columns])
