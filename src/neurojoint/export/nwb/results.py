"""Computed results: LFP, and the maps and binned matrices of units and of ROIs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pynwb
import xarray as xr
from hdmf.common import DynamicTable, DynamicTableRegion

from neurojoint.export.nwb import ephys, streams
from neurojoint.export.nwb.draft import Draft, storable
from neurojoint.export.nwb.tables import TableBuilder
from neurojoint.fileio import nwb_manifest
from neurojoint.records import Recording, TimeSeries, Timing, Traces, flatten_properties

# A labelled array, whose dimensions say what it is. LFP and binned matrices can be too long for a
# time coordinate in memory, so they may also come as a Recording, a TimeSeries (units) or Traces (ROIs).
Result = xr.DataArray | Recording | TimeSeries | Traces

_RATE_MAPS = ("rate", "rate_map", "Rate maps in Hz; NaN in unvisited bins")
_TRACE_MAPS = ("activity", "activity", "Mean activity over space; NaN in unvisited bins")
# The arrays whose meaning is known, by their dimensions: their name, their column and its description.
_TABLES: dict[tuple, tuple[str, str, str]] = {
    **dict.fromkeys([("unit", "x"), ("unit", "x", "y")], _RATE_MAPS),
    **dict.fromkeys([("roi", "x"), ("roi", "x", "y")], _TRACE_MAPS),
    ("trial", "time", "unit"): ("spike_count", "counts", "Aligned spike counts; NaN where missing"),
    ("trial", "time", "roi"): ("activity", "activity", "Aligned activity; NaN where missing"),
}


def add_result(draft: Draft, name: str, result: Result) -> None:
    """The result's `channel`, `unit`, `roi` and `trial` count in the session's lists."""
    if isinstance(result, Recording):
        ephys.add_recording(draft, dataclasses.replace(result, name=name))
    elif isinstance(result, TimeSeries):
        columns = f"Columns, as rows of the table of units: {', '.join(result.labels or ['all'])}"
        _add_binned(draft, "ecephys", name, result, "Spike counts as (time, unit)", "spikes", columns)
    elif isinstance(result, Traces):
        columns = f"Columns: {', '.join(map(draft.roi_label, result.rois))}"
        _add_binned(draft, "ophys", name, result, "Mean activity as (time, roi)", result.unit, columns)
    elif not result.size:
        draft.warnings.append(f"The result {name!r} is empty, and was left out.")
    elif result.dims == ("time", "channel") and result.name in (None, "lfp"):
        add_result(draft, name, _as_recording(result))
    elif result.dims == ("time", "unit") and result.name in (None, "spike_count"):
        add_result(draft, name, _as_series(result))
    elif (known := _TABLES.get(result.dims)) and result.name in (None, known[0]):
        _add_table(draft, name, result, known[1], known[2], with_texts=False)
    else:  # an array of any other computed table, with all its coordinates
        array = result if result.ndim else result.expand_dims("row")
        scalars = {str(key): one.item() for key, one in array.coords.items() if not one.ndim}
        _add_table(draft, name, array.assign_attrs(scalars), "data", str(array.name or name), with_texts=True)


def describe(what: str, details: Mapping[Any, Any]) -> str:
    small = {key: np.asarray(value).tolist() for key, value in details.items() if np.size(value) <= 16}
    return f"{what}. {nwb_manifest.dumps(small)}" if small else what


def _as_recording(lfp: xr.DataArray) -> Recording:
    samples: Any = lfp.variable  # slices like an array, and loads only the slice
    return Recording(
        name="lfp",
        kind="lfp",
        data=samples,
        timing=_timing(lfp),
        channels=lfp["channel"].values,
        unit="uV" if lfp.attrs.get("units", "uV") in ("uV", "µV", "μV") else "unknown",
        description=describe("Local field potential", lfp.attrs),
        properties=flatten_properties(lfp.attrs),
    )


def _as_series(counts: xr.DataArray) -> TimeSeries:
    samples: Any = counts.variable
    labels, details = [str(unit) for unit in counts["unit"].values], flatten_properties(counts.attrs)
    return TimeSeries(name="counts", data=samples, timing=_timing(counts), labels=labels, properties=details)


def _timing(array: xr.DataArray) -> Timing:
    try:
        return Timing.piecewise(array["time"].values, tolerance=1e-4)
    except ValueError:
        return Timing.explicit(array["time"].values)


def _add_binned(
    draft: Draft, module: str, name: str, binned: TimeSeries | Traces, what: str, unit: str, columns: str
) -> None:
    name, entry = draft.place(f"/processing/{module}", name, role="result")
    what += ", timed at the centres of the bins; NaN where missing"
    draft.module(module).add(
        pynwb.TimeSeries(
            name=name,
            description=describe(what, binned.properties),
            comments=storable(columns),
            data=streams.streamed(binned.data, compress=True),
            unit=storable(unit),
            **streams.clock(draft, name, binned.timing, entry),
        )
    )


def _add_table(
    draft: Draft, name: str, array: xr.DataArray, column: str, what: str, with_texts: bool
) -> None:
    """A row for each unit, ROI or trial. What they share, such as bin centres, is a table of one row."""
    module = "ophys" if "roi" in array.dims else "ecephys"
    name, entry = draft.place(f"/processing/{module}", name, role="result")
    table, first = TableBuilder(DynamicTable, len(array), entry), str(array.dims[0])
    rows_of = {"unit": draft.units, "trial": draft.file.trials}.get(first)
    if first == "roi":  # they may be in several tables, which a region cannot point into
        table.add_texts(first, "The ROI's table and row", [*map(draft.roi_label, array[first].values)])
    elif rows_of is not None and first in array.coords:  # events, unlike trials, have no such numbers
        rows = array[first].values.astype(np.int64)
        table.add(first, f"The {first} of this row", rows, DynamicTableRegion, table=rows_of)
    table.add(column, f"{what}, as {array.dims[1:]}", streams.streamed(array.variable, compress=True))
    axes_name, axes_entry = draft.place(f"/processing/{module}", f"{name}_axes", role="copy")
    axes = TableBuilder(DynamicTable, 1, axes_entry)
    if "roi" in array.dims[1:]:
        labels = np.array([[*map(draft.roi_label, array["roi"].values)]], dtype=object)
        axes.add("roi", "Each ROI's table and row", labels)
    for key, coordinate in array.coords.items():
        is_text = coordinate.dtype.kind not in "biuf"
        is_written = key == "roi" or (key == first and rows_of is not None)
        if is_written or (is_text and not with_texts) or not coordinate.ndim:
            continue
        values = coordinate.values.astype(str).astype(object) if is_text else coordinate.values
        description = describe(f"{key}, along {coordinate.dims}", coordinate.attrs)
        if coordinate.dims[0] == first:
            table.add(str(key), description, values)
        else:
            axes.add(str(key), description, values[None])
        if "edges" in coordinate.attrs:
            axes.add(f"{key}_edges", f"The edges of the bins in {key}", np.array([coordinate.attrs["edges"]]))
    draft.module(module).add(table.build(name=name, description=describe(what, array.attrs)))
    draft.module(module).add(axes.build(name=axes_name, description=f"The axes of {name}"))
