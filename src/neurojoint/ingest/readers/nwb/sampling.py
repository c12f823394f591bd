"""What every NWB series has: samples, their times, and their scale."""

from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import Properties, Timing

_MAX_EXPLICIT_TIMES = 1 << 22
_MAX_PROPERTY_BYTES = 256 << 20
_OWN_PARTS = (
    *("data", "timestamps", "starting_time", "num_samples", "description", "comments"),
    *("electrodes", "channel_conversion", "rois", "external_file", "dimension", "format"),
)


def data_of(contents: Contents, node: Node) -> h5py.Dataset | None:
    """The series' samples, or None after a note if it has none."""
    data = node.item.get("data")
    if isinstance(data, h5py.Dataset) and data.shape and (data.size or node.entry):
        return data
    if not isinstance(node.item.get("data", getlink=True), h5py.ExternalLink) or data is not None:
        contents.leave_out(node.path, "it has no samples")
    return None


def scale(node: Node) -> tuple[float | None, float, str]:
    """Gain, offset and unit. The gain is None where the file's conversion is 0 or NaN."""
    if "scale" in node.entry:
        gain, offset, unit = node.entry["scale"]
        return gain, offset, unit
    data = node.item["data"]
    gain = hdf.factor(hdf.attribute(data, "conversion")) if "conversion" in data.attrs else 1.0
    unit = hdf.text(hdf.attribute(data, "unit")) or "unknown"
    return gain or None, hdf.factor(hdf.attribute(data, "offset")) or 0.0, unit


def timestamps(node: Node) -> np.ndarray | None:
    dataset = node.item.get("timestamps")
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        return None
    pairs = time_pairs(node)
    return np.ravel(dataset[()]).astype(np.float64, copy=False) if pairs is None else pairs[:, 0]


def time_pairs(node: Node) -> np.ndarray | None:
    """(sample, 2), where the timestamps give each sample a start and an end."""
    if not _has_pairs(dataset := node.item.get("timestamps")):
        return None
    times = np.asarray(dataset[()], dtype=np.float64)
    return times if times.shape[1] == 2 else times.T


def _has_pairs(dataset: Any) -> bool:
    return isinstance(dataset, h5py.Dataset) and dataset.ndim == 2 and min(dataset.shape) == 2


def n_timestamps(node: Node) -> int | None:
    dataset = node.item.get("timestamps")
    if _has_pairs(dataset):
        return dataset.size // 2
    return dataset.size if isinstance(dataset, h5py.Dataset) else None


def start_and_rate(node: Node) -> tuple[float, float | None]:
    dataset = node.item.get("starting_time")
    start = None if dataset is None else hdf.number(hdf.plain(dataset[()]))
    rate = None if start is None else hdf.number(hdf.attribute(dataset, "rate"))
    return start or 0.0, rate if rate and rate > 0 else None


def stated_timing(node: Node, n_samples: int) -> Timing:
    """The timing as the file has it; with timestamps, its length is theirs."""
    if "segments" in node.entry:
        return Timing(n_samples, node.entry["rate"], node.entry["segments"])
    if count := n_timestamps(node):
        # Timestamps of a long, fast signal would fill the memory, and are nearly always regular.
        compact = regular_stretches(node, tolerance=0.01) if count > _MAX_EXPLICIT_TIMES else None
        return compact or Timing.explicit(timestamps(node))
    start, rate = start_and_rate(node)
    return Timing.regular(n_samples, rate, start) if rate else Timing.unknown(n_samples)


def regular_stretches(node: Node, tolerance: float) -> Timing | None:
    dataset = node.item["timestamps"]
    try:
        return Timing.piecewise(dataset if dataset.ndim == 1 else timestamps(node), tolerance)
    except ValueError:
        return None


def fit(contents: Contents, node: Node, timing: Timing, n_samples: int) -> Timing:
    """`timing` for exactly `n_samples`, with a note if it is unknown or has another length."""
    if not timing.known:
        contents.note(f"{node.path} has neither timestamps nor a usable rate, so its times are unknown.")
        return Timing.unknown(n_samples)
    if timing.n_samples == n_samples:
        return timing
    mismatch = f"{node.path} has {n_samples} samples for {timing.n_samples} timestamps"
    if timing.n_samples < n_samples:
        contents.note(f"{mismatch}, so its times are unknown.")
        return Timing.unknown(n_samples)
    contents.note(
        f"{mismatch}; it was given the first {n_samples}, which is right only if its end is missing."
    )
    if timing.segments is None:
        return Timing.explicit(timing.times(0, n_samples))
    return Timing(n_samples, timing.rate, timing.segments[timing.segments[:, 0] < n_samples])


def is_transposed(node: Node, data: h5py.Dataset, n_columns: int | None = None) -> bool:
    """Whether time is the second axis, going by the number of columns or else of timestamps."""
    if data.ndim != 2 or data.shape[0] == data.shape[1]:
        return False
    if n_columns is not None:
        return data.shape[0] == n_columns
    return data.shape[1] == n_timestamps(node)


def series_properties(contents: Contents, node: Node, skip: tuple[str, ...] = (), **more: Any) -> Properties:
    if "properties" in node.entry:
        return node.entry["properties"]
    values = hdf.fields(node.item, skip=_OWN_PARTS + skip)
    values["comments"] = hdf.text(hdf.attribute(node.item, "comments"))
    if isinstance(data := node.item.get("data"), h5py.Dataset):
        values["data"] = hdf.attributes(data, skip=("unit", "conversion", "offset", "resolution", "labels"))
    if (pairs := time_pairs(node)) is not None:
        values["end_times"] = pairs[:, 1]
        contents.note(f"{node.path} has a start and an end for each sample; it is timed by the starts.")
    for name in node.item:
        member = node.item.get(name)
        if name in (*values, *_OWN_PARTS, *skip) or not isinstance(member, h5py.Dataset):
            continue
        if member.dtype.kind in "biuf" and hdf.n_bytes(member) <= _MAX_PROPERTY_BYTES:
            values[name] = member[()]  # such as a confidence for each sample
        else:
            contents.leave_out(f"{node.path}/{name}", "it is too large or too nested to be a property")
    return contents.flatten(values | more, node.path)


def scaled(values: np.ndarray, gain: float | None, offset: float) -> np.ndarray:
    """In the series' unit. Values that need no conversion keep their type."""
    return (
        values if gain in (None, 1.0) and not offset else values.astype(np.float64) * (gain or 1.0) + offset
    )
