"""Defaults go by what a record says it is, for each probe and each stretch of time."""

import numpy as np
import pytest
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.records import EventSeries, Timing


def test_dff_comes_from_the_signal_less_its_own_neuropil(database):
    def traces(name, level, kind="fluorescence", peak=None, **properties):
        data = np.full((300, 1), float(level))
        data[100:105] = peak or level
        timing = Timing.regular(300, 10)
        return records.Traces(
            name=name, kind=kind, data=data, timing=timing, rois=np.array([0]), properties=properties
        )

    red = traces("R", 50, peak=200, trace_role="second channel")
    series = [
        red,
        traces("green", 170, peak=270),
        traces("green2", 10, "neuropil", belongs_to="R"),
        traces("halo", 100, "neuropil", belongs_to="green"),
    ]
    key = database.store(spikes_only(rois=[records.ROI()], traces=series))
    database.store(spikes_only(name="only_red", rois=[records.ROI()], traces=[red]))
    nj.add_params("DeltaF", "red", from_traces="R")
    nj.DeltaF.populate()
    made = {
        (row["session"], row["params"], row["traces"], row["neuropil_traces"]) for row in nj.DeltaF.Series()
    }
    assert made == {
        ("day1", "default", "green", "halo"),
        ("day1", "red", "R", "green2"),
        ("only_red", "red", "R", None),
    }
    assert float((nj.DeltaF & key & {"params": "default"}).to_xarray().max()) == pytest.approx(1)


def test_maps_take_the_animals_position_of_the_time_asked_for(database):
    def position(name, start, seconds, **properties):
        data = 50 + 40 * np.sin(np.arange(seconds * 10)[:, None] * [0.031, 0.017])
        timing = Timing.regular(len(data), 10, start)
        return records.Position(name=name, data=data, timing=timing, unit="cm", properties=properties)

    paw = position("paw", 0, 300, position_of="paw")
    positions = [
        paw,
        position("a_run1", 0, 40, track="maze"),
        position("a_run2", 200, 60, track="maze"),
        position("b_run1", 0, 40, track="other LED"),
        position("box", 100, 30),
    ]
    epochs = [
        EventSeries(name=name, kind="epoch", start=np.array([start]), stop=np.array([stop]))
        for name, start, stop in (("run1", 0.0, 100.1), ("sleep", 100.1, 130.0), ("run2", 200.0, 260.0))
    ]
    parts = {"recorded": np.array([[0.0, 300.0]]), "events": epochs}
    database.store(spikes_only(np.arange(0.05, 300, 0.2), positions=positions, **parts))
    database.store(spikes_only(np.arange(0.05, 300, 0.2), name="paw_only", positions=[paw], **parts))
    sets = {
        "all": {},
        "paw": {"position": "paw"},
        "part": {"position": "a_run2"},
        "epochs": {"split_by": "epoch"},
        **{epoch.name: {"during": epoch.name} for epoch in epochs},
    }
    for name, values in sets.items():
        nj.add_params("RateMap", name, min_speed=0, min_occupancy=0, bins=4, **values)
    nj.RateMap.populate("params <> 'default'")
    rows = (nj.RateMap.proj("position") * nj.RateMap.Unit).to_dicts()
    assert {(row["session"], row["params"]): (row["position"], round(row["dwell_time"])) for row in rows} == {
        ("day1", "all"): ("a_run1", 100),
        ("day1", "paw"): ("paw", 300),
        ("day1", "part"): ("a_run2", 60),
        ("day1", "epochs"): ("a_run2", 130),
        ("day1", "run1"): ("a_run1", 40),
        ("day1", "run2"): ("a_run2", 60),
        ("day1", "sleep"): ("box", 30),
        ("paw_only", "paw"): ("paw", 300),
    }


def test_time_that_is_invalid_for_one_probe_costs_the_others_nothing(database):
    def invalid(name, start, stop, **properties):
        return EventSeries(
            name=name, kind="invalid", start=np.array([start]), stop=np.array([stop]), properties=properties
        )

    lfp = {"kind": "lfp", "data": np.ones((10_000, 1)), "timing": Timing.regular(10_000, 100)}
    session = spikes_only(
        *[np.arange(0.1, 100, 0.2)] * 4,
        probes=[records.Probe(name="A"), records.Probe(name="B")],
        channels=[records.Channel(probe=0, group="a"), records.Channel(probe=1, group="b")],
        recordings=[
            records.Recording(name=name, channels=np.array([n]), **lfp) for n, name in enumerate("AB")
        ],
        events=[invalid("all", 0.0, 10.0), invalid("on_A", 50.0, 80.0, only_probe="A")],
    )
    session.units[0].peak_channel, session.units[1].peak_channel, session.units[2].group = 0, 1, "b"
    database.store(session)
    nj.add_params("UnitMetrics", "whole", exclude=None)
    nj.add_params("UnitMetrics", "named", exclude="on_A")
    nj.add_params("LFP", "valid", exclude="invalid")
    nj.UnitMetrics.populate()
    nj.LFP.populate({"params": "valid"})
    for params, seconds in (("default", [60, 90, 90, 60]), ("whole", [100] * 4), ("named", [70] * 4)):
        rows = (nj.UnitMetrics & {"params": params}).to_dicts()
        assert [row["duration_used"] for row in rows] == pytest.approx(seconds)
        assert [row["mean_firing_rate"] for row in rows] == pytest.approx([5] * 4)
    excluded = {row["recording"]: row["excluded"].load().tolist() for row in nj.LFP()}
    assert excluded == {"A": [[0, 10], [50, 80]], "B": [[0, 10]]}


def test_a_psth_is_split_by_a_column_of_its_events_before_one_of_their_trials(database):
    starts = np.array([10.0, 20.0, 30.0, 40.0])
    events = [
        EventSeries(name="grating", start=starts, columns={"angle": [90, 0, 90, np.nan]}),
        EventSeries(name="lick", start=starts),
    ]
    parts = {"recorded": np.array([[0.0, 50.0]]), "events": events}
    spikes = np.repeat(starts + 0.5, [4, 1, 2, 9])
    database.store(spikes_only(spikes, **parts))
    trials = [records.Trial(start=0, stop=50, properties={"angle": 45})]
    database.store(spikes_only(spikes, name="day2", trials=trials, **parts))
    nj.add_params("PSTH", "angle", split_by="angle", bin_size=1, window_start=0, window_stop=1)
    nj.PSTH.populate({"params": "angle"})
    rates = {
        (key["session"], key["event_type"]): (nj.PSTH & key)
        .to_xarray()
        .isel(time=0, unit=0)
        .to_series()
        .to_dict()
        for key in nj.PSTH.proj().to_dicts()
    }
    own = {"0": 1, "90": 3}
    assert rates == {("day1", "grating"): own, ("day2", "grating"): own, ("day2", "lick"): {"45": 4}}
