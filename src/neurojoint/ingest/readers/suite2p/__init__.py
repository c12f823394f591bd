"""Reads a suite2p output folder, or one of its plane folders."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neurojoint.cicada.folders import is_session
from neurojoint.errors import InputError
from neurojoint.fileio import suite2p_files as files
from neurojoint.fileio.common import listed, visible_names
from neurojoint.ingest.reader import Options, Source, how_to_give
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.edges import runs
from neurojoint.ingest.readers.suite2p import curation
from neurojoint.records import ROI, EventSeries, ImagingPlane, LazyArray, RawFile, Session, Timing, Traces
from neurojoint.records import flatten_properties as flatten
from neurojoint.records.known_properties import BELONGS_TO, SECOND_CHANNEL, TRACE_ROLE

_TRACES: dict[str, tuple[Literal["fluorescence", "neuropil", "deconvolved"], str]] = {
    "F": ("fluorescence", "Weighted mean of each ROI's pixels"),
    "Fneu": ("neuropil", "Mean of the pixels around each ROI"),
    "spks": ("deconvolved", "Activity deconvolved by suite2p"),
    "F_chan2": ("fluorescence", "Weighted mean of each ROI's pixels in the second channel"),
    "Fneu_chan2": ("neuropil", "Mean of the pixels around each ROI in the second channel"),
}
_IMAGES = {
    "meanImg": "mean",
    "meanImgE": "mean_enhanced",
    "meanImg_chan2": "mean_chan2",
    "refImg": "reference",
    "max_proj": "max",
    "Vcorr": "correlation",
}
_PER_FRAME = {"xoff", "yoff", "corrXY", "badframes"}
_PARSED = {"stat.npy", "iscell.npy", "redcell.npy", *files.SETTINGS_FILES, *(f"{n}.npy" for n in _TRACES)}
_MAX_SETTING_SIZE = 256
_BLOCK_VALUES = 1 << 22


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    if is_session(names):
        return []
    planes = files.plane_folders(folder, names)
    if any(files.is_plane(visible_names(plane)) for plane in planes):
        claimed = (*planes, *([folder / "combined"] if "combined" in names else []))
    elif files.is_plane(names):
        planes, claimed = [folder], ()
    else:
        return []
    parsed = [plane / name for plane in planes for name in sorted(_PARSED & set(visible_names(plane)))]
    if folder / "combined" in claimed:
        inside = visible_names(folder / "combined")
        parsed += [folder / "combined" / name for name in curation.COMBINED_FILES if name in inside]
    return [Source(name=_session_name(folder), path=folder, files=tuple(parsed), folders=claimed)]


def _session_name(folder: Path) -> str:
    """The nearest folder that suite2p did not name, with whatever tells this output from its neighbours."""
    folder = Path(os.path.abspath(folder))
    if re.fullmatch(r"plane[0-9]+|combined", folder.name):
        alone = len(files.plane_folders(folder.parent, visible_names(folder.parent))) < 2
        return _session_name(folder.parent) + ("" if alone else f"_{folder.name}")
    if folder.name.lower().startswith("suite2p") and folder.parent.name:
        return folder.parent.name + ("" if folder.name.lower() == "suite2p" else f"_{folder.name}")
    return folder.name or "suite2p"


def read(source: Source, options: Options) -> Session:
    reading = SessionBuilder(session := Session(name=source.name), source.path)
    folders = [folder for folder in source.folders if folder.name != "combined"] or [source.path]
    for folder in folders:
        if {"stat.npy", "F.npy"}.isdisjoint(visible_names(folder)):
            reading.note(f"{folder.name} was left out: suite2p saved no ROIs in it.")
            continue
        with reading.part(folder.name):
            _add_plane(reading, folder, f"_{folder.name}" if len(folders) > 1 else "", options)
    reading.refuse_if_only_flaws()
    if len(session.planes) > 1:
        reading.note("Every plane starts at 0 s: suite2p does not record the delay between planes.")
    if source.path / "combined" in source.folders:
        curation.add_combined(reading, source.path / "combined")
    elif not source.folders and source.path.name != "combined" and (source.path.parent / "combined").is_dir():
        reading.note("Labels clicked in the combined view are read only when the folder above is ingested.")
    curation.retire_merged(reading)
    session.notes[:] = dict.fromkeys(session.notes)
    return session


def _add_plane(reading: SessionBuilder, folder: Path, suffix: str, options: Options) -> None:
    session, settings = reading.session, {}
    with reading.part(f"the settings of {folder.name}"):
        settings = files.read_settings(folder, session.notes)
    shape = files.field_shape(settings)
    stat = files.read_stat(folder / "stat.npy", shape)
    rate = options.frame_rate or _stated_rate(settings, session.notes)
    name = Path(os.path.abspath(folder)).name
    plane = ImagingPlane(
        name=name if re.fullmatch(r"plane[0-9]+|combined", name) else "plane0",
        shape=shape,
        frame_rate=rate,
        images=_images(settings, shape),
    )
    _add_settings(plane, settings, session.notes)
    rois = _rois(stat, len(session.planes), session.notes)
    curation.add_labels(reading, folder, rois)
    indices = np.arange(len(stat)) + len(session.rois)
    session.rois += rois
    session.planes.append(plane)
    if stat and (traces := _traces(reading, folder, suffix, indices, rate)):
        session.traces += traces
        _add_frame_marks(reading, settings, traces[0].timing, suffix)
    binaries = sorted(folder.glob("data*.bin"))
    session.raw_files += [
        RawFile(path=path, description="suite2p's binary copy of the movie") for path in binaries
    ]
    known = {*_PARSED, "neurojoint.toml", *(path.name for path in binaries)}
    if others := [name for name in visible_names(folder) if name not in known]:
        reading.note(f"Files of {plane.name} that were not read: {listed(others, 40)}.")


def _add_frame_marks(reading: SessionBuilder, settings: dict[str, Any], timing: Timing, suffix: str) -> None:
    if np.size(settings.get("frames_per_folder", 0)) > 1:
        reading.note(
            "suite2p joined the movies of several folders (frames_per_folder). The frames are timed without "
            "the pauses between them."
        )
    is_bad = np.asarray(settings.get("badframes", ()))
    if timing.known and is_bad.dtype == bool and is_bad.shape == (timing.n_samples,) and is_bad.any():
        start, stop = runs(is_bad, timing.times()).T
        description = "Frames that suite2p could not register, or was told to skip"
        reading.session.events.append(
            EventSeries(name=f"badframes{suffix}", start=start, stop=stop, description=description)
        )


def _stated_rate(settings: dict[str, Any], notes: list[str]) -> float | None:
    rate, remedy = files.frame_rate(settings), how_to_give("frame_rate", 30)
    if rate is None:
        notes.append(f"The frame rate is unknown, so the traces have no times. {remedy}")
    else:
        notes.append(
            f"Frames are timed from 0 s at {rate:g} Hz, the setting fs, which suite2p does not measure. "
            f"Is the true rate another? {remedy}"
        )
    return rate


def _images(settings: dict[str, Any], shape: tuple[int, int] | None) -> dict[str, np.ndarray]:
    images = {}
    for key, name in _IMAGES.items():
        image = settings.get(key)
        if not (isinstance(image, np.ndarray) and image.ndim == 2 and shape):
            continue
        if image.shape == shape:
            images[name] = image
            continue
        # Some images cover only the part of the field that stayed in view.
        rows, columns = (slice(*map(int, settings.get(axis, (0, 0)))) for axis in ("yrange", "xrange"))
        whole = np.full(shape, np.nan, dtype=np.float32)
        if whole[rows, columns].shape == image.shape:
            whole[rows, columns] = image
            images[name] = whole
    return images


def _add_settings(plane: ImagingPlane, settings: dict[str, Any], notes: list[str]) -> None:
    left_out = []
    for key, value in settings.items():
        if _IMAGES.get(key) in plane.images:
            continue
        if key in _PER_FRAME or not _is_bulky(value):
            plane.properties |= flatten(value, str(key))
        else:
            left_out.append(str(key))
    if left_out:
        notes.append(f"suite2p's working arrays were left out: {', '.join(left_out)}.")


def _is_bulky(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(item, np.ndarray) for item in value)
    return isinstance(value, np.ndarray) and value.size > _MAX_SETTING_SIZE


def _rois(stat: list[dict[str, Any]], plane: int, notes: list[str]) -> list[ROI]:
    rois, left_out = [], set()
    for index, found in enumerate(stat):
        roi = ROI(plane=plane, source_id=str(index), pixels=files.pixels(found), weights=files.weights(found))
        for key, value in found.items():
            if key in ("med", "imerge") or not isinstance(value, np.ndarray | list | tuple):
                roi.properties |= flatten(value, str(key))
            elif key not in ("xpix", "ypix") and (key != "lam" or roi.weights is None):
                left_out.add(str(key))
        rois.append(roi)
    if left_out:
        notes.append(f"Per-pixel working arrays of the ROIs were left out: {', '.join(sorted(left_out))}.")
    return rois


def _traces(
    reading: SessionBuilder, folder: Path, suffix: str, rois: np.ndarray, rate: float | None
) -> list[Traces]:
    found: list[Traces] = []
    for name, (kind, description) in _TRACES.items():
        path = folder / f"{name}.npy"
        # The others can be out of date, but a plane whose F does not fit its ROIs is of two runs.
        with nullcontext() if name == "F" else reading.part(f"traces of {folder.name}"):
            mapped = files.read_traces(path, len(rois))
            if mapped is None:
                if not name.endswith("_chan2"):
                    reading.note(f"{folder.name} has no {path.name}.")
                continue
            n_frames = mapped.shape[1]
            if found and n_frames != found[0].timing.n_samples:
                cause = f"it has {n_frames} frames, but {found[0].name} has {found[0].timing.n_samples}"
                raise InputError(path, cause, "Use the files of one suite2p run.")
            traces = Traces(
                name=name + suffix,
                kind=kind,
                data=_frames_by_rois(path, mapped),
                timing=Timing.regular(n_frames, rate) if rate else Timing.unknown(n_frames),
                rois=rois,
                unit="a.u.",
                description=description,
            )
            if name.endswith("_chan2"):
                traces.properties[TRACE_ROLE] = SECOND_CHANNEL
                traces.properties |= {BELONGS_TO: f"F_chan2{suffix}"} if kind == "neuropil" else {}
            found.append(traces)
    return found


def _frames_by_rois(path: Path, mapped: np.ndarray) -> LazyArray:
    n_rois, n_frames = mapped.shape
    step = max(1, _BLOCK_VALUES // max(n_frames, 1))

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, n_rois, step):
            yield np.array(files.map_traces(path, n_rois)[first : first + step]).T

    return LazyArray(shape=(n_frames, n_rois), dtype=mapped.dtype, blocks=blocks, by_column=True)
