"""Writes MAT files without the project's writer: v7 with SciPy, and v7.3 as MATLAB lays it out in HDF5.

A dict is a struct, a list is a 1 x N cell, `Structs` is a struct array, and a 1-D array is a column.
"""

import itertools

import h5py
import numpy as np
import scipy.io
import scipy.sparse

VERSIONS = ["7", "7.3"]


class Structs(list):
    pass


def save_mat(path, variables, version="7"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if version != "7.3":
        values = {name: _for_scipy(value) for name, value in variables.items()}
        scipy.io.savemat(path, values, do_compression=version == "7", long_field_names=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        counter = itertools.count()
        for name, value in variables.items():
            _write(file, name, value, counter)
    with open(path, "r+b") as file:
        file.write(
            b"MATLAB 7.3 MAT-file, Platform: GLNXA64, HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\x02IM"
        )
    return path


def _matrix(value):
    array = np.empty((0, 0)) if value is None else np.asarray(value)
    if type(value) is int:
        array = array.astype(float)
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _for_scipy(value):
    if isinstance(value, dict | Structs):
        elements = [value] if isinstance(value, dict) else value
        array = np.empty((1, len(elements)), dtype=[(name, object) for name in elements[0]])
        for index, element in enumerate(elements):
            for name, item in element.items():
                array[name][0, index] = _for_scipy(item)
        return array
    if isinstance(value, list):
        cell = np.empty((min(len(value), 1), len(value)), dtype=object)
        for index, item in enumerate(value):
            cell[0, index] = _for_scipy(item)
        return cell
    is_text = isinstance(value, str) or isinstance(value, np.ndarray) and value.dtype.kind == "U"
    return value if is_text or scipy.sparse.issparse(value) else _matrix(value)


def _references(parent, values, counter):
    store = parent.file.require_group("#refs#")
    references = [_write(store, f"r{next(counter)}", value, counter).ref for value in values]
    return np.array(references, dtype=h5py.ref_dtype).reshape(-1, 1)


def _write(parent, name, value, counter):
    if isinstance(value, dict | Structs):
        node, kind = _write_struct(parent, name, value, counter), "struct"
    elif isinstance(value, list):
        node, kind = _dataset(parent, name, _references(parent, value, counter).T), "cell"
    elif scipy.sparse.issparse(value):
        node, kind, columns = parent.create_group(name), "double", value.tocsc()
        node["data"], node["ir"], node["jc"] = (
            columns.data,
            columns.indices.astype("u8"),
            columns.indptr.astype("u8"),
        )
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str) or getattr(value, "dtype", np.dtype(float)).kind == "U":
        rows = [value] if isinstance(value, str) else value.tolist()
        node, kind = (
            _dataset(parent, name, np.array([[ord(c) for c in row] for row in rows], np.uint16)),
            "char",
        )
        node.attrs["MATLAB_int_decode"] = np.int32(2)
    else:
        array = _matrix(value)
        kind = {"float64": "double", "float32": "single", "bool": "logical"}.get(
            array.dtype.name, array.dtype.name
        )
        node = _dataset(parent, name, array.astype(np.uint8) if kind == "logical" else array)
        if kind == "logical":
            node.attrs["MATLAB_int_decode"] = np.int32(1)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _write_struct(parent, name, value, counter):
    elements = [value] if isinstance(value, dict) else value
    group = parent.create_group(name)
    names = np.empty(len(elements[0]), dtype=object)
    for index, field in enumerate(elements[0]):
        names[index] = np.frombuffer(field.encode(), "S1")
        if len(elements) == 1:
            _write(group, field, elements[0][field], counter)
        else:
            group[field] = _references(parent, [element[field] for element in elements], counter)
    group.attrs.create("MATLAB_fields", names, dtype=h5py.vlen_dtype(np.dtype("S1")))
    return group


def _dataset(parent, name, array):
    if not array.size:
        node = parent.create_dataset(name, data=np.array(array.shape, np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
        return node
    if array.ndim == 2 and array.size > 4096:  # MATLAB compresses all columns of some rows together
        chunks = (array.shape[1], min(len(array), max(8192 // array.shape[1], 1)))
        return parent.create_dataset(
            name, data=array.T, chunks=chunks, compression="gzip", compression_opts=1
        )
    return parent.create_dataset(name, data=array.T)
