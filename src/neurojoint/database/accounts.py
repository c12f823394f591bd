"""The lab's list of users, and what each role may do, in terms that fit either backend."""

import re
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, field
from typing import NamedTuple

from neurojoint.database import metadata
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName
from neurojoint.database.roles import ADMIN, MEMBER, READER, is_user_schema, user_schema_name


@dataclass(frozen=True)
class Account:
    """What `user add` recorded. The rights themselves are the server's to say."""

    name: str
    role: str
    created_here: bool  # else it was on the server before, and its password is not this lab's to change
    added_by: str
    added_at: str  # UTC, in ISO format


@dataclass(frozen=True)
class Rights:
    """Every role reads all of `schemas`, and admins own them."""

    schemas: list[str]
    member_writes: dict[TableName, str]  # as GRANT spells them


class Grant(NamedTuple):
    right: str  # SELECT, INSERT, UPDATE, DELETE, "UPDATE (column)", or ALTER for any change of structure
    table: TableName  # without a name, the schema itself

    def __str__(self) -> str:
        return f"{self.right} on {str(self.table).rstrip('.')}"


@dataclass
class Holdings:
    """What the server lets each account do in this lab, by whatever route."""

    tables: list[TableName]
    # Empty for an account that has only what dropped tables left behind.
    grants: dict[str, set[Grant]] = field(default_factory=dict)
    administrators: set[str] = field(default_factory=set)  # of the server, whom no role limits


@dataclass(frozen=True)
class Standing:
    role: str  # the highest whose kind of rights the account has
    extra: list[Grant]  # beyond that role
    missing: list[Grant]


def single_rights(spelled: str) -> set[str]:
    """From "INSERT, UPDATE (a, b)" come "INSERT", "UPDATE (a)" and "UPDATE (b)"."""
    return {
        f"{verb} ({column})" if column else verb
        for verb, columns in re.findall(r"(\w[\w ]*\w)(?: \((.*?)\))?", spelled)
        for column in columns.split(", ")
    }


class Grantor(ABC):
    """Accounts and privileges on one kind of server. Every method can be repeated."""

    def __init__(self, connection: Connection, rights: Rights) -> None:
        self.connection, self.rights, self._quote = connection, rights, connection.quote

    @abstractmethod
    def exists(self, name: str) -> bool: ...

    @abstractmethod
    def set_password(self, name: str, password: str, *, create: bool) -> None: ...

    @abstractmethod
    def holdings(self) -> Holdings | None:
        """None if the server does not show them to this account."""

    @abstractmethod
    def set_role(self, name: str, role: str | None, recorded: str | None) -> None:
        """Also takes whatever else the account has been granted in this lab alone."""

    @abstractmethod
    def drop_unless_needed(self, name: str) -> bool:
        """False if the account has rights elsewhere, or if that cannot be seen from here."""

    @abstractmethod
    def cover_new_tables(self, users: list[Account]) -> None: ...

    def is_lab_schema(self, schema: str) -> bool:
        return schema in self.rights.schemas or is_user_schema(self.connection, schema)

    def standing(self, name: str, holdings: Holdings) -> Standing | None:
        if not (held := holdings.grants.get(name)):
            return None
        shared = [table for table in holdings.tables if table.schema in self.rights.schemas]
        due = {Grant("SELECT", table) for table in shared}
        writes = {grant for grant in held if not grant.right.startswith("SELECT")}
        meta, own = self.connection.schema_name("meta"), user_schema_name(self.connection, name)
        for_members = {
            Grant(right, table)
            for table, spelled in self.rights.member_writes.items()
            for right in single_rights(spelled)
        }
        extra = {grant for grant in writes - for_members if grant.table.schema != own}
        if any(grant.table.schema == meta for grant in extra):
            role, extra = ADMIN, set()
            due |= {Grant(right, table) for table in shared for right in ("INSERT", "UPDATE", "DELETE")}
        elif writes:
            role, due = MEMBER, due | for_members
        else:
            role = READER
        missing = [grant for grant in due - held if Grant(grant.right.split()[0], grant.table) not in held]
        return Standing(role, sorted(extra), sorted(missing))


def _table(connection: Connection) -> str:
    return connection.quote(connection.schema_name("meta"), "account")


def create_list(connection: Connection) -> None:
    columns = (
        "name varchar(64) NOT NULL PRIMARY KEY, role varchar(16) NOT NULL, created_here boolean NOT NULL, "
        "added_by varchar(128) NOT NULL, added_at varchar(32) NOT NULL"
    )
    if "account" not in metadata.visible_tables(connection, connection.schema_name("meta")):
        connection.query(f"CREATE TABLE {_table(connection)} ({columns})")


def accounts(connection: Connection) -> dict[str, Account]:
    sql = f"SELECT name, role, created_here, added_by, added_at FROM {_table(connection)} ORDER BY name"
    return {
        name: Account(name, role, bool(created_here), added_by, added_at)
        for name, role, created_here, added_by, added_at in connection.query(sql).fetchall()
    }


def record(connection: Connection, account: Account) -> None:
    if account.name in accounts(connection):
        sql = f"UPDATE {_table(connection)} SET role = %s, created_here = %s WHERE name = %s"
        connection.query(sql, (account.role, account.created_here, account.name))
    else:
        connection.query(f"INSERT INTO {_table(connection)} VALUES (%s, %s, %s, %s, %s)", astuple(account))


def forget(connection: Connection, name: str) -> None:
    connection.query(f"DELETE FROM {_table(connection)} WHERE name = %s", (name,))
