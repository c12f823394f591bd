"""A lab that worked with the first release goes on: its edits, deletions and flags are respected."""

import os
import signal
import subprocess

import numpy as np
import pytest
from support.environment import CHECKOUT
from support.lab import Lab
from support.releases import Release
from support.team import patched_command

import neurojoint as nj
from neurojoint.lab import activation
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

FIRST_RELEASE = "c0265ec"
WORK = """
import sys, neurojoint as nj
nj.connect()
assert [one.error for one in nj.ingest_sessions(sys.argv[1], subject="R7", age="P90D")] == [None] * 3
nj.Unit.update1({"subject": "R7", "session": "day0", "unit": 2, "cell_type": "PV"})
(nj.Unit & {"session": "day1", "unit": 0}).delete(prompt=False)
assert not nj.populate_tables("BinnedSpikes").errors
nj.LFP.jobs.ignore({"subject": "R7", "session": "day2", "params": "default"})
"""
DIE_IN_THE_SECOND_BATCH = """
import os, signal
from neurojoint.database import metadata, migration_steps
migration_steps.SESSIONS_AT_ONCE, write = 1, metadata.write
def dying(connection, **values):
    write(connection, **values)
    if "day1" in values.get(migration_steps.BOOKMARK, ""):
        os.kill(os.getpid(), signal.SIGKILL)
metadata.write = dying
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return Release(FIRST_RELEASE, tmp_path_factory.mktemp("first"))


def test_an_interrupted_migration_keeps_ids_edits_and_deletions(release, server, cli, tmp_path, monkeypatch):
    experiments = [simulate(session=f"day{n}", seed=n, duration=6, n_channels=4) for n in range(3)]
    for number, experiment in enumerate(experiments):
        cellexplorer.write(experiment, tmp_path / "data" / f"day{number}", wideband=number == 2)
    lab = Lab(server, "first_release", tmp_path)
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")} | lab.env
    subprocess.run([release.python, "-c", WORK, tmp_path / "data"], env=env, check=True, cwd=tmp_path)
    killed = subprocess.run([*patched_command(DIE_IN_THE_SECOND_BATCH), "migrate"], env=env, cwd=CHECKOUT)
    assert killed.returncode == -signal.SIGKILL
    for name, value in lab.env.items():
        monkeypatch.setenv(name, value)
    activation.disconnect()
    assert "was interrupted" in cli("query", "Unit").err

    told = cli("migrate").err
    assert "BinnedSpikes R7/day1 (params=default): it may be mislabelled" in told and "day0" not in told
    assert {key["session"] for key in nj.LFP.jobs.ignored.to_dicts()} == {"day2"}
    assert len(nj.SessionSource()) == len(nj.Sorting()) == 3 and len(nj.Unit.Sorted()) == len(nj.Unit()) == 17
    for row in nj.Unit.to_dicts():
        expected = experiments[int(row["session"][-1])].spike_times[row["unit"]]
        np.testing.assert_array_equal(row["spike_times"], expected)
    assert [one.status for one in nj.ingest_sessions(tmp_path / "data")] == ["unchanged"] * 3

    for number in range(2):
        (tmp_path / f"data/day{number}/day{number}.cue.evt").write_text("1500 tone\n")
    reports = nj.ingest_sessions(tmp_path / "data")
    assert [(one.subject, one.status) for one in reports] == [("R7", "updated")] * 2 + [("R7", "unchanged")]
    assert nj.Unit.where("cell_type==PV").fetch1("session", "unit") == ("day0", 2)
    assert (nj.Annotation & {"name": "cell_type"}).fetch1("target", "new_value") == ("Unit 2", "PV")
    assert len(nj.Unit()) == 17 and len(nj.Session & {"age": "P90D"}) == 3
    assert len(nj.BinnedSpikes & {"session": "day0"}) == 1

    nj.populate_tables("BinnedSpikes", renew=True)
    assert list((nj.BinnedSpikes & {"session": "day1"}).to_xarray().unit) == [1, 2, 3, 4, 5]
    assert cli("check").status == 0 and cli("status", "--json").json()["outdated"] == []
