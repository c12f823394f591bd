"""The tables of each format version, kept as text in format-N.txt beside this module.

A test holds the definitions to the newest record, and restore builds an older version's tables from its own.
`python -m neurojoint.upkeep.table_history` writes the newest.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datajoint.table import FreeTable

from neurojoint.database import metadata
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of, master_of
from neurojoint.database.layout import TableName
from neurojoint.schemas import catalog

FOLDER = Path(__file__).parent
_REFERENCE = r"^(-> ?(?:\[nullable\] ?)?)([\w.]+?)(?=\.proj\(| |#|$)"


@dataclass(frozen=True)
class RecordedTable:
    suffix: str  # of its schema
    name: str  # in SQL
    class_name: str
    definition: str

    def on(self, connection: Connection) -> TableName:
        return TableName(connection.schema_name(self.suffix), self.name)


def current_tables() -> list[RecordedTable]:
    return [
        RecordedTable(suffix, _sql_name(table), table.__qualname__, _standalone_definition(table))
        for suffix, schema in catalog.SCHEMAS.items()
        for table in catalog.tables_in(schema)
    ]


def _sql_name(table: Any) -> str:
    if master := master_of(table):
        table._master = master  # otherwise a part has no name until a database is open
    return table.table_name


def _standalone_definition(table: Any) -> str:
    """With every parent called by its class's name, whatever the table's module calls it."""
    parents = iter(definition_of(table).parents)
    lines = [" ".join(line.split()) for line in table.definition.splitlines() if line.strip()]
    return "\n".join(
        re.sub(_REFERENCE, lambda match: match[1] + next(parents).table.__qualname__, line) for line in lines
    )


def record_path(version: int) -> Path:
    return FOLDER / f"format-{version}.txt"


def write_record() -> None:
    blocks = (f"[{one.suffix} {one.name} {one.class_name}]\n{one.definition}\n" for one in current_tables())
    record_path(metadata.FORMAT_VERSION).write_text("\n".join(blocks), encoding="utf-8")


def recorded_tables(version: int) -> list[RecordedTable]:
    tables = []
    for block in record_path(version).read_text(encoding="utf-8").strip().split("\n\n"):
        title, _, definition = block.partition("\n")
        suffix, name, class_name = title.strip("[]").split()
        tables.append(RecordedTable(suffix, name, class_name, definition))
    return tables


def tables_of(version: int) -> list[RecordedTable]:
    return current_tables() if version == metadata.FORMAT_VERSION else recorded_tables(version)


def column_names(table: RecordedTable, among: list[RecordedTable], *, key_only: bool = False) -> set[str]:
    names: set[str] = set()
    for line in (table.definition.partition("\n---")[0] if key_only else table.definition).splitlines():
        if link := re.match(_REFERENCE, line):
            parent = next(one for one in among if one.class_name == link[2])
            renamed = {old: new for new, old in re.findall(r"(\w+) ?= ?['\"](\w+)", line.partition("#")[0])}
            names |= {renamed.get(name, name) for name in column_names(parent, among, key_only=True)}
        elif column := re.match(r"(\w+) ?[=:]", line):
            names.add(column[1])
    return names


class _Declarable(FreeTable):
    definition = ""
    class_name = "Recorded"


def declare(connection: Connection, tables: list[RecordedTable]) -> None:
    context: dict[str, Any] = {}
    for table in tables:
        connection.create_schema(connection.schema_name(table.suffix))
        declared = _Declarable(connection, connection.quote(*table.on(connection)))
        declared.definition = table.definition
        declared.declare(context)
        master, _, part = table.class_name.rpartition(".")
        if master:
            setattr(context[master], part, declared)
        else:
            context[part] = declared


if __name__ == "__main__":
    write_record()
