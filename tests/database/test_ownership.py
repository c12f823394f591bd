"""Whose the store is, after a database has been copied or moved."""

import os
import shutil
import socket
import subprocess
import time
import unicodedata

import numpy as np
import pytest
from support.environment import require
from support.lab import Lab, own_table
from support.servers import Postgres, start_server
from support.sessions import spikes_only
from support.team import PASSWORD, Team

import neurojoint as nj
from neurojoint.database import embedded, ownership
from neurojoint.database.embedded import program
from neurojoint.database.store import MARKER, StoreAway
from neurojoint.lab import activation

on_postgresql = pytest.mark.parametrize("server", ["postgresql"], indirect=True)


def enter(monkeypatch, lab, url):
    lab.env["NEUROJOINT_URL"] = url
    return lab.enter(monkeypatch)


def forget_owner(lab):
    """As the first release left a store."""
    (lab.connection.store.folder / "neurojoint-owner").unlink()


def assert_is_a_guest(lab, cli):
    files = set(lab.connection.store.folder.rglob("*"))
    assert (nj.Unit & {"session": "day1"}).fetch1("spike_times").load().tolist() == [1]
    assert "neurojoint store claim" in cli("gc").err
    with pytest.raises(StoreAway, match="a copy"):
        lab.store(spikes_only([3], name="day3"))
    assert cli("store", "show", "--json").json()["owned"] is False
    assert set(lab.connection.store.folder.rglob("*")) == files


@on_postgresql
def test_copies_on_postgresql_leave_the_store_to_the_original(database, server, cli, monkeypatch, tmp_path):
    def url(name):
        return server.url().replace("/postgres?", f"/{name}?")

    database.connection.query("CREATE DATABASE original")
    lab = enter(monkeypatch, Lab(server, "copied", tmp_path), url("original"))
    lab.store(spikes_only([1]))
    maintenance = enter(monkeypatch, database, url("postgres")).connection
    maintenance.query("CREATE DATABASE cloned TEMPLATE original")
    maintenance.query("CREATE DATABASE loaded")
    dump = subprocess.check_output([program("pg_dump"), "-Fc", url("original")])
    subprocess.run([program("pg_restore"), "-d", url("loaded")], input=dump, check=True)
    enter(monkeypatch, lab, url("original")).store(spikes_only([2], name="day2"))
    assert cli("backup", nightly := tmp_path / "nightly.zip").status == 0
    enter(monkeypatch, lab, url("cloned"))
    assert "is a copy" in cli("backup", nightly, "--overwrite").err
    for _ in ("with its record", "without"):
        for copy in ("cloned", "loaded"):
            assert_is_a_guest(enter(monkeypatch, lab, url(copy)), cli)
        enter(monkeypatch, lab, url("original"))
        assert cli("gc").status == 0 and cli("check", "--quick").status == 0
        forget_owner(lab)

    enter(monkeypatch, lab, url("loaded"))
    assert cli("store", "claim", "--yes").status == 0
    lab.store(spikes_only([3], name="day3"))
    assert_is_a_guest(enter(monkeypatch, lab, url("original")), cli)


@pytest.mark.parametrize("server", ["mariadb"], indirect=True)
def test_a_dump_on_another_mariadb_server_is_a_copy(new_database, server, cli, monkeypatch):
    lab = new_database
    lab.store(spikes_only([1]))
    require(shutil.which("mariadb-dump") and shutil.which("mariadb"), "MariaDB's clients")
    schemas = [
        name for (name,) in lab.connection.query("SHOW DATABASES") if name.startswith(f"{lab.prefix}_")
    ]

    def client(name, target, *arguments, **options):
        command = [name, "--no-defaults", "-uroot", f"--socket={target.home}/socket", *arguments]
        return subprocess.check_output(
            command, env=os.environ | {"MYSQL_PWD": target.root_password}, **options
        )

    dump = client("mariadb-dump", server, "--databases", *schemas)
    time.sleep(max(0, (lab.connection.store.folder / MARKER).stat().st_mtime + 3 - time.time()))
    other = start_server("mariadb")
    try:
        client("mariadb", other, input=dump)
        assert_is_a_guest(enter(monkeypatch, lab, other.url()), cli)
        forget_owner(lab)
        assert_is_a_guest(lab, cli)
        enter(monkeypatch, lab, server.url()).store(spikes_only([2], name="day2"))
    finally:
        other.remove()

    # A container that is made anew has another host name, and the same files.
    signs = ownership.recorded_signs(lab.connection.store)
    ownership._record(lab.connection.store, signs | {"server": ["old-host:/data", signs["server"][1]]})
    lab.store(spikes_only([3], name="day3"))
    assert ownership.recorded_signs(lab.connection.store) == signs


def test_a_member_is_no_copy_after_a_restart_and_may_not_claim(server, cli, monkeypatch, tmp_path):
    team = Team(server, "owned", tmp_path, monkeypatch)
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", PASSWORD)
    assert cli("user", "add", "owned_member", "--role", "member").status == 0
    signs = ownership.recorded_signs(team.connection.store)
    activation.disconnect()
    server.stop()
    server.start()
    team.log_in("owned_member").store(spikes_only([1]))
    forget_owner(team)
    team.store(spikes_only([2], name="day2"))
    assert ownership.recorded_signs(team.connection.store) == signs
    assert "takes an admin" in cli("store", "claim", "--yes").err
    monkeypatch.setenv("NEUROJOINT_PREFIX", "mistyped")  # which to a member is no empty answer
    assert cli("status").status == 1


def test_a_copied_home_owns_only_a_store_that_was_copied_with_it(cli, monkeypatch, tmp_path_factory):
    top = tmp_path_factory.mktemp("homes")
    servers = [Postgres(top / "a")]
    try:
        Lab(servers[0], "inside", top).enter(monkeypatch).store(spikes_only([1]))
        monkeypatch.setenv("NEUROJOINT_STORE", str(top / "store"))
        outside = Lab(servers[0], "outside", top).enter(monkeypatch)
        outside.store(spikes_only([1]))
        monkeypatch.delenv("NEUROJOINT_STORE")
        servers[0].stop()
        time.sleep(max(0, (outside.connection.store.folder / MARKER).stat().st_mtime + 2.1 - time.time()))
        shutil.copytree(top / "a", top / "b", symlinks=True)
        servers.append(Postgres(top / "b"))
        Lab(servers[1], "inside", top).enter(monkeypatch).store(spikes_only([2], name="day2"))
        copy = Lab(servers[1], "outside", top).enter(monkeypatch)
        assert_is_a_guest(copy, cli)
        forget_owner(copy)
        assert_is_a_guest(copy, cli)
        outside.enter(monkeypatch).store(spikes_only([2], name="day2"))
    finally:
        activation.disconnect()
        for server in servers:
            server.stop()


def test_a_home_keeps_its_outside_store_through_an_upgrade_and_a_move(cli, monkeypatch, tmp_path_factory):
    top = tmp_path_factory.mktemp("moved")
    monkeypatch.setenv("NEUROJOINT_STORE", str(top / "store"))
    with monkeypatch.context() as patch:
        patch.setattr(embedded, "MAJOR_VERSION", "16")
        patch.setattr(
            embedded, "program", (program("postgres").parents[2] / "pginstall/bin/postgres").with_name
        )
        server = Postgres(top / "a")
    try:
        lab = Lab(server, "kept", top).enter(monkeypatch)
        lab.store(spikes_only([1]))
        assert cli("backup", nightly := top / "nightly.zip").status == 0
        activation.disconnect()
        server.stop()
        server = Postgres((top / "a").rename(top / "b"))
        monkeypatch.setattr(socket, "gethostname", lambda: "renamed")
        monkeypatch.setenv("NEUROJOINT_HOME", str(server.home))
        assert cli("delete", "day1", "--yes").status == 0 and cli("gc", "--json").json()["files"]
        lab.connection = activation.connect()
        lab.store(spikes_only([1]))
        assert cli("backup", nightly, "--overwrite").status == 0

        # As a copy on another machine finds it, whose home has the same path.
        password = server.embedded.folder / "password"
        os.replace(shutil.copy2(password, top / "copied"), password)
        monkeypatch.setattr(socket, "gethostname", lambda: "desktop")
        assert_is_a_guest(lab, cli)
    finally:
        activation.disconnect()
        server.stop()


@on_postgresql
def test_an_unnamed_store_is_announced_and_can_be_moved(server, cli, caplog, monkeypatch, tmp_path):
    lab = Team(server, "unnamed", tmp_path, monkeypatch)
    assert "NEUROJOINT_STORE is not set" in caplog.text and str(server.home / "store") in caplog.text
    lab.store(spikes_only([1]))
    old, new = lab.connection.store, tmp_path / "shared"
    assert "are not there" in cli("store", "set", new).err
    shutil.copytree(old.folder, new / old.database_id)
    lab.store(spikes_only([2], name="day2"))
    assert "missing or incomplete" in cli("store", "set", new).err
    old.prove()
    shutil.copytree(old.folder, new / old.database_id, dirs_exist_ok=True)
    (old.folder / "protocol.txt").write_text("of a <filepath>")
    assert "such as protocol.txt" in cli("store", "set", new).err
    shutil.copy(old.folder / "protocol.txt", new / old.database_id)
    assert cli("store", "set", new).status == 0
    with pytest.raises(StoreAway, match="has moved"):  # for a worker that still runs
        old.prove()
    shutil.copytree(old.folder, new / old.database_id, dirs_exist_ok=True)  # once too often
    assert "store claim" in cli("gc").err and cli("store", "claim", "--yes").status == 0
    (tmp_path / "alias").symlink_to(new)
    assert cli("store", "set", tmp_path / "alias").status == 0
    shown = cli("store", "show", "--json").json()
    assert (shown["location"], shown["owned"]) == (str(tmp_path / "alias"), True)
    assert cli("check", "--quick").status == 0


@on_postgresql
def test_gc_keeps_an_array_whose_folder_is_listed_in_another_spelling(new_database, cli):
    scored = own_table("<npy@arrays>")
    key = new_database.store(spikes_only([1], subject="rené"))
    for _ in ("garbage", "kept"):
        scored.delete_quick()
        scored.insert1({**key, "states": np.arange(3)})
    store = new_database.connection.store.folder
    (named,) = store.rglob("subject=*")
    listed = named.rename(named.with_name(unicodedata.normalize("NFD", "subject=René.")))
    named.symlink_to(listed.name)  # both are one folder, as on a disk that ignores such differences
    for file in listed.rglob("*.npy"):
        os.utime(file, (0, 0))
    assert cli("gc", "--json").json()["files"] == 1
    assert scored.fetch1("states").load().tolist() == [0, 1, 2]
