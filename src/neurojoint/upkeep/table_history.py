"""Today's tables in the form of a record. `python -m neurojoint.upkeep.table_history` writes it."""

import re
from typing import Any

from neurojoint.database import metadata, recorded_tables
from neurojoint.database.definitions import definition_of
from neurojoint.database.recorded_tables import RecordedTable
from neurojoint.schemas import catalog


def current_record() -> str:
    return "\n".join(
        f"[{suffix} {table.table_name} {table.__qualname__}]\n{_standalone_definition(table)}\n"
        for suffix, schema in catalog.SCHEMAS.items()
        for table in catalog.tables_in(schema)
    )


def _standalone_definition(table: Any) -> str:
    """With every parent called by its class's name, whatever the table's module calls it."""
    text = "\n".join(" ".join(line.split()) for line in table.definition.splitlines() if line.strip())
    for parent in definition_of(table).parents:
        text = re.sub(
            rf"(?m)^(-> (?:\[nullable\] )?){parent.written_as}\b", rf"\1{parent.table.__qualname__}", text
        )
    return text


def tables_of(version: int) -> list[RecordedTable]:
    is_current = version == metadata.FORMAT_VERSION
    return list(
        (recorded_tables.parse(current_record()) if is_current else recorded_tables.read(version)).values()
    )


def write_record() -> None:
    recorded_tables.record_path(metadata.FORMAT_VERSION).write_text(current_record(), encoding="utf-8")


if __name__ == "__main__":
    write_record()
