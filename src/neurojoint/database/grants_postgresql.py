"""Roles on PostgreSQL: each database has three groups, and a user belongs to one of them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg2.errors
import psycopg2.extensions
from datajoint.errors import AccessError

from neurojoint.database import layout, metadata
from neurojoint.database import postgresql_acl as acl
from neurojoint.database.accounts import Account, Grant, Grantor, Holdings
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName
from neurojoint.database.roles import ADMIN, MEMBER, READER, ROLES, is_user_schema, user_schema_name
from neurojoint.errors import NeurojointError

_CONTENTS = """
    SELECT 'TABLE', relname, pg_get_userbyid(relowner) FROM pg_class
    JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = %(schema)s AND relkind IN ('r', 'p', 'v', 'm')
    UNION ALL SELECT 'TYPE', typname, pg_get_userbyid(typowner) FROM pg_type
    JOIN pg_namespace s ON s.oid = typnamespace WHERE nspname = %(schema)s AND typtype = 'e'"""
_OWN_TABLES = """
    SELECT relname FROM pg_class t JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = %s AND relkind IN ('r', 'p', 'v', 'm') AND pg_has_role(relowner, 'USAGE')"""
_SHARED = {READER: "SELECT, REFERENCES", ADMIN: "ALL"}
_MAY_ENTER = "has_schema_privilege(%s, 'USAGE')"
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
    for role, rights in _SHARED.items():
        grant = f"GRANT {rights} ON TABLES TO {quote(groups[role])}"
        connection.query(f"ALTER DEFAULT PRIVILEGES {maker} IN SCHEMA {quote(schema)} {grant}")
    _share_present_tables(connection, schema)


def _share_present_tables(connection: Connection, schema: str) -> None:
    groups, quote = _groups(connection), connection.quote
    if tables := [quote(schema, name) for (name,) in connection.query(_OWN_TABLES, (schema,))]:
        for role, rights in _SHARED.items():
            connection.query(f"GRANT {rights} ON {', '.join(tables)} TO {quote(groups[role])}")
    if layout.holds(connection, "has_schema_privilege(%s, 'USAGE WITH GRANT OPTION')", schema):
        connection.query(f"GRANT USAGE ON SCHEMA {quote(schema)} TO {quote(groups[READER])}")


def give_user_schema(connection: Connection, schema: str, user: str | None = None) -> None:
    """Gives what this account has made or may give away there to `user`, or else to the lab's admins.

    Call it inside a transaction.
    """
    quote, admins = connection.quote, _groups(connection)[ADMIN]
    if not _role_exists(connection, admins):
        return  # the first `user add` comes back to it
    if is_user_schema(connection, schema):
        _attempt(connection, f"ALTER SCHEMA {quote(schema)} OWNER TO {quote(admins)}")
    _share_present_tables(connection, schema)
    (me,) = connection.query("SELECT current_user").fetchone()
    given = [
        f"{kind} {quote(schema, name)}"
        for kind, name, owner in connection.query(_CONTENTS, {"schema": schema}).fetchall()
        if (owner != user and _may_act_for(connection, owner) if user else owner == me)
    ]
    heir = user or admins
    if user:
        connection.query(f"GRANT USAGE, CREATE ON SCHEMA {quote(schema)} TO {quote(user)}")
    with _acting_for(connection, heir, if_needed=bool(given)):
        for one in given:
            if not _attempt(connection, f"ALTER {one} OWNER TO {quote(heir)}"):
                connection.query(f"GRANT ALL ON {one} TO {quote(heir)}")
        if user and _may_act_for(connection, user):
            share_user_schema(connection, schema, user)  # the former owner's rights went with the tables


@contextmanager
def _acting_for(connection: Connection, name: str, *, if_needed: bool) -> Iterator[None]:
    """Only a member of a role may give it a table. A lab's admin may join the accounts that they made."""
    role = connection.quote(name)
    has_joined = (
        if_needed
        and not _may_act_for(connection, name)
        and _attempt(connection, f"GRANT {role} TO CURRENT_USER")
    )
    yield  # after an error, the rollback undoes it
    if has_joined:
        connection.query(f"REVOKE {role} FROM CURRENT_USER")


def _may_act_for(connection: Connection, name: str) -> bool:
    return layout.holds(connection, "pg_has_role(%s, 'USAGE')", name)


def _attempt(connection: Connection, statement: str) -> bool:
    connection.query("SAVEPOINT attempt")
    try:
        connection.query(f"{statement}; RELEASE attempt")
    except (AccessError, psycopg2.errors.DependentObjectsStillExist, psycopg2.errors.InvalidGrantOperation):
        connection.query("ROLLBACK TO attempt; RELEASE attempt")
        return False
    return True


class PostgreSQLGrantor(Grantor):
    """Call its methods inside a transaction."""

    def exists(self, name: str) -> bool:
        return _role_exists(self.connection, name)

    def set_password(self, name: str, password: str, *, create: bool) -> None:
        # Hashed here, so that the server's log cannot hold it.
        secret = psycopg2.extensions.encrypt_password(password, name, self.connection._conn, "scram-sha-256")
        verb = "CREATE" if create else "ALTER"
        self.connection.query(f"{verb} ROLE {self._quote(name)} LOGIN PASSWORD %s", (secret,))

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
        connection, user = self.connection, self._quote(name)
        if role and layout.holds(connection, "(SELECT rolsuper FROM pg_roles WHERE rolname = %s)", name):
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
        elif schema in layout.schemas(connection) and (role or _may_act_for(connection, name)):
            self._close_user_schema(name, schema)

    def drop_unless_needed(self, name: str) -> bool:
        is_in_a_group = self.connection.query(_GROUPS_OF, (name,)).rowcount
        return not is_in_a_group and _attempt(self.connection, f"DROP ROLE {self._quote(name)}")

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
        connection, query = self.connection, self.connection.query
        reader, member, admin = map(self._group, ROLES)
        query(f"CREATE ROLE {reader}; CREATE ROLE {member} IN ROLE {reader}; CREATE ROLE {admin}")
        query(f"GRANT {reader}, {member} TO {admin} WITH ADMIN OPTION")
        if not layout.holds(connection, "(SELECT rolsuper FROM pg_roles WHERE rolname = current_user)"):
            query(f"GRANT {admin} TO CURRENT_USER")
        database = self._quote(query("SELECT current_database()").fetchone()[0])
        query(f"GRANT CONNECT ON DATABASE {database} TO {reader}")
        query(f"GRANT CREATE ON DATABASE {database} TO {admin}")
        query(f"GRANT TEMPORARY ON DATABASE {database} TO {member}")
        if layout.holds(connection, "has_database_privilege('public', current_database(), 'TEMPORARY')"):
            self._take_from_everyone(f"TEMPORARY ON DATABASE {database}", first_user)
        may_create = "has_schema_privilege('public', 'public', 'CREATE')"
        if "public" in layout.schemas(connection) and layout.holds(connection, may_create):
            self._take_from_everyone("CREATE ON SCHEMA public", first_user)
        self.cover_new_tables([])
        own = user_schema_name(connection, connection.login_name())
        for schema in self._lab_schemas():  # such as those of a restore that came before any user
            if schema == own:
                share_user_schema(connection, schema)
            elif is_user_schema(connection, schema) and layout.holds(connection, _MAY_ENTER, schema):
                give_user_schema(connection, schema)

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
                has_left = _attempt(self.connection, f"REVOKE {self._quote(group)} FROM {user} {by} CASCADE")
                was_admin |= has_left and kind[1] == ADMIN
        if was_admin and not any(f"_{ADMIN}_" in group for (group,) in query(_GROUPS_OF, (name,))):
            query(f"ALTER ROLE {user} NOCREATEROLE")

    def _take_direct_rights(self, name: str, but_in: str | None) -> None:
        query, user = self.connection.query, self._quote(name)
        values = {"name": name, "schemas": [schema for schema in self._lab_schemas() if schema != but_in]}
        for kind, *names in query(acl.OWNED, values).fetchall():
            target = self._quote(*filter(None, names))
            _attempt(self.connection, f"ALTER {kind} {target} OWNER TO {self._group(ADMIN)}")
        for kind, grantor, *names in query(acl.GRANTED, values).fetchall():
            # Only the account that gave a right can take it back.
            revoke = f"REVOKE ALL ON {kind} {self._quote(*filter(None, names))} FROM {user} CASCADE"
            _attempt(self.connection, revoke)
            _attempt(self.connection, f"SET LOCAL ROLE {self._quote(grantor)}; {revoke}; RESET ROLE")
        for maker, schema in query(acl.PROMISED, values).fetchall():
            defaults = f"DEFAULT PRIVILEGES FOR ROLE {self._quote(maker)} IN SCHEMA {self._quote(schema)}"
            _attempt(self.connection, f"ALTER {defaults} REVOKE ALL ON TABLES FROM {user}")

    def _lab_schemas(self) -> list[str]:
        return list(filter(self.is_lab_schema, layout.schemas(self.connection)))

    @property
    def _group_pattern(self) -> str:
        return self.connection.schema_name(f"({'|'.join(ROLES)})_[0-9a-f]{{8}}")

    @property
    def _tracks_grantors(self) -> bool:
        return self.connection._conn.server_version >= 160000

    def _open_user_schema(self, name: str, schema: str) -> None:
        owner = f"AUTHORIZATION {self._group(ADMIN)}"
        self.connection.query(f"CREATE SCHEMA IF NOT EXISTS {self._quote(schema)} {owner}")
        give_user_schema(self.connection, schema, name)

    def _close_user_schema(self, name: str, schema: str) -> None:
        query, quoted, user = self.connection.query, self._quote(schema), self._quote(name)
        self._hand_over(schema, _groups(self.connection)[ADMIN])
        query(f"REVOKE ALL ON SCHEMA {quoted} FROM {user}")
        if _may_act_for(self.connection, name):
            both = f"{self._group(READER)}, {self._group(ADMIN)}"
            defaults = f"DEFAULT PRIVILEGES FOR ROLE {user} IN SCHEMA {quoted}"
            query(f"ALTER {defaults} REVOKE ALL ON TABLES FROM {both}")

    def _hand_over(self, schema: str, owner: str) -> None:
        query = self.connection.query
        for kind, name, present_owner in query(_CONTENTS, {"schema": schema}).fetchall():
            if present_owner != owner:
                query(f"ALTER {kind} {self._quote(schema, name)} OWNER TO {self._quote(owner)}")

    def _group(self, role: str) -> str:
        return self._quote(_groups(self.connection)[role])
