import pytest
from hypothesis import settings
from support.environment import public_data

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    return public_data()
