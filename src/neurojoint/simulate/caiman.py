"""Saves an experiment's units as the components of CaImAn's HDF5 file."""

from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from neurojoint.simulate.experiment import Experiment
from neurojoint.simulate.suite2p import BACKGROUND, FRAME_RATE, PER_SPIKE, Imaging


def write(experiment: Experiment, folder: Path) -> Path:
    imaging = Imaging.of(experiment, np.arange(int(experiment.duration * FRAME_RATE)) / FRAME_RATE)
    count = len(imaging.masks)
    masks = sparse.csc_array(np.column_stack([mask.ravel(order="F") for mask in imaging.masks]).astype(float))
    estimates = {
        **{f"A/{name}": getattr(masks, name) for name in ("data", "indices", "indptr", "shape")},
        "C": PER_SPIKE * imaging.calcium,
        "S": PER_SPIKE * imaging.counts,
        "F_dff": PER_SPIKE * imaging.calcium / BACKGROUND,
        "dims": imaging.masks.shape[1:],
        "idx_components": np.arange(count - 1),
        "idx_components_bad": [count - 1],
        "discarded_components": "NoneType",
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    with h5py.File(path := Path(folder) / f"{experiment.session}.hdf5", "w") as file:
        file["params/data/fr"] = FRAME_RATE
        for name, value in estimates.items():
            file[f"estimates/{name}"] = value
    return path
