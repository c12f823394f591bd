"""Arrays too large to hold in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True, kw_only=True)
class FileArray:
    """Heavy raw data that stays in its file: flat binary in C order, or an HDF5 dataset."""

    path: Path
    shape: tuple[int, ...]  # time first
    dtype: np.dtype
    byte_offset: int = 0
    dataset: str | None = None  # None for flat binary
    transposed: bool = False  # the file has time as its last axis
    # For a file that holds other data too. A block begins every `block_bytes` from `byte_offset` on, with
    # `block_samples` of the first column, then as many of the second, and so on.
    block_bytes: int | None = None
    block_samples: int = 1
    # For an array that is tiled from several: each one's first sample and column. `path` is the first one's.
    pieces: tuple[tuple[int, int, "FileArray"], ...] = ()

    @property
    def paths(self) -> list[Path]:
        """Every file that it is read from."""
        return list(dict.fromkeys([self.path, *(piece.path for _, _, piece in self.pieces)]))


@dataclass(frozen=True, kw_only=True)
class LazyArray:
    """An array that is copied into the store block by block.

    `blocks()` yields consecutive slices along the first axis, or along the last if `by_column`.
    It can be called more than once, and opens whatever file it needs itself.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[], Iterator[np.ndarray]]
    by_column: bool = False

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        parts = list(self.blocks())
        whole = np.concatenate(parts, axis=-1 if self.by_column else 0) if parts else np.empty(self.shape)
        return whole.astype(dtype or self.dtype, copy=False)
