"""The one place where tables reach upward. Each operation is imported when it is first called."""

from functools import partial
from typing import Any

from neurojoint.database.tables.registry import OPERATIONS


def _where(*arguments: Any) -> Any:
    from neurojoint.queries.selection import where

    return where(*arguments)


def _plot(*arguments: Any, **options: Any) -> Any:
    from neurojoint.plots.kinds import plot_table

    return plot_table(*arguments, **options)


def _delete(*arguments: Any) -> int:
    from neurojoint.lab.deleting import delete_rows

    return delete_rows(*arguments)


def _annotating(name: str, *arguments: Any) -> Any:
    from neurojoint.lab import by_hand

    return getattr(by_hand, name)(*arguments)


OPERATIONS.update(where=_where, plot=_plot, delete=_delete)
OPERATIONS.update({name: partial(_annotating, name) for name in ("annotate", "undo", "update", "insert")})
