"""Brings back the tables of a backup that are not neurojoint's."""

import graphlib
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from datajoint.errors import AccessError, LostConnectionError
from pydantic import ValidationError

from neurojoint.database import blueprints, building, layout, plainrows, roles
from neurojoint.database.blueprints import Blueprint, Checked, Column, Name
from neurojoint.database.connection import DATABASE_ERRORS, Connection
from neurojoint.database.describing import Describer
from neurojoint.database.layout import TableName
from neurojoint.database.plainrows import Row
from neurojoint.errors import NeurojointError, UsageError, one_line, unknown_name
from neurojoint.lab import views
from neurojoint.schemas import catalog
from neurojoint.upkeep import archive, references, table_history
from neurojoint.upkeep.archive import Checksums, Damaged


class _Saved(Blueprint):
    rows: int


class _Section(Checked):
    prefix: Name = "none"
    backend: str = ""
    owners: dict[str, str] = {}
    tables: list[_Saved] = []
    files: int = 0


def _unfetchable(column: Column, text: str) -> str | None:
    if column.type == "json" and text.startswith('"'):
        return "a json value that is a bare string"
    return "a uuid" if column.type == "uuid" else None


class OwnRestore:
    """Call `survey`, then `create` and `fill` inside `undone_on_failure`."""

    def __init__(
        self,
        connection: Connection,
        zipped: zipfile.ZipFile,
        manifest: dict[str, Any],
        leave_out: Collection[str],
        owners: Mapping[str, str],
    ) -> None:
        self._connection, self._zipped = connection, zipped
        try:
            self._section = _Section.model_validate(manifest.get("own", {}))
        except ValidationError as error:
            raise Damaged(f"a table's definition is wrong: {blueprints.first_problem(error)}") from None
        saved = self._section.tables
        self._suffixes = {*catalog.SCHEMAS, *(name.split("/")[0] for name in manifest["tables"])}
        self._new_owners = self._schemas_for(owners)
        for name in leave_out:
            if not any(archive.is_named(one.name, [name]) for one in saved):
                raise unknown_name("table", name, (str(one.name) for one in saved))
        moved = list(map(self._moved, saved))
        self._places = {one.name: place for place, one in enumerate(moved)}
        self._refuse_trespass(moved, manifest["format_version"])
        try:
            self.tables = self._without(blueprints.parents_first(list(moved)), leave_out)
        except graphlib.CycleError:
            raise Damaged("its foreign keys form a loop") from None
        self.left_out = [self._old_name(one) for one in moved if one not in self.tables]
        self.rows = sum(saved[self._places[one.name]].rows for one in self.tables)
        self.gaps: dict[str, str] = {}
        self._fingerprints: dict[TableName, int] = {}
        self._present: set[TableName] = set()  # with their rows
        self._created: list[TableName] = []

    def _old_name(self, blueprint: Blueprint) -> str:
        return str(self._section.tables[self._places[blueprint.name]].name)

    def _schemas_for(self, owners: Mapping[str, str]) -> dict[str, str]:
        """The owner of each user schema, by the schema's name in the backup."""
        start = f"{self._section.prefix}_user_"
        schemas = {one.name.schema for one in self._section.tables if one.name.schema.startswith(start)}
        known = {schema: self._section.owners.get(schema, schema.removeprefix(start)) for schema in schemas}
        if unknown := owners.keys() - known.values():
            raise unknown_name("owner of tables", min(unknown), known.values())
        return {schema: owners.get(user, user) for schema, user in known.items()}

    def _schema(self, old: str) -> str:
        if old in self._new_owners:
            return roles.user_schema_name(self._connection, self._new_owners[old])
        suffix = old.removeprefix(f"{self._section.prefix}_")
        return self._connection.schema_name(suffix) if suffix != old and suffix in self._suffixes else old

    def _moved(self, saved: Blueprint) -> Blueprint:
        moved = saved.model_copy(deep=True)
        moved.table = TableName(self._schema(saved.name.schema), saved.name.name)
        for link in moved.links:
            link.parent = TableName(self._schema(link.parent[0]), link.parent[1])
        for column in moved.columns:
            if column.lineage:
                column.lineage = (self._schema(column.lineage[0]), *column.lineage[1:])
        return moved

    def _refuse_trespass(self, tables: list[Blueprint], version: int) -> None:
        connection = self._connection
        lab = {table.on(connection) for table in table_history.tables_of(version)}
        taken = lab | {TableName.of(table) for table in catalog.all_tables()}
        closed = {*layout.SYSTEM_SCHEMAS, *map(connection.schema_name, ("meta", views.SUFFIX))}
        if len(self._places) < len(tables):
            raise UsageError("Nothing was restored: two tables would get the same name. Check --owner.")
        for one in tables:
            schema = one.name.schema.lower()
            if one.name in taken or schema in closed or schema.startswith("pg_"):
                raise Damaged(f"{one.name} cannot be a member's table")
            if one.parents - lab - self._places.keys():
                raise Damaged(f"{one.name} depends on a table that is not in it")

    def _without(self, tables: list[Blueprint], leave_out: Collection[str]) -> list[Blueprint]:
        """A table goes with a parent that is left out, unless the server has that already."""
        kept = []
        absent: set[TableName] = set()
        for one in tables:
            old = self._section.tables[self._places[one.name]].name
            if not (archive.is_named(old, leave_out) or one.parents & absent):
                kept.append(one)
            elif not layout.exists(self._connection, one.name):
                absent.add(one.name)
        return kept

    def _rows(self, blueprint: Blueprint) -> Iterator[Row]:
        place = self._places[blueprint.name]
        member, n_rows = archive.own_rows_member(place), self._section.tables[place].rows
        for row in archive.read_lines(
            self._zipped, member, len(blueprint.columns), n_rows, archive.MAX_OWN_LINE
        ):
            if not all(text is None or isinstance(text, str) for text in row):
                raise Damaged(f"a value of {blueprint.name} does not fit its column")
            yield row

    def survey(self) -> Checksums:
        """Checks the rows and the server before anything is written, and gives the files to copy."""
        connection, describer = self._connection, Describer(self._connection)
        is_foreign = references.of_another_lab(connection)
        for one in self.tables:
            try:
                self._fingerprints[one.name] = plainrows.fingerprint(one, self._inspected(one))
            except (ValueError, ArithmeticError, RecursionError):
                raise Damaged(f"a value of {one.name} does not fit its column") from None
            with self._explained(one):
                if is_foreign(one.name.schema):
                    raise self._refusal(one, "would be in a schema of another lab", "Use another server")
                if layout.exists(connection, one.name):
                    self._adopt(one, describer)
        if not self.tables:
            return {}
        files = archive.read_lines(self._zipped, archive.OWN_FILES, 2, self._section.files)
        checksums = {}
        for path, checksum in files:
            if not (isinstance(path, str) and archive.is_store_path(path.removesuffix("/"))):
                raise Damaged("a member's table refers to a file outside the store")
            checksums[path] = checksum
        return checksums

    def _inspected(self, blueprint: Blueprint) -> Iterator[Row]:
        """Notes values that arrive whole, but that DataJoint misreads on PostgreSQL."""
        arrives = layout.is_postgresql(self._connection) and self._section.backend != "postgresql"
        for row in self._rows(blueprint):
            for column, text in zip(blueprint.columns, row, strict=True) if arrives else ():
                if text and (what := _unfetchable(column, text)):
                    self.gaps[str(blueprint.name)] = (
                        f"its rows are restored, but on PostgreSQL DataJoint cannot fetch {what}, as in "
                        f"{column.name}. Read that column by SQL, or restore onto MariaDB"
                    )
            yield row

    def _adopt(self, blueprint: Blueprint, describer: Describer) -> None:
        """An existing table will do if it has the same shape, and no rows or the very same ones."""

        def shape(one: Blueprint) -> Any:
            types = {
                column.name: (building.sql_type(self._connection, column) or "").partition("(")[0]
                + (column.declared_type if column.declared_type.startswith("<") else "")
                for column in one.columns
            }
            return types, one.key, sorted((link.parent, sorted(link.columns.items())) for link in one.links)

        remedy = "Drop it, use another server"
        if shape(describer.blueprint(blueprint.name)) != shape(blueprint):
            raise self._refusal(blueprint, "exists here with other columns or parents", remedy)
        with self._connection.snapshot():
            found = plainrows.fingerprint(blueprint, plainrows.read(self._connection, blueprint))
        if found not in (0, self._fingerprints[blueprint.name]):
            raise self._refusal(blueprint, "exists here and is not empty", remedy)
        if found:
            self._present.add(blueprint.name)

    def make_way(self, related: Collection[TableName]) -> bool:
        """Drops these tables if `create` will make them all again, so that the lab's can be rebuilt."""
        if not set(related) <= {one.name for one in self.tables}:
            return False
        for one in reversed(self.tables):
            if one.name in related and one.name not in self._present:
                self._connection.query(f"DROP TABLE {self._connection.quote(*one.name)}")
        return True

    def create(self) -> None:
        for one in self.tables:
            if not layout.exists(self._connection, one.name):
                with self._explained(one):
                    building.create_table(self._connection, one)
                self._created.append(one.name)

    def fill(self) -> None:
        """Inside the transaction, after the lab's rows."""
        connection = self._connection
        for one in self.tables:
            if one.name in self._present:
                continue
            with self._explained(one):
                plainrows.insert(connection, one, self._rows(one))
                if (
                    plainrows.fingerprint(one, plainrows.read(connection, one))
                    != self._fingerprints[one.name]
                ):
                    raise plainrows.Unfit("its values read back changed")
                building.finish_table(connection, one)
        for schema in sorted({name.schema for name in self._created}):
            building.hand_over(connection, schema)

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """MySQL commits each new table. After a kill they stay, empty, for the next restore to fill."""
        before = layout.schemas(self._connection)
        try:
            yield
        except BaseException:
            if not layout.is_postgresql(self._connection):
                with suppress(*DATABASE_ERRORS):
                    self._drop_created(before)
            raise

    def _drop_created(self, schemas_before: list[str]) -> None:
        connection = self._connection
        for table in reversed(self._created):
            # A commit that raised may have landed.
            if connection.query(f"SELECT 1 FROM {connection.quote(*table)} LIMIT 1").rowcount:
                return
            connection.query(f"DROP TABLE {connection.quote(*table)}")
        for schema in {one.name.schema for one in self.tables} - set(schemas_before):
            if all(table.name.startswith("~") for table in layout.columns(connection, [schema])):
                connection.drop_schema(schema)

    @contextmanager
    def _explained(self, blueprint: Blueprint) -> Iterator[None]:
        try:
            yield
        except LostConnectionError:
            raise
        except AccessError as error:
            remedy = "Restore as the server's administrator"
            raise self._refusal(blueprint, "may not be written by this account", remedy) from error
        except (ValueError, *DATABASE_ERRORS) as error:
            cause = f"does not fit this server ({one_line(str(error))[:300]})"
            remedy = "Restore onto a server like the one that it came from"
            raise self._refusal(blueprint, cause, remedy) from error

    def _refusal(self, blueprint: Blueprint, cause: str, remedy: str) -> NeurojointError:
        return NeurojointError(
            f"Nothing was restored: {blueprint.name} {cause}. {remedy}, or pass "
            f"--leave-out {self._old_name(blueprint)}."
        )
