"""The properties by which a record says what it is; records/known_properties.py has their names."""

from typing import Any

from neurojoint.schemas.derived.inputs import Key
from neurojoint.schemas.session import session_of


def said_of(table: Any, key: Key, name: str) -> dict[str, str]:
    """One property of a session's rows of `table`, as text, by the last column of their key."""
    rows = (table.Property & session_of(key) & {"name": name}).proj("value_text", "value_number").to_dicts()
    return {
        row[table.primary_key[-1]]: row["value_text"] or f"{row['value_number'] or 0:.15g}" for row in rows
    }


def says_nothing(table: Any, name: str, but: str | None = None) -> str:
    """SQL: the row `t` of `table` lacks the property, or has the value `but`."""
    same = " AND ".join(f"said.{column} = t.{column}" for column in table.primary_key)
    differs = "1 = 1" if but is None else f"COALESCE(said.value_text, '') <> '{but}'"
    return f"""NOT EXISTS (SELECT 1 FROM {table.Property.full_table_name} said
        WHERE {same} AND said.name = '{name}' AND {differs})"""
