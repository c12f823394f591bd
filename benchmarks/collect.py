"""`collect` of 5,000 rate maps from 50 sessions, beside fetching and reading the same arrays."""

from __future__ import annotations

import ctypes
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import report, scratch_lab

import neurojoint as nj
from neurojoint.database.definitions import definition_of
from neurojoint.database.writing import writing
from neurojoint.simulate import nwb
from neurojoint.simulate.experiment import simulate

N_SESSIONS, N_UNITS, REPEATS = 50, 100, 7
ARRAYS = ("maps", "occupancy", "field_numbers")  # what the result holds


def fill(folder: Path) -> None:
    """One session is computed, and the others get its rows with arrays of their own and shifted grids."""
    nj.ingest_sessions(nwb.write(simulate(session="day0", n_units=N_UNITS), folder))
    nj.populate_tables("RateMap")
    connection, result = nj.Session().connection, nj.RateMap.fetch1()
    with writing(connection) as write:
        for number in range(1, N_SESSIONS):
            name = f"day{number}"
            for table in (nj.Session, nj.Position, nj.Unit):
                columns = [*map(connection.quote, definition_of(table).columns)]
                values = ", ".join([columns[0], "%s", *columns[2:]])
                connection.query(
                    f"INSERT INTO {table.full_table_name} ({', '.join(columns)}) "
                    f"SELECT {values} FROM {table.full_table_name} WHERE session = 'day0'",
                    (name,),
                )
            write.add(nj.RateMap, [result | {"session": name, "x_edges": result["x_edges"] + number}])
        with write.transaction():
            write.insert()


def read() -> list[list[np.ndarray]]:
    return [[row[name].load() for name in ARRAYS] for row in (nj.RateMap & {"params": "default"}).to_dicts()]


def read_and_join() -> list[np.ndarray]:
    return [np.concatenate(arrays) for arrays in zip(*read(), strict=True)]


def collect() -> object:
    return nj.Unit.collect("RateMap")


def main() -> None:
    with scratch_lab() as folder:
        nj.connect()
        fill(folder)
        maps = collect()
        assert maps.shape[0] == N_SESSIONS * N_UNITS
        np.testing.assert_array_equal(maps, read_and_join()[0])
        job = f"`collect` of {maps.shape[0]:,} maps of {maps.shape[1]} x {maps.shape[2]}, CPU time"
        ours, reading, joining = np.median(
            [[cpu_time(one) for one in (collect, read, read_and_join)] for _ in range(REPEATS)], axis=0
        )
        report(job, ours, "fetching and reading the arrays", reading, "at most 3x")
        report(job, ours, "that, and `np.concatenate`", joining, "")


def cpu_time(job: Callable[[], object]) -> float:
    """Of this process, which a busy machine changes little. Freed memory goes back to the system first, or a
    job's time would depend on how much of it the job before had left."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    started = time.process_time()
    job()
    return time.process_time() - started


if __name__ == "__main__":
    main()
