"""`annotate --from`"""

import datetime

import openpyxl
import pytest
from support.growing import rig

import neurojoint as nj


@pytest.fixture
def load(database, cli, tmp_path):
    for subject, session in (("007", "day1"), ("007", "day2"), ("7", "day1")):
        database.store(rig(), subject=subject, session=session)

    def annotate(table, text, *flags):
        (file := tmp_path / "sheet.csv").write_text(text, "utf-16")
        return cli("annotate", table, "--from", file, *flags)

    return annotate


def properties(table):
    return {
        (*(row[part] for part in table.primary_key), row["name"]): row["value_text"] or row["value_number"]
        for row in table.Property.to_dicts()
    }


def test_a_sheet_of_animals(load, cli, tmp_path):
    text = (
        "Our colony\n\n Animal ;Sex (M/F);DOB;weight (g);cage;surgery\n"
        "007;female;01.02.2024;301,5;012;2 Mar 2024\n7;;13.02.2024;unknown;12;NA\nrat9;M;;1;1;\n"
    )
    assert load("Subject", text, "--dry-run").status == 0 and not nj.Annotation()
    done = load("Subject", text)
    assert done.status == 0 and "line 6 (rat9)" in done.err, done
    assert [(row["sex"], str(row["date_of_birth"])) for row in nj.Subject.to_dicts(order_by="subject")] == [
        ("F", "2024-02-01"),
        (None, "2024-02-13"),
    ]
    assert properties(nj.Subject) == {
        ("007", "weight (g)"): 301.5,
        ("007", "cage"): "012",
        ("007", "surgery"): "2024-03-02",
        ("7", "weight (g)"): "unknown",
        ("7", "cage"): "12",
    }
    logged = len(nj.Annotation())
    assert "All is so already" in load("Subject", text).err and len(nj.Annotation()) == logged

    unclear = "subject_id,born\n7,03/04/2024"
    assert "date_order" in load("Subject", unclear).err
    assert load("Subject", unclear, "--set", "date_order=mdy").status == 0
    assert str((nj.Subject & {"subject": "7"}).fetch1("date_of_birth")) == "2024-03-04"

    book = openpyxl.Workbook()
    for row in (["Maus", "Date of birth", "CAGE", "sex"], [7, datetime.datetime(2023, 5, 6), "B", None]):
        book.active.append(row)
    book.save(file := tmp_path / "colony.xlsx")
    assert "--column subject=" in cli("annotate", "Subject", "--from", file).err
    assert cli("annotate", "Subject", "--from", file, "--column", "subject=Maus").status == 0
    assert str((nj.Subject & {"subject": "7"}).fetch1("date_of_birth")) == "2023-05-06"
    assert properties(nj.Subject)["7", "cage"] == "B"


def test_sheets_of_sessions_and_their_rows(load):
    for table, text, message in (
        ("Session", "Session,drug\nday2,CNO\nday1,saline", "line 3 (day1) matches several rows"),
        ("Session", "session,drug\nday2,CNO\n007/day2,saline", "line 2 says 'CNO'"),
        ("Session", "session,drug\nday9,CNO", "match no Session"),
        ("Unit", "unit,cell_type\n1,PV", "matches several rows"),
        ("Unit", "session,unit,peak_channel\nday2,0,1\nday2,1,9", "no channel 9"),
    ):
        refused = load(table, text)
        assert refused.status and message in refused.err and not nj.Annotation(), refused

    text = "subject/session,drug,invalid,session_start\n7/day1,CNO,1..2,2024-03-01 10:30\n7/day1,,5..6,"
    assert load("Session", text).status == 0 and "All is so already" in load("Session", text).err
    assert nj.Session().where("drug=CNO").keys() == [{"subject": "7", "session": "day1"}]
    assert (nj.Event & {"event_type": "invalid (annotated)"}).to_arrays("stop").tolist() == [2, 6]

    units = "Unit,Cell type,unit_label,n_spikes\n1.0,PV,,1\n2,,noise,1"
    assert "n_spikes cannot be corrected" in load("Unit", units, "--where", "session=day2").err
    rows = (nj.Unit * nj.Unit.Sorted & {"session": "day2"}).to_dicts(order_by="unit")
    assert [row["cell_type"] for row in rows] == ["Pyramidal Cell", "PV", "Pyramidal Cell"]
    assert [row["unit_label"] == "noise" for row in rows] == [False, False, True]

    assert load("Channel", "animal;source_channel;x (µm);tags\n007;1;2,5;Bad", "--all").status == 0
    assert len(nj.Channel & {"x": 2.5, "channel": 1}) == len(nj.Channel.Tag()) == 2
