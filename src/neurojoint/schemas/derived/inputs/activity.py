"""What the tables of spikes and traces share: their inputs, and the way their arrays are written and read."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from neurojoint.analysis import limits
from neurojoint.analysis.binning import Bins
from neurojoint.analysis.observation import Observation
from neurojoint.database.tables.expressions import restricted
from neurojoint.errors import UsageError
from neurojoint.records import LazyArray
from neurojoint.schemas.derived.inputs.detected import has_excluded_detections
from neurojoint.schemas.derived.inputs.times import Key, exists
from neurojoint.schemas.ephys import Unit
from neurojoint.schemas.session import Session, session_of

SMALLER = "Use a larger bin_size or a shorter window, and check the session for a stray timestamp."


def has_spikes() -> str:
    return exists(Unit, "t.observed_duration > 0")


def jobs_of(parameters: Any, *conditions: str, owner: Any = Session) -> Any:
    """Each row of `owner` with each parameter set, where the SQL conditions hold."""
    waits = (has_excluded_detections(name) for name in ("exclude", "discount") if name in parameters.default)
    return restricted(owner.proj() * parameters, *conditions, *waits).proj()


def observed_intervals(key: Key) -> list[np.ndarray]:
    """When each unit of a session was observed, in unit order: merged (interval, 2) arrays."""
    recorded = (Session & session_of(key)).fetch1("recorded")
    fallback = np.empty((0, 2)) if recorded is None else recorded.load()
    rows = (Unit & session_of(key)).proj("observed").to_dicts()
    return [fallback if row["observed"] is None else row["observed"].load() for row in rows]


def fetch_spikes(key: Key) -> tuple[list[np.ndarray], Observation]:
    """Every unit's spike times in unit order, and when each was observed."""
    trains = [row["spike_times"].load() for row in (Unit & session_of(key)).proj("spike_times").to_dicts()]
    return trains, Observation.of(observed_intervals(key), trains)


def cell_by_cell(
    shape: tuple[int, ...], dtype: Any, cells: Callable[[], Iterator[np.ndarray]], what: str
) -> LazyArray:
    """An array whose last axis is the unit or ROI. It goes to the store one of them at a time."""
    limits.check_size(shape[:-1], limits.IN_MEMORY, f"{what} of one cell", SMALLER)
    limits.check_size(shape, limits.IN_STORE, what, SMALLER)
    return LazyArray(
        shape=shape,
        dtype=np.dtype(dtype),
        blocks=lambda: (cell.reshape(*shape[:-1], 1) for cell in cells()),
        by_column=True,
    )


def bins_between(
    row: dict[str, Any], start: float | None, stop: float | None
) -> tuple[slice, Bins, np.ndarray]:
    """Of a stored row of bins, those whose centres lie from `start` up to `stop`, and these centres."""
    size, count = row["bin_size"], row["n_bins"]
    first, last = (
        math.ceil(np.clip((time - row["first_edge"]) / size - 0.5 - 1e-6, 0, count))
        for time in (-np.inf if start is None else start, np.inf if stop is None else stop)
    )
    numbers = round(row["first_edge"] / size) + np.arange(first, max(first, last))
    bins = Bins(np.array([row["first_edge"] + first * size]), size, len(numbers))
    return slice(first, first + len(numbers)), bins, np.round((numbers + 0.5) * size, 9)


def as_floats(stored: Any, part: Any, remedy: str) -> np.ndarray:
    import psutil

    values = stored.load(mmap_mode="r")[part]
    if (needed := 8 * math.prod(values.shape)) > psutil.virtual_memory().total:
        raise UsageError(f"This array takes {needed / 1e9:.0f} GB, more than this machine has. {remedy}")
    return np.array(values, dtype=np.float64)


def attributes(row: dict[str, Any], units: str, *columns: str) -> dict[str, Any]:
    names = ("subject", "session", "params", *columns)
    return {"units": units, **{name: row[name] for name in names if row[name] is not None}}


def seconds(dimension: str, values: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]]:
    return dimension, values, {"units": "s"}
