"""Members' own computed tables in the workers, and in questions."""

import json
import sys

import pytest
from support.faults import wait_until
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint.populate import own_jobs, slurm
from neurojoint.populate.scope import Scope
from neurojoint.populate.status import queue_status
from neurojoint.web import api
from neurojoint.web.asking import Asked

on_one_backend = pytest.mark.parametrize("server", ["postgresql"], indirect=True)
MODULE = '''
import datetime, os, pathlib, signal
import datajoint as dj
import numpy as np
import neurojoint as nj

nj.connect()
print("imported")
schema = nj.user_schema()
ORDERS = pathlib.Path(__file__).with_name("orders")


@schema
class Bursts(dj.Computed):
    definition = """
    -> nj.Unit
    ---
    n_in_bursts  : int32
    share = null : float32
    intervals    : <npy@arrays>
    kept         : <blob>
    """

    class Burst(dj.Part):
        definition = """
        -> master
        burst : int32
        ---
        gap   : float64
        """

    def make(self, key):
        order = ORDERS.read_text() if ORDERS.exists() and key["unit"] == 1 else ""
        if order == "skip":
            return
        intervals = np.diff(np.asarray((nj.Unit & key).fetch1("spike_times")))
        gaps = intervals[intervals < 0.01]
        share = len(gaps) / 10 or np.nan
        self.insert1({**key, "n_in_bursts": len(gaps), "share": share, "intervals": intervals, "kept": [1]})
        self.Burst.insert({**key, "burst": n, "gap": gap} for n, gap in enumerate(gaps))
        if order == "raise":
            raise ValueError("no bursts today")
        if order == "die":
            ORDERS.unlink()
            os.kill(os.getpid(), signal.SIGKILL)


@schema
class Total(dj.Imported):
    definition = """
    -> nj.Session
    ---
    n_total   : int32
    n_metrics : int32
    """

    def make(self, key):
        total = sum((Bursts & key).to_arrays("n_in_bursts"))
        self.insert1({**key, "n_total": int(total), "n_metrics": len(nj.UnitMetrics & key)})


@schema
class Setting(dj.Lookup):
    definition = """
    since  : datetime
    manner : enum('slow', 'quick')
    is_on  : bool
    """
    contents = [{"since": datetime.datetime(2024, 1, 2, 3, 4, 5), "manner": "quick", "is_on": True}]


@schema
class Census(dj.Computed):
    definition = """
    -> Setting
    ---
    n_done : int32
    """

    def make(self, key):
        self.insert1({**key, "n_done": len(Total())})


@schema
class Fast(dj.Computed):
    definition = """
    -> nj.UnitMetrics
    ---
    doubled : float64
    """

    def make_fetch(self, key):
        return ((nj.UnitMetrics & key).fetch1("firing_rate"),)

    def make_compute(self, key, rate):
        return (2 * rate,)

    def make_insert(self, key, doubled):
        self.insert1({**key, "doubled": doubled})
'''


@pytest.fixture
def lab(database, monkeypatch):
    (database.folder / "my_tables.py").write_text(MODULE)
    monkeypatch.setenv("NEUROJOINT_MODULES", str(database.folder / "my_tables.py"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    record = spikes_only([1, 1.005, 1.009, 5], [2, 3], [4, 4.001])
    record.units[2].label = "noise"
    database.store(record)
    database.store(spikes_only([1, 1.002, 9], name="day2"))
    yield database
    schema = nj.user_schema().database
    database.connection.drop_schema(schema)
    database.connection.schemas.pop(schema)
    database.connection.dependencies.clear()
    sys.modules.pop("my_tables", None)


def counts(status, table):
    row = next(row for row in status["tables"] if row["table"] == table)
    return {name: number for name, number in row.items() if number and name != "table"}


@on_one_backend
def test_a_pool_runs_them_after_ours_and_survives_a_killed_worker(lab, cli):
    (lab.folder / "orders").write_text("die")
    assert counts(cli("status", "--json").json(), "Bursts") == {"pending": 4}
    done = cli("populate", "Bursts", "Total", "Fast", "Census", "--workers", 2)
    assert done.status == 0 and "Another takes its place" in done.err and "Bursts: 4 jobs" in done.out, done
    tables = sys.modules["my_tables"]
    assert [(row["n_total"], row["n_metrics"]) for row in tables.Total.to_dicts(order_by="KEY")] == [
        (3, 2),
        (1, 1),
    ]
    assert tables.Census.fetch1("n_done") == 2 and len(tables.Fast()) == 3 and len(tables.Bursts.Burst()) == 4
    assert not nj.BinnedSpikes()


def test_errors_retry_and_questions_without_the_module(lab, cli, monkeypatch):
    (lab.folder / "orders").write_text("raise")
    failed = cli("populate", "Bursts", "--session", "day1")
    assert failed.status == 1 and "Bursts rat7/day1 (unit=1): ValueError: no bursts today" in failed.err
    assert counts(cli("status", "--json").json(), "Bursts") == {"done": 2, "pending": 1, "error": 1}
    assert [entry["key"]["unit"] for entry in queue_status()["errors"]] == [1]
    (lab.folder / "orders").write_text("skip")
    assert "inserted no row" in nj.populate_tables("Bursts", retry=True).errors[0]["error"]
    (lab.folder / "orders").unlink()
    bursts = sys.modules["my_tables"].Bursts
    assert nj.populate_tables(bursts, "Fast", retry=True).made == {"UnitMetrics": 2, "Bursts": 1, "Fast": 3}
    assert nj.populate_tables("Total", "Census").made == {"Total": 2, "Census": 1}
    assert len((bursts & {"session": "day1"}).where("n_spikes>2")) == 1
    monkeypatch.delenv("NEUROJOINT_MODULES")
    status = cli("status", "--json").json()
    assert (counts(status, "Bursts"), counts(status, "Census")) == ({"done": 4}, {"done": 1})

    def found(table, *conditions):
        asked = [word for one in conditions for word in ("--where", one)]
        shown = cli("query", table, *asked, "--format", "json")
        assert shown.status == 0, shown
        pages = api.rows(table, Asked(("where", one) for one in conditions))
        assert json.loads(json.dumps(pages["rows"])) == shown.json()
        keys = nj.user_table(table).where(*conditions).keys(order_by="KEY")
        assert [key["unit"] for key in keys] == [row["unit"] for row in shown.json()]
        return [f"{row['session']}/{row['unit']}" for row in shown.json()]

    assert nj.user_table("Census").fetch1("n_done") == 2
    assert found("Unit", "n_in_bursts>0") == found("Bursts", "n_in_bursts>0") == ["day1/0", "day2/0"]
    assert found("Unit", "share>0") == ["day1/0", "day2/0"] and found("Unit", "Bursts.share=0.1") == [
        "day2/0"
    ]
    assert found("Bursts", "unit_label=noise") == ["day1/2"]
    assert found("bursts.burst", "n_spikes>3", "gap<0.0045") == found("Unit", "gap@1>0") == ["day1/0"]
    assert found("Unit", "doubled>0.9") == found("Bursts", "doubled>0.9") == found("Unit", "firing_rate>0.45")
    row = cli("query", "Bursts", "--sort", "-share", "--format", "json").json()[0]
    assert (row["share"], row["intervals"], row["kept"]) == (0.2, "float64[3]", "<blob>")
    assert cli("query", "Setting", "--where", "manner=quick", "--format", "json").json() == [
        {"since": "2024-01-02T03:04:05", "manner": "quick", "is_on": True}
    ]
    assert "several rows for each Session" in cli("query", "Session", "--where", "n_in_bursts>0").err
    assert "Did you mean 'n_in_bursts'" in cli("query", "Unit", "--where", "n_in_burst>0").err
    lab.store(spikes_only([1], name="day3"))
    with pytest.warns(UserWarning, match="1 row of 1 session with no n_in_bursts"):
        nj.Unit.where("n_in_bursts>0")


@on_one_backend
def test_a_broken_module_stops_no_other_job(lab, cli, monkeypatch):
    (lab.folder / "broken.py").write_text("import numpy\n1 / 0\n")
    (lab.folder / "no_source.py").write_text(
        "import datajoint as dj, neurojoint as nj\n@nj.user_schema()\nclass Odd(dj.Computed):\n"
        "    definition = '-> nj.Session'\n"
        "    key_source = property(lambda self: nj.Session & 'no_such > 1')\n"
    )
    monkeypatch.delenv("NEUROJOINT_MODULES")
    names = [str(lab.folder / f"{name}.py") for name in ("broken", "no_source", "absent", "my_tables")]
    settings = lab.server.home / "settings.toml"
    settings.write_text(f"modules = {json.dumps([*names, 'no_such_package'])}\n")
    try:
        done = cli("populate")
        assert cli("populate", "UnitMetrics").status == 0
        assert len(cli("status", "--json").json()["module_errors"]) == 4
        settings.write_text('modules = "one.py"\n')
        assert "modules is not a list" in cli("populate").err
    finally:
        settings.unlink()
        sys.modules.pop("no_source", None)
    assert done.status == 1 and "UnitMetrics: 2 jobs" in done.out and "Total: 2 jobs" in done.out, done
    for cause in ("division by zero (line 2)", "no such file", "No module named", "Odd is left out"):
        assert cause in done.err


@on_one_backend
def test_a_job_waits_for_earlier_ones_and_leaves_datajoints_own_alone(lab, cli):
    scope = Scope.of(["Bursts", "Total"]).resolved(must_exist=True)
    assert "Bursts Total" in slurm._script(scope, 1, False)
    queue = own_jobs.queues(lab.connection, scope)[0]
    queue.refresh()
    bursts = sys.modules["my_tables"].Bursts
    assert bursts.jobs.reserve({"subject": "rat7", "session": "day1", "unit": 0})
    report = nj.populate_tables("Bursts", "Total")
    assert (report.made, report.unfinished) == ({"Bursts": 3, "Total": 1}, 2)
    lab.connection.query(f"UPDATE {bursts.jobs.full_table_name} SET connection_id = 0")
    assert nj.populate_tables("Bursts", "Total").made == {"Bursts": 1, "Total": 1}


@on_one_backend
def test_a_watcher_takes_new_sessions(lab):
    watcher = lab.start("populate", "Bursts", "--watch")
    try:
        wait_until(lambda: any(row["table"] == "Bursts" for row in queue_status()["tables"]), "the table")
        lab.store(spikes_only([1, 1.002], name="day3"))
        wait_until(lambda: counts(queue_status(), "Bursts") == {"done": 5}, "its jobs")
    finally:
        watcher.terminate()
        _, said = watcher.communicate()
    assert watcher.returncode == 0 and "done  Bursts rat7/day3 (unit=0)" in said
