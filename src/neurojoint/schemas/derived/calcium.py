"""dF/F of every ROI."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from neurojoint.analysis import calcium
from neurojoint.database.tables import series, xr
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.errors import UsageError, unknown_name
from neurojoint.records import LazyArray
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.inputs import Key, Row, activity
from neurojoint.schemas.derived.inputs.traces import (
    TraceSet,
    dff_traces,
    has_traces,
    neuropil_of,
    stored_traces,
)
from neurojoint.schemas.derived.renewable import Renewable
from neurojoint.schemas.imaging import Traces  # noqa: F401
from neurojoint.schemas.session import (
    Session,  # noqa: F401
)


@schema
class DeltaFParams(ParameterTable):
    definition = """
    # How DeltaF corrects for neuropil and finds the baseline
    params                 : varchar(64)   # the set's name
    ---
    params_hash            : varchar(64)   # of the values, to notice an edit
    created_by             : varchar(128)
    from_traces = null     : varchar(128)  # one series of Traces; null for whichever has each ROI
    use_source             : bool          # serve the dF/F of the source where it has one
    neuropil_factor        : float64       # times the neuropil trace, if there is one, is subtracted
    baseline_percentile    : float64
    baseline_window = null : float64       # s; null for the whole recording
    min_baseline = null    : float64       # F0 below this many deviations of the noise gives NaN
    skip_blank = null      : bool          # a frame of exactly 0 in a bright trace is missing
    """
    earlier = {"min_baseline": None, "skip_blank": None}
    improvement = "guards against blank frames and a baseline near 0"
    default = {
        "min_baseline": 1.0,
        "skip_blank": True,
        "from_traces": None,
        "use_source": True,
        "neuropil_factor": 0.7,
        "baseline_percentile": 20.0,
        "baseline_window": 60.0,
    }

    @classmethod
    def check(cls, values: Row) -> None:
        require(0 <= values["neuropil_factor"] <= 2, "neuropil_factor must be from 0 to 2")
        require(0 <= values["baseline_percentile"] <= 100, "baseline_percentile must be from 0 to 100")
        require((values["min_baseline"] or 0) >= 0, "min_baseline cannot be negative")
        window = values["baseline_window"]
        require(window is None or window >= 1, "baseline_window is in seconds, and at least 1")


@schema
class DeltaF(Renewable):
    definition = """
    # dF/F of the ROIs of a session
    -> Session
    -> DeltaFParams
    ---
    n_rois       : int32
    code_version : varchar(64)  # of neurojoint
    """
    parameters = DeltaFParams
    in_nwb = False

    class Series(Part):
        definition = """
        # The ROIs that come from one series of traces, and share its frame times
        -> master
        -> Traces
        ---
        baseline                : enum('running', 'whole', 'source')   # source: served as it is
        neuropil_traces = null  : varchar(128)   # the series that was subtracted
        n_undefined_rois = null : int32          # that are NaN somewhere because F0 is too low
        dff_rois                : <npy@arrays>
        dff = null              : <npy@arrays>   # (frame, roi); null where the source has it
        """

    @property
    def key_source(self) -> Any:
        usable = "t.kind = 'fluorescence' OR t.kind = 'dff' AND p.use_source"
        return activity.jobs_of(self.parameters, has_traces(self.parameters, usable))

    def inputs(self, key: Key, params: Row) -> Row:
        found = stored_traces(key, ["dff"] * params["use_source"] + ["fluorescence"], params["from_traces"])
        neuropil = [
            neuropil_of(key, one) if params["neuropil_factor"] and one.kind != "dff" else None
            for one in found
        ]
        return {"traces": found, "neuropil": neuropil}

    def compute(
        self, key: Key, params: Row, write: Write, traces: list[TraceSet], neuropil: list, **_: Any
    ) -> None:
        write.add(type(self), [self.stamped(key, n_rois=sum(len(one.rois) for one in traces))])
        for one, around in zip(traces, neuropil, strict=True):
            columns = (
                {"baseline": "source"} if one.kind == "dff" else _dff_columns(one, around, params, write)
            )
            write.add(DeltaF.Series, [{**key, "traces": one.name, "dff_rois": one.rois, **columns}])

    def to_xarray(
        self, start: float | None = None, stop: float | None = None, *, traces: str | None = None
    ) -> xr.DataArray:
        """(time, roi) dF/F. Unknown frame times are NaN.

        Args:
            start: Only the samples from this time on, in seconds.
            stop: Only those before this time.
            traces: The one series to give, which is needed where planes have different frame times.

        Example:
            >>> (nj.DeltaF & {"session": "treadmill1", "params": "default"}).to_xarray(0, 10)
        """
        row = series.one_row(self)
        signals = dff_traces(DeltaF, row)
        names = [signal.name for signal in signals]
        if traces is not None:
            if traces not in names:
                raise unknown_name("series", traces, names)
            signals = [signals[names.index(traces)]]
        first = signals[0]
        if any(s.unit != first.unit or not np.array_equal(s.times(), first.times(), True) for s in signals):
            raise UsageError(
                f"The series {', '.join(map(repr, names))} differ in frame times or unit. Name one with "
                "to_xarray(traces=...), or use BinnedTraces, which puts them in the same bins."
            )
        window = series.sample_window(series.timing_of(first.timing), start, stop)
        values = np.hstack([signal.data[window][:, signal.columns] for signal in signals])
        rois = {"roi": np.concatenate([signal.rois for signal in signals])}
        labelled = series.labelled(
            row | first.timing | {"data_unit": first.unit}, values, "dff", rois, window
        )
        return labelled.assign_attrs(params=row["params"]).sortby("roi")


def _dff_columns(traces: TraceSet, neuropil: TraceSet | None, params: Row, write: Write) -> Row:
    times, undefined = traces.times(), set()
    window = params["baseline_window"] if np.isfinite(times).all() else None

    def blocks() -> Iterator[np.ndarray]:
        for part in traces.parts():
            corrected = traces.read(part)
            if params["skip_blank"]:
                calcium.drop_blank_frames(corrected)
            if neuropil:
                calcium.subtract_neuropil(corrected, neuropil.read(part), params["neuropil_factor"])
            ratios = calcium.delta_f(
                corrected, times, params["baseline_percentile"], window, params["min_baseline"]
            )
            undefined.update(traces.rois[part][calcium.lacks_baseline(corrected, ratios)])
            yield ratios.T

    shape = (len(times), len(traces.rois))
    stored = write.batch.put(LazyArray(shape=shape, dtype=np.dtype("f4"), blocks=blocks, by_column=True))
    return {
        "baseline": "whole" if window is None else "running",
        "neuropil_traces": neuropil and neuropil.name,
        "n_undefined_rois": len(undefined),
        "dff": stored,
    }
