"""Arrays that are written into the NWB file piece by piece."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from hdmf.data_utils import GenericDataChunkIterator

BLOCK_BYTES = 32 * 2**20
_CHUNK_BYTES = 2**20


class Streamed(GenericDataChunkIterator):
    """`read(first, stop)` gives a slice along the first axis. Users' converters can index it too."""

    def __init__(self, read: Callable[[int, int], np.ndarray], shape: tuple[int, ...], dtype: Any) -> None:
        self._read, self._whole_shape, self._item_type = read, tuple(map(int, shape)), np.dtype(dtype)
        length, *rest = self._whole_shape
        row_bytes = math.prod(rest) * self._item_type.itemsize
        chunk = min(length, max(1, _CHUNK_BYTES // row_bytes))
        block = min(length, chunk * max(1, BLOCK_BYTES // (chunk * row_bytes)))
        super().__init__(buffer_shape=(block, *rest), chunk_shape=(chunk, *rest))

    def _get_data(self, selection: tuple[slice, ...]) -> np.ndarray:
        return self._read(selection[0].start, selection[0].stop)

    def _get_maxshape(self) -> tuple[int, ...]:
        return self._whole_shape

    def _get_dtype(self) -> np.dtype:
        return self._item_type

    @property
    def shape(self) -> tuple[int, ...]:
        return self._whole_shape

    def __iter__(self) -> Iterator[Any]:
        # The writer calls next() on this object and would leave zeros for any block that a loop had taken.
        fresh = Streamed(self._read, self._whole_shape, self._item_type)
        while (block := next(fresh, None)) is not None:
            yield block

    def __getitem__(self, key: Any) -> np.ndarray:
        along, *rest = key if isinstance(key, tuple) else (key,)
        rows = np.arange(self.shape[0])[along]
        first, stop = (int(rows.min()), int(rows.max()) + 1) if rows.size else (0, 0)
        return self._read(first, stop)[rows - first][(*[slice(None)] * rows.ndim, *rest)]
