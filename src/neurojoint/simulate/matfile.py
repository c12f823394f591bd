"""Writes MATLAB files from the plain values that `neurojoint.fileio.matfile` reads."""

import datetime
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from neurojoint.fileio.matdecode import cell_array, struct_array
from neurojoint.fileio.matfile import Cell, StructArray

__all__ = ["Cell", "StructArray", "Version", "save"]

Version = Literal["5", "7", "7.3"]


def save(path: Path, variables: Mapping[str, Any], version: Version = "7") -> None:
    """Version 5 is version 7 without compression.

    A dict is a struct, a list is a 1 x N cell (a `Cell` has its own shape), and a `StructArray` is a
    struct array. A 1-D array is a column, an array of str is a char matrix, a Python number is a double,
    and None is `[]`. Dates, tables and other MATLAB objects take mat-io.
    """
    values = {name: _writable(value, {}) for name, value in variables.items()}
    if any(map(_holds_object, values.values())):
        import matio
        from matio.utils.matclass import EmptyMatStruct

        without_fields = EmptyMatStruct(np.empty((1, 1), dtype=object))
        values = {name: _writable(value, without_fields) for name, value in variables.items()}
        matio.save_to_mat(
            path, values, version="v7.3" if version == "7.3" else "v7", do_compression=version != "5"
        )
    elif version == "7.3":
        _save_hdf5(path, values)
    else:
        scipy.io.savemat(path, values, appendmat=False, long_field_names=True, do_compression=version == "7")


def _writable(value: Any, without_fields: Any) -> Any:
    """Each library has its own form of a struct without fields."""
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, Mapping):
        return _structs([value], (1, 1), without_fields)
    if isinstance(value, StructArray):
        return _structs(value, value.shape, without_fields)
    if isinstance(value, list | tuple):
        shape = (value if isinstance(value, Cell) else Cell(value)).shape
        return cell_array([_writable(item, without_fields) for item in value], shape)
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


def _structs(elements: list[Mapping[str, Any]], shape: tuple[int, ...], without_fields: Any) -> Any:
    names = list(dict.fromkeys(name for element in elements for name in element))
    if not names:
        return without_fields if elements else np.empty(shape, dtype=[("unused", object)])
    fields = {name: [_writable(element.get(name), without_fields) for element in elements] for name in names}
    return struct_array(fields, shape)


def _holds_object(value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return not (isinstance(value, dict) or scipy.sparse.issparse(value))
    if value.dtype.names:
        return any(_holds_object(value[name]) for name in value.dtype.names)
    return any(map(_holds_object, value.flat)) if value.dtype == object else value.dtype.kind not in "biufcU"


def _save_hdf5(path: Path, values: dict[str, Any]) -> None:
    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            _write(file, name, value, numbers)
    with open(path, "r+b") as start:
        start.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\x02IM")


def _write(parent: h5py.Group, name: str, value: Any, numbers: Iterator[int]) -> Any:
    if isinstance(value, dict):
        node, class_name = _dataset(parent, name, np.empty((1, 1)), is_empty=True), "struct"
    elif scipy.sparse.issparse(value):
        node, class_name, columns = parent.create_group(name), _class_of(value), value.tocsc()
        node["data"] = _storable(columns.data)
        node["ir"], node["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif value.dtype.names:
        node, class_name = _write_struct(parent, name, value, numbers), "struct"
    elif value.dtype == object:
        node, class_name = _dataset(parent, name, _references(parent, value, numbers)), "cell"
    elif value.dtype.kind == "U":
        rows = [np.frombuffer(row.encode("utf-16-le"), "<u2") for row in value.flat]
        node, class_name = _dataset(parent, name, np.array(rows) if rows else np.empty((0, 0))), "char"
    else:
        node, class_name = _dataset(parent, name, _storable(value)), _class_of(value)
    node.attrs["MATLAB_class"] = np.bytes_(class_name)
    if class_name in ("logical", "char"):
        node.attrs["MATLAB_int_decode"] = np.int32(1 if class_name == "logical" else 2)
    return node


def _write_struct(parent: h5py.Group, name: str, value: Any, numbers: Iterator[int]) -> Any:
    if not value.size:
        return _dataset(parent, name, value)
    group = parent.create_group(name)
    for field in value.dtype.names:
        if value.size == 1:
            _write(group, field, value[field].item(), numbers)
        else:
            _dataset(group, field, _references(parent, value[field], numbers))
    letters = np.fromiter((np.frombuffer(field.encode(), "S1") for field in value.dtype.names), object)
    group.attrs.create("MATLAB_fields", letters, dtype=h5py.vlen_dtype(np.dtype("S1")))
    return group


def _references(parent: h5py.Group, cell: np.ndarray, numbers: Iterator[int]) -> np.ndarray:
    store = parent.file.require_group("#refs#")
    references = [_write(store, str(next(numbers)), item, numbers).ref for item in cell.flat]
    return np.array(references, dtype=h5py.ref_dtype).reshape(cell.shape)


def _dataset(parent: h5py.Group, name: str, array: np.ndarray, *, is_empty: bool = False) -> h5py.Dataset:
    if is_empty or not array.size:
        node = parent.create_dataset(name, data=np.array(array.shape, np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
        return node
    return parent.create_dataset(name, data=array.T, compression=1 if array.size > 4096 else None)


def _class_of(array: Any) -> str:
    name = array.real.dtype.name
    return {"float64": "double", "float32": "single", "bool": "logical"}.get(name, name)


def _storable(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array).view([("real", array.real.dtype), ("imag", array.real.dtype)])
    return array.astype(np.uint8) if array.dtype == bool else array
