import pytest
from support.team import PASSWORD, PEOPLE, Team

from neurojoint.database import accounts, layout, roles
from neurojoint.upkeep.users import add_user


@pytest.fixture
def team(server, tmp_path, monkeypatch):
    """An empty database with support.team.PEOPLE as its users."""
    lab = Team(server, "team_a", tmp_path, monkeypatch)
    for name in PEOPLE.keys() - accounts.accounts(lab.connection).keys():
        add_user(lab.connection, name, PEOPLE[name], PASSWORD, input)
    yield lab
    connection = lab.log_in().connection
    own = [name for name in layout.schemas(connection) if roles.is_user_schema(connection, name)]
    for table in sorted(layout.columns(connection, own), reverse=True):
        connection.query(f"DROP TABLE {connection.quote(*table)}")
    lab.empty()
