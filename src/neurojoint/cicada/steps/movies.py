"""Calcium imaging movies with their motion correction, and behaviour movies."""

from pathlib import Path
from typing import Any

import numpy as np
from pynwb import TimeSeries
from pynwb.image import ImageSeries
from pynwb.ophys import CorrectedImageStack, TwoPhotonSeries

from neurojoint.cicada.arrays import WITH_VARIABLES, load_variable, numeric
from neurojoint.cicada.job import Job
from neurojoint.cicada.streaming import Streamed
from neurojoint.cicada.tiff import TiffMovie
from neurojoint.cicada.yamlfile import Fields
from neurojoint.errors import InputError
from neurojoint.fileio.npyfile import load_npy

FIRST_CAMERA, SECOND_CAMERA = "22983298", "23109588"


def convert_imaging(
    job: Job,
    format: Any = "external",
    motion_corrected_file_name: Any = None,
    original_movie_file_name: Any = None,
    non_motion_corrected_file_name: Any = None,
    xy_translation_file_name: Any = None,
    yaml_file_name: Any = None,
    ci_sampling_rate: Any = None,
) -> None:
    if str(format).lower() not in ("external", "tiff"):
        raise job.literal("format", format).wrong("format", "external or tiff", "{value: external}")
    embed = job.may_embed and str(format).lower() == "tiff"
    if yaml_file_name is not None:
        _add_imaging_keys(job, job.path("yaml_file_name", yaml_file_name))
    if "imaging_rate" not in job.overrides:
        job.rate = job.literal("ci_sampling_rate", ci_sampling_rate).number("ci_sampling_rate") or job.rate
    corrected = original = None
    if motion_corrected_file_name is not None:
        movie = _open(job, job.path("motion_corrected_file_name", motion_corrected_file_name))
        corrected = _add_movie(job, "motion_corrected_ci_movie", movie, embed)
        job.movie = job.movie or movie
    original_name = original_movie_file_name or non_motion_corrected_file_name
    if original_name not in (None, motion_corrected_file_name):
        path = job.path("original_movie_file_name", original_name)
        original = _add_movie(job, "original_ci_movie", _open(job, path), embed)
    if xy_translation_file_name is not None:
        _add_shifts(job, job.path("xy_translation_file_name", xy_translation_file_name), corrected, original)


def _add_imaging_keys(job: Job, path: Path) -> None:
    """The usual search for this file also finds the subject's, so the session file fills any gaps."""
    if path != job.imaging.path:
        own = Fields.read(path, job.notes)
        given = {key: value for key, value in own.values.items() if own.text(key)}
        blamed = path if {"indicator", "imaging_rate"} & set(given) else job.imaging.path
        job.imaging = Fields(blamed, job.imaging.values | given | job.overrides)


def _open(job: Job, path: Path) -> TiffMovie:
    movie = TiffMovie(path)
    job.open_files.callback(movie.close)
    return movie


def _add_movie(job: Job, name: str, movie: TiffMovie, embed: bool) -> TwoPhotonSeries:
    frames: dict[str, Any] = {
        "format": "external",
        "external_file": [str(movie.path)],
        "num_samples": movie.n_frames,
    }
    if embed:
        frames = {"format": "tiff", "data": Streamed(movie.read, (movie.n_frames, *movie.shape), movie.dtype)}
    timing = job.frame_timing(movie.n_frames, movie.path)
    series = TwoPhotonSeries(
        name=job.new_name(name, job.nwb.acquisition),
        description=f"{movie.path.name}: frames x rows x columns",
        imaging_plane=job.imaging_plane(),
        dimension=list(movie.shape[::-1]),
        unit="a.u.",
        **frames,
        **timing,
    )
    job.nwb.add_acquisition(series)
    return series


def _add_shifts(
    job: Job, path: Path, corrected: TwoPhotonSeries | None, original: TwoPhotonSeries | None
) -> None:
    shifts = _read_shifts(path)
    translation = TimeSeries(
        name="xy_translation",
        data=shifts,
        unit="pixels",
        description=f"The x and y shift of each frame, with the signs of {path.name}",
        **job.frame_timing(len(shifts), path),
    )
    if corrected is None or original is None or job.movie is None:
        job.nwb.add_acquisition(translation)
        return
    # NWB wants the corrected movie inside the stack too, under this name. Frames are linked, not copied.
    frames: dict[str, Any] = {"data": corrected}
    if corrected.external_file is not None:
        frames = {"external_file": corrected.external_file, "num_samples": job.movie.n_frames}
    twin = ImageSeries(
        name="corrected",
        description=f"The same movie as {corrected.name}",
        format=corrected.format,
        dimension=corrected.dimension,
        unit=corrected.unit,
        **frames,
        **job.frame_timing(job.movie.n_frames, job.movie.path),
    )
    job.nwb.add_acquisition(
        CorrectedImageStack(corrected=twin, original=original, xy_translation=translation)
    )


def _read_shifts(path: Path) -> np.ndarray:
    if path.suffix.lower() in WITH_VARIABLES:
        both = [load_variable(path, name) for name in ("xshifts", "yshifts")]
    else:
        array = load_npy(path, skipped=[])
        settings = array.item() if array.size == 1 else None
        if isinstance(settings, dict) and {"xoff", "yoff"} <= set(settings):
            both = [settings["xoff"], settings["yoff"]]
        elif array.ndim == 2 and array.shape[1] == 2:
            both = list(array.T)
        else:
            remedy = "Give suite2p's ops.npy, or a .mat file with xshifts and yshifts."
            raise InputError(path, "it has no xoff and yoff", remedy)
    x, y = (numeric(shifts, path, "a shift").ravel() for shifts in both)
    if len(x) != len(y):
        raise InputError(
            path, f"it has {len(x)} x shifts and {len(y)} y shifts", "Save one of each per frame."
        )
    return np.column_stack([x, y])


def convert_behavior(job: Job, behavior_movie_file_name: Any = None) -> None:
    if behavior_movie_file_name is None:
        return
    path = job.path("behavior_movie_file_name", behavior_movie_file_name)
    camera = _camera_of(job, path)
    pulses = job.nwb.acquisition.get(f"cam_{camera}")
    if pulses is None:
        job.notes.append(f"{path.name} has no frame times: there are no pulses of camera {camera}.")
    job.nwb.add_acquisition(
        ImageSeries(
            name=job.new_name(f"behavior_cam_{camera}", job.nwb.acquisition),
            description=f"Behaviour movie of camera {camera}",
            external_file=[str(path)],
            format="external",
            timestamps=np.empty(0) if pulses is None else pulses,
        )
    )


def _camera_of(job: Job, path: Path) -> str:
    pulsed = [name.removeprefix("cam_") for name in job.nwb.acquisition if name.startswith("cam_")]
    known = sorted([*pulsed, SECOND_CAMERA, FIRST_CAMERA], key=len, reverse=True)
    for text in (path.name, path.parent.name):
        if named := [camera for camera in known if camera in text]:
            return named[0]
    camera = pulsed[0] if len(pulsed) == 1 else FIRST_CAMERA
    job.notes.append(f"The name of {path.name} has no camera id; it was taken to be from camera {camera}.")
    return camera
