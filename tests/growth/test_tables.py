"""Tables join a session through the command line, and are found again."""

import numpy as np
import openpyxl
import pytest
from support.growing import KEY, PULSES, on_box_clock, rig

import neurojoint as nj
from neurojoint.errors import InputError
from neurojoint.ingest.options import parse_options
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers import tables
from neurojoint.ingest.watch import Watcher, ingest_as_they_come
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

TRIALS = "trial,start,stop,correct\n1,1.5,3,true\n2,4.5,6,false\n"


@pytest.fixture
def read(tmp_path):
    def session(file, text, **options):
        (path := tmp_path / file).write_text(text)
        return tables.read(
            Source(name=path.stem, path=path, files=(path,)), Options(**parse_options(options))
        )

    return session


def spans(session):
    return {
        (events.name, events.kind): (events.start.tolist(), events.stop is not None and events.stop.tolist())
        for events in session.events
    }


def test_trials_take_units_other_names_and_further_columns(read):
    text = (
        "Box 3\n\nTrial;Onset (ms);offset_ms;Odor;cue_time (ms);reaction_time\n7;1500;3000,5;007;2000;0,3\n"
    )
    session = read("Trials day1.csv", text, columns={"start": "onset", "stop": "offset_ms"})
    (trial,) = session.trials
    assert (trial.start, trial.stop, trial.source_id) == (1.5, 3.0005, "7")
    assert trial.properties == {"Odor": "007", "cue_time (ms)": 2000, "reaction_time": 0.3}
    assert spans(session) == {("cue", "event"): ([2.0], False)}


@pytest.mark.parametrize(
    "header, cell, options",
    [
        ("start_ms", "1500", {}),
        ("startMs", "1500", {}),
        ("STARTMS", "1500", {}),
        ("Start time [µs]", "1500000", {}),
        ("timestamp", "1500", {"time_unit": "ms"}),
        ("time (s)", "1.5", {"time_unit": "ms"}),
        ("time (min)", "0.025", {}),
        ("time", "0:00:01.5", {}),
        ("frame", "45", {"frame_rate": 30, "columns": "time=frame"}),
    ],
)
def test_times_become_seconds(read, header, cell, options):
    assert read("licks.csv", f"{header}\n{cell}", **options).events[0].start.tolist() == pytest.approx([1.5])


def test_a_line_of_units_a_total_and_a_word_among_numbers(read):
    session = read("trials.csv", "trial,start,dose\n-,ms,mg\n1.0,500,2\n2.0,,3\n3.0,900,lost\nTotal,,5")
    assert [(trial.source_id, trial.properties["dose (mg)"]) for trial in session.trials] == [
        ("1", 2),
        ("2", 3),
        ("3", "lost"),
    ]
    assert session.trials[2].start == 0.9 and any("left out: 6" in note for note in session.notes)


def test_events_intervals_and_their_kinds(read):
    session = read("log.csv", "event_type,start,stop,port\nlick,2,,B\nlick,1,,A\nInvalid,5,6,\ntone,3,4,")
    assert spans(session) == {
        ("lick", "event"): ([1, 2], False),
        ("tone", "event"): ([3], [4]),
        ("Invalid", "invalid"): ([5], [6]),
    }
    assert session.events[0].columns == {"port": ["A", "B"]}
    scored = "state,start,duration\nNREM,0,4\nREM,4,2"
    expected = {("NREM", "state"): ([0], [4]), ("REM", "state"): ([4], [6])}
    assert (
        spans(read("sleep.csv", scored, kind="state")) == spans(read("sleep_states.csv", scored)) == expected
    )
    assert spans(read("a.csv", "start,end\n1,2", kind="epochs", name="maze")) == {
        ("maze", "epoch"): ([1], [2])
    }


def test_positions_and_signals(read):
    session = read("head.csv", "time,x (mm),y (mm),speed (cm/s),zone\n1,10,20,3,a\n0,,NaN,4,b")
    (position,), (speed,) = session.positions, session.series
    np.testing.assert_array_equal(position.data, [[np.nan, np.nan], [1, 2]])
    assert (position.name, position.unit, position.timing.times().tolist()) == ("head", "cm", [0, 1])
    assert (speed.name, speed.unit, speed.data.tolist()) == ("speed", "cm/s", [4, 3])
    assert any("left out: zone" in note for note in session.notes)
    (pupil,) = read("eye.csv", "t,pupil\n" + "".join(f"{n / 10},{n}\n" for n in range(20))).series
    assert pupil.data.tolist() == list(range(20))


@pytest.mark.parametrize(
    "file, text, message",
    [
        ("box.csv", "start,stop\n1,2", "--kind"),
        ("trials.csv", "onset,offset\n1,2", "no column start, only onset, offset.*--column start="),
        ("trials.csv", "start (ms),stop\n1,2", "only one of"),
        ("trials.csv", "start (ticks)\n1", "time_unit"),
        ("trials.csv", "start (frames)\n1", "frame_rate"),
        ("trials.csv", "session,start\na,1\nb,2", "several sessions"),
        ("log.csv", "event_type,start\na,1\n,2", "line 3.*no type"),
        ("log.csv", "event_type,start,stop\ninvalid,1,2\ninvalid,3,", "line 3.*later stop"),
        ("head.csv", "time,x,y\n0,1,1\n0,2,2\n1,1,1\n1,2,2", "repeat"),
        ("signals.csv", "time,a\n0,1\n1,2\n2,oops", "line 4"),
    ],
)
def test_what_would_be_misread_is_refused(read, file, text, message):
    with pytest.raises(InputError, match=message):
        read(file, text)


def statuses(result):
    assert result.status == 0, result
    return [(report["format"], report["status"]) for report in result.json()]


def test_a_table_needs_into_once_and_is_then_found_again(database, cli, tmp_path):
    folder = cellexplorer.write(
        simulate(duration=8, n_channels=4), tmp_path / "rat1" / "day1", wideband=False
    )
    (file := folder / "trials.csv").write_text(TRIALS.replace("start", "onset"))
    first = cli("ingest", folder, "--json")
    assert statuses(first) == [("cellexplorer", "ingested")] and "trials.csv" in str(first.json()[0]["notes"])
    refused = cli("ingest", file)
    assert refused.status == 1 and "--into SESSION" in refused.err
    added = cli("ingest", file, "--into", "day1", "--column", "start=onset", "--offset", "0.25", "--json")
    assert statuses(added) == [("table", "updated")]
    assert statuses(cli("ingest", file, "--json")) == [("table", "unchanged")]
    assert cli("annotate", "Trial", "--where", "trial=1", "odd=true").status == 0

    file.write_text(file.read_text() + "3,6.5,7,true\n")
    grown = cli("ingest", tmp_path / "rat1", "--session", "day1", "--json")
    assert statuses(grown) == [("cellexplorer", "unchanged"), ("table", "updated")]
    assert nj.Trial.to_arrays("start").tolist() == [1.75, 4.75, 6.75]

    file.write_text(file.read_text().replace("4.5,6", "4.5,5"))
    assert "--replace" in cli("ingest", folder).err
    # The flag is for the recording, and must not turn the table's seconds into milliseconds.
    assert cli("ingest", folder, "--replace", "--set", "time_unit=ms").status == 0
    assert nj.Trial().where("odd=true").fetch1("stop") == 5.25


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_a_folder_or_a_workbook_is_one_source_with_one_clock(database, cli, tmp_path):
    database.load(rig(), "rig")
    (box := tmp_path / "box").mkdir()
    (box / "pulse.csv").write_text("\n".join(["time", *map(str, on_box_clock(PULSES[2:]))]))
    (box / "trials.tsv").write_text("start\tstop\n{}\t{}\n".format(*on_box_clock([20, 24])))
    (box / "weights.csv").write_text("day,grams\n1,300")
    added = cli("ingest", box, "--into", "day1", "--sync", "pulse=ttl")
    assert "weights.csv: it has no column of times" in added.err, added
    (box / "licks.csv").write_text(f"time\n{on_box_clock(21)}")
    assert statuses(cli("ingest", box / "licks.csv", "--json")) == [("table", "updated")]
    assert statuses(cli("ingest", box / "trials.tsv", "--into", "day1", "--json")) == [("table", "unchanged")]
    lick = (nj.Event & {"event_type": "licks"}).fetch1()
    assert (lick["start"], lick["trial"], nj.Trial.fetch1("stop")) == pytest.approx((21, 0, 24), abs=1e-6)

    (box / "pulse.csv").write_text("\n".join(["time", *map(str, on_box_clock(PULSES) + 1e-4)]))
    assert "--replace" in cli("ingest", box).err
    (tmp_path / "pokes.csv").write_text("time\n21000")
    assert "outside the recording" in cli("ingest", tmp_path / "pokes.csv", "--into", "day1").err
    assert "outside the recording" not in added.err

    book = openpyxl.Workbook()
    for title, rows in {
        "epochs": [["label", "start", "stop"], ["maze", 0, 50]],
        "tone": [["time"], [7]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := tmp_path / "notes.xlsx")
    assert "several sheets" in cli("ingest", file, "--into", "day1").err
    assert cli("ingest", file, "--into", "day1", "--set", "sheet=epochs/tone").status == 0
    kinds = {row["event_type"]: row["kind"] for row in (nj.EventType & KEY).to_dicts()}
    assert (kinds["maze"], kinds["tone"]) == ("epoch", "event")


def test_watching_updates_a_folder_that_gained_data_and_its_table(database, cli, tmp_path):
    folder = cellexplorer.write(simulate(duration=20, n_channels=4), tmp_path / "in" / "day1", wideband=False)
    (ripples,) = folder.glob("*ripples*")
    aside = ripples.rename(tmp_path / ripples.name)
    reports = ingest_as_they_come(Watcher([tmp_path / "in"], None, 0), {}, print, replace=False)

    def next_change():
        report = next(report for report in reports if report.status != "unchanged")
        return report.format, report.status, report.error

    assert next_change() == ("cellexplorer", "ingested", None)
    aside.rename(ripples)
    assert next_change() == ("cellexplorer", "updated", None)
    assert len(nj.Event & {"event_type": "ripples"}) == 2
    (file := folder / "licks.csv").write_text("time\n1\n")
    assert cli("ingest", file, "--into", "day1").status == 0
    file.write_text("time\n1\n2\n")
    assert next_change() == ("table", "updated", None)
    assert len(nj.Event & {"event_type": "licks"}) == 2
