"""The local field potential: filtered down from wideband, or else the source's own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.analysis.resampling import Resampler
from neurojoint.analysis.stretches import Signal
from neurojoint.database.tables import series
from neurojoint.database.tables.base import TIMING_COLUMNS, Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError
from neurojoint.schemas import ephys  # noqa: F401
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, PerSession
from neurojoint.schemas.derived.inputs import samples, times
from neurojoint.schemas.derived.inputs.detected import refuse_detected_types
from neurojoint.schemas.ephys import Recording
from neurojoint.schemas.session import Session, samples_of, session_of

if TYPE_CHECKING:
    import xarray as xr

Row = dict[str, Any]

_HAS_SAMPLES = "n_samples > 0 AND n_channels > 0"
_PASSBAND_SHARE = 0.32  # of the rate: 400 Hz at 1250 Hz
_MAY_STAY_UNCOVERED = 0.01  # of the source's LFP, for wideband to replace it


@schema
class LFPParams(ParameterTable):
    definition = f"""
    # How LFP is made from wideband
    {PARAMS_COLUMNS}
    rate            : float64   # Hz
    passband = null : float64   # Hz up to which the filter is flat; null for 0.32 of the rate
    {times.EXCLUDE_COLUMN}
    """
    default = {"rate": 1250.0, "passband": None, "exclude": None}

    @classmethod
    def check(cls, values: Row) -> None:
        require(values["rate"] >= 50, "rate must be at least 50 Hz")
        require(
            values["passband"] is None or 0 < values["passband"] <= 0.45 * values["rate"],
            "passband must be above 0 and at most 0.45 of the rate",
        )
        refuse_detected_types(values["exclude"])
        times.warn_of_unknown_events(values)


@schema
class LFP(PerSession):
    definition = f"""
    # The local field potential of a recording
    -> Recording
    -> LFPParams
    ---
    origin          : enum('wideband', 'source')  # filtered down from wideband, or the source's own as it is
    n_channels      : int32
    channels        : <npy@arrays>   # the channel of each column
    data = null     : <npy@arrays>   # (sample, column) float32; the source's own is not copied
    data_unit       : varchar(64)    # uV where the source gives the scale
    excluded = null : <npy@arrays>   # (interval, 2) s that are read as NaN
    {TIMING_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = LFPParams

    class Channel(Part):
        definition = """
        # The channels that it holds
        -> master
        -> ephys.Channel
        """

    @property
    def key_source(self) -> Any:
        # One job for a session: whether one recording is needed depends on the others.
        return (Session & (Recording & _HAS_SAMPLES).proj()).proj() * LFPParams.proj()

    def compute(self, key: Row, params: Row, write: Write) -> None:
        recordings = (Recording & session_of(key) & _HAS_SAMPLES).to_dicts()
        excluded = times.excluded_intervals(key, params["exclude"])
        for recording in recordings:
            channels = _needed_channels(recording, recordings)
            if not len(channels):
                continue
            if recording["kind"] == "wideband" and recording["rate"] > params["rate"]:
                columns = _resampled(recording, params, write)
            else:
                columns = {"origin": "source", **series.timing_columns(series.timing_of(recording))}
            own_key = {**key, "recording": recording["recording"]}
            columns |= {
                "n_channels": len(channels),
                "channels": channels,
                "data_unit": recording["data_unit"],
                "excluded": excluded if len(excluded) else None,
            }
            write.add(LFP, [self.stamped(own_key, **columns)])
            write.add(LFP.Channel, ({**own_key, "channel": channel} for channel in np.unique(channels)))

    def to_xarray(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: int | Sequence[int] | None = None,
    ) -> xr.DataArray:
        """(time, channel) in µV, optionally only from `start` up to `stop` and only some channels.

        A session's recordings come as one array if they have the same sample times and different channels.
        """
        import xarray as xr

        rows = self.to_dicts()
        if len({(row["subject"], row["session"], row["params"]) for row in rows}) != 1:
            _refuse_several_jobs(self, rows)
        held = np.concatenate([row["channels"].load() for row in rows])
        asked = samples.asked_channels(held, channels)
        rows = [row for row in rows if np.isin(row["channels"].load(), asked).any()]
        _refuse_unless_side_by_side(rows, asked)
        if len(rows) == 1:
            with opened(rows[0], None if channels is None else asked) as signal:
                sample_times, values = samples.read_between(signal, start, stop)
        else:
            asked = np.unique(asked) if channels is None else asked
            sample_times, values = _side_by_side(rows, asked, start, stop)
        attrs = {"units": rows[0]["data_unit"], **session_of(rows[0])}
        attrs |= {name: rows[0][name] for name in ("params", "rate")}
        attrs["origin"] = ", ".join(dict.fromkeys(row["origin"] for row in rows))
        coords = {"time": ("time", sample_times, {"units": "s"}), "channel": asked}
        return xr.DataArray(values, coords, ("time", "channel"), "lfp", attrs)


def _refuse_several_jobs(query: Any, rows: list[Row]) -> None:
    if len({(row["subject"], row["session"]) for row in rows}) != 1:
        series.one_row(query)
    names = ", ".join(map(repr, sorted({row["params"] for row in rows})))
    raise UsageError(f"Several LFP rows match. Restrict by params, which takes the values {names}.")


@contextmanager
def opened(row: Row, channels: Sequence[int] | np.ndarray | None = None) -> Iterator[Signal]:
    """Some or all channels of an LFP row, in its `data_unit`."""
    source = row
    if row["data"] is None:
        source = (Recording & {name: row[name] for name in Recording.primary_key}).fetch1()
    held = source["channels"].load()
    if channels is None:
        columns = np.flatnonzero(np.isin(held, row["channels"].load()))
    else:
        columns = samples.columns_of(held, channels)
    array = row["data"] if source is row else samples_of(source)
    with samples.stored_signal(array, series.timing_of(row), columns) as stored:
        signal = stored if source is row else _scaled(stored, source["gain"].load()[columns], source)
        yield signal if row["excluded"] is None else signal.only(intervals.complement(row["excluded"].load()))


def _scaled(stored: Signal, gain: np.ndarray, recording: Row) -> Signal:
    def read(first: int, stop: int) -> np.ndarray:
        return stored.read(first, stop) * gain + recording["data_offset"]

    return Signal(read, stored.timing, stored.n_columns)


def _needed_channels(recording: Row, recordings: list[Row]) -> np.ndarray:
    """All of a wideband recording's; of the source's LFP, those that have no wideband for the same time."""
    channels = recording["channels"].load()
    if recording["kind"] == "wideband":
        return channels
    own = intervals.merge(series.timing_of(recording).intervals())
    seconds = intervals.duration(own)
    allowed = min(_MAY_STAY_UNCOVERED * seconds + 2 / recording["rate"], seconds / 2)
    wideband = [other for other in recordings if other["kind"] == "wideband"]
    if not wideband:
        return channels
    holders = np.column_stack([np.isin(channels, other["channels"].load()) for other in wideband])
    needed = np.ones(len(channels), bool)
    for held_by in np.unique(holders, axis=0):
        covered = [series.timing_of(wideband[index]).intervals() for index in np.flatnonzero(held_by)]
        if covered and intervals.duration(intervals.subtract(own, np.vstack(covered))) <= allowed:
            needed &= (holders != held_by).any(axis=1)
    return channels[needed]


def _resampled(recording: Row, params: Row, write: Write) -> Row:
    passband = params["passband"] or _PASSBAND_SHARE * params["rate"]
    resampler = Resampler(series.timing_of(recording), params["rate"], passband)
    with samples.reading(samples_of(recording)) as read:
        data = write.batch.allocate((resampler.timing.n_samples, recording["n_channels"]), np.float32)
        with samples.flushing(data):
            resampler.run(read, data.write, recording["gain"].load(), recording["data_offset"])
    return {"origin": "wideband", "data": data, **series.timing_columns(resampler.timing)}


def _refuse_unless_side_by_side(rows: list[Row], asked: np.ndarray) -> None:
    held = np.concatenate([np.intersect1d(row["channels"].load(), asked) for row in rows])
    if len(np.unique(held)) < len(held):
        reason = "they share channels"
    elif len({row["data_unit"] for row in rows}) > 1:
        reason = "their units differ"
    elif not all(_same_times(rows[0], row) for row in rows[1:]):
        reason = "their sample times differ"
    else:
        return
    names = ", ".join(repr(row["recording"]) for row in rows)
    raise UsageError(
        f"Several LFP rows match, and {reason}. Restrict by recording, which takes the values {names}."
    )


def _same_times(row: Row, other: Row) -> bool:
    if (row["n_samples"], row["rate"]) != (other["n_samples"], other["rate"]):
        return False
    first, second = series.timing_of(row).intervals(), series.timing_of(other).intervals()
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=intervals.TOUCHING)


def _side_by_side(
    rows: list[Row], asked: np.ndarray, start: float | None, stop: float | None
) -> tuple[np.ndarray, np.ndarray]:
    timing = series.timing_of(rows[0])
    window = series.sample_window(timing, start, stop)
    values = np.empty((window.stop - window.start, len(asked)), np.float32)
    for row in rows:
        own = np.isin(asked, row["channels"].load())
        with opened(row, asked[own]) as signal:
            on_one_clock = Signal(signal.read, timing, signal.n_columns)
            sample_times, values[:, own] = samples.read_between(on_one_clock, start, stop)
    return sample_times, values
