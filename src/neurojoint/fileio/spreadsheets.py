"""Reads a table from CSV, TSV or XLSX as people save it. What could mean two things is refused or noted."""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError, UsageError
from neurojoint.fileio.common import listed
from neurojoint.fileio.sheetrows import (
    Line,
    filled,
    find_header,
    plain,
    split_unit,
    text_lines,
    workbook_lines,
)
from neurojoint.fileio.sheetvalues import DATE_ORDERS, MISSING, clock_seconds, date_readings, number_readings

SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")
DECIMAL_MARKS = {"point": ".", "comma": ","}
_ID = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+")  # digits that a number would not give back
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?|nan|NaN")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–—%°]|[mµμun]?(s|sec|m|V|g|l)|seconds|min|cm|px|pixels|frames|k?Hz|deg|rad|kg"
)


@dataclass(frozen=True, kw_only=True)
class Style:
    """What the user says about a file, with --set."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "dmy", "mdy" or "ymd"

    def __post_init__(self) -> None:
        for name, choices in (("decimal", DECIMAL_MARKS), ("date_order", DATE_ORDERS)):
            if (value := getattr(self, name)) is not None and value not in choices:
                raise UsageError(f"{name} takes {' or '.join(choices)}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Column:
    header: str  # "start (ms)"
    name: str  # "start"
    unit: str | None  # "ms"
    cells: list[Any]  # trimmed text, None where blank, or a workbook's numbers and dates

    @property
    def label(self) -> str:
        """The header, or what `Sheet.rename` made of it."""
        is_own = split_unit(self.header)[0] == self.name
        return self.header if is_own else self.name + f" ({self.unit})" * bool(self.unit)

    def texts(self) -> list[str | None]:
        return [None if cell is None else _as_text(cell) for cell in self.cells]

    def without(self, unwanted: Iterable[bool]) -> "Column":
        return replace(
            self, cells=[None if no else cell for cell, no in zip(self.cells, unwanted, strict=True)]
        )


@dataclass(kw_only=True)
class Sheet:
    path: Path
    name: str | None = None  # of a workbook's sheet
    separator: str | None = None  # of a text file
    style: Style
    columns: list[Column] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # where each row is in the file, from 1
    notes: list[str] = field(default_factory=list)  # what was assumed or left out; reading values adds to it

    def find(self, *names: str) -> Column | None:
        """The column with the first of these names, whatever its case, spacing and unit."""
        for name in names:
            found = [column for column in self.columns if column.label == name] or [
                column for column in self.columns if plain(name) in (plain(column.name), plain(column.label))
            ]
            if len(found) > 1:
                cause = f"the columns {listed(column.header for column in found)} could each be {name}"
                raise InputError(self.path, cause, "Rename all but one.")
            if found:
                return found[0]
        return None

    def rename(self, headers: Mapping[str, str]) -> set[str]:
        """Gives each name to the column with its header, and returns the names that found one."""
        names = {column: name for name, header in headers.items() if (column := self.find(header))}
        taken = set(map(plain, names.values()))
        for column in self.columns:
            if column not in names and plain(column.name) in taken:
                names[column] = f"source_{column.name}"
        self.columns = [replace(one, name=names.get(one, one.name)) for one in self.columns]
        return set(names.values()) & headers.keys()

    def error(self, column: Column, row: int, problem: str, remedy: str) -> InputError:
        cell = "blank" if column.cells[row] is None else repr(_as_text(column.cells[row])[:80])
        cause = f"in line {self.lines[row]}, {column.header} is {cell}, {problem}"
        return InputError(self.path, cause, remedy)

    def numbers(self, column: Column) -> np.ndarray:
        """NaN where a cell is blank or says NA."""
        is_usual = self.separator == "," and self.style.decimal != "comma"
        if is_usual and all(map(_PLAIN_NUMBER.fullmatch, filled(column.cells))):  # quick, for long tracking
            return np.array([float(cell or "nan") for cell in column.cells], np.float64)
        readings = _number_readings(column)
        if {} in readings:
            raise self.error(column, readings.index({}), "which is no number", "Correct it, or clear it.")
        mark = self._decimal_mark(column, readings)
        return np.array([np.nan if one is None else one[mark] for one in readings], np.float64)

    def clock_times(self, column: Column) -> np.ndarray | None:
        """Seconds, if the column is written as 1:02:03.5."""
        times = []
        for cell in column.cells:
            times.append(np.nan if _is_missing(cell) else clock_seconds(cell))
            if times[-1] is None:
                return None
        return None if np.isnan(found := np.array(times, np.float64)).all() else found

    def has_numbers(self, column: Column) -> bool:
        readings = _number_readings(column)
        marks = _common(readings)
        # Where other columns have decimal points, 1,2 is a list.
        is_list = marks == {","} and self.style.decimal != "comma" and "." in self._proven_marks
        return any(readings) and bool(marks) and not is_list and self._is_as_told(marks)

    def _is_as_told(self, marks: set[str]) -> bool:
        return self.style.decimal is None or DECIMAL_MARKS[self.style.decimal] in marks

    def values(self, column: Column) -> list[Any]:
        """Booleans if all are, numbers if most are, else text. Ids such as 007 are text."""
        texts = column.texts()
        words = {text.lower() for text in texts if text} - MISSING
        if words and words <= {"true", "false"}:
            return [{"true": True, "false": False}.get((text or "").lower()) for text in texts]
        has_ids = any(isinstance(cell, str) and _ID.fullmatch(cell) for cell in column.cells)
        is_word = [one == {} for one in _number_readings(column)]
        column = column.without(is_word)
        if has_ids or sum(is_word) >= len(filled(column.cells)) or not self.has_numbers(column):
            return list(texts)
        return [
            text if word else None if np.isnan(one) else int(one) if one.is_integer() else one
            for text, word, one in zip(texts, is_word, self.numbers(column).tolist(), strict=True)
        ]

    def has_dates(self, column: Column) -> bool:
        cells = [cell for cell in column.cells if not _is_missing(cell)]
        return bool(cells) and all(not str(cell).isdigit() and date_readings(cell) for cell in cells)

    def dates(self, column: Column) -> list[datetime.datetime | None]:
        readings = [None if _is_missing(cell) else date_readings(cell) for cell in column.cells]
        told = self.style.date_order
        orders = {told} if told else _common(readings)
        for row, one in enumerate(readings):
            if one is not None and (not one or told and told not in one):
                problem = "which is no date" + f" in the order {told}" * bool(one)
                raise self.error(column, row, problem, "Write it as 2024-03-01, or format it as a date.")
        for row, one in enumerate(readings):
            if one and (len({one[order] for order in orders}) > 1 or not orders and len(one) < 3):
                remedy = "Say which with --set date_order=dmy or mdy, or write dates as 2024-03-01."
                raise self.error(column, row, "and the order of day and month is not clear", remedy)
        return [one[min(orders)] if one else None for one in readings]

    def note(self, text: str) -> None:
        if (text := f"{self.path.name}: {text}") not in self.notes:
            self.notes.append(text)

    @cached_property
    def _proven_marks(self) -> set[str]:
        """Those that some column of numbers cannot be read without."""
        found = (_common(_number_readings(column)) for column in self.columns)
        return {mark for marks in found if len(marks) == 1 for mark in marks}

    def _decimal_mark(self, column: Column, readings: list[dict[str, float] | None]) -> str:
        marks = {DECIMAL_MARKS[self.style.decimal]} if self.style.decimal else _common(readings)
        first = next((set(one) for one in readings if one and len(one) == 1), set())
        for row, one in enumerate(readings):
            if one and not (marks or first) & one.keys():
                remedy = "Use one decimal mark throughout, and check any --set decimal=."
                raise self.error(column, row, "which has the other decimal mark", remedy)
        doubtful = [row for row, one in enumerate(readings) if one and len(set(one.values())) > 1]
        if self.style.decimal or not doubtful:
            return max(marks)
        seen = {"." if "." in column.cells[row] else "," for row in doubtful}
        known = marks if len(marks) == 1 else self._proven_marks
        # A mark parts thousands only where the file shows that it does: 1.234,5 or 1.234.567.
        is_grouped = len(marks) == 1 and any(
            one and len(one) == 1 and any(mark in cell for mark in seen - marks)
            for one, cell in zip(readings, column.cells, strict=True)
        )
        if len(known) == 1 and (seen == known or is_grouped or self.separator == "," and known == {"."}):
            return max(known)
        if (
            len(marks) == 2
            and seen == {"."}
            and (self.separator == "," or not known and self.separator != ";")
        ):
            if self.separator != ",":
                example = column.cells[doubtful[0]]
                self.note(f"the point in {example} was taken as decimal. If not, use --set decimal=comma.")
            return "."
        row = min(doubtful, key=lambda row: any(mark in column.cells[row] for mark in known))
        either = " or ".join(f"{value:g}" for value in sorted((readings[row] or {}).values()))
        remedy = "Name the decimal mark with --set decimal=point or --set decimal=comma."
        raise self.error(column, row, f"which may be {either}", remedy)


def read_lines(path: Path, style: Style | None = None, known: Iterable[str] = ()) -> tuple[Sheet, list[Line]]:
    """A sheet without columns and the lines that are not blank, for a caller with a header of its own."""
    sheet = Sheet(path=path, style=style or Style())
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
        raise InputError(path, cause, "Check its path and permissions.") from error
    if magic == b"\xd0\xcf\x11\xe0":
        cause = "it is an XLS workbook of the old kind, or has a password"
        raise InputError(path, cause, "Save it as XLSX without a password, or as CSV.")
    if magic == b"PK\x03\x04":
        lines, sheet.name = workbook_lines(path, sheet.style.sheet)
    else:
        lines, sheet.separator = text_lines(path, sheet.style.encoding, set(map(plain, known)), sheet.notes)
    if not lines:
        raise InputError(path, "the file is empty", "Check the file.")
    return sheet, lines


def read_sheet(path: Path, style: Style | None = None, known: Iterable[str] = ()) -> Sheet:
    """`known` has names that the header is likely to hold, which tell it from a title above it."""
    known = set(map(plain, known))
    sheet, lines = read_lines(path, style, known)
    if (found := find_header(lines, known)) is None:
        raise InputError(path, "no line names its columns", "Add a header line above the values.")
    header = lines[found[0]][1]
    if title := [str(cell) for _, cells in lines[: found[0]] for cell in filled(cells)]:
        sheet.note(
            f"what is above the header in line {lines[found[0]][0]} was left out: {listed(title)[:300]}"
        )
    body = [line for line in lines[found[0] + 1 :] if line[1] != header]  # joined files repeat it
    for number, cells in body if sheet.separator else ():
        if len(cells) > len(header) and filled(cells[len(header) :]):
            cause = f"line {number} has more values than the header has names"
            raise InputError(
                path, cause, f"Name each column, and quote values that hold {sheet.separator!r}."
            )
    if len(body) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in filled(body[0][1])):
        number, units = body.pop(0)
        header = [_with_unit(name, unit) for name, unit in itertools.zip_longest(header, units)]
        sheet.note(f"line {number} was taken for the units of its columns.")
    sheet.lines = [number for number, _ in body]
    for place in range(max(len(cells) for _, cells in lines[found[0] :])):
        cells = [cells[place] if place < len(cells) else None for _, cells in body]
        if place < len(header) and header[place] is not None:
            text = " ".join(_as_text(header[place]).removeprefix("# ").split())
            sheet.columns.append(Column(text, *split_unit(text), cells))
        elif filled(cells):
            sheet.note(f"column {place + 1} has no name and was left out.")
    if twice := [name for name, n in Counter(one.header.lower() for one in sheet.columns).items() if n > 1]:
        raise InputError(path, f"several columns are named {listed(twice)}", "Give each its own name.")
    return sheet


def _with_unit(name: Any, unit: str | None) -> Any:
    unit = (unit or "").strip("()[]-–— ")
    return f"{name} ({unit})" if name and unit else name


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).lower() if isinstance(cell, bool) else str(cell)


def _is_missing(cell: Any) -> bool:
    return cell is None or isinstance(cell, str) and cell.lower() in MISSING


def _number_readings(column: Column) -> list[dict[str, float] | None]:
    def read(cell: Any) -> dict[str, float] | None:
        if isinstance(cell, str):
            return number_readings(cell) or (None if _is_missing(cell) else {})
        return None if cell is None else dict.fromkeys(".,", cell) if type(cell) in (int, float) else {}

    return [read(cell) for cell in column.cells]


def _common(readings: list[Any]) -> set[str]:
    """The ways of reading that fit every cell that has a value."""
    ways = {frozenset(one) for one in readings if one is not None}
    return set(frozenset.intersection(*ways)) if ways else {"."}
