"""Unpacks a matrix of a v5 or v7 file to a temporary file, where it can be read in blocks of rows.

MAT libraries load such a matrix whole, at twice its size: over a gigabyte for an hour's behaviour.
"""

import os
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.ingest.readers.fortin.scratch import Scratch

_PIECE_BYTES = 4 * 2**20
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
# MATLAB stores whole numbers in the smallest type that holds them, whatever the matrix's class.
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


@dataclass(frozen=True)
class Unpacked:
    shape: tuple[int, int]  # columns, rows
    scratch: Scratch

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        first, stop, _ = index[1].indices(self.shape[1])
        return self.scratch.read(range(self.shape[0])[index[0]], first, stop)


class _Stream:
    def __init__(self, file: BinaryIO, is_compressed: bool) -> None:
        self._file = file
        self._inflater = zlib.decompressobj() if is_compressed else None

    def read(self, size: int) -> bytes:
        data = self._file.read(size) if self._inflater is None else b""
        while self._inflater is not None and len(data) < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**16)
            piece = self._inflater.decompress(packed, size - len(data))
            if not (packed or piece):
                break
            data += piece
        return data

    def ends_intact(self) -> bool:
        """Reading past the padding makes zlib compare its checksum."""
        self.read(16)
        return self._inflater is None or self._inflater.eof


def unpack(path: Path, variable: str) -> Unpacked | None:
    """None for a variable that is not a dense matrix of real numbers, or is too small to need this."""
    position = matfile.variable_names(path).index(variable)
    with open(path, "rb") as file:
        order = "<" if file.read(matfile.HEADER_BYTES)[-2:] == b"IM" else ">"
        for _ in range(position):
            file.seek(struct.unpack(order + "II", file.read(8))[1], os.SEEK_CUR)
        kind, _ = struct.unpack(order + "II", file.read(8))
        stream = _Stream(file, kind == matfile.MI_COMPRESSED)
        stream.read(8 if kind == matfile.MI_COMPRESSED else 0)
        # Flags, two dimensions, the name and the values' tag, each padded to 8 bytes.
        layout = struct.Struct(f"{order}8xI4x 4xIii 8x{len(variable)}s{-len(variable) % 8}x II")
        head = stream.read(layout.size).ljust(layout.size, b"\0")
        flags, dimension_bytes, n_rows, n_columns, name, stored_type, n_bytes = layout.unpack(head)
        is_real = flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX_FLAG
        if not (
            is_real and dimension_bytes == 8 and name == variable.encode() and stored_type in _STORED_TYPES
        ):
            return None
        dtype = np.dtype(order + _STORED_TYPES[stored_type])
        if min(n_rows, n_columns) < 1 or n_bytes != n_rows * n_columns * dtype.itemsize:
            return None
        scratch = Scratch(n_rows, dtype.newbyteorder("="))
        for done in range(0, n_bytes, _PIECE_BYTES):
            size = min(_PIECE_BYTES, n_bytes - done)
            if len(piece := stream.read(size)) < size:
                raise EOFError(f"{variable} ends early")
            scratch.write(0, done // dtype.itemsize, np.frombuffer(piece, dtype))  # columns follow each other
        if not stream.ends_intact():
            raise EOFError(f"{variable} does not end where it should")
    return Unpacked((n_columns, n_rows), scratch)
