import pytest
from support.faults import Faults


@pytest.fixture
def faults(database, monkeypatch):
    faults = Faults(database, monkeypatch)
    yield faults
    faults.end_processes()
