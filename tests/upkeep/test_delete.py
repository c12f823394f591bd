import io
import threading

import datajoint as dj
import pytest
from support.faults import Faults, store_lfp_sessions, wait_until
from support.sessions import full_session, spikes_only
from support.team import everything, run_own_table_example, second_connection

import neurojoint as nj
from neurojoint.database.writing import Write
from neurojoint.schemas import catalog


def sessions():
    return [key["session"] for key in nj.Session.keys()]  # noqa: SIM118


def data():
    return everything([table for table in catalog.lasting_tables() if table is not nj.Deletion])


def answer(monkeypatch, text, meanwhile=lambda: None):
    class Typed(io.StringIO):
        def readline(self):
            meanwhile()
            return text

    monkeypatch.setattr("sys.stdin", Typed())


def test_it_previews_asks_deletes_only_that_and_logs(team, cli, monkeypatch):
    team.log_in("alice").store(full_session(), session="kept")
    nj.LFP.populate()
    before = data()
    team.store(full_session(), session="it's gone")
    nj.LFP.populate()
    n_rows = sum(map(len, data().values())) - sum(map(len, before.values()))

    for typed in ("", "no\n"):
        answer(monkeypatch, typed)
        declined = cli("delete", "it's gone")
        assert declined.status == 1 and "added by alice" in declined.out and "3  Unit\n" in declined.out
    assert cli("delete", "it's gone", "--dry-run", "--json").json()["rows"] == n_rows
    assert len(sessions()) == 2 and not nj.Deletion()

    in_transaction = []
    answer(monkeypatch, "y\n", lambda: in_transaction.append(team.connection.in_transaction))
    assert cli("delete", "it's gone").status == 0
    assert data() == before and in_transaction == [False]
    entry = nj.Deletion.fetch1()
    assert (entry["deleted_by"], entry["reason"], entry["n_rows"]) == ("alice", "delete", n_rows)
    assert entry["details"]["sessions"][0]["session"] == "it's gone"
    assert len(cli("query", "Deletion", "--format", "json").json()) == 1

    assert cli("delete", "--subject", nj.Subject.fetch1("subject"), "--yes").status == 0
    assert not nj.Subject()


@pytest.mark.parametrize(
    "arguments, status",
    [
        ([], 2),
        (["--params", "default"], 2),
        (["--table", "Unit"], 2),
        (["--table", "LFP", "--remove-set"], 2),
        (["--table", "LFP", "--params", "default", "--remove-set"], 2),
        (["--table", "LFP", "--params", "typo"], 1),
        (["--subject", ""], 1),
        (["day1", "day2"], 1),
    ],
)
def test_a_wrong_call_deletes_nothing(database, cli, arguments, status):
    database.store(spikes_only([1]))
    assert cli("delete", *arguments, "--yes").status == status
    assert sessions() == ["day1"]


def test_it_refuses_when_the_rows_changed_since_the_preview(database, cli, monkeypatch):
    database.store(spikes_only([1]))
    answer(monkeypatch, "y\n", lambda: database.store(spikes_only([2]), replace=True))
    refused = cli("delete", "day1")
    assert refused.status == 1 and "changed meanwhile" in refused.err and sessions() == ["day1"]


def test_a_member_cannot_take_a_colleagues_session_in_any_way(team, cli):
    key = team.log_in("alice").store(spikes_only([1]))
    before = everything()
    team.log_in("bob")
    for arguments in (["day1"], ["--subject", "rat7"]):
        assert "was added by alice" in cli("delete", *arguments, "--yes").err
    for attempt in (
        lambda: team.store(spikes_only([2]), replace=True),
        lambda: nj.Session.delete(prompt=False),
        lambda: (nj.Unit & key).delete(prompt=False),
    ):
        with pytest.raises(nj.NeurojointError, match="was added by alice"):
            attempt()
    assert everything() == before


def test_a_colleagues_downstream_rows_go_only_by_an_admin_who_saw_them(team, cli):
    team.log_in("alice").store(spikes_only([1, 2], [3]))
    team.log_in("bob")
    bursts = run_own_table_example().full_table_name
    team.log_in("alice")
    assert "2  team_a_user_bob.__bursts (a table of bob)" in cli("delete", "day1", "--dry-run").out
    assert "Ask bob or an admin" in cli("delete", "day1", "--yes").err
    with pytest.raises(nj.NeurojointError, match="Ask bob"):
        nj.Session.delete(prompt=False)
    for name in ("alice", "ada"):
        with pytest.raises(nj.NeurojointError, match="bob"):
            team.log_in(name).store(spikes_only([5]), replace=True)
    assert team.connection.query(f"SELECT * FROM {bursts}").rowcount == 2

    assert "a table of bob" in cli("delete", "day1", "--yes").out
    assert not sessions() and not team.connection.query(f"SELECT * FROM {bursts}").rowcount
    assert nj.Deletion.fetch1("deleted_by", "owners") == ("ada", "alice, bob")


def test_replace_takes_ones_own_computed_rows_but_not_those_entered_by_hand(team):
    key = team.log_in("alice").store(spikes_only([1, 2]))
    bursts = run_own_table_example()
    team.store(spikes_only([3]), replace=True)
    assert not bursts() and nj.Deletion.fetch1("reason", "target") == ("replace", "rat7/day1")

    class Verdict(dj.Manual):
        definition = "verdict : int32\n---\n-> [nullable] nj.Unit.proj(animal='subject')"

    nj.user_schema()(Verdict, context={"nj": nj})
    about = {"animal": "rat7", "session": "day1"}
    Verdict.insert1({"verdict": 1, **about, "unit": 0})
    Verdict.insert1({"verdict": 2, **about})
    with pytest.raises(nj.NeurojointError, match="verdict, a table of alice, depend"):
        team.store(spikes_only([4]), replace=True)
    assert (nj.Session & key).delete(prompt=False) == 1
    assert Verdict.fetch1("verdict") == 2


def test_results_go_by_parameter_set_and_the_set_only_by_an_admin(team, cli):
    team.log_in("alice").store(full_session())
    team.log_in("bob")
    nj.add_params("LFP", "bobs")
    nj.LFP.populate()
    assert "was added by alice" in cli("delete", "--table", "LFP", "--yes").err
    assert "Ask an admin" in cli("delete", "--table", "LFP", "--params", "bobs", "--remove-set", "--yes").err
    assert cli("delete", "--table", "LFP", "--params", "bobs", "--yes").status == 0
    assert nj.LFP.fetch1("params") == "default"
    nj.LFP.populate()
    team.log_in("ada")
    assert cli("delete", "--table", "LFP", "--params", "bobs", "--remove-set", "--yes").status == 0
    assert nj.LFP.fetch1("params") == nj.LFP.parameters.fetch1("params") == "default"


def test_a_result_goes_whole_and_only_linked_rows_follow(database):
    database.store(full_session())
    in_trials, events = len(nj.Event & "trial IS NOT NULL"), len(nj.Event())
    assert 0 < in_trials < events
    nj.Trial.delete(prompt=False)
    assert len(nj.Event()) == events - in_trials

    nj.RateMap.populate()
    key = {"unit": nj.RateMap.Unit.keys()[0]["unit"]}
    with pytest.raises(nj.UsageError, match="RateMap would lose some of their parts"):
        (nj.RateMap.Unit & key).delete(prompt=False)
    assert (nj.Unit & key).delete(prompt=False) == 1
    assert not nj.RateMap() and len(nj.Unit()) == 2


def test_rows_that_an_account_cannot_see_stop_its_delete_whole(team):
    team.log_in("alice").store(spikes_only([1]))
    connection = team.log_in().connection
    connection.create_schema("private")
    try:
        hidden = type("Hidden", (dj.Manual,), {"definition": "-> nj.Session"})
        dj.Schema("private", connection=connection)(hidden, context={"nj": nj}).insert(nj.Session.keys())
        before = everything()
        with (
            team.log_in("alice").connection.transaction,
            pytest.raises(nj.NeurojointError, match="may not read"),
        ):
            nj.Session.delete(prompt=False)
        assert everything() == before
    finally:
        team.log_in().connection.drop_schema("private")


def test_replace_is_atomic_and_keeps_the_old_session_if_the_new_one_fails(database, monkeypatch):
    database.store(full_session(), session="day1", subject="rat7")
    nj.LFP.populate()
    before, files, seen = everything(), database.batch_files(), []
    insert = Write.insert

    def fail_at_the_end(write):
        insert(write)
        with second_connection() as reader:
            seen.append(reader.query(f"SELECT count(*) FROM {nj.Unit.full_table_name}").fetchone()[0])
        raise OSError("disk full")

    monkeypatch.setattr(Write, "insert", fail_at_the_end)
    with pytest.raises(OSError, match="disk full"):
        database.store(spikes_only([1]), replace=True)
    assert seen == [3] and everything() == before and database.batch_files() == files


def test_replace_waits_for_a_worker_that_is_committing(database, monkeypatch):
    faults = Faults(database, monkeypatch)
    store_lfp_sessions(database, "day1")
    faults.set("day1", "hang in transaction")
    try:
        worker = faults.start("populate", "LFP")
        faults.hanging("day1")
        replacing = threading.Thread(
            target=store_lfp_sessions, args=(database, "day1"), kwargs={"replace": True, "n_samples": 200}
        )
        replacing.start()
        replacing.join(0.5)
        assert replacing.is_alive()
        faults.set("day1", "")
        replacing.join()
        wait_until(lambda: worker.poll() is not None, "the worker")
    finally:
        faults.end_processes()
    assert worker.returncode == 0 and not nj.LFP() and nj.Recording.fetch1("n_samples") == 200
