"""Writes while the store's disk or the server comes and goes, and a store that a group shares."""

import os
import stat
from contextlib import ExitStack

import numpy as np
import pytest
from datajoint.errors import LostConnectionError
from support.faults import store_lfp_sessions
from support.lab import Lab, own_table
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint.database import writing
from neurojoint.database.arrayref import ArrayRef
from neurojoint.database.connection import Connection, UnclearCommit, Unreachable
from neurojoint.database.store import StoreAway
from neurojoint.ingest.watch import Watcher, ingest_as_they_come
from neurojoint.populate import events
from neurojoint.populate.jobs import MAX_CRASHES
from neurojoint.populate.run import run
from neurojoint.populate.scope import Scope
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate
from neurojoint.upkeep import restore

on_postgresql = pytest.mark.parametrize("server", ["postgresql"], indirect=True)


def folder_of_a_session(tmp_path):
    return cellexplorer.write(simulate("rat1", "a", duration=10, n_units=2), tmp_path / "a", wideband=False)


def unmount_after(lab, owner, name, monkeypatch, mount):
    """The store goes as soon as this function has run, and is back when `mount` is closed."""
    original = getattr(owner, name)

    def then_unmount(*arguments):
        original(*arguments)
        monkeypatch.setattr(owner, name, original)
        mount.enter_context(lab.unmounted())

    monkeypatch.setattr(owner, name, then_unmount)


def test_a_write_proves_the_store_first_and_before_its_commit(database, cli, monkeypatch, tmp_path):
    store_lfp_sessions(database, "day1")
    with database.unmounted():
        for command in (("ingest", folder_of_a_session(tmp_path)), ("populate",), ("gc",)):
            result = cli(*command)
            assert result.status == 1 and "Mount the store" in result.err, result
    for owner, name in ((writing.Write, "add"), (writing.Write, "insert")):
        with ExitStack() as mount, pytest.raises(StoreAway):
            unmount_after(database, owner, name, monkeypatch, mount)
            database.store(spikes_only([1], name="day2"))
    assert len(nj.Session()) == 1 and not nj.LFP.jobs.errors


@on_postgresql
def test_a_restore_proves_the_store_before_its_commit(database, cli, monkeypatch, tmp_path):
    database.store(spikes_only([1]))
    assert cli("backup", tmp_path / "lab.zip").status == 0
    database.empty()
    with database.unmounted():
        assert "Mount the store" in cli("restore", tmp_path / "lab.zip").err
    with ExitStack() as mount:
        unmount_after(database, restore.storefiles, "sync_folders", monkeypatch, mount)
        assert "Mount the store" in cli("restore", tmp_path / "lab.zip").err
    assert not nj.Session()


@on_postgresql
def test_a_worker_waits_however_often_the_store_goes_during_a_jobs_reads(database, monkeypatch):
    store_lfp_sessions(database, "day1")
    load, outages, mount = ArrayRef.load, [], ExitStack()

    def load_without_store(*arguments, **options):
        if len(outages) <= MAX_CRASHES:
            outages.append(mount.enter_context(database.unmounted()))
        return load(*arguments, **options)

    def remount(event):
        if isinstance(event, events.Notice):
            mount.close()

    monkeypatch.setattr(ArrayRef, "load", load_without_store)
    with mount:
        report = run(Scope.of(["LFP"]), remount)
    assert (report.made, report.errors, len(outages)) == ({"LFP": 1}, [], MAX_CRASHES + 1)


@on_postgresql
def test_a_watcher_keeps_its_session_until_the_store_is_back(database, tmp_path):
    said, watcher = [], Watcher([folder_of_a_session(tmp_path)], None, 0)
    with ExitStack() as mount:
        mount.enter_context(database.unmounted())
        reports = ingest_as_they_come(
            watcher, {}, lambda text: (said.append(text), mount.close()), replace=False
        )
        assert next(reports).status == "ingested"
    assert [text.split(".")[0] for text in said] == ["Waiting for the store", "The store is back"]


@on_postgresql
def test_datajoints_own_inserts_prove_the_store_and_share_it(server, monkeypatch, tmp_path):
    store, source = tmp_path / "shared", tmp_path / "source"
    store.mkdir()
    store.chmod(0o2775)
    monkeypatch.setenv("NEUROJOINT_STORE", str(store))
    lab = Lab(server, "codecs", tmp_path).enter(monkeypatch)
    key = lab.store(spikes_only([1]))
    arrays, blobs = own_table("<npy@arrays>"), own_table("<blob@arrays>", "Blobs")
    folders, staged = own_table("<object@arrays>", "Folders"), own_table("<object@arrays>", "Staged")

    def stage():
        with staged().staged_insert1 as row:
            row.rec.update(key)
            row.store("states", ".zarr")["deep/chunk"] = b"chunk"

    inserts = {
        arrays: lambda: arrays.insert1({**key, "states": np.arange(3)}),
        blobs: lambda: blobs.insert1({**key, "states": [1, 2]}),
        folders: lambda: folders.insert1({**key, "states": source}),
        staged: stage,
    }
    umask = os.umask(0o077)
    try:
        (source / "inner").mkdir(parents=True)
        (source / "inner" / "file").write_text("text")
        for table, insert in inserts.items():
            with lab.unmounted(), pytest.raises(StoreAway):
                insert()
            with ExitStack() as mount, pytest.raises(StoreAway), lab.connection.transaction:
                insert()
                mount.enter_context(lab.unmounted())
            assert not table()
            insert()
    finally:
        os.umask(umask)
    assert arrays.fetch1("states").load().tolist() == [0, 1, 2] and blobs.fetch1("states") == [1, 2]
    assert folders.fetch1("states").open("inner/file").read() == b"text"
    assert staged.fetch1("states").open("deep/chunk").read() == b"chunk"
    for path in store.rglob("*"):
        needed = stat.S_IRWXG if path.is_dir() else stat.S_IRGRP
        assert path.stat().st_mode & needed == needed, path

    spikes = (arrays * nj.Unit).fetch1("spike_times")
    file = lab.connection.store.folder / spikes.path
    file.write_bytes(file.read_bytes()[:-1] + b"\x01")
    with pytest.raises(nj.NeurojointError, match="has changed"):
        spikes.load()


def lose_the_answer(monkeypatch, *, commit):
    """The server ends the link just after, or just before, the next commit."""
    execute = Connection._execute

    def cut(connection, query, *arguments):
        if query != connection.adapter.commit_sql():
            return execute(connection, query, *arguments)
        monkeypatch.setattr(Connection, "_execute", execute)
        if commit:
            execute(connection, query, *arguments)
        is_mysql = connection.address.backend == "mysql"
        end = "KILL CONNECTION_ID()" if is_mysql else "SELECT pg_terminate_backend(pg_backend_pid())"
        with pytest.raises(Exception):  # noqa: B017
            execute(connection, end, (), False)
        return execute(connection, "SELECT 1", (), False)

    monkeypatch.setattr(Connection, "_execute", cut)


def test_a_commit_without_an_answer_is_looked_up(database, monkeypatch, tmp_path):
    folder = folder_of_a_session(tmp_path)
    lose_the_answer(monkeypatch, commit=False)
    (report,) = nj.ingest_sessions(folder)
    assert "was not stored" in report.error and not nj.Session()
    lose_the_answer(monkeypatch, commit=True)
    (report,) = nj.ingest_sessions(folder)
    assert (report.status, report.error, len(nj.Unit())) == ("ingested", None, 2)

    lose_the_answer(monkeypatch, commit=False)  # the session that it was to replace must not pass for it
    with pytest.raises(LostConnectionError, match="was not stored"):
        database.store(spikes_only([1], name="a", subject="rat1"), replace=True)

    def refuse(settings):
        raise Unreachable("still down")

    monkeypatch.setattr(writing, "Connection", refuse)
    monkeypatch.setattr(writing, "_PATIENCE", 0.1)
    lose_the_answer(monkeypatch, commit=True)
    with pytest.raises(UnclearCommit, match="unclear"):
        database.store(spikes_only([1]))
    assert (nj.Unit & {"subject": "rat7"}).fetch1("spike_times").load().tolist() == [1]
