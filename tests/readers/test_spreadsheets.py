"""Tables as people save them."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest

from neurojoint.errors import InputError
from neurojoint.fileio.spreadsheets import Style, read_sheet


@pytest.fixture
def read(tmp_path):
    def sheet(text, known=("start", "stop"), saved_as="utf-8", **style):
        (path := tmp_path / "table.csv").write_bytes(text.encode(saved_as))
        return read_sheet(path, Style(**style), known)

    return sheet


def values(sheet):
    return {column.name.lower(): sheet.values(column) for column in sheet.columns}


@pytest.mark.parametrize("seed", range(60))
def test_any_way_of_saving_gives_the_same_table(read, seed):
    rng = np.random.default_rng(seed)
    separator, mark = rng.choice(list(",;\t|")), rng.choice(list(".,"))
    starts = np.round(rng.uniform(0, 5000, 6), 2).tolist()
    odors = ["rosé", "a, b", "c; d", 'say "e"', "f\ng", None]
    rows = [
        [str(start).replace(".", mark), odor, f"00{n}"]
        for n, (start, odor) in enumerate(zip(starts, odors, strict=True))
    ]
    rows = [[" Start (s) ", "ODOR", "id"], *rows[:3], [], *rows[3:]]
    rows = [["Rat 7, day 1"], ["Rig", "B"], []][: rng.integers(4)] + rows
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]))
    margin = [""] * rng.integers(2)
    writer.writerows(margin + row + margin for row in rows)
    sheet = read(text.getvalue(), saved_as=rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    assert values(sheet) == {"start": starts, "odor": odors, "id": [f"00{n}" for n in range(6)]}
    assert sheet.find("start").unit == "s"


@pytest.mark.parametrize(
    "text, starts",
    [
        ("start\n1,5\n2,25", [1.5, 2.25]),
        ("start,stop\n1.234,2.345", [1.234]),
        ("start;stop\n1,234;2,5", [1.234]),
        ("start;stop\n1.234;1\n2.000,5;1", [1234, 2000.5]),
        ('start,stop\n"1,234",2.5', [1234]),
        ('start,lights\n1.234,"1,2"', [1.234]),
        ("sep=;\nstart;stop\n1 234,5;NA\n−2;", [1234.5, -2]),
        ("start  stop\n1.5  2\n3  4", [1.5, 3]),
        ("start,stop\n1,2\nstart,stop\n3,4", [1, 3]),
    ],
)
def test_numbers(read, text, starts):
    sheet = read(text)
    assert sheet.numbers(sheet.find("start")).tolist() == starts


@pytest.mark.parametrize(
    "text, message",
    [
        ("start;stop\n1.234;2.345", "line 2, start is '1.234', which may be 1.234 or 1234.*decimal=point"),
        ("start\tstop\n1,234\t2", "may be 1.234 or 1234"),
        ("start;stop\n1,5;2\n1.234;2", "line 3.*may be"),
        ("start;stop\n1,5;2\n1.25;2", "line 3.*other decimal mark"),
        ("start,stop\n1,2\n\nsoon,3", "line 4, start is 'soon'"),
        ("start,stop\n1,5,2,5", "line 2 has more values"),
        ('start,stop\n1,"2\n3,4\n', "never closed"),
        ("start,Start\n1,2", "several columns"),
        ("1,2\n3,4", "no line names"),
        ("\n\n", "empty"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        sheet = read(text)
        sheet.numbers(sheet.find("start"))


def test_what_is_unclear_can_be_said_or_is_noted(read):
    assert values(read("start;stop\n1.234;2", decimal="comma"))["start"] == [1234]
    assert values(read("start;stop\n1.234;2", decimal="point"))["start"] == [1.234]
    sheet = read("start\tstop\n1.234\t2")
    assert values(sheet)["start"] == [1.234] and "decimal=comma" in sheet.notes[0]
    assert "encoding=" in read("who\nDvořák", saved_as="cp1250").notes[0]
    assert values(read("who\nDvořák", saved_as="cp1250", encoding="cp1250")) == {"who": ["Dvořák"]}


def test_dates(read):
    def dates(*cells, **style):
        sheet = read("\n".join(["id;born", *(f"a;{cell}" for cell in cells)]), ["born"], **style)
        return [date.isoformat()[:16] for date in sheet.dates(sheet.find("born"))]

    for cell in ("2024-02-01", "2024/2/1", "1 Feb 2024", "February 1, 2024", "01-Feb-24", "20240201"):
        assert dates(cell) == ["2024-02-01T00:00"]
    assert dates("01/02/2024", "13/02/2024 9:30") == ["2024-02-01T00:00", "2024-02-13T09:30"]
    assert dates("01/02/2024", "2/13/2024 1:05 PM") == ["2024-01-02T00:00", "2024-02-13T13:05"]
    assert dates("01.02.24", date_order="dmy") == ["2024-02-01T00:00"]
    for cells in (["01/02/2024"], ["13/02/2024", "02/13/2024"]):
        with pytest.raises(InputError, match="line 2.*date_order"):
            dates(*cells)
    with pytest.raises(InputError, match="no date"):
        dates("45323")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "lab.xlsx"
    for row in (["Our rats"], [], [None, "id", "born", "ok"], [None, 7, datetime.date(2024, 2, 1), True]):
        book.active.append(row)
    book.active["B4"].number_format = "000"
    other = book.create_sheet("sums")
    book.save(path)
    assert values(read_sheet(path)) == {"id": ["007"], "born": ["2024-02-01"], "ok": [True]}
    other.append(["total"])
    other.append(["=1+1"])
    book.save(path)
    for sheet, message in (
        (None, r"several sheets \(Sheet, sums\)"),
        ("Sums", "no saved"),
        ("x", "no sheet"),
    ):
        with pytest.raises(InputError, match=message):
            read_sheet(path, Style(sheet=sheet))
    assert read_sheet(path, Style(sheet="sheet")).lines == [4]
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cannot be read as an XLSX"):
        read_sheet(path)
