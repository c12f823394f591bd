"""One server for each folder, whichever hosts see it; and folders of other versions of PostgreSQL."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from neurojoint.database import embedded, hosts
from neurojoint.database.backends import PostgreSQL
from neurojoint.database.embedded import EmbeddedServer
from neurojoint.errors import NeurojointError

CALL = """
import pathlib, sys
from neurojoint.database.embedded import EmbeddedServer
try:
    getattr(EmbeddedServer(pathlib.Path(sys.argv[1])), sys.argv[2])()
except Exception as error:
    sys.exit(str(error))
"""


def sql(server, statement):
    with contextlib.closing(PostgreSQL().connect(server.start())) as link:
        cursor = link.cursor()
        cursor.execute(statement)
        return cursor.fetchall() if cursor.description else None


def crash(server):
    while server._running() or server._claims.processes():
        for process in server._claims.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(0.02)


@pytest.fixture(scope="module")
def _filled(tmp_path_factory):
    server = EmbeddedServer(tmp_path_factory.mktemp("one-server"))
    sql(server, "CREATE TABLE kept AS SELECT 7 AS n")
    yield server
    crash(server)


@pytest.fixture
def running(_filled):
    _filled.start()
    return _filled


def elsewhere(server, action, lock, *namespaces):
    """Calls a method as a host would whose locks are its own."""
    unshare = ["unshare", *["--map-root-user"] * bool(os.geteuid()), "--mount", "--ipc", *namespaces]
    works = shutil.which("unshare") and subprocess.run([*unshare, "true"]).returncode == 0
    if not works:
        pytest.skip("needs namespaces")
    lock.touch()
    bind = ["sh", "-c", 'mount --bind "$1" "$2" && shift 2 && exec "$@"', "sh", lock, server.folder / "lock"]
    call = [sys.executable, "-c", CALL, server.folder.parent, action]
    return subprocess.Popen([*unshare, *bind, *call], stderr=subprocess.PIPE, text=True)


def claimed_by(server, **view):
    path = server.folder / "claims" / str(server._claims.latest()[0]) / "claim.json"
    saved = json.loads(path.read_text())
    path.write_text(json.dumps(saved | {"view": saved["view"] | view}))


@pytest.mark.parametrize("release", ["this", "first"])
def test_a_host_with_its_own_lock_leaves_a_running_server_alone(running, tmp_path, release):
    if release == "first":
        shutil.rmtree(running.folder / "claims")
    before = (running.data / "postmaster.pid").read_text()
    blind = ("--pid", "--fork", "--mount-proc")
    for action, namespaces in (("start", ()), ("stop", ()), ("unlock", ()), ("start", blind)):
        refusal = elsewhere(running, action, tmp_path / "lock", *namespaces).communicate()[1]
        assert "already running" in refusal and "neurojoint db stop" in refusal
    assert (running.data / "postmaster.pid").read_text() == before
    crash(running)
    assert sql(running, "SELECT n FROM kept") == [(7,)]


def test_of_hosts_that_race_after_a_crash_one_starts_the_server(running, tmp_path):
    crash(running)
    racers = [elsewhere(running, "start", tmp_path / f"lock{n}") for n in range(3)]
    said = [racer.communicate()[1] for racer in racers]
    assert said.count("") == 1 and sum("db stop" in text for text in said) == 2, said
    assert elsewhere(running, "stop", tmp_path / f"lock{said.index('')}").communicate()[1] == ""
    assert sql(running, "SELECT n FROM kept") == [(7,)]


@pytest.mark.parametrize(
    ("disk", "view"),
    [
        ("nfs4", {"boot": "before the reboot"}),
        ("apfs", {"boot": "before the reboot", "host": "old-name", "on_local_disk": True}),
        ("nfs4", {"host": "old-name"}),
        ("nfs4", {"boot": "other", "host": "node2", "machine": "other", "folder": "the original's"}),
    ],
)
def test_a_server_that_has_provably_ended_locks_nobody_out(running, monkeypatch, disk, view):
    monkeypatch.setattr(hosts, "_disk_type", lambda _: disk)
    crash(running)
    claimed_by(running, **view)
    assert not running.stop()
    assert sql(running, "SELECT n FROM kept") == [(7,)]


@pytest.mark.parametrize("owner", ["node2", "another host"])
def test_a_server_out_of_sight_is_refused_until_unlocked(running, monkeypatch, cli, owner):
    monkeypatch.setattr(hosts, "_disk_type", lambda _: "gpfs")
    monkeypatch.setenv("NEUROJOINT_HOME", str(running.folder.parent))
    crash(running)
    claimed_by(running, boot="other", host="node2")  # the same machine id, as on nodes from one image
    if owner != "node2":
        shutil.rmtree(running.folder / "claims")
    before = (running.data / "postmaster.pid").read_text()
    for lock in (contextlib.nullcontext(), running._lock()):  # local to each host, or held from afar
        with lock, pytest.raises(NeurojointError, match=f"{owner}.*db unlock"):
            running.start()
    stop = cli("db", "stop")
    assert stop.status == 1 and owner in stop.err
    assert (running.data / "postmaster.pid").read_text() == before
    assert cli("db", "unlock").status == 0
    assert sql(running, "SELECT n FROM kept") == [(7,)]


def test_a_clean_shutdown_frees_the_folder_for_any_host(running):
    running.stop()
    claimed_by(running, boot="other", host="node2", machine="other")
    assert sql(running, "SELECT n FROM kept") == [(7,)]


@pytest.mark.parametrize(
    ("version", "remedy"),
    [("19", "newer.*Upgrade neurojoint"), ("11", "Install PostgreSQL 11"), ("", "damaged")],
)
def test_a_version_that_cannot_be_opened_names_its_remedy(tmp_path, version, remedy):
    server = EmbeddedServer(tmp_path)
    server.data.mkdir(parents=True)
    (server.data / "PG_VERSION").write_text(version)
    with pytest.raises(NeurojointError, match=remedy):
        server.start()
    assert os.listdir(server.data) == ["PG_VERSION"]


def test_a_crashed_folder_of_postgresql_16_is_upgraded_despite_interruptions(tmp_path, monkeypatch, request):
    server = EmbeddedServer(tmp_path / 'l\'équipe $HOME "16"')
    request.addfinalizer(lambda: crash(server))
    old = embedded.program("postgres").parents[2] / "pginstall" / "bin" / "postgres"
    with monkeypatch.context() as patch:
        patch.setattr(embedded, "MAJOR_VERSION", "16")
        patch.setattr(embedded, "program", old.with_name)
        sql(server, "CREATE ROLE rita; CREATE TABLE kept AS SELECT 7 AS n; GRANT SELECT ON kept TO rita")
        crash(server)

    with subprocess.Popen([sys.executable, "-c", CALL, server.folder.parent, "start"]) as first:
        while not (
            (found := server._claims.pid_file()) and found.port == "50432" and found.status == "ready"
        ):
            assert first.poll() is None
            time.sleep(0.005)
        first.kill()
        for process in server._claims.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.name() == "pg_upgrade":
                    process.kill()  # which leaves its server running

    rename = Path.rename

    def all_but_the_last_step(path, target):
        if target == server.data:
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", all_but_the_last_step)
        server.start()
    assert server.exists
    assert sql(server, "SET ROLE rita; SELECT n FROM kept") == [(7,)]
    assert sql(server, "SHOW server_version")[0][0].startswith("18.")
    assert (server.folder / "data-16" / "PG_VERSION").read_text() == "16\n"
    server.stop()
