"""A stored session and its computed results as an NWB file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint import records
from neurojoint.database.tables.series import one_row, timing_of
from neurojoint.export.nwb import Details, write_nwb
from neurojoint.export.nwb.results import describe
from neurojoint.export.nwb.writing import check_destination
from neurojoint.lab.fetching import fetch_session
from neurojoint.schemas import catalog
from neurojoint.schemas.derived import lfp
from neurojoint.schemas.session import Session, SourceFile, session_of

if TYPE_CHECKING:
    from neurojoint.export.nwb.results import Result

Row = dict[str, Any]

_BLOCK_VALUES = 1 << 22


def export_nwb(
    key: Any,
    path: str | os.PathLike[str],
    *,
    details: Details | None = None,
    computed: bool = True,
    raw: bool = True,
    compress: bool = False,
    overwrite: bool = False,
) -> list[str]:
    """Writes the one session that `key` selects. Returns what had to be filled in or left out."""
    with Session().connection.snapshot():
        row = one_row(Session & key)
        key = session_of(row)
        check_destination(Path(path), overwrite, _source_files(key, Path(path)))
        session = fetch_session(key, verify_wideband=raw)
        derived = dict(_results(key)) if computed else {}
        return write_nwb(
            session, path, derived=derived, details=details, raw=raw, compress=compress, overwrite=overwrite
        )


def _source_files(key: Row, destination: Path) -> Iterator[Path]:
    """Those that could be the destination. The others may lie under roots that this machine lacks."""
    for row in (SourceFile & key).to_dicts():
        if row["size"] == destination.stat().st_size or Path(row["path"]).name == destination.name:
            yield (SourceFile & key & {"file": row["file"]}).local_path()


def _results(key: Row) -> Iterator[tuple[str, Result]]:
    # A source's own LFP is among the session's recordings already.
    for row in (lfp.LFP & key & {"origin": "wideband"}).to_dicts():
        yield f"LFP_{row['params']}_{row['recording']}", _lfp(row)
    for table in map(catalog.find_table, ("BinnedSpikes", "BinnedTraces")):
        for row in (table & key).to_dicts():
            yield f"{table.__name__}_{row['params']}", _binned(table, key, row)
    for table in map(catalog.find_table, ("RateMap", "TrialTensor", "TraceMap", "TraceTensor")):
        for own_key in (table & key).keys():  # noqa: SIM118
            array = (table & own_key).to_xarray()
            array.attrs |= _parameters(table, own_key)
            yield f"{table.__name__}_{own_key['params']}", array


def _parameters(table: Any, row: Row) -> records.Properties:
    return records.flatten_properties({"params": row["params"], **table.parameters.values(row["params"])})


def _lfp(row: Row) -> records.Recording:
    timing, channels = timing_of(row), row["channels"].load()
    step = max(1, _BLOCK_VALUES // len(channels))

    def blocks() -> Iterator[np.ndarray]:
        with lfp.opened(row) as signal:
            for first in range(0, timing.n_samples, step):
                yield signal.read(first, min(first + step, timing.n_samples))

    shape = (timing.n_samples, len(channels))
    return records.Recording(
        name=row["recording"],
        kind="lfp",
        data=records.LazyArray(shape=shape, dtype=np.dtype(np.float32), blocks=blocks),
        timing=timing,
        channels=channels,
        unit=row["data_unit"],
        description=describe(
            f"LFP that neurojoint derived from {row['recording']}", _parameters(lfp.LFP, row)
        ),
        properties={"filtering": "Linear-phase low-pass filter, without delay"},
    )


def _binned(table: Any, key: Row, row: Row) -> records.TimeSeries | records.Traces:
    n_cells = row["n_rois"] if "rois" in row else row["n_units"]
    shape, size, edge = (row["n_bins"], n_cells), row["bin_size"], row["first_edge"]
    step = max(1, _BLOCK_VALUES // n_cells)
    query = table & key & {"params": row["params"]}

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, row["n_bins"], step):
            yield query.to_xarray(edge + first * size, edge + (first + step) * size).values

    fields: dict[str, Any] = {
        "name": table.__name__,
        "data": records.LazyArray(shape=shape, dtype=np.dtype(np.float32), blocks=blocks),
        "timing": records.Timing.regular(row["n_bins"], 1 / size, edge + size / 2),
        "properties": _parameters(table, row),
    }
    if "rois" in row:
        return records.Traces(kind="other", rois=row["rois"].load(), unit=row["data_unit"], **fields)
    return records.TimeSeries(**fields)
