"""What each role may do to each table, and a member's own schema."""

from typing import Any

import datajoint as dj

from neurojoint.database import grants, layout, roles
from neurojoint.database.accounts import Grantor, Rights
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import master_of
from neurojoint.database.layout import TableName
from neurojoint.lab import views
from neurojoint.schemas import catalog
from neurojoint.schemas.log import Deletion

_ANY_WRITE = "INSERT, UPDATE, DELETE"


def grantor(connection: Connection) -> Grantor:
    writes = {TableName.of(table): _member_writes(table) for table in catalog.all_tables()}
    writes |= {catalog.job_table_name(table): _ANY_WRITE for table in catalog.computed_tables()}
    schemas = [connection.schema_name(suffix) for suffix in ("meta", *catalog.SCHEMAS, views.SUFFIX)]
    return grants.grantor(connection, Rights(schemas, writes))


def _member_writes(table: Any) -> str:
    if table is Deletion or table in catalog.parameter_tables():
        return "INSERT"
    # Corrections and later ingests change rows where they are.
    return "INSERT, DELETE" if (master_of(table) or table) in catalog.computed_tables() else _ANY_WRITE


def own_schema(connection: Connection) -> Any:
    roles.require_role(connection, roles.MEMBER, "have a schema")
    name = roles.user_schema_name(connection, connection.login_name())
    with connection.lock("users"):
        if name not in layout.schemas(connection):
            connection.create_schema(name)
        grants.let_the_lab_read(connection, name)
    return dj.Schema(name, connection=connection, create_schema=False)
