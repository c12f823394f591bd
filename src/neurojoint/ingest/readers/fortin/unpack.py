"""Unpacks a matrix of a v5 or v7 file to a temporary file, where it can be read in blocks of rows.

MAT libraries load such a matrix whole, at twice its size: over a gigabyte for an hour's behaviour.
"""

import io
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurojoint.fileio import matheader
from neurojoint.fileio.matheader import NUMBER_TYPES
from neurojoint.ingest.readers.fortin.scratch import Scratch

_PIECE_BYTES = 4 * 2**20
_NUMERIC_CLASSES = range(6, 16)


@dataclass(frozen=True)
class Unpacked:
    shape: tuple[int, int]  # columns, rows
    scratch: Scratch

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        first, stop, _ = index[1].indices(self.shape[1])
        return self.scratch.read(range(self.shape[0])[index[0]], first, stop)


def unpack(path: Path, variable: str) -> Unpacked | None:
    """None for a variable that is not a dense matrix of real numbers, or is too small to need this."""
    header = matheader.read_header(path)
    order = header.byte_order
    with open(path, "rb") as file:
        file.seek(matheader.variable_offsets(path, header)[variable])
        kind, length = struct.unpack(order + "II", file.read(8))
        inflated = matheader.Inflated(file, length) if kind == matheader.MI_COMPRESSED else None
        stream = io.BufferedReader(inflated) if inflated else file
        stream.read(8 if inflated else 0)  # the tag of the matrix inside
        # Flags, two dimensions, the name and the values' tag, each padded to 8 bytes.
        layout = struct.Struct(f"{order}8xI4x 4xIii 8x{len(variable)}s{-len(variable) % 8}x II")
        head = stream.read(layout.size).ljust(layout.size, b"\0")
        flags, dimension_bytes, n_rows, n_columns, name, stored_type, n_bytes = layout.unpack(head)
        is_real = flags & 0xFF in _NUMERIC_CLASSES and not flags & matheader.COMPLEX_FLAG
        if not (
            is_real and dimension_bytes == 8 and name == variable.encode() and stored_type in NUMBER_TYPES
        ):
            return None
        dtype = np.dtype(order + NUMBER_TYPES[stored_type])
        if min(n_rows, n_columns) < 1 or n_bytes != n_rows * n_columns * dtype.itemsize:
            return None
        scratch = Scratch(n_rows, dtype.newbyteorder("="))
        for done in range(0, n_bytes, _PIECE_BYTES):
            size = min(_PIECE_BYTES, n_bytes - done)
            if len(piece := stream.read(size)) < size:
                raise EOFError(f"{variable} ends early")
            scratch.write(0, done // dtype.itemsize, np.frombuffer(piece, dtype))  # columns follow each other
        stream.read(16)  # reading past the padding makes zlib compare its checksum
        if inflated and not inflated.inflater.eof:
            raise EOFError(f"{variable} does not end where it should")
    return Unpacked((n_columns, n_rows), scratch)
