"""Positions, and series that have no table of their own."""

import re
from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import FileArray, LazyArray, Position, TimeSeries, Timing

_CENTIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 100.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 0.1),
    **dict.fromkeys(("um", "μm", "micrometer", "micrometre", "micron"), 1e-4),
    **dict.fromkeys(("in", "inch", "inche"), 2.54),
}
_NOT_A_PLACE = re.compile(r"(?<![a-z])(eye|gaze|pupil|direction|heading|angle|speed|velocity)", re.I)
_WIDEST_ARENA_METRES = 30.0
_MAX_COPIED_BYTES = 1 << 30
_YEAR = 365 * 86400.0


def read_spatial_series(contents: Contents, node: Node, cicada: Cicada) -> None:
    if (data := sampling.data_of(contents, node)) is None:
        return
    if not _is_position(node):
        read_series(contents, node, cicada)
        return
    values = np.asarray(data[()], dtype=np.float64)
    is_wide = data.ndim == 2 and data.shape[0] <= 3 < data.shape[1] and not sampling.n_timestamps(node)
    values = values.T if sampling.is_transposed(node, data) or is_wide else values.reshape(len(values), -1)
    timing = sampling.fit(contents, node, sampling.stated_timing(node, len(values)), len(values))
    if values.shape[1] > 3 or not (timing.known or node.entry):
        contents.note(f"{node.path} is stored as a time series: a position has times and 1 to 3 columns.")
        read_series(contents, node, cicada)
        return
    values, timing = _without_strays(contents, node, values, timing)
    values, unit = _in_centimetres(contents, node, values, cicada)
    contents.session.positions.append(
        Position(
            name=node.name,
            data=values,
            timing=timing,
            unit=unit,
            description=node.description,
            properties=sampling.series_properties(contents, node),
        )
    )


def choose_main_position(contents: Contents) -> None:
    """Puts first one that has two or more dimensions and is named like the animal's position."""
    positions = contents.session.positions
    if len(positions) > 1 and not contents.manifest:
        positions.sort(key=lambda position: (position.data.shape[1] < 2, "pos" not in position.name.lower()))
        contents.note(f"Of {len(positions)} positions, {positions[0].name!r} was taken as the main one.")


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
        series.data, series.timing = _without_strays(contents, node, series.data, series.timing)
    contents.session.series.append(series)


def _is_position(node: Node) -> bool:
    if node.entry:
        return True
    if node.inside("CompassDirection", "EyeTracking", "PupilTracking") or _NOT_A_PLACE.search(node.basename):
        return False
    return node.inside("Position") or not sampling.scale(node)[2].lower().startswith(("rad", "deg"))


def _in_centimetres(
    contents: Contents, node: Node, values: np.ndarray, cicada: Cicada
) -> tuple[np.ndarray, str]:
    gain, offset, unit = sampling.scale(node)
    if node.entry:
        return values, unit
    remedy = how_to_give("cm_per_unit", 0.25)
    if gain is None:
        contents.note(f"{node.path} has a conversion of 0 or NaN, so its unit is unknown. {remedy}")
        return values, "unknown"
    centimetres = _CENTIMETRES.get(unit.strip().casefold().removesuffix("s"))
    if centimetres == 100.0 and gain == 1.0:  # "meters" is what pynwb writes when it is told nothing
        if cicada.is_position_in_cm(node):
            return values, "cm"
        span = np.max(np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf))
        if span > _WIDEST_ARENA_METRES and contents.options.cm_per_unit is not None:
            return values + offset, "unknown"
        if span > _WIDEST_ARENA_METRES:
            contents.note(f"{node.path} spans {span:.0f} metres, so the file's unit may be wrong. {remedy}")
    if centimetres is None:
        return values * gain + offset, unit
    return values * hdf.product(gain, centimetres) + hdf.product(offset, centimetres), "cm"


def _without_strays(
    contents: Contents, node: Node, values: np.ndarray, timing: Timing
) -> tuple[np.ndarray, Timing]:
    """In order of time, without samples that are stamped over a year away from the rest."""
    times = timing.timestamps
    if times is None or node.entry or not np.isfinite(times).any():
        return values, timing
    stray = ~(np.abs(times - np.median(times[np.isfinite(times)])) <= _YEAR)
    if stray.any():
        reason = f"their timestamps (such as {times[stray][0]:.6g} s) are missing or years from the others"
        contents.note(f"Samples of {node.path} were left out ({stray.sum()} of {len(times)}): {reason}.")
        values, times = values[~stray], times[~stray]
    if (np.diff(times) < 0).any():
        contents.note(f"The samples of {node.path} were not in order of time, and were sorted.")
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    return values, Timing.explicit(times)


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
