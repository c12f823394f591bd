"""Questions through the vocabulary over 200,000 units, beside the bare driver given each spelling."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import psutil
from harness import report, scratch_lab

import neurojoint as nj
from neurojoint.database.definitions import definition_of
from neurojoint.queries.selection import Selection
from neurojoint.schemas.ephys import counts_sql
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

N_SESSIONS, N_UNITS, ROUNDS = 1000, 200, 3
REGIONS = ("CA1", "HIP", "hippocampus_right", "CA3", "ALM", "VISp", None)
CELL_TYPES = ("Pyramidal Cell", "Pyramidal Cell 1", "pyr", "Narrow Interneuron", None)
CONDITIONS = ("species=Rattus norvegicus", "region=hippocampus", "cell_type=Pyramidal Cell")
COLUMNS = ("subject", "session", "unit", "region", "cell_type", "n_spikes")


def fill(folder: Path) -> None:
    """One real session. The others are copies of its rows."""
    experiment = simulate("rat", "day", duration=20, n_units=N_UNITS, species="Rat")
    nj.ingest_sessions(cellexplorer.write(experiment, folder / "day", wideband=False))
    connection = nj.connect()
    for unit in range(N_UNITS):
        connection.query(
            f"UPDATE {nj.Unit.full_table_name} SET region = %s, cell_type = %s WHERE unit = %s",
            (REGIONS[unit % len(REGIONS)], CELL_TYPES[unit % len(CELL_TYPES)], unit),
        )
    connection.query(f"UPDATE {nj.Unit.Sorted.full_table_name} SET unit_label = 'noise' WHERE unit < 10")
    for table in (nj.Session, nj.Sorting, nj.Unit, nj.Unit.Sorted):
        names = [connection.quote(name) for name in definition_of(table).columns]
        values = ", ".join([names[0], "'copy' || copy", *names[2:]])
        connection.query(
            f"INSERT INTO {table.full_table_name} ({', '.join(names)}) SELECT {values} "
            f"FROM {table.full_table_name}, generate_series(2, {N_SESSIONS}) copy ORDER BY 2"
        )
    connection.query("VACUUM ANALYZE")
    assert len(nj.Unit()) == N_SESSIONS * N_UNITS


def bare() -> list[dict]:
    """It leaves out noise and other sortings too, as a right answer must."""
    cursor = nj.connect()._conn.cursor()
    cursor.execute(
        f"""SELECT {", ".join(COLUMNS)} FROM {nj.Unit.full_table_name} u
        JOIN {nj.Subject.full_table_name} USING (subject) WHERE species = 'Rat' AND region IN %s
        AND cell_type IN %s AND ({counts_sql("u", noise=True)}) IS TRUE
        AND ({counts_sql("u", any_sorting=True)}) IS TRUE ORDER BY subject, session, unit""",
        (REGIONS[:4], CELL_TYPES[:3]),
    )
    return [dict(zip(COLUMNS, row, strict=True)) for row in cursor.fetchall()]


def in_python() -> list[dict]:
    return nj.Unit.where(*CONDITIONS).proj(*COLUMNS[3:]).to_dicts()


def as_the_command() -> list[dict]:
    selection = Selection(nj.Unit, CONDITIONS)
    assert selection.caveats(COLUMNS).unjudged and selection.count_left_out()
    return selection.rows(COLUMNS)


def measure() -> None:
    """In turns, and in processor time here and in the server, so that other work weighs little."""
    connection = nj.connect()
    connection.query("SET max_parallel_workers_per_gather = 0")
    server = psutil.Process(connection.query("SELECT pg_backend_pid()").fetchone()[0])

    def clock() -> float:
        return time.process_time() + sum(server.cpu_times()[:2])

    expected = bare()
    seconds: dict[Callable, list[float]] = {job: [] for job in (bare, in_python, as_the_command)}
    for _ in range(ROUNDS):
        for job, taken in seconds.items():
            started = clock()
            rows = job()
            taken.append(clock() - started)
            assert rows == expected
    for name, job in {"`where`": in_python, "`query`": as_the_command}.items():
        title = f"{name} through the vocabulary, {len(expected):,} of 200,000 units"
        report(title, min(seconds[job]), "the bare driver", min(seconds[bare]), "at most 2x")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with scratch_lab() as scratch:
        fill(scratch)
        measure()
