"""A restricted table as a DataFrame of names from across the lab."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from neurojoint.database.definitions import definition_of
from neurojoint.database.tables.base import Table
from neurojoint.errors import UsageError
from neurojoint.queries.caveats import IncompleteAnswer
from neurojoint.queries.choosing import Choice, refuse_upstream_names
from neurojoint.queries.selection import Selection

_MOST_SESSIONS_APART = 10  # of more, one query for all is quicker


def to_frame(query: Any, names: Sequence[str]) -> pd.DataFrame:
    if not all(isinstance(name, str) for name in names):
        raise UsageError("to_frame takes names one by one, as in to_frame('species', 'firing_rate').")
    refuse_upstream_names(query)
    table: Any = type(query)
    choice, key = Choice(query), list(query.primary_key)
    choice.refuse_unknown(table.__qualname__)
    query, names = choice.plain, [name.strip() for listed in names for name in listed.split(",")]
    if not (isinstance(query, Table) and key == list(definition_of(table).key)):
        if lacking := [name for name in names if name not in query.heading.names]:
            raise UsageError(
                f"This join or projection has no column {lacking[0]!r}. For names from other tables, "
                "restrict one table by it, as in (nj.Unit & joined.proj()).to_frame(...)."
            )
        columns = list(dict.fromkeys([*key, *(names or query.heading.names)]))
        return pd.DataFrame(query.proj(*columns).to_dicts(), columns=columns)
    names = names or Selection(table).default_columns(for_reading=True)
    columns = list(dict.fromkeys([*key, *names]))
    keys = [tuple(row[name] for name in key) for row in query.proj().to_dicts()]
    found = {
        tuple(row[name] for name in key): row
        for conditions in _scopes(key, keys)
        for row in Selection(table, conditions, all_units=True).rows(columns)
    }
    for line in Selection(table, all_units=True, within=query).caveats(names).lines():
        warnings.warn(line, IncompleteAnswer, stacklevel=4)
    return pd.DataFrame([found[one] for one in keys], columns=columns)


def _scopes(key: list[str], keys: list[tuple]) -> list[list[str]]:
    """Conditions that together cover these rows and not too many others."""
    for depth in (2, 1):
        owners = {one[:depth] for one in keys}
        if key[:depth] == ["subject", "session"][:depth] and 0 < len(owners) <= _MOST_SESSIONS_APART:
            return [[f"{name}=='{value}'" for name, value in zip(key, one, strict=False)] for one in owners]
    return [[]]
