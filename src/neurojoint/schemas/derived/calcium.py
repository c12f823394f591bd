"""dF/F of every ROI, and the choice of one trace per ROI for the tables that follow from it."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import calcium
from neurojoint.database.tables import series
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError, unknown_name
from neurojoint.records import LazyArray
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import activity
from neurojoint.schemas.derived.inputs.times import Key, exists
from neurojoint.schemas.imaging import Traces
from neurojoint.schemas.session import (
    Session,  # noqa: F401
    session_of,
)

if TYPE_CHECKING:
    import xarray as xr

DFF_UNIT = "dF/F"
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Signal:
    """Some columns of one series of traces."""

    row: dict[str, Any]  # of Traces
    data: Any  # a stored (frame, column) array
    columns: np.ndarray
    rois: np.ndarray
    unit: str

    @cached_property
    def times(self) -> np.ndarray:
        return series.timing_of(self.row).times()

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A few ROIs at a time, as (roi, frame)."""
        step = max(_VALUES_AT_ONCE // self.row["n_samples"], 1)
        for first in range(0, len(self.rois), step):
            part = slice(first, first + step)
            yield part, _read(self.data, self.columns[part])


def _read(data: Any, columns: np.ndarray) -> np.ndarray:
    return np.array(data.load(mmap_mode="r")[:, columns].T, dtype=np.float64, order="C")


def stored_signals(key: Key, kinds: list[str], name: str | None, *conditions: str) -> list[Signal]:
    """Each ROI once: from the first of the kinds that has it, and there from the series with the shortest
    name, which puts F before F_chan2."""
    chosen = Traces & session_of(key) & [{"kind": kind} for kind in kinds] & "n_samples > 0"
    for condition in (*conditions, {"traces": name} if name else {}):
        chosen &= condition
    rows = sorted(chosen.to_dicts(), key=lambda r: (kinds.index(r["kind"]), len(r["traces"]), r["traces"]))
    signals: list[Signal] = []
    for row in rows:
        rois, columns = np.unique(row["rois"].load(), return_index=True)
        new = ~np.isin(rois, [roi for signal in signals for roi in signal.rois])
        if new.any():
            signals.append(Signal(row, row["data"], columns[new], rois[new], row["data_unit"]))
    return signals


def has_traces(parameters: Any, condition: str) -> str:
    """SQL: the session has a series `t` that the set `p` allows and that meets the condition."""
    allowed = "t.n_samples > 0 AND t.n_rois > 0 AND (p.from_traces IS NULL OR p.from_traces = t.traces)"
    return exists(Traces, f"{allowed} AND ({condition})", parameters)


@schema
class DeltaFParams(ParameterTable):
    definition = f"""
    # How DeltaF corrects for neuropil and finds the baseline
    {PARAMS_COLUMNS}
    from_traces = null     : varchar(128)   # one series of Traces; null for whichever has each ROI
    use_source             : bool           # serve the dF/F of the source where it has one
    neuropil_factor        : float64        # times the neuropil trace, if there is one, is subtracted
    baseline_percentile    : float64
    baseline_window = null : float64        # s; null for the whole recording
    """
    default = {
        "from_traces": None,
        "use_source": True,
        "neuropil_factor": 0.7,
        "baseline_percentile": 20.0,
        "baseline_window": 60.0,
    }

    @classmethod
    def check(cls, values: dict[str, Any]) -> None:
        require(0 <= values["neuropil_factor"] <= 2, "neuropil_factor must be from 0 to 2")
        require(0 <= values["baseline_percentile"] <= 100, "baseline_percentile must be from 0 to 100")
        window = values["baseline_window"]
        require(window is None or window >= 1, "baseline_window is in seconds, and at least 1")


@schema
class DeltaF(Computed):
    definition = f"""
    # dF/F of the ROIs of a session
    -> Session
    -> DeltaFParams
    ---
    n_rois : int32
    {CODE_VERSION_COLUMN}
    """
    parameters = DeltaFParams

    class Series(Part):
        definition = """
        # The ROIs that come from one series of traces, and share its frame times
        -> master
        -> Traces
        ---
        baseline                : enum('running', 'whole', 'source')   # source: served as it is
        neuropil_traces = null  : varchar(128)   # the series that was subtracted
        n_undefined_rois = null : int32          # that are NaN somewhere because F0 is not above 0
        dff_rois                : <npy@arrays>
        dff = null              : <npy@arrays>   # (frame, roi); null where the source has it
        """

    @property
    def key_source(self) -> Any:
        usable = "t.kind = 'fluorescence' OR t.kind = 'dff' AND p.use_source"
        return activity.jobs_of(self.parameters, has_traces(self.parameters, usable))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        signals = stored_signals(
            key, ["dff"] * params["use_source"] + ["fluorescence"], params["from_traces"]
        )
        write.add(type(self), [self.stamped(key, n_rois=sum(len(signal.rois) for signal in signals))])
        for signal in signals:
            is_source = signal.row["kind"] == "dff"
            columns = {"baseline": "source"} if is_source else _computed(signal, params, write)
            write.add(
                DeltaF.Series, [{**key, "traces": signal.row["traces"], "dff_rois": signal.rois, **columns}]
            )

    def to_xarray(
        self, start: float | None = None, stop: float | None = None, *, traces: str | None = None
    ) -> xr.DataArray:
        """(time, roi), optionally only from `start` up to `stop`. Unknown frame times are NaN.

        Where planes have different frame times, `traces` must name one series.
        """
        row = series.one_row(self)
        signals = dff_signals(row)
        names = [signal.row["traces"] for signal in signals]
        if traces is not None:
            if traces not in names:
                raise unknown_name("series", traces, names)
            signals = [signals[names.index(traces)]]
        first = signals[0]
        if any(s.unit != first.unit or not np.array_equal(s.times, first.times, True) for s in signals):
            raise UsageError(
                f"The series {', '.join(map(repr, names))} differ in frame times or unit. Name one with "
                "to_xarray(traces=...), or use BinnedTraces, which puts them in the same bins."
            )
        window = series.sample_window(series.timing_of(first.row), start, stop)
        values = np.hstack([signal.data[window][:, signal.columns] for signal in signals])
        rois = {"roi": np.concatenate([signal.rois for signal in signals])}
        labelled = series.labelled(first.row | {"data_unit": first.unit}, values, "dff", rois, window)
        return labelled.assign_attrs(params=row["params"]).sortby("roi")


def dff_signals(key: Key) -> list[Signal]:
    signals = []
    for part in (DeltaF.Series & session_of(key) & {"params": key["params"]}).to_dicts():
        row = (Traces & session_of(key) & {"traces": part["traces"]}).fetch1()
        rois = part["dff_rois"].load()
        if part["dff"] is None:
            # A source may hold percent, so a unit that it names is kept.
            unit = row["data_unit"] if "%" in row["data_unit"] or "percent" in row["data_unit"] else DFF_UNIT
            signals.append(Signal(row, row["data"], _columns_of(row, rois), rois, unit))
        else:
            signals.append(Signal(row, part["dff"], np.arange(len(rois)), rois, DFF_UNIT))
    return signals


def _columns_of(row: dict[str, Any], rois: np.ndarray) -> np.ndarray:
    held, columns = np.unique(row["rois"].load(), return_index=True)
    return columns[held.searchsorted(rois)]


def _neuropil_of(signal: Signal) -> dict[str, Any] | None:
    """Of the neuropil series with these ROIs and frames, the one whose name is most alike."""
    alike = Traces & session_of(signal.row) & {"kind": "neuropil", "n_samples": signal.row["n_samples"]}
    rows = [row for row in alike.to_dicts() if np.isin(signal.rois, row["rois"].load()).all()]
    name = signal.row["traces"]
    return max(rows, key=lambda row: difflib.SequenceMatcher(None, name, row["traces"]).ratio(), default=None)


def _computed(signal: Signal, params: dict[str, Any], write: Write) -> dict[str, Any]:
    neuropil = _neuropil_of(signal) if params["neuropil_factor"] else None
    window = params["baseline_window"] if np.isfinite(signal.times).all() else None
    undefined = set()

    def blocks() -> Iterator[np.ndarray]:
        for part, traces in signal.blocks():
            if neuropil:
                columns = _columns_of(neuropil, signal.rois[part])
                traces -= params["neuropil_factor"] * _read(neuropil["data"], columns)
            ratios = calcium.delta_f(traces, signal.times, params["baseline_percentile"], window)
            undefined.update(signal.rois[part][(np.isnan(ratios) & np.isfinite(traces)).any(axis=1)])
            yield ratios.T

    shape = (signal.row["n_samples"], len(signal.rois))
    stored = write.batch.put(
        LazyArray(shape=shape, dtype=np.dtype(np.float32), blocks=blocks, by_column=True)
    )
    return {
        "baseline": "whole" if window is None else "running",
        "neuropil_traces": neuropil and neuropil["traces"],
        "n_undefined_rois": len(undefined),
        "dff": stored,
    }
