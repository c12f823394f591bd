"""The unit finder of `neurojoint serve` over 200,000 units: its last page beside its first."""

from __future__ import annotations

import csv
import html
import io
import re
import subprocess
import urllib.request
import warnings
from pathlib import Path

from harness import COMMAND, best_of, report, scratch_lab

import neurojoint as nj
from neurojoint.database.definitions import definition_of
from neurojoint.queries.paging import Pages
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

N_SESSIONS, N_UNITS, PAGE = 1000, 200, 50
# What the address asks for, and the same as conditions and a sort.
CASES = {
    "all units": ("", [], ""),
    "filtered by region and firing rate": (
        "region=CA1&where=firing_rate%3E1",
        ["region=CA1", "firing_rate>1"],
        "",
    ),
    "filtered by a field of the source": ("where=firingRate%3E1", ["firingRate>1"], ""),
    "sorted by firing rate": ("sort=-firing_rate", [], "-firing_rate"),
}


def fill(folder: Path) -> None:
    """One real session. The others are copies of its rows."""
    experiment = simulate("rat", "day", duration=20, n_units=N_UNITS)
    nj.ingest_sessions(cellexplorer.write(experiment, folder / "day", wideband=False))
    nj.populate_tables("UnitMetrics", "RateMap")
    connection = nj.connect()
    copies = " UNION ALL ".join(f"SELECT 'copy{number}' AS copy" for number in range(N_SESSIONS - 1))
    for table in (
        nj.Session,
        nj.Position,
        nj.Unit,
        nj.Unit.Property,
        nj.UnitMetrics,
        nj.RateMap,
        nj.RateMap.Unit,
    ):
        names = [connection.quote(name) for name in definition_of(table).columns]
        values = ", ".join([names[0], "copy", *names[2:]])
        connection.query(
            f"INSERT INTO {table.full_table_name} ({', '.join(names)}) "
            f"SELECT {values} FROM {table.full_table_name}, ({copies}) copies"
        )
    assert len(nj.Unit()) == len(nj.UnitMetrics()) == N_SESSIONS * N_UNITS


def get(address: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as answer:
        return answer.read().decode("utf-8-sig")


def measure(site: str) -> None:
    for name, (query, conditions, sort) in CASES.items():
        pages = Pages(nj.Unit, conditions, nj.Unit.primary_key, sort)
        before = pages.page(pages.count() - PAGE)
        first, last = f"{site}/units?{query}", f"{site}/units?{query}&after={before.next}"
        shown = re.findall(r"/unit\?subject=rat&session=(\w+)&unit=(\d+)", html.unescape(get(last)))
        by_offset = nj.connect().query(f"{pages.sql().rstrip(';')} LIMIT {PAGE} OFFSET {len(before.rows)}")
        assert shown == [(session, str(unit)) for _, session, unit in by_offset] and len(shown) == PAGE
        seconds = [best_of(3, lambda: get(address)) for address in (last, first)]  # noqa: B023
        job = f"the finder's last page, {name} ({pages.count():,})"
        report(job, seconds[0], "its first page", seconds[1], "at most 1.5x")
    everything = Pages(nj.Unit, columns=get(f"{site}/units.csv?session=day").splitlines()[0].split(",")).sql()
    assert len(list(csv.reader(io.StringIO(get(f"{site}/units.csv"))))) == N_SESSIONS * N_UNITS + 1
    ours = best_of(1, lambda: get(f"{site}/units.csv"))
    theirs = best_of(1, lambda: csv.writer(io.StringIO()).writerows(nj.connect().query(everything)))
    report("CSV of 200,000 units", ours, "its SQL through the driver and csv", theirs, "at most 3x")


def serve_and_measure() -> None:
    with subprocess.Popen([*COMMAND, "serve", "--port", "0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            measure(server.stdout.readline().strip())
        finally:
            server.terminate()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with scratch_lab() as scratch:
        fill(scratch)
        nj.connect().query("VACUUM ANALYZE")
        serve_and_measure()
