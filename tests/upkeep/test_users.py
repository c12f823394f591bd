import io

import numpy as np
import pytest
from datajoint.errors import AccessError
from support.sessions import full_session, spikes_only
from support.team import PASSWORD, PEOPLE, Team, run_own_table_example, second_connection

import neurojoint as nj
from neurojoint import records
from neurojoint.database import layout, roles
from neurojoint.database.connection import Unreachable
from neurojoint.lab import views
from neurojoint.schemas import catalog


def refuses(connection, statement):
    with pytest.raises(AccessError):
        connection.query(statement)


def test_a_reader_can_ask_anything_and_the_server_refuses_every_write(team, cli, tmp_path):
    key = team.log_in("alice").store(full_session())
    run_own_table_example()
    connection = team.log_in("rita").connection

    assert np.asarray((nj.Unit & key & {"unit": 0}).fetch1("spike_times")).tolist() == [0.5, 1.25, 4.1, 13.0]
    assert len(nj.Unit * nj.Session * nj.Subject) == 3 and nj.Unit.primary_key == [
        "subject",
        "session",
        "unit",
    ]
    assert len(cli("query", "Unit", "--where", "region=CA1", "--format", "json").json()) >= 1
    for command in (["show", key["session"]], ["status"], ["params", "list"], ["user", "list"], ["check"]):
        assert cli(*command).status == 0, command
    for name in views.names(connection):
        connection.query(f"SELECT * FROM {team.table('views', name)}")
    bursts = team.table("user_alice", "__bursts")
    assert connection.query(f"SELECT count(*) FROM {bursts}").fetchone() == (3,)

    schemas = [name for name in layout.schemas(connection) if name.startswith("team_a_")]
    tables = layout.columns(connection, schemas)
    assert len(tables) > len(catalog.all_tables())
    for name, columns in tables.items():
        table, column = connection.quote(*name), connection.quote(list(columns)[-1])
        refuses(connection, f"INSERT INTO {table} SELECT * FROM {table}")
        refuses(connection, f"UPDATE {table} SET {column} = {column}")
        refuses(connection, f"DELETE FROM {table}")
        refuses(connection, f"TRUNCATE TABLE {table}")
        refuses(connection, f"DROP TABLE {table}")
    postgresql = layout.is_postgresql(connection)
    for schema in schemas + ["public"] * postgresql:
        refuses(connection, f"CREATE TABLE {connection.quote(schema, 'mine')} (n int)")
    refuses(connection, "CREATE SCHEMA team_a_user_rita")
    refuses(connection, f"CREATE TEMPORARY TABLE {'' if postgresql else 'team_a_views.'}mine (n int)")
    for command in (["delete", key["session"], "--yes"], ["gc"], ["migrate"], ["user", "remove", "bob"]):
        refused = cli(*command)
        assert refused.status == 1 and "rita is a reader here" in refused.err
    with pytest.raises(nj.NeurojointError, match="is a reader"):
        nj.user_schema()
    assert cli("backup", tmp_path / "lab.zip").status == 0


def test_a_member_ingests_populates_and_adds_sets_but_alters_no_result(team, cli):
    team.log_in("bob").store(spikes_only([1], name="first", subject=full_session().subject.name))
    connection = team.log_in("alice").connection
    key = team.store(full_session())
    assert nj.Subject.fetch1("species") == "Rattus norvegicus"
    assert (nj.Session & key).fetch1("added_by") == "alice"
    nj.Session.update1({**key, "source_path": "/moved", "source_stamp": "new"})
    nj.SourceFile.update1({**key, "file": 0, "root": "rig", "path": "moved"})
    assert cli("params", "add", "RateMap", "fine", "bins=8").status == 0
    assert (nj.RateMap.parameters & {"params": "fine"}).fetch1("created_by") == "alice"
    assert cli("populate", "LFP").status == 0 and len(nj.LFP()) == 1

    sets, log = nj.RateMap.parameters.full_table_name, nj.Deletion.full_table_name
    for statement in (
        f"UPDATE {sets} SET bins = 9",
        f"UPDATE {sets} SET params = 'other' WHERE params = 'fine'",
        f"DELETE FROM {sets} WHERE params = 'fine'",
        f"UPDATE {log} SET deleted_by = 'bob'",
        f"DELETE FROM {log}",
        f"UPDATE {nj.LFP.full_table_name} SET rate = 1",
        f"ALTER TABLE {nj.Unit.full_table_name} ADD mine int",
        f"DROP TABLE {nj.Unit.Property.full_table_name}",
        f"UPDATE {team.table('meta', 'account')} SET role = 'admin'",
        f"CREATE TABLE {team.table('user_bob', 'mine')} (n int)",
    ):
        refuses(connection, statement)
    assert "alice is a member here" in cli("user", "add", "eve", "--role", "admin").err


def test_the_documented_table_is_its_owners_to_change_and_the_labs_to_read(team):
    team.log_in("alice").store(spikes_only([1, 1.005, 1.008, 2], [3]))
    bursts = run_own_table_example()
    assert bursts.database == "team_a_user_alice"
    first, second = bursts.to_dicts(order_by="unit")
    assert (first["n_in_bursts"], second["n_in_bursts"]) == (2, 0)
    assert np.allclose(first["intervals"], [0.005, 0.003, 0.992])
    connection = team.log_in("bob").connection
    assert connection.query(f"SELECT sum(n_in_bursts) FROM {bursts.full_table_name}").fetchone() == (2,)
    refuses(connection, f"DELETE FROM {bursts.full_table_name}")


def test_an_admin_adds_changes_and_removes_a_user(team, cli, monkeypatch):
    name = "O'Neil-2.b"
    team.log_in("ada")
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    assert cli("user", "add", name, "--role", "reader").status == 2
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    for state in ("now", "already"):
        added = cli("user", "add", name, "--role", "reader")
        assert f"is {state} a reader" in added.err and PASSWORD not in repr(added)
    monkeypatch.setattr("sys.stdin", io.StringIO("another \r\n"))
    assert cli("user", "add", name, "--role", "member", "--password-stdin").status == 0
    listed = cli("user", "list", "--json").json()
    assert {row["name"]: row["role"] for row in listed} == {**PEOPLE, name: "member"}
    assert cli("migrate").status == 0

    team.log_in(name, "another ").store(spikes_only([1, 2]))
    bursts = run_own_table_example().full_table_name
    assert nj.Session.fetch1("added_by") == name

    monkeypatch.delenv("NEUROJOINT_NEW_PASSWORD")
    team.log_in()
    assert cli("user", "add", name, "--role", "reader").status == 0
    connection = team.log_in(name, "another ").connection
    assert roles.own_role(connection) == "reader"
    refuses(connection, f"DELETE FROM {bursts}")

    team.log_in("ada")
    assert cli("user", "remove", name).status == 0
    assert len(nj.Session()) == 1 and team.connection.query(f"SELECT * FROM {bursts}").rowcount == 1
    with (
        pytest.raises((Unreachable, AccessError)),
        second_connection(team.server.url(name, "another ")) as gone,
    ):
        gone.query(f"SELECT * FROM {nj.Session.full_table_name}")
    assert cli("user", "remove", name).status == 1
    assert cli("user", "remove", "ada").status == 2


def test_an_admin_can_be_removed_after_adding_others(team, cli, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    assert cli("user", "add", "leaver", "--role", "admin").status == 0
    team.log_in("leaver")
    assert cli("user", "add", "student", "--role", "member").status == 0
    team.log_in()
    assert cli("user", "remove", "leaver").status == 0
    assert roles.own_role(team.log_in("student").connection) == "member"
    team.log_in()
    assert "Removed student" in cli("user", "remove", "student").err
    with pytest.raises(Unreachable):
        team.log_in("student")


@pytest.mark.parametrize("name", ["", "a b", "x'@'%", 'x"; DROP ROLE bob; --', "a`b", "a\\", "n" * 33])
def test_a_name_that_is_no_plain_word_is_refused(team, cli, name):
    refused = cli("user", "add", name, "--role", "reader")
    assert refused.status == 2 and "cannot name a user" in refused.err


def test_labs_on_one_server_see_only_their_own_and_may_share_a_person(team, cli, tmp_path, monkeypatch):
    team.store(spikes_only([1]))
    # As a pattern in a MySQL grant, team_a matches this prefix.
    other = Team(team.server, "teamxa", tmp_path, monkeypatch)
    other.store(records.Session(name="theirs"))
    theirs = nj.Session.full_table_name
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", "not rita's")
    for _ in range(2):
        assert "keeps its password" in cli("user", "add", "rita", "--role", "member").err
    for name in ("alice", "ada"):
        refuses(team.log_in(name).connection, f"SELECT * FROM {theirs}")
    with pytest.raises(nj.NeurojointError, match="sees no database"):
        other.log_in("alice")
    assert roles.own_role(other.log_in("rita").connection) == "member"
    assert roles.own_role(team.log_in("rita").connection) == "reader"

    other.log_in()
    assert "The account stays" in cli("user", "remove", "rita").err
    refuses(team.log_in("rita").connection, f"SELECT * FROM {theirs}")
    assert len(nj.Session()) == 1
    with pytest.raises(nj.NeurojointError, match="cannot share a server"):
        Team(team.server, "team_a_user", tmp_path, monkeypatch)
