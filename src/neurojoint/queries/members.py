"""Members' own tables as the server describes them, so that a question needs none of their code."""

from __future__ import annotations

import functools
from typing import Any

import datajoint as dj

from neurojoint.database import blueprints, layout, roles
from neurojoint.database.connection import Connection
from neurojoint.database.describing import Describer
from neurojoint.database.layout import TableName
from neurojoint.errors import UsageError, unknown_name
from neurojoint.schemas import catalog
from neurojoint.schemas.session import Session

_TYPES = {"decimal": "float64", "numeric": "float64", "timestamp": "datetime", "year": "int16"}
_MYSQL_UUID = "LOWER(INSERT(INSERT(INSERT(INSERT(HEX({0}), 21, 0, '-'), 17, 0, '-'), 13, 0, '-'), 9, 0, '-'))"


class MemberTable:
    """Stands in for a table's class: `definition_of` reads it, and calling it gives a DataJoint table."""

    def __init__(self, members: Members, blueprint: blueprints.Blueprint) -> None:
        self.connection, name = members.connection, blueprint.name
        self.database, self.table_name = name
        self.full_table_name = self.connection.quote(*name)
        self.__qualname__ = _class_name(name)
        self.__name__ = members.label(name)
        self.long_name = members.long_name(name)
        self.among: dict[str, Any] = {}
        self.expressions: dict[str, str] = {}  # SQL for the columns that cannot be read as they are
        columns = [column for column in blueprint.columns if not column.name.startswith("_")]
        self.among[self.__qualname__.rpartition(".")[0]] = None  # its master, if it turns out to have one
        self.definition = "\n".join(
            [
                *(self._line(blueprint.by_name[name]) for name in blueprint.key),
                "---",
                *(self._line(column) for column in columns if column.name not in blueprint.key),
                *filter(None, (self._link_line(members, link) for link in blueprint.links)),
            ]
        )

    def __call__(self) -> Any:
        return dj.FreeTable(self.connection, self.full_table_name)

    def __eq__(self, other: object) -> bool:
        """So that `definition_of` remembers a table once, and reads a changed one again."""
        return isinstance(other, MemberTable) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.full_table_name)

    def _line(self, column: blueprints.Column) -> str:
        if not column.name.isidentifier():
            return ""
        kind, is_postgresql = _TYPES.get(column.type, column.type), layout.is_postgresql(self.connection)
        if column.declared_type.startswith("<npy@"):
            kind = "<npy@arrays>"
        elif column.declared_type.startswith("<") or kind == "bytes":
            kind, self.expressions[column.name] = "blob", "CASE WHEN {0} IS NOT NULL THEN '<blob>' END"
        elif kind in ("uuid", "time", "enum"):  # as text, which sorts and compares alike on both backends
            as_text = _MYSQL_UUID if kind == "uuid" else "CONCAT({0})"
            kind, self.expressions[column.name] = "varchar(255)", "{0}::text" if is_postgresql else as_text
        elif kind in ("char", "varchar", "text"):
            kind = f"varchar({column.size[0] if column.size else 65535})"
        elif "int" in kind:
            kind = "int64"
        elif column.type.startswith("float"):
            self.expressions[column.name] = _float_sql(column.type, is_postgresql)
        return f"{column.name}{' = null' * column.nullable} : {kind}"

    def _link_line(self, members: Members, link: blueprints.Link) -> str | None:
        name = TableName(*link.parent)
        if name == (self.database, self.table_name) or (parent := members.table(name)) is None:
            return None
        if set(link.columns.values()) != set(members.keys.get(name, ())):
            return None
        self.among[alias := f"parent{len(self.among)}"] = parent
        master, _, _ = self.__qualname__.rpartition(".")
        if master and parent.__qualname__ == master:
            self.among[master] = parent
        renames = ", ".join(f"{own}='{theirs}'" for own, theirs in link.columns.items())
        return f"-> {alias}.proj({renames})"


class Members:
    """The tables in members' schemas, and those elsewhere that hang on the lab's, as they are now."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._ours = {TableName.of(table): table for table in catalog.all_tables()}
        self._described: dict[TableName, MemberTable | None] = {}

    @functools.cached_property
    def _all_columns(self) -> dict[TableName, dict[str, layout.LiveColumn]]:
        schemas = {
            one for one in layout.schemas(self.connection) if roles.is_user_schema(self.connection, one)
        }
        reached, links = {table.schema for table in self._ours}, layout.foreign_keys(self.connection)
        while new := {link.child.schema for link in links if link.parent.schema in reached} - reached:
            reached |= new
        schemas |= reached - {table.schema for table in self._ours}
        columns = layout.columns(self.connection, sorted(schemas))
        hidden = layout.unreadable(self.connection, list(columns))
        return {table: found for table, found in sorted(columns.items()) if table not in hidden}

    @functools.cached_property
    def columns(self) -> dict[TableName, dict[str, layout.LiveColumn]]:
        return {table: found for table, found in self._all_columns.items() if not table.name.startswith("~")}

    @functools.cached_property
    def keys(self) -> dict[TableName, list[str]]:
        return layout.primary_keys(self.connection)

    @functools.cached_property
    def _describer(self) -> Describer:
        return Describer(self.connection)

    def long_name(self, table: TableName) -> str:
        return f"{table.schema.removeprefix(self.connection.schema_name('user_'))}.{_class_name(table)}"

    def label(self, table: TableName) -> str:
        """With its owner's name only where another table has the same."""
        others = [_class_name(one) for one in self.columns if one != table]
        others += [one.__qualname__ for one in self._ours.values()]
        name = _class_name(table)
        return self.long_name(table) if name.lower() in map(str.lower, others) else name

    def named(self, name: str) -> list[TableName]:
        """By `Bursts`, `Bursts.Part` or `ada.Bursts`, whatever the case and underscores."""
        return [
            table
            for table in self.columns
            if _folded(name) in (_folded(_class_name(table)), _folded(self.long_name(table)))
        ]

    def table(self, name: TableName) -> Any:
        """One of neurojoint's classes or a MemberTable. None for a table that questions cannot reach."""
        if name in self._ours:
            return self._ours[name]
        if name not in self._described:
            self._described[name] = None  # also where foreign keys lead back here
            if name in self.columns and name in self.keys:
                try:
                    self._described[name] = MemberTable(self, self._describer.blueprint(name))
                except ValueError:
                    return None
        return self._described[name]

    def required(self, name: TableName) -> Any:
        if (table := self.table(name)) is None:
            raise UsageError(
                f"{name} is no table of this lab with a primary key and ordinary columns. Use DataJoint's &."
            )
        return table

    def job_tables(self) -> dict[TableName, tuple[TableName, list[str]]]:
        """Of each computed table that has one, with its key."""
        found = {}
        for table, columns in self.columns.items():
            jobs = TableName(table.schema, "~~" + table.name.lstrip("_"))
            if table.name.startswith("_") and "status" in (listed := list(self._all_columns.get(jobs, ()))):
                key = listed[: listed.index("status")]
                if set(key) <= set(columns):
                    found[table] = jobs, key
        return found


def find_table(name: str) -> Any:
    """One of neurojoint's, or else a member's."""
    try:
        return catalog.find_table(name)
    except UsageError:
        members = Members(Session().connection)
    found = members.named(name)
    if len(found) > 1:
        raise UsageError(f"Several members have {name}. Write {' or '.join(map(members.long_name, found))}.")
    if not found:
        known = [
            *(table.__qualname__ for table in catalog.all_tables()),
            *map(members.label, members.columns),
        ]
        raise unknown_name("table", name, known)
    return members.required(found[0])


def user_table(name: str) -> Any:
    """Any member's table, without its module: a DataJoint table that has `where`.

    Args:
        name: That of its class, such as `Bursts`, or `ada.Bursts` where several members have one.

    Example:
        >>> import datajoint as dj
        >>> @nj.user_schema()
        ... class Verdict(dj.Manual):
        ...     definition = "-> nj.Unit\\n---\\nis_sound : bool"
        >>> nj.user_table("Verdict").where("region=CA1")
    """
    return find_table(name)()


def _float_sql(kind: str, is_postgresql: bool) -> str:
    """A float32 is taken as it prints, or it would equal nothing. PostgreSQL has NaN above all numbers."""
    if not is_postgresql:
        return "(CONCAT({0}) + 0)" if kind == "float32" else "{0}"
    value = "{0}::text::float8" if kind == "float32" else "{0}"
    return f"NULLIF(NULLIF(NULLIF({value}, 'NaN'), 'Infinity'), '-Infinity')"


def _class_name(table: TableName) -> str:
    return ".".join(part.title().replace("_", "") for part in table.name.lstrip("_#").split("__", 1))


def _folded(name: str) -> str:
    return name.lower().replace("_", "")
