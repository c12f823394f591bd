"""Tells another sorting of the same cells from a sorting of another probe."""

from collections.abc import Callable

import numpy as np

from neurojoint.analysis import matching
from neurojoint.lab.contents import Contents
from neurojoint.schemas.ephys import Sorting, Unit

_SAME_CELLS = 0.2  # of a sorting's units; neighbouring probes share fewer

Load = Callable[[str], np.ndarray]  # an array by its checksum


def trains_of(rows: Contents, sorting: str, load: Load) -> dict[int, np.ndarray]:
    members = (key for key, row in rows[Unit.Sorted].items() if row["sorting"] == sorting)
    return {key[0]: load(rows[Unit][key]["spike_times"]) for key in members}


def hold_same_cells(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return matching.share_of_same_cells(first, second) >= _SAME_CELLS


def are_rivals(rows: Contents, load: Load, first: str, second: str) -> bool:
    """Whether counting both would count spikes twice."""
    if _ancestry(rows, first) & _ancestry(rows, second):
        return True
    return hold_same_cells(*(list(trains_of(rows, name, load).values()) for name in (first, second)))


def _ancestry(rows: Contents, sorting: str | None) -> set[str]:
    line: set[str] = set()
    while sorting and sorting not in line:
        line.add(sorting)
        sorting = rows[Sorting].get((sorting,), {}).get("parent_sorting")
    return line
