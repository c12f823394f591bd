"""What the maps of units and of ROIs share: parameters, columns, and the way from a position to rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import fields, intervals, limits, maps, tracking
from neurojoint.database.tables import series
from neurojoint.database.tables.parameters import require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError
from neurojoint.schemas.derived.inputs import activity, times, trials
from neurojoint.schemas.derived.inputs.times import Key
from neurojoint.schemas.session import Position, session_of

if TYPE_CHECKING:
    import xarray as xr

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_AUTOMATIC_CM_PER_S, _AUTOMATIC_SHARE_PER_S = 2.0, 0.02

CellRows = Iterable[tuple[int, dict[str, Any]]]  # each with the place of its cell among the maps

PARAMETER_COLUMNS = f"""
    bins             : int32          # along each axis
    bin_width = null : float64        # in the unit of the position; takes the place of bins
    smooth           : float64        # sigma of a Gaussian, in bins
    min_speed = null : float64        # position units per s; null for 2 cm/s, or 2 percent of the range
    min_occupancy    : float64        # s; a bin with less counts as unvisited
    position = null  : varchar(128)   # null for the main one
    axes = null      : enum('xy', 'x', 'y', 'linear')   # null for xy, or x if that is all there is
    x_min = null     : float64        # null for the least that the position reaches
    x_max = null     : float64        # null for the most
    y_min = null     : float64        # as x_min, for the second axis of a map
    y_max = null     : float64        # as x_max
    max_gap = null   : float64        # s between samples that is a gap; null for 0.25, or 2.5 usual steps
    direction = null : enum('increasing', 'decreasing')   # only while moving this way along the first axis
    split_by = null  : varchar(160)   # also per direction, state, epoch, trial, trial_type or trial property
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    field_threshold  : float64        # share of the peak that the bins of a field reach
    field_min_peak   : float64        # in the unit of the map
    field_min_bins   : int32          # the smallest field
    field_min_dwell  : float64        # s that the animal spent in a field
    shuffles         : int32          # for p_value; 0 for no test
    seed             : int32          # of the shuffles
"""
DEFAULT = {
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
MAP_COLUMNS = """
    -> Position
    position_unit              : varchar(64)
    speed_threshold            : float64        # as applied, in position_unit per s
    x_edges                    : <npy@arrays>
    y_edges = null             : <npy@arrays>
    maps                       : <npy@arrays>   # (cell, x[, y]); NaN in unvisited bins
    occupancy                  : <npy@arrays>   # (cell, x[, y]) s, unsmoothed
    field_numbers              : <npy@arrays>   # (cell, x[, y]): the field of each bin; -1 for none
    conditions = null          : <npy@arrays>   # what split_by found
    condition_maps = null      : <npy@arrays>   # (condition, cell, x[, y])
    condition_occupancy = null : <npy@arrays>
    condition_fields = null    : <npy@arrays>   # as field_numbers
"""
CELL_COLUMNS = """
    dwell_time                 : float64   # s in the visited bins
    spatial_information = null : float64   # bits per spike, or per unit of activity; null when silent
    sparsity = null            : float64   # 1 for a flat map, near 0 for one small field
    peak_x = null              : float64
    peak_y = null              : float64
    stability = null           : float64   # correlation between the maps of the two halves of the time
    n_fields                   : int32
    p_value = null             : float64   # of spatial_information among the shuffles
"""
CONDITION_COLUMNS = """
    condition_number : int32           # from 0
    ---
    condition_name   : varchar(4000)   # what split_by found
"""
FIELD_COLUMNS = """
    field                 : int32     # from 0, highest first
    ---
    field_peak            : float64   # in the unit of the map
    field_peak_x          : float64
    field_peak_y = null   : float64
    field_center_x        : float64   # weighted by the map
    field_center_y = null : float64
    field_bins            : int32
    field_size            : float64   # a length or an area, in the unit of the position
"""


def check(values: dict[str, Any]) -> None:
    require(1 <= values["bins"] <= 2048, "bins must be from 1 to 2048")
    for name in (
        "smooth",
        "min_speed",
        "min_occupancy",
        "field_min_peak",
        "field_min_dwell",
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
    require(values["smooth"] <= 1000 and values["shuffles"] <= 100_000, "smooth or shuffles is too large")
    times.warn_of_unknown_events(values)


def needs(parameters: Any) -> list[str]:
    """Restrictions for `Session * parameters`: the session has the position, events and trials named."""
    usable = """(t.position = p.position OR p.position IS NULL AND t.is_main)
        AND t.start IS NOT NULL AND t.n_samples > 1
        AND (t.n_dimensions > 1 OR p.axes IS NULL OR p.axes IN ('x', 'linear'))"""
    split = f"split_by = 'direction' OR {trials.can_split_time()}"
    return [times.exists(Position, usable, parameters), times.has_event_type(parameters), split]


@dataclass(frozen=True)
class _Scored:
    """The maps of all cells over one selection of time, with their fields."""

    whole: maps.Maps
    grid: maps.Grid
    cell_fields: tuple[list[fields.Field], ...]
    field_numbers: np.ndarray

    @classmethod
    def of(cls, whole: maps.Maps, grid: maps.Grid, params: dict[str, Any]) -> _Scored:
        rules = fields.FieldRules(
            *(params[f"field_{n}"] for n in ("threshold", "min_peak", "min_bins", "min_dwell"))
        )
        cells = zip(whole.values, whole.occupancy, strict=True)
        found, numbers = zip(*(fields.find_fields(*cell, grid, rules) for cell in cells), strict=True)
        return cls(whole, grid, found, np.array(numbers, np.min_scalar_type(-1 - max(map(len, found)))))

    def cell_rows(self, quantity: str) -> CellRows:
        values, occupancy = self.whole.values, self.whole.occupancy
        information, sparsity = maps.information(values, occupancy), maps.sparsity(values, occupancy)
        for cell, found in enumerate(self.cell_fields):
            highest, where = maps.peak(values[cell], self.grid)
            row = {
                "dwell_time": occupancy[cell][~np.isnan(values[cell])].sum(),
                "spatial_information": information[cell],
                "sparsity": sparsity[cell],
                f"peak_{quantity}": highest,
                f"mean_{quantity}": self.whole.mean[cell],
                **_by_axis("peak", where),
                "stability": self.whole.stability[cell],
                "n_fields": len(found),
                "p_value": self.whole.p_value[cell],
            }
            yield cell, row

    def field_rows(self) -> CellRows:
        for cell, found in enumerate(self.cell_fields):
            for number, field in enumerate(found):
                places = _by_axis("field_peak", field.peak_at) | _by_axis("field_center", field.center)
                sizes = {"field_peak": field.peak, "field_bins": field.n_bins, "field_size": field.size}
                yield cell, {"field": number, **places, **sizes}


def _by_axis(prefix: str, values: list[float]) -> dict[str, float]:
    return {f"{prefix}_{axis}": value for axis, value in zip("xy", values, strict=False)}


# The activity of every cell along a track, within some intervals.
ActivityOf = Callable[[tracking.Track, np.ndarray], list[maps.Activity]]


@dataclass(frozen=True)
class Mapped:
    columns: dict[str, Any]  # MAP_COLUMNS
    cells: CellRows
    fields: CellRows
    conditions: CellRows


def compute(key: Key, params: dict[str, Any], activity_of: ActivityOf, quantity: str, write: Write) -> Mapped:
    """`quantity` ends the names of the columns for a map's peak and mean."""
    chosen = {"position": params["position"]} if params["position"] else {"is_main": True}
    row = (Position & session_of(key) & chosen).fetch1()
    sample_times = series.timing_of(row).times()
    order = np.argsort(sample_times, kind="stable")
    position = row["data"].load()[order]
    track = tracking.Track.of(sample_times[order], _on_axes(position, params["axes"]), params["max_gap"])
    ranges = [(params[f"{axis}_min"], params[f"{axis}_max"]) for axis in "xy"]
    grid = maps.Grid.over(track.position, params["bins"], ranges, params["bin_width"])
    places, threshold = grid.locate(track.position), _speed_threshold(params, row["data_unit"], track)
    if threshold:
        places[~(np.linalg.norm(track.velocity(), axis=1) >= threshold * (1 - 1e-9))] = grid.size
    selected = times.selected_intervals(key, params)
    if params["direction"]:
        selected = intervals.intersect(selected, _directions(track)[params["direction"]])
    mapper = maps.Mapper(grid, places, params["smooth"], params["min_occupancy"])

    def scored(spans: np.ndarray, shuffles: int) -> _Scored:
        return _Scored.of(mapper.maps(activity_of(track, spans), shuffles, params["seed"]), grid, params)

    unsplit = scored(selected, params["shuffles"])
    columns = {
        "position": row["position"],
        "position_unit": row["data_unit"],
        "speed_threshold": threshold,
        **{f"{axis}_edges": edges for axis, edges in zip("xy", grid.edges, strict=False)},
        "maps": unsplit.whole.values,
        "occupancy": unsplit.whole.occupancy,
        "field_numbers": unsplit.field_numbers,
    }
    split_rows: CellRows = []
    if split_by := params["split_by"]:
        conditions = _directions(track) if split_by == "direction" else trials.time_conditions(key, split_by)
        # Rotating a single pass through a field only moves the field.
        shuffles = 0 if split_by == "trial" else params["shuffles"]
        parts = (scored(intervals.intersect(selected, spans), shuffles) for spans in conditions.values())
        split_columns, split_rows = _split(
            list(conditions), parts, unsplit.field_numbers.shape, quantity, write
        )
        columns |= split_columns
    return Mapped(columns, unsplit.cell_rows(quantity), unsplit.field_rows(), split_rows)


def _on_axes(position: np.ndarray, axes: str | None) -> np.ndarray:
    if axes == "linear":
        return tracking.along_main_axis(position[:, :2])
    return position[:, {"x": slice(0, 1), "y": slice(1, 2)}.get(axes or "xy", slice(0, 2))]


def _speed_threshold(params: dict[str, Any], unit: str, track: tracking.Track) -> float:
    if params["min_speed"] is not None:
        return params["min_speed"]
    if unit == "cm":
        return _AUTOMATIC_CM_PER_S
    tracked = track.position[~np.isnan(track.position[:, 0])]
    return _AUTOMATIC_SHARE_PER_S * float(np.ptp(tracked, axis=0).max()) if len(tracked) else 0.0


def _directions(track: tracking.Track) -> dict[Any, np.ndarray]:
    heading = np.sign(track.velocity()[:, 0])
    return {name: track.intervals_of(heading == sign) for name, sign in _DIRECTIONS.items()}


def _split(
    names: list[Any], parts: Iterator[_Scored], shape: tuple[int, ...], quantity: str, write: Write
) -> tuple[dict[str, Any], CellRows]:
    shape = (len(names), *shape)
    limits.check_size(shape, 4 * limits.IN_MEMORY, "The maps of split_by", "Use fewer bins, or one axis.")
    values, occupancy, numbers = (write.batch.allocate(shape, dtype) for dtype in ("f4", "f4", "i4"))
    rows = []
    for number, (name, part) in enumerate(zip(names, parts, strict=True)):
        values.write(number, part.whole.values[None])
        occupancy.write(number, part.whole.occupancy[None])
        numbers.write(number, part.field_numbers[None])
        condition = {"condition_number": number, "condition_name": str(name)}
        rows += [(cell, row | condition) for cell, row in part.cell_rows(quantity)]
    stored = {"condition_maps": values, "condition_occupancy": occupancy, "condition_fields": numbers}
    return {"conditions": np.array(names), **stored}, rows


def labelled(row: dict[str, Any], cells: dict[str, Any], name: str, units: str, split: bool) -> xr.DataArray:
    """`cells` holds the coordinates of the units or ROIs, the dimension's own first."""
    import xarray as xr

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
    attrs = activity.attributes(row, units, "position", "speed_threshold")
    return xr.DataArray(values, coordinates, dims, name, attrs)
