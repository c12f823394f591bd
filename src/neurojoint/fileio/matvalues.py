"""The values that MAT files hold beyond NumPy's own, and the limits on how much of them one file may."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psutil

# Limits for one call of `load`. The arrays must also fit in this machine's memory.
MAX_BYTES = 32 * 2**30
MAX_VALUES = 5_000_000  # cells and struct fields; an array counts as one
MAX_DEPTH = 64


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
    needs_library: bool = False  # it was not looked at, because mat-io is not installed


class OverLimit(Exception):
    """The file asks for more than the limits allow."""


class Budget:
    """What one load has asked for so far. It is charged before the memory is taken."""

    def __init__(self) -> None:
        self.max_bytes = min(MAX_BYTES, psutil.virtual_memory().total)
        self.n_bytes = self.n_values = self.depth = 0

    def charge(self, n_bytes: int = 0, n_values: int = 0) -> None:
        self.n_bytes += n_bytes
        self.n_values += n_values
        if self.n_bytes > self.max_bytes:
            raise OverLimit(f"its arrays need more than the {self.max_bytes / 2**30:.0f} GiB allowed here")
        self.expect(0)

    def expect(self, n_values: int) -> None:
        if self.n_values + n_values > MAX_VALUES:
            raise OverLimit(f"it has more than {MAX_VALUES:,} cells and fields")

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth >= MAX_DEPTH:
            raise OverLimit(f"its values are nested more than {MAX_DEPTH} deep, or contain themselves")
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1
