import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from neurojoint.database import roots
from neurojoint.database.settings import load_settings, parse_url
from neurojoint.errors import InputError, NeurojointError, UsageError


def test_url_parts():
    address = parse_url("mariadb://ann:p%40ss%2F@db.example:3307/lab?ssl_ca=/ca.pem")
    assert (address.backend, address.host, address.port, address.user) == ("mysql", "db.example", 3307, "ann")
    assert (address.password, address.options) == ("p@ss/", {"ssl_ca": "/ca.pem"})
    assert "p@ss" not in f"{address} {address!r}"
    assert load_settings("mysql://ann@db.example/lab").prefix == "lab"
    assert load_settings("postgresql://ann@db.example/lab").prefix == "neurojoint"
    assert load_settings("postgresql://ann@db.example/lab?prefix=two").prefix == "two"


def test_url_parts_may_be_given_as_options():
    address = parse_url("postgresql://?host=/run/pg&port=5433&user=ann&password=hush&dbname=lab")
    assert address == replace(parse_url("postgresql://ann:hush@h:5433/lab"), host="/run/pg")


@pytest.mark.parametrize(
    "url", ["http://ann:hush@host", "mysql://ann:hush/x@host", "mysql://ann:12#hush@host", "hush"]
)
def test_a_bad_url_is_not_echoed(url):
    with pytest.raises(UsageError) as raised:
        parse_url(url)
    assert "hush" not in str(raised.value) and raised.value.__cause__ is None


@pytest.mark.parametrize("scheme", ["mysql", "postgresql"])
def test_an_unreachable_server_is_one_line_without_the_password(scheme, cli, monkeypatch):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        monkeypatch.setenv(
            "NEUROJOINT_URL", f"{scheme}://ann:hush@127.0.0.1:{not_listening.getsockname()[1]}"
        )
        result = cli("query", "Session")
    assert result.status == 1 and result.err.count("\n") == 1
    assert "Cannot connect" in result.err and "hush" not in result.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_settings_file_in_any_unicode_encoding(encoding, tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_HOME", str(tmp_path))
    (tmp_path / "settings.toml").write_bytes(
        'prefix = "lab"\r\n[roots]\r\nnas = "/mnt/données"\r\n'.encode(encoding)
    )
    settings = load_settings()
    assert (settings.prefix, settings.roots) == ("lab", {"nas": Path("/mnt/données")})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('prefx = "a"', "Did you mean 'prefix'"),
        ("store = /a", "line 1"),
        ('[roots]\nurl = "x"', "Move it above"),
    ],
)
def test_mistakes_in_the_settings_file(text, message, tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_HOME", str(tmp_path))
    (tmp_path / "settings.toml").write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        load_settings()


def test_a_root_maps_to_each_machines_own_mount():
    here = {"nas": Path("/mnt/nas"), "rig": Path("/mnt/nas/rig")}
    assert roots.split(Path("/mnt/nas/rig/a/b.dat"), here) == ("rig", "a/b.dat")
    assert roots.join("rig", "a/b.dat", {"rig": Path("/Volumes/rig")}) == Path("/Volumes/rig/a/b.dat")
    assert roots.join(*roots.split(Path("/mnt/nas2/b.dat"), here), {}) == Path("/mnt/nas2/b.dat")
    with pytest.raises(NeurojointError, match=r"\[roots\]"):
        roots.join("rig", "a/b.dat", {})


@pytest.mark.parametrize("size", [1000, 20_000_000])
def test_a_same_size_edit_changes_the_fingerprint(size, tmp_path):
    path = tmp_path / "a.dat"
    path.write_bytes(bytes(size))
    fingerprint = roots.fingerprint(path, sampled=True)
    roots.verify(path, size, fingerprint)
    path.write_bytes(bytes(size - 1) + b"\1")
    with pytest.raises(InputError, match="has changed"):
        roots.verify(path, size, fingerprint)


def test_importing_connects_to_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_HOME", str(tmp_path / "home"))
    script = "import neurojoint as nj\ntry: nj.Unit & {'unit': 1}\nexcept Exception as error: print(error)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Call neurojoint.connect()" in done.stdout and not done.stderr
    assert not (tmp_path / "home").exists()
