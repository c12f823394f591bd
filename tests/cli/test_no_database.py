"""Commands that only read or remove create nothing."""

import json
import urllib.request

import pytest
from support.faults import wait_until
from support.lab import Lab

from neurojoint.database import layout
from neurojoint.lab import activation
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

ANSWERING = [("status", "--json"), ("query", "Unit", "--format=json"), ("params", "list", "--json")]


def answers(cli):
    results = [cli(*command) for command in ANSWERING]
    status, units, sets = (result.json() for result in results)
    return results, (status, units, [one | {"created_by": None} for one in sets])


def assert_nothing_is_there(cli, expected, folder):
    activation.disconnect()
    results, given = answers(cli)
    assert given == expected
    assert all(result.status == 0 and "There is no database" in result.err for result in results)
    assert cli("user", "list", "--json").json() == []
    session = cellexplorer.write(simulate("rat1", "a", duration=10), folder / "a", wideband=False)
    assert cli("ingest", session, "--dry-run").status == 0
    for command in (
        ("show", "a"),
        ("export", "a", "--out", folder / "a.nwb"),
        ("plot", "Unit", "--out", folder / "a.png"),
        ("delete", "a", "--yes"),
        ("store", "show"),
        ("user", "remove", "alice"),
    ):
        result = cli(*command)
        assert result.status == 1 and "There is no database" in result.err, result


def test_the_answers_are_a_new_databases_and_nothing_is_made(database, server, cli, monkeypatch, tmp_path):
    _, expected = answers(cli)
    schemas = layout.schemas(database.connection)
    with monkeypatch.context() as patch:
        patch.setenv("NEUROJOINT_HOME", str(tmp_path / "home"))
        patch.setenv("NEUROJOINT_PREFIX", "absent")
        patch.setenv("NEUROJOINT_URL", server.url())
        assert_nothing_is_there(cli, expected, tmp_path / "server")
        patch.delenv("NEUROJOINT_URL")
        assert_nothing_is_there(cli, expected, tmp_path / "embedded")
    assert not (tmp_path / "home").exists() and layout.schemas(activation.connect()) == schemas


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_serve_waits_for_a_database_to_be_begun(server, monkeypatch, tmp_path):
    lab = Lab(server, "awaited", tmp_path)
    process = lab.start("serve", "--port=0")
    try:
        address = process.stdout.readline().strip()

        def get(path):
            with urllib.request.urlopen(address + path, timeout=60) as response:
                return response.read().decode()

        assert "no database yet" in get("/") and json.loads(get("/api/v1/rows/Unit"))["rows"] == []
        lab.enter(monkeypatch)

        def has_pages():
            try:
                return "no database yet" not in get("/")
            except ConnectionError:  # at the moment of the change
                return False

        wait_until(has_pages, "the pages")
    finally:
        process.terminate()
        process.communicate()
