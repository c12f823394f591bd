"""What the maps of units and of ROIs share: their parameters, and the way from a result to rows and back."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from neurojoint.analysis import limits, maps
from neurojoint.analysis.spatial import ScoredMaps
from neurojoint.database.definitions import definition_of, master_of
from neurojoint.database.tables import xr
from neurojoint.database.tables.parameters import ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError
from neurojoint.schemas.derived import binned
from neurojoint.schemas.derived.inputs import Key, Row, times

_IMPROVED = {
    "clean_tracking": True,
    "fit_grid": True,
    "peak_min_dwell": 0.2,
    "field_min_contrast": 2.0,
    "field_alpha": 0.05,
}
DEFAULT = {
    **_IMPROVED,
    **dict.fromkeys(("bin_width", "min_speed", "position", "axes", "x_min", "x_max", "y_min", "y_max")),
    **dict.fromkeys(("max_gap", "direction", "split_by", "during")),
    "bins": 40,
    "smooth": 1.5,
    "min_occupancy": 0.05,
    "exclude": times.DEFAULT_EXCLUDE,
    "field_threshold": 0.3,
    "field_min_bins": 4,
    "field_min_dwell": 1.0,
    "shuffles": 0,
    "seed": 0,
}


class MapParameters(ParameterTable):
    earlier = dict.fromkeys(_IMPROVED)
    improvement = "cleaned tracking and a test of place fields"

    @classmethod
    def defaults_for(cls, values: Row) -> Row:
        """A filter at 0 takes with it those that do the same job, so all at 0 give the plain histogram."""
        is_plain = values["smooth"] == 0 and values["min_speed"] == 0
        unwanted = ["clean_tracking", "fit_grid"] * is_plain
        return dict.fromkeys(unwanted + ["peak_min_dwell"] * (is_plain or values["min_occupancy"] == 0))

    @classmethod
    def check(cls, values: Row) -> None:
        _check(values)


def _check(values: Row) -> None:
    require(1 <= values["bins"] <= 2048, "bins must be from 1 to 2048")
    for name in (
        "smooth",
        "min_speed",
        "min_occupancy",
        "field_min_peak",
        "field_min_dwell",
        "peak_min_dwell",
        "shuffles",
        "seed",
    ):
        require((values[name] or 0) >= 0, f"{name} cannot be negative")
    for name in ("bin_width", "max_gap", "field_min_bins"):
        require(values[name] is None or values[name] > 0, f"{name} must be above 0")
    for axis in "xy":
        low, high = values[f"{axis}_min"], values[f"{axis}_max"]
        require(low is None or high is None or low < high, f"{axis}_min must be below {axis}_max")
    require(
        values["axes"] in (None, "xy") or values["y_min"] is values["y_max"] is None,
        "the one axis of a 1-D map is called x, so its range is x_min and x_max",
    )
    require(0 < values["field_threshold"] <= 1, "field_threshold is a share of the peak, from 0 to 1")
    require(
        values["field_alpha"] is None or 0 < values["field_alpha"] <= 1, "field_alpha must be from 0 to 1"
    )
    require(
        values["field_min_contrast"] is None or values["field_min_contrast"] >= 1,
        "field_min_contrast must be 1 or more",
    )
    require(values["smooth"] <= 1000 and values["shuffles"] <= 100_000, "smooth or shuffles is too large")
    times.warn_of_unknown_events(values)


def add_rows(
    write: Write, row: Row, key: Key, result: ScoredMaps, position: Row, cells: Any, ids: Iterable[int]
) -> None:
    """Adds the master's `row` with the maps, and the rows of its parts. `cells` is the part of scores."""
    table, name = master_of(cells), definition_of(cells).key[-1]
    layout = result.layout
    keys = [{**key, name: one} for one in ids]
    row = row | {f"{axis}_edges": edges for axis, edges in zip("xy", layout.grid.edges, strict=False)}
    row |= {"position": position["position"], "position_unit": position["data_unit"]}
    row |= {"speed_threshold": layout.speed_threshold, "field_numbers": result.field_numbers}
    row |= {"rejected_duration": layout.rejected, "x_wraps": layout.grid.wraps}
    row |= {"maps": result.values, "occupancy": result.occupancy}
    by_condition = []
    if result.conditions is not None:
        shape = (len(result.conditions), *result.values.shape)
        limits.check_size(shape, 4 * limits.IN_MEMORY, "The maps of split_by", "Use fewer bins, or one axis.")
        values, occupancy, numbers = (write.batch.allocate(shape, dtype) for dtype in ("f4", "f4", "i4"))
        for number, (label, compute) in enumerate(result.conditions.items()):
            part, condition = compute(), {"condition_number": number, "condition_name": str(label)}
            values.write(number, part.values[None])
            occupancy.write(number, part.occupancy[None])
            numbers.write(number, part.field_numbers[None])
            by_condition += [own | condition | scores for own, scores in zip(keys, part.scores, strict=True)]
        row |= {"condition_maps": values, "condition_occupancy": occupancy, "condition_fields": numbers}
        row["conditions"] = np.array(list(result.conditions))
    write.add(table, [row])
    write.add(cells, (own | scores for own, scores in zip(keys, result.scores, strict=True)))
    write.add(
        table.Field, (own | one for own, found in zip(keys, result.fields, strict=True) for one in found)
    )
    write.add(table.Condition, by_condition)


def labelled(row: Row, cells: Row, name: str, units: str, split: bool) -> xr.DataArray:
    """`cells` holds the coordinates of the units or ROIs, the dimension's own first."""
    edges = {axis: row[f"{axis}_edges"].load() for axis in "xy" if row[f"{axis}_edges"] is not None}
    dims = [next(iter(cells)), *edges]
    coordinates = dict(cells)
    for axis, centers in zip(edges, maps.Grid(list(edges.values())).centers, strict=True):
        coordinates[axis] = (axis, centers, {"units": row["position_unit"], "edges": edges[axis]})
    if not split:
        values, occupancy = row["maps"].load(), row["occupancy"].load()
        coordinates["field"] = (dims, row["field_numbers"].load())
    elif row["conditions"] is None:
        raise UsageError(f"The parameter set {row['params']!r} has no split_by. Add one that has.")
    else:
        values, occupancy = row["condition_maps"].load(), row["condition_occupancy"].load()
        dims, coordinates["condition"] = ["condition", *dims], row["conditions"].load()
        coordinates["field"] = (dims, row["condition_fields"].load())
    coordinates["occupancy"] = (dims, occupancy, {"units": "s"})
    attrs = binned.attributes(row, units, "position", "speed_threshold")
    # DataArray's own constructor would copy the coordinates, which are as large as the maps.
    return xr.Dataset({name: (dims, values, attrs)}, coordinates)[name]
