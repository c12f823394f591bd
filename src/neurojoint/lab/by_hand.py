"""What a table's `annotate`, `undo`, `update1`, `insert` and `delete_quick` do."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from neurojoint.database.definitions import definition_of, master_of
from neurojoint.errors import UsageError
from neurojoint.lab import annotating, contents, corrections, following
from neurojoint.lab.changes import Outcome, changing
from neurojoint.lab.corrections import Edit
from neurojoint.lab.edits import stored_rows
from neurojoint.schemas.session import Session, SourceFile, Subject


def annotate(query: Any, values: Mapping[str, Any]) -> str | None:
    if not (keys := query.keys()):
        raise UsageError(
            f"No {type(query).__qualname__} row matches, so nothing was annotated. Check the restriction."
        )
    done = annotating.annotate(type(query), [(keys, values)], typed=False)
    _warn(done)
    return done.annotation


def undo(log: Any) -> int:
    done = annotating.undo(log)
    _warn(done)
    return len(done.edits)


def update(table: Any, row: Any, run: Callable[[], None]) -> None:
    """Lets DataJoint do its work, and logs what that changed."""
    names = definition_of(table).key
    is_data = (
        table in contents.tables()
        and table not in (SourceFile, Session.Note)
        or (master_of(table) or table) is Subject
    )
    if not (is_data and isinstance(row, Mapping) and row.keys() >= set(names)):
        return run()
    key, outcome = (
        {name: getattr(row[name], "item", lambda name=name: row[name])() for name in names},
        Outcome(),
    )
    with changing([key] * ("session" in key), outcome):
        before = next(iter(stored_rows(table, [key]).values()), {})
        run()
        (after,) = stored_rows(table, [key]).values()
        edit = partial(
            Edit,
            key["subject"],
            key.get("session"),
            table,
            tuple(after[name] for name in contents.own_key(table)),
        )
        if contents.is_one_value(table):
            edits = [edit(None, before, after)]
        else:
            edits = [edit(name, before.get(name), after.get(name)) for name in contents.columns(table)]
        edits = [one for one in edits if one.before != one.after]
        following.follow(edits, outcome)
        corrections.log(edits + annotating.settle_mains(edits, outcome))
    _warn(outcome)


def change(table: Any, rows: Any, run: Callable[[], Any]) -> Any:
    """Inserts or deletes these rows. The next ingest finds that, and keeps it so."""
    if table not in contents.tables() or table is Session:
        return run()
    if hasattr(rows, "proj"):
        rows = rows.keys()
    elif hasattr(rows, "reset_index"):
        rows = rows.reset_index().to_dict("records")
    elif not hasattr(rows, "__len__"):
        return run()  # the path of a CSV file; `check` finds the results that it outdates
    named = (
        row
        if isinstance(row, Mapping) or hasattr(row, "dtype") and row.dtype.names
        else dict(zip(("subject", "session"), row, strict=False))
        for row in rows
    )
    outcome = Outcome()
    with changing(({name: str(row[name]) for name in ("subject", "session")} for row in named), outcome):
        answer = run()
    _warn(outcome)
    return answer


def _warn(outcome: Outcome) -> None:
    for note in outcome.notes:
        warnings.warn(note, stacklevel=5)
