"""Real database servers that the tests start and stop themselves."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import quote

import pymysql

from neurojoint.database.embedded import EmbeddedServer
from support.environment import require


class Postgres:
    """The embedded server. `url` reaches it as any PostgreSQL server is reached."""

    backend = "postgresql"

    def __init__(self, home):
        self.home = home
        self.embedded = EmbeddedServer(home)
        self.start()

    def start(self):
        self.address = self.embedded.start()
        # Each start has a new socket folder, but a URL must outlast a restart.
        (self.home / "next").symlink_to(self.address.host)
        (self.home / "next").replace(self.home / "socket")

    def url(self, user=None, password=None):
        user, password = (user, password) if user else (self.address.user, self.address.password)
        host = quote(str(self.home / "socket"), safe="")
        return f"postgresql://{user}:{quote(password, safe='')}@/postgres?host={host}"

    def stop(self):
        self.embedded.stop()

    def remove(self):
        self.stop()
        shutil.rmtree(self.home)


class MariaDB:
    backend = "mysql"
    root_password = "for-tests"

    def __init__(self, home, *options):
        path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
        self.program, installer = (
            shutil.which(name, path=path) for name in ("mariadbd", "mariadb-install-db")
        )
        require(self.program and installer, "MariaDB's server (mariadbd)")
        self.home = home
        self.options = [
            "--no-defaults",
            f"--datadir={home}/data",
            f"--tmpdir={home}",
            "--innodb-log-file-size=16M",
        ]
        self.options += ["--user=root"] if os.geteuid() == 0 else []
        install = [installer, *self.options, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(install, check=True, capture_output=True)
        self.options += options
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        first_start = home / "first.sql"
        first_start.write_text(
            "".join(
                f"ALTER USER IF EXISTS root@'{host}' IDENTIFIED BY '{self.root_password}';\n"
                for host in ("localhost", "127.0.0.1", "::1")
            )
        )
        self.start(f"--init-file={first_start}")

    def start(self, *options):
        listen = ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={self.home}/socket"]
        with open(self.home / "server.log", "ab") as log:
            self.process = subprocess.Popen(
                [self.program, *self.options, *listen, *options], stdout=log, stderr=log
            )
        deadline = time.monotonic() + 120
        while True:
            try:
                pymysql.connect(
                    unix_socket=f"{self.home}/socket", user="root", password=self.root_password
                ).close()
                return
            except pymysql.OperationalError:
                if self.process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError((self.home / "server.log").read_text()) from None
                time.sleep(0.05)

    def url(self, user=None, password=None):
        user, password = (user, password) if user else ("root", self.root_password)
        return f"mysql://{user}:{quote(password, safe='')}@127.0.0.1:{self.port}"

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        self.process.wait(120)

    def remove(self):
        self.stop()
        shutil.rmtree(self.home)


def start_server(backend):
    # A short path, because sockets live in it.
    home = Path(tempfile.mkdtemp(prefix="nj-test-", dir="/tmp"))
    return {"postgresql": Postgres, "mariadb": MariaDB}[backend](home)
