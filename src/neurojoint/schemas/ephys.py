"""Probes, channels, voltage recordings and sorted units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import datajoint as dj

from neurojoint.database.tables import series
from neurojoint.database.tables.base import Manual, Part, PropertyPart
from neurojoint.schemas.session import SAMPLED_COLUMNS, Session, SourceFile, samples_of  # noqa: F401

if TYPE_CHECKING:
    import xarray as xr

schema = dj.Schema()


@schema
class Probe(Manual):
    definition = """
    # A probe, a tetrode drive or another set of electrodes
    -> Session
    probe                    : int32    # from 0 in source order
    ---
    probe_name               : varchar(255)
    probe_description = null : varchar(2000)
    """

    class Property(PropertyPart):
        pass


@schema
class Channel(Manual):
    definition = """
    # A recording site
    -> Session
    channel                : int32          # from 0 in source order, across all probes
    ---
    -> Probe
    source_channel = null  : varchar(255)   # the source's own id
    electrode_group = null : varchar(255)   # shank or tetrode
    x = null               : float64        # micrometres on the probe
    y = null               : float64
    z = null               : float64
    region = null          : varchar(255)
    """

    class Tag(Part):
        definition = """
        # A label on a channel, such as Bad or Ripple
        -> master
        tag : varchar(128)
        """

    class Property(PropertyPart):
        pass


@schema
class Recording(Manual):
    definition = f"""
    # Extracellular voltage as the source holds it
    -> Session
    recording  : varchar(128)
    ---
    kind       : enum('wideband', 'lfp')
    n_channels : int32
    channels   : <npy@arrays>   # the channel of each column
    gain       : <npy@arrays>   # of each column
    {SAMPLED_COLUMNS}
    """

    class Property(PropertyPart):
        pass

    def to_xarray(self, start: float | None = None, stop: float | None = None) -> xr.DataArray:
        """(time, channel) of one recording, optionally only from `start` up to `stop`."""
        row = series.one_row(self)
        window, values = series.read_scaled(row, samples_of(row), row["gain"].load(), start, stop)
        values = values.reshape(len(values), row["n_channels"])
        return series.labelled(row, values, row["recording"], {"channel": row["channels"].load()}, window)


@schema
class Unit(Manual):
    definition = """
    # A sorted unit
    -> Session
    unit                   : int32          # from 0 in source order
    ---
    source_unit = null     : varchar(255)   # the source's own id
    n_spikes               : int64          # stored spike times
    spike_times            : <npy@arrays>   # s, sorted
    observed = null        : <npy@arrays>   # (interval, 2) s; null means all of Session.recorded
    observed_duration      : float64        # s; 0 when the source has no spike times for the unit
    peak_channel = null    : int32
    electrode_group = null : varchar(255)
    region = null          : varchar(255)
    cell_type = null       : varchar(255)   # as the source labels it
    index (region)
    """

    class Waveform(Part):
        definition = """
        # An average spike shape
        -> master
        waveform        : varchar(128)
        ---
        is_main         : bool
        mean            : <npy@arrays>   # (sample) or (sample, column)
        std = null      : <npy@arrays>
        channels = null : <npy@arrays>   # the channel of each column
        rate = null     : float64        # Hz
        start = null    : float64        # s from the spike to the first sample
        data_unit       : varchar(64)
        """

    class SpikeFeature(Part):
        definition = """
        # Values that come with each spike, such as amplitudes
        -> master
        feature : varchar(128)
        ---
        data    : <npy@arrays>   # the first axis follows spike_times
        """

    class Property(PropertyPart):
        pass


@schema
class UnitConnection(Manual):
    definition = """
    # A putative monosynaptic connection that the source lists
    -> Unit.proj(pre_unit="unit")
    -> Unit.proj(post_unit="unit")
    kind     : enum('excitatory', 'inhibitory')
    ---
    accepted : bool   # false for one that was detected, then rejected
    """


@schema
class SourceMap(Manual):
    definition = """
    # Rate maps that the lab computed itself
    -> Session
    source_map : varchar(128)
    ---
    rates      : <npy@arrays>   # (row, condition, x[, y]) in Hz
    units      : <npy@arrays>   # the unit of each row; -1 where the session lacks it
    conditions : <npy@arrays>
    x = null   : <npy@arrays>   # bin positions as the source gives them
    y = null   : <npy@arrays>
    """

    class Property(PropertyPart):
        pass

    def to_xarray(self) -> xr.DataArray:
        """(unit, condition, x[, y]) in Hz."""
        import xarray as xr

        row = series.one_row(self)
        rates = row["rates"].load()
        columns = {"unit": "units", "condition": "conditions", "x": "x", "y": "y"}
        coords = {dim: row[column].load() for dim, column in columns.items() if row[column] is not None}
        return xr.DataArray(rates, coords, list(columns)[: rates.ndim], row["source_map"], {"units": "Hz"})
