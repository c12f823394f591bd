"""Rates, burstiness, autocorrelograms and the putative type of each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import datajoint as dj
import numpy as np

from neurojoint.analysis import cell_types, intervals, unit_metrics
from neurojoint.database.tables import series
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, PerSession
from neurojoint.schemas.derived.inputs import activity, times
from neurojoint.schemas.ephys import Unit
from neurojoint.schemas.session import EventType, Session, session_of

if TYPE_CHECKING:
    import xarray as xr

_MANIPULATION = "manipulation"
# CellExplorer keeps the manipulations' intervals here, which counts where their own files are not at hand.
_SOURCE_MANIPULATIONS = "cell_metrics.general.excludeIntervals"


@schema
class UnitMetricsParams(ParameterTable):
    definition = f"""
    # What UnitMetrics leaves out, and its thresholds
    {PARAMS_COLUMNS}
    refractory_period : float64   # s
    narrow_width      : float64   # ms; a unit with trough_to_peak up to this is a narrow interneuron
    slow_rise         : float64   # ms; a wider one with acg_tau_rise above this is a wide interneuron
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    discount = null   : varchar(1000)   # as exclude, only for autocorrelograms and the time in firing_rate
    """
    default = {
        "refractory_period": 0.002,
        "narrow_width": 0.425,
        "slow_rise": 6.0,
        "during": None,
        "exclude": times.DEFAULT_EXCLUDE,
        "discount": _MANIPULATION,
    }

    @classmethod
    def check(cls, values: dict[str, Any]) -> None:
        require(0 < values["refractory_period"] <= 0.1, "refractory_period is in seconds, from 0 to 0.1")
        require(values["narrow_width"] > 0 and values["slow_rise"] > 0, "the thresholds must be above 0")
        times.warn_of_unknown_events(values)
        times.warn_of_unknown_events({"exclude": values["discount"]})


@schema
class UnitMetrics(PerSession):
    definition = f"""
    # The measures of one unit, as CellExplorer defines them. One that cannot be taken is null.
    -> Unit
    -> UnitMetricsParams
    ---
    n_spikes_used                  : int64          # while observed, and not excluded
    duration_used                  : float64        # s
    mean_firing_rate = null        : float64        # Hz over all of that time
    firing_rate = null             : float64        # Hz over that time from the first spike to the last
    firing_rate_isi = null         : float64        # Hz; 1 over the median interspike interval
    firing_rate_cv = null          : float64        # between bins of up to 180 s
    firing_rate_instability = null : float64
    firing_rate_gini = null        : float64
    cv2 = null                     : float64
    refractory_violations = null   : float64        # per mille
    burst_index_mizuseki = null    : float64        # share of spikes within 6 ms of another
    burst_index_royer = null       : float64
    burst_index_doublets = null    : float64
    theta_modulation_index = null  : float64
    acg_wide = null                : <npy@arrays>   # Hz at -500 to 500 ms in steps of 1 ms
    acg_narrow = null              : <npy@arrays>   # Hz at -50 to 50 ms in steps of 0.5 ms
    acg_tau_rise = null            : float64        # ms
    acg_tau_decay = null           : float64        # ms
    acg_fit_r2 = null              : float64
    trough_to_peak = null          : float64        # ms; the width of the main waveform
    ab_ratio = null                : float64        # asymmetry of the peaks around its trough
    putative_type = null           : varchar(64)    # null without a waveform
    {CODE_VERSION_COLUMN}
    """
    parameters = UnitMetricsParams

    class State(Part):
        definition = """
        # The firing rate in each state and epoch
        -> master
        -> EventType
        ---
        state_rate = null : float64   # Hz; null if the unit was not observed then
        state_duration    : float64   # s
        """

    @property
    def key_source(self) -> Any:
        has_units = times.exists(Unit)
        return activity.jobs_of(self.parameters, has_units, times.has_event_type(self.parameters))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        session = session_of(key)
        trains, observation = activity.fetch_spikes(key)
        start, stop = observation.extent()
        stop = max((train[-1] for train in observation.keep(trains) if len(train)), default=stop)
        observation = observation.during(times.selected_intervals(key, params))
        trains = observation.keep(trains)
        discounted = _discounted(key, params["discount"])
        main = Unit.Waveform & session & {"is_main": True} & "rate > 0"
        waveforms = {row["unit"]: row for row in main.to_dicts()}
        for unit, train in enumerate(trains):
            spans = observation.spans[observation.groups[unit]]
            columns = _train_columns(train, spans, discounted, params["refractory_period"])
            columns |= unit_metrics.drift_metrics(train, spans, start, stop)
            if shape := waveforms.get(unit):
                columns |= cell_types.waveform_metrics(shape["mean"].load(), shape["rate"], shape["start"])
            measures = columns.get("trough_to_peak"), columns.get("acg_tau_rise")
            kind = cell_types.putative_type(*measures, params["narrow_width"], params["slow_rise"])
            write.add(type(self), [self.stamped(key, unit=unit, putative_type=kind, **columns)])
        for state in (EventType & session & "kind IN ('state', 'epoch')").proj().to_dicts():
            inside = observation.during(times.event_intervals(key, [state["event_type"]]))
            for unit, train in enumerate(trains):
                rate, seconds = unit_metrics.rate_within(train, inside.spans[inside.groups[unit]])
                row = {**key, **state, "unit": unit, "state_rate": rate, "state_duration": seconds}
                write.add(UnitMetrics.State, [row])

    def to_xarray(self, *, narrow: bool = False) -> xr.DataArray:
        """(unit, lag): the wide or narrow autocorrelograms in Hz of the units selected from one session."""
        import xarray as xr

        column = "acg_narrow" if narrow else "acg_wide"
        lags = unit_metrics.NARROW_LAGS if narrow else unit_metrics.WIDE_LAGS
        jobs = (dj.U("subject", "session", "params") & self).to_dicts(limit=20)
        if len(jobs) > 1:
            name = next(name for name in jobs[0] if any(job[name] != jobs[0][name] for job in jobs))
            raise UsageError(f"UnitMetrics rows of several sessions or sets match. Restrict by {name}.")
        rows = self.proj(column).to_dicts() or [series.one_row(self)]
        rates = [np.full(len(lags), np.nan) if row[column] is None else row[column].load() for row in rows]
        coordinates = {"unit": [row["unit"] for row in rows], "lag": activity.seconds("lag", lags)}
        return xr.DataArray(rates, coordinates, ("unit", "lag"), column, activity.attributes(rows[0], "Hz"))


def _discounted(key: dict[str, Any], discount: str | None) -> np.ndarray:
    found = [times.excluded_intervals(key, discount)]
    if _MANIPULATION in times.listed(discount or ""):
        for row in (Session.Property & session_of(key) & {"name": _SOURCE_MANIPULATIONS}).to_dicts():
            if row["value_array"] is not None and row["value_array"].shape[-1:] == (2,):
                found.append(intervals.merge(row["value_array"].load()))
    return intervals.merge(np.vstack(found))


def _train_columns(
    train: np.ndarray, spans: np.ndarray, discounted: np.ndarray, refractory_period: float
) -> dict[str, Any]:
    rate, seconds = unit_metrics.rate_within(train, spans)
    columns: dict[str, Any] = {
        "n_spikes_used": len(train),
        "duration_used": seconds,
        "mean_firing_rate": rate,
    }
    if seconds:
        columns |= unit_metrics.interval_metrics(train, spans, refractory_period)
        columns["firing_rate"] = unit_metrics.firing_rate(train, intervals.subtract(spans, discounted))
    if len(train := unit_metrics.outside(train, discounted)):
        wide, narrow = unit_metrics.autocorrelograms(train)
        columns |= {"acg_wide": wide, "acg_narrow": narrow, **unit_metrics.acg_metrics(wide, narrow)}
        columns |= cell_types.fit_autocorrelogram(narrow, len(train))
    return columns
