"""Saves an experiment's units as the cells of a suite2p output folder."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurojoint.simulate.experiment import Experiment

FRAME_RATE = 10.0
DECAY_SECONDS = 0.7
BACKGROUND = 200.0
PER_SPIKE = 25.0
_SPACING = 8


@dataclass(frozen=True)
class Imaging:
    """One round ROI per unit on a field that is wider than tall, and a last one that is not a cell."""

    masks: np.ndarray  # (ROI, row, column)
    counts: np.ndarray  # (ROI, frame): the spikes in the period that ends at each frame
    calcium: np.ndarray  # (ROI, frame)

    @classmethod
    def of(cls, experiment: Experiment, frame_times: np.ndarray) -> Imaging:
        trains = [*experiment.spike_times, np.empty(0)]
        n_rows = max(2, math.isqrt(len(trains)))
        n_columns = max(n_rows + 1, math.ceil(len(trains) / n_rows))
        rows, columns = np.indices((n_rows * _SPACING, n_columns * _SPACING))
        centers = _SPACING * (np.array(np.divmod(np.arange(len(trains)), n_columns)).T + 0.5)
        masks = np.array([np.hypot(rows - row, columns - column) < 3 for row, column in centers])
        counts = [
            np.searchsorted(train, frame_times) - np.searchsorted(train, frame_times - 1 / FRAME_RATE)
            for train in trains
        ]
        calcium = np.array(counts, np.float64)
        for frame, decay in enumerate(np.exp(-np.diff(frame_times) / DECAY_SECONDS), start=1):
            calcium[:, frame] += decay * calcium[:, frame - 1]
        return cls(masks, np.array(counts), calcium)

    def frames(self, first: int, stop: int) -> np.ndarray:
        """The movie's frames from `first` up to `stop`, without noise."""
        return BACKGROUND + PER_SPIKE * np.tensordot(self.calcium[:, first:stop].T, self.masks, 1)


def write(experiment: Experiment, folder: Path) -> Path:
    frame_times = np.arange(int(experiment.duration * FRAME_RATE)) / FRAME_RATE
    return write_output(
        Imaging.of(experiment, frame_times), Path(folder) / experiment.session, experiment.seed
    )


def write_output(imaging: Imaging, session_folder: Path, seed: int) -> Path:
    plane = session_folder / "suite2p" / "plane0"
    plane.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(seed).normal(0, 2, (2, *imaging.calcium.shape))
    np.save(plane / "F.npy", (BACKGROUND + PER_SPIKE * imaging.calcium + noise[0]).astype(np.float32))
    np.save(plane / "Fneu.npy", (BACKGROUND + noise[1]).astype(np.float32))
    np.save(plane / "spks.npy", (PER_SPIKE * imaging.counts).astype(np.float32))
    is_cell = np.arange(len(imaging.masks)) < len(imaging.masks) - 1
    np.save(plane / "iscell.npy", np.column_stack([is_cell, np.where(is_cell, 0.9, 0.1)]))
    stat = [
        {
            "ypix": rows,
            "xpix": columns,
            "lam": np.full(len(rows), 1 / len(rows), np.float32),
            "npix": len(rows),
        }
        for rows, columns in map(np.nonzero, imaging.masks)
    ]
    np.save(plane / "stat.npy", np.array(stat))
    mean = BACKGROUND + PER_SPIKE * np.tensordot(imaging.calcium.mean(axis=1), imaging.masks, 1)
    settings = {
        "fs": FRAME_RATE,
        "tau": DECAY_SECONDS,
        "nplanes": 1,
        "nframes": imaging.calcium.shape[1],
        "Ly": mean.shape[0],
        "Lx": mean.shape[1],
        "meanImg": mean.astype(np.float32),
    }
    np.save(plane / "ops.npy", np.array(settings))
    return plane.parent
