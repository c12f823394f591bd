"""Imports terms from a table, such as the Allen atlas's structure tree."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError, UsageError
from neurojoint.fileio.spreadsheets import Sheet, Style, read_sheet
from neurojoint.lab import terms

_ACRONYMS = ("acronym", "abbreviation")
_NAMES = ("term", "name", "full structure name", "safe_name")
_SYNONYMS = ("synonyms", "synonym")
_IDS = ("id", "structure_id")
_PARENT_IDS = ("parent_structure_id", "parent_id")
_PARENTS = ("broader", "broader term", "parent", "parent_acronym")
_PATHS = ("structure_id_path",)


@dataclass(frozen=True)
class _Entry:
    line: int
    acronym: str | None
    names: list[str]
    synonyms: list[str]
    id: str | None
    parent_id: str | None
    parent: str | None  # an id or a spelling

    @property
    def spellings(self) -> list[str]:
        return list(filter(None, (self.acronym, *self.names, *self.synonyms)))


def import_terms(path: Path, field: str, style: Style) -> tuple[terms.Additions, list[str]]:
    """Gives notes too. A row whose acronym or full name is known already is that term."""
    sheet = read_sheet(
        path, style, known=(*_ACRONYMS, *_NAMES, *_SYNONYMS, *_IDS, *_PARENT_IDS, *_PARENTS, *_PATHS)
    )
    entries = _entries(sheet)
    with terms.adding(field) as new:
        known = [_known_term(entry, new) for entry in entries]
        named: dict[_Key, str] = {}
        try:
            for entry, term in zip(entries, known, strict=True):
                term = term or new.known(entry.spellings[0], exactly=True) or new.add_term(entry.spellings[0])
                named["line", entry.line] = term
                if entry.id and named.setdefault(("id", entry.id), term) != term:
                    raise UsageError(f"the id {entry.id} is that of an earlier line. Give each its own.")
            for entry in entries:
                _add_synonyms(entry, named["line", entry.line], new, sheet)
            for entry in entries:
                term, broader = named["line", entry.line], _broader(entry, named, new)
                if broader not in (None, term):
                    new.add_link(term, broader or "")
        except UsageError as error:
            raise InputError(path, f"in line {entry.line}, {error}", "Nothing was imported.") from None
    pairs = zip(entries, known, strict=True)
    renamed = [
        f"{entry.spellings[0]} is {term}" for entry, term in pairs if term not in (None, entry.spellings[0])
    ]
    return new, sheet.notes + [f"Known already: {', '.join(renamed)}."] * bool(renamed)


_Key = tuple[str, str | int]


def _entries(sheet: Sheet) -> list[_Entry]:
    def texts(*names: str) -> list[str | None]:
        return column.texts() if (column := sheet.find(*names)) else [None] * len(sheet.lines)

    acronyms, names = texts(*_ACRONYMS), list(zip(*map(texts, _NAMES), strict=True))
    columns: tuple[Any, ...] = (
        acronyms,
        names,
        texts(*_SYNONYMS),
        *(texts(*one) for one in (_IDS, _PARENT_IDS, _PARENTS, _PATHS)),
    )
    entries = []
    for line, acronym, own, synonyms, id_, parent_id, parent, path in zip(sheet.lines, *columns, strict=True):
        if not (acronym or any(own)):
            raise InputError(sheet.path, f"line {line} has no term", "Name the column term, acronym or name.")
        above = re.findall(r"\d+", path or "")[-2:-1]
        others = list(filter(None, map(str.strip, re.split(r"[|;]", synonyms or ""))))
        parent_id = _id(parent_id) or next(iter(above), None)
        entries.append(_Entry(line, acronym, list(filter(None, own)), others, _id(id_), parent_id, parent))
    if not entries:
        raise InputError(sheet.path, "it has no rows", "Check the file.")
    if not sheet.find(*_PARENT_IDS, *_PARENTS, *_PATHS):
        sheet.note("it has no column broader, parent or parent_structure_id, so no term includes another.")
    return entries


def _id(text: str | None) -> str | None:
    """A column of ids with a blank is often saved as 997.0, and the root's parent as -1."""
    return (
        None
        if text is None or text.lower() in ("-1", "-1.0", "nan", "null")
        else re.sub(r"[.,]0+$", "", text)
    )


def _known_term(entry: _Entry, new: terms.Additions) -> str | None:
    by_acronym = entry.acronym and new.known(entry.acronym, exactly=True)
    return by_acronym or next(filter(None, map(new.known, entry.names)), None)


def _add_synonyms(entry: _Entry, term: str, new: terms.Additions, sheet: Sheet) -> None:
    for spelling in entry.spellings:
        if (other := new.words.terms.get(spelling, term)) != term:
            sheet.note(f"in line {entry.line}, {spelling!r} was left out, as it means {other}.")
        else:
            new.add_synonym(term, spelling)


def _broader(entry: _Entry, named: dict[_Key, str], new: terms.Additions) -> str | None:
    given = entry.parent_id or _id(entry.parent)
    if given is None:
        return None
    found = named.get(("id", given)) or (None if entry.parent_id else new.known(entry.parent or ""))
    if not found and given != "0":
        raise UsageError(
            f"the parent {given!r} is neither in the file nor a known term. Add it, or clear it."
        )
    return found
