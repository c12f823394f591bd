"""Roles on MariaDB and MySQL, as privileges of each account.

MariaDB's own roles will not do: only one is active at a time, and an account may be in two labs.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import pymysql
from datajoint.errors import AccessError

from neurojoint.database.accounts import Account, Grantor
from neurojoint.database.connection import DATABASE_ERRORS
from neurojoint.database.roles import ADMIN, MEMBER, READER, user_schema_name
from neurojoint.errors import NeurojointError

_NO_SUCH_ACCOUNT = (1396, 1133)
_NO_SUCH_GRANT = (1141, 1147)
_ALL = "ALL PRIVILEGES"


class MySQLGrantor(Grantor):
    def exists(self, name: str) -> bool:
        # An empty change, since a lab's admin may not read the server's list of accounts.
        return self._attempt(f"ALTER USER {self._account(name)}", _NO_SUCH_ACCOUNT)

    def set_password(self, name: str, password: str, *, create: bool) -> None:
        how, secret = "BY", password
        if "MariaDB" in self.connection._conn.get_server_info():
            # Hashed here, because MariaDB would copy it into its query log. MySQL masks it itself.
            twice = hashlib.sha1(hashlib.sha1(password.encode()).digest())
            how, secret = "BY PASSWORD", f"*{twice.hexdigest().upper()}"
        verb = "CREATE" if create else "ALTER"
        try:
            self.connection.query(f"{verb} USER {self._account(name)} IDENTIFIED {how} %s", (secret,))
        except DATABASE_ERRORS as error:
            cause = " ".join(map(str, error.args[:2])).replace(secret, "...")
            raise NeurojointError(f"The server did not take the password of {name} ({cause}).") from None

    def give_role(self, name: str, role: str, previous: str | None) -> None:
        if previous and previous != role:
            self.take_role(name, previous)
        if role != READER:
            self.connection.create_schema(user_schema_name(self.connection, name))
        if role == ADMIN:
            self.connection.query(f"GRANT CREATE USER ON *.* TO {self._account(name)}")
        self._grant(name, role)

    def take_role(self, name: str, role: str) -> None:
        account = self._account(name)
        if role == ADMIN and not self._is_admin_elsewhere(name):
            self.connection.query(f"REVOKE CREATE USER ON *.* FROM {account}")
        for _, target in self._privileges(name, role):
            if role == ADMIN:
                self._attempt(f"REVOKE GRANT OPTION ON {target} FROM {account}", _NO_SUCH_GRANT)
            self._attempt(f"REVOKE {_ALL} ON {target} FROM {account}", _NO_SUCH_GRANT)

    def drop_unless_needed(self, name: str) -> bool:
        grants = self._grants_of(name)
        if grants is None or any(not grant.startswith("GRANT USAGE ON *.* ") for grant in grants):
            return False
        self.connection.query(f"DROP USER {self._account(name)}")
        return True

    def cover_new_tables(self, users: list[Account]) -> None:
        for user in users:
            # A grant to an account that has been dropped would create it, without a password.
            if self.exists(user.name):
                self._grant(user.name, user.role)

    def _grant(self, name: str, role: str) -> None:
        option = " WITH GRANT OPTION" if role == ADMIN else ""
        for rights, target in self._privileges(name, role):
            self.connection.query(f"GRANT {rights} ON {target} TO {self._account(name)}{option}")

    def _privileges(self, name: str, role: str) -> Iterator[tuple[str, str]]:
        rights = {READER: "SELECT, SHOW VIEW", MEMBER: "SELECT, SHOW VIEW, REFERENCES", ADMIN: _ALL}[role]
        yield from ((rights, self._schemas(schema)) for schema in self.rights.schemas)
        yield rights, self._schemas(self.connection.schema_name("user_"), "%")
        if role == MEMBER:
            yield _ALL, self._schemas(user_schema_name(self.connection, name))
            for table, writes in self.rights.member_writes.items():
                yield writes, self.connection.quote(*table)

    def _schemas(self, name: str, wildcard: str = "") -> str:
        # In a grant, a bare _ stands for any character, and so for other labs' schemas too.
        return self.connection.quote(name.replace("_", "\\_") + wildcard) + ".*"

    def _is_admin_elsewhere(self, name: str) -> bool:
        own = self._schemas(self.connection.schema_name("meta"))
        return any(
            "\\_meta`.*" in grant and grant.endswith("WITH GRANT OPTION") and own not in grant
            for grant in self._grants_of(name) or []
        )

    def _grants_of(self, name: str) -> list[str] | None:
        try:
            return [grant for (grant,) in self.connection.query(f"SHOW GRANTS FOR {self._account(name)}")]
        except AccessError:
            return None

    def _attempt(self, statement: str, harmless: tuple[int, ...]) -> bool:
        try:
            self.connection.query(statement)
        except pymysql.Error as error:
            if error.args[0] not in harmless:
                raise
            return False
        return True

    def _account(self, name: str) -> str:
        return f"{self.connection.literal(name)}@'%%'"
