"""The rows of a CSV, TSV or XLSX file, and which of them is the header."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.textfiles import read_text

Line = tuple[int, list[Any]]  # its number from 1, and its cells: trimmed text, None, or a workbook's values

_HEAD = 200  # lines in which the separator and the header are looked for
_SEPARATORS = "\t;,| "
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d[\d.,:/ -]*([eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*([^()\[\]]+?)\s*[)\]]")
# How exports keep a spreadsheet from taking text for a number or a formula.
_GUARDED = re.compile(r'="(.*)"|\'([-=+@].*)')


def plain(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(header: str) -> tuple[str, str | None]:
    match = _WITH_UNIT.fullmatch(header)
    return (match[1], match[2]) if match else (header, None)


def filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell is not None]


def find_header(lines: list[Line], known: Collection[str]) -> tuple[int, int] | None:
    """The header's place in `lines` and how many `known` plain names it has. The line with the most of
    them is the header, and without any, the first line of words that is about as wide as the table."""
    head = [filled(cells) for _, cells in lines[:_HEAD]]
    words = [place for place, cells in enumerate(head) if 2 * sum(map(_is_word, cells)) > len(cells)]
    hits = {
        place: len({plain(split_unit(str(cell))[0]) for cell in head[place]}.intersection(known))
        for place in words
    }
    if any(hits.values()):
        # "Subject: rat7" above the table has a known name too, but is narrower or stands apart.
        def rank(place: int) -> tuple:
            is_joined = place + 1 < len(lines) and lines[place + 1][0] == lines[place][0] + 1
            return hits[place], len(head[place]), is_joined

        best = max(words, key=rank)
        return best, hits[best]
    widest = max(map(len, head), default=0)
    wide = [place for place in words if len(head[place]) >= max(widest - 1, min(widest, 2))]
    return (wide[0], 0) if wide else None


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not _NUMBER_LIKE.fullmatch(cell)


def _trimmed(text: str) -> str | None:
    text = text.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip(" \ufeff\u200b")
    if text[:1] in "='" and (match := _GUARDED.fullmatch(text)):
        text = match[1] or match[2]
    return text or None


def text_lines(
    path: Path, encoding: str | None, known: Collection[str], notes: list[str]
) -> tuple[list[Line], str]:
    """The lines that are not blank, and the separator."""
    text = _decoded(path, encoding, notes)
    if "\0" in text:
        raise InputError(path, "it is neither text nor an XLSX workbook", "Save it as CSV or XLSX.")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=lambda one: _fit(text, one, known))
    begun = 0
    try:
        for begun, _ in _split(text, separator, strict=True) if '"' in text else ():  # noqa: B007
            pass
    except csv.Error as error:
        if "expected after" not in str(error):  # padding after a quote does no harm
            cause = f"a quotation mark after line {begun} is never closed"
            raise InputError(path, cause, "Close it, or save the file again.") from None
    return list(_split(text, separator)), separator


def _decoded(path: Path, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        guessed: list[str] = []
        text = read_text(path, guessed)
        notes += [f"{note} If they are wrong, name the code page: --set encoding=cp1250." for note in guessed]
        return text
    try:
        return path.read_text(encoding).removeprefix("\ufeff")
    except (LookupError, UnicodeError):
        remedy = "Give its encoding by a name such as cp1252, mac-roman or shift-jis, or save it as UTF-8."
        raise InputError(path, f"it cannot be read as {encoding} text", remedy) from None


def _split(text: str, separator: str, *, strict: bool = False) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    number = 1
    for row in reader:
        if any(cells := [_trimmed(cell) for cell in row]):
            yield number, cells
        number = reader.line_num + 1


def _fit(text: str, separator: str, known: Collection[str]) -> tuple[int, int]:
    lines: list[Line] = []
    with suppress(csv.Error):
        lines += itertools.islice(_split(text[: 2**20], separator), _HEAD)
    if (header := find_header(lines, known)) is None:
        return -1, 0
    width = len(lines[header[0]][1])
    if separator == " ":  # names have spaces too, so this takes known ones, and lines of one width
        body = [cells for _, cells in lines[header[0] + 1 :]]
        is_even = width > 1 and {len(filled(cells)) for cells in body} == {len(filled(lines[header[0]][1]))}
        return header[1] * is_even, -1
    return header[1], sum(len(cells) == width > 1 for _, cells in lines[header[0] :])


def workbook_lines(path: Path, sheet: str | None) -> tuple[list[Line], str]:
    """The rows that are not blank, and the sheet's name."""
    try:
        sheets = _sheets(path, sheet, computed=False)
        if len(sheets) != 1:
            cause = f"it has several sheets ({listed(sheets)})" if sheets else "it is empty"
            remedy = f"Choose one, as in --set 'sheet={next(iter(sheets))}'." if sheets else "Check the file."
            raise InputError(path, cause, remedy)
        ((name, lines),) = sheets.items()
        formulas = [(n, place) for n, cells in lines for place, cell in enumerate(cells) if cell is _FORMULA]
        if formulas:
            lines = _sheets(path, name, computed=True).get(name, [])
            by_number = dict(lines)
            if not any(filled(by_number.get(n, [])[place : place + 1]) for n, place in formulas):
                cause = f"its formulas, as in row {formulas[0][0]}, have no saved values"
                raise InputError(path, cause, "Open it in a spreadsheet program and save it.")
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its ZIP and XML parsers raise
        cause = f"it cannot be read as an XLSX workbook ({type(error).__name__}: {str(error)[:200]})"
        raise InputError(path, cause, "Save it again as XLSX or CSV.") from error
    return lines, name


_FORMULA = object()


def _sheets(path: Path, wanted: str | None, *, computed: bool) -> dict[str, list[Line]]:
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=computed)) as book:
            chosen = [
                sheet
                for sheet in book.worksheets
                if (sheet.title.strip().lower() == wanted.strip().lower() if wanted else True)
            ]
            if not chosen:
                raise InputError(path, f"it has no sheet {wanted!r}", f"It has: {listed(book.sheetnames)}.")
            found = {}
            for sheet in chosen:
                sheet.reset_dimensions()  # some writers declare too few rows
                rows = enumerate(([_value(cell) for cell in row] for row in sheet.iter_rows()), 1)
                if lines := [(number, cells) for number, cells in rows if filled(cells)]:
                    found[sheet.title] = lines
            return found


def _value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _FORMULA
    if isinstance(cell.value, str):
        return _trimmed(cell.value)
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # an id that is shown as 007
    return cell.value
