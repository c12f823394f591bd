"""Spike counts in time bins: along a whole session, and around each trial."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import binning
from neurojoint.analysis.binning import Bins
from neurojoint.analysis.observation import Observation
from neurojoint.database.tables import series
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable
from neurojoint.database.writing import Write
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import activity, times, trials
from neurojoint.schemas.session import EventType, Session  # noqa: F401

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT = {"bin_size": 0.025, "during": None, "exclude": times.DEFAULT_EXCLUDE}
_OBSERVED_COLUMNS = """
    unit_groups        : <npy@arrays>   # of each unit; a group's units were observed at the same times
    observed_intervals : <npy@arrays>   # (interval, 3): group, start and stop of the time that was counted
"""


@schema
class BinnedSpikesParams(ParameterTable):
    definition = f"""
    # How BinnedSpikes counts
    {PARAMS_COLUMNS}
    bin_size : float64   # s
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = _DEFAULT
    check = staticmethod(trials.check_bins)


@schema
class BinnedSpikes(Computed):
    definition = f"""
    # The spike counts of all units over a whole session
    -> Session
    -> BinnedSpikesParams
    ---
    n_bins     : int64
    n_units    : int32
    first_edge : float64        # s; a multiple of the bin size
    bin_size   : float64        # s
    counts     : <npy@arrays>   # (time, unit) integers; 0 also where missing, which to_xarray makes NaN
    {_OBSERVED_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = BinnedSpikesParams

    @property
    def key_source(self) -> Any:
        return activity.jobs_of(self.parameters, activity.has_spikes(), times.has_event_type(self.parameters))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        trains, observation = activity.fetch_spikes(key)
        bins = Bins.covering(*observation.extent(), params["bin_size"])
        observation = observation.during(times.selected_intervals(key, params))
        columns = _count_columns(trains, observation, bins, (bins.count,))
        write.add(type(self), [self.stamped(key, n_bins=bins.count, first_edge=bins.starts[0], **columns)])

    def to_xarray(
        self, start: float | None = None, stop: float | None = None, *, partial: bool = True
    ) -> xr.DataArray:
        """(time, unit) counts, optionally of the bins whose centres lie from `start` up to `stop`.

        A bin in which a unit was not observed is NaN; with `partial=False`, so is one observed only in part.
        """
        import xarray as xr

        row = series.one_row(self)
        window, bins, centers = activity.bins_between(row, start, stop)
        counts = activity.as_floats(row["counts"], window, "Fetch a part, with to_xarray(start, stop).")
        _mark_missing(counts[None], row, bins, partial)
        coordinates = {"time": activity.seconds("time", centers), "unit": np.arange(row["n_units"])}
        attrs = activity.attributes(row, "counts", "bin_size")
        return xr.DataArray(counts, coordinates, ("time", "unit"), "spike_count", attrs)


@schema
class TrialTensorParams(ParameterTable):
    definition = f"""
    # How TrialTensor aligns and counts
    {PARAMS_COLUMNS}
    bin_size : float64   # s
    {trials.ALIGN_COLUMNS}
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = _DEFAULT | trials.DEFAULT_ALIGNMENT
    check = staticmethod(trials.check_bins)


@schema
class TrialTensor(Computed):
    definition = f"""
    # The spike counts of all units around one moment of each trial
    -> Session
    -> TrialTensorParams
    ---
    {trials.ALIGNED_COLUMNS}
    n_units : int32
    counts  : <npy@arrays>   # (trial, time, unit) integers; 0 also where missing, which to_xarray makes NaN
    {_OBSERVED_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = TrialTensorParams

    @property
    def key_source(self) -> Any:
        needs = (times.has_event_type(self.parameters), trials.can_align(self.parameters))
        return activity.jobs_of(self.parameters, activity.has_spikes(), *needs)

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        trains, observation = activity.fetch_spikes(key)
        aligned = trials.alignment(key, params)
        window = params["window_start"], params["window_stop"]
        bins = Bins.around(aligned["align_times"], *window, params["bin_size"])
        observation = observation.during(times.selected_intervals(key, params))
        columns = _count_columns(trains, observation, bins, bins.shape)
        write.add(type(self), [self.stamped(key, **aligned, **columns)])

    def to_xarray(self, *, partial: bool = True) -> xr.DataArray:
        """(trial, time, unit) counts. A trial with nothing to align to is NaN, and so is a bin in which a
        unit was not observed; with `partial=False`, also one observed only in part."""
        import xarray as xr

        row = series.one_row(self)
        counts = activity.as_floats(row["counts"], ..., "Use a parameter set with a larger bin_size.")
        bins = Bins(row["align_times"].load() + row["first_edge"], row["bin_size"], counts.shape[1])
        _mark_missing(counts, row, bins, partial)
        coordinates = {**trials.aligned_coordinates(row, bins.count), "unit": np.arange(row["n_units"])}
        attrs = activity.attributes(row, "counts", "bin_size", "event_type", "row_kind")
        return xr.DataArray(counts, coordinates, ("trial", "time", "unit"), "spike_count", attrs)


def _count_columns(
    trains: list[np.ndarray], observation: Observation, bins: Bins, shape: tuple[int, ...]
) -> dict[str, Any]:
    trains = observation.keep(trains)
    dtype = binning.count_dtype(trains, bins.size)
    counts = activity.cell_by_cell(
        (*shape, len(trains)),
        dtype,
        lambda: (binning.count_spikes(train, bins, dtype) for train in trains),
        "The counts",
    )
    return {
        "n_units": len(trains),
        "bin_size": bins.size,
        "counts": counts,
        "unit_groups": observation.groups,
        "observed_intervals": observation.packed(),
    }


def _mark_missing(counts: np.ndarray, row: dict[str, Any], bins: Bins, partial: bool) -> None:
    observation = Observation.unpacked(row["unit_groups"].load(), row["observed_intervals"].load())
    for group, spans in enumerate(observation.spans):
        missing = np.nonzero(~bins.observed(spans, wholly=not partial))
        for unit in observation.members(group):
            counts[..., unit][missing] = np.nan
