"""Keeps one main among rival sortings and among positions, and passes corrections on to the main sorting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from neurojoint.analysis import matching
from neurojoint.errors import UsageError
from neurojoint.lab import contents, sortings
from neurojoint.lab.changes import Outcome
from neurojoint.lab.contents import Row
from neurojoint.lab.corrections import Edit
from neurojoint.lab.edits import CORRECTABLE
from neurojoint.lab.revision import StoredSession
from neurojoint.schemas.ephys import Sorting, Unit
from neurojoint.schemas.session import Position

_PASSED_ON = {Unit: CORRECTABLE[Unit], Unit.Sorted: ("unit_label",), Unit.Property: (None,)}


def consequences(edits: Sequence[Edit], outcome: Outcome) -> Iterator[Edit]:
    """Of edits that have been written: the rivals of a new main give way, and a curation to its parent."""
    chosen = {edit.place for edit in edits if edit.column == "is_main" and edit.after}
    for edit in edits:
        is_chosen = replace(edit, column="is_main").place in chosen
        if edit.table not in (Sorting, Position) or edit.column != (
            "is_main" if is_chosen else "parent_sorting"
        ):
            continue
        (name,), rivals = edit.key, main_rivals(edit)
        losers, winner = (rivals, name) if is_chosen or not rivals else ([name], rivals[0])
        for loser in losers:
            giving_way = replace(edit, key=(loser,), column="is_main", before=True, after=False)
            if giving_way.place in chosen:
                what = "hold the same cells" if edit.table is Sorting else "are positions of one session"
                raise UsageError(f"Nothing was annotated: {name} and {loser} {what}. Make one the main one.")
            yield giving_way
        if edit.table is Sorting and (is_chosen or losers):
            yield from passed_on(edit.owner, winner, losers, outcome)


def main_rivals(edit: Edit) -> list[str]:
    """The others that are main beside the row that the edit is about, and must not be."""
    table, (name,) = edit.table, edit.key
    rows, arrays = contents.stored(edit.owner, [table] if table is Position else [Sorting, Unit, Unit.Sorted])
    by_checksum = {array.identity: array for array in arrays.values()}
    mains = [other for (other,), row in rows[table].items() if row["is_main"]]
    return [
        other
        for other in mains
        if name in mains
        and other != name
        and (table is Position or sortings.are_rivals(rows, lambda one: by_checksum[one].load(), name, other))
    ]


def passed_on(session: Row, main: str, former: list[str], outcome: Outcome) -> Iterator[Edit]:
    """Gives each cell of `main` the last thing said of it in any sorting. `former` were main until now."""
    stored = StoredSession(session, exists=True)
    rows = stored.rows
    said = [
        edit
        for edit in (*stored.unlogged_edits()[1], *stored.edits)
        if edit.column in _PASSED_ON.get(edit.table, ()) and edit.key[:1] in rows[Unit.Sorted]
    ]
    sorting_of = {edit.key[0]: rows[Unit.Sorted][edit.key[:1]]["sorting"] for edit in said}
    new = sortings.trains_of(rows, main, stored.load)
    successors = {unit: unit for unit in new}
    for other in set(sorting_of.values()) - {main}:
        old = sortings.trains_of(rows, other, stored.load)
        pairs = matching.match_trains(list(old.values()), list(new.values()))
        successors |= {list(old)[a]: list(new)[b] for a, b in pairs.items()}
    last = {
        (edit.table, (successors[edit.key[0]], *edit.key[1:]), edit.column): edit
        for edit in said
        if edit.key[0] in successors
    }
    has_own = {edit.cell for edit in said}
    for (table, key, column), edit in last.items():
        theirs, ours = rows[table].get(edit.key), rows[table].get(key)
        if column:
            before, after = ((row or {}).get(column) for row in (ours, theirs))
        elif any("value_array" in (row or {}) for row in (ours, theirs)):
            continue  # made from that train, and no label
        else:
            before, after = ours, theirs and theirs | {"unit": key[0]}
        if before != after or (after is not None and (table, key, column) not in has_own):
            yield replace(edit, key=key, before=before, after=after, logged_as=None)
    if stranded := sorted(
        unit for unit, name in sorting_of.items() if name in former and unit not in successors
    ):
        outcome.notes.append(
            f"The corrected units {', '.join(map(str, stranded))} have no counterpart in the new "
            "main sorting. Their corrections stay with the old one."
        )
