"""The choice of one trace for each ROI."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurojoint.analysis import calcium
from neurojoint.database.tables import series
from neurojoint.records.known_properties import BELONGS_TO, TRACE_ROLE
from neurojoint.schemas.derived.inputs import Key, Row
from neurojoint.schemas.derived.inputs.meanings import said_of, says_nothing
from neurojoint.schemas.derived.inputs.times import exists, timing
from neurojoint.schemas.imaging import ROI, Traces
from neurojoint.schemas.session import session_of

_DFF_UNIT = "dF/F"
_TIMED = "start IS NOT NULL AND stop > start"
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class TraceSet:
    """Some columns of one series of traces."""

    name: str
    kind: str
    timing: Row
    data: Any  # a stored (frame, column) array
    columns: np.ndarray
    rois: np.ndarray  # the id of each
    unit: str

    @classmethod
    def of(cls, row: Row, rois: np.ndarray) -> TraceSet:
        held, columns = np.unique(row["rois"].load(), return_index=True)
        columns = columns[held.searchsorted(rois)]
        return cls(row["traces"], row["kind"], timing(row), row["data"], columns, rois, row["data_unit"])

    def times(self) -> np.ndarray:
        return series.timing_of(self.timing).times()

    def parts(self) -> list[slice]:
        """As many ROIs at a time as are safe to `read`."""
        step = max(_VALUES_AT_ONCE // self.timing["n_samples"], 1)
        return [slice(first, first + step) for first in range(0, len(self.rois), step)]

    def read(self, part: slice) -> np.ndarray:
        """(roi, frame)"""
        return np.array(self.data.load(mmap_mode="r")[:, self.columns[part]].T, dtype=np.float64, order="C")


def frames(traces: list[TraceSet]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sorted frame times with (roi, frame) values, for a few ROIs at a time."""
    for one in traces:
        times = one.times()
        order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
        for part in one.parts():
            yield times[order], one.read(part).take(order, axis=1)


def stored_traces(key: Key, kinds: list[str], name: str | None, *conditions: str) -> list[TraceSet]:
    """Each ROI once: from the first of the kinds that has it, and there from the series with the shortest
    name. A series that is not the cells' own signal serves only by name."""
    chosen = Traces & session_of(key) & [{"kind": kind} for kind in kinds] & "n_samples > 0"
    for condition in (*conditions, {"traces": name} if name else {}):
        chosen &= condition
    rows = sorted(chosen.to_dicts(), key=lambda r: (kinds.index(r["kind"]), len(r["traces"]), r["traces"]))
    others = {} if name else said_of(Traces, key, TRACE_ROLE)
    found: list[TraceSet] = []
    existing = (ROI & session_of(key)).to_arrays("roi")
    for row in (row for row in rows if row["traces"] not in others):
        held = np.intersect1d(row["rois"].load(), existing)  # a deleted ROI's column stays in the array
        if len(new := np.setdiff1d(held, [roi for one in found for roi in one.rois])):
            found.append(TraceSet.of(row, new))
    return found


def dff_traces(delta_f: Any, key: Key) -> list[TraceSet]:
    """Those of one row of the table DeltaF."""
    found = []
    for part in (delta_f.Series & session_of(key) & {"params": key["params"]}).to_dicts():
        row = (Traces & session_of(key) & {"traces": part["traces"]}).fetch1()
        one = TraceSet.of(row, part["dff_rois"].load())
        if part["dff"] is not None:
            one = replace(one, data=part["dff"], columns=np.arange(len(one.rois)), unit=_DFF_UNIT)
        # A source's own dF/F may be in percent, and then keeps that unit.
        found.append(one if "%" in one.unit or "percent" in one.unit else replace(one, unit=_DFF_UNIT))
    return found


def chosen_traces(delta_f: Any, key: Key, params: Row) -> list[TraceSet]:
    """Those that `signal_kind` names and whose frames have times, in the order of their ROIs."""
    if params["signal_kind"] == "dff":
        found = dff_traces(delta_f, key | {"params": params["dff_params"]})
    else:
        found = stored_traces(key, [params["signal_kind"]], params["from_traces"], _TIMED)
    return sorted(
        (one for one in found if calcium.frame_period(one.times()) > 0), key=lambda one: one.rois[0]
    )


def neuropil_of(key: Key, traces: TraceSet) -> TraceSet | None:
    """Of the neuropil series with these ROIs and frames, the one that belongs to these traces; else, of those
    in the same role that belong to none, the one whose name is most alike."""
    alike = Traces & session_of(key) & {"kind": "neuropil", "n_samples": traces.timing["n_samples"]}
    rows = [row for row in alike.to_dicts() if np.isin(traces.rois, row["rois"].load()).all()]
    owners, roles = said_of(Traces, key, BELONGS_TO), said_of(Traces, key, TRACE_ROLE)
    rows = [row for row in rows if owners.get(row["traces"]) == traces.name] or [
        row
        for row in rows
        if row["traces"] not in owners and roles.get(row["traces"]) == roles.get(traces.name)
    ]
    best = max(
        rows, key=lambda r: difflib.SequenceMatcher(None, traces.name, r["traces"]).ratio(), default=None
    )
    return None if best is None else TraceSet.of(best, traces.rois)


def has_traces(parameters: Any, condition: str) -> str:
    """SQL: the session has a series `t` that the set `p` allows and that meets the condition."""
    allowed = f"""t.n_samples > 0 AND t.n_rois > 0
        AND (p.from_traces = t.traces OR p.from_traces IS NULL AND {says_nothing(Traces, TRACE_ROLE)})"""
    return exists(Traces, f"{allowed} AND ({condition})", parameters)


def has_signal(parameters: Any, delta_f: Any) -> str:
    """Traces without frame times cannot be placed in time or space, so they make no job."""
    stored = has_traces(
        parameters, f"p.signal_kind <> 'dff' AND CONCAT(t.kind) = CONCAT(p.signal_kind) AND {_TIMED}"
    )
    timed = f"""EXISTS (SELECT 1 FROM {Traces.full_table_name} s
        WHERE s.subject = t.subject AND s.session = t.session AND s.traces = t.traces AND {_TIMED})"""
    return f"{stored} OR signal_kind = 'dff' AND {exists(delta_f.Series, timed, dff_params='t.params')}"
