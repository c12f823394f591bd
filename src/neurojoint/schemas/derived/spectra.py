"""Power spectra of the LFP."""

from __future__ import annotations

from typing import Any

import numpy as np

from neurojoint.analysis import spectra
from neurojoint.database.tables import series, xr
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.schemas import ephys  # noqa: F401
from neurojoint.schemas.derived import lfp_inputs, schema
from neurojoint.schemas.derived.inputs import Key, Row, detected, times
from neurojoint.schemas.derived.inputs.voltage import Voltage
from neurojoint.schemas.derived.lfp import LFP  # noqa: F401
from neurojoint.schemas.derived.renewable import Renewable

_SUMMARY_BANDS = {
    "delta_power": (1, 4),
    "theta_power": (4, 12),
    "gamma_power": (30, 80),
    "ripple_power": (150, 250),
}
_SHORTEST_SEGMENT = 8  # samples
_VALUES_AT_ONCE = 2**21


@schema
class LFPSpectrumParams(ParameterTable):
    definition = """
    # How power spectra are estimated
    params           : varchar(64)    # the set's name
    ---
    params_hash      : varchar(64)    # of the values, to notice an edit
    created_by       : varchar(128)
    segment_duration : float64        # s; the frequency step is its inverse
    during = null    : varchar(128)   # only the intervals of this event type; null for all time
    exclude = null   : varchar(1000)  # event types or kinds to leave out: manipulation,invalid
    artefact_ratio = null : float64  # segments this many times rougher than the usual are left out
    """
    earlier = {"artefact_ratio": None}
    improvement = "a rejection of artefacts"
    default = {
        "segment_duration": 2.0,
        "during": None,
        "exclude": times.DEFAULT_EXCLUDE,
        "artefact_ratio": 10.0,
    }

    @classmethod
    def check(cls, values: Row) -> None:
        require(0 < values["segment_duration"] <= 60, "segment_duration must be above 0 and at most 60 s")
        require(
            values["artefact_ratio"] is None or values["artefact_ratio"] > 1, "artefact_ratio must be above 1"
        )
        times.warn_of_unknown_events(values)


@schema
class LFPSpectrum(Renewable):
    definition = """
    # The power spectral density of each LFP channel
    -> LFP.proj(lfp_params="params")
    -> LFPSpectrumParams
    ---
    frequency_step : float64       # Hz; the first frequency is 0
    channels       : <npy@arrays>  # the channel of each column
    density        : <npy@arrays>  # (frequency, column) in the square of data_unit per Hz
    data_unit      : varchar(64)   # of the LFP
    code_version   : varchar(64)   # of neurojoint
    """
    parameters = LFPSpectrumParams
    in_nwb = False

    class Channel(Part):
        definition = """
        # Power on one channel, in the square of data_unit; null where the spectrum does not give it
        -> master
        -> ephys.Channel
        ---
        n_segments          : int64     # that were averaged
        total_power = null  : float64
        delta_power = null  : float64   # 1 to 4 Hz
        theta_power = null  : float64   # 4 to 12 Hz
        gamma_power = null  : float64   # 30 to 80 Hz
        ripple_power = null : float64   # 150 to 250 Hz
        """

    @property
    def key_source(self) -> Any:
        return lfp_inputs.jobs_where(
            lfp_inputs.lfp_rows() * LFPSpectrumParams,
            f"segment_duration * rate BETWEEN {_SHORTEST_SEGMENT} AND n_samples",
            times.has_event_type(LFPSpectrumParams),
            detected.has_excluded_detections(),
        )

    def inputs(self, key: Key, params: Row) -> Row:
        return {"lfp": lfp_inputs.fetch_lfp(key), "time": times.selected_intervals(key, params)}

    def compute(self, key: Key, params: Row, write: Write, lfp: Voltage, time: np.ndarray, **_: Any) -> None:
        channels, length = np.unique(lfp.channels), round(params["segment_duration"] * lfp.rate)
        parts = []
        for some in np.array_split(
            channels, min(1 + length * len(channels) // _VALUES_AT_ONCE, len(channels))
        ):
            with lfp.opened(some) as signal:
                parts.append(spectra.welch(signal, length, time, params["artefact_ratio"]))
        density, counts = map(np.hstack, zip(*parts, strict=True))
        hertz = spectra.frequencies(length, lfp.rate)
        columns = {name: spectra.band_power(hertz, density, *band) for name, band in _SUMMARY_BANDS.items()}
        columns |= {"channel": channels, "n_segments": counts, "total_power": density.sum(axis=0) * hertz[1]}
        described = {"frequency_step": hertz[1], "channels": channels, "data_unit": lfp.unit}
        write.add(LFPSpectrum, [self.stamped(key, density=density, **described)])
        write.add(
            LFPSpectrum.Channel,
            (key | dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)),
        )

    def to_xarray(self) -> xr.DataArray:
        """(frequency, channel) in µV²/Hz. A channel with no whole segment is NaN.

        Example:
            >>> (nj.LFPSpectrum & {"session": "arena1", "params": "default"}).to_xarray()
        """
        row = series.one_row(self)
        density = row["density"].load()
        coords = {
            "frequency": ("frequency", np.arange(len(density)) * row["frequency_step"], {"units": "Hz"}),
            "channel": row["channels"].load(),
        }
        attrs = {"units": f"{row['data_unit']}^2/Hz", **{name: row[name] for name in self.primary_key}}
        return xr.DataArray(density, coords, ("frequency", "channel"), "density", attrs)
