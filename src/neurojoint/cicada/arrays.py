"""Variables of .mat, .npz and .npy files."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.npyfile import load_npy, load_npz, npz_names

WITH_VARIABLES = (".mat", ".npz")


def variable_names(path: Path) -> list[str]:
    return matfile.variable_names(path) if path.suffix.lower() == ".mat" else npz_names(path)


def load_variable(path: Path, name: str) -> Any:
    """As CICADA passes it: MATLAB's row vectors lose their leading axis."""
    names = variable_names(path)
    if name not in names:
        remedy = f"Name one that it has in the configuration: {', '.join(names[:20]) or 'there is none'}."
        raise InputError(path, f"it has no variable {name}", remedy)
    if path.suffix.lower() == ".npz":
        return load_npz(path, name)
    stored = matfile.load(path, [name])
    if matfile.unread_objects(path, stored):
        raise InputError(
            path, f"{name} holds MATLAB objects, and mat-io is not installed", matfile.INSTALL_MAT_IO
        )
    value = matfile.dense(stored[name])
    return value[0] if isinstance(value, np.ndarray) and value.shape[:1] == (1,) else value


def load_array(path: Path, usual_name: str) -> Any:
    """A .npy file's array; or the variable `usual_name`, or else the only one."""
    if path.suffix.lower() == ".npy":
        return load_npy(path)
    if path.suffix.lower() not in WITH_VARIABLES:
        raise InputError(path, "it is not a .npy, .npz or .mat file", "Narrow the configuration's search.")
    names = variable_names(path)
    return load_variable(path, names[0] if len(names) == 1 else usual_name)


def numeric(value: Any, path: Path, what: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        array = np.asarray(array.tolist()) if array.dtype.hasobject else array
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            path, f"{what} is not an array of numbers", "Check the file and the variable's name."
        )
    return array
