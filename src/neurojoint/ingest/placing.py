"""Places one reading among the other sources of its session, as a revision of the stored rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from neurojoint import records
from neurojoint.analysis import matching
from neurojoint.database.definitions import definition_of
from neurojoint.database.tables.base import PropertyPart
from neurojoint.database.tables.properties import value_columns
from neurojoint.ingest.identity import Identities, free_name
from neurojoint.lab import contents, outdated, sortings
from neurojoint.lab.contents import Contents, Row
from neurojoint.lab.revision import Revision, Said, StoredSession
from neurojoint.schemas import catalog
from neurojoint.schemas.ephys import Sorting, Unit
from neurojoint.schemas.imaging import Movie
from neurojoint.schemas.session import Event, EventType, Session, SourceFile

# What people mostly corrected by hand before corrections were logged.
_LABELS = {"cell_type", "region", "is_cell", "electrode_group", "indicator", "kind"}
_LABELS |= {"experimenter", "age", "session_description", "session_start"}


@dataclass(kw_only=True)
class Placing:
    stored: StoredSession
    number: int  # of the source
    record: records.Session
    tables: dict[Any, list[Row]]  # with places for ids
    parsed_files: list[int]
    away_files: list[int]  # stored ids of raw files that are not at hand
    retime: Callable[[Any], Any] | None  # takes a stored time to the source's new clock, if it has one
    is_same_recording: bool  # as that of another source, by the files' own word
    presume_edits: bool  # the files that format 1 read are unchanged, so a difference is a person's doing
    label: str  # for the notes of a further source

    def revision(self, hold: Callable[[Any], tuple[str, Any]]) -> tuple[Revision, list[str]]:
        """`hold` gives an array's checksum and what to store. Also returns notes for the report alone."""
        stored, others, arrays = self.stored, self.stored.others(self.number), {}
        own = stored.said.get(self.number, Said())
        presumed = self.presume_edits and own.is_assumed

        def checksum(array: Any) -> str:
            found, held = hold(array)
            arrays[found] = held
            return found

        rivals = self._find_parents(others)
        electrodes = contents.overlay(
            said.rows
            for number, said in sorted(stored.said.items())
            if number != self.number and (self.is_same_recording or rivals & said.rows[Sorting].keys())
        )
        identities = Identities(
            self.tables,
            stored,
            self.number,
            self.retime or (lambda times: times),
            electrodes=electrodes,
            deleted_from=outdated.deleted_from(stored.key) if presumed else None,
        )
        if stored.row:
            identities.assign()
        rows = contents.empty()
        for table, listed in self.tables.items():
            rows[table] = contents.plain_rows(table, listed, checksum)
        notes = identities.notes
        if stored.row:
            self._rename_apart(rows, own.rows, others, notes)
            self._keep_both_values(rows, checksum)
            _keep_what_is_away(rows, own.rows, self.away_files)
        self._add_notes(rows, notes)
        told = _presume_edits(own.rows, rows, identities.deleted) if presumed else []
        parsed = frozenset(identities.files.get(place, place) for place in self.parsed_files)
        said = Said(rows, self.record.recorded, parsed_files=parsed)
        reborn = {table: keys for table, keys in identities.reborn.items() if keys}
        return Revision(stored, self.number, said, arrays, reborn, self.retime), told

    def _find_parents(self, others: Contents) -> set[tuple]:
        """Other sources' sortings of the same cells. One whose very spikes these are is the parent."""
        rivals = set()
        for row in self.tables.get(Sorting, ()) if others[Sorting] else ():
            pairs = zip(self.tables[Unit], self.tables[Unit.Sorted], strict=True)
            trains = [unit["spike_times"] for unit, of in pairs if of["sorting"] == row["sorting"]]
            for (name,) in reversed(others[Sorting]):
                theirs = list(sortings.trains_of(others, name, self.stored.load).values())
                if row["parent_sorting"] == name or sortings.hold_same_cells(trains, theirs):
                    rivals.add((name,))
                    is_later = all(
                        (name,) not in said.rows[Sorting]
                        for n, said in self.stored.said.items()
                        if n > self.number
                    )
                    if is_later and not row["parent_sorting"] and matching.is_regrouping(trains, theirs):
                        row["parent_sorting"] = name
        return rivals

    def _rename_apart(self, rows: Contents, own: Contents, others: Contents, notes: list[str]) -> None:
        """Of series and the like that share a name with another source's, only equal ones are stored once."""
        for table in catalog.record_tables():
            column = definition_of(table).key[-1]
            if (
                table is EventType
                or contents.own_key(table) != [column]
                or definition_of(table).columns[column].kind != "text"
            ):
                continue
            taken, names = {name for (name,) in rows[table]}, {}
            for (given,), row in rows[table].items():

                def is_same(name: str, table: Any = table, row: Row = row, column: str = column) -> bool:
                    unnamed = {column: None, "is_main": None}
                    return table is not Sorting and row | unnamed == others[table][name,] | unnamed

                names[given] = free_name(table, given, own, self.stored, others, taken, is_same, notes)
            for child in contents.tables() if any(old != new for old, new in names.items()) else ():
                if child is table or any(parent is table for parent, _, _ in contents.links(child)):
                    renamed = [row | {column: names[row[column]]} for row in rows[child].values()]
                    rows[child] = {
                        tuple(row[name] for name in contents.own_key(child)): row for row in renamed
                    }

    def _keep_both_values(self, rows: Contents, checksum: Callable[[Any], str]) -> None:
        """Where an earlier source says something else of a shared row, this one's word is kept beside it."""
        earlier = contents.overlay(
            self.stored.said[n].rows for n in sorted(self.stored.said) if n < self.number
        )
        for table in contents.tables():
            for key in rows[table].keys() & earlier[table].keys():
                ours, theirs = rows[table][key], earlier[table][key]
                if issubclass(table, PropertyPart) and ours != theirs:
                    name = f"{key[-1][:140]} (source {self.number})"
                    rows[table][*key[:-1], name] = rows[table].pop(key) | {"name": name}
                elif hasattr(table, "Property"):
                    for column, value in ours.items():
                        is_text = isinstance(value, str) and column not in contents.array_columns(table)
                        if is_text and theirs.get(column, value) != value and not column.endswith("_name"):
                            owner = dict(zip(contents.own_key(table), key, strict=True))
                            extra = {
                                **owner,
                                "name": f"{column} (source {self.number})",
                                **value_columns(value),
                            }
                            rows[table.Property] |= contents.plain_rows(table.Property, [extra], checksum)

    def _add_notes(self, rows: Contents, notes: list[str]) -> None:
        texts = [*(row["note_text"] for row in rows[Session.Note].values()), *notes]
        texts = [f"{self.label}: {text}"[:4000] if self.number else text for text in dict.fromkeys(texts)]
        rows[Session.Note] = {
            (number,): {"note": number, "note_text": text} for number, text in enumerate(texts)
        }


def _keep_what_is_away(rows: Contents, earlier: Contents, files: list[int]) -> None:
    """A raw file that is not at hand has not changed, and nor has anything that was read from it."""
    gone = {SourceFile: {(file,) for file in files}}
    for table in contents.tables() if files else ():
        holders = {key for key, row in earlier[table].items() if row.get("file") in files}
        if table is Movie.File:
            gone[Movie] = {key[:1] for key in holders}
        elif table is not SourceFile:
            gone[table] = holders
    rest = contents.without(earlier, gone) if files else earlier
    for table in contents.tables():
        rows[table] |= {key: row for key, row in earlier[table].items() if key not in rest[table]}


def _of_undivided_type(rows: Contents, key: tuple, row: Row) -> tuple:
    """What a property of an event or its type says, also once `invalid_times` is `invalid_times/probeA`."""
    said = sorted((name, repr(value)) for name, value in row.items() if name not in ("event_type", "event"))
    return key[0].partition("/")[0], rows[Event].get(key[:-1], {}).get("start"), *said


def _presume_edits(base: Contents, rows: Contents, deleted: dict[Any, set[tuple]]) -> list[str]:
    """Makes `base` say what the files say of labels, so that the stored ones count as corrections."""
    count = 0
    for table in contents.tables():
        base[table] |= {key: rows[table][key] for key in deleted.get(table, ())}
        can_move = table is Event.Property or table is EventType.Property
        still_said = {_of_undivided_type(rows, key, row) for key, row in rows[table].items() if can_move}
        for key, row in list(base[table].items()):
            new = rows[table].get(key)
            if contents.is_one_value(table) and new is None:
                is_blank = table is Event.Property and row.get("value_text") == "null"  # Allen's "no number"
                if is_blank or can_move and _of_undivided_type(base, key, row) in still_said:
                    continue
                del base[table][key]
                count += 1
            for name in _LABELS if new else ():
                if name in row and new and row[name] != new.get(name):
                    row = {**row, name: new.get(name)}
                    base[table][key] = {column: value for column, value in row.items() if value is not None}
                    count += 1
    notes = []
    if count:
        notes.append(
            f"{count} stored value(s) differ from the unchanged files, and were kept as corrections made by "
            "hand. `neurojoint query Annotation` lists them, and `neurojoint annotate --undo` takes the "
            "files' values."
        )
    if names := [f"{len(keys)} of {table.__name__}" for table, keys in deleted.items()]:
        notes.append(f"Rows that had been deleted stay deleted: {', '.join(names)}.")
    return notes
