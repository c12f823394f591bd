"""One pass over each file: its clock, its Raw columns, and every column that is not LFP."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neurojoint.errors import InputError
from neurojoint.ingest.readers.fortin.columns import RAW, LfpColumn, is_time, lfp_column
from neurojoint.ingest.readers.fortin.matrix import MarkCollector, Marks, Matrix, open_matrix
from neurojoint.ingest.readers.fortin.scratch import Scratch

_ONE_SESSION = (
    "Keep each session in a folder of its own, with all its files from one run of the lab's writer."
)


class OtherClock(InputError):
    """A file's rows are not those of the files before it."""


@dataclass
class Contents:
    path: Path
    variable: str
    marks: dict[str, Marks] = field(default_factory=dict)
    raw: dict[LfpColumn, int] = field(default_factory=dict)  # its column in Scanner.raw
    bands: dict[LfpColumn, int] = field(default_factory=dict)  # its column in the matrix


class Scanner:
    """Reads the files of one session, and checks that they have the same rows."""

    def __init__(self, notes: list[str]) -> None:
        self.n_rows = 0
        self.time_bins: np.ndarray | None = None
        self.time_file: Path | None = None
        self.raw = Scratch(0)
        self.without_time: list[Path] = []
        self._first_file: Path | None = None
        self._n_raw = 0
        self._notes = notes

    def scan(self, path: Path, variable: str) -> Contents:
        contents = Contents(path, variable)
        with open_matrix(path, variable) as matrix:
            self._check_rows(matrix)
            time_column = next((index for index, name in enumerate(matrix.names) if is_time(name)), None)
            parked, collectors = self._sort_columns(matrix, time_column, contents)
            times = np.empty(0 if time_column is None else matrix.n_rows)
            for first, block in matrix.blocks():
                if time_column is not None:
                    times[first : first + block.shape[1]] = block[time_column]
                for index, column in parked.items():
                    self.raw.write(column, first, block[index])
                for index, collector in collectors.items():
                    collector.add(first, block[index])
        for index, collector in collectors.items():
            marks = collector.marks()
            if matrix.names[index]:
                contents.marks[matrix.names[index]] = marks
            elif len(marks.rows):
                self._notes.append(f"Column {index + 1} of {path.name} was left out: it has no name.")
        if time_column is None:
            self.without_time.append(path)
        else:
            self._check_times(path, times)
        self._first_file = self._first_file or path
        return contents

    def _sort_columns(
        self, matrix: Matrix, time_column: int | None, contents: Contents
    ) -> tuple[dict[int, int], dict[int, MarkCollector]]:
        parked, collectors = {}, {}
        for index, name in enumerate(matrix.names):
            lfp = lfp_column(name, matrix.path)
            if lfp is None:
                if index != time_column:
                    collectors[index] = MarkCollector(matrix.n_rows)
            elif lfp in contents.raw or lfp in contents.bands:
                cause = f"column {name!r} holds the same band as another column"
                raise InputError(matrix.path, cause, "Rename or remove one of them.")
            elif lfp.band == RAW and not lfp.is_phase:
                parked[index] = contents.raw[lfp] = self._n_raw
                self._n_raw += 1
            else:
                contents.bands[lfp] = index
        return parked, collectors

    def _check_rows(self, matrix: Matrix) -> None:
        if matrix.n_rows < 2:
            raise InputError(matrix.path, "its matrix has fewer than two rows", "Create the file again.")
        if self._first_file is None:
            self.n_rows = self.raw.n_rows = matrix.n_rows
        elif matrix.n_rows != self.n_rows:
            cause = f"it has {matrix.n_rows:,} rows but {self._first_file.name} has {self.n_rows:,}"
            raise OtherClock(matrix.path, cause, _ONE_SESSION)

    def _check_times(self, path: Path, times: np.ndarray) -> None:
        rising = np.isfinite(times) & np.r_[True, times[1:] > times[:-1]]
        if not rising.all():
            cause = f"TimeBin does not increase at row {np.argmin(rising) + 1:,}"
            raise InputError(path, cause, "Give every fragment of the recording its time on one clock.")
        if self.time_bins is None or self.time_file is None:
            self.time_bins, self.time_file = times, path
            return
        apart = np.abs(times - self.time_bins) > np.median(np.diff(times[:1000])) / 2
        if apart.any():
            cause = f"its TimeBin differs from that of {self.time_file.name} at row {np.argmax(apart) + 1:,}"
            raise OtherClock(path, cause, _ONE_SESSION)
