"""Writes MATLAB files from the plain values that `neurojoint.ingest.matfile` reads."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neurojoint.ingest.matfile import Cell, StructArray

__all__ = ["Cell", "StructArray", "Version", "save"]

Version = Literal["5", "7", "7.3"]


def save(path: Path, variables: Mapping[str, Any], version: Version = "7") -> None:
    """Version 5 is version 7 without compression.

    A dict is a struct, a list is a 1 x N cell (a `Cell` has its own shape), and a `StructArray` is a
    struct array. A 1-D array is a column, an array of str is a char matrix, a Python number is a double,
    and None is `[]`.
    """
    import matio

    matio.save_to_mat(
        path,
        {name: _writable(value) for name, value in variables.items()},
        version={"5": "v7", "7": "v7", "7.3": "v7.3"}[version],
        do_compression=version != "5",
    )


def _writable(value: Any) -> Any:
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, Mapping):
        return _structs([value], (1, 1))
    if isinstance(value, StructArray):
        return _structs(value, value.shape)
    if isinstance(value, list | tuple):
        cell = np.empty(len(value), dtype=object)
        for index, item in enumerate(value):
            cell[index] = _writable(item)
        return cell.reshape((value if isinstance(value, Cell) else Cell(value)).shape, order="F")
    if isinstance(value, str):
        return np.array([value] if value else [], dtype=str)
    if isinstance(value, datetime.datetime):
        return np.array([[value]], dtype="datetime64[us]")
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return np.char.ljust(value, int(np.char.str_len(value).max())) if value.size else value
    if isinstance(value, bool | float | np.generic | np.ndarray) and np.ndim(value) < 2:
        return np.reshape(value, (-1, 1))
    return value


def _structs(elements: list[Mapping[str, Any]], shape: tuple[int, ...]) -> np.ndarray:
    from matio.utils.matclass import EmptyMatStruct

    names = list(dict.fromkeys(name for element in elements for name in element))
    if not names:
        return EmptyMatStruct(np.empty(shape, dtype=object))
    array = np.empty(len(elements), dtype=[(name, object) for name in names])
    for name in names:
        for index, element in enumerate(elements):
            array[name][index] = _writable(element.get(name))
    return array.reshape(shape, order="F")
