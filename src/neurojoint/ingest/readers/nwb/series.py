"""Series that have no table of their own."""

from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.readers.nwb import edges, hdf, sampling
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import FileArray, LazyArray, Properties, TimeSeries, Timing

_MAX_COPIED_BYTES = 1 << 30
_YEAR = 365 * 86400.0


def read_series(contents: Contents, node: Node, cicada: Cicada) -> None:
    if (data := sampling.data_of(contents, node)) is None:
        return
    if data.dtype.kind not in "biuf":
        contents.leave_out(node.path, "its samples are not plain numbers")
        return
    transposed = sampling.is_transposed(node, data)
    stays = hdf.n_bytes(data) > _MAX_COPIED_BYTES
    values: np.ndarray | LazyArray | FileArray = (hdf.in_file if stays else hdf.samples)(data, transposed)
    gain, offset, unit = sampling.scale(node)
    if gain is None:
        contents.note(f"{node.path} has a conversion of 0 or NaN, so its unit is unknown.")
        gain, offset, unit = 1.0, 0.0, "unknown"
    series = TimeSeries(
        name=node.name,
        data=values,
        timing=sampling.stated_timing(node, values.shape[0]),
        unit=unit,
        gain=gain,
        offset=offset,
        kind=node.entry.get("kind") or _kind(node),
        labels=node.entry.get("labels", _labels(node, values.shape)),
        description=node.description,
        properties=sampling.series_properties(contents, node),
    )
    cicada.correct_series(node, series)
    series.timing = sampling.fit(contents, node, series.timing, series.data.shape[0])
    if isinstance(series.data, np.ndarray):
        series.data, series.timing = without_strays(
            contents, node, series.data, series.timing, series.properties
        )
    contents.session.series.append(series)
    if not (node.entry or cicada.wrote_file) and series.kind in ("behavior", "stimulus", "other"):
        contents.session.events += edges.events_in(series, node.path)


def without_strays(
    contents: Contents, node: Node, values: np.ndarray, timing: Timing, properties: Properties
) -> tuple[np.ndarray, Timing]:
    """In order of time, without samples that are stamped over a year away from the rest. Properties with a
    value for each sample follow."""
    times = timing.timestamps
    if times is None or node.entry or not np.isfinite(times).any():
        return values, timing
    stray = ~(np.abs(times - np.median(times[np.isfinite(times)])) <= _YEAR)
    if stray.any():
        reason = f"their timestamps (such as {times[stray][0]:.6g} s) are missing or years from the others"
        contents.note(f"Samples of {node.path} were left out ({stray.sum()} of {len(times)}): {reason}.")
    kept = np.flatnonzero(~stray)
    if (np.diff(times[kept]) < 0).any():
        contents.note(f"The samples of {node.path} were not in order of time, and were sorted.")
        kept = kept[np.argsort(times[kept], kind="stable")]
    elif not stray.any():
        return values, timing
    for name, value in properties.items():
        if isinstance(value, np.ndarray) and value.shape[:1] == times.shape:
            properties[name] = value[kept]
    return values[kept], Timing.explicit(times[kept])


def _kind(node: Node) -> Any:
    if node.is_a("PatchClampSeries"):
        return "intracellular"
    if node.path.startswith("/stimulus/") or node.is_a("OptogeneticSeries"):
        return "stimulus"
    if node.is_a("DecompositionSeries"):
        return "lfp_band"
    is_behavior = node.is_a("SpatialSeries") or node.inside("BehavioralTimeSeries", "PupilTracking")
    return "behavior" if is_behavior or node.path.startswith("/processing/behavior/") else "other"


def _labels(node: Node, shape: tuple[int, ...]) -> list[str] | None:
    features = node.item.get("features")
    if isinstance(features, h5py.Dataset) and features.shape == shape[1:2]:
        return [str(name) for name in hdf.decoded(features[()])]
    return None
