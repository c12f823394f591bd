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
from neurojoint.export.nwb.tables import OWN_ID, TableBuilder
from neurojoint.fileio import nwb_manifest
from neurojoint.lab.places import place_columns, places_of
from neurojoint.records import Recording, TimeSeries, Timing, Traces, flatten_properties

# A labelled array, whose dimensions say what it is. LFP and binned matrices can be too long for a
# time coordinate in memory, so they may also come as a Recording, a TimeSeries (units) or Traces (ROIs).
Result = xr.DataArray | Recording | TimeSeries | Traces

_AXES = ("unit", "roi", "trial", "channel")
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
    """The result names its channels, units, ROIs and trials by their ids."""
    rows = {axis: places_of(ids, draft.ids[axis]) for axis, ids in _ids_of(draft, result).items()}
    if gone := [axis for axis, places in rows.items() if (places < 0).any()]:
        draft.warnings.append(
            f"The result {name!r} was left out: it holds a {gone[0]} that the session no longer has. "
            "Delete it and run `neurojoint populate`."
        )
    elif isinstance(result, Recording):
        recording = dataclasses.replace(result, name=name)
        draft.warnings += place_columns(recording, draft.ids)
        if len(recording.channels):
            ephys.add_recording(draft, recording)
    elif isinstance(result, TimeSeries):
        columns = f"Columns, as {_unit_labels(draft, rows['unit'])}"
        _add_binned(draft, "ecephys", name, result, "Spike counts as (time, unit)", "spikes", columns)
    elif isinstance(result, Traces):
        columns = f"Columns: {', '.join(map(draft.roi_label, rows['roi']))}"
        _add_binned(draft, "ophys", name, result, "Mean activity as (time, roi)", result.unit, columns)
    elif not result.size:
        draft.warnings.append(f"The result {name!r} is empty, and was left out.")
    elif result.dims == ("time", "channel") and result.name in (None, "lfp"):
        add_result(draft, name, _as_recording(result))
    elif result.dims == ("time", "unit") and result.name in (None, "spike_count"):
        add_result(draft, name, _as_series(result))
    elif (known := _TABLES.get(result.dims)) and result.name in (None, known[0]):
        _add_table(draft, name, result, rows, known[1], known[2], with_texts=False)
    else:  # an array of any other computed table, with all its coordinates
        array = result if result.ndim else result.expand_dims("row")
        scalars = {str(key): one.item() for key, one in array.coords.items() if not one.ndim}
        _add_table(
            draft, name, array.assign_attrs(scalars), rows, "data", str(array.name or name), with_texts=True
        )


def _ids_of(draft: Draft, result: Result) -> dict[str, Any]:
    if isinstance(result, Recording):
        return {}
    if isinstance(result, TimeSeries):
        return {"unit": [*map(int, result.labels or draft.ids["unit"])]}
    if isinstance(result, Traces):
        return {"roi": result.rois}
    # Events, unlike trials, have no coordinate along the dimension `trial`.
    return {axis: result[axis].values for axis in _AXES if axis in result.dims and axis in result.coords}


def _rows_in_file(draft: Draft, axis: str, places: np.ndarray) -> tuple[Any, np.ndarray]:
    """The one table that holds them and their rows there, or else None and a label for each."""
    if axis in ("trial", "channel"):
        return draft.file.trials if axis == "trial" else draft.file.electrodes, places
    found = [(draft.units if axis == "unit" else draft.rois)[int(place)] for place in places]
    if axis == "unit" and len({table.name for table, _ in found}) == 1:
        return found[0][0], np.array([row for _, row in found], dtype=np.int64)
    return None, np.array([f"{table.name}[{row}]" for table, row in found], dtype=object)


def _unit_labels(draft: Draft, places: np.ndarray) -> str:
    table, rows = _rows_in_file(draft, "unit", places)
    if table is None:
        return f"tables and rows: {', '.join(rows)}"
    is_whole = np.array_equal(rows, np.arange(len(table)))
    return f"rows of the table of {table.name}: {'all' if is_whole else ', '.join(map(str, rows))}"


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
    draft: Draft,
    name: str,
    array: xr.DataArray,
    places: dict[str, np.ndarray],
    column: str,
    what: str,
    with_texts: bool,
) -> None:
    """A row for each unit, ROI or trial. What they share, such as bin centres, is a table of one row."""
    module = "ophys" if "roi" in array.dims else "ecephys"
    name, entry = draft.place(f"/processing/{module}", name, role="result")
    table, first = TableBuilder(DynamicTable, len(array), entry), str(array.dims[0])
    axes_name, axes_entry = draft.place(f"/processing/{module}", f"{name}_axes", role="copy")
    axes = TableBuilder(DynamicTable, 1, axes_entry)
    for axis, own in places.items():
        held_in, rows = _rows_in_file(draft, axis, own)
        meaning = f"Each {axis}'s " + ("table and row" if held_in is None else f"row in {held_in.name}")
        ids, id_meaning = array[axis].values, f"Each {axis}'s {OWN_ID}"
        if axis != first:
            axes.add(axis, meaning, rows[None])
            axes.add(f"{axis}_id", id_meaning, ids[None])
            continue
        if held_in is None:
            table.add_texts(axis, meaning, rows.tolist())
        else:
            table.add(axis, meaning, rows, DynamicTableRegion, table=held_in)
        table.add(f"{axis}_id", id_meaning, ids)
    table.add(column, f"{what}, as {array.dims[1:]}", streams.streamed(array.variable, compress=True))
    for key, coordinate in array.coords.items():
        is_text = coordinate.dtype.kind not in "biuf"
        if key in places or (is_text and not with_texts) or not coordinate.ndim:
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
