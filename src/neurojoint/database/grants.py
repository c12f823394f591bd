"""Changes of rights, on whichever backend the connection has."""

from contextlib import AbstractContextManager, nullcontext

from neurojoint.database import layout
from neurojoint.database.accounts import Grantor, Rights
from neurojoint.database.connection import Connection
from neurojoint.database.grants_mysql import MySQLGrantor
from neurojoint.database.grants_postgresql import PostgreSQLGrantor, share_user_schema


def grantor(connection: Connection, rights: Rights) -> Grantor:
    kind = PostgreSQLGrantor if layout.is_postgresql(connection) else MySQLGrantor
    return kind(connection, rights)


def as_one_change(connection: Connection) -> AbstractContextManager:
    """A transaction on PostgreSQL. MySQL commits each change of a table or a privilege by itself."""
    return connection.transaction if layout.is_postgresql(connection) else nullcontext()


def let_the_lab_read(connection: Connection, user_schema: str) -> None:
    if layout.is_postgresql(connection):  # MySQL's grants cover it already
        share_user_schema(connection, user_schema)
