"""DataJoint's query expressions, quicker to fetch and without the restrictions that go wrong silently."""

import copy
import difflib
import json
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import datajoint as dj
import numpy as np
from datajoint.codecs import decode_attribute
from datajoint.condition import AndList, Not
from datajoint.expression import QueryExpression

from neurojoint.database.cascade import keys_sql
from neurojoint.database.definitions import definition_of
from neurojoint.errors import UsageError, unknown_name


class Query(QueryExpression):
    """A table, or a join or subquery that begins with one."""

    _ignored_names: frozenset[str] = frozenset()
    __objclass__ = object  # or help() asks DataJoint's own base classes for their key_source, and they raise

    @property
    def is_limited(self) -> bool:
        """Whether `dj.Top` has cut it to some rows."""
        return self._top is not None

    def matching(self, keys: Sequence[Mapping[str, Any]]) -> Any:
        """`self & keys`, for many keys that have the same names."""
        return restricted(self, keys_sql(self.connection, keys) if keys else "1 = 0")

    def join(self, other: Any, *arguments: Any, **options: Any) -> Any:
        with _namesakes_explained(self, other):
            return _as_query(super().join(other, *arguments, **options))

    def make_subquery(self) -> Any:
        return _as_query(super().make_subquery())

    def restrict(self, restriction: Any, semantic_check: bool = True) -> Any:
        # DataJoint ignores names that a table lacks, which turns a typo into "every row".
        attributes, ignored = self.heading.attributes, set()
        for name, value in _pairs_in(restriction):
            if name in attributes:
                _refuse_wrong_kind(attributes[name], value)
            else:
                ignored.add(name)
        for name in ignored:
            if not _is_known_column(name) and difflib.get_close_matches(
                name, self.heading.names, cutoff=0.75
            ):
                warnings.warn(
                    f"{unknown_name('column', name, self.heading.names)} It is ignored.", stacklevel=3
                )
        if isinstance(restriction, Not) and isinstance(restriction.restriction, Mapping | AndList):
            # DataJoint writes NOT (a) AND (b) for the negation of several conditions.
            restriction = Not(AndList([restriction.restriction]))
        with _namesakes_explained(self, restriction):
            result = super().restrict(restriction, semantic_check)
        if ignored:
            result = copy.copy(result)
            result._ignored_names = self._ignored_names | ignored
        return result

    def to_dicts(
        self, order_by: Any = None, limit: int | None = None, offset: int | None = None, squeeze: bool = False
    ) -> list[dict[str, Any]]:
        if order_by is None and self._top is None:
            order_by = "KEY"
        expression = self._apply_top(order_by, limit, offset)
        attributes = expression.heading.attributes
        names = list(attributes)
        rows = [dict(zip(names, row, strict=True)) for row in expression.cursor().fetchall()]
        for name, attribute in attributes.items():
            if decode := self._decoder(attribute, squeeze):
                for row in rows:
                    if row[name] is not None:
                        row[name] = decode(row[name])
        return rows

    def fetch1(self, *attributes: str, squeeze: bool = False) -> Any:
        if attributes:
            return super().fetch1(*attributes, squeeze=squeeze)
        rows = self.to_dicts(limit=None if self._top else 2, squeeze=squeeze)
        if len(rows) != 1:
            raise dj.DataJointError("fetch1 requires exactly one tuple in the input set.")
        return rows[0]

    def _decoder(self, attribute: Any, squeeze: bool) -> Callable[[Any], Any] | None:
        if attribute.codec and attribute.codec.name == "npy":
            reference = self.connection.store.reference
            return lambda value: reference(json.loads(value) if isinstance(value, str) else value)
        if attribute.codec or attribute.json or attribute.uuid:
            return lambda value: decode_attribute(attribute, value, squeeze, connection=self.connection)
        return bool if attribute.original_type == "bool" else None


def restricted(query: Any, *conditions: str) -> Any:
    """`query & condition` for SQL with subqueries, whose names DataJoint would look for in `query`."""
    result = copy.copy(query)
    result._restriction = AndList([*query.restriction, *conditions])
    return result


def _as_query(expression: Any) -> Query:
    expression.__class__ = Query
    return expression


def _pairs_in(restriction: Any) -> Iterator[tuple[str, Any]]:
    """The column names and values of its dictionaries."""
    if isinstance(restriction, Not):
        yield from _pairs_in(restriction.restriction)
    elif isinstance(restriction, Mapping):
        yield from ((str(name).split(".")[0], value) for name, value in restriction.items())
    elif isinstance(restriction, list | tuple):
        for part in restriction:
            yield from _pairs_in(part)


def _refuse_wrong_kind(attribute: Any, value: Any) -> None:
    """MySQL would convert one side, and match rows that were not meant."""
    name, sql_type = attribute.name, attribute.type.lower()
    if attribute.json or attribute.codec:
        return
    if isinstance(value, list | tuple | set | range) or isinstance(value, np.ndarray) and value.ndim:
        raise UsageError(
            f"{name} takes one value in a restriction. For any of several, write "
            f"[{{{name!r}: value}} for value in values]."
        )
    if isinstance(value, numbers.Number) and sql_type.startswith(("varchar", "char", "enum")):
        raise UsageError(f"{name} holds text. Write {str(value)!r}, in quotes.")
    if isinstance(value, str) and sql_type.startswith(("int", "bigint", "double")):
        try:
            float(value)
        except ValueError:
            raise UsageError(f"{name} holds numbers, and {value!r} is not one.") from None


@contextmanager
def _namesakes_explained(left: Any, right: Any) -> Iterator[None]:
    """DataJoint's own message blames a damaged database."""
    try:
        yield
    except dj.DataJointError as error:
        right = right.restriction if isinstance(right, Not) else right
        if "lineage missing" not in str(error) or not hasattr(right, "heading"):
            raise
        ours, theirs = left.heading.attributes, right.heading.attributes
        names = [
            name for name in ours if name in theirs and not (ours[name].lineage and theirs[name].lineage)
        ]
        raise dj.DataJointError(
            f"The two tables have unrelated columns named {', '.join(names)}. Drop them on one side with "
            f".proj(), or rename them, as in .proj(other_{names[0]}={names[0]!r})."
        ) from None


def _is_known_column(name: str, base: Any = Query) -> bool:
    """Whether any table has it: the key of one table is an ordinary restriction for another."""
    return any(
        (hasattr(table, "_heading") and table._heading is not None and name in definition_of(table).columns)
        or _is_known_column(name, table)
        for table in base.__subclasses__()
    )
