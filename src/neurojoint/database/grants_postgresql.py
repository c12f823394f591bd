"""Roles on PostgreSQL: each database has three groups, and a user belongs to one of them."""

import re
from collections import defaultdict

import psycopg2.errors
import psycopg2.extensions
from datajoint.errors import AccessError

from neurojoint.database import layout, metadata
from neurojoint.database import postgresql_acl as acl
from neurojoint.database.accounts import Account, Grant, Grantor, Holdings
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName
from neurojoint.database.roles import ADMIN, MEMBER, READER, ROLES, user_schema_name
from neurojoint.errors import NeurojointError

_OWNED_BY_OTHERS = """
    SELECT 'TABLE', relname FROM pg_class t JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = %(schema)s AND relkind IN ('r', 'p', 'v', 'm') AND pg_get_userbyid(relowner) <> %(owner)s
    UNION ALL SELECT 'TYPE', typname FROM pg_type t JOIN pg_namespace s ON s.oid = typnamespace
    WHERE nspname = %(schema)s AND typtype = 'e' AND pg_get_userbyid(typowner) <> %(owner)s"""
_OWN_TABLES = """
    SELECT relname FROM pg_class t JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = %s AND relkind IN ('r', 'p', 'v', 'm') AND pg_has_role(relowner, 'USAGE')"""
_GROUPS_OF = "SELECT pg_get_userbyid(roleid) FROM pg_auth_members WHERE pg_get_userbyid(member) = %s"


def _groups(connection: Connection) -> dict[str, str]:
    """Roles span a server's databases, where a prefix may repeat, so the names hold this database's id."""
    database_id = metadata.read(connection)["database_id"]
    return {role: connection.schema_name(f"{role}_{database_id[:8]}") for role in ROLES}


def _role_exists(connection: Connection, name: str) -> bool:
    return bool(connection.query("SELECT 1 FROM pg_roles WHERE rolname = %s", (name,)).rowcount)


def share_user_schema(connection: Connection, schema: str, user: str | None = None) -> None:
    """Lets the lab read, and admins change, the tables that `user` or this account makes there."""
    groups, quote = _groups(connection), connection.quote
    if not _role_exists(connection, groups[READER]):
        return
    maker = f"FOR ROLE {quote(user)}" if user else ""
    tables = [quote(schema, name) for (name,) in connection.query(_OWN_TABLES, (schema,))]
    for rights, group in (("SELECT, REFERENCES", quote(groups[READER])), ("ALL", quote(groups[ADMIN]))):
        connection.query(
            f"ALTER DEFAULT PRIVILEGES {maker} IN SCHEMA {quote(schema)} GRANT {rights} ON TABLES TO {group}"
        )
        if tables:
            connection.query(f"GRANT {rights} ON {', '.join(tables)} TO {group}")
    if layout.holds(connection, "has_schema_privilege(%s, 'USAGE WITH GRANT OPTION')", schema):
        connection.query(f"GRANT USAGE ON SCHEMA {quote(schema)} TO {quote(groups[READER])}")


class PostgreSQLGrantor(Grantor):
    """Call its methods inside a transaction."""

    def exists(self, name: str) -> bool:
        return _role_exists(self.connection, name)

    def set_password(self, name: str, password: str, *, create: bool) -> None:
        # Hashed here, so that the server's log cannot hold it.
        secret = psycopg2.extensions.encrypt_password(password, name, self.connection._conn, "scram-sha-256")
        verb = "CREATE" if create else "ALTER"
        self.connection.query(f"{verb} ROLE {self.connection.quote(name)} LOGIN PASSWORD %s", (secret,))

    def holdings(self) -> Holdings:
        query, values = self.connection.query, {"schemas": self._lab_schemas()}
        found = Holdings([TableName(*row) for row in query(acl.TABLES, values)])
        found.administrators = {name for (name,) in query(acl.ADMINISTRATORS)}
        found.grants = {name: set() for (name,) in query(acl.MEMBERS, (f"^{self._group_pattern}$",))}
        may_become = "SET" if self._tracks_grantors else "MEMBER"
        for name, right, *table in query(acl.HELD, values | {"become": may_become}):
            found.grants.setdefault(name, set()).add(Grant(right, TableName(*table)))
        return found

    def set_role(self, name: str, role: str | None, recorded: str | None) -> None:
        connection, user = self.connection, self.connection.quote(name)
        if role and self._holds("(SELECT rolsuper FROM pg_roles WHERE rolname = %s)", name):
            raise NeurojointError(f"{name} is a superuser, whom no role can limit. Choose another name.")
        groups, schema = _groups(connection), user_schema_name(connection, name)
        if not self.exists(groups[READER]):
            self._create_groups(name)
        self._leave_groups(name, role)
        self._take_direct_rights(name, but_in=schema if role in (MEMBER, ADMIN) else None)
        if role and (groups[role],) not in connection.query(_GROUPS_OF, (name,)).fetchall():
            # In the group's name, so that any admin can take it back, and it outlasts the one who gave it.
            by = f"GRANTED BY {self._group(ADMIN)}" if role != ADMIN and self._tracks_grantors else ""
            connection.query(f"GRANT {self._group(role)} TO {user} {by}")
            if role == ADMIN:
                connection.query(f"ALTER ROLE {user} CREATEROLE")
        if role in (MEMBER, ADMIN):
            self._open_user_schema(name, schema)
        elif schema in layout.schemas(connection) and (role or self._may_act_for(name)):
            self._close_user_schema(name, schema)

    def drop_unless_needed(self, name: str) -> bool:
        is_in_a_group = self.connection.query(_GROUPS_OF, (name,)).rowcount
        return not is_in_a_group and self._attempt(f"DROP ROLE {self._quote(name)}")

    def cover_new_tables(self, users: list[Account]) -> None:
        groups, query = _groups(self.connection), self.connection.query
        if not self.exists(groups[READER]):
            return
        for schema in self.rights.schemas:
            query(f"ALTER SCHEMA {self._quote(schema)} OWNER TO {self._group(ADMIN)}")
            self._hand_over(schema, groups[ADMIN])
            query(f"GRANT USAGE ON SCHEMA {self._quote(schema)} TO {self._group(READER)}")
            # Without REFERENCES, PostgreSQL hides a table's primary key from DataJoint.
            tables = f"ALL TABLES IN SCHEMA {self._quote(schema)}"
            query(f"GRANT SELECT, REFERENCES ON {tables} TO {self._group(READER)}")
        by_rights = defaultdict(list)
        for table, rights in self.rights.member_writes.items():
            by_rights[rights].append(self._quote(*table))
        for rights, names in by_rights.items():
            query(f"GRANT {rights} ON {', '.join(names)} TO {self._group(MEMBER)}")

    def _create_groups(self, first_user: str) -> None:
        query = self.connection.query
        reader, member, admin = map(self._group, ROLES)
        query(f"CREATE ROLE {reader}; CREATE ROLE {member} IN ROLE {reader}; CREATE ROLE {admin}")
        query(f"GRANT {reader}, {member} TO {admin} WITH ADMIN OPTION")
        if not self._holds("(SELECT rolsuper FROM pg_roles WHERE rolname = current_user)"):
            query(f"GRANT {admin} TO CURRENT_USER")
        database = self._quote(query("SELECT current_database()").fetchone()[0])
        query(f"GRANT CONNECT ON DATABASE {database} TO {reader}")
        query(f"GRANT CREATE ON DATABASE {database} TO {admin}")
        query(f"GRANT TEMPORARY ON DATABASE {database} TO {member}")
        if self._holds("has_database_privilege('public', current_database(), 'TEMPORARY')"):
            self._take_from_everyone(f"TEMPORARY ON DATABASE {database}", first_user)
        if "public" in layout.schemas(self.connection) and self._holds(
            "has_schema_privilege('public', 'public', 'CREATE')"
        ):
            self._take_from_everyone("CREATE ON SCHEMA public", first_user)
        self.cover_new_tables([])

    def _take_from_everyone(self, right: str, first_user: str) -> None:
        """PostgreSQL gives it to every account, readers included. Others that have it by now keep it."""
        older = self.connection.query(
            "SELECT rolname FROM pg_roles WHERE rolcanlogin AND NOT rolsuper AND rolname <> %s"
            " AND NOT EXISTS (SELECT 1 FROM pg_auth_members WHERE member = pg_roles.oid"
            " AND pg_get_userbyid(roleid) ~ '_reader_[0-9a-f]{8}$')",
            (first_user,),
        )
        for (name,) in older.fetchall():
            self.connection.query(f"GRANT {right} TO {self._quote(name)}")
        self.connection.query(f"REVOKE {right} FROM PUBLIC")

    def _leave_groups(self, name: str, role: str | None) -> None:
        """All but that of `role`, and those left by a lab that had this prefix in this database before."""
        query, groups, user = self.connection.query, _groups(self.connection), self._quote(name)
        was_admin = False
        for group, grantor, may_pass_on, is_of_this_database in query(acl.MEMBERSHIPS, (name,)).fetchall():
            kind = re.fullmatch(self._group_pattern, group)
            is_kept = role and group == groups[role] and (role == ADMIN or not may_pass_on)
            if kind and not is_kept and (is_of_this_database or group in groups.values()):
                by = f"GRANTED BY {self._quote(grantor)}" if self._tracks_grantors else ""
                has_left = self._attempt(f"REVOKE {self._quote(group)} FROM {user} {by} CASCADE")
                was_admin |= has_left and kind[1] == ADMIN
        if was_admin and not any(f"_{ADMIN}_" in group for (group,) in query(_GROUPS_OF, (name,))):
            query(f"ALTER ROLE {user} NOCREATEROLE")

    def _take_direct_rights(self, name: str, but_in: str | None) -> None:
        query, user = self.connection.query, self._quote(name)
        values = {"name": name, "schemas": [schema for schema in self._lab_schemas() if schema != but_in]}
        for kind, *names in query(acl.OWNED, values).fetchall():
            target = self._quote(*filter(None, names))
            self._attempt(f"ALTER {kind} {target} OWNER TO {self._group(ADMIN)}")
        for kind, grantor, *names in query(acl.GRANTED, values).fetchall():
            # Only the account that gave a right can take it back.
            revoke = f"REVOKE ALL ON {kind} {self._quote(*filter(None, names))} FROM {user} CASCADE"
            self._attempt(revoke)
            self._attempt(f"SET LOCAL ROLE {self._quote(grantor)}; {revoke}; RESET ROLE")
        for maker, schema in query(acl.PROMISED, values).fetchall():
            defaults = f"DEFAULT PRIVILEGES FOR ROLE {self._quote(maker)} IN SCHEMA {self._quote(schema)}"
            self._attempt(f"ALTER {defaults} REVOKE ALL ON TABLES FROM {user}")

    def _attempt(self, statement: str) -> bool:
        self.connection.query("SAVEPOINT attempt")
        try:
            self.connection.query(f"{statement}; RELEASE attempt")
        except (AccessError, psycopg2.errors.DependentObjectsStillExist):
            self.connection.query("ROLLBACK TO attempt; RELEASE attempt")
            return False
        return True

    def _lab_schemas(self) -> list[str]:
        return list(filter(self.is_lab_schema, layout.schemas(self.connection)))

    @property
    def _group_pattern(self) -> str:
        return self.connection.schema_name(f"({'|'.join(ROLES)})_[0-9a-f]{{8}}")

    @property
    def _tracks_grantors(self) -> bool:
        return self.connection._conn.server_version >= 160000

    def _open_user_schema(self, name: str, schema: str) -> None:
        query, quoted = self.connection.query, self._quote(schema)
        query(f"CREATE SCHEMA IF NOT EXISTS {quoted} AUTHORIZATION {self._group(ADMIN)}")
        self._attempt(f"ALTER SCHEMA {quoted} OWNER TO {self._group(ADMIN)}")  # it may be an earlier lab's
        query(f"GRANT USAGE ON SCHEMA {quoted} TO {self._group(READER)}")
        query(f"GRANT USAGE, CREATE ON SCHEMA {quoted} TO {self._quote(name)}")
        self._hand_over(schema, name)
        if self._may_act_for(name):
            share_user_schema(self.connection, schema, name)

    def _close_user_schema(self, name: str, schema: str) -> None:
        query, quoted, user = self.connection.query, self._quote(schema), self._quote(name)
        self._hand_over(schema, _groups(self.connection)[ADMIN])
        query(f"REVOKE ALL ON SCHEMA {quoted} FROM {user}")
        if self._may_act_for(name):
            both = f"{self._group(READER)}, {self._group(ADMIN)}"
            defaults = f"DEFAULT PRIVILEGES FOR ROLE {user} IN SCHEMA {quoted}"
            query(f"ALTER {defaults} REVOKE ALL ON TABLES FROM {both}")

    def _hand_over(self, schema: str, owner: str) -> None:
        for kind, name in self.connection.query(
            _OWNED_BY_OTHERS, {"schema": schema, "owner": owner}
        ).fetchall():
            self.connection.query(f"ALTER {kind} {self._quote(schema, name)} OWNER TO {self._quote(owner)}")

    def _may_act_for(self, name: str) -> bool:
        return self._holds("pg_has_role(%s, 'USAGE')", name)

    def _holds(self, condition: str, *values: str) -> bool:
        return layout.holds(self.connection, condition, *values)

    def _group(self, role: str) -> str:
        return self._quote(_groups(self.connection)[role])

    def _quote(self, *names: str) -> str:
        return self.connection.quote(*names)
