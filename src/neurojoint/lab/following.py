"""What else changes with a correction: units' regions, events' trials, and users' computed rows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from neurojoint.database import layout
from neurojoint.database.definitions import master_of
from neurojoint.database.layout import TableName
from neurojoint.database.rows import update_rows
from neurojoint.lab import contents, corrections, merging, removal, results
from neurojoint.lab.changes import Outcome
from neurojoint.lab.contents import Row
from neurojoint.lab.corrections import Edit
from neurojoint.lab.revision import TIMES, StoredSession
from neurojoint.schemas.ephys import Channel, Unit
from neurojoint.schemas.session import Event, EventType, Session, SourceFile, Trial


def follow(edits: Sequence[Edit], outcome: Outcome) -> None:
    """After the edits have been written, and before they are logged."""
    _follow_regions(edits)
    of_data = defaultdict(list)
    for edit in edits:
        if edit.before != edit.after and edit.column in (*TIMES, *contents.array_columns(edit.table)):
            of_data[edit.subject, edit.session].append(edit)
    for own in of_data.values():
        _follow_trials([edit for edit in own if edit.table is Trial])
        _drop_users_results(own, outcome)


def _follow_regions(edits: Sequence[Edit]) -> None:
    """A unit that had its peak channel's region keeps having it, unless its own was corrected."""
    moved = [edit for edit in edits if (edit.table, edit.column) == (Channel, "region")]
    if not moved:
        return
    corrected = {
        edit.place for edit in corrections.in_force(corrections.subjects(edit.owner for edit in moved))
    }
    own_word = corrected | {edit.place for edit in edits}
    by_channel = {(edit.subject, edit.session, edit.key[0]): edit for edit in moved}
    # Once a channel has been corrected, only the files can tell which units had its region.
    for owner in {
        (edit.subject, edit.session) for edit in moved if edit.logged_as or edit.place in corrected
    }:
        own_word |= {(*owner, Unit, key, "region") for key in _with_own_region(*owner)}
    changes = []
    for unit in Unit().matching([edit.owner for edit in moved]).proj("peak_channel", "region").to_dicts():
        edit = by_channel.get((unit["subject"], unit["session"], unit["peak_channel"]))
        is_corrected = (unit["subject"], unit["session"], Unit, (unit["unit"],), "region") in own_word
        if edit and unit["region"] == edit.before and not is_corrected:
            changes.append((edit.owner | {"unit": unit["unit"]}, {"region": edit.after}))
    update_rows(Session().connection, Unit, changes)


def _with_own_region(subject: str, session: str | None) -> list[tuple]:
    stored = StoredSession({"subject": subject, "session": session}, exists=True)
    said = contents.overlay(one.rows for _, one in sorted(stored.said.items()) if not one.is_assumed)
    return [
        key
        for key, unit in said[Unit].items()
        if unit.get("region") not in (None, said[Channel].get((unit.get("peak_channel"),), {}).get("region"))
    ]


def _follow_trials(edits: Sequence[Edit]) -> None:
    if not edits:
        return
    session = edits[0].owner
    rows, _ = contents.stored(session, [Trial, EventType, Event])
    former = dict(rows[Trial])
    for edit in (edit for edit in edits if edit.key in former):
        former[edit.key] = former[edit.key] | {str(edit.column): edit.before}
    links = merging.relinked(rows, former, {edit.cell for edit in corrections.in_force(session)})
    changes = ((contents.full_key(session, Event, key), {"trial": trial}) for key, trial in links.items())
    update_rows(Session().connection, Event, changes)


def _drop_users_results(edits: Sequence[Edit], outcome: Outcome) -> None:
    session = edits[0].owner
    if not (rows := users_results(session, [(edit.table, edit.key) for edit in edits])):
        return
    try:
        with Session().connection.all_or_nothing():
            outcome.dropped += named_shares(results.remove(session, rows))
    except removal.Needed as obstacle:
        outcome.notes.append(f"Rows of users' tables are outdated but stay: {obstacle}")


def named_shares(gone: list[removal.TableRows]) -> list[str]:
    return [f"{share.table}: {share.rows:,} of its rows" for share in gone if share.owner]


def users_results(session: Row, rows: Iterable[tuple[Any, tuple]]) -> list[tuple[TableName, list[Row]]]:
    """Users' computed rows that hang on these rows, whose data changes, or on their session."""
    changed = defaultdict(set)
    for table, key in rows:
        if table not in (Session.Note, SourceFile) and not table.__qualname__.endswith(".Property"):
            for owner in filter(None, (table, EventType if table is Event else master_of(table), Session)):
                changed[owner].add(key[: len(contents.own_key(owner))])
    by_name = {TableName.of(table): table for table in changed}
    roots = []
    for link in layout.foreign_keys(Session().connection) if changed else ():
        if (table := by_name.get(link.parent)) and removal.is_users_result(link.child):
            parents = (contents.full_key(session, table, own) for own in sorted(changed[table]))
            keys = [{own: parent[name] for own, name in link.columns.items()} for parent in parents]
            roots.append((link.child, keys))
    return roots
