"""Frequency bands of the LFP, and how units lock to their phase."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.bands import PRESETS, Band, amplitude_and_phase
from neurojoint.analysis.phase_locking import spike_phases
from neurojoint.database.tables import series
from neurojoint.database.tables.base import TIMING_COLUMNS, Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import unknown_name
from neurojoint.schemas import ephys
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import detected, lfp_inputs, samples, times
from neurojoint.schemas.derived.lfp import LFP, opened
from neurojoint.schemas.session import session_of

if TYPE_CHECKING:
    import xarray as xr

Row = dict[str, Any]

_EDGES = {name.lower(): edges for name, edges in PRESETS.items()}
_FEWEST_CYCLES = 3  # of the lower edge, in a recording that is worth filtering
_SETTLING = 2.0  # over the bandwidth: the seconds from an edge in which phase is unreliable


@schema
class LFPBandParams(ParameterTable):
    definition = f"""
    # A frequency band, and the channels to take it from
    {PARAMS_COLUMNS}
    band = null       : varchar(64)    # a preset such as Theta or LowGamma; null to give low and high
    low = null        : float64        # Hz
    high = null       : float64        # Hz
    filter_order      : int32          # of the Butterworth filter, which is run both ways
    one_per           : enum('recording', 'group', 'channel')   # how many channels are kept
    {lfp_inputs.CHOICE_COLUMNS}
    {times.EXCLUDE_COLUMN}
    """
    default = dict.fromkeys(("low", "high", "on_channel", "in_region")) | {
        "band": "Theta",
        "filter_order": 3,
        "one_per": "recording",
        "exclude": times.DEFAULT_EXCLUDE,
    }

    @classmethod
    def check(cls, values: Row) -> None:
        band, low, high = values["band"], values["low"], values["high"]
        require(
            (low is None) == (high is None) == (band is not None),
            "give either a preset as band, or band=none with low and high",
        )
        if band is None:
            require(
                low >= 0.1 and high - low >= 0.1, "low must be 0.1 Hz or more, and high that much above it"
            )
        elif band.lower() not in _EDGES:
            raise unknown_name("band", band, PRESETS)
        require(2 <= values["filter_order"] <= 8, "filter_order must be from 2 to 8")
        times.warn_of_unknown_events(values)


def _edge_in_sql(column: str, index: int) -> str:
    presets = " ".join(f"WHEN '{name}' THEN {edges[index]}" for name, edges in _EDGES.items())
    return f"CASE LOWER(band) {presets} ELSE {column} END"


@schema
class LFPBand(Computed):
    definition = f"""
    # Amplitude and Hilbert phase of the LFP in one band
    -> LFP.proj(lfp_params="params")
    -> LFPBandParams
    ---
    band_low     : float64        # Hz
    band_high    : float64        # Hz
    main_channel : int32          # the best of its channels
    n_channels   : int32
    channels     : <npy@arrays>   # the channel of each column
    amplitude    : <npy@arrays>   # (sample, column) float32
    phase        : <npy@arrays>   # (sample, column) float32 radians from -pi to pi; 0 at the peak
    data_unit    : varchar(64)    # of the amplitude
    {TIMING_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = LFPBandParams

    @property
    def key_source(self) -> Any:
        return lfp_inputs.jobs_where(
            lfp_inputs.lfp_rows() * LFPBandParams,
            f"rate >= {lfp_inputs.RATE_PER_HZ} * {_edge_in_sql('high', 1)}",
            f"n_samples * {_edge_in_sql('low', 0)} >= {_FEWEST_CYCLES} * rate",
            lfp_inputs.has_candidate(),
            detected.has_excluded_detections(),
        )

    def compute(self, key: Row, params: Row, write: Write) -> None:
        lfp = (LFP & lfp_inputs.lfp_key(key)).fetch1()
        low, high = _EDGES[params["band"].lower()] if params["band"] else (params["low"], params["high"])
        band, kept = (
            Band(lfp["rate"], low, high, params["filter_order"]),
            times.selected_intervals(key, params),
        )
        best_first = _chosen_channels(lfp, params, band, kept)
        channels = np.sort(best_first)
        amplitudes, phases = (write.batch.allocate((lfp["n_samples"], len(channels)), "f4") for _ in range(2))
        with opened(lfp, channels) as signal:
            for piece, amplitude, phase in amplitude_and_phase(signal.only(kept), band):
                amplitudes.write(piece.first, amplitude)
                phases.write(piece.first, phase)
        row = self.stamped(
            key,
            band_low=low,
            band_high=high,
            main_channel=best_first[0],
            n_channels=len(channels),
            channels=channels,
            amplitude=amplitudes,
            phase=phases,
            data_unit=lfp["data_unit"],
            **series.timing_columns(signal.timing),
        )
        write.add(LFPBand, [row])

    def to_xarray(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: int | Sequence[int] | None = None,
    ) -> xr.Dataset:
        """`filtered`, `amplitude` and `phase`, each (time, channel); optionally only a part, as for LFP."""
        import xarray as xr

        row = series.one_row(self)
        held = row["channels"].load()
        asked = samples.asked_channels(held, channels)
        values = {}
        for name in ("amplitude", "phase"):
            with samples.stored_signal(
                row[name], series.timing_of(row), samples.columns_of(held, asked)
            ) as signal:
                sample_times, values[name] = samples.read_between(signal, start, stop)
        values["filtered"] = values["amplitude"] * np.cos(np.nan_to_num(values["phase"]))
        variables = {
            name: (("time", "channel"), array, {"units": "rad" if name == "phase" else row["data_unit"]})
            for name, array in values.items()
        }
        attrs = {name: row[name] for name in (*self.primary_key, "rate", "band_low", "band_high")}
        return xr.Dataset(
            variables, {"time": ("time", sample_times, {"units": "s"}), "channel": asked}, attrs
        )


def _chosen_channels(lfp: Row, params: Row, band: Band, kept: np.ndarray) -> list[int]:
    """Best first: by the lab's tag for the band, then by median power in it."""
    choices = lfp_inputs.candidates(lfp, params)
    with opened(lfp, [one.channel for one in choices]) as signal:
        seconds = _FEWEST_CYCLES / min(band.low, band.high - band.low)
        power = spectra.sampled_power(signal, kept, band.low, band.high, seconds)
    ranks = lfp_inputs.ranks(choices, params["band"], np.ma.median(power, axis=1).filled(0))
    best: dict[Any, int] = {}
    for one in sorted(choices, key=lambda one: ranks[one.channel], reverse=True):
        best.setdefault({"group": one.group, "channel": one.channel}.get(params["one_per"]), one.channel)
    return list(best.values())


@schema
class PhaseLockingParams(ParameterTable):
    definition = f"""
    # Which spikes count towards phase locking
    {PARAMS_COLUMNS}
    bins : int32   # of the phase histogram
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = {"bins": 18, "during": None, "exclude": times.DEFAULT_EXCLUDE}

    @classmethod
    def check(cls, values: Row) -> None:
        require(2 <= values["bins"] <= 3600, "bins must be from 2 to 3600")
        times.warn_of_unknown_events(values)


@schema
class PhaseLocking(Computed):
    definition = f"""
    # The phases of an LFP band at which a session's units fire
    -> LFPBand.proj(band_params="params")
    -> PhaseLockingParams
    ---
    histograms : <npy@arrays>   # (unit, bin) spike counts from -pi to pi
    {CODE_VERSION_COLUMN}
    """
    parameters = PhaseLockingParams

    class Unit(Part):
        definition = """
        # One unit's locking. The statistics are null with fewer than two spikes.
        -> master
        -> ephys.Unit
        ---
        phase_channel          : int32     # whose phase was taken
        n_phases               : int64     # spikes that count
        mean_phase = null      : float64   # radians from -pi to pi; 0 at the peak
        vector_strength = null : float64   # mean resultant length, from 0 to 1
        ppc = null             : float64   # pairwise phase consistency, which few spikes do not inflate
        rayleigh_p = null      : float64   # against uniform phases
        """

    @property
    def key_source(self) -> Any:
        return lfp_inputs.jobs_where(
            LFPBand.proj(band_params="params") * PhaseLockingParams,
            f"(subject, session) IN (SELECT u.subject, u.session FROM {ephys.Unit.full_table_name} u "
            "WHERE u.n_spikes > 0)",
            times.has_event_type(PhaseLockingParams),
            detected.has_excluded_detections(),
        )

    def compute(self, key: Row, params: Row, write: Write) -> None:
        band = (LFPBand & {**key, "params": key["band_params"]}).fetch1()
        units = (ephys.Unit & session_of(key)).to_dicts()
        kept = times.selected_intervals(key, params)
        trains = [_selected_spikes(unit, kept) for unit in units]
        channels = _phase_channels(band, units)
        used, columns = np.unique(channels, return_inverse=True)
        edge = math.ceil(_SETTLING / (band["band_high"] - band["band_low"]) * band["rate"])
        stored = samples.columns_of(band["channels"].load(), used)
        with samples.stored_signal(band["phase"], series.timing_of(band), stored) as phase:
            found = spike_phases(phase, trains, columns.tolist(), params["bins"], edge)
        write.add(PhaseLocking, [self.stamped(key, histograms=np.array([one.histogram for one in found]))])
        write.add(
            PhaseLocking.Unit,
            (
                {**key, "unit": unit["unit"], "phase_channel": channel, **phases.statistics()}
                for unit, channel, phases in zip(units, channels, found, strict=True)
            ),
        )

    def to_xarray(self) -> xr.DataArray:
        """(unit, phase) spike counts, with each unit's statistics as coordinates."""
        import xarray as xr

        row = series.one_row(self)
        units = (PhaseLocking.Unit & {name: row[name] for name in self.primary_key}).to_dicts()
        histograms = row["histograms"].load()
        centres = ((np.arange(histograms.shape[1]) + 0.5) / histograms.shape[1] - 0.5) * 2 * np.pi
        coords: Row = {
            name: ("unit", [np.nan if unit[name] is None else unit[name] for unit in units])
            for name in units[0]
            if name not in self.primary_key
        }
        coords["phase"] = ("phase", centres, {"units": "rad"})
        attrs = {"units": "counts", **{name: row[name] for name in self.primary_key}}
        return xr.DataArray(histograms, coords, ("unit", "phase"), "spikes", attrs)


def _selected_spikes(unit: Row, kept: np.ndarray) -> np.ndarray:
    spikes = unit["spike_times"].load()
    inside = intervals.contains(kept, spikes)
    return spikes if inside.all() else spikes[inside]


def _phase_channels(band: Row, units: list[Row]) -> list[int]:
    """For each unit its peak channel, else one of the same electrode group, else the band's main one."""
    rows = (ephys.Channel & session_of(band)).to_dicts()
    groups = {row["channel"]: lfp_inputs.group_of(row) for row in rows}
    held = band["channels"].load().tolist()

    def choose(unit: Row) -> int:
        if unit["peak_channel"] in held:
            return unit["peak_channel"]
        probe, group = groups.get(unit["peak_channel"], (None, unit["electrode_group"]))
        near = (
            channel
            for channel in (band["main_channel"], *held)
            if groups[channel][1] == group and probe in (None, groups[channel][0])
        )
        return next(near, band["main_channel"])

    return [choose(unit) for unit in units]
