"""A session lives for a month, in real files and through the command line."""

import numpy as np
import pynwb
import pytest
from support.growing import PATH, PULSES, TRAINS, assert_same_results, on_box_clock, results
from support.nwb_files import new_file, save

import neurojoint as nj

TABLES = ("RateMap", "BinnedSpikes", "TrialTensor", "PSTH", "TrialPSTH", "UnitMetrics")
STARTS = np.arange(15.0, 90, 10)
REWARDS = STARTS + 2.0037
# The sorter renumbers, finds a new cell, loses one, and misses a few spikes of the one that was labelled.
RESORTED = [TRAINS[3], TRAINS[2][10:], TRAINS[0]]


def write_rig(folder, trains):
    file = new_file(2, subject=pynwb.file.Subject(subject_id="rat7"))
    for train in trains:
        file.add_unit(spike_times=train, electrodes=[0], obs_intervals=[[0.0, 100.0]])
    ttl = pynwb.epoch.TimeIntervals(name="ttl", description="d")
    for pulse in PULSES:
        ttl.add_row(start_time=pulse, stop_time=pulse + 0.01)
    file.add_time_intervals(ttl)
    folder.mkdir(exist_ok=True)
    save(file, folder / "day1.nwb")


def write_table(file, header, rows):
    """As a German spreadsheet saves it."""
    lines = [header, *(";".join(map(str, row)).replace(".", ",") for row in rows)]
    file.parent.mkdir(exist_ok=True)
    file.write_text("\r\n".join(lines), "utf-8-sig")


def test_every_label_survives_and_every_result_is_that_of_a_fresh_ingest(database, cli, tmp_path):
    def run(*words):
        result = cli(*words)
        assert result.status == 0, result
        return result

    def populate():
        run("populate", *TABLES)

    def add_box(session):
        run("ingest", folder / "box", "--into", session, "--sync", "pulse=ttl")

    def add_tracking(session):
        run("ingest", folder / "head.csv", "--into", session)

    def label(pv, noise):
        write_table(
            tmp_path / "units.csv", "unit;cell type;unit label", [(pv, "PV", ""), (noise, "", "noise")]
        )
        run("annotate", "Unit", "--from", tmp_path / "units.csv")
        run("annotate", "Session", "--all", "invalid=30..36", "drug=saline")
        run("annotate", "Subject", "--all", "cohort=A")

    write_rig(folder := tmp_path / "data", TRAINS[:3])
    run("ingest", folder)
    populate()
    label(pv=2, noise=0)

    trials = zip(on_box_clock(STARTS), on_box_clock(STARTS + 4), "LR" * 4, strict=True)
    write_table(folder / "box" / "trials.csv", "start;stop;side", trials)
    pulses = [("pulse", 1000 * time) for time in on_box_clock(np.delete(PULSES, [0, 1, 20]))]
    rewards = [("reward", 1000 * time) for time in on_box_clock(REWARDS)]
    write_table(folder / "box" / "events.csv", "event_type;start (ms)", pulses + rewards)
    add_box("day1")
    clock = (nj.SessionSource & {"source": 1}).fetch1()
    assert (clock["clock_offset"], clock["clock_drift"]) == pytest.approx((12.3, 50e-6), abs=1e-8)
    np.testing.assert_allclose((nj.Event & {"event_type": "reward"}).to_arrays("start"), REWARDS, atol=1e-6)
    run("annotate", "Trial", "--where", "trial=3", "side=none")

    write_table(folder / "head.csv", "time;x (cm);y (cm)", np.column_stack([np.arange(2000) / 20, PATH]))
    add_tracking("day1")
    populate()

    write_rig(folder, RESORTED)
    run("ingest", folder, "--replace")
    run("rename", "rat7/day1", "rat7/first")
    run("rename", "rat7", "R07")
    run("backup", tmp_path / "lab.zip")
    database.empty()
    run("restore", tmp_path / "lab.zip")
    assert [report["status"] for report in run("ingest", folder, "--json").json()] == ["unchanged"] * 3
    populate()
    run("check")

    key = {"subject": "R07", "session": "first"}
    assert (nj.Unit & key).where("cell_type=PV", "drug=saline", "cohort=A").fetch1("n_spikes") == 490
    assert (nj.Unit & key).where("unit_label=noise").fetch1("n_spikes") == 300
    assert (nj.Trial & key).where("side=none").fetch1("start") == pytest.approx(45)
    lived = results(key)

    database.empty()
    run("ingest", folder)
    add_box("day1")
    add_tracking("day1")
    label(pv=1, noise=2)
    populate()
    assert {name for name, _ in lived[0]} == set(TABLES)
    assert_same_results(lived, results({"subject": "rat7", "session": "day1"}))
