"""MATLAB files (v5, v7 and v7.3) as plain values that are the same for every version.

| MATLAB | Python |
|---|---|
| numeric, logical | ndarray of MATLAB's shape (two axes or more) and class; `[]` has shape (0, 0) |
| char row, string scalar | str; `''` is "" |
| char matrix, string or categorical array | list of str, without padding |
| 1 x 1 struct, table, containers.Map | dict |
| other struct array | `StructArray`: a list of dicts in column-major order |
| cell, even of one element | `Cell`: a list in column-major order |
| sparse | scipy.sparse.csc_array |
| datetime | datetime (UTC if it had a zone), None for NaT, or a list of these |
| duration | ndarray of seconds |
| anything else | `Opaque` |
"""

from __future__ import annotations

import datetime
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from neurojoint.errors import InputError
from neurojoint.filearrays import open_hdf5

# Limits for one call of `load`. The arrays must also fit in this machine's memory.
MAX_BYTES = 32 * 2**30
MAX_VALUES = 5_000_000  # cells and struct fields; an array counts as one
MAX_DEPTH = 64

HEADER_BYTES = 128
MI_MATRIX, MI_COMPRESSED = 14, 15
_OPAQUE_CLASS = 17
_DATENUM_OF_1970 = 719_529
_COPY_AGAIN = "Copy the file again from its source, or save it again from MATLAB."


class _Shaped(list):
    def __init__(self, values: Iterable[Any] = (), shape: tuple[int, ...] | None = None) -> None:
        super().__init__(values)
        self.shape = shape or (min(len(self), 1), len(self))


class Cell(_Shaped):
    """A cell array's values in column-major order; `shape` is MATLAB's."""


class StructArray(_Shaped):
    """A struct array's elements in column-major order; `shape` is MATLAB's."""


@dataclass(frozen=True)
class Opaque:
    """Stands for a value with no plain form, such as a function handle or a figure."""

    class_name: str


@dataclass(frozen=True)
class Header:
    hdf5: bool
    byte_order: str
    subsystem_offset: int  # where a v5 file keeps its objects; 0 for none


class OverLimit(Exception):
    """The file asks for more than the limits allow."""


def is_hdf5(path: Path) -> bool:
    """Whether this is a v7.3 file, which h5py can read in parts (with the axes reversed)."""
    with _reporting(path):
        return _read_header(path).hdf5


def variable_names(path: Path) -> list[str]:
    """The file's variables, without reading their data."""
    with _reporting(path):
        header = _read_header(path)
        if not header.hdf5:
            return list(_variable_offsets(path, header))
        with open_hdf5(path) as file:
            return [name for name in file if not name.startswith("#")]


def load(path: Path, names: Iterable[str] | None = None) -> dict[str, Any]:
    """All variables, or those of `names` that the file has."""
    with _reporting(path):
        header = _read_header(path)
        offsets = {} if header.hdf5 else _variable_offsets(path, header)
        wanted = None if names is None else {names} if isinstance(names, str) else set(names)
        from neurojoint.ingest import matdecode  # imports pandas, through mat-io

        if header.hdf5:
            return matdecode.load_hdf5(path, header, wanted)
        chosen = {name: offset for name, offset in offsets.items() if wanted is None or name in wanted}
        return matdecode.load_v5(path, header, chosen)


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OverLimit as error:
        raise InputError(path, str(error), "If it is not damaged, split it into smaller files.") from error
    except MemoryError as error:
        raise InputError(path, "it does not fit in memory", "Use a machine with more memory.") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        cause = f"cannot be read ({error.strerror})"
        raise InputError(path, cause, "Check its path and permissions.") from error
    except Exception as error:  # zlib, HDF5 and mat-io each report damage with several types
        cause = f"the MAT file is truncated or damaged ({str(error)[:150] or type(error).__name__})"
        raise InputError(path, cause, _COPY_AGAIN) from error


def _read_header(path: Path) -> Header:
    with open(path, "rb") as file:
        head = file.read(HEADER_BYTES)
    if not head:
        raise InputError(path, "the file is empty", _COPY_AGAIN)
    if len(head) < HEADER_BYTES and head.startswith(b"MATLAB"):
        raise EOFError("it ends inside its header")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(path, "it is a Git LFS pointer, not a MAT file", "Fetch the data with git lfs pull.")
    order = {b"IM": "<", b"MI": ">"}.get(head[126:], "")
    offset, version = struct.unpack(order + "QH", head[116:126]) if order else (0, 0)
    if version >> 8 not in (1, 2):
        remedy = "Save it from MATLAB with -v7 or -v7.3, or move it out of the folder."
        raise InputError(path, "it is not a MAT file of version 5, 7 or 7.3", remedy)
    return Header(version >> 8 == 2, order, 0 if head[116:124] == b" " * 8 else offset)


def _variable_offsets(path: Path, header: Header) -> dict[str, int]:
    """Where each variable of a v5 file starts. This also finds a file that was cut short."""
    offsets, offset = {}, HEADER_BYTES
    with open(path, "rb") as file:
        size = file.seek(0, 2)
        while offset < size:
            file.seek(offset)
            kind, length = struct.unpack(header.byte_order + "II", file.read(8).ljust(8, b"\xff"))
            if offset + 8 + length > size:
                raise EOFError("it ends in the middle of a variable")
            if kind not in (MI_MATRIX, MI_COMPRESSED):
                raise ValueError(f"no variable starts at byte {offset}")
            name = _variable_name(file, kind, length, header.byte_order)
            if name and offset != header.subsystem_offset:
                offsets[name] = offset
            offset += 8 + length
    return offsets


def _variable_name(file: BinaryIO, kind: int, length: int, order: str) -> str:
    head = file.read(min(length, 4096))
    if kind == MI_COMPRESSED:
        head = zlib.decompressobj().decompress(head, 4096)[8:]
    (flags,) = struct.unpack_from(order + "I", head, 8)
    name, after = _element(head, 16, order)
    if flags & 0xFF != _OPAQUE_CLASS:  # the others give their dimensions first
        name, _ = _element(head, after, order)
    return name.decode("latin-1")


def _element(buffer: bytes, at: int, order: str) -> tuple[bytes, int]:
    kind, length = struct.unpack_from(order + "II", buffer, at)
    if kind >> 16:  # up to four bytes are packed into the tag
        return buffer[at + 4 : at + 4 + (kind >> 16)], at + 8
    return buffer[at + 8 : at + 8 + length], at + 8 + length + -length % 8


# Labs store one thing in many forms: 5, [5], {5} or '5'. These helpers take any of them, and never raise.


def is_empty(value: Any) -> bool:
    """True for None, `[]`, blank text, an empty cell and a struct without fields."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    if isinstance(value, str):
        return not value.strip()
    return value is None or isinstance(value, list | dict) and not value


def is_numeric(value: Any) -> bool:
    """Whether this is a dense array of real numbers or logicals."""
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def items(value: Any) -> list[Any]:
    """The elements of a cell or struct array; any other value alone; nothing for an empty one."""
    if isinstance(value, list):
        return value
    return [] if is_empty(value) else [value]


def field(value: Any, *names: str) -> Any:
    """A struct's first non-empty field among `names`, in any letter case; None if there is none."""
    value = _unwrapped(value)
    if not isinstance(value, dict):
        return None
    for name in names:
        if not is_empty(value.get(name)):
            return value[name]
        lower = name.lower()
        for key, item in value.items():
            if len(key) == len(lower) and key.lower() == lower and not is_empty(item):
                return item
    return None


def text(value: Any) -> str | None:
    """One trimmed text, or a single number or date as text. None for anything else, NaN and blanks."""
    value = _unwrapped(value)
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if is_numeric(value) and value.size == 1:
        value = value.item()
    if not isinstance(value, int | float) or math.isnan(value):
        return None
    return str(int(value)) if float(value).is_integer() else repr(value)


def texts(value: Any) -> list[str]:
    """A text for each element of a cell or numeric array, in place: "" where one has none."""
    elements = value.ravel(order="F").tolist() if is_numeric(value) else items(value)
    return [text(element) or "" for element in elements]


def number(value: Any) -> float | None:
    """One number, also from text such as '20000'. None for anything else, and for NaN."""
    value = _unwrapped(value)
    if is_numeric(value) and value.size == 1:
        value = value.item()
    if not isinstance(value, str | int | float | np.integer | np.floating):
        return None
    try:
        result = float(value)
    except ValueError:
        return None
    return None if math.isnan(result) else result


def vector(value: Any) -> np.ndarray:
    """All the numbers as 1-D float64, in column-major order.

    A cell's contents are joined, with NaN for an element that is not a number. Other values give none.
    """
    if is_numeric(value):
        return value.ravel(order="F").astype(np.float64, copy=False)
    if hasattr(value, "toarray"):
        return vector(value.toarray())
    if isinstance(value, list):
        parts = [part if len(part := vector(item)) or is_empty(item) else [np.nan] for item in value]
        return np.concatenate(parts) if parts else np.empty(0)
    single = number(value)
    return np.array([] if single is None else [single])


def from_datenum(days: float) -> datetime.datetime | None:
    """MATLAB's serial day number as a time, to the millisecond; None if it is not one."""
    try:
        milliseconds = round((days - _DATENUM_OF_1970) * 86_400_000)
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(milliseconds=milliseconds)
    except (OverflowError, ValueError):
        return None


def _unwrapped(value: Any) -> Any:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value
