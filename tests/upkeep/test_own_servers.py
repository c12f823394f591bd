"""Servers as a lab would run them: over TLS with a certificate of its own, and logging every statement."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import quote

import psycopg2
import pytest
from support.environment import require
from support.servers import MariaDB
from support.sessions import spikes_only
from support.team import Team, run_own_table_example

import neurojoint as nj
from neurojoint.database import roles
from neurojoint.database.connection import Connection, Unreachable
from neurojoint.database.run_as import server_account
from neurojoint.database.settings import load_settings

SECRET = "never-in-a-log"


def make_certificate(folder, name):
    require(shutil.which("openssl"), "openssl")
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", "-days", "2", *key, *names, "-out", f"{name}.pem"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


class TlsMariaDB(MariaDB):
    verifying = "ssl_ca={}&ssl_verify_identity=true"
    plain = "ssl_disabled=true"

    def __init__(self, home):
        self.log = home / "queries.log"
        tls = [f"--ssl-cert={home}/lab.pem", f"--ssl-key={home}/lab.key", "--require-secure-transport"]
        super().__init__(home, *tls, "--general-log", f"--general-log-file={self.log}")

    def url(self, user=None, password=None):
        return f"{super().url(user, password)}?{self.verifying.format(self.home / 'lab.pem')}"


class TlsPostgres:
    """The system's programs, since the embedded ones are built without TLS. Its owner is no superuser."""

    backend = "postgresql"
    verifying = "sslrootcert={}&sslmode=verify-full"
    plain = "sslmode=disable"

    def __init__(self, home):
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        require(installed, "PostgreSQL's server with TLS (/usr/lib/postgresql)")
        self.home, self.programs, self.log = home, installed[-1], home / "server.log"
        self.account = server_account(self.programs / "postgres", home)
        self.account.take(home)
        self._run("initdb", "-U", "postgres", "-E", "UTF8", "--locale=C", "--no-sync")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        (home / "data/pg_hba.conf").write_text(
            "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n"
        )
        (home / "data/postgresql.conf").write_text(
            f"listen_addresses = '127.0.0.1'\nport = {self.port}\nunix_socket_directories = '{home}'\n"
            "ssl = on\nlog_statement = ddl\nfsync = off\n"
            f"ssl_cert_file = '{home}/lab.pem'\nssl_key_file = '{home}/lab.key'\n"
        )
        self._run("pg_ctl", "start", "--wait", "--log", str(self.log))
        create_owner(host=str(home), port=self.port, user="postgres")

    def _run(self, program, *arguments):
        environment = {"PATH": os.environ["PATH"], "PGDATA": str(self.home / "data")}
        command = [str(self.programs / program), *arguments]
        assert self.account.run(command, env=environment, cwd="/", stdout=subprocess.DEVNULL) == 0

    def url(self, user=None, password=None):
        account = f"{user}:{quote(password, safe='')}" if user else "owner:owners"
        return (
            f"postgresql://{account}@127.0.0.1:{self.port}/lab?{self.verifying.format(self.home / 'lab.pem')}"
        )

    def remove(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")
        shutil.rmtree(self.home)


def create_owner(**superuser):
    link = psycopg2.connect(dbname="postgres", **superuser)
    link.autocommit = True
    link.cursor().execute("CREATE ROLE owner LOGIN CREATEROLE PASSWORD 'owners'")
    link.cursor().execute("CREATE DATABASE lab OWNER owner")
    link.close()


@pytest.fixture
def tls_server(server):
    home = Path(tempfile.mkdtemp(prefix="nj-test-", dir="/tmp"))
    for name in ("lab", "stranger"):
        make_certificate(home, name)
    started = {"postgresql": TlsPostgres, "mysql": TlsMariaDB}[server.backend](home)
    yield started
    started.remove()


def use_as_a_lab(lab, cli, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_NEW_PASSWORD", SECRET)
    for adder, name, role in ((None, "boss", "admin"), (None, "rosa", "reader"), ("boss", "mona", "member")):
        lab.log_in(adder, SECRET)
        added = cli("user", "add", name, "--role", role)
        assert added.status == 0, added
    lab.log_in("mona", SECRET).store(spikes_only([1, 2]))
    bursts = run_own_table_example().full_table_name
    connection = lab.log_in("rosa", SECRET).connection
    assert (
        roles.own_role(connection) == "reader" and connection.query(f"SELECT * FROM {bursts}").rowcount == 1
    )
    lab.log_in("boss", SECRET)
    for command in (
        ["delete", "day1", "--yes"],
        ["migrate"],
        ["user", "remove", "mona"],
        ["user", "remove", "rosa"],
    ):
        done = cli(*command)
        assert done.status == 0, done


def test_a_lab_works_over_tls_that_is_really_verified(tls_server, server, cli, tmp_path, monkeypatch):
    use_as_a_lab(Team(tls_server, "lab", tmp_path, monkeypatch), cli, monkeypatch)
    log = tls_server.log.read_text(errors="replace")
    assert "mona" in log and SECRET not in log

    address, _, options = tls_server.url().partition("?")
    for url in (
        f"{address}?{options.replace('lab.pem', 'stranger.pem')}",
        f"{address.replace('127.0.0.1', 'localhost')}?{options}",
        f"{address}?{tls_server.plain}",
    ):
        with pytest.raises(Unreachable):
            Connection(load_settings(url))
    if server.backend == "mysql":
        for url in (f"{address}?ssl_ca={tls_server.home}/stranger.pem", f"{server.url()}?{options}"):
            with pytest.raises(Unreachable, match="SSL"):
                Connection(load_settings(url))
        for unverified in (options.replace("=true", "=ture"), "ssl_verify_identity=true"):
            with pytest.raises(nj.UsageError):
                Connection(load_settings(f"{address}?{unverified}"))


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_a_databases_owner_can_run_a_lab_on_the_newest_postgresql(server, cli, tmp_path, monkeypatch):
    class Owned:
        backend, home = server.backend, server.home

        def url(self, user=None, password=None):
            account = (user, password) if user else ("owner", "owners")
            return server.url(*account).replace("/postgres?", "/lab?")

    create_owner(host=server.address.host, user=server.address.user, password=server.address.password)
    use_as_a_lab(Team(Owned(), "team_a", tmp_path, monkeypatch), cli, monkeypatch)
    assert len(nj.Deletion()) == 1
