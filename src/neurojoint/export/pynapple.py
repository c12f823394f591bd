"""A stored session as pynapple objects."""

import warnings
from typing import Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.database.tables.series import timing_of
from neurojoint.errors import NeurojointError, UsageError
from neurojoint.queries.choosing import SessionChoice
from neurojoint.queries.counting import counted_with_warning, events_of_trials
from neurojoint.schemas.derived.lfp import LFP
from neurojoint.schemas.ephys import Channel, Unit
from neurojoint.schemas.imaging import ROI, Traces
from neurojoint.schemas.session import Event, Position, Session, Trial, session_of

Key = dict[str, Any]
_UNIT_COLUMNS = ("source_unit", "region", "cell_type", "peak_channel", "sorting", "unit_label")
# pynapple rounds times to nanoseconds, which could push a spike at an interval's edge outside it.
_MARGIN = 1e-9


def to_pynapple(
    key: Any, *, lfp_params: str = "default", lfp_recording: str | None = None, all_units: bool = False
) -> dict[str, Any]:
    """One session as pynapple objects.

    Args:
        key: Any restriction that selects one session. If it chooses units, trials, channels or ROIs, the
            result has only those; chosen trials also choose their events.
        lfp_params: The parameter set of the LFP.
        lfp_recording: The recording whose LFP to give, where there are several.
        all_units: Whether `spikes` includes noise and other sortings, in which spikes count twice.

    Returns:
        A dictionary with those of these that the session has:
        - `spikes`: a TsGroup by `unit`, supported on the recorded time;
        - `position`: a TsdFrame of the main position;
        - `trials`: an IntervalSet, in which a trial of unknown stop lasts until the next one starts;
        - `events`: by event type, an IntervalSet if every event has a length, else a Ts of the starts;
        - `lfp`: a TsdFrame by `channel`, once LFP has been populated;
        - `traces`: by name, a TsdFrame by `roi` for the traces whose frame times are known.

    Example:
        >>> nj.to_pynapple({"session": "arena1"})["spikes"]
    """
    try:
        import pynapple as nap
    except ImportError as error:
        raise NeurojointError("pynapple is not installed. Install it with: pip install pynapple") from error
    with Session().connection.snapshot():
        choice = SessionChoice(key, "Session")
        key, recorded, trials = session_of(choice.row), choice.row["recorded"], choice.ids("trial")
        units = choice.kept("unit", (Unit & key).to_dicts())
        units = counted_with_warning(units, all_units=all_units, warn=choice.ids("unit") is not None)
        channels, rois = (
            {row[axis] for row in choice.kept(axis, (table & key).proj().to_dicts())}
            for axis, table in (("channel", Channel), ("roi", ROI))
        )
        of_lfp = {**key, "params": lfp_params} | ({"recording": lfp_recording} if lfp_recording else {})
        parts = {
            "spikes": _spikes(nap, key, units, recorded),
            "position": _position(nap, key),
            "trials": _trials(nap, key, recorded, trials),
            "events": _events(nap, key, trials) or None,
            "lfp": _lfp(nap, of_lfp, channels),
            "traces": _traces(nap, key, rois) or None,
        }
    return {name: part for name, part in parts.items() if part is not None}


def _interval_set(nap: Any, spans: np.ndarray) -> Any:
    merged = intervals.merge(spans + [-_MARGIN, _MARGIN])
    return nap.IntervalSet(merged[:, 0], merged[:, 1])


def _spikes(nap: Any, key: Key, units: list[Key], recorded: Any) -> Any:
    sorted_as = {row["unit"]: row for row in (Unit.Sorted & key).to_dicts()}
    trains = {row["unit"]: row["spike_times"].load() for row in units}
    spans = [np.empty((0, 2))]
    for row, times in zip(units, trains.values(), strict=True):
        stored = recorded if row["observed"] is None else row["observed"]
        observed = np.empty((0, 2)) if stored is None else stored.load()
        # A TsGroup drops spikes outside its support, so those few widen it.
        outside = times[~intervals.contains(observed, times)]
        spans += [observed, np.column_stack([outside - _MARGIN, outside + _MARGIN])]
    if not len(np.vstack(spans)):
        return None
    support = _interval_set(nap, np.vstack(spans))
    metadata = {
        name: [(row | sorted_as.get(row["unit"], {})).get(name) for row in units] for name in _UNIT_COLUMNS
    }
    series = {unit: nap.Ts(times, time_support=support) for unit, times in trains.items()}
    return nap.TsGroup(series, time_support=support, metadata=metadata)


def _frame(nap: Any, times: np.ndarray, values: np.ndarray, columns: Any, support: Any = None) -> Any:
    # pynapple sorts disordered times but leaves their values where they are.
    if not (np.diff(times) >= 0).all() or not np.isfinite(times).all():
        order = np.flatnonzero(np.isfinite(times))
        order = order[np.argsort(times[order], kind="stable")]
        times, values = times[order], values[order]
    return nap.TsdFrame(times, values, columns=list(columns), time_support=support)


def _position(nap: Any, key: Key) -> Any:
    if not (main := Position & key & {"is_main": True}):
        return None
    position = main.to_xarray()
    return _frame(nap, position.time.values, position.values, position.axis.values.tolist())


def _trials(nap: Any, key: Key, recorded: Any, chosen: set[int] | None) -> Any:
    rows = (Trial & key & "start IS NOT NULL").to_dicts(order_by=["start", "trial"])
    if not rows:
        return None
    starts, stops = (np.array([row[name] for row in rows], dtype=np.float64) for name in ("start", "stop"))
    end = starts[-1] if recorded is None else max(starts[-1], recorded.load()[-1, 1])
    stops = np.where(np.isnan(stops), np.r_[starts[1:], end], stops)
    # An IntervalSet merges intervals that overlap and drops empty ones, which would renumber the trials.
    stops = np.minimum(np.maximum(stops, starts + 2e-6), np.r_[starts[1:] - 1e-6, np.inf])
    numbers = np.array([row["trial"] for row in rows])
    kept = (stops > starts) & (True if chosen is None else np.isin(numbers, list(chosen)))
    return nap.IntervalSet(starts[kept], stops[kept], metadata={"trial": numbers[kept]})


def _events(nap: Any, key: Key, trials: set[int] | None) -> dict[str, Any]:
    by_type: dict[str, list[tuple]] = {}
    for row in events_of_trials((Event & key).to_dicts(order_by="start"), key, trials):
        by_type.setdefault(row["event_type"], []).append((row["start"], row["stop"]))
    events = {}
    for name, listed in sorted(by_type.items()):
        starts, stops = np.array(listed, dtype=np.float64).T.copy()
        if (stops > starts).all():
            events[name] = nap.IntervalSet(starts, stops)
        else:
            events[name] = nap.Ts(
                starts, time_support=_interval_set(nap, np.array([[starts[0], starts[-1]]]))
            )
    return events


def _lfp(nap: Any, key: Key, channels: set[int]) -> Any:
    held = [one for row in (LFP & key).to_dicts() for one in row["channels"].load().tolist()]
    if not (wanted := [one for one in dict.fromkeys(held) if one in channels]):
        return None
    try:
        lfp = (LFP & key).to_xarray(channels=None if channels.issuperset(held) else wanted)
    except UsageError as error:
        warnings.warn(f"The LFP is left out; choose one with lfp_recording. {error}", stacklevel=3)
        return None
    return _frame(nap, lfp.time.values, lfp.values, lfp.channel.values.tolist())


def _traces(nap: Any, key: Key, chosen: set[int]) -> dict[str, Any]:
    found = {}
    for row in (Traces & key & "start IS NOT NULL").to_dicts():
        rois = row["rois"].load()
        if (kept := np.isin(rois, list(chosen))).any():
            values = row["data"].load() if kept.all() else row["data"][:, kept]
            found[row["traces"]] = _frame(nap, timing_of(row).times(), values, rois[kept].tolist())
    return found
