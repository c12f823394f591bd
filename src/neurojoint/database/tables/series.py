"""From the row of a sampled series to its times, its values and a labelled array."""

from __future__ import annotations

import bisect
import math
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.database import roots
from neurojoint.database.tables import xr
from neurojoint.errors import UsageError
from neurojoint.fileio.filearrays import open_array
from neurojoint.records import FileArray, Timing


def one_row(query: Any) -> dict[str, Any]:
    """The only row of a restricted table, or an error that says how to narrow it."""
    owner, fetched = getattr(query, "_fetched", (None, {}))
    if owner and owner() is query:  # and not a copy that was restricted further
        return dict(fetched)
    rows = query.to_dicts(limit=None if query._top else 20)
    name = type(query).__qualname__
    if not rows:
        raise UsageError(
            f"No {name} row matches. Check the restriction; computed tables need `neurojoint populate`."
        )
    if len(rows) > 1:
        column = next(
            column for column in query.primary_key if any(row[column] != rows[0][column] for row in rows)
        )
        values = ", ".join(map(repr, dict.fromkeys(row[column] for row in rows)))
        raise UsageError(f"Several {name} rows match. Restrict by {column}, which takes the values {values}.")
    getattr(query, "_warn_if_outdated", lambda row: None)(rows[0])
    return rows[0]


def with_row(query: Any, row: dict[str, Any]) -> Any:
    """Gives a query the one row that it is known to select, which spares `one_row` asking for it."""
    query._fetched = weakref.ref(query), row
    return query


def timing_columns(timing: Timing) -> dict[str, Any]:
    start, stop = timing.times_at(np.array([0, timing.n_samples - 1])) if timing.n_samples else (None, None)
    has_gaps = timing.segments is not None and len(timing.segments) > 1
    return {
        "n_samples": timing.n_samples,
        "start": start,
        "stop": stop,
        "rate": timing.rate,
        "segments": timing.segments if has_gaps else None,
        "timestamps": timing.timestamps,
    }


def timing_of(row: dict[str, Any]) -> Timing:
    if row["timestamps"] is not None:
        return Timing.explicit(row["timestamps"].load())
    if row["segments"] is not None:
        return Timing(row["n_samples"], row["rate"], row["segments"].load())
    if row["rate"] is None or row["start"] is None:
        return Timing.unknown(row["n_samples"])
    return Timing.regular(row["n_samples"], row["rate"], row["start"])


def layout_of(array: FileArray, file_row: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
    """A row refers to one file. Its layout finds any others from there, and can tell that they changed."""
    layout: dict[str, Any] = {
        "shape": [int(length) for length in array.shape],
        "dtype": np.dtype(array.dtype).str,
        "byte_offset": int(array.byte_offset),
        "dataset": array.dataset,
        "transposed": bool(array.transposed),
    }
    if array.block_bytes is not None:
        layout |= {"block_bytes": int(array.block_bytes), "block_samples": int(array.block_samples)}
    home = array.path.parent.resolve()
    for sample, column, piece in array.pieces:
        entry = {"sample": int(sample), "column": int(column), "layout": layout_of(piece, file_row)}
        if piece.path != array.path:
            entry["path"] = os.path.relpath(piece.path.parent.resolve() / piece.path.name, home)
            entry |= {name: file_row(piece.path)[name] for name in ("size", "fingerprint")}
        layout.setdefault("pieces", []).append(entry)
    return layout


def file_array(path: Path, layout: dict[str, Any], *, verify: bool = True) -> FileArray:
    """The caller verifies `path` itself."""
    fields: dict[str, Any] = {**layout, "shape": tuple(layout["shape"]), "dtype": np.dtype(layout["dtype"])}
    pieces, checked = [], {path}
    for entry in layout.get("pieces", ()):
        own = Path(os.path.normpath(path.parent / entry.get("path", path.name)))
        if verify and "path" in entry and own not in checked:
            roots.verify(own, entry["size"], entry["fingerprint"])
            checked.add(own)
        pieces.append((entry["sample"], entry["column"], file_array(own, entry["layout"])))
    fields["pieces"] = tuple(pieces)
    return FileArray(path=path, **fields)


def sample_window(timing: Timing, start: float | None, stop: float | None) -> slice:
    """The samples from `start` up to but not including `stop`.

    In regular time without a gap, a duration always gives one length. Where it is no whole number of
    periods that is the next greater, so the last sample may lie just beyond `stop`.
    """
    if start is None and stop is None:
        return slice(0, timing.n_samples)
    listed = timing.timestamps if timing.segments is None else timing.segments[:, 1]
    if listed is None or not (np.diff(listed) >= 0).all():
        raise UsageError(
            "This series' times are unknown or out of order, so it cannot be cut by time. Fetch it whole."
        )

    # A time that was meant to lie on a sample may have been rounded to just after it.
    slack = 1e-9 + 2 * max(math.ulp(time) if time and math.isfinite(time) else 0 for time in (start, stop))

    def first_from(time: float) -> int:
        return bisect.bisect_left(
            range(timing.n_samples), time - slack, key=lambda sample: timing.times(sample, sample + 1)[0]
        )

    first = 0 if start is None else first_from(start)
    last = timing.n_samples if stop is None else max(first, first_from(stop))
    if start is not None and stop is not None and timing.segments is not None and timing.rate:
        stretch = np.searchsorted(timing.segments[:, 0], first, side="right") - 1
        begins, ends = timing.intervals()[stretch] if timing.n_samples else (math.inf, -math.inf)
        if begins - 1 / timing.rate < start <= stop <= ends + slack:
            limit = int(np.append(timing.segments[:, 0], timing.n_samples)[stretch + 1])
            last = min(first + samples_in(stop - start, timing.rate, slack), limit)
    return slice(first, last)


def samples_in(duration: float, rate: float, slack: float = 0.0) -> int:
    """`slack` is the rounding error in seconds that the duration may have."""
    return max(0, math.ceil((duration - slack) * rate - 1e-6))


def read_scaled(
    row: dict[str, Any], samples: Any, gain: Any, start: float | None, stop: float | None
) -> tuple[slice, np.ndarray]:
    window = sample_window(timing_of(row), start, stop)
    with open_array(samples) as opened:
        values = np.asarray(opened[window])
    if np.any(gain != 1) or row["data_offset"]:
        values = values * np.asarray(gain, dtype=np.float64) + row["data_offset"]
    return window, values


def labelled(
    row: dict[str, Any], values: np.ndarray, name: str, coords: dict[str, Any], window: slice = slice(0, None)
) -> xr.DataArray:
    """`coords` names the axes after time, in order."""
    dims = ["time", *coords]
    dims += ["column" if axis == 1 else f"axis_{axis}" for axis in range(len(dims), values.ndim)]
    times = timing_of(row).times(window.start, window.stop)
    attrs = {"units": row["data_unit"], "subject": row["subject"], "session": row["session"]}
    if row["rate"] is not None:
        attrs["rate"] = row["rate"]
    return xr.DataArray(values, {"time": ("time", times, {"units": "s"}), **coords}, dims, name, attrs)
