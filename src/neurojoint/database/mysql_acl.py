"""Reads the tables in which MariaDB and MySQL keep who may do what."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from datajoint.errors import AccessError

from neurojoint.database.connection import Connection

_GLOBAL = ("Select", "Insert", "Update", "Delete", "Create", "Drop", "Alter", "Index", "Trigger", "Super")
_USER_COLUMNS = ", ".join(("Host", "User", *(f"{right}_priv" for right in _GLOBAL)))


@dataclass(frozen=True)
class Entry:
    """The rights of one account to one target."""

    name: str  # empty, or PUBLIC, for everyone
    host: str  # empty for a role on MariaDB
    schema: str | None  # None for the whole server; a pattern unless there is a table
    table: str | None
    rights: frozenset[str]  # as `accounts.single_rights` spells them

    @property
    def plain_schema(self) -> str:
        return (self.schema or "").replace("\\_", "_")

    def reaches(self, schema: str) -> bool:
        if self.table:
            return self.schema == schema
        return self.schema is None or bool(_pattern(self.schema).fullmatch(schema))


@functools.cache
def _pattern(schemas: str) -> re.Pattern:
    wild = {"%": ".*", "_": "."}
    return re.compile("".join(wild.get(part) or re.escape(part[-1]) for part in re.findall(r"\\?.", schemas)))


def sight(connection: Connection) -> dict[str, str]:
    """The rights that it takes to read them, by table. They reveal no password's hash."""
    whole = ("db", "tables_priv", "columns_priv", _role_links(connection)[0])
    return {"mysql.user": f"SELECT ({_USER_COLUMNS})"} | {f"mysql.{table}": "SELECT" for table in whole}


def entries(connection: Connection) -> list[Entry] | None:
    """None if this account may not read them."""
    found: dict[tuple, set[str]] = defaultdict(set)
    try:
        for source in (f"{_USER_COLUMNS} FROM mysql.user", "* FROM mysql.db"):
            for row in connection.query(f"SELECT {source}", as_dict=True):
                given = (column for column, value in row.items() if column.endswith("_priv") and value == "Y")
                rights = (column.removesuffix("_priv").replace("_", " ").upper() for column in given)
                found[row["User"], row["Host"], row.get("Db"), None].update(rights)
        key = "User, Host, Db, Table_name"
        for *target, rights in connection.query(f"SELECT {key}, Table_priv FROM mysql.tables_priv"):
            found[tuple(target)].update(_split(rights))
        for *target, column, rights in connection.query(
            f"SELECT {key}, Column_name, Column_priv FROM mysql.columns_priv"
        ):
            found[tuple(target)].update(f"{right} ({column})" for right in _split(rights))
    except AccessError:
        return None
    return [Entry(name, host, db, table, frozenset(held)) for (name, host, db, table), held in found.items()]


def roles_of(connection: Connection) -> dict[str, set[str]]:
    """For each account or role, the roles that it has been granted itself."""
    table, columns = _role_links(connection)
    found = defaultdict(set)
    for name, role in connection.query(f"SELECT {columns} FROM mysql.{table}"):
        found[name].add(role)
    return dict(found)


def _role_links(connection: Connection) -> tuple[str, str]:
    if "MariaDB" in connection._conn.get_server_info():
        return "roles_mapping", "User, Role"
    return "role_edges", "TO_USER, FROM_USER"


def _split(rights: str) -> Iterator[str]:
    return filter(None, rights.upper().split(","))
