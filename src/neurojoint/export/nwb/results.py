"""Computed results, which arrive as labelled arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pynwb
from hdmf.common import DynamicTable, DynamicTableRegion

from neurojoint import nwb_manifest
from neurojoint.errors import UsageError
from neurojoint.export.nwb import ephys, streams
from neurojoint.export.nwb.draft import Draft
from neurojoint.export.nwb.tables import TableBuilder
from neurojoint.records import Recording, Timing, flatten_properties

if TYPE_CHECKING:
    import xarray as xr

_MODULE = "/processing/ecephys"


def add_result(draft: Draft, name: str, array: xr.DataArray) -> None:
    """The dimensions say what it is. Its `channel`, `unit` and `trial` count in the session's lists."""
    writers = {
        ("time", "channel"): _add_lfp,
        ("unit", "x"): _add_rate_maps,
        ("unit", "x", "y"): _add_rate_maps,
        ("time", "unit"): _add_binned_spikes,
        ("trial", "time", "unit"): _add_trial_tensor,
    }
    dimensions = tuple(map(str, array.dims))
    if dimensions not in writers:
        raise UsageError(
            f"{name!r} has the dimensions {dimensions}; an NWB file takes one of {list(writers)}."
        )
    if array.size:
        writers[dimensions](draft, name, array)
    else:
        draft.warnings.append(f"The result {name!r} is empty, and was left out.")


def _add_lfp(draft: Draft, name: str, lfp: xr.DataArray) -> None:
    is_microvolts = lfp.attrs.get("units", "uV") in ("uV", "µV", "μV")
    recording = Recording(
        name=name,
        kind="lfp",
        data=lfp.variable,  # type: ignore[arg-type]  # it slices like an array, and loads only the slice
        timing=_timing(lfp),
        channels=lfp["channel"].values,
        unit="uV" if is_microvolts else "unknown",
        description=_describe("Local field potential", lfp),
        properties=flatten_properties(lfp.attrs),
    )
    ephys.add_recording(draft, recording)


def _add_rate_maps(draft: Draft, name: str, maps: xr.DataArray) -> None:
    table, name = _result_table(draft, name, maps, draft.units)
    table.add("rate_map", f"Hz, as {maps.dims[1:]}; NaN where the animal did not stay", maps.values)
    for key, coordinate in maps.coords.items():
        if coordinate.dims == ("unit",) and key != "unit" and coordinate.dtype.kind in "biuf":
            table.add(table.free_name(str(key)), f"The unit's {key}", coordinate.values)
    draft.module("ecephys").add(table.build(name=name, description=_describe("Rate maps", maps)))
    shared = [
        key for key, coordinate in maps.coords.items() if coordinate.ndim and "unit" not in coordinate.dims
    ]
    _add_axes(draft, name, maps, shared)


def _add_binned_spikes(draft: Draft, name: str, counts: xr.DataArray) -> None:
    name, entry = draft.place(_MODULE, name, role="result")
    draft.module("ecephys").add(
        pynwb.TimeSeries(
            name=name,
            description=_describe("Spike counts as (time, unit); NaN where nothing was recorded", counts),
            comments=f"The columns are these rows of the table of units: {counts['unit'].values.tolist()}",
            data=streams.streamed(counts.variable, compress=True),
            unit="spikes",
            **streams.clock(draft, name, _timing(counts), entry),
        )
    )


def _add_trial_tensor(draft: Draft, name: str, counts: xr.DataArray) -> None:
    table, name = _result_table(draft, name, counts, draft.file.trials)
    table.add(
        "counts", "Spike counts as (time, unit); NaN where missing", streams.streamed(counts.variable, True)
    )
    draft.module("ecephys").add(
        table.build(name=name, description=_describe("Spike counts by trial", counts))
    )
    _add_axes(draft, name, counts, ["time", "unit"])


def _result_table(draft: Draft, name: str, array: xr.DataArray, rows_of: Any) -> tuple[TableBuilder, str]:
    """A table with a row for each step along the array's first dimension, linked to the units or trials."""
    name, entry = draft.place(_MODULE, name, role="result")
    table, dimension = TableBuilder(DynamicTable, len(array), entry), str(array.dims[0])
    rows = array[dimension].values.astype(np.int64)
    table.add(dimension, f"The {dimension} of this row", rows, DynamicTableRegion, table=rows_of)
    return table, name


def _add_axes(draft: Draft, result: str, array: xr.DataArray, keys: list[Any]) -> None:
    """What all the rows of a result share, such as its bin centres, as a table of one row."""
    name, entry = draft.place(_MODULE, f"{result}_axes", role="copy")
    table = TableBuilder(DynamicTable, 1, entry)
    for key in keys:
        if array[key].dtype.kind in "biuf":
            description = _describe(f"{key}, along {array[key].dims}", array[key])
            table.add(table.free_name(str(key)), description, array[key].values[None])
    if keys:
        draft.module("ecephys").add(table.build(name=name, description=f"The axes of {result}"))


def _timing(array: xr.DataArray) -> Timing:
    times = array["time"].values
    try:
        return Timing.piecewise(times, tolerance=1e-4)
    except ValueError:
        return Timing.explicit(times)


def _describe(what: str, array: xr.DataArray) -> str:
    small = {key: np.asarray(value).tolist() for key, value in array.attrs.items() if np.size(value) <= 16}
    return f"{what}. {nwb_manifest.dumps(small)}" if small else what
