import errno
import fcntl
import os
import time
from contextlib import closing
from pathlib import Path

import pytest

from neurojoint.database import embedded
from neurojoint.database.connection import Connection
from neurojoint.database.settings import load_settings
from neurojoint.fileio.durable import sync_path

POSTGRESQL = ("statement", "idle_session", "idle_in_transaction_session", "transaction")
MARIADB = (
    "max_statement_time",
    "wait_timeout",
    "idle_transaction_timeout",
    "idle_readonly_transaction_timeout",
    "idle_write_transaction_timeout",
)


def test_work_outlasts_the_time_limits_that_an_admin_has_set(server):
    if server.backend == "postgresql":
        limits = {f"ALTER ROLE CURRENT_USER SET {name}_timeout": 300 for name in POSTGRESQL}
        sleep, pause = "pg_sleep", 0.5
    else:
        limits, sleep, pause = {f"SET GLOBAL {name}": 1 for name in MARIADB}, "SLEEP", 1.3
    with closing(Connection(load_settings(server.url()))) as admin:
        try:
            for setting, value in limits.items():
                admin.query(f"{setting} = {value}")
            worker = Connection(load_settings(server.url()))
        finally:
            for setting in limits:
                admin.query(f"{setting} = DEFAULT")
        with closing(worker), worker.lock("job"):
            time.sleep(pause)
            with worker.transaction:
                time.sleep(pause)
                assert not worker.query(f"SELECT {sleep}({pause})").fetchone()[0]
            assert admin.held_locks(["job"]) == {"job"}


@pytest.mark.parametrize(
    ("failure", "expected"),
    [(0, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full", "raised"])],
)
def test_macos_flushes_the_drive_where_it_can_and_hides_no_failure(tmp_path, monkeypatch, failure, expected):
    calls = []

    def control(descriptor, request):
        calls.append({51: "full"}[request])
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("plain"))
    try:
        sync_path(tmp_path)
    except OSError:
        calls.append("raised")
    assert calls == expected


@pytest.mark.parametrize("platform", ["darwin", "linux"])
def test_only_macos_gets_write_through(monkeypatch, platform):
    monkeypatch.setattr("sys.platform", platform)
    assert ("fsync_writethrough" in embedded.configuration(Path("/tmp"))) == (platform == "darwin")
