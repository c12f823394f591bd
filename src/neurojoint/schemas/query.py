"""DataJoint's query expressions, quicker to fetch and without the restrictions that go wrong silently."""

from __future__ import annotations

import copy
import difflib
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import datajoint as dj
from datajoint.codecs import decode_attribute
from datajoint.condition import AndList, Not
from datajoint.expression import QueryExpression

from neurojoint.database.definitions import definition_of
from neurojoint.errors import unknown_name


class Query(QueryExpression):
    """A table, or a join or subquery that begins with one."""

    _ignored_names: frozenset[str] = frozenset()

    def join(self, *arguments: Any, **options: Any) -> Any:
        return _as_query(super().join(*arguments, **options))

    def make_subquery(self) -> Any:
        return _as_query(super().make_subquery())

    def restrict(self, restriction: Any, semantic_check: bool = True) -> Any:
        # DataJoint ignores names that a table lacks, which turns a typo into "every row".
        ignored = _names_in(restriction) - set(self.heading.names)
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


def _as_query(expression: Any) -> Query:
    expression.__class__ = Query
    return expression


def _names_in(restriction: Any) -> set[str]:
    if isinstance(restriction, Not):
        return _names_in(restriction.restriction)
    if isinstance(restriction, Mapping):
        return {str(name).split(".")[0] for name in restriction}
    if isinstance(restriction, list | tuple):
        return set().union(*map(_names_in, restriction))
    return set()


def _is_known_column(name: str, base: Any = Query) -> bool:
    """Whether any table has it: the key of one table is an ordinary restriction for another."""
    return any(
        (hasattr(table, "_heading") and table._heading is not None and name in definition_of(table).columns)
        or _is_known_column(name, table)
        for table in base.__subclasses__()
    )
