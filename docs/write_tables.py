"""Writes docs/tables.md and its diagram from the tables' definitions."""

from pathlib import Path

from neurojoint.database.definitions import definition_of, master_of
from neurojoint.database.tables.base import PropertyPart
from neurojoint.schemas import catalog
from neurojoint.web.diagram import schema_diagram

INTRODUCTION = """\
# Tables

<!-- Written by write_tables.py from the definitions. -->

![The tables and what each depends on](images/tables.svg)

Key columns are in **bold**, and `?` marks one that can be null. An `array` is a file in the store. In SQL,
the schemas' names begin with the lab's prefix, `neurojoint` by default.

A table with *properties* has a part such as `Unit.Property` (`unit__property` in SQL) for the source's
open-ended fields. Besides its owner's key, it has these columns:
"""


def columns_of(table, inherited=()):
    lines = ["| column | type | meaning |", "|---|---|---|"]
    for column in definition_of(table).columns.values():
        if column.name not in inherited:
            kind = " or ".join(column.choices) or column.kind
            name = f"**`{column.name}`**" if column.in_key else f"`{column.name}`"
            meaning = column.comment.replace("|", "\\|").replace("*", "\\*")
            lines.append(f"| {name} | {kind}{'?' * column.nullable} | {meaning} |")
    return "\n".join(lines) + "\n"


def section(table, schema):
    definition, master = definition_of(table), master_of(table)
    inherited = [name for parent in definition.parents for name in parent.columns if name in definition.key]
    facts = [f"{definition.comment.rstrip('.')}.", f"In SQL: `{schema}.{table.table_name}`."]
    if inherited:
        facts.append("Its key includes " + ", ".join(f"`{name}`" for name in dict.fromkeys(inherited)) + ".")
    if hasattr(table, "Property"):
        facts.append("It has properties.")
    heading = "####" if master else "###"
    return f"{heading} {table.__qualname__}\n\n{' '.join(facts)}\n\n{columns_of(table, inherited)}"


def manual():
    example = catalog.find_table("Session.Property")
    parts = [INTRODUCTION, columns_of(example, ("subject", "session"))]
    for suffix, schema in catalog.SCHEMAS.items():
        parts.append(f"## The schema `neurojoint_{suffix}`\n")
        for table in catalog.tables_in(schema):
            if not issubclass(table, PropertyPart):
                parts.append(section(table, f"neurojoint_{suffix}"))
    return "\n".join(parts)


def files():
    folder = Path(__file__).parent
    return {folder / "tables.md": manual(), folder / "images" / "tables.svg": schema_diagram() + "\n"}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
