"""`user list` against what the server really allows."""

from contextlib import closing

import pytest
from datajoint.errors import AccessError
from support.sessions import spikes_only
from support.team import PASSWORD, PEOPLE, Team

import neurojoint as nj
from neurojoint.database import layout, roles
from neurojoint.database.connection import DATABASE_ERRORS, Connection
from neurojoint.database.settings import load_settings
from neurojoint.lab import activation


def listed(cli):
    result = cli("user", "list", "--json")
    assert all(list(row) == ["name", "role", "added_by", "added_at"] for row in result.json())
    return {row["name"]: row["role"] for row in result.json()}, result.err


def may(lab, name, statement):
    """Asks the server as that account, without neurojoint's tables being opened."""
    with closing(Connection(load_settings(lab.server.url(name, PASSWORD)))) as connection:
        try:
            connection.query(f"{statement} WHERE 1 = 0")
        except AccessError:
            return False
    return True


@pytest.fixture
def outsider(team):
    """An account made by hand, as SQL names it."""
    postgresql = layout.is_postgresql(team.connection)
    how = "PASSWORD" if postgresql else "IDENTIFIED BY"
    team.connection.query(f"CREATE USER otto {how} %s", (PASSWORD,))
    yield "otto"
    team.log_in().connection.query("DROP OWNED BY otto; DROP USER otto" if postgresql else "DROP USER otto")


def test_everyone_gets_the_truth_or_is_told_what_is_hidden(team, cli):
    subjects = nj.Subject.full_table_name
    found, notes = listed(cli)
    assert found == PEOPLE and "exactly" not in notes
    team.connection.query(f"GRANT DELETE ON {subjects} TO rita")
    for name in ("ada", "bob"):
        team.log_in(name)
        found, notes = listed(cli)
        if name == "bob" and team.server.backend == "mysql":
            assert found == PEOPLE and "cannot see the server's grants" in notes
        else:
            assert found == PEOPLE | {"rita": "member"} and "rita is not exactly a member" in notes
    team.log_in("ada")
    assert "now a reader" in cli("user", "add", "rita", "--role", "reader").err
    assert listed(cli)[0] == PEOPLE and not may(team, "rita", f"DELETE FROM {subjects}")


def test_add_and_remove_take_what_was_granted_by_hand(team, cli, outsider):
    query, lfp = team.connection.query, nj.LFP.full_table_name
    session, subjects = f"{team.prefix}_session", nj.Subject.full_table_name
    if layout.is_postgresql(team.connection):
        wide = [f"GRANT ALL ON SCHEMA {session} TO otto", f"ALTER TABLE {subjects} OWNER TO otto"]
    else:
        wide = [
            f"GRANT ALL ON {session}.* TO otto WITH GRANT OPTION",
            "GRANT DELETE ON `team_a_%%`.* TO otto",
        ]
    for command, role in (
        (["add", "otto", "--role", "member"], "member"),
        (["add", "otto", "--role", "reader"], "reader"),
        (["remove", "otto"], None),
        (["remove", "otto"], None),  # no longer recorded
    ):
        for statement in (f"GRANT SELECT, UPDATE (rate) ON {lfp} TO otto", *wide):
            query(statement)
        found, notes = listed(cli)
        assert "otto" in found and "otto is not exactly" in notes
        done = cli("user", *command)
        assert done.status == 0, done
        found, notes = listed(cli)
        assert found.get("otto") == role and "otto" not in notes
        assert not may(team, "otto", f"UPDATE {lfp} SET rate = 1")
        assert may(team, "otto", f"DELETE FROM {subjects}") == (role == "member")
        assert may(team, "otto", f"SELECT * FROM {lfp}") == bool(role)


def test_rights_from_beyond_the_lab_are_listed_and_never_said_to_be_gone(team, cli, outsider):
    query = team.connection.query
    query("CREATE ROLE cleaners")
    try:
        query(f"GRANT DELETE ON {nj.Subject.full_table_name} TO cleaners")
        query("GRANT cleaners TO otto")
        for command in (["add", "otto", "--role", "reader"], ["remove", "otto"]):
            refused = cli("user", *command)
            assert refused.status == 1 and "beyond this lab" in refused.err
            assert listed(cli)[0]["otto"] == "member"
    finally:
        query(f"REVOKE DELETE ON {nj.Subject.full_table_name} FROM cleaners")
        query("DROP ROLE cleaners")
    assert cli("user", "remove", "otto").status == 0


def test_an_admin_who_cannot_see_grants_says_so_and_still_takes_a_role(team, cli, outsider):
    if layout.is_postgresql(team.connection):
        pytest.skip("PostgreSQL shows its grants to everyone")
    team.connection.query("REVOKE SELECT ON mysql.db FROM ada")
    assert cli("user", "add", "otto", "--role", "member").status == 0
    team.connection.query(f"DELETE FROM {team.table('meta', 'account')} WHERE name = 'otto'")
    team.log_in("ada")
    done = cli("user", "add", "otto", "--role", "reader")
    assert done.status == 0 and "cannot see grants" in done.err, done
    assert not may(team, "otto", f"DELETE FROM {nj.Subject.full_table_name}")
    assert cli("user", "remove", "otto").status == 0
    team.log_in()
    assert cli("migrate").status == 0
    team.log_in("ada")
    assert listed(cli)[0] == PEOPLE and "cannot see" not in listed(cli)[1]


def test_rights_are_as_listed_after_a_drop_and_a_restore(server, cli, tmp_path, monkeypatch):
    lab = Team(server, "dropped", tmp_path, monkeypatch)
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    people = {"dora": "member", "dirk": "member", "dana": "admin"}
    for name, role in people.items():
        assert cli("user", "add", name, "--role", role).status == 0
    lab.store(spikes_only([1]))
    assert cli("backup", tmp_path / "lab.zip").status == 0
    for schema in layout.schemas(lab.connection):
        if schema.startswith("dropped_"):
            lab.connection.drop_schema(schema)
    activation.disconnect()
    monkeypatch.setenv("NEUROJOINT_STORE", str(tmp_path / "new-store"))
    restored = cli("restore", tmp_path / "lab.zip")
    assert restored.status == 0, restored
    sessions = nj.Session.full_table_name
    found, notes = listed(cli)
    assert found == {name: role for name, role in people.items() if may(lab, name, f"DELETE FROM {sessions}")}
    assert "exactly" not in notes

    for name in ("dora", "dana"):
        assert cli("user", "add", name, "--role", "reader").status == 0
    assert cli("user", "remove", "dirk").status == 0
    assert listed(cli)[0] == {"dora": "reader", "dana": "reader"}
    assert not may(lab, "dirk", f"SELECT * FROM {sessions}")
    assert not may(lab, "dora", f"DELETE FROM {sessions}")
    connection = lab.log_in("dana").connection
    assert roles.own_role(connection) == "reader"
    for statement in ("CREATE USER danas_friend", "CREATE SCHEMA dropped_user_dana2"):
        with pytest.raises(DATABASE_ERRORS, match="(?i)denied|privilege"):
            connection.query(statement)
