"""Traces and rasters of ROIs, and movies."""

import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np

from neurojoint.fileio.common import listed
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.electrodes import referenced_table
from neurojoint.ingest.readers.nwb.rois import Imaging, frame_shape
from neurojoint.ingest.readers.nwb.series import read_series
from neurojoint.records import LazyArray, Movie, Timing, Traces
from neurojoint.records.known_properties import BASELINE, BELONGS_TO, SECOND_CHANNEL, TRACE_ROLE

_KIND_BY_NAME = {
    "raster": re.compile(r"raster", re.I),
    "other": re.compile(r"(baseline|background|noise(?!d)|residual|^f0)(?!.?(corr|subtr|remov))", re.I),
    "neuropil": re.compile(r"(neuropil|fneu)(?!.?(corr|subtr|remov))", re.I),
    "deconvolved": re.compile(r"deconv|spks|spike|inferred|cascade|event", re.I),
    "dff": re.compile(r"dff|df_?over_?f|df_f|delta_?f", re.I),
}
_NOT_THE_FIRST_CHOICE = {
    SECOND_CHANNEL: re.compile(
        r"(?i:chan(nel)?_?2|tdtomato|mcherry|isosbestic)|(?<![A-Za-z])red(?![a-z])|Red(?![a-z])"
    ),
    "denoised": re.compile(r"denoised|smoothed", re.I),
}
_WITHOUT_NEUROPIL = re.compile(
    r"(neuropil|fneu|np).?(corr|subtr|remov)|(?<!motion.)(?<!motion)corrected", re.I
)


def read_traces(contents: Contents, node: Node, imaging: Imaging, cicada: Cicada) -> None:
    if (data := sampling.data_of(contents, node)) is None:
        return
    rois = _rois(contents, node, imaging)
    if rois is None or data.ndim > 2 or len(rois) not in (data.shape if data.ndim == 2 else (1,)):
        contents.note(f"{node.path} is stored as a time series: its shape {data.shape} fits no list of ROIs.")
        read_series(contents, node, cicada)
        return
    transposed = sampling.is_transposed(node, data, len(rois))
    if data.shape == (len(rois), len(rois)) and len(rois) > 1 and not node.entry:
        transposed = cicada.writes_cells_first()
        contents.note(
            f"{node.path} is square; it was read as {'ROIs x frames' if transposed else 'frames x ROIs'}."
        )
    values, unit = _values(node, data, transposed)
    rate = contents.session.planes[contents.session.rois[rois[0]].plane].frame_rate if len(rois) else None
    timing = _frame_timing(contents, node, cicada, values.shape[0], rate)
    if cicada.wrote_file and timing.known and values.shape[0] > timing.n_samples:
        values = _without_blank_frames(contents, node, values, timing.n_samples)
    has_cell_types = not node.entry and _read_cell_types(contents, node, rois, values.shape[0], cicada)
    skip = ("control", "control_description") if has_cell_types else ()
    contents.session.traces.append(
        Traces(
            name=node.name,
            kind=node.entry.get("kind") or _kind(node, data),
            data=values,
            timing=sampling.fit(contents, node, timing, values.shape[0]),
            rois=rois,
            unit=unit,
            description=node.description,
            properties=sampling.series_properties(contents, node, skip),
        )
    )


def tell_signals_apart(contents: Contents) -> None:
    """Marks the traces that are not the cells' own signal, and says where several could be."""
    series = contents.session.traces
    for one in (one for one in series if one.kind == "other"):
        is_baseline = re.search("baseline|f0", one.name, re.I)
        beside = (other for other in series if other.kind in ("fluorescence", "dff"))
        if is_baseline and not any(_same_cells(contents, one, other) for other in beside):
            one.kind = "fluorescence"  # with no signal beside it, the word names a part of the experiment
        else:
            one.properties[TRACE_ROLE] = BASELINE if is_baseline else "background"
    for role, pattern in _NOT_THE_FIRST_CHOICE.items():
        plain = [one for one in series if not pattern.search(one.name) and TRACE_ROLE not in one.properties]
        for one in (one for one in series if pattern.search(one.name)):
            if any(other.kind == one.kind and _same_cells(contents, one, other) for other in plain):
                one.properties.setdefault(TRACE_ROLE, role)
    if aside := [
        f"{one.name} ({one.properties[TRACE_ROLE]})" for one in series if TRACE_ROLE in one.properties
    ]:
        contents.note(f"Taken as not the cells' own signal, and so used only by name: {listed(aside)}.")
    _note_split_in_time(contents)
    signals = [one for one in series if one.kind == "fluorescence" and TRACE_ROLE not in one.properties]
    for one in signals:
        rivals = [other for other in signals if np.intersect1d(one.rois, other.rois).size]
        if len(rivals) > 1:
            contents.note(
                f"{', '.join(other.name for other in rivals)} are all fluorescence of the same ROIs. dF/F "
                "takes the one with the shortest name, unless from_traces names another."
            )
        if _WITHOUT_NEUROPIL.search(one.name):  # it must not be subtracted a second time
            raw = next(
                (other.name for other in rivals if not _WITHOUT_NEUROPIL.search(other.name)),
                "uncorrected traces",
            )
            for other in series:
                if other.kind == "neuropil" and np.array_equal(other.rois, one.rois):
                    other.properties[BELONGS_TO] = raw


def _note_split_in_time(contents: Contents) -> None:
    """A result takes one series for each ROI, so it would quietly cover only a part of the session."""
    spans = [
        (one, one.timing.times_at(np.array([0, one.timing.n_samples - 1])))
        for one in contents.session.traces
        if one.timing.known and one.timing.n_samples
        if one.kind != "neuropil" and TRACE_ROLE not in one.properties
    ]
    split = {
        name
        for one, (_, stop) in spans
        for later, (start, _) in spans
        if later is not one and later.kind == one.kind and stop <= start
        if np.intersect1d(one.rois, later.rois).size
        for name in (one.name, later.name)
    }
    if split:
        contents.note(
            f"{listed(sorted(split))} hold the same ROIs at different times, and are not joined. A result "
            "covers only the time of the one with the shortest name; give from_traces for each of the others."
        )


def _same_cells(contents: Contents, first: Traces, second: Traces) -> bool:
    """Also where a converter has repeated the ROIs for each channel."""
    if np.intersect1d(first.rois, second.rois).size or not len(first.rois) == len(second.rois) > 0:
        return bool(np.intersect1d(first.rois, second.rois).size)
    masks = [contents.session.rois[one.rois[0]].pixels for one in (first, second)]
    return masks[0] is not None and masks[1] is not None and np.array_equal(masks[0], masks[1])


def read_movie(contents: Contents, node: Node, imaging: Imaging, cicada: Cicada) -> None:
    data, external = node.item.get("data"), node.item.get("external_file")
    names = [] if external is None else list(hdf.decoded(np.ravel(external[()])))
    if not names and (data := sampling.data_of(contents, node)) is None:
        return
    original = (
        node.parent.item.get("original") if node.parent and node.inside("CorrectedImageStack") else None
    )
    origin = next(
        (other for other in contents.nodes if original is not None and other.item == original), node
    )
    plane = imaging.plane_of(node if "imaging_plane" in node.item else origin)
    is_imaging = plane is not None or original is not None or node.is_a("TwoPhotonSeries", "OnePhotonSeries")
    n_frames = int(hdf.number(hdf.field(node.item, "num_samples")) or 0) if names else len(data)
    timing = sampling.stated_timing(node, n_frames)
    pulses = cicada.frame_times if is_imaging else cicada.camera_times(node)
    if pulses is not None and timing.timestamps is None and n_frames in (0, len(pulses)):
        contents.note(
            f"The frame times of {node.path} are those of the recorded pulses, not its nominal rate."
        )
        timing = Timing.explicit(pulses)
    starts = np.ravel(external.attrs.get("starting_frame", [])) if len(names) > 1 else None
    shape = node.entry["shape"] if node.entry else frame_shape(node, cicada)
    contents.session.movies.append(
        Movie(
            name=node.name,
            kind=node.entry.get("kind") or ("imaging" if is_imaging else "behavior"),
            files=[_movie_path(hdf.file_of(node.item), name) for name in names] or [hdf.file_of(data)],
            timing=timing if names else sampling.fit(contents, node, timing, n_frames),
            dataset=node.entry.get("dataset") if names or hdf.is_zarr(data) else data.name,
            shape=None if shape is None else (shape[0], shape[1]),
            plane=node.entry.get("plane", plane),
            description=node.description,
            properties=sampling.series_properties(contents, node, starting_frame=starts),
        )
    )


def _movie_path(nwb_path: Path, name: str) -> Path:
    return Path(name) if PureWindowsPath(name).is_absolute() else nwb_path.parent / name


def _rois(contents: Contents, node: Node, imaging: Imaging) -> np.ndarray | None:
    if "rois" in node.entry:
        return node.entry["rois"]
    selection = node.item.get("rois")
    table = None if selection is None else referenced_table(selection)
    rois = None if table is None else imaging.rois_of(table)
    if rois is None:
        return None
    rows = np.ravel(selection[()]).astype(np.int64)
    if len(rows) and (rows.min() < 0 or rows.max() >= len(rois)):
        return None
    return rois[rows]


def _values(node: Node, data: h5py.Dataset, transposed: bool) -> tuple[np.ndarray | LazyArray, str]:
    gain, offset, unit = sampling.scale(node)

    def convert(block: np.ndarray) -> np.ndarray:
        return sampling.scaled(block[:, None] if block.ndim == 1 else block, gain, offset)

    return hdf.samples(data, transposed, convert), unit if gain else "unknown"


def _frame_timing(
    contents: Contents, node: Node, cicada: Cicada, n_frames: int, rate: float | None
) -> Timing:
    timing = sampling.stated_timing(node, n_frames)
    numbered = cicada.counts_frames(timing)
    if timing.known and not numbered:
        if not node.entry and rate not in (None, 1.0) and np.array_equal(timing.times(0, 3), [0, 1, 2]):
            contents.note(
                f"{node.path} is timed 0, 1, 2... s, as the file says, but its plane has {rate:g} Hz."
            )
        return timing
    problem = f"{node.path} has {'frame numbers for timestamps' if numbered else 'no usable rate'}"
    if cicada.frame_times is not None:
        contents.note(f"{problem}; its times are those of ci_frames.")
        return Timing.explicit(cicada.frame_times)
    if given := contents.options.frame_rate:
        contents.note(f"{problem}; it was timed at the given frame_rate, {given:g} Hz.")
        return Timing.regular(n_frames, given, sampling.start_and_rate(node)[0])
    remedy = how_to_give("frame_rate", 30)
    if rate and not node.entry:
        contents.note(
            f"{problem}; it was timed at its plane's {rate:g} Hz, without pauses. Another rate? {remedy}"
        )
        return Timing.regular(n_frames, rate, sampling.start_and_rate(node)[0])
    contents.note(f"{problem}, and no frame rate is known. {remedy}")
    return Timing.unknown(n_frames)


def _without_blank_frames(
    contents: Contents, node: Node, values: np.ndarray | LazyArray, n_frames: int
) -> np.ndarray | LazyArray:
    """CICADA fills pauses of an external movie with blank frames, but leaves the timestamps as they were."""
    if isinstance(values, np.ndarray):
        filled = np.asarray(values.any(axis=1))
    else:
        parts = [block.any(axis=1) for block in values.blocks()]
        filled = np.any(parts, axis=0) if values.by_column else np.concatenate(parts)
    if filled.sum() != n_frames:
        return values
    contents.note(
        f"{len(filled) - n_frames} blank frames that CICADA put into the pauses of {node.path} were removed."
    )
    if isinstance(values, np.ndarray):
        return values[filled]
    padded = values

    def blocks() -> Iterator[np.ndarray]:
        for block in padded.blocks():
            yield block[filled if padded.by_column else block.any(axis=1)]

    return LazyArray(
        shape=(n_frames, padded.shape[1]), dtype=padded.dtype, blocks=blocks, by_column=padded.by_column
    )


def _read_cell_types(contents: Contents, node: Node, rois: np.ndarray, n_frames: int, cicada: Cicada) -> bool:
    """CICADA's `control` has a code for each cell, not each frame, and `control_description` their names."""
    codes, names = node.item.get("control"), node.item.get("control_description")
    if (
        codes is None
        or names is None
        or codes.size != len(rois)
        or (len(rois) == n_frames and not cicada.wrote_file)
    ):
        return False
    codes, names = np.ravel(codes[()]).astype(np.int64), hdf.decoded(np.ravel(names[()]))
    if len(names) != len(rois):
        if codes.max(initial=0) >= len(names):
            return False
        names = names[codes]
    for index, code, name in zip(rois, codes, names, strict=True):
        roi = contents.session.rois[index]
        if roi.cell_type not in (None, hdf.label(name)):
            contents.leave_out(
                f"Part of {node.path}/control_description", "it contradicts earlier cell types"
            )
            continue
        roi.cell_type = hdf.label(name)
        roi.properties.setdefault("cell_type_code", int(code))
    return True


def _kind(node: Node, data: h5py.Dataset) -> Any:
    if _KIND_BY_NAME["raster"].search(node.basename) or _is_binary(data):
        return "raster"
    for owner in filter(None, (node, node.parent)):  # suite2p names the container, and the series `plane0`
        for kind, pattern in _KIND_BY_NAME.items():
            if pattern.search(owner.basename):
                return kind
    return "dff" if node.inside("DfOverF") else "fluorescence"


def _is_binary(data: h5py.Dataset) -> bool:
    any_active = False
    for block in hdf.blocks(data):
        active = block == 1
        if not (active | (block == 0)).all():
            return False
        any_active = any_active or bool(active.any())
    return any_active and (data.dtype.kind != "f" or not np.all(data[:1] == 1))
