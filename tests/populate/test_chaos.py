"""NEUROJOINT_TEST_CHAOS=full selects 200 sessions and 20 kills in place of the short form."""

import os

import pytest
from support.chaos import Crew, Readers, Shapes, correct_under_fire, session_tables, wreak_havoc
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


CORRECTIONS = [
    ("annotate", "Session", "--where", "subject=rat0", "invalid=2..3"),
    ("annotate", "Unit", "--where", "unit=1", "cell_type=PV"),
]


def gain_events(recordings):
    """Gives the new files."""
    files = [one.with_name(f"{one.parent.name}.cue.evt") for one in recordings.rglob("*.session.mat")]
    for file in files:
        file.write_text("1500 tone\n4200 tone\n")
    return files


def contents():
    rows = everything([nj.Subject, *session_tables()])
    for row in rows["Session"]:
        del row["ingest_id"], row["added_at"], row["added_by"], row["source_stamp"]
    for row in rows["SessionSource"]:
        del row["read_at"], row["read_by"], row["content_stamp"]
    names = ("subject", "session", "target", "name", "old_value", "new_value")
    return rows, sorted(tuple(str(row[name]) for name in names) for row in nj.Annotation.to_dicts())


@pytest.mark.timeout(3600 if IS_FULL else 600)
def test_kills_a_restart_and_a_lost_store_change_no_ingest_result_or_correction(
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
    gained = gain_events(recordings)
    assert [cli(*command).status for command in (("ingest", recordings), *CORRECTIONS)] == [0, 0, 0]
    assert not nj.populate_tables().errors
    n_later, corrected = sum(row["done"] for row in queue_status()["tables"]), contents()
    updated = {name: shapes.of(lab.connection, key) for name, key in zip(whole, keys, strict=True)}
    assert n_later > n_jobs and corrected[1]
    for file in gained:
        file.unlink()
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
            assert contents() == quiet
            readers.updated = updated
            gained = gain_events(recordings)
            killed += correct_under_fire(lab, crew, CORRECTIONS, n_later, N_KILLS // 2, seed=6)
        finally:
            crew.end()
            for file in gained:
                file.unlink(missing_ok=True)
    with capsys.disabled():
        print(f"\n{n_jobs} jobs, kills: {dict(killed)}, {readers.reads.total()} reads")
    assert not (IS_FULL and killed["idle"])
    assert readers.problems == [] and len(readers.reads) == 16
    said = (tmp_path / "log").read_text()
    assert "Traceback" not in said and "The store is back" in said

    lab.log_in("chaos_reader")
    wait_until(lambda: not queue_status()["workers"], "the workers to end")
    assert contents() == corrected
    lab.log_in()
    assert cli("gc").status == 0
    assert cli("check").status == 0
