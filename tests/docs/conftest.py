import pytest
from support.lab import Lab

from neurojoint.cli import run

_with_demo = set()


@pytest.fixture
def demo_lab(server, tmp_path, monkeypatch):
    lab = Lab(server, "neurojoint", tmp_path).enter(monkeypatch)
    if server.home not in _with_demo:
        assert run(["demo"]) == 0
        _with_demo.add(server.home)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    return lab
