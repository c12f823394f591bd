"""Jobs for tables that have DataJoint's own base classes, as members' tables do."""

import inspect
from collections.abc import Callable
from typing import Any

from datajoint.jobs import Job

from neurojoint.database.blueprints import Column


class KeyedJobs(Job):
    """DataJoint's own job table, which it cannot declare for every key that a table may inherit."""

    def __init__(self, table: Any, key: list[Column]) -> None:
        self._key_types = [(column.name, _key_type(column)) for column in key]
        super().__init__(table)

    def _get_fk_derived_pk_attrs(self) -> list[tuple[str, str]]:
        return self._key_types


def _key_type(column: Column) -> str:
    if column.choices:
        return f"varchar({max(1, *map(len, column.choices))})"
    size = f"({','.join(map(str, column.size))})" if column.size else ""
    return column.type.replace("timestamp", "datetime") + size


def make_one(table: Any, key: dict[str, Any], before_commit: Callable[[], None]) -> bool:
    """One step of DataJoint's `populate()` for a table's class. False if the result was there already."""
    instance = table()
    make = instance.make

    def checked(key: dict[str, Any]) -> None:
        make(key)
        before_commit()

    if not inspect.isgeneratorfunction(make):  # else DataJoint fetches the inputs again and compares them
        instance.make = checked
    return instance._populate1(key, None, suppress_errors=False, return_exception_objects=False)
