"""Runs mat-io within the limits, and turns what it returns into the plain values of `matfile`.

mat-io trusts the file: a wrong type code or deep nesting crashes the process, and a cycle never ends.
It also cuts or refuses text that is not ASCII. Its two readers are subclassed here to prevent all that.
"""

from __future__ import annotations

import enum
import io
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import h5py
import numpy as np
import pandas as pd
import psutil
import scipy.sparse
from matio.subsystem import MatSubsystem
from matio.utils import matclass
from matio.v5.matreader5 import VarReader5, ZlibInputStream
from matio.v7.matreader7 import MatRead7

from neurojoint.filearrays import open_hdf5
from neurojoint.ingest import matfile
from neurojoint.ingest.matfile import Cell, Header, Opaque, OverLimit, StructArray

_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORED_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # UTF-8, UTF-16 and UTF-32
_CLASS_BYTES = {4: 4, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_CELL_STRUCT_OBJECT = (1, 2, 3)
_OBJECT_MARK = 0xDD000000


class _Budget:
    """What one load has asked for so far. It is charged before the memory is taken."""

    def __init__(self) -> None:
        self.max_bytes = min(matfile.MAX_BYTES, psutil.virtual_memory().total)
        self.n_bytes = self.n_values = self.depth = 0

    def charge(self, n_bytes: int = 0, n_values: int = 0) -> None:
        self.n_bytes += n_bytes
        self.n_values += n_values
        if self.n_bytes > self.max_bytes:
            raise OverLimit(f"its arrays need more than the {self.max_bytes / 2**30:.0f} GiB allowed here")
        self.expect(0)

    def expect(self, n_values: int) -> None:
        if self.n_values + n_values > matfile.MAX_VALUES:
            raise OverLimit(f"it has more than {matfile.MAX_VALUES:,} cells and fields")

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth >= matfile.MAX_DEPTH:
            raise OverLimit(
                f"its values are nested more than {matfile.MAX_DEPTH} deep, or contain themselves"
            )
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1


class _V5Reader(VarReader5):
    def __init__(self, settings: SimpleNamespace) -> None:
        self.file, self.order, self.budget = settings.mat_stream, settings.byte_order, settings.budget

    def read_variable(self, offset: int) -> Any:
        self.file.seek(offset)
        self._use(self.file)
        kind, length = self.read_full_tag()
        compressed = kind == matfile.MI_COMPRESSED
        if compressed:
            self._use(ZlibInputStream(self.file, length))
            _, length = self.read_full_tag()
        self.variable_bytes = length
        return self.array_from_header(self.read_header(compressed, length), 1)

    def _use(self, stream: Any) -> None:
        self.stream = stream
        self.set_stream(stream)

    def array_from_header(self, header: Any, process: int = 1) -> Any:
        dims = header.dims or ()
        if min(dims, default=0) < 0:
            raise ValueError("an array has a negative size")
        size = math.prod(dims)
        self.budget.charge(size * _CLASS_BYTES.get(header.mclass, 0), 1)
        if header.mclass in _CLASS_BYTES:
            return super().array_from_header(header, process)
        if header.mclass in _CELL_STRUCT_OBJECT:
            self.budget.expect(size)
        with self.budget.nested():
            return super().array_from_header(header, process)

    def read_numeric(self, copy: int = True, nnz: int = -1) -> np.ndarray:
        kind, length, data = self.read_tag()
        if kind not in _STORED_TYPES or length > self.variable_bytes:
            raise ValueError("an array has an unknown type or an impossible length")
        if data is None:
            data = self.stream.read(length)
            self.stream.seek(-length % 8, 1)
        # MATLAB writes a logical sparse matrix as bytes, but labels them as doubles.
        return np.frombuffer(data, "u1" if length == nnz else self.order + _STORED_TYPES[kind])

    def read_char(self, header: Any) -> np.ndarray:
        codes = self.read_numeric()
        if codes.itemsize == 1 and codes.size and codes.max() > 127:
            codes = _code_points(codes.tobytes())
        # Writers disagree on what a row's length counts (bytes, characters), so it is not relied on.
        shape = (1, -1) if header.dims[0] == 1 and len(header.dims) == 2 else header.dims
        return _rows_of_text(codes.reshape(shape, order="F") if codes.size else codes)


def _code_points(raw: bytes) -> np.ndarray:
    try:
        return np.frombuffer(raw.decode("utf-8").encode("utf-32-le"), "<u4")
    except UnicodeDecodeError:
        return np.frombuffer(raw, "u1")  # Latin-1


def _rows_of_text(codes: np.ndarray) -> np.ndarray:
    """A char array as mat-io has it: one string per row."""
    if not codes.size:
        return np.empty(0, "U1")
    stored, codec = ("<u4", "utf-32-le") if codes.itemsize == 4 else ("<u2", "utf-16-le")
    rows = np.moveaxis(codes, 1, -1).reshape(-1, codes.shape[1]).astype(stored)
    return np.array([row.tobytes().decode(codec, errors="replace") for row in rows])


def load_v5(path: Path, header: Header, offsets: dict[str, int]) -> dict[str, Any]:
    budget = _Budget()

    def reader(file: BinaryIO, objects: MatSubsystem | None = None) -> _V5Reader:
        settings = {"byte_order": header.byte_order, "uint16_codec": "utf-8", "budget": budget}
        return _V5Reader(SimpleNamespace(mat_stream=file, subsystem=objects, **settings))

    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        objects = None
        if header.subsystem_offset and offsets:
            inner_file = io.BytesIO(reader(file).read_variable(header.subsystem_offset).tobytes())
            objects = MatSubsystem(header.byte_order)
            objects.load_subsystem(reader(inner_file).read_variable(8))
        variables = reader(file, objects)
        return {name: _plain(variables.read_variable(offset)) for name, offset in offsets.items()}


class _HDF5Reader(MatRead7):
    def __init__(self, file: h5py.File) -> None:
        super().__init__(file)
        self.budget = _Budget()
        self.containers: dict[Any, tuple[Any, int, int]] = {}

    def read_h5_data(self, node: Any) -> Any:
        budget = self.budget
        if isinstance(node, h5py.Dataset) and node.dtype != object:
            budget.charge(node.nbytes, 1)
            return self._decode(node)
        # A container that many references share is read once, but charged each time.
        if node.id in self.containers:
            value, n_bytes, n_values = self.containers[node.id]
            budget.charge(n_bytes, n_values)
            return value
        n_bytes, n_values = budget.n_bytes, budget.n_values
        budget.charge(0, 1)
        if isinstance(node, h5py.Dataset):
            budget.expect(node.size)
        with budget.nested():
            value = self._decode(node)
        self.containers[node.id] = value, budget.n_bytes - n_bytes, budget.n_values - n_values
        return value

    def _decode(self, node: Any) -> Any:
        name = node.attrs.get("MATLAB_class", b"")
        name = name.decode("latin-1") if isinstance(name, bytes) else str(name)
        if "MATLAB_sparse" in node.attrs:
            self.budget.charge(sum(part.nbytes for part in node.values()))
            return super().read_h5_data(node)
        if name == "function_handle":
            return Opaque(name)
        if "MATLAB_object_decode" in node.attrs:
            return self._object(node, name)
        if node.attrs.get("MATLAB_empty", 0):
            return self._empty(node, name)
        if isinstance(node, h5py.Group):
            return self.read_struct(node)
        if node.dtype == object:
            return self.read_cell(node) if h5py.check_ref_dtype(node.dtype) else Opaque(name)
        if name == "char":
            return _rows_of_text(np.atleast_2d(node[()].T))
        if node.dtype.kind not in "biuf" and node.dtype.names != ("real", "imag"):
            return Opaque(name)
        values = np.atleast_2d(self.read_numeric(node))
        return values.astype(bool, copy=False) if name == "logical" else values

    def _object(self, node: Any, name: str) -> Any:
        try:
            return super().read_h5_data(node)
        except (AttributeError, KeyError, TypeError, ValueError):
            return Opaque(name)

    def _empty(self, node: h5py.Dataset, name: str) -> Any:
        """An empty value is stored as its shape."""
        shape = tuple(int(length) for length in np.ravel(node[()]))
        if name == "struct":
            self.budget.expect(math.prod(shape))
            return matclass.EmptyMatStruct(np.empty(shape, dtype=object))
        if name == "char":
            return np.empty(0, "U1")
        dtype = {"cell": "O", "logical": "?", "canonical empty": "f8", "": "f8"}.get(name, name)
        return np.empty(shape if len(shape) > 1 and 0 in shape else (0, 0), dtype)

    def read_struct(self, node: Any, is_empty: int = 0) -> Any:
        if not len(node):
            return matclass.EmptyMatStruct(np.empty((1, 1), dtype=object))
        if self.is_struct_matrix(node):
            self.budget.expect(sum(member.size for member in node.values()))
        return super().read_struct(node)

    def is_struct_matrix(self, group: h5py.Group) -> bool:
        """A struct array's fields are references without a class of their own."""
        first = next(iter(group.values()))
        return isinstance(first, h5py.Dataset) and first.dtype == object and "MATLAB_class" not in first.attrs


def load_hdf5(path: Path, header: Header, wanted: set[str] | None) -> dict[str, Any]:
    with open_hdf5(path) as file, warnings.catch_warnings(action="ignore"):
        reader = _HDF5Reader(file)
        if "#subsystem#" in file:
            objects = MatSubsystem(header.byte_order)
            objects.load_subsystem(reader.read_struct(file["#subsystem#"]))
            reader.subsystem = objects
        names = [name for name in file if not name.startswith("#") and (wanted is None or name in wanted)]
        return {name: _plain(reader.read_h5_data(file[name])) for name in names}


def _plain(value: Any) -> Any:
    if isinstance(value, matclass.MatlabFunction):
        return Opaque("function_handle")
    if isinstance(value, matclass.MatlabOpaque | matclass.MatlabOpaqueArray):
        return Opaque(str(value.classname))
    if isinstance(value, matclass.EmptyMatStruct):
        return {} if value.size == 1 else StructArray()
    if isinstance(value, np.ndarray):
        return _plain_array(value)
    if isinstance(value, matclass.MatlabCanonicalEmpty):
        return np.empty((0, 0))
    if scipy.sparse.issparse(value):
        return _plain_sparse(value)
    if isinstance(value, pd.DataFrame):
        table = value if isinstance(value.index, pd.RangeIndex) else value.reset_index()
        return {str(name): _plain_column(column) for name, column in table.items()}
    if isinstance(value, pd.Categorical):
        return ["" if pd.isna(item) else str(item) for item in np.asarray(value).ravel(order="F")]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, str):
        return str(value)
    return value if isinstance(value, Opaque) else Opaque(type(value).__name__)


def _plain_array(array: np.ndarray) -> Any:
    kind = array.dtype.kind
    if kind in "biufc":
        if array.dtype == np.uint32 and array.size > 5 and array.flat[0] == _OBJECT_MARK:
            return Opaque("object")  # mat-io hands back the reference to an object that it cannot find
        return np.asarray(array, array.dtype.newbyteorder("="))
    flat = array.ravel(order="F")
    if kind == "O":
        return Cell(map(_plain, flat), array.shape)
    if array.dtype.names and array.dtype.hasobject:
        structs = [dict(zip(array.dtype.names, map(_plain, row), strict=True)) for row in flat.tolist()]
        return structs[0] if len(structs) == 1 else StructArray(structs, array.shape)
    if kind in "UT":
        strings = [item if isinstance(item, str) else "" for item in flat.tolist()]
        if len(strings) < 2:
            return "".join(strings)
        return [string.rstrip() for string in strings] if kind == "U" else strings
    if kind == "M":
        moments = flat.astype("datetime64[us]").tolist()
        return moments[0] if len(moments) == 1 else moments
    return array / np.timedelta64(1, "s") if kind == "m" else Opaque("calendarDuration")


def _plain_sparse(matrix: Any) -> Any:
    matrix = scipy.sparse.csc_array(matrix, copy=True)
    matrix.check_format(full_check=True)  # SciPy crashes on indices out of range
    return matrix if matrix.dtype.kind in "bc" else matrix.astype(np.float64)


def _plain_column(column: pd.Series) -> Any:
    values = column.to_numpy()
    if values.dtype.kind != "O":
        return _plain_array(values[:, None])
    return Cell(
        (_plain(item) if np.ndim(item) or not pd.isna(item) else "" for item in values), (len(values), 1)
    )
