"""Roles on MariaDB and MySQL, as privileges of each account.

MariaDB's own roles will not do: only one is active at a time, and an account may be in two labs.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress

import pymysql
from datajoint.errors import AccessError

from neurojoint.database import layout, mysql_acl
from neurojoint.database.accounts import Account, Grant, Grantor, Holdings, single_rights
from neurojoint.database.connection import DATABASE_ERRORS
from neurojoint.database.layout import TableName
from neurojoint.database.mysql_acl import Entry
from neurojoint.database.roles import ADMIN, MEMBER, READER, user_schema_name
from neurojoint.errors import NeurojointError

_NO_SUCH_ACCOUNT = (1396, 1133)
_NO_SUCH_GRANT = (1141, 1147)
_ALL = "ALL PRIVILEGES"
_ROW_RIGHTS = ("SELECT", "INSERT", "UPDATE", "DELETE")
_STRUCTURE_RIGHTS = {"CREATE", "DROP", "ALTER", "INDEX", "TRIGGER"}


class MySQLGrantor(Grantor):
    def exists(self, name: str) -> bool:
        # An empty change, since a lab's admin may not read the server's list of accounts.
        return self._attempt(f"ALTER USER {self._account(name)}", _NO_SUCH_ACCOUNT)

    def set_password(self, name: str, password: str, *, create: bool) -> None:
        how, secret = "BY", password
        if layout.is_mariadb(self.connection):
            # Hashed here, because MariaDB would copy it into its query log. MySQL masks it itself.
            twice = hashlib.sha1(hashlib.sha1(password.encode()).digest())
            how, secret = "BY PASSWORD", f"*{twice.hexdigest().upper()}"
        verb = "CREATE" if create else "ALTER"
        try:
            self.connection.query(f"{verb} USER {self._account(name)} IDENTIFIED {how} %s", (secret,))
        except DATABASE_ERRORS as error:
            cause = " ".join(map(str, error.args[:2])).replace(secret, "...")
            raise NeurojointError(f"The server did not take the password of {name} ({cause}).") from None

    def holdings(self) -> Holdings | None:
        if (entries := mysql_acl.entries(self.connection)) is None:
            return None
        schemas = list(filter(self.is_lab_schema, layout.schemas(self.connection)))
        sql = "SELECT table_schema, table_name FROM information_schema.tables WHERE table_schema IN %s"
        found = Holdings([TableName(*row) for row in self.connection.query(sql, (tuple(schemas),))])
        found.administrators = {entry.name for entry in entries if entry.host and "SUPER" in entry.rights}
        targets = found.tables + [TableName(schema, "") for schema in schemas]
        direct: dict[str, set[Grant]] = {}
        for entry in entries:
            rights = {right for right in entry.rights if right.split()[0] in _ROW_RIGHTS}
            rights -= {"DELETE HISTORY", "DELETE VERSIONING ROWS"}
            rights |= {"ALTER"} if entry.rights & _STRUCTURE_RIGHTS else set()
            reached = set(filter(entry.reaches, schemas))
            tables = [
                table for table in targets if table.schema in reached and entry.table in (None, table.name)
            ]
            direct.setdefault(entry.name, set()).update(Grant(r, table) for r in rights for table in tables)
        found.grants = {e.name: set() for e in entries if e.host and self.is_lab_schema(e.plain_schema)}
        roles = mysql_acl.roles_of(self.connection)
        for name in {entry.name for entry in entries if entry.host and entry.name}:
            sources = {name, "", "PUBLIC"}
            while more := {role for source in sources for role in roles.get(source, ())} - sources:
                sources |= more
            if held := {grant for source in sources for grant in direct.get(source, ())}:
                found.grants[name] = held
        return found

    def set_role(self, name: str, role: str | None, recorded: str | None) -> None:
        entries, account = mysql_acl.entries(self.connection), self._account(name)
        own = [entry for entry in entries or [] if entry.name == name and entry.host]
        ruled = {entry.schema or "" for entry in own if "GRANT" in entry.rights and entry.host == "%"}
        labs = {schema for schema in ruled if schema.endswith("\\_meta")}
        this_lab = _escaped(self.connection.schema_name("meta"))
        # What only the server's administrator may do comes first, so that a refusal changes nothing.
        if role == ADMIN:
            self.connection.query(f"GRANT CREATE USER ON *.* TO {account}")
        elif (this_lab in labs or recorded == ADMIN) and not labs - {this_lab}:
            self.connection.query(f"REVOKE CREATE USER ON *.* FROM {account}")
            for table in mysql_acl.sight(self.connection):
                self._revoke(account, table, with_option=True)
        if entries is not None:
            self._revoke_beyond(name, role, own)
        elif role != recorded:  # blind, so all that an earlier `user add` may have given
            for _, target in self._privileges(name, MEMBER):
                self._revoke(account, target, with_option=True)
        if role in (MEMBER, ADMIN):
            self.connection.create_schema(user_schema_name(self.connection, name))
        if role:
            self._grant(name, role)

    def _revoke_beyond(self, name: str, role: str | None, entries: list[Entry]) -> None:
        due = {target: rights for rights, target in self._privileges(name, role)} if role else {}
        others = [schema for schema in layout.schemas(self.connection) if not self.is_lab_schema(schema)]
        for entry in entries:
            if not (entry.schema and self._is_of_this_lab_alone(entry, others)):
                continue
            target = self._quote(entry.schema)
            target += f".{self._quote(entry.table)}" if entry.table else ".*"
            spelled = due.get(target, "") if entry.host == "%" else ""
            allowed = entry.rights - {"GRANT"} if spelled == _ALL else single_rights(spelled)
            if entry.rights - allowed - ({"GRANT"} if spelled and role == ADMIN else set()):
                with suppress(AccessError):  # the caller reports what is left
                    self._revoke(self._account(name, entry.host), target, with_option="GRANT" in entry.rights)

    def _is_of_this_lab_alone(self, entry: Entry, other_schemas: list[str]) -> bool:
        plain = entry.plain_schema
        is_narrow = plain.startswith(self.connection.schema_name("")) and not any(
            map(entry.reaches, other_schemas)
        )
        return self.is_lab_schema(plain) or (is_narrow and any(map(entry.reaches, self.rights.schemas)))

    def _revoke(self, account: str, target: str, *, with_option: bool) -> None:
        for rights in ["GRANT OPTION"] * with_option + [_ALL]:
            self._attempt(f"REVOKE {rights} ON {target} FROM {account}", _NO_SUCH_GRANT)

    def drop_unless_needed(self, name: str) -> bool:
        try:
            grants = self.connection.query(f"SHOW GRANTS FOR {self._account(name)}")
        except AccessError:
            return False
        if any(not grant.startswith("GRANT USAGE ON *.* ") for (grant,) in grants):
            return False
        self.connection.query(f"DROP USER {self._account(name)}")
        return True

    def cover_new_tables(self, users: list[Account]) -> None:
        # Grants outlast dropped schemas, and so the record of users. What the server has is what counts.
        entries = mysql_acl.entries(self.connection)
        given = {user.name: user.role for user in users} if entries is None else self._roles_given(entries)
        for name, role in given.items():
            # A grant to an account that has been dropped would create it, without a password.
            if self.exists(name):
                self._grant(name, role)

    def _roles_given(self, entries: list[Entry]) -> dict[str, str]:
        """Told by the grant on all members' schemas, which every role has, and each in its own way."""
        pattern = _escaped(self.connection.schema_name("user_")) + "%"
        on_all = {e.name: e.rights for e in entries if (e.host, e.schema) == ("%", pattern)}
        on_meta = {
            e.name: e.rights for e in entries if e.schema == _escaped(self.connection.schema_name("meta"))
        }
        return {
            name: ADMIN if {"GRANT", "DROP"} <= rights else MEMBER if "REFERENCES" in rights else READER
            for name, rights in on_all.items()
            if "SHOW VIEW" in rights and on_meta.get(name) == rights
        }

    def _grant(self, name: str, role: str) -> None:
        option = " WITH GRANT OPTION" if role == ADMIN else ""
        for rights, target in self._privileges(name, role):
            self.connection.query(f"GRANT {rights} ON {target} TO {self._account(name)}{option}")
        if role == ADMIN:
            with suppress(AccessError):  # a hosted server may keep these tables to itself
                for table, rights in mysql_acl.sight(self.connection).items():
                    self.connection.query(f"GRANT {rights} ON {table} TO {self._account(name)}")

    def _privileges(self, name: str, role: str) -> Iterator[tuple[str, str]]:
        rights = {READER: "SELECT, SHOW VIEW", MEMBER: "SELECT, SHOW VIEW, REFERENCES", ADMIN: _ALL}[role]
        yield from ((rights, self._schemas(schema)) for schema in self.rights.schemas)
        yield rights, self._schemas(self.connection.schema_name("user_"), "%")
        if role == MEMBER:
            yield _ALL, self._schemas(user_schema_name(self.connection, name))
            for table, writes in self.rights.member_writes.items():
                yield writes, self._quote(*table)

    def _schemas(self, name: str, wildcard: str = "") -> str:
        return self._quote(_escaped(name) + wildcard) + ".*"

    def _attempt(self, statement: str, harmless: tuple[int, ...]) -> bool:
        try:
            self.connection.query(statement)
        except pymysql.Error as error:
            if error.args[0] not in harmless:
                raise
            return False
        return True

    def _account(self, name: str, host: str = "%") -> str:
        return f"{self.connection.literal(name)}@{self.connection.literal(host)}"


def _escaped(schema: str) -> str:
    # In a grant, a bare _ stands for any character, and so for other labs' schemas too.
    return schema.replace("_", "\\_")
