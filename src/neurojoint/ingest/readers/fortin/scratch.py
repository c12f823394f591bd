"""Parks columns in a temporary file.

MATLAB compresses all the columns of a matrix together, so fetching any one costs as much as reading the
whole file. Parking them saves those passes without holding them in memory.
"""

import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from neurojoint.errors import NeurojointError

DTYPE = np.dtype(np.float32)
_BLOCK_BYTES = 8 * 2**20


class Scratch:
    def __init__(self, n_rows: int, dtype: np.dtype = DTYPE) -> None:
        self.n_rows, self._dtype = n_rows, dtype
        self._file, path = tempfile.mkstemp(prefix="neurojoint-")
        os.unlink(path)  # the space is freed even if this process is killed
        weakref.finalize(self, os.close, self._file)

    def write(self, column: int, first: int, values: np.ndarray) -> None:
        pending, offset = memoryview(values.astype(self._dtype).tobytes()), self._offset(column, first)
        try:
            while pending:
                written = os.pwrite(self._file, pending, offset)
                pending, offset = pending[written:], offset + written
        except OSError as error:
            raise NeurojointError(
                f"A temporary file in {tempfile.gettempdir()} cannot be written ({error.strerror}). "
                "Free some space there, or set TMPDIR to another folder."
            ) from error

    def blocks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        """Consecutive (row, column) blocks of these columns."""
        step = max(_BLOCK_BYTES // (self._dtype.itemsize * len(columns)), 1)
        for first in range(0, self.n_rows, step):
            yield self.read(columns, first, min(first + step, self.n_rows)).T

    def read(self, columns: Sequence[int], first: int, stop: int) -> np.ndarray:
        """(column, row) of the rows from `first` up to `stop`."""
        size = (stop - first) * self._dtype.itemsize
        parts = [os.pread(self._file, size, self._offset(column, first)) for column in columns]
        return np.stack([np.frombuffer(part, self._dtype) for part in parts])

    def _offset(self, column: int, row: int) -> int:
        return (column * self.n_rows + row) * self._dtype.itemsize
