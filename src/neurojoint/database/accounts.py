"""The lab's list of users, and what each role may do, in terms that fit either backend."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass

from neurojoint.database import facts
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName


@dataclass(frozen=True)
class Account:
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


class Grantor(ABC):
    """Accounts and privileges on one kind of server. Every method can be repeated."""

    def __init__(self, connection: Connection, rights: Rights) -> None:
        self.connection, self.rights = connection, rights

    @abstractmethod
    def exists(self, name: str) -> bool: ...

    @abstractmethod
    def set_password(self, name: str, password: str, *, create: bool) -> None: ...

    @abstractmethod
    def give_role(self, name: str, role: str, previous: str | None) -> None: ...

    @abstractmethod
    def take_role(self, name: str, role: str) -> None: ...

    @abstractmethod
    def drop_unless_needed(self, name: str) -> bool:
        """False if the account has rights elsewhere, or if that cannot be seen from here."""

    @abstractmethod
    def cover_new_tables(self, users: list[Account]) -> None: ...


def _table(connection: Connection) -> str:
    return connection.quote(connection.schema_name("meta"), "account")


def create_list(connection: Connection) -> None:
    columns = (
        "name varchar(64) NOT NULL PRIMARY KEY, role varchar(16) NOT NULL, created_here boolean NOT NULL, "
        "added_by varchar(128) NOT NULL, added_at varchar(32) NOT NULL"
    )
    if "account" not in facts.visible_tables(connection, connection.schema_name("meta")):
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
