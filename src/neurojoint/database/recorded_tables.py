"""The tables of each format version, kept as text in format-N.txt beside this module.

A test holds the definitions to the newest record. Restore builds an older version's tables from its own, and
migrations take new tables and columns from theirs.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from datajoint.table import FreeTable

from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName
from neurojoint.database.tables.binding import declaring

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class RecordedTable:
    suffix: str  # of its schema
    name: str  # in SQL
    class_name: str
    definition: str
    among: dict[str, "RecordedTable"] = field(compare=False, repr=False)  # its version's tables, by class

    __hash__ = object.__hash__  # equal texts mean other columns in another version

    def on(self, connection: Connection) -> TableName:
        return TableName(connection.schema_name(self.suffix), self.name)


def record_path(version: int) -> Path:
    return FOLDER / f"format-{version}.txt"


def read(version: int) -> dict[str, RecordedTable]:
    return parse(record_path(version).read_text(encoding="utf-8"))


def parse(record: str) -> dict[str, RecordedTable]:
    tables: dict[str, RecordedTable] = {}
    for block in record.strip().split("\n\n"):
        title, _, definition = block.partition("\n")
        suffix, name, class_name = title.strip("[]").split()
        tables[class_name] = RecordedTable(suffix, name, class_name, definition, tables)
    return tables


class _Declarable(FreeTable):
    definition = ""
    class_name = "Recorded"


def declare(connection: Connection, tables: list[RecordedTable]) -> None:
    context: dict[str, Any] = {}
    for table in tables[0].among.values():
        declared = _Declarable(connection, connection.quote(*table.on(connection)))
        if table in tables:
            connection.create_schema(connection.schema_name(table.suffix))
            declared.definition = table.definition
            with declaring(connection):
                declared.declare(context)
        master, _, part = table.class_name.rpartition(".")
        if master:
            setattr(context[master], part, declared)
        else:
            context[part] = declared
