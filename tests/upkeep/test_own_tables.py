"""Members' own tables in a backup. Their classes are declared anew on each database, as a script would."""

import datetime
import decimal
import json
import signal
import subprocess
import uuid
import zipfile
from pathlib import Path
from types import SimpleNamespace

import datajoint as dj
import numpy as np
import pytest
from support import trial_migration
from support.sessions import spikes_only
from support.team import PASSWORD, Team, patched_command, run_own_table_example

import neurojoint as nj
from neurojoint.database import layout, roles
from neurojoint.database.describing import Describer
from neurojoint.lab import activation
from neurojoint.upkeep.users import add_user

on_one_backend = pytest.mark.parametrize("server", ["postgresql"], indirect=True)
KEY = {"subject": "rat7", "session": "day1"}
VALUES = {
    "tiny": -128,
    "huge": 2**63 - 1,
    "third": 1 / 3,
    "money": decimal.Decimal("-12345.670"),
    "day": datetime.date(1901, 2, 3),
    "moment": datetime.datetime(2020, 1, 10, 0, 0, 0, 120000),
    "words": "100% 'q' \"\\\n\t😴 ",
    "tree": {"b": [1, 2.5, None], "a": "é"},
}


def declare(schema):
    import neurojoint as nj  # DataJoint looks for parents among the local names

    schema.connection._config.jobs.add_job_metadata = True

    @schema
    class Rater(dj.Lookup):
        definition = """
        # Who scores, and how
        rater  : int8
        manner : enum('slow', 'quick')
        expert : bool
        """
        contents = (
            {"rater": 1, "manner": "slow", "expert": True},
            {"rater": 2, "manner": "quick", "expert": False},
        )

    @schema
    class Scored(dj.Manual):
        definition = """
        -> nj.Session
        -> Rater
        ---
        -> [nullable] nj.Unit.proj(best_unit="unit")
        mood = "b" : enum('b', 'a')   # the rater's
        label = "it's" : varchar(20)
        level = -1.5 : float64
        good = 1 : bool
        noted = CURRENT_TIMESTAMP : datetime
        tiny = null : int8
        huge = null : int64
        single = null : float32
        third = null : float64
        money = null : decimal(9,3)
        day = null : date
        moment = null : datetime(6)
        code = null : char(4)
        words = null : varchar(40)
        tree = null : json
        raw = null : bytes
        packed = null : <blob>
        attached = null : <attach>
        states = null : <npy@arrays>
        folder = null : <object@arrays>
        linked = null : <filepath@arrays>
        unique index (huge)
        index (day, label)
        """

    @schema
    class Counted(dj.Computed):
        definition = "-> nj.Session"

        class Unit(dj.Part):
            definition = "-> master\n-> nj.Unit\n---\nn : int32"

        def make(self, key):
            self.insert1(key)
            units = (nj.Unit & key).to_dicts()
            self.Unit.insert({**key, "unit": one["unit"], "n": one["n_spikes"]} for one in units)

    schema.connection._config.jobs.add_job_metadata = False
    return SimpleNamespace(Rater=Rater, Scored=Scored, Counted=Counted)


def table(definition, schema=None, name="Extra", **context):
    made = type(name, (dj.Manual,), {"definition": definition})
    return (schema or nj.user_schema())(made, context={"nj": nj, **context})


def fill(lab, folder):
    lab.store(spikes_only([1, 2], [3]))
    (folder / "object" / "empty").mkdir(parents=True)
    (folder / "object" / "a b.txt").write_text("inside")
    (folder / "note.txt").write_text("attached")
    (lab.connection.store.folder / "protocol.txt").write_text("linked")
    own = declare(nj.user_schema())
    stored = {
        "single": 1234.5678,
        "code": "ab",
        "raw": bytes(range(256)),
        "packed": np.array([np.nan, -np.inf]),
        "attached": folder / "note.txt",
        "states": np.arange(5),
        "folder": folder / "object",
        "linked": "protocol.txt",
    }
    own.Scored.insert1(
        {**KEY, "rater": 1, "manner": "slow", "expert": True, "best_unit": 1} | VALUES | stored
    )
    own.Counted.populate()


def assert_usable(lab, folder):
    lab.connection._config.download_path = str(folder / "downloads")
    own = declare(nj.user_schema())
    row = own.Scored.fetch1()
    assert {name: row[name] for name in VALUES} == VALUES
    assert bytes(row["raw"]) == bytes(range(256)) and row["code"].rstrip() == "ab"
    np.testing.assert_array_equal(row["packed"], [np.nan, -np.inf])
    assert np.asarray(row["states"]).tolist() == [0, 1, 2, 3, 4]
    assert row["linked"].read() == b"linked"
    assert Path(row["attached"]).read_text() == "attached"
    inside = lab.connection.store.folder / row["folder"].path
    assert (inside / "a b.txt").read_text() == "inside" and (inside / "empty").is_dir()
    assert len(own.Scored & f"single * 1e0 = {float(np.float32(1234.5678))!r}") == 1
    assert len(own.Scored * own.Rater * nj.Session.proj() * nj.Unit.proj(best_unit="unit")) == 1
    assert own.Scored.heading["mood"].comment == "the rater's"
    assert own.Rater.heading.table_status["comment"] == "Who scores, and how"
    timed = f"SELECT count(_job_start_time) FROM {own.Counted.full_table_name}"
    assert lab.connection.query(timed).fetchone() == (1,)

    second = {**KEY, "rater": 2, "manner": "quick", "expert": False}
    with pytest.raises(dj.errors.DuplicateError):
        own.Scored.insert1({**second, "huge": VALUES["huge"]})
    with pytest.raises(dj.errors.IntegrityError):
        own.Scored.insert1({**second, "best_unit": 9})
    own.Scored.insert1(second)
    added = (own.Scored & {"rater": 2}).fetch1()
    assert [added[name] for name in ("mood", "label", "level", "good")] == ["b", "it's", -1.5, True]
    assert added["noted"].year > 2020
    (own.Scored & {"rater": 2}).delete_quick()
    (own.Counted.Unit & KEY).delete_quick()
    (own.Counted & KEY).delete_quick()
    own.Counted.populate(reserve_jobs=True)
    assert sorted((own.Counted.Unit * nj.Unit).to_arrays("n")) == [1, 2]


def member_tables(connection):
    schemas = [name for name in layout.schemas(connection) if roles.is_user_schema(connection, name)]
    return {name for name in layout.columns(connection, schemas) if not name.name.startswith("~")}


def clear(lab):
    """Back to a lab without rows, and without any table of a member."""
    connection = lab.log_in().connection
    for schema in layout.schemas(connection):
        if roles.is_user_schema(connection, schema) or schema in ("mine", "colony"):
            connection.drop_schema(schema)
    lab.empty()
    return lab


@pytest.fixture
def labs(servers, tmp_path, monkeypatch):
    """Gives an empty lab on a backend, as the server's administrator."""
    opened = []

    def lab(backend, prefix="own_a"):
        opened.append(Team(servers(backend), prefix, tmp_path, monkeypatch))
        return clear(opened[-1])

    yield lab
    for one in opened:
        clear(one)


@pytest.fixture
def lab(labs, server):
    return labs("postgresql" if server.backend == "postgresql" else "mariadb")


def test_a_members_classes_work_after_each_move_between_backends(labs, cli, tmp_path):
    def join(lab, name="olga", role="member"):
        add_user(lab.log_in().connection, name, role, PASSWORD, input)
        return lab.log_in(name)

    lab = join(labs("postgresql"))
    fill(lab, tmp_path)
    for step, (backend, prefix) in enumerate([("mariadb", "own_a"), ("postgresql", "own_b")]):
        join(lab, "rhea", "reader")
        done = cli("backup", file := tmp_path / f"{step}.zip")
        assert done.status == 0 and "4 tables of members" in done.err, done
        lab = labs(backend, prefix)
        assert (done := cli("restore", file)).status == 0, done
        assert_usable(join(lab), tmp_path)
    assert cli("check").status == 0


@pytest.mark.parametrize("restorer", [None, "ada"])
def test_a_user_gets_their_tables_at_once(team, cli, tmp_path, restorer):
    team.log_in("alice").store(spikes_only([1, 1.001]))
    name = run_own_table_example().full_table_name
    assert cli("backup", file := tmp_path / "lab.zip").status == 0
    assert "takes an admin" in cli("restore", file).err
    team.connection.query(f"DROP TABLE {name}")
    team.log_in(restorer).empty()
    assert (done := cli("restore", file)).status == 0, done
    assert team.log_in("rita").connection.query(f"SELECT n_in_bursts FROM {name}").fetchone() == (1,)
    with pytest.raises(dj.errors.AccessError):
        team.log_in("bob").connection.query(f"DELETE FROM {name}")
    team.log_in("alice").store(spikes_only([1], name="later"))
    assert len(run_own_table_example()()) == 2


@on_one_backend  # MariaDB's rights go by a schema's name
def test_tables_restored_before_any_user_are_the_labs_and_then_their_owners(lab, cli, tmp_path, monkeypatch):
    def add(name, role):
        assert (done := cli("user", "add", name, "--role", role)).status == 0, done

    lab.store(spikes_only([1, 1.001]))
    run_own_table_example()
    owner = lab.connection.login_name()
    assert cli("backup", file := tmp_path / "lab.zip").status == 0
    lab = Team(lab.server, "own_later", tmp_path, monkeypatch)  # which has never had a user
    assert cli("restore", file, "--owner", f"{owner}=late").status == 0
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    add("early", "admin")
    add("second", "member")
    for adder in (None, "early"):
        if adder:
            lab.log_in(adder)
            add("late", "member")
        lab.log_in("second")
        assert (done := cli("backup", file, "--overwrite")).status == 0 and "1 table of" in done.err, done
        assert cli("gc").status == 0
    lab.log_in("late").store(spikes_only([1], name="later"))
    bursts = run_own_table_example().full_table_name
    lab.connection.query(f"ALTER TABLE {bursts} ADD COLUMN more int")
    assert lab.log_in("early").connection.query(f"DELETE FROM {bursts}").rowcount == 2
    listed = cli("user", "list", "--json")
    assert [row["role"] for row in listed.json()] == ["admin", "member", "member"]
    assert "exactly" not in listed.err
    assert not layout.holds(lab.connection, "pg_has_role('late', 'USAGE')")


@on_one_backend
def test_a_laptop_gets_plain_schemas_and_the_tables_of_its_login(lab, cli, tmp_path, monkeypatch):
    def tables():
        cage = table("cage : int16", dj.Schema("colony", connection=lab.connection), "Cage")
        mine = dj.Schema("mine", connection=lab.connection)
        return cage, table("-> nj.Session\n-> Cage\n---\nnote : <blob@arrays>", mine, Cage=cage)

    lab.store(spikes_only([1]))
    cage, housed = tables()
    cage.insert1({"cage": 3})
    housed.insert1({**KEY, "cage": 3, "note": [1, "a"]})
    table("n : int32").insert1({"n": 7})
    owner = lab.connection.login_name()
    assert cli("backup", file := tmp_path / "lab.zip").status == 0

    monkeypatch.delenv("NEUROJOINT_URL")
    monkeypatch.setenv("NEUROJOINT_PREFIX", "own_b")
    monkeypatch.setenv("LOGNAME", "A. Smith")
    beside = cli("restore", file)
    assert beside.status == 1 and "--leave-out mine.extra" in beside.err, beside
    clear(lab)
    monkeypatch.delenv("NEUROJOINT_URL")
    monkeypatch.setenv("NEUROJOINT_PREFIX", "own_laptop")
    assert (done := cli("restore", file, "--owner", f"{owner}=A. Smith")).status == 0, done
    lab.connection = activation.connect()
    assert (tables()[1] * nj.Session).fetch1("note") == [1, "a"] and table("n : int32").fetch1("n") == 7


def test_what_the_other_backend_cannot_hold_is_refused_or_named(labs, cli, tmp_path):
    lab = labs("postgresql")
    lab.store(spikes_only([1]))
    rates = table("n : serial\n---\nrate : float64")
    lab.connection.query(f"INSERT INTO {rates.full_table_name} (rate) VALUES ('NaN'), ('-inf'), (5e-324)")
    table("-> Rates", name="Later", Rates=rates)
    table("n : int32", name="Apart").insert1({"n": 1})
    assert cli("backup", file := tmp_path / "lab.zip").status == 0
    clear(lab)
    assert cli("restore", file).status == 0
    lab.connection.query(f"INSERT INTO {rates.full_table_name} (rate) VALUES (1)")
    found = lab.connection.query(f"SELECT * FROM {rates.full_table_name} ORDER BY n").fetchall()
    assert str(found) == "[(1, nan), (2, -inf), (3, 5e-324), (4, 1.0)]"

    lab = labs("mariadb")
    refused = cli("restore", file)
    name = f"{rates.database}.extra"
    assert refused.status == 1 and "rate holds nan" in refused.err and f"--leave-out {name}" in refused.err
    assert not nj.Session() and not member_tables(lab.connection)
    done = cli("restore", file, "--leave-out", name)
    assert done.status == 0 and f"NOT restored: {name}, {rates.database}.later" in done.err, done
    assert [one.name for one in member_tables(lab.connection)] == ["apart"]

    tagged, tag = table("tag : uuid\n---\nbig : bigint unsigned"), uuid.uuid4()
    tagged.insert1({"tag": tag, "big": 2**64 - 1})
    assert cli("backup", file := tmp_path / "uuid.zip").status == 0
    clear(lab)
    assert cli("restore", file).status == 0 and (tagged & {"tag": tag}).fetch1("big") == 2**64 - 1
    lab = labs("postgresql")
    named = cli("restore", file)
    assert named.status == 1 and "cannot fetch a uuid" in named.err
    assert lab.connection.query("SELECT * FROM own_a_user_root.extra").fetchall() == [(str(tag), 2**64 - 1)]


def test_what_cannot_be_saved_is_named_and_replaces_no_whole_backup(lab, cli, tmp_path):
    lab.store(spikes_only([1]))
    extra = table("n : int32\n---\nstates : <npy@arrays>")
    extra.insert1({"n": 1, "states": np.arange(3)})
    assert cli("backup", file := tmp_path / "lab.zip").status == 0
    whole, schema = file.read_bytes(), extra.database
    (lab.connection.store.folder / extra.fetch1("states").path).unlink()
    for sql in (
        "TABLE {}.odd (at point)",
        "TABLE {}.bounded (n int CHECK (n > 0))",
        "VIEW {}.seen AS SELECT 1 a",
    ):
        lab.connection.query(f"CREATE {sql.format(schema)}")
    assert f"holds all of {schema}.extra" in cli("backup", file, "--overwrite").err
    assert file.read_bytes() == whole

    named = cli("backup", partial := tmp_path / "partial.zip")
    assert named.status == 1 and partial.exists()
    for gap in ("extra: its file", "odd: it has a column of the type point", "seen: it is a view", "a CHECK"):
        assert gap in named.err
    assert cli("backup", tmp_path / "without.zip", "--leave-out", schema).status == 0
    clear(lab)
    restored = cli("restore", partial)
    assert f"lacks files of: {schema}.extra" in restored.err and len(extra()) == 1


@on_one_backend
def test_a_table_that_the_account_may_not_read_is_named(team, cli, tmp_path):
    hidden = table("n : int32", dj.Schema("team_a_user_nobody", connection=team.connection))
    team.log_in("rita")
    named = cli("backup", tmp_path / "lab.zip")
    assert named.status == 1 and f"{hidden.database}.extra: this account may not read it" in named.err


def test_a_killed_restore_stores_no_row_and_an_older_format_keeps_the_tables(lab, cli, tmp_path, monkeypatch):
    fill(lab, tmp_path)
    assert cli("backup", file := tmp_path / "lab.zip").status == 0
    clear(lab)
    die = "import os, neurojoint.upkeep.replacing as r; r.record_descent = lambda *_: os.kill(os.getpid(), 9)"
    assert subprocess.run([*patched_command(die), "restore", file]).returncode == -signal.SIGKILL
    for name in [*member_tables(lab.connection), layout.TableName.of(nj.Session)]:
        assert not lab.connection.query(f"SELECT 1 FROM {lab.connection.quote(*name)}").rowcount
    assert (done := cli("restore", file)).status == 0, done

    with monkeypatch.context() as patch:
        trial_migration.rename(lab.connection, "probe_name", "label")
        trial_migration.install(tmp_path, patch.setattr)
        assert cli("backup", old := tmp_path / "old.zip").status == 0
        trial_migration.rename(activation.current_connection(), "label", "probe_name")
        older = Team(lab.server, "own_older", tmp_path, patch)
        declare(nj.user_schema())  # a member who was too quick
        assert (done := cli("restore", old)).status == 0, done
        assert_usable(older.log_in(), tmp_path)


def test_a_forged_definition_runs_no_sql_and_writes_nowhere_else(lab, cli, tmp_path):
    extra = table("n : int32\n---\nmood = 'a' : enum('a')\nstates : <npy@arrays>")
    extra.insert1({"n": 1, "states": np.arange(3)})
    assert cli("backup", good := tmp_path / "good.zip").status == 0
    clear(lab)

    def restore(edit, path=None):
        with zipfile.ZipFile(good) as source, zipfile.ZipFile(tmp_path / "bad.zip", "w") as target:
            members = {name: source.read(name) for name in source.namelist()}
            manifest = json.loads(members["manifest.json"])
            edit(manifest["own"]["tables"][0])
            members["manifest.json"] = json.dumps(manifest)
            if path:
                members |= {"own/files.jsonl": json.dumps([path, None]), f"arrays/{path}": "forged"}
            for name, content in members.items():
                target.writestr(name, content)
        return cli("restore", tmp_path / "bad.zip")

    odd = "x\\'\"`); CREATE TABLE intruder (n int); -- 100%s {database}"
    edits = [
        lambda one: one.update(table=[odd, "extra"]),
        lambda one: one.update(table=["own_a_meta", "account"]),
        lambda one: one.update(table=["own_a_session", "subject"]),
        lambda one: one.update(table=["mysql", "extra"]),
        lambda one: one.update(key=["absent"]),
        lambda one: one.update(rows=2),
        lambda one: one.update(links=[{"parent": ["own_a_meta", "fact"], "columns": {"n": "name"}}]),
        lambda one: one.update(links=[{"parent": one["table"], "columns": {"n": "n"}}]),
        lambda one: one["columns"][0].update(name=odd),
        lambda one: one["columns"][0].update(type=odd),
        lambda one: one["columns"][0].update(type="varchar", size=[odd]),
    ]
    paths = ["../escaped", str(tmp_path / "escaped"), "neurojoint-store", "_schema/../../escaped/"]
    for refused in [*map(restore, edits), *(restore(len, path) for path in paths)]:
        assert refused.status == 1 and "damaged" in refused.err, refused
    (taken := lab.connection.store.folder / "mine.txt").write_text("mine")
    assert "differs" in restore(len, "mine.txt").err and taken.read_text() == "mine"
    assert not member_tables(lab.connection)

    def as_text(one):
        one["comment"] = odd
        one["columns"][1].update(comment=odd, default=odd, choices=["a", odd])

    assert (done := restore(as_text)).status == 0, done
    made = Describer(lab.connection).blueprint(*member_tables(lab.connection))
    mood = made.by_name["mood"]
    assert made.comment == mood.comment == mood.default == mood.choices[1] == odd
