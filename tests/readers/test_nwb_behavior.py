"""Trials, events, positions and other series."""

import h5py
import numpy as np
import pynwb
import pytest
from hdmf.common import DynamicTable
from hypothesis import given, settings
from hypothesis import strategies as st
from pynwb.behavior import BehavioralEpochs, CompassDirection, Position, SpatialSeries
from pynwb.event import EventsTable
from support.nwb_files import events_of, new_file, noted, read, replace_dataset, save

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.records import LazyArray


@pytest.fixture
def path(tmp_path):
    return tmp_path / "session.nwb"


def trials_file(path, starts, stops, descriptions=None, **columns):
    file = new_file()
    for name, values in columns.items():
        file.add_trial_column(name, (descriptions or {}).get(name, "d"), index=isinstance(values[0], list))
    for row, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        file.add_trial(
            start_time=start, stop_time=stop, **{name: values[row] for name, values in columns.items()}
        )
    return save(file, path)


def test_each_time_column_gets_its_own_clock(path):
    starts = np.arange(6) * 10.0
    session = read(
        trials_file(
            path,
            starts,
            starts + 5,
            {"lift_time": "seconds after the go cue"},
            cue_time=starts + 1,
            fixation_onset=starts - 0.5,
            tone_time=np.full(6, 2.0),
            reward_time=[0.0, 0.0, 24.0, -1.0, np.nan, 54.0],
            lick_times=[[1.0, 2.0], [], [21.0], [], [], [51.0]],
            reaction_time=np.full(6, 0.3),
            lift_time=np.full(6, 0.4),
            laser_time=(starts + 1) * 1000,
            clock_time=["10:30"] * 6,
        )
    )
    events = events_of(session)
    assert set(events) == {"cue", "fixation_onset", "tone", "reward", "lick"}
    np.testing.assert_array_equal(events["cue"].start, starts + 1)
    np.testing.assert_array_equal(events["fixation_onset"].start, starts - 0.5)
    np.testing.assert_array_equal(events["tone"].start, starts + 2)
    assert (list(events["reward"].start), list(events["reward"].trial)) == ([24, 54], [2, 5])
    assert list(events["lick"].trial) == [0, 0, 2, 5]
    assert noted(session, "tone_time", "trial-relative") and not noted(session, "cue_time")
    assert all(
        noted(session, name, "only a property") for name in ("reaction_time", "lift_time", "laser_time")
    )
    assert session.trials[1].properties["tone_time"] == 2


@settings(max_examples=15)
@given(st.integers(2, 12), st.floats(0, 500), st.floats(0.05, 0.95), st.booleans(), st.booleans())
def test_a_time_inside_each_trial_is_found_on_either_clock(
    tmp_path_factory, n, first, share, relative, stopped
):
    starts = first + 8.0 * np.arange(n)
    truth = starts + 4 * share
    stops = starts + (4 if stopped else np.nan)
    path = tmp_path_factory.mktemp("clock") / "session.nwb"
    session = read(trials_file(path, starts, stops, cue_time=truth - starts if relative else truth))
    np.testing.assert_allclose(events_of(session)["cue"].start, truth)
    assert noted(session, "trial-relative") == relative


def test_epochs_invalid_times_and_events_tables(path):
    file = new_file()
    file.add_epoch(0.0, 10.0, tags=["sleep", "home"])
    file.add_epoch(10.0, 20.0, tags=[])
    file.add_epoch(20.0, 30.0, tags=["sleep"])
    file.add_invalid_time_interval(3.0, 4.0)
    table = EventsTable(name="licks", description="d")
    table.add_row(timestamp=1.0, duration=0.25, annotation="left")
    table.add_row(timestamp=2.0, duration=np.nan, annotation="right")
    file.add_events_table(table)
    events = events_of(read(save(file, path)))
    assert {name: (one.kind, list(one.start)) for name, one in events.items()} == {
        "epochs/sleep": ("epoch", [0, 20]),
        "epochs/home": ("epoch", [0]),
        "epochs": ("epoch", [10]),
        "invalid_times": ("invalid", [3]),
        "licks": ("event", [1, 2]),
    }
    np.testing.assert_array_equal(events["licks"].stop, [1.25, np.nan])
    assert list(events["licks"].columns["annotation"]) == ["left", "right"]


def test_interval_annotation_and_extension_event_series(path):
    file, epochs = new_file(), BehavioralEpochs()
    epochs.create_interval_series("unsorted", data=[1, -1, 1, -1], timestamps=[5.0, 6.0, 1.0, 2.0])
    epochs.create_interval_series(
        "nested", data=[-1, 1, 2, -1, -2, 1], timestamps=[0.0, 1.0, 2.0, 3.0, 4.0, 5.0]
    )
    file.create_processing_module("behavior", "d").add(epochs)
    file.add_acquisition(
        pynwb.TimeSeries(name="remarks", data=["in", "out"], unit="n/a", timestamps=[1.0, 2.0])
    )
    with h5py.File(save(file, path), "r+") as saved:
        group = saved.create_group("acquisition/ttl")
        group.attrs.update(neurodata_type="LabeledEvents", namespace="ndx-events")
        group["timestamps"], group["data"] = [0.5, 0.75], np.uint8([1, 0])
        group["data"].attrs["labels"] = ["off", "on"]
    session = read(path)
    events = events_of(session)
    assert (list(events["unsorted"].start), list(events["unsorted"].stop)) == ([1, 5], [2, 6])
    np.testing.assert_array_equal(
        [events["nested"].start, events["nested"].stop], [[1, 2, 5], [3, 4, np.nan]]
    )
    assert list(events["nested"].columns["code"]) == [1, 2, 1] and noted(session, "nested", "neither open")
    assert list(events["remarks"].columns["annotation"]) == ["in", "out"]
    assert list(events["ttl"].columns["label"]) == ["on", "off"]


def test_a_sampled_signal_among_behavioral_events_is_a_series(path):
    file = new_file()
    file.add_acquisition(pynwb.behavior.BehavioralTimeSeries(name="licks"))
    file.acquisition["licks"].create_timeseries("sensor", data=[0, 1, 0], unit="V", rate=1000.0)
    file.acquisition["licks"].create_timeseries("water", data=[2, 4], unit="uL", timestamps=[1.0, 7.0])
    with h5py.File(save(file, path), "r+") as saved:  # pynwb no longer creates this type
        saved["acquisition/licks"].attrs["neurodata_type"] = "BehavioralEvents"
    session = read(path)
    assert [series.name for series in session.series] == ["sensor"]
    assert [(events.name, list(events.columns["value"])) for events in session.events] == [("water", [2, 4])]


def position_file(path, values, **arguments):
    file = new_file()
    module = file.create_processing_module("behavior", "d")
    module.add(Position(SpatialSeries(name="head", data=values, rate=30.0, **arguments)))
    module.add(CompassDirection(SpatialSeries(name="compass", data=[0.1, 0.2], unit="radians", rate=30.0)))
    return save(file, path)


@pytest.mark.parametrize(
    ("arguments", "unit", "value"),
    [
        ({"unit": "meters"}, "cm", 200),
        ({"unit": "m", "conversion": 0.01}, "cm", 2),
        ({"unit": "Millimetres", "offset": 10.0}, "cm", 1.2),
        ({"unit": "cm"}, "cm", 2),
        ({"unit": "pixels", "conversion": 2.0}, "pixels", 4),
        ({"unit": "meters", "conversion": np.nan}, "unknown", 2),
    ],
)
def test_position_units(path, arguments, unit, value):
    session = read(position_file(path, np.array([[2.0, 1.0], [np.nan, 1.0], [1.0, 1.0]]), **arguments))
    (position,) = session.positions
    assert (position.unit, position.data[0, 0]) == (unit, pytest.approx(value))
    assert [(series.name, series.kind) for series in session.series] == [("compass", "behavior")]


def test_pixels_under_the_default_unit_are_noted_and_can_be_scaled(path):
    position_file(path, np.array([0.0, 640.0]))
    assert noted(read(path), "640 metres", "cm_per_unit")
    position = read(path, cm_per_unit=0.2).positions[0]
    assert (position.unit, position.data.tolist()) == ("unknown", [[0], [640]])


def test_large_series_are_lazy_in_either_orientation(path, monkeypatch):
    monkeypatch.setattr(hdf, "BLOCK_BYTES", 800)
    values, file = np.arange(3000.0).reshape(1000, 3), new_file()
    first = pynwb.TimeSeries(name="a", data=values, unit="N", conversion=2.0, timestamps=np.arange(1000) / 7)
    file.add_acquisition(first)
    file.add_stimulus(pynwb.TimeSeries(name="b", data=values, unit="V", timestamps=first))
    replace_dataset(save(file, path), "stimulus/presentation/b/data", values.T)
    plain, transposed = read(path).series
    assert (plain.gain, plain.unit, transposed.kind) == (2, "N", "stimulus")
    for series in (plain, transposed):
        assert isinstance(series.data, LazyArray) and series.data.shape == (1000, 3)
        np.testing.assert_array_equal(np.asarray(series.data), values)
        np.testing.assert_array_equal(series.timing.times(), np.arange(1000) / 7)


def test_what_has_no_table_is_noted(path):
    file = new_file()
    table = DynamicTable(name="weights", description="d")
    table.add_column("grams", "d")
    table.add_row(grams=20.0)
    file.add_analysis(table)
    file.add_scratch(np.arange(3), name="jottings", description="d")
    file.add_stimulus_template(pynwb.TimeSeries(name="chirp", data=[1.0, 2.0], unit="V", rate=1.0))
    session = read(save(file, path))
    assert len(session.notes) == 3
    assert all(noted(session, "Left out", name) for name in ("/analysis/weights", "jottings", "chirp"))
