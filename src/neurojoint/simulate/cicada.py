"""Saves an experiment as a CICADA session folder: its units are imaged cells, its x is a treadmill belt."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import yaml

from neurojoint.simulate.experiment import ARENA_CM, Experiment
from neurojoint.simulate.suite2p import FRAME_RATE, Imaging, write_output

ABF_RATE = 10_000.0
FIRST_FRAME = 2.0
PAUSE_SECONDS = 1.5
CUE_SECONDS = 0.2
_CM_PER_PULSE = 2 * np.pi * 1.75 / 500
_ABF_HEADER_BYTES = 6144
_ABF_RANGE = 10.0
_TIFF_BLOCK = 500


def frame_times(experiment: Experiment) -> np.ndarray:
    """Two blocks of frames, with a pause halfway."""
    times = np.arange(round(FIRST_FRAME * FRAME_RATE), int(experiment.duration * FRAME_RATE)) / FRAME_RATE
    middle = (FIRST_FRAME + experiment.duration) / 2
    return times[np.abs(times - middle) > PAUSE_SECONDS / 2]


def write(experiment: Experiment, folder: Path) -> Path:
    folder = Path(folder) / experiment.session
    (folder / "predictions").mkdir(parents=True, exist_ok=True)
    times = frame_times(experiment)
    imaging = Imaging.of(experiment, times)
    _write_metadata(experiment, folder)
    _write_rig(experiment, times, folder)
    _write_movie(imaging, folder / f"{experiment.session}_MotCorr.tif", experiment.seed)
    write_output(imaging, folder, experiment.seed)
    np.save(folder / "predictions" / "predictions.npy", (1 - 0.6 ** imaging.counts[:-1]).astype(np.float32))
    types = list(dict.fromkeys(experiment.cell_types))
    one_hot = np.eye(len(types))[[types.index(name) for name in experiment.cell_types]]
    np.save(folder / "cell_type_predictions.npy", one_hot)
    _dump(
        folder / "cell_types.yaml", {"cell_type_categories": {name: {"keywords": [name]} for name in types}}
    )
    rewards = experiment.reward_times[experiment.correct]
    np.savez(
        folder / "behavior_epochs.npz",
        trial=np.array([experiment.trial_starts, experiment.trial_stops]),
        cue=np.array([experiment.cue_times, experiment.cue_times + CUE_SECONDS]),
        reward=np.array([rewards, rewards + CUE_SECONDS]),
    )
    return folder


def _dump(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(yaml.safe_dump(content, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _write_metadata(experiment: Experiment, folder: Path) -> None:
    subject = {"subject_id": experiment.subject, "species": experiment.species, "sex": "F", "age": "P90D"}
    session = {
        "identifier": f"{experiment.subject}_{experiment.session}",
        "session_id": experiment.session,
        "session_description": "Simulated two-photon imaging on a treadmill",
        "session_start_time": f"{experiment.start_time:%m/%d/%y %H:%M:%S}",
        "indicator": "GCaMP6f",
        "excitation_lambda": 920.0,
        "emission_lambda": 510.0,
        "image_plane_location": "CA1",
    }
    _dump(folder / "nwb_subject_data.yaml", subject)
    _dump(folder / "nwb_session_data.yaml", session)


def _write_rig(experiment: Experiment, frames: np.ndarray, folder: Path) -> None:
    times = np.arange(int(experiment.duration * ABF_RATE)) / ABF_RATE
    clock = np.zeros(len(times), np.float32)
    clock[np.rint(frames * ABF_RATE).astype(int)[:, None] + np.arange(20)] = 5
    # The belt starts at 0, and has caught up with the animal's x by the first frame.
    x = np.interp(times, experiment.position_times, experiment.position[:, 0])
    cycles = (x - x[0] * np.clip(1 - times / FIRST_FRAME, 0, 1)) / _CM_PER_PULSE
    run, direction = (np.float32(5) * ((cycles - lag) % 1 < 0.5) for lag in (0, 0.25))
    write_abf(
        folder / f"{experiment.session}.abf", {"frames": clock, "run": run, "direction": direction}, ABF_RATE
    )
    channels = {"frames_channel": 0, "run_channel": 1, "direction_channel": 2, "belt_length": ARENA_CM}
    _dump(folder / "nwb_abf.yaml", channels)


def write_abf(path: Path, channels: Mapping[str, np.ndarray], rate: float) -> None:
    """A gap-free ABF 1.8 file of signals within 10 V. pyabf's own writer takes only one channel."""
    volts = np.column_stack(list(channels.values()))
    header = bytearray(_ABF_HEADER_BYTES)
    names = [name.encode().ljust(10) for name in channels]
    fields: tuple[tuple[Any, ...], ...] = (
        (0, "4sfhi", b"ABF ", 1.83, 3, volts.size),  # signature, version, gap-free, number of values
        (16, "ii", 1, 20240101),  # sweeps, date
        (40, "i", _ABF_HEADER_BYTES // 512),
        (120, "hf", len(names), 1e6 / rate / len(names)),  # channels, microseconds between values
        (138, "i", volts.size),
        (244, "ffii", _ABF_RANGE, _ABF_RANGE, 2**15, 2**15),
        (378, "16h", *range(16)),
        (410, "16h", *range(len(names)), *[-1] * (16 - len(names))),  # the order of sampling
        (442, "10s" * len(names), *names),
        (602, "8s" * 16, *[b"V".ljust(8)] * 16),
        *((gains, "16f", *[1.0] * 16) for gains in (730, 922, 1050)),
    )
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", header, offset, *values)
    path.write_bytes(header + np.rint(volts * (2**15 / _ABF_RANGE)).astype("<i2").tobytes())


def _write_movie(imaging: Imaging, path: Path, seed: int) -> None:
    rng, n_frames = np.random.default_rng(seed), imaging.calcium.shape[1]
    blocks = (imaging.frames(first, first + _TIFF_BLOCK) for first in range(0, n_frames, _TIFF_BLOCK))
    frames = (
        frame for block in blocks for frame in (block + rng.integers(-15, 16, block.shape)).astype("u2")
    )
    tifffile.imwrite(
        path, frames, shape=(n_frames, *imaging.masks.shape[1:]), dtype="u2", photometric="minisblack"
    )
