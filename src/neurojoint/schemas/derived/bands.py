"""Frequency bands of the LFP, and how units lock to their phase."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neurojoint.analysis.bands import PRESETS, Band, amplitude_and_phase
from neurojoint.analysis.channels import FEWEST_CYCLES, Candidate, for_band
from neurojoint.analysis.phase_locking import lock_units
from neurojoint.database.tables import series, xr
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import unknown_name
from neurojoint.schemas import ephys  # noqa: F401
from neurojoint.schemas.derived import lfp_inputs, schema
from neurojoint.schemas.derived.inputs import Key, Row, activity, detected, samples, times
from neurojoint.schemas.derived.inputs.voltage import Voltage
from neurojoint.schemas.derived.lfp import LFP  # noqa: F401
from neurojoint.schemas.derived.renewable import Renewable

_EDGES = {name.lower(): edges for name, edges in PRESETS.items()}


@schema
class LFPBandParams(ParameterTable):
    definition = """
    # A frequency band, and the channels to take it from
    params            : varchar(64)    # the set's name
    ---
    params_hash       : varchar(64)    # of the values, to notice an edit
    created_by        : varchar(128)
    band = null       : varchar(64)    # a preset such as Theta or LowGamma; null to give low and high
    low = null        : float64        # Hz
    high = null       : float64        # Hz
    filter_order      : int32          # of the Butterworth filter, which is run both ways
    one_per           : enum('recording', 'group', 'channel')  # how many channels are kept
    on_channel = null : int32          # this channel, even if it is tagged Bad; null to choose
    in_region = null  : varchar(255)   # choose only among the channels of this region
    exclude = null    : varchar(1000)  # event types or kinds to leave out: manipulation,invalid
    screen_channels = null : bool  # pass over broken and popping channels, and choose for each probe
    """
    earlier = {"screen_channels": None}
    improvement = "a screening of channels"
    default = dict.fromkeys(("low", "high", "on_channel", "in_region")) | {
        "band": "Theta",
        "filter_order": 3,
        "screen_channels": True,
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
class LFPBand(Renewable):
    definition = """
    # Amplitude and Hilbert phase of the LFP in one band
    -> LFP.proj(lfp_params="params")
    -> LFPBandParams
    ---
    band_low          : float64       # Hz
    band_high         : float64       # Hz
    main_channel      : int32         # the best of its channels
    n_channels        : int32
    channels          : <npy@arrays>  # the channel of each column
    amplitude         : <npy@arrays>  # (sample, column) float32
    phase             : <npy@arrays>  # (sample, column) float32 radians from -pi to pi; 0 at the peak
    data_unit         : varchar(64)   # of the amplitude
    n_samples         : int64
    start = null      : float64       # s, of the first sample; null when the times are unknown
    stop = null       : float64       # s, of the last sample
    rate = null       : float64       # Hz, where sampling is regular apart from gaps
    segments = null   : <npy@arrays>  # where it has gaps, (stretch, 2): first sample and its time
    timestamps = null : <npy@arrays>  # s, where sampling is irregular
    code_version      : varchar(64)   # of neurojoint
    """
    parameters = LFPBandParams
    in_nwb = False

    @property
    def key_source(self) -> Any:
        return lfp_inputs.jobs_where(
            lfp_inputs.lfp_rows() * LFPBandParams,
            f"rate >= {lfp_inputs.RATE_PER_HZ} * {_edge_in_sql('high', 1)}",
            f"n_samples * {_edge_in_sql('low', 0)} >= {FEWEST_CYCLES} * rate",
            lfp_inputs.has_candidate(),
            detected.has_excluded_detections(),
        )

    def inputs(self, key: Key, params: Row) -> Row:
        lfp, time = lfp_inputs.fetch_lfp(key), times.selected_intervals(key, params)
        return {"lfp": lfp, "time": time, "channels": lfp_inputs.candidates(key, lfp, params, params["band"])}

    def compute(
        self,
        key: Key,
        params: Row,
        write: Write,
        lfp: Voltage,
        time: np.ndarray,
        channels: list[Candidate],
        **_: Any,
    ) -> None:
        low, high = _EDGES[params["band"].lower()] if params["band"] else (params["low"], params["high"])
        band = Band(lfp.rate, low, high, params["filter_order"])
        with lfp.opened([one.channel for one in channels]) as signal:
            best_first = for_band(
                signal, channels, band, time, params["one_per"], bool(params["screen_channels"])
            )
        chosen = np.sort(best_first)
        amplitudes, phases = (
            write.batch.allocate((lfp.timing.n_samples, len(chosen)), "f4") for _ in range(2)
        )
        with lfp.opened(chosen) as signal:
            for piece, amplitude, phase in amplitude_and_phase(signal.only(time), band):
                amplitudes.write(piece.first, amplitude)
                phases.write(piece.first, phase)
        row = self.stamped(key, band_low=low, band_high=high, amplitude=amplitudes, phase=phases)
        row |= {"main_channel": best_first[0], "n_channels": len(chosen), "channels": chosen}
        write.add(LFPBand, [{**row, "data_unit": lfp.unit, **series.timing_columns(lfp.timing)}])

    def to_xarray(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: int | Sequence[int] | None = None,
    ) -> xr.Dataset:
        """`filtered`, `amplitude` and `phase`, each (time, channel).

        Args:
            start: Only the samples from this time on, in seconds.
            stop: Only those before this time.
            channels: One channel or a list of them; by default all.

        Example:
            >>> (nj.LFPBand & {"session": "arena1", "params": "default"}).to_xarray(7, 9)
        """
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


@schema
class PhaseLockingParams(ParameterTable):
    definition = """
    # Which spikes count towards phase locking
    params         : varchar(64)    # the set's name
    ---
    params_hash    : varchar(64)    # of the values, to notice an edit
    created_by     : varchar(128)
    bins           : int32          # of the phase histogram
    during = null  : varchar(128)   # only the intervals of this event type; null for all time
    exclude = null : varchar(1000)  # event types or kinds to leave out: manipulation,invalid
    from_sorting = null : varchar(128)  # null for the main one
    even_phases = null : bool  # allow for a waveform that spends longer in some phases
    test_block = null : float64  # s whose spikes are one observation in rayleigh_p; null for each spike
    """
    earlier = {"even_phases": None, "test_block": None}
    improvement = "an allowance for uneven phases and for bursts"
    default = {
        "bins": 18,
        "during": None,
        "exclude": times.DEFAULT_EXCLUDE,
        "even_phases": True,
        "test_block": 2.0,
    }

    @classmethod
    def check(cls, values: Row) -> None:
        require(2 <= values["bins"] <= 3600, "bins must be from 2 to 3600")
        require(values["test_block"] is None or values["test_block"] > 0, "test_block must be above 0")
        times.warn_of_unknown_events(values)


@schema
class PhaseLocking(Renewable):
    definition = """
    # The phases of an LFP band at which a session's units fire
    -> LFPBand.proj(band_params="params")
    -> PhaseLockingParams
    ---
    histograms   : <npy@arrays>  # (unit, bin) spike counts from -pi to pi
    code_version : varchar(64)   # of neurojoint
    unit_ids = null : <npy@arrays>  # along its arrays; null in a result of format 1, where they count from 0
    """
    parameters = PhaseLockingParams
    in_nwb = False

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
        rayleigh_p = null      : float64   # against firing at any moment alike
        """

    @property
    def key_source(self) -> Any:
        return lfp_inputs.jobs_where(
            LFPBand.proj(band_params="params") * PhaseLockingParams,
            activity.has_spikes(PhaseLockingParams, "t.n_spikes > 0"),
            times.has_event_type(PhaseLockingParams),
            detected.has_excluded_detections(),
        )

    def inputs(self, key: Key, params: Row) -> Row:
        band, spikes = (
            (LFPBand & {**key, "params": key["band_params"]}).fetch1(),
            activity.fetch_spikes(key, params),
        )
        by_probe = bool(LFPBandParams.values(key["band_params"])["screen_channels"])
        return {
            "band": times.timing(band)
            | {name: band[name] for name in ("phase", "channels", "band_low", "band_high")},
            "spikes": dict(zip(spikes.units, spikes.trains, strict=True)),
            "time": times.selected_intervals(key, params),
            "channels": lfp_inputs.phase_channels(band, spikes.units, by_probe),
        }

    def compute(
        self,
        key: Key,
        params: Row,
        write: Write,
        band: Row,
        spikes: dict[int, Any],
        time: np.ndarray,
        channels: list[int],
        **_: Any,
    ) -> None:
        used, columns = np.unique(channels, return_inverse=True)
        trains, width = [train.load() for train in spikes.values()], band["band_high"] - band["band_low"]
        stored = samples.columns_of(band["channels"].load(), used)
        with samples.stored_signal(band["phase"], series.timing_of(band), stored) as phase:
            found = lock_units(
                phase,
                width,
                trains,
                columns.tolist(),
                time,
                *(params[name] for name in ("bins", "even_phases", "test_block")),
            )
        histograms = np.array([one.histogram for one in found])
        write.add(PhaseLocking, [self.stamped(key, histograms=histograms, unit_ids=list(spikes))])
        for unit, channel, phases in zip(spikes, channels, found, strict=True):
            write.add(
                PhaseLocking.Unit, [{**key, "unit": unit, "phase_channel": channel, **phases.statistics()}]
            )

    def to_xarray(self) -> xr.DataArray:
        """(unit, phase) spike counts, with each unit's statistics as coordinates.

        Example:
            >>> (nj.PhaseLocking & {"session": "arena1", "params": "default"}).to_xarray()
        """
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
