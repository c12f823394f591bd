"""What a table's `delete()` does."""

import warnings
from functools import partial
from typing import Any

from datajoint.utils import user_choice

from neurojoint.database.cascade import Keys
from neurojoint.database.definitions import master_of
from neurojoint.database.layout import TableName
from neurojoint.errors import UsageError, unknown_name
from neurojoint.lab import contents
from neurojoint.lab.changes import Outcome, changing
from neurojoint.lab.removal import Preview, Removal
from neurojoint.schemas.session import Session, SessionSource

_PART_RULES = ("enforce", "cascade", "ignore")


def delete_rows(table: Any, keys: Keys, ask: bool, part_integrity: str) -> int:
    """Gives the number of that table's rows that went."""

    def confirm(preview: Preview) -> bool:
        print("\n".join(preview.lines()))
        return user_choice("Delete them?", default="no") == "yes"

    if part_integrity not in _PART_RULES:
        raise unknown_name("part_integrity", part_integrity, _PART_RULES)
    if (master_of(table) or table) is SessionSource:
        raise UsageError("Remove a source, with its rows, by `neurojoint delete SESSION --source NUMBER`.")
    named, outcome = ", ".join("/".join(map(str, key.values())) for key in keys[:100]), Outcome()
    within = (
        partial(changing, outcome=outcome) if table in contents.tables() and table is not Session else None
    )
    deleted = Removal(table, keys, f"{table.__qualname__} {named}", part_integrity).run(
        confirm if ask else None, within
    )
    for note in outcome.notes:
        warnings.warn(note, stacklevel=4)
    share = deleted and deleted.tables.get(TableName.of(table))
    return share.rows if share else 0
