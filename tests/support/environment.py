"""Things that a developer's machine may lack: absent, they skip a test, and in CI they fail it."""

import os
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def public_data():
    folder = Path(os.environ.get("NEUROJOINT_TEST_DATA", CHECKOUT.parent / "shared" / "data"))
    require(folder.is_dir(), "the public recordings in ../shared/data (or NEUROJOINT_TEST_DATA)")
    return folder
