"""Takes rows out of the database with all that depends on them: whose they are, who may, and the log."""

import datetime
import json
import secrets
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from typing import Any

from datajoint.errors import IntegrityError
from datajoint.utils import user_choice

from neurojoint.database import accounts, layout, roles
from neurojoint.database.cascade import Cascade, Keys, keys_sql
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.layout import TableName
from neurojoint.database.writing import insert_rows
from neurojoint.errors import NeurojointError, UsageError, unknown_name
from neurojoint.schemas import catalog
from neurojoint.schemas.derived.inputs.detected import take_events_along
from neurojoint.schemas.log import Deletion
from neurojoint.schemas.session import Session

_SESSION_COLUMNS = ("subject", "session", "added_by", "source_path", "ingest_id")
_SESSIONS_SHOWN = 20
_PART_RULES = ("enforce", "cascade", "ignore")
_CHANGED = "Nothing was deleted: the rows changed meanwhile. Try again for a new preview."


@dataclass(frozen=True)
class TableRows:
    table: str
    rows: int
    owner: str | None  # of a table that is not neurojoint's


@dataclass(frozen=True)
class Preview:
    tables: dict[TableName, TableRows]  # parents first
    sessions: list[dict[str, Any]]  # those that lose rows
    cascade: Cascade = field(compare=False)

    @property
    def n_rows(self) -> int:
        return sum(share.rows for share in self.tables.values())

    def details(self) -> dict[str, Any]:
        return {"tables": list(map(asdict, self.tables.values())), "sessions": self.sessions}

    def lines(self) -> list[str]:
        lines = [
            f"Session {row['subject']}/{row['session']}, added by {row['added_by']}"
            for row in self.sessions[:_SESSIONS_SHOWN]
        ]
        if rest := self.sessions[_SESSIONS_SHOWN:]:
            lines.append(f"{len(rest)} more, added by {', '.join(sorted({row['added_by'] for row in rest}))}")
        return lines + [
            f"{share.rows:>9,}  {share.table}" + (f" (a table of {share.owner})" if share.owner else "")
            for share in self.tables.values()
        ]


@dataclass(frozen=True)
class Removal:
    """The rows of `table` that match one of `keys`, and all rows downstream of them."""

    table: Any
    keys: Keys
    target: str  # in words, for the log
    part_integrity: str = "enforce"  # as in DataJoint

    @property
    def _connection(self) -> Connection:
        return self.table().connection

    def run(self, confirm: Callable[[Preview], bool] | None = None) -> Preview | None:
        """Gives what was deleted, or None if `confirm` declined. It asks before any transaction opens."""
        connection = self._connection
        role = roles.require_role(connection, roles.MEMBER, "delete")
        agreed = None
        if confirm:
            agreed = self.preview()
            self._refuse_unless_allowed(agreed, role)
            if not confirm(agreed):
                return None
        with nullcontext() if connection.in_transaction else connection.transaction:
            found = self._find(lock=True)
            if agreed and found != agreed:
                raise NeurojointError(_CHANGED)
            self._refuse_unless_allowed(found, role)
            self._delete_and_log(found, "delete")
        return found

    def preview(self) -> Preview:
        with self._connection.snapshot():
            return self._find(lock=False)

    def _find(self, *, lock: bool) -> Preview:
        cascade = Cascade(self._connection, TableName.of(self.table), self.keys)
        # A worker commits while it shares its session's row, so these locks keep the counts true.
        sessions = self._sessions(cascade, "FOR UPDATE" if lock else "")
        if TableName.of(Session) not in cascade.conditions:
            take_events_along(cascade)
        counts = cascade.counts()
        while self.part_integrity != "ignore" and (
            incomplete := next(filter(None, map(cascade.master_losing_parts, counts)), None)
        ):
            if self.part_integrity != "cascade":
                raise UsageError(
                    f"Nothing was deleted: rows of {_label(incomplete[0])} would lose some of their parts. "
                    "Delete those rows first; `neurojoint delete` and part_integrity='cascade' take them too."
                )
            cascade.add(*incomplete)
            counts = cascade.counts()
        tables = {name: TableRows(_label(name), n, self._owner_of(name)) for name, n in counts.items()}
        return Preview(tables, sessions, cascade)

    def _sessions(self, cascade: Cascade, lock_sql: str) -> list[dict[str, Any]]:
        connection = self._connection
        condition = cascade.conditions.get(TableName.of(Session))
        if condition is None:
            selects = [
                f"SELECT DISTINCT subject, session {cascade.from_sql(name)}"
                for name, table in _catalog().items()
                if name in cascade.conditions and "session" in definition_of(table).key
            ]
            found = connection.query(" UNION ".join(selects)).fetchall() if selects else []
            if not found:
                return []
            condition = keys_sql(connection, [{"subject": row[0], "session": row[1]} for row in found])
        sql = f"SELECT {', '.join(_SESSION_COLUMNS)} FROM {Session.full_table_name} WHERE {condition}"
        rows = connection.query(f"{sql} ORDER BY subject, session {lock_sql}")
        return [dict(zip(_SESSION_COLUMNS, row, strict=True)) for row in rows]

    def _owner_of(self, table: TableName) -> str | None:
        if table in _catalog():
            return None
        connection = self._connection
        if connection.settings.address is None and not roles.is_user_schema(connection, table.schema):
            return connection.login_name()
        for name in (connection.login_name(), *accounts.accounts(connection)):
            if roles.user_schema_name(connection, name) == table.schema:
                return name
        return table.schema.removeprefix(connection.schema_name("user_"))

    def _refuse_unless_allowed(self, found: Preview, role: str) -> None:
        connection = self._connection
        if self.table in catalog.parameter_tables() and any(key["params"] == "default" for key in self.keys):
            raise UsageError("The parameter set named default cannot be deleted. Delete only its results.")
        if self.table in catalog.parameter_tables():
            roles.require_role(connection, roles.ADMIN, "delete a parameter set")
        me = connection.login_name()
        theirs = next((row for row in found.sessions if row["added_by"] != me), None)
        if theirs and role != roles.ADMIN and not self._are_results_of_own_sets(found, me):
            raise NeurojointError(
                f"Nothing was deleted: {theirs['subject']}/{theirs['session']} was added by "
                f"{theirs['added_by']}. Ask them, or an admin."
            )
        for name, share in found.tables.items():
            # The right to delete from one table of a session is the right for all of them.
            is_in_doubt = share.owner or name == TableName.of(self.table)
            if is_in_doubt and not layout.may(connection, "DELETE", name):
                raise NeurojointError(
                    f"Nothing was deleted: {share.table} would lose rows ({share.rows:,}), and is not "
                    f"yours to change. Ask {share.owner + ' or ' if share.owner else ''}an admin."
                )

    def _are_results_of_own_sets(self, found: Preview, me: str) -> bool:
        if self.table not in catalog.computed_tables():
            return False
        own = {row["params"] for row in self.table.parameters.to_dicts() if row["created_by"] == me}
        used = self._connection.query(
            f"SELECT DISTINCT params {found.cascade.from_sql(TableName.of(self.table))}"
        )
        return {params for (params,) in used} <= own

    def _delete_and_log(self, found: Preview, reason: str) -> None:
        if not found.tables:
            return
        # The transaction may be a caller's, who could catch the error and commit.
        self._connection.query("SAVEPOINT before_removal")
        try:
            for name, share in reversed(found.tables.items()):
                if found.cascade.delete(name) != share.rows:
                    self._connection.query("ROLLBACK TO SAVEPOINT before_removal")
                    raise NeurojointError(_CHANGED)
        except IntegrityError as error:
            self._connection.query("ROLLBACK TO SAVEPOINT before_removal")
            raise NeurojointError(
                "Nothing was deleted: rows that were added just now, or that this account may not read, "
                f"depend on {_label(name)}. Try again, or ask an admin."
            ) from error
        connection, now = self._connection, datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
        owners = {row["added_by"] for row in found.sessions} | {one.owner for one in found.tables.values()}
        entry = (
            f"{now:%Y%m%d-%H%M%S.%f}-{secrets.token_hex(4)}",
            now,
            connection.login_name(),
            reason,
            self.target[:2000],
            ", ".join(sorted(filter(None, owners)))[:2000],
            found.n_rows,
            json.dumps(found.details()),
        )
        insert_rows(connection, Deletion, [entry])


def delete_rows(table: Any, keys: Keys, ask: bool, part_integrity: str) -> int:
    """What a table's `delete()` does. Gives the number of that table's rows that went."""

    def confirm(preview: Preview) -> bool:
        print("\n".join(preview.lines()))
        return user_choice("Delete them?", default="no") == "yes"

    if part_integrity not in _PART_RULES:
        raise unknown_name("part_integrity", part_integrity, _PART_RULES)
    named = ", ".join("/".join(map(str, key.values())) for key in keys[:100])
    deleted = Removal(table, keys, f"{table.__qualname__} {named}", part_integrity).run(
        confirm if ask else None
    )
    share = deleted and deleted.tables.get(TableName.of(table))
    return share.rows if share else 0


def remove_session(key: dict[str, Any]) -> None:
    """Makes way for a new version of the session, inside the caller's transaction. Nobody sees a preview,
    so beyond neurojoint's tables it takes only what the caller's own tables can compute again."""
    name = f"{key['subject']}/{key['session']}"
    removal = Removal(Session, [key], name)
    connection = Session().connection
    found = removal._find(lock=True)
    removal._refuse_unless_allowed(found, roles.own_role(connection))
    for table, share in found.tables.items():
        if share.owner and not (share.owner == connection.login_name() and table.name.startswith("_")):
            raise NeurojointError(
                f"{name} was not replaced: rows ({share.rows:,}) of {share.table}, a table of {share.owner}, "
                "depend on it. Use `neurojoint delete`, which shows what would go, then ingest it."
            )
    removal._delete_and_log(found, "replace")


def _catalog() -> dict[TableName, Any]:
    return {TableName.of(table): table for table in catalog.all_tables()}


def _label(name: TableName) -> str:
    table = _catalog().get(name)
    return table.__qualname__ if table else str(name)
