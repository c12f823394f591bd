"""Spikes and LFP around each trial's event, as the Fortin lab's EpochExtraction gives them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
import xarray as xr

from neurojoint.database.tables.properties import properties_by_owner
from neurojoint.errors import UsageError, unknown_name
from neurojoint.queries.choosing import SessionChoice
from neurojoint.queries.counting import counted_with_warning
from neurojoint.records import Timing
from neurojoint.schemas.ephys import Channel, Recording, Unit
from neurojoint.schemas.session import Event, EventType, Session, TimeSeries, Trial, session_of

Key = dict[str, Any]
_NO_ROW = -1
_ORDERS = {"TrTiU": ("trial", "time", ...), "TiUTr": ("time", ..., "trial")}
_VARIABLES = {"voltage": "lfp", "phase": "phase"}
_TRIAL_INFO = (
    "Performance",
    "InSeq",
    "Position",
    "Odor",
    "TrialNum",
    "SequenceNum",
    "PokeDuration",
    "TranspositionDistance",
    "ItemItemDistance",
)


@dataclass(frozen=True)
class _Stored:
    """One stored array of LFP columns."""

    row: dict[str, Any]
    quantity: str
    columns: list[tuple[int, str]]  # the channel and band of each
    gain: np.ndarray


def extract_epochs(
    key: Any,
    alignment: str = "Odor",
    window: tuple[float, float] = (-1, 3),
    *,
    lfp_band: str | Sequence[str] | None = "Raw",
    lfp_data: str = "voltage",
    order: str = "TrTiU",
    across_gaps: bool = False,
    all_units: bool = False,
) -> xr.Dataset:
    """Spikes and LFP around one event of every trial of a Fortin session.

    Args:
        key: Any restriction that selects one session, and perhaps some of its units, trials or channels.
        alignment: The event type.
        window: Seconds before and after the event. Both ends are included.
        lfp_band: A band, or None for no LFP. A list of bands or "All" adds a `band` axis.
        lfp_data: "voltage" gives `lfp`, "phase" gives `phase`, and "both" gives both.
        order: "TrTiU" for (trial, time, unit), or "TiUTr".
        across_gaps: Whether a window counts on over a jump in TimeBin, as the lab's code does.
        all_units: Whether to include noise and other sortings, in which spikes count twice.

    Returns:
        `spikes` as counts per row, with the LFP. NaN in a trial without the event, and in unrecorded time.

    Example:
        >>> nj.extract_epochs({"session": "odors1"}, "Odor", (-0.5, 1.5))
    """
    quantity = _one_of("lfp_data", lfp_data, [*_VARIABLES, "both"])
    dims = _ORDERS[_one_of("order", order, _ORDERS)]
    with Session().connection.snapshot():
        choice = SessionChoice(key, "Session")
        key = session_of(choice.row)
        trials = [row["trial"] for row in choice.kept("trial", (Trial & key).proj().to_dicts())]
        timing = _time_bins(key)
        alignment, event_times = _event_times(key, alignment, trials)
        units = choice.kept("unit", (Unit & key).to_dicts())
        units = counted_with_warning(units, all_units=all_units, warn=choice.ids("unit") is not None)
        stored = [
            item for item in _stored_lfp(key) if lfp_band is not None and quantity in (item.quantity, "both")
        ]
        bands = _bands(lfp_band, stored)
        channels = {
            row["channel"]: row["source_channel"]
            for row in choice.kept("channel", (Channel & key).to_dicts())
        }
        trial_info = _trial_info(key, trials)
    rate = float(timing.rate or 0)
    offsets = _offsets(window, rate, len(event_times) * (8 + len(units) + 2 * len(channels) * len(bands)))
    rows = _rows(timing, event_times, offsets, across_gaps)
    session_time = np.where(rows == _NO_ROW, np.nan, timing.times_at(rows.clip(0)))
    epochs = xr.Dataset(
        {"spikes": (("trial", "time", "unit"), _spikes(units, timing, rows), {"units": "count"})},
        {
            "trial": np.array(trials, dtype=np.int64),
            "time": ("time", offsets / rate, {"units": "s"}),
            "unit": [unit["unit"] for unit in units],
            "source_unit": ("unit", [unit["source_unit"] for unit in units]),
            "event_time": ("trial", event_times, {"units": "s"}),
            "session_time": (("trial", "time"), session_time, {"units": "s"}),
            **trial_info,
        },
        {**key, "alignment": alignment, "rate": rate},
    )
    for held, name in _VARIABLES.items():
        if arrays := [item for item in stored if item.quantity == held]:
            epochs[name] = _lfp(arrays, channels, bands, rows)
    if stored and isinstance(lfp_band, str) and lfp_band.lower() != "all":
        epochs = epochs.squeeze("band")
    return epochs.transpose(*dims)


def _one_of(what: str, name: str, known: Iterable[str]) -> str:
    known = list(known)
    found = next((candidate for candidate in known if candidate.lower() == str(name).lower()), None)
    if found is None:
        raise unknown_name(what, str(name), known)
    return found


def _time_bins(key: Key) -> Timing:
    properties: dict[str, Any] = properties_by_owner(Session, key)[()]
    if "TimeBin.rate" not in properties:
        raise UsageError(
            f"{key['session']} was not read from Fortin matrices. Use TrialTensor for its trials."
        )
    return Timing(
        int(properties["TimeBin.rows"]), properties["TimeBin.rate"], properties["TimeBin.stretches"]
    )


def _event_times(key: Key, alignment: str, trials: list[int]) -> tuple[str, np.ndarray]:
    """The event type's own spelling, and its first time in each trial."""
    alignment = "RearReward" if str(alignment).lower() == "backreward" else alignment
    alignment = _one_of("alignment", alignment, [row["event_type"] for row in (EventType & key).to_dicts()])
    times = dict.fromkeys(trials, np.nan)
    for event in (Event & key & {"event_type": alignment}).to_dicts():
        if event["trial"] in times:
            times[event["trial"]] = np.fmin(times[event["trial"]], event["start"])
    return alignment, np.array(list(times.values()), dtype=np.float64)


def _trial_info(key: Key, trials: list[int]) -> dict[str, Any]:
    properties = properties_by_owner(Trial, key)
    rows = [properties[(trial,)] for trial in trials]
    return {name: ("trial", np.array([row.get(name) for row in rows], np.float64)) for name in _TRIAL_INFO}


def _stored_lfp(key: Key) -> list[_Stored]:
    stored = [
        _Stored(row, "voltage", [(channel, "Raw") for channel in row["channels"].load()], row["gain"].load())
        for row in (Recording & key & {"kind": "lfp"}).to_dicts()
    ]
    properties: Any = properties_by_owner(TimeSeries, key)
    for row in (TimeSeries & key & {"kind": "lfp_band"}).to_dicts():
        about = properties[(row["series"],)]
        columns = [(int(about["channel"]), str(band)) for band in row["labels"].load()]
        stored.append(_Stored(row, about["quantity"], columns, np.full(len(columns), row["gain"])))
    return stored


def _bands(asked: str | Sequence[str] | None, stored: list[_Stored]) -> list[str]:
    """A session without LFP has no bands, which is only an error if another than the default is asked for."""
    known = list(dict.fromkeys(band for item in stored for _, band in item.columns))
    if asked is None or isinstance(asked, str) and (asked.lower() == "all" or asked == "Raw" and not known):
        return known
    return list(
        dict.fromkeys(_one_of("band", band, known) for band in ([asked] if isinstance(asked, str) else asked))
    )


def _offsets(window: tuple[float, float], rate: float, values_per_row: int) -> np.ndarray:
    try:
        # Halves round away from zero, as in MATLAB.
        first, last = (int(math.copysign(math.floor(abs(end) * rate + 0.5), end)) for end in window)
    except (TypeError, ValueError, OverflowError):
        first, last = 1, 0
    if first > last:
        raise UsageError(f"window is a start and a later end in seconds, such as (-1, 3), not {window!r}.")
    if 4 * (last - first + 1) * max(values_per_row, 2) > psutil.virtual_memory().total:
        raise UsageError(
            f"A window of {window!r} seconds does not fit in memory. Shorten it, or take fewer bands."
        )
    return np.arange(first, last + 1)


def _nearest_rows(timing: Timing, times: np.ndarray) -> np.ndarray:
    """The row within half a period of each time."""
    (first_rows, starts), rate = np.transpose(np.asarray(timing.segments)), float(timing.rate or 0)
    lengths = np.diff(first_rows, append=timing.n_samples)
    late = times + 0.500001 / rate  # just over half, so that rounding error cannot repeat or skip a row
    stretch = np.maximum(np.searchsorted(starts, late, side="right") - 1, 0)
    within = np.floor((late - starts[stretch]) * rate)
    found = (within >= 0) & (within < lengths[stretch])
    return np.where(found, first_rows[stretch] + within, _NO_ROW).astype(np.int64)


def _rows(timing: Timing, event_times: np.ndarray, offsets: np.ndarray, across_gaps: bool) -> np.ndarray:
    """(trial, time): the row of the matrices for each sample."""
    centers = _nearest_rows(timing, event_times)[:, None]
    if across_gaps:
        rows = centers + offsets
    else:
        rows = _nearest_rows(timing, timing.times_at(centers.clip(0)) + offsets / float(timing.rate or 0))
    return np.where((centers != _NO_ROW) & (rows >= 0) & (rows < timing.n_samples), rows, _NO_ROW)


def _spikes(units: list[dict[str, Any]], timing: Timing, rows: np.ndarray) -> np.ndarray:
    counts = np.empty((*rows.shape, len(units)), dtype=np.float32)
    for index, unit in enumerate(units):
        spike_rows = _nearest_rows(timing, unit["spike_times"].load())
        counts[..., index] = np.bincount(spike_rows[spike_rows != _NO_ROW], minlength=timing.n_samples)[rows]
    counts[rows == _NO_ROW] = np.nan
    return counts


def _lfp(arrays: list[_Stored], channels: dict[int, str], bands: list[str], rows: np.ndarray) -> xr.DataArray:
    values = np.full((*rows.shape, len(channels), len(bands)), np.nan, dtype=np.float32)
    places = {channel: place for place, channel in enumerate(channels)}
    for array in arrays:
        wanted = [
            (index, places[channel], band)
            for index, (channel, band) in enumerate(array.columns)
            if band in bands and channel in places
        ]
        if not wanted:
            continue
        samples = array.row["data"][rows.clip(0)]
        array.row["data"] = None  # an array fetched whole from S3 would otherwise stay in memory
        for index, place, band in wanted:
            values[..., place, bands.index(band)] = samples[..., index] * array.gain[index]
    values[rows == _NO_ROW] = np.nan
    coords = {
        "channel": list(channels),
        "source_channel": ("channel", list(channels.values())),
        "band": bands,
    }
    return xr.DataArray(
        values, coords, ("trial", "time", "channel", "band"), attrs={"units": arrays[0].row["data_unit"]}
    )
