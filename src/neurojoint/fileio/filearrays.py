"""Reads slices of the raw data that stays in its own files. Private."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.records import FileArray, LazyArray

_BLOCK_BYTES = 32 * 2**20


def open_hdf5(path: Path, **options: Any) -> Any:
    """For reading, without a lock: many network disks have none."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False, **options)
    except OSError as error:
        if "locking" not in str(error):
            raise
        # This process has the file open already, say in pynwb, and HDF5 wants the same flags again.
        return h5py.File(path, "r", **options)


@contextmanager
def open_array(array: Any) -> Iterator[Any]:
    """Any array of a record as something with `shape`, `dtype` and `[first:stop]` along time."""
    if not isinstance(array, FileArray):
        yield np.asarray(array) if isinstance(array, LazyArray) else array
    elif array.dataset is None:
        with open(array.path, "rb", buffering=0) as file:
            yield _Flat(array, file.fileno())
    else:
        with open_hdf5(array.path) as hdf5:
            yield _Transposed(hdf5[array.dataset]) if array.transposed else hdf5[array.dataset]


def time_blocks(array: Any) -> Iterator[np.ndarray]:
    """Consecutive slices along time, each of bounded size."""
    if isinstance(array, LazyArray) and not array.by_column:
        yield from array.blocks()
        return
    with open_array(array) as opened:
        step = max(1, _BLOCK_BYTES // max(1, math.prod(opened.shape[1:]) * opened.dtype.itemsize))
        for first in range(0, opened.shape[0], step):
            yield np.asarray(opened[first : first + step])


class _Transposed:
    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def __getitem__(self, samples: slice) -> np.ndarray:
        return self._stored[..., samples].T


class _Flat:
    """Positioned reads: threads can share it, and unlike a memory map it keeps nothing resident."""

    def __init__(self, array: FileArray, descriptor: int) -> None:
        self._array, self._descriptor = array, descriptor
        self.shape, self.dtype = array.shape, np.dtype(array.dtype)

    def __getitem__(self, samples: slice) -> np.ndarray:
        first, stop, _ = samples.indices(self.shape[0])
        length = max(0, stop - first)
        if not self._array.transposed:
            block = np.empty((length, *self.shape[1:]), self.dtype)
            self._fill(block, first * math.prod(self.shape[1:]))
            return block
        rows = np.empty((math.prod(self.shape[1:]), length), self.dtype)
        for index, row in enumerate(rows):
            self._fill(row, index * self.shape[0] + first)
        return rows.reshape(*self.shape[:0:-1], length).T

    def _fill(self, block: np.ndarray, first_item: int) -> None:
        remaining = block.reshape(-1).view(np.uint8)
        offset = self._array.byte_offset + first_item * self.dtype.itemsize
        while len(remaining):
            count = os.preadv(self._descriptor, [remaining.data], offset)
            if not count:
                raise InputError(
                    self._array.path, "it ends before its last sample", "Restore the whole file."
                )
            remaining, offset = remaining[count:], offset + count
