import datetime
import json
import signal
import subprocess
import zipfile

import numpy as np
import pytest
from database.test_s3 import bucket  # noqa: F401
from hypothesis import given
from hypothesis import strategies as st
from support.lab import Lab
from support.sessions import full_session, spikes_only
from support.team import everything, patched_command

import neurojoint as nj
from neurojoint import records
from neurojoint.database import layout, storefiles
from neurojoint.upkeep import archive, backup

on_one_backend = pytest.mark.parametrize("server", ["postgresql"], indirect=True)


def fill(lab):
    lab.store(full_session())
    awkward = {"text": "100% 'q' \"\\\n\t😴", "tiny": 5e-324, "huge": 1.7976931348623157e308, "third": 1 / 3}
    early = datetime.datetime(1901, 2, 3, 4, 5, 6, 7)
    for name in ("abc", "ABC", "gone"):
        lab.store(spikes_only([0.1], [], name=name, properties=awkward, start_time=early))
    nj.Session.Property.insert1(
        {"subject": "rat7", "session": "abc", "name": "é/x", "value_array": np.eye(2)}
    )
    (nj.Session & {"session": "gone"}).delete(prompt=False)
    nj.add_params("RateMap", "coarse", bins=4)
    for table in (nj.LFP, nj.RateMap, nj.BinnedSpikes):
        table.populate()


def emptied(lab, cli):
    lab.empty()
    assert cli("gc").status == 0
    return lab


def test_from_the_embedded_database_to_mariadb_and_back(servers, cli, tmp_path, monkeypatch):
    def move_to(backend):
        monkeypatch.delenv("NEUROJOINT_URL", raising=False)
        return emptied(Lab(servers(backend), "shared", tmp_path).enter(monkeypatch), cli)

    fill(move_to("postgresql"))
    original = everything()
    assert all(original[name] for name in ("LFP", "RateMap.Unit", "Deletion", "ROI"))
    for backend in ("mariadb", "postgresql"):
        assert "3 sessions" in cli("backup", tmp_path / f"{backend}.zip").err
        lab = move_to(backend)
        assert not lab.batch_files()
        assert cli("restore", tmp_path / f"{backend}.zip").status == 0
        assert everything() == original and cli("check").status == 0


def test_a_backup_is_one_moment_while_others_delete_and_collect(database, cli, tmp_path, monkeypatch):
    database.store(full_session())
    before, write_rows, others = everything(), backup._write_rows, []

    def interfere(connection, zipped, table, *rest):
        if table.class_name == "Trial":
            assert database.run("delete", "--subject", "rat7", "--yes").status == 0
            others.append(database.start("gc"))
            assert "Waiting" in others[0].stderr.readline()
        return write_rows(connection, zipped, table, *rest)

    monkeypatch.setattr(backup, "_write_rows", interfere)
    assert cli("backup", tmp_path / "lab.zip").status == 0
    others[0].communicate()
    assert not database.batch_files()
    assert cli("restore", tmp_path / "lab.zip").status == 0
    assert len(nj.Deletion()) == 1 and everything() | {"Deletion": []} == before


def test_a_killed_restore_leaves_an_empty_database_and_a_full_one_is_refused(database, cli, tmp_path):
    database.store(full_session())
    full, file = everything(), tmp_path / "lab.zip"
    cli("backup", file)
    refused = cli("restore", file)
    assert refused.status == 1 and "not empty" in refused.err and everything() == full

    empty = emptied(database, cli) and everything()
    die = "import os, neurojoint.database.metadata as f; f.write = lambda *_, **__: os.kill(os.getpid(), 9)"
    assert subprocess.run([*patched_command(die), "restore", file]).returncode == -signal.SIGKILL
    assert everything() == empty and cli("check").status == 0
    assert cli("restore", file).status == 0 and everything() == full


@on_one_backend
def test_a_failed_backup_leaves_the_older_file_as_it_was(database, cli, tmp_path):
    database.store(spikes_only([1]))
    (folder := tmp_path / "backups").mkdir()
    file = folder / "lab.zip"
    assert cli("backup", file).status == 0 and file.stat().st_mode & 0o077 == 0
    good = file.read_bytes()
    assert "it exists" in cli("backup", file).err
    assert "not a regular file" in cli("backup", folder, "--overwrite").err
    assert "cannot be written" in cli("backup", tmp_path / "absent" / "lab.zip").err
    array = database.connection.store.folder / nj.Unit.fetch1("spike_times").path
    array.write_bytes(array.read_bytes()[:-1] + b"x")
    assert "has changed" in cli("backup", file, "--overwrite").err
    array.unlink()
    assert "cannot be read" in cli("backup", file, "--overwrite").err
    assert list(folder.iterdir()) == [file] and file.read_bytes() == good


def without_id(file):
    """As the first release wrote it."""
    with zipfile.ZipFile(file) as source:
        members = {name: source.read(name) for name in source.namelist() if not name.startswith("own/")}
    manifest = json.loads(members["manifest.json"])
    fields = ("signature", "format_version", "made_by", "made_at", "tables", "left_out")
    members["manifest.json"] = json.dumps({name: manifest[name] for name in fields})
    with zipfile.ZipFile(file, "w") as target:
        for name, content in members.items():
            target.writestr(name, content)


@on_one_backend
@pytest.mark.parametrize("age", [lambda _: None, without_id])
def test_a_good_backup_gives_way_only_to_its_own_lab(database, cli, tmp_path, monkeypatch, age):
    def refuses(file, cause):
        before, refused = file.read_bytes(), cli("backup", file, "--overwrite")
        assert refused.status == 1 and cause in refused.err and "--force" in refused.err, refused
        assert file.read_bytes() == before

    database.store(spikes_only([1]))
    monday, tuesday, nightly = (tmp_path / f"{name}.zip" for name in ("monday", "tuesday", "nightly"))
    for file in (monday, nightly):
        cli("backup", file)
        age(file)
    database.enter(monkeypatch).store(spikes_only([2], name="day2"))
    assert cli("backup", nightly, "--overwrite").status == cli("backup", tuesday).status == 0
    database.enter(monkeypatch).empty()
    refuses(monday, "is empty")

    other = Lab(database.server, "heir", tmp_path).enter(monkeypatch)
    other.empty()
    other.store(spikes_only([1]))
    refuses(monday, "another database")
    assert cli("backup", nightly, "--overwrite", "--force").status == 0
    other.enter(monkeypatch).empty()
    assert cli("restore", monday).status == 0
    other.enter(monkeypatch).store(spikes_only([3]), replace=True)
    refuses(tuesday, "another database" if age is without_id else "is newer")
    for _ in range(2):
        assert cli("backup", monday, "--overwrite").status == 0


def test_upkeep_of_a_database_that_does_not_exist_creates_nothing(database, cli, tmp_path, monkeypatch):
    def all_refuse():
        for command in (["backup", tmp_path / "lab.zip"], ["check"], ["gc"]):
            refused = cli(*command)
            assert refused.status == 1 and "There is no database" in refused.err
        assert not list(tmp_path.iterdir())

    monkeypatch.setenv("NEUROJOINT_PREFIX", "absent")
    all_refuse()
    assert "absent_meta" not in layout.schemas(database.connection)
    monkeypatch.delenv("NEUROJOINT_URL", raising=False)
    monkeypatch.setenv("NEUROJOINT_HOME", str(tmp_path / "home"))
    all_refuse()


UNITS = "tables/ephys/unit.jsonl"


def moved_to(path):
    def edit(members):
        row = json.loads(members[UNITS])
        (stored,) = (value for value in row if isinstance(value, dict))
        members[f"arrays/{path}"] = members.pop(f"arrays/{stored['path']}")
        stored["path"] = path
        members[UNITS] = json.dumps(row)

    return edit


def replaced(name, old, new):
    return lambda members: members.update({name: members[name].replace(old, new)})


def last_array(members):
    return max(name for name in members if name.startswith("arrays/"))


@on_one_backend
def test_a_damaged_or_forged_archive_changes_nothing(database, cli, tmp_path):
    database.store(spikes_only([1]))
    cli("backup", good := tmp_path / "good.zip")
    empty, file = emptied(database, cli) and everything(), tmp_path / "bad.zip"

    def refuses(cause):
        refused = cli("restore", file)
        assert refused.status == 1 and f"{file}: " in refused.err and cause in refused.err, refused

    refuses("cannot be read")
    for content in (b"", b"text", good.read_bytes()[:-40], good.read_bytes().replace(b"<f8", b"<f4")):
        file.write_bytes(content)
        refuses("damaged")
    for edit, cause in [
        (moved_to(str(tmp_path / "escaped.npy")), "outside the store"),
        (moved_to("batches/../../escaped.npy"), "outside the store"),
        (moved_to("neurojoint-store"), "outside the store"),
        (lambda members: members.pop(last_array(members)), "is missing"),
        (lambda members: members.update({last_array(members): b"other"}), "checksum"),
        (lambda members: members.update({UNITS: b""}), "has 0 rows"),
        (lambda members: members.update({"manifest.json": b"[]"}), "another kind"),
        (replaced("manifest.json", b'"format_version": ', b'"format_version": 9'), "Upgrade neurojoint"),
        (replaced("manifest.json", b'"n_spikes"', b'"n_spikes) --"'), "columns of Unit"),
        (replaced("manifest.json", b'ephys/probe"', b'meta/account"'), "does not match"),
        (replaced(UNITS, b'"day1"', b'"day2"'), "did not take its rows"),
    ]:
        with zipfile.ZipFile(good) as source, zipfile.ZipFile(file, "w") as target:
            members = {name: source.read(name) for name in source.namelist()}
            edit(members)
            for name, content in members.items():
                target.writestr(name, content)
        refuses(cause)
    assert everything() == empty
    assert not (tmp_path / "escaped.npy").exists()
    assert not (database.connection.store.folder.parent / "escaped.npy").exists()


@given(
    st.lists(st.sampled_from(["batches", "_schema", "..", ".", "", "a", "0.npy", "..\\0.npy"]), max_size=5)
)
def test_an_accepted_path_stays_in_the_store(tmp_path_factory, middle):
    store = tmp_path_factory.getbasetemp().resolve()
    path = "/".join(["batches", *middle, "0.npy"])
    assert archive.is_array_path(path) == (
        str((store / path).resolve()) == f"{store}/{path}" and "\\" not in path
    )


@on_one_backend
def test_restore_check_gc_and_backup_on_s3(bucket, database, server, cli, tmp_path, monkeypatch):  # noqa: F811
    database.store(spikes_only([1], [2], raw_files=[records.RawFile(path=tmp_path / "absent.dat")]))
    on_disk = everything()
    cli("backup", tmp_path / "disk.zip")
    monkeypatch.setenv("NEUROJOINT_STORE", f"s3://{bucket.name}/upkeep")
    lab = Lab(server, "upkeep_s3", tmp_path).enter(monkeypatch)
    store = lab.connection.store
    assert cli("restore", tmp_path / "disk.zip").status == 0 and everything() == on_disk

    old = {file.path for file in storefiles.list_files(store, "batches")}
    nj.Session.delete(prompt=False)
    lab.store(spikes_only([3], [4]))
    assert cli("gc", "--json").json()["files"] == len(old) > 0
    assert not old & {file.path for file in storefiles.list_files(store, "batches")}
    assert (
        cli("check").status
        == cli("check", "--quick").status
        == cli("backup", tmp_path / "s3.zip").status
        == 0
    )

    missing, edited = (
        bucket.Object(f"{store.spec['location']}/{row['spike_times'].path}") for row in nj.Unit.to_dicts()
    )
    missing.delete()
    edited.put(Body=edited.get()["Body"].read()[:-1] + b"x")
    assert [one["kind"] for one in cli("check", "--json").json()["findings"]] == [
        "missing_array",
        "changed_array",
    ]
