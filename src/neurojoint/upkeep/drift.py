"""Where the server's tables differ from their definitions."""

import re
from collections.abc import Iterator
from typing import Any

from neurojoint.database import layout
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.layout import ForeignKey, LiveColumn, TableName
from neurojoint.lab import views
from neurojoint.schemas import catalog


def schema_drift(connection: Connection) -> dict[TableName, list[str]]:
    """The tables and views that differ, each with its differences in words."""
    schemas = [connection.schema_name(suffix) for suffix in catalog.SCHEMAS]
    live = layout.columns(connection, schemas)
    primary_keys, foreign_keys = layout.primary_keys(connection), layout.foreign_keys(connection)
    drift = {}
    for table in catalog.all_tables():
        name = TableName.of(table)
        if name not in live:
            drift[name] = ["the table is missing"]
            continue
        drift[name] = [
            *_column_differences(table, live.pop(name)),
            *_key_differences(table, primary_keys.get(name, []), foreign_keys),
        ]
    drift |= {name: ["the table is not one of neurojoint's"] for name in live if name.name[0] != "~"}
    queues = set(map(catalog.job_table_name, catalog.computed_tables()))
    drift |= {name: ["the job table is missing"] for name in sorted(queues - live.keys())}
    schema = connection.schema_name(views.SUFFIX)
    absent = {TableName(schema, name) for name in views.names(connection)} - layout.views(
        connection, [schema]
    )
    drift |= {name: ["the view is missing"] for name in sorted(absent)}
    return {name: differences for name, differences in drift.items() if differences}


def _column_differences(table: Any, live: dict[str, LiveColumn]) -> Iterator[str]:
    defined = definition_of(table).columns
    for name, column in defined.items():
        expected = LiveColumn(re.sub(r"',\s+'", "','", column.type), column.nullable)
        if name not in live:
            yield f"the column {name} is missing"
        elif live[name] != expected:
            yield f"the column {name} is {_described(live[name])}, not {_described(expected)}"
    yield from (f"the column {name} has been added" for name in live if name not in defined)


def _described(column: LiveColumn) -> str:
    return ("nullable " if column.nullable else "") + column.type


def _key_differences(table: Any, primary_key: list[str], foreign_keys: list[ForeignKey]) -> Iterator[str]:
    definition, name = definition_of(table), TableName.of(table)
    if primary_key != definition.key:
        yield f"the primary key is ({', '.join(primary_key)}), not ({', '.join(definition.key)})"
    defined = [ForeignKey(name, TableName.of(parent.table), parent.columns) for parent in definition.parents]
    live = [key for key in foreign_keys if key.child == name]
    yield from (f"the foreign key to {key.parent} is missing" for key in defined if key not in live)
    yield from (f"a foreign key to {key.parent} has been added" for key in live if key not in defined)
