"""The HDF5 file that CaImAn's CNMF saves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.filearrays import open_hdf5
from neurojoint.ingest.frames import of_frames
from neurojoint.ingest.reader import Options, Source, how_to_give
from neurojoint.ingest.readers.frame_times import frame_timing, time_by_file, times_beside
from neurojoint.records import ROI, ImagingPlane, Session, Traces, flatten_properties

# C has no baseline, so it is no fluorescence from which dF/F could be computed.
_TRACES: dict[str, tuple[Any, str]] = {
    "C": ("other", "Denoised calcium signal, without background and baseline"),
    "YrA": ("other", "What C leaves unexplained; their sum is the signal before denoising"),
    "F_dff": ("dff", "dF/F as CaImAn computed it"),
    "S": ("deconvolved", "Activity deconvolved by CaImAn"),
}
_PER_ROI = ("SNR_comp", "r_values", "cnn_preds", "ecc", "bl", "c1", "neurons_sn", "lam", "g")
_USED = {"A", "Cn", "dims", "nr", "idx_components", "idx_components_bad", "discarded_components"}
_LARGEST_SETTING = 256


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    paths = [folder / name for name in names if name.endswith((".hdf5", ".h5")) and _is_result(folder / name)]
    return [
        Source(
            name=path.stem,
            path=path,
            files=(path, *times_beside(folder, names, path.stem, is_alone=len(paths) == 1)),
        )
        for path in paths
    ]


def _is_result(path: Path) -> bool:
    try:
        with open_hdf5(path) as file:
            return "estimates/A" in file
    except OSError:
        return path.suffix == ".hdf5" and path.is_file()


def read(source: Source, options: Options) -> Session:
    session = Session(name=source.name)
    try:
        with open_hdf5(source.path) as file:
            _read(session, file, options)
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        cause = f"it is cut off or is not as CaImAn saves it ({error})"
        raise InputError(source.path, cause, "Copy it again, or save it again in CaImAn.") from error
    time_by_file(session, source, options)
    if session.traces and session.traces[0].timing.rate and not (options.frame_rate or options.frame_pulses):
        session.notes.append(
            f"Frames are timed from 0 s at {session.traces[0].timing.rate:g} Hz, the setting fr, which "
            f"CaImAn does not measure. Is the true rate another? {how_to_give('frame_rate', 30)}"
        )
    return session


def _numbers(group: Any, name: str) -> np.ndarray | None:
    """CaImAn saves what it has not computed as a text."""
    found = group.get(name)
    is_numeric = getattr(getattr(found, "dtype", None), "kind", "O") in "biuf"
    return np.asarray(found[()]) if is_numeric else None


def _read(session: Session, file: Any, options: Options) -> None:
    estimates = file["estimates"]
    sizes = (_numbers(file, name) for name in ("estimates/dims", "dims", "params/data/dims"))
    dims: list[int] = next((size.ravel().tolist() for size in sizes if size is not None and size.size), [])
    if len(dims) != 2:
        raise ValueError(f"its field of view has the shape {dims}, and only planes are read")
    shape, stated = (int(dims[0]), int(dims[1])), _numbers(file, "params/data/fr")
    rate = options.frame_rate or (stated.item() if stated is not None and stated.item() > 0 else None)
    plane = ImagingPlane(name="plane0", shape=shape, frame_rate=rate)
    if (image := _numbers(estimates, "Cn")) is not None and image.shape == shape:
        plane.images["correlation"] = image
    plane.properties = flatten_properties(_settings(file.get("params", {})))
    session.planes.append(plane)
    groups = [
        estimates,
        *[estimates.get("discarded_components")] * ("discarded_components/A/data" in estimates),
    ]
    for group in groups:
        first, rois = len(session.rois), _rois(group, shape, group is not estimates, session.notes)
        session.rois += rois
        for name, (kind, description) in _TRACES.items():
            if (values := _numbers(group, name)) is None or not values.size:
                continue
            if values.ndim != 2 or len(values) != len(rois):
                session.notes.append(
                    f"{name} was left out: its shape {values.shape} does not fit {len(rois)} ROIs."
                )
                continue
            session.traces.append(
                Traces(
                    name=name + "_discarded" * (group is not estimates),
                    kind=kind,
                    data=values.T,
                    timing=frame_timing(options, values.shape[1], rate=rate),
                    rois=first + np.arange(len(rois)),
                    unit="dF/F" if kind == "dff" else "a.u.",
                    description=description,
                    properties=of_frames(values.shape[1]),
                )
            )
    others = [name for name in estimates if name not in {*_USED, *_TRACES, *_PER_ROI}]
    if others := [
        name for name in others if (values := _numbers(estimates, name)) is not None and values.size
    ]:
        session.notes.append(f"CaImAn's background and working arrays were left out: {listed(others)}.")
    if not any(traces.kind == "dff" for traces in session.traces):
        session.notes.append(
            "It has no dF/F, and C has no baseline to compute it from. CaImAn's detrend_df_f adds it."
        )


def _settings(group: Any) -> dict[str, Any]:
    found = dict(getattr(group, "attrs", {}))
    for name, item in group.items():
        if hasattr(item, "keys"):
            found[name] = _settings(item)
        elif (item.size or 0) <= _LARGEST_SETTING:
            value = item[()]
            found[name] = value.tolist() if getattr(value, "dtype", np.dtype(int)).kind == "S" else value
    return {
        name: value
        for name, value in found.items()
        if not (isinstance(value, bytes | str) and value in (b"NoneType", "NoneType"))
    }


def _rois(group: Any, shape: tuple[int, int], is_discarded: bool, notes: list[str]) -> list[ROI]:
    from scipy import sparse

    saved = group["A"]
    if hasattr(saved, "keys"):
        masks = sparse.csc_array(
            tuple(saved[name][()] for name in ("data", "indices", "indptr")), tuple(saved["shape"])
        )
        masks.check_format()
    else:
        masks = sparse.csc_array(saved[()])
    if masks.shape[0] != shape[0] * shape[1]:
        raise ValueError(f"its masks have {masks.shape[0]} pixels, in a field of {shape[0]} x {shape[1]}")
    masks.eliminate_zeros()
    count, accepted = masks.shape[1], _numbers(group, "idx_components")
    # select_components keeps only the accepted ones and forgets the list.
    is_selected = accepted is None and "discarded_components/A" in group
    if accepted is None and not (is_discarded or is_selected):
        notes.append("Its components were not evaluated, so is_cell is unknown.")
    elif accepted is not None and not is_discarded and accepted.max(initial=-1) >= count:
        notes.append("idx_components counts more components than there are, so is_cell is unknown.")
        accepted = None
    measures = {name: values for name in _PER_ROI if (values := _numbers(group, name)) is not None}
    rois = []
    for number in range(count):
        own = slice(masks.indptr[number], masks.indptr[number + 1])
        is_cell = True if is_selected else None if accepted is None else number in accepted
        fields = {name: values[number] for name, values in measures.items() if values.shape[:1] == (count,)}
        rois.append(
            ROI(
                source_id="discarded " * is_discarded + str(number),
                pixels=np.column_stack(np.unravel_index(masks.indices[own], shape, order="F")),
                weights=masks.data[own],
                is_cell=False if is_discarded else is_cell,
                properties=flatten_properties(fields),
            )
        )
    return rois
