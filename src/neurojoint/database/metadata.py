"""What a database records about itself: its format version, its id and where its arrays are."""

from contextlib import nullcontext

from neurojoint.database.connection import Connection
from neurojoint.errors import NeurojointError

FORMAT_VERSION = 2
STEPS_DONE = "migration_steps_done"  # a fact only while a migration is unfinished


def _table(connection: Connection) -> str:
    return connection.quote(connection.schema_name("meta"), "fact")


def visible_tables(connection: Connection, schema: str) -> list[str]:
    sql = "SELECT table_name FROM information_schema.tables WHERE table_schema = %s"
    return [name for (name,) in connection.query(sql, (schema,)).fetchall()]


def read(connection: Connection) -> dict[str, str]:
    """Empty where no database has been set up under this prefix."""
    if "fact" not in visible_tables(connection, connection.schema_name("meta")):
        return {}
    return dict(connection.query(f"SELECT name, value FROM {_table(connection)}").fetchall())


def may_create(connection: Connection) -> bool:
    """Whether this account could set a database up."""
    address = connection.settings.address
    if address is None or address.backend == "postgresql":
        return connection.query("SELECT has_database_privilege(current_database(), 'CREATE')").fetchone()[0]
    own = "privilege_type = 'CREATE' AND REPLACE(grantee, '''', '') = CURRENT_USER()"
    sql = (
        f"SELECT 1 FROM information_schema.user_privileges WHERE {own} UNION "
        f"SELECT 1 FROM information_schema.schema_privileges WHERE {own} AND %s LIKE table_schema"
    )
    return bool(connection.query(sql, (connection.schema_name("meta"),)).fetchall())


def create_table(connection: Connection) -> None:
    connection.create_schema(connection.schema_name("meta"))
    columns = "name varchar(64) NOT NULL PRIMARY KEY, value varchar(2000) NOT NULL"
    connection.query(f"CREATE TABLE IF NOT EXISTS {_table(connection)} ({columns})")


def write(connection: Connection, **facts: object) -> None:
    with nullcontext() if connection.in_transaction else connection.transaction:
        for name, value in facts.items():
            erase(connection, name)
            connection.query(f"INSERT INTO {_table(connection)} VALUES (%s, %s)", (name, str(value)))


def erase(connection: Connection, name: str) -> None:
    connection.query(f"DELETE FROM {_table(connection)} WHERE name = %s", (name,))


def refuse_newer(facts: dict[str, str]) -> None:
    version = int(facts["format_version"])
    if version > FORMAT_VERSION:
        raise NeurojointError(
            f"The database has format version {version}, newer than this neurojoint's {FORMAT_VERSION}. "
            "Upgrade neurojoint."
        )


def refuse_half_migrated(facts: dict[str, str]) -> None:
    if STEPS_DONE in facts:
        raise NeurojointError(
            "A migration of the database is running or was interrupted. "
            "Wait for it, or have an admin run `neurojoint migrate` again."
        )


def check_version(facts: dict[str, str]) -> None:
    refuse_newer(facts)
    refuse_half_migrated(facts)
    version = int(facts["format_version"])
    if version < FORMAT_VERSION:
        raise NeurojointError(
            f"The database has format version {version}, older than this neurojoint's {FORMAT_VERSION}. "
            "Have an admin run `neurojoint migrate`."
        )
