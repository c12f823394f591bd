"""Mean firing rates around the events of each type, and around the start of trials."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import binning, limits
from neurojoint.analysis.binning import Bins
from neurojoint.database.tables import series
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.schemas import ephys  # noqa: F401
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import activity, times, trials
from neurojoint.schemas.session import EventType, Session, Trial

if TYPE_CHECKING:
    import xarray as xr

_UNSPLIT = "all"
_PARAMETER_COLUMNS = f"""
    bin_size        : float64        # s
    {trials.WINDOW_COLUMNS}
    response_stop   : float64        # s; the response is from 0 to here, and the baseline is before 0
    split_by = null : varchar(160)   # trial_type, or a property of trials
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
"""
_DEFAULT = {
    "bin_size": 0.025,
    **trials.DEFAULT_WINDOW,
    "response_stop": 0.5,
    "split_by": None,
    "during": None,
    "exclude": times.DEFAULT_EXCLUDE,
}
_COLUMNS = """
    n_averaged : int32          # events or trials
    first_edge : float64        # s from the moment aligned to
    bin_size   : float64        # s
    conditions : <npy@arrays>   # what split_by found; without it, the one name all
    is_split   : bool
    rates      : <npy@arrays>   # (condition, time, unit) Hz
    sems       : <npy@arrays>   # the standard error of each rate
    n_observed : <npy@arrays>   # the events or trials behind each rate
"""
_UNIT_COLUMNS = """
    -> master
    -> ephys.Unit
    condition_number        : int32           # from 0
    ---
    condition_name          : varchar(4000)   # all, or a value of split_by
    baseline_rate = null    : float64         # Hz
    response_rate = null    : float64         # Hz
    modulation_index = null : float64         # (response - baseline) / (response + baseline)
    peak_time = null        : float64         # s; of the highest bin of the response
"""


def _check(values: dict[str, Any]) -> None:
    require(values["response_stop"] > 0, "response_stop must be above 0")
    require(values.get("max_events") is None or values["max_events"] > 0, "max_events must be above 0")
    trials.check_bins(values)


class _Histograms(Computed):
    def _jobs(self, owner: Any, *conditions: str) -> Any:
        needs = (times.has_event_type(self.parameters), trials.can_split_trials())
        return activity.jobs_of(self.parameters, activity.has_spikes(), *needs, *conditions, owner=owner)

    def _add(
        self, key: dict[str, Any], params: dict[str, Any], moments: trials.Moments, write: Write
    ) -> None:
        chosen = {_UNSPLIT: np.isfinite(moments.times)}
        if params["split_by"]:
            members = trials.trial_conditions(key, params["split_by"]).items()
            chosen = {name: chosen[_UNSPLIT] & np.isin(moments.trials, numbers) for name, numbers in members}
        rows = {
            name: _spread(np.flatnonzero(mask), params.get("max_events")) for name, mask in chosen.items()
        }
        window = params["window_start"], params["window_stop"], params["bin_size"]
        conditions = [Bins.around(moments.times[numbers], *window) for numbers in rows.values()]
        rates, sems, n_observed = _histograms(key, params, conditions)
        columns = {
            "n_averaged": len(np.unique(np.concatenate(list(rows.values())))),
            "first_edge": params["window_start"],
            "bin_size": params["bin_size"],
            "conditions": np.array(list(rows)),
            "is_split": bool(params["split_by"]),
            "rates": rates,
            "sems": sems.astype(np.float32),
            "n_observed": n_observed.astype(np.int32),
        }
        write.add(type(self), [self.stamped(key, **columns)])
        centers = trials.lag_centers(columns, rates.shape[1])
        for number, name in enumerate(rows):
            scores = binning.response_scores(rates[number], centers, params["response_stop"])
            shared = {**key, "condition_number": number, "condition_name": name}
            write.add(self.Unit, ({**shared, "unit": unit, **row} for unit, row in enumerate(scores)))

    def to_xarray(self) -> xr.DataArray:
        """([condition,] time, unit) in Hz, with the coordinates `sem` and `n_observed`."""
        import xarray as xr

        row = series.one_row(self)
        rates, dims = row["rates"].load(), ("condition", "time", "unit")
        coordinates = {
            "condition": row["conditions"].load(),
            "time": activity.seconds("time", trials.lag_centers(row, rates.shape[1])),
            "unit": np.arange(rates.shape[2]),
            "sem": (dims, row["sems"].load(), {"units": "Hz"}),
            "n_observed": (dims, row["n_observed"].load()),
        }
        attrs = activity.attributes(row, "Hz", "bin_size", *row.keys() & {"event_type"})
        labelled = xr.DataArray(rates, coordinates, dims, "rate", attrs)
        return labelled if row["is_split"] else labelled.isel(condition=0, drop=True)


@schema
class PSTHParams(ParameterTable):
    definition = f"""
    # How PSTH aligns, bins and splits
    {PARAMS_COLUMNS}
    align = null      : varchar(128)   # one event type; null for each of the kind event or manipulation
    {trials.ALIGN_AT_COLUMN}
    max_events = null : int32          # of more, this many are taken at even steps; null for all
    {_PARAMETER_COLUMNS}
    """
    default = {"align": None, "align_at": "start", "max_events": 20_000, **_DEFAULT}

    @classmethod
    def check(cls, values: dict[str, Any]) -> None:
        require(values["align"] not in times.TRIAL_TIMES, "TrialPSTH is the table that aligns to trials")
        _check(values)


@schema
class PSTH(_Histograms):
    definition = f"""
    # The mean firing rate of all units around the events of one type
    -> EventType
    -> PSTHParams
    ---
    {_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = PSTHParams

    class Unit(Part):
        definition = f"""
        # The response of one unit to the events
        {_UNIT_COLUMNS}
        """

    @property
    def key_source(self) -> Any:
        named = "t.event_type = p.align OR p.align IS NULL AND t.kind IN ('event', 'manipulation')"
        wanted = f"({named}) AND {trials.has_moments('p.split_by IS NULL OR e.trial IS NOT NULL')}"
        return self._jobs(
            EventType, times.exists(EventType, wanted, self.parameters, event_type="t.event_type")
        )

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        self._add(key, params, trials.event_moments(key, key["event_type"], params["align_at"]), write)


@schema
class TrialPSTHParams(ParameterTable):
    definition = f"""
    # How TrialPSTH bins and splits
    {PARAMS_COLUMNS}
    {_PARAMETER_COLUMNS}
    """
    default = _DEFAULT
    check = staticmethod(_check)


@schema
class TrialPSTH(_Histograms):
    definition = f"""
    # The mean firing rate of all units around the start of trials
    -> Session
    -> TrialPSTHParams
    ---
    {_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = TrialPSTHParams

    class Unit(Part):
        definition = f"""
        # The response of one unit to the start of trials
        {_UNIT_COLUMNS}
        """

    @property
    def key_source(self) -> Any:
        return self._jobs(Session, times.exists(Trial, "t.start IS NOT NULL"))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        self._add(key, params, trials.trial_moments(key, "start"), write)


def _spread(numbers: np.ndarray, most: int | None) -> np.ndarray:
    return (
        numbers if most is None or len(numbers) <= most else numbers[np.arange(most) * len(numbers) // most]
    )


def _histograms(key: dict[str, Any], params: dict[str, Any], conditions: list[Bins]) -> np.ndarray:
    """The rates, their standard errors and the rows behind them, each (condition, time, unit)."""
    trains, observation = activity.fetch_spikes(key)
    observation = observation.during(times.selected_intervals(key, params))
    trains = observation.keep(trains)
    shape = (len(conditions), conditions[0].count, len(trains))
    limits.check_size(shape, limits.IN_MEMORY // 4, "The histograms", activity.SMALLER)
    found, dtype = np.empty((3, *shape)), binning.count_dtype(trains, params["bin_size"])
    for number, bins in enumerate(conditions):
        limits.check_size(bins.shape, limits.IN_MEMORY // 2, "The counts of one unit", activity.SMALLER)
        for group, spans in enumerate(observation.spans):
            observed = np.asfortranarray(bins.observed(spans, wholly=True))
            for unit in observation.members(group):
                counts = binning.count_spikes(trains[unit], bins, dtype)
                found[:, number, :, unit] = binning.mean_rate(counts, observed, bins.size)
    return found
