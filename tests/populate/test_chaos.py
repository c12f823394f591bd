"""NEUROJOINT_TEST_CHAOS=full selects 200 sessions and 20 kills in place of the short form."""

import os

import pytest
from support.chaos import Crew, Readers, Shapes, session_tables, wreak_havoc
from support.faults import wait_until
from support.team import PASSWORD, Team, everything

import neurojoint as nj
from neurojoint.populate.status import queue_status
from neurojoint.simulate import cellexplorer, suite2p
from neurojoint.simulate.experiment import simulate

IS_FULL = os.environ.get("NEUROJOINT_TEST_CHAOS") == "full"
N_SESSIONS, N_KILLS = (200, 20) if IS_FULL else (8, 4)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for number in range(N_SESSIONS):
        subject, session = f"rat{number % 4}", f"day{number:03}"
        experiment = simulate(subject, session, seed=number, duration=16, n_units=3, n_channels=4)
        if number % 8 == 7:
            suite2p.write(experiment, folder / subject)
        else:
            cellexplorer.write(experiment, folder / subject / session, wideband=number % 8 == 0)
    return folder


def contents():
    rows = everything([nj.Subject, *session_tables()])
    for row in rows["Session"]:
        del row["ingest_id"], row["added_at"], row["added_by"]
    return rows


@pytest.mark.timeout(3600 if IS_FULL else 600)
def test_kills_a_restart_and_a_lost_store_change_nothing(
    server, recordings, cli, capsys, monkeypatch, tmp_path
):
    lab = Team(server, "chaos", tmp_path, monkeypatch)
    assert cli("ingest", recordings).status == 0
    report = nj.populate_tables()
    assert not report.errors
    n_jobs = sum(report.made.values())
    quiet, shapes = contents(), Shapes(lab.connection)
    keys = nj.Session.keys()
    whole = {(key["subject"], key["session"]): shapes.of(lab.connection, key) for key in keys}
    assert len(whole) == N_SESSIONS
    lab.empty()
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    for name, role in {"chaos_member": "member", "chaos_reader": "reader"}.items():
        assert cli("user", "add", name, "--role", role).status == 0

    lab.log_in("chaos_member")
    readers = Readers(lab, server.url("chaos_reader", PASSWORD), whole, pause=2)
    with open(tmp_path / "log", "w") as log, readers.running(16):
        crew = Crew(lab, recordings, log)
        try:
            killed = wreak_havoc(lab, crew, readers, N_SESSIONS, n_jobs, N_KILLS, seed=5)
        finally:
            crew.end()
    with capsys.disabled():
        print(f"\n{n_jobs} jobs, kills: {dict(killed)}, {readers.reads.total()} reads")
    assert not (IS_FULL and killed["idle"])
    assert readers.problems == [] and len(readers.reads) == 16
    said = (tmp_path / "log").read_text()
    assert "Traceback" not in said and "The store is back" in said

    lab.log_in("chaos_reader")
    wait_until(lambda: not queue_status()["workers"], "the workers to end")
    assert contents() == quiet
    lab.log_in()
    assert cli("gc").status == 0
    assert cli("check").status == 0
