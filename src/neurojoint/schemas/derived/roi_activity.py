"""For ROIs what BinnedSpikes, TrialTensor and RateMap are for units: means of a trace in place of counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import binning, calcium, intervals, maps
from neurojoint.analysis.binning import Bins
from neurojoint.analysis.observation import tolerance, with_rounding_margin
from neurojoint.analysis.tracking import Track
from neurojoint.database.tables import series
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import NeurojointError
from neurojoint.schemas import imaging
from neurojoint.schemas.derived import mapping, schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.calcium import DeltaF, Signal, dff_signals, has_traces, stored_signals
from neurojoint.schemas.derived.inputs import activity, times, trials
from neurojoint.schemas.session import EventType, Position, Session  # noqa: F401

if TYPE_CHECKING:
    import xarray as xr

_SIGNAL_COLUMNS = """
    signal_kind        : enum('dff', 'fluorescence', 'neuropil', 'deconvolved', 'raster', 'other')
    dff_params         : varchar(64)    # the set of DeltaF that dff means
    from_traces = null : varchar(128)   # for other kinds, one series; null for whichever has each ROI
"""
_SIGNAL_DEFAULT = {"signal_kind": "dff", "dff_params": "default", "from_traces": None}
_BIN_SIZE_COLUMN = (
    "bin_size = null : float64   # s; null for the shortest round size that every bin gets a frame"
)
_BIN_DEFAULT = {**_SIGNAL_DEFAULT, "bin_size": None, "during": None, "exclude": times.DEFAULT_EXCLUDE}
_ROUND_SIZES = (0.05, 0.1, 0.2, 0.25, 0.5, 1.0)
_JITTER = 1.2
_ROI_COLUMNS = """
    -> [nullable] DeltaF.proj(dff_params="params")
    n_rois     : int32
    rois       : <npy@arrays>   # in the order of the result
    roi_traces : <npy@arrays>   # the series that each comes from
    data_unit  : varchar(64)
"""
_SCORE_COLUMNS = f"""
    peak_value = null : float64
    mean_value = null : float64   # in the visited bins
    {mapping.CELL_COLUMNS}
"""
_TIMED = "start IS NOT NULL AND stop > start"


@dataclass(frozen=True)
class _Inputs:
    signals: list[Signal]  # with known frame times
    columns: dict[str, Any]  # _ROI_COLUMNS

    def frames(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sorted frame times with (roi, frame) values, for a few ROIs at a time."""
        for signal in self.signals:
            order = np.argsort(signal.times, kind="stable")[: np.isfinite(signal.times).sum()]
            for _, traces in signal.blocks():
                yield signal.times[order], traces.take(order, axis=1)

    def bin_size(self, given: float | None) -> float:
        needed = _JITTER * max(calcium.frame_period(signal.times) for signal in self.signals)
        return given or next((size for size in _ROUND_SIZES if size >= needed), float(np.ceil(needed)))

    def mean_columns(self, bins: Bins, shape: tuple[int, ...], selected: np.ndarray) -> dict[str, Any]:
        def means() -> Iterator[np.ndarray]:
            for frame_times, traces in self.frames():
                kept = np.flatnonzero(intervals.contains(with_rounding_margin(selected), frame_times))
                chosen, places = bins.locate(frame_times[kept])
                for trace in traces:
                    yield binning.mean_values(trace[kept[chosen]], places, bins)

        stored = activity.cell_by_cell((*shape, self.columns["n_rois"]), np.float32, means, "The means")
        return {**self.columns, "bin_size": bins.size, "means": stored}


def _inputs(key: dict[str, Any], params: dict[str, Any]) -> _Inputs:
    if is_dff := params["signal_kind"] == "dff":
        signals = dff_signals(key | {"params": params["dff_params"]})
    else:
        signals = stored_signals(key, [params["signal_kind"]], params["from_traces"], _TIMED)
    signals = sorted((s for s in signals if calcium.frame_period(s.times) > 0), key=lambda s: s.rois[0])
    if len(units := {signal.unit for signal in signals}) > 1:
        raise NeurojointError(
            f"The traces of this session are in different units ({', '.join(sorted(units))}). "
            "Add a parameter set whose from_traces names one series."
        )
    rois = np.concatenate([signal.rois for signal in signals])
    columns = {
        "dff_params": params["dff_params"] if is_dff else None,
        "n_rois": len(rois),
        "rois": rois,
        "roi_traces": np.array([signal.row["traces"] for signal in signals for _ in signal.rois]),
        "data_unit": signals[0].unit,
    }
    return _Inputs(signals, columns)


def _has_signal(parameters: Any) -> str:
    """Traces without frame times cannot be placed in time or space, so they make no job."""
    stored = has_traces(
        parameters, f"p.signal_kind <> 'dff' AND CONCAT(t.kind) = CONCAT(p.signal_kind) AND {_TIMED}"
    )
    timed = f"""EXISTS (SELECT 1 FROM {imaging.Traces.full_table_name} s
        WHERE s.subject = t.subject AND s.session = t.session AND s.traces = t.traces AND {_TIMED})"""
    return f"{stored} OR signal_kind = 'dff' AND {times.exists(DeltaF.Series, timed, dff_params='t.params')}"


def _check_signal(values: dict[str, Any]) -> None:
    if values["signal_kind"] == "dff":
        require(values["from_traces"] is None, "for dff, from_traces belongs in the set of DeltaF")
        DeltaF.parameters.values(values["dff_params"])


def _check_bins(values: dict[str, Any]) -> None:
    _check_signal(values)
    trials.check_bins(values)


def _roi_coordinates(row: dict[str, Any]) -> dict[str, Any]:
    return {"roi": row["rois"].load(), "traces": ("roi", row["roi_traces"].load())}


@schema
class BinnedTracesParams(ParameterTable):
    definition = f"""
    # What BinnedTraces averages
    {PARAMS_COLUMNS}
    {_SIGNAL_COLUMNS}
    {_BIN_SIZE_COLUMN}
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = _BIN_DEFAULT
    check = staticmethod(_check_bins)


@schema
class BinnedTraces(Computed):
    definition = f"""
    # The traces of all ROIs in the same time bins, over a whole session
    -> Session
    -> BinnedTracesParams
    ---
    {_ROI_COLUMNS}
    n_bins     : int64
    first_edge : float64        # s; a multiple of the bin size
    bin_size   : float64        # s
    means      : <npy@arrays>   # (time, roi); NaN where a bin has no frame
    {CODE_VERSION_COLUMN}
    """
    parameters = BinnedTracesParams

    @property
    def key_source(self) -> Any:
        return activity.jobs_of(
            self.parameters, _has_signal(self.parameters), times.has_event_type(self.parameters)
        )

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        inputs = _inputs(key, params)
        frames = np.concatenate([signal.times for signal in inputs.signals])
        extent = np.nanmin(frames), np.nanmax(frames) + 8 * tolerance(frames)
        bins = Bins.covering(*extent, inputs.bin_size(params["bin_size"]))
        columns = inputs.mean_columns(bins, (bins.count,), times.selected_intervals(key, params))
        write.add(type(self), [self.stamped(key, n_bins=bins.count, first_edge=bins.starts[0], **columns)])

    def to_xarray(self, start: float | None = None, stop: float | None = None) -> xr.DataArray:
        """(time, roi), optionally of the bins whose centres lie from `start` up to `stop`."""
        import xarray as xr

        row = series.one_row(self)
        window, _, centers = activity.bins_between(row, start, stop)
        means = activity.as_floats(row["means"], window, "Fetch a part, with to_xarray(start, stop).")
        coordinates = {"time": activity.seconds("time", centers), **_roi_coordinates(row)}
        attrs = activity.attributes(row, row["data_unit"], "bin_size")
        return xr.DataArray(means, coordinates, ("time", "roi"), "activity", attrs)


@schema
class TraceTensorParams(ParameterTable):
    definition = f"""
    # What TraceTensor aligns and averages
    {PARAMS_COLUMNS}
    {_SIGNAL_COLUMNS}
    {_BIN_SIZE_COLUMN}
    {trials.ALIGN_COLUMNS}
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = _BIN_DEFAULT | trials.DEFAULT_ALIGNMENT
    check = staticmethod(_check_bins)


@schema
class TraceTensor(Computed):
    definition = f"""
    # The traces of all ROIs around one moment of each trial
    -> Session
    -> TraceTensorParams
    ---
    {_ROI_COLUMNS}
    {trials.ALIGNED_COLUMNS}
    means : <npy@arrays>   # (trial, time, roi); NaN where a bin has no frame
    {CODE_VERSION_COLUMN}
    """
    parameters = TraceTensorParams

    @property
    def key_source(self) -> Any:
        needs = (_has_signal, times.has_event_type, trials.can_align)
        return activity.jobs_of(self.parameters, *(need(self.parameters) for need in needs))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        inputs, aligned = _inputs(key, params), trials.alignment(key, params)
        window = params["window_start"], params["window_stop"]
        bins = Bins.around(aligned["align_times"], *window, inputs.bin_size(params["bin_size"]))
        columns = inputs.mean_columns(bins, bins.shape, times.selected_intervals(key, params))
        write.add(type(self), [self.stamped(key, **aligned, **columns)])

    def to_xarray(self) -> xr.DataArray:
        """(trial, time, roi). A trial with nothing to align to is NaN, and so is a bin without a frame."""
        import xarray as xr

        row = series.one_row(self)
        means = activity.as_floats(row["means"], ..., "Use a parameter set with a larger bin_size.")
        coordinates = trials.aligned_coordinates(row, means.shape[1]) | _roi_coordinates(row)
        attrs = activity.attributes(row, row["data_unit"], "bin_size", "event_type", "row_kind")
        return xr.DataArray(means, coordinates, ("trial", "time", "roi"), "activity", attrs)


@schema
class TraceMapParams(ParameterTable):
    definition = f"""
    # How TraceMap bins, filters and smooths
    {PARAMS_COLUMNS}
    {_SIGNAL_COLUMNS}
    {mapping.PARAMETER_COLUMNS}
    """
    default = _SIGNAL_DEFAULT | mapping.DEFAULT | {"field_min_peak": 0.1}

    @classmethod
    def check(cls, values: dict[str, Any]) -> None:
        _check_signal(values)
        mapping.check(values)


@schema
class TraceMap(Computed):
    definition = f"""
    # The mean of the trace of every ROI over space
    -> Session
    -> TraceMapParams
    ---
    {_ROI_COLUMNS}
    {mapping.MAP_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = TraceMapParams

    class ROI(Part):
        definition = f"""
        # The scores of the map of one ROI
        -> master
        -> imaging.ROI
        ---
        {_SCORE_COLUMNS}
        """

    class Field(Part):
        definition = f"""
        # A place field
        -> master
        -> imaging.ROI
        {mapping.FIELD_COLUMNS}
        """

    class Condition(Part):
        definition = f"""
        # The scores of the map of one ROI in one condition of split_by
        -> master
        -> imaging.ROI
        {mapping.CONDITION_COLUMNS}
        {_SCORE_COLUMNS}
        """

    @property
    def key_source(self) -> Any:
        return activity.jobs_of(
            self.parameters, _has_signal(self.parameters), *mapping.needs(self.parameters)
        )

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        inputs = _inputs(key, params)
        blocks = [(frame_times, traces.astype(np.float32)) for frame_times, traces in inputs.frames()]

        def activity_of(track: Track, selected: np.ndarray) -> list[maps.Activity]:
            groups, first = [], 0
            for frame_times, traces in blocks:
                found = maps.trace_activity(
                    track, frame_times, traces, calcium.frame_period(frame_times), selected
                )
                groups += [replace(group, members=first + group.members) for group in found]
                first += len(traces)
            return groups

        mapped, rois = mapping.compute(key, params, activity_of, "value", write), inputs.columns["rois"]
        write.add(type(self), [self.stamped(key, **inputs.columns, **mapped.columns)])
        parts = {
            TraceMap.ROI: mapped.cells,
            TraceMap.Field: mapped.fields,
            TraceMap.Condition: mapped.conditions,
        }
        for part, rows in parts.items():
            write.add(part, ({**key, "roi": rois[cell], **row} for cell, row in rows))

    def to_xarray(self, *, split: bool = False) -> xr.DataArray:
        """(roi, x[, y]), NaN in unvisited bins; with `split`, (condition, roi, x[, y])."""
        row = series.one_row(self)
        return mapping.labelled(row, _roi_coordinates(row), "activity", row["data_unit"], split)
