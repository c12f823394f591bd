"""The embedded server, through real processes."""

import contextlib
import os
import pwd
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import psycopg2
import pytest
from support.environment import require
from support.lab import COMMAND

from neurojoint.database import embedded, run_as
from neurojoint.database.backends import PostgreSQL
from neurojoint.database.embedded import EmbeddedServer

AWKWARD = 'données de l\'équipe, $HOME "2024" ' + "très long " * 12


@pytest.fixture
def home(tmp_path):
    folder = tmp_path / AWKWARD.strip()
    folder.mkdir(mode=0o700)
    yield folder
    EmbeddedServer(folder).stop()


def sql(address, statement):
    link = PostgreSQL().connect(address)
    try:
        cursor = link.cursor()
        cursor.execute(statement)
        return cursor.fetchall() if cursor.description else None
    finally:
        link.close()


def postmaster(server):
    return psutil.Process(int((server.data / "postmaster.pid").read_text().split()[0]))


def modes(folder):
    return {path: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.parents)}


def test_racing_first_commands_share_one_private_durable_server(home):
    before = modes(home)
    environment = os.environ | {"NEUROJOINT_HOME": str(home)}
    racers = [
        subprocess.Popen(
            [*COMMAND, "populate", "LFP"],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        for _ in range(3)
    ]
    assert [(racer.communicate()[0], racer.returncode) for racer in racers] == [
        (b"Nothing to compute.\n", 0)
    ] * 3
    server = EmbeddedServer(home)
    address = server.start()
    for setting, value in {"fsync": "on", "synchronous_commit": "on", "listen_addresses": ""}.items():
        assert sql(address, f"SHOW {setting}") == [(value,)]
    assert modes(home) == before
    for private in (Path(address.host), server.folder, server.folder / "password", home / "store"):
        assert private.stat().st_mode & 0o077 == 0
    with pytest.raises(psycopg2.OperationalError, match="password"):
        psycopg2.connect(host=address.host, user=address.user, password="guess", dbname="postgres")

    shell = subprocess.run(
        [*COMMAND, "db", "shell", "SELECT count(*) + 41 + 1 FROM unit"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert "42" in shell.stdout, shell.stderr
    process = postmaster(server)
    stop = subprocess.run([*COMMAND, "db", "stop"], env=environment, capture_output=True, text=True)
    assert (stop.returncode, stop.stderr) == (0, "Stopped the embedded database.\n")
    assert not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    assert not os.path.exists(address.host)
    assert not server.stop()


def test_committed_rows_survive_kill_9_and_a_reused_pid_is_left_alone(home):
    server = EmbeddedServer(home)
    sql(server.start(), "CREATE TABLE kept AS SELECT 7 AS n")
    killed = postmaster(server)
    for process in (killed, *killed.children()):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGKILL)
    while server._running():
        time.sleep(0.02)
    with subprocess.Popen(["sleep", "60"]) as bystander:
        pid_file = server.data / "postmaster.pid"
        pid_file.write_text(pid_file.read_text().replace(str(killed.pid), str(bystander.pid), 1))
        assert not server.stop()
        assert sql(server.start(), "SELECT n FROM kept") == [(7,)]
        assert bystander.poll() is None
        bystander.kill()


def test_an_interrupted_first_start_is_begun_again_and_a_home_can_move(home):
    (home / "postgres" / "draft" / "base").mkdir(parents=True)
    sql(EmbeddedServer(home).start(), "CREATE TABLE kept AS SELECT 7 AS n")
    EmbeddedServer(home).stop()
    moved = EmbeddedServer(home.rename(home.with_name("moved")))
    try:
        assert sql(moved.start(), "SELECT n FROM kept") == [(7,)]
    finally:
        moved.stop()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root needs a way round PostgreSQL's refusal")
def test_root_without_user_namespaces(home, tmp_path, monkeypatch):
    server = EmbeddedServer(home)
    sql(server.start(), "CREATE TABLE kept AS SELECT 7 AS n")
    server.stop()
    before = modes(home)
    (tmp_path / "unshare").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert run_as.server_account(embedded.program("postgres"), home).wrapper[0] == "setpriv"
    assert sql(server.start(), "SELECT n FROM kept") == [(7,)]
    assert postmaster(server).username() == "nobody"
    assert modes(home) == before


@pytest.mark.skipif(os.geteuid() != 0, reason="the other tests already run as an ordinary user")
def test_as_an_ordinary_user():
    require(shutil.which("setpriv"), "setpriv")
    user = pwd.getpwnam("daemon")
    home = Path(tempfile.mkdtemp(prefix="é " * 40, dir="/tmp"))
    os.chown(home, user.pw_uid, user.pw_gid)
    # Reading only, because this Python may be installed under root's home.
    reading = ["--inh-caps", "+dac_read_search", "--ambient-caps", "+dac_read_search"]
    as_user = ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups", *reading]
    script = "import neurojoint as nj; nj.connect(); print(len(nj.Session()))"
    try:
        done = subprocess.run(
            [*as_user, sys.executable, "-c", script],
            env=os.environ | {"NEUROJOINT_HOME": str(home)},
            capture_output=True,
            text=True,
        )
        assert (done.stdout, done.stderr) == ("0\n", "")
        assert postmaster(EmbeddedServer(home)).username() == "daemon"
        assert stat.S_IMODE(home.stat().st_mode) == 0o700
    finally:
        EmbeddedServer(home).stop()
        shutil.rmtree(home)


def test_the_server_of_a_deleted_or_copied_home_leaves_the_others_socket_alone():
    with tempfile.TemporaryDirectory(dir="/tmp") as short, contextlib.ExitStack() as stack:
        server, copy = EmbeddedServer(Path(short, "home")), EmbeddedServer(Path(short, "copy"))
        stack.callback(server.stop)
        stack.callback(copy.stop)
        server.start()
        orphan = postmaster(server)
        shutil.rmtree(server.folder)
        sql(server.start(), "CREATE TABLE kept AS SELECT 7 AS n")
        with contextlib.suppress(psutil.NoSuchProcess):
            orphan.send_signal(signal.SIGQUIT)  # as it does by itself within a minute
            while orphan.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.02)
        subprocess.run(["cp", "-a", server.folder.parent, copy.folder.parent], check=True)
        assert sql(copy.start(), "SELECT n FROM kept") == sql(server.start(), "SELECT n FROM kept") == [(7,)]
