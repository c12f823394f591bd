"""What a session should hold after one of its sources has changed.

Three states are compared: what the sources said before, what they say now, and what is stored. Where the
stored rows differ from the first, a person has been at work, and that stands.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from neurojoint.analysis.trial_links import trials_at
from neurojoint.lab import contents
from neurojoint.lab.contents import Contents, Row
from neurojoint.lab.corrections import Cell, Edit
from neurojoint.schemas.ephys import Channel, Sorting, Unit
from neurojoint.schemas.session import Event, EventType, Position, Session, Trial

# These follow from the other rows, so `settle` sets them.
SETTLED = {(EventType, "n_events"), (Event, "trial"), (Position, "is_main"), (Sorting, "is_main")}


def composed(sources: Sequence[Contents], stored: Contents, pinned: set[Cell]) -> Contents:
    """The sources' rows together. A unit that had its channel's region follows a correction of that."""
    whole = contents.overlay(sources)
    notes = dict.fromkeys(row["note_text"] for source in sources for row in source[Session.Note].values())
    whole[Session.Note] = _numbered(notes)
    for key, unit in whole[Unit].items():
        channel = (unit.get("peak_channel"),)
        if len(sources) > 1 and "region" not in unit:  # a sorter's files name none, but share the channels
            unit = whole[Unit][key] = _with(unit, region=whole[Channel].get(channel, {}).get("region"))
        is_corrected = (Channel, channel, "region") in pinned and channel in stored[Channel]
        if is_corrected and unit.get("region") == whole[Channel].get(channel, {}).get("region"):
            whole[Unit][key] = _with(unit, region=stored[Channel][channel].get("region"))
    return whole


def unlogged_edits(session: Row, before: Contents, stored: Contents, pinned: set[Cell]) -> Iterator[Edit]:
    """Those made in plain SQL or DataJoint. Rows that were deleted that way simply stay deleted."""
    for table in contents.tables():
        is_whole = contents.is_one_value(table)
        for key, row in stored[table].items():
            said = before[table].get(key)
            if said == row or table is Session.Note:
                continue
            if is_whole:
                changes: list[tuple] = [(None, said, row)]
            else:
                names = [name for name in contents.columns(table) if said and said.get(name) != row.get(name)]
                changes = [(name, (said or {}).get(name), row.get(name)) for name in names]
            for column, old, new in changes:
                if (table, key, column) not in pinned and (table, column) not in SETTLED:
                    yield Edit(session["subject"], session["session"], table, key, column, old, new)


def merged(before: Contents, after: Contents, stored: Contents, pinned: set[Cell]) -> Contents:
    final, absent, columns_of = contents.empty(), {}, defaultdict(list)
    for table, key, column in pinned:
        columns_of[table, key].append(column)
    for table in contents.tables():
        old, new, current = before[table], after[table], stored[table]
        for key in dict.fromkeys([*current, *new]):
            kept: Any = columns_of.get((table, key), ())
            if None in kept or key not in new:
                row = current.get(key) if None in kept or key not in old else None
            elif key not in current:
                row = None if key in old else new[key]
            else:
                row = _with(new[key], **{name: current[key].get(name) for name in kept}) if kept else new[key]
            if row is not None:
                final[table][key] = row
        absent[table] = (current.keys() | new.keys()) - final[table].keys()
    said = {row["note_text"] for row in before[Session.Note].values()}
    own_notes = [row for row in stored[Session.Note].values() if row["note_text"] not in said]
    notes = dict.fromkeys(row["note_text"] for row in (*after[Session.Note].values(), *own_notes))
    final[Session.Note], absent[Session.Note] = _numbered(notes), set()
    return contents.without(final, absent)


def settle(
    final: Contents,
    said: Contents,
    sources: Sequence[Contents],
    pinned: set[Cell],
    are_rivals: Callable[[str, str], bool],
) -> dict[str, str]:
    """Sets the SETTLED columns. Gives each sorting that had to yield to another, with that one."""
    counts = Counter(event_type for event_type, _ in final[Event])
    final[EventType] = {key: row | {"n_events": counts[key[0]]} for key, row in final[EventType].items()}
    for source in sources if len(sources) > 1 else ():
        _link_events(final, source, pinned)
    for key, trial in relinked(final, said[Trial], pinned).items():
        final[Event][key] = _with(final[Event][key], trial=trial)
    _choose_mains(final, Position, sources, pinned, lambda *_: True)
    return _choose_mains(final, Sorting, sources, pinned, are_rivals)


def _link_events(final: Contents, source: Contents, pinned: set[Cell]) -> None:
    """A source's events that are in none of its own trials fall into those of the others."""
    trials = [row for key, row in final[Trial].items() if key not in source[Trial]]
    keys = [key for key in source[Event] if key in final[Event] and "trial" not in final[Event][key]]
    for key, trial in _trials_holding(final, keys if trials else [], trials).items():
        if trial is not None and (Event, key, "trial") not in pinned:
            final[Event][key] = final[Event][key] | {"trial": trial}


def relinked(rows: Contents, former: dict[tuple, Row], pinned: set[Cell]) -> dict[tuple, int | None]:
    """The new trial of each event that had its trial by its time, now that trials differ from `former`."""
    now, before = list(rows[Trial].values()), [former.get(key, row) for key, row in rows[Trial].items()]
    if before == now:
        return {}
    keys = [key for key in rows[Event] if not pinned & {(Event, key, "trial"), (Event, key, None)}]
    old, new = (_trials_holding(rows, keys, trials) for trials in (before, now))
    return {key: new[key] for key in keys if rows[Event][key].get("trial") == old[key] != new[key]}


def _trials_holding(rows: Contents, events: list[tuple], trials: list[Row]) -> dict[tuple, int | None]:
    spans, by_type, found = [(row.get("start"), row.get("stop")) for row in trials], defaultdict(list), {}
    for key in events:
        by_type[key[:1]].append(key)
    for event_type, keys in by_type.items():
        own = [rows[Event][key] for key in keys]
        starts, stops = (np.array([row.get(name) for row in own], np.float64) for name in ("start", "stop"))
        is_long = rows[EventType][event_type]["kind"] in ("state", "epoch")
        for key, place in zip(keys, trials_at(starts, spans, stops if is_long else None), strict=True):
            found[key] = trials[place]["trial"] if place >= 0 else None
    return found


def _choose_mains(
    final: Contents,
    table: Any,
    sources: Sequence[Contents],
    pinned: set[Cell],
    are_rivals: Callable[[str, str], bool],
) -> dict[str, str]:
    """Of rivals, the main one is a person's choice, else that of the earliest source."""
    rows = final[table]
    order = {key: place for place, source in reversed(list(enumerate(sources))) for key in source[table]}

    def rank(key: tuple) -> tuple:
        is_pinned, is_main = (table, key, "is_main") in pinned, rows[key]["is_main"]
        return not is_main, is_pinned != is_main, order.get(key, len(sources))

    def must_yield(key: tuple, main: tuple) -> bool:
        if table is Sorting and order.get(main) == order.get(key):
            if not rows[key]["is_main"]:
                return True
            if (table, main, "is_main") not in pinned:
                return False  # between its own, a source has decided
        return are_rivals(main[0], key[0])

    mains: list[tuple] = []
    yielded = {}
    for key in sorted(rows, key=rank):
        if rival := next((main for main in mains if must_yield(key, main)), None):
            yielded[key[0]] = rival[0]
        else:
            mains.append(key)
    final[table] = {key: row | {"is_main": key in mains} for key, row in rows.items()}
    return yielded


def _numbered(notes: Any) -> dict[tuple, Row]:
    return {(number,): {"note": number, "note_text": text} for number, text in enumerate(notes)}


def _with(row: Row, **changes: Any) -> Row:
    return {name: value for name, value in (row | changes).items() if value is not None}
