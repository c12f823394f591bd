"""The lab's own rate maps: CellExplorer's firingRateMap files and buzcode's cellinfo maps."""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import take
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.units import match_uids
from neurojoint.records import SourceMap

_MAX_ELEMENTS = 200_000_000
Rows = list[list[np.ndarray]]  # the map of each row and condition; empty where there is none


def read_maps(reading: Reading, name: str, struct: dict[str, Any]) -> bool:
    """Whether the struct held maps in a known layout. If not, it is left as it was."""
    fields = dict(struct)
    x, y = (matfile.vector(take(fields, f"{axis}_bins")) for axis in "xy")
    if "map" in fields:
        rows = _rows(fields.pop("map"), lambda entry: _states(entry, len(x), len(y)))
    else:
        rows = _rows(take(fields, "rateMaps"), _conditions)
    rates = _stacked(rows)
    if not rates:
        return False
    uids = matfile.vector(take(fields, "UID")).tolist()
    units = match_uids(reading, uids if len(uids) == len(rows) else [None] * len(rows))
    if not uids and reading.session.units and -1 in units and matfile.is_numeric(struct.get("map")):
        return False  # the first axis of this array is not the units
    if -1 in units:
        reading.note(f"{units.count(-1)} rows of the maps in {name} match none of the session's units.")
        fields["UID"] = np.array(uids)
    names = matfile.texts(matfile.field(fields, "stateNames", "labels"))
    names = names if len(names) == len(rates) else [""] * len(rates)
    conditions = [label or str(number) for number, label in enumerate(names, 1)]
    for key in ("countMaps", "occupancy"):
        if parts := _stacked(_rows(fields.get(key), _conditions)):
            fields[key] = np.stack(parts, axis=1) if len({part.shape for part in parts}) == 1 else parts
    if len({part.shape for part in rates}) == 1:
        pieces = [(name, np.stack(rates, axis=1), conditions)]
    else:  # mazes of different sizes
        pieces = [
            (f"{name}/{label}", part[:, None], [label]) for label, part in zip(conditions, rates, strict=True)
        ]
    for piece, array, labels in pieces:
        axes = {
            key: bins
            for key, bins, length in zip("xy", (x, y), array.shape[2:], strict=False)
            if len(bins) == length
        }
        unplaced = {f"{key}_bins": bins for key, bins in zip("xy", (x, y), strict=True) if key not in axes}
        reading.session.source_maps.append(
            SourceMap(
                name=piece,
                rates=array,
                units=np.array(units),
                conditions=labels,
                x=axes.get("x"),
                y=axes.get("y"),
                properties=reading.properties(fields | unplaced, name),
            )
        )
    return True


def _rows(value: Any, split: Any) -> Rows:
    if matfile.is_numeric(value) and value.ndim == 2:  # rows x bins
        return [[value.ravel()]] if 1 in value.shape else [[row] for row in value]
    if matfile.is_numeric(value):  # SciPy stacks a list of equal maps
        value = list(value)
    elif (
        isinstance(value, matfile.Cell) and len(value.shape) == 2 and min(value.shape) > 1
    ):  # units x conditions
        value = [value[row :: value.shape[0]] for row in range(value.shape[0])]
    return [split(entry) for entry in matfile.items(value)]


def _states(entry: Any, n_x: int, n_y: int) -> list[Any]:
    """CellExplorer: bins x states, or x by y by states."""
    if not matfile.is_numeric(entry):
        return _conditions(entry)
    if not entry.size:
        return []
    if n_y and entry.shape[:2] in ((n_x, n_y), (n_y, n_x)):
        grid = entry if entry.shape[:2] == (n_x, n_y) else entry.swapaxes(0, 1)
        return list(np.moveaxis(np.atleast_3d(grid), 2, 0))
    bins_last = entry.shape[1] == n_x != len(entry) or len(entry) == 1 != n_x
    return list(entry if bins_last else entry.T) if entry.ndim == 2 else [None]


def _conditions(entry: Any) -> list[Any]:
    """buzcode: a cell of maps, each a vector or a matrix with y down its rows."""
    return [
        (one.ravel() if one.size in one.shape else one.T) if matfile.is_numeric(one) else None
        for one in matfile.items(entry)
    ]


def _stacked(rows: Rows) -> list[np.ndarray]:
    """A (row, x[, y]) array for each condition, NaN where a row has no map; none if the shapes disagree."""
    n_conditions = max(map(len, rows), default=0)
    if any(one is None or one.ndim > 2 for row in rows for one in row):
        return []
    stacks = []
    for condition in range(n_conditions):
        present = {
            index: row[condition]
            for index, row in enumerate(rows)
            if condition < len(row) and row[condition].size
        }
        shapes = {one.shape for one in present.values()} or {(0,)}
        if len(shapes) > 1 or len(rows) * n_conditions * np.prod(shape := shapes.pop()) > _MAX_ELEMENTS:
            return []
        stacks.append(np.full((len(rows), *shape), np.nan))
        for index, one in present.items():
            stacks[-1][index] = one
    widest = max(stacks, key=np.size, default=None)
    if widest is None or not widest.size:
        return []
    return [stack if stack.size else np.full_like(widest, np.nan) for stack in stacks]
