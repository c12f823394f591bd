"""Events, states, behavior, trials and sampled signals."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.cellexplorer_files import Folder, by_name, column, noted, row

from neurojoint.errors import InputError

TIMES = column(0, 1, 2, 3, 4)
INTERVALS = np.array([[1.0, 2], [3, 4], [5, 6]])


@pytest.fixture(params=["scipy", "7.3"])
def folder(tmp_path, request):
    return Folder(tmp_path, request.param)


@pytest.fixture
def plain(tmp_path):
    return Folder(tmp_path)


def events(folder, **fields):
    folder.save("a.events", a=fields)
    (series,) = folder.read().events
    return series


def behavior(folder, **fields):
    folder.save("animal.behavior", behavior={"timestamps": TIMES} | fields)
    return folder.read()


@pytest.mark.parametrize(
    ("fields", "start", "stop"),
    [
        ({"timestamps": INTERVALS}, [1, 3, 5], [2, 4, 6]),
        ({"timestamps": INTERVALS.T}, [1, 3, 5], [2, 4, 6]),
        ({"timestamps": None, "times": INTERVALS.astype(np.uint16)}, [1, 3, 5], [2, 4, 6]),
        ({"timestamps": np.array([[1.0, 2, 3], [4, 5, 6]])}, [1, 4], [3, 6]),
        ({"timestamps": row(1, 2)}, [1], [2]),
        ({"timestamps": row(1, 2), "amplitude": row(5, 5)}, [1, 2], None),
        ({"timestamps": column(1, 2)}, [1, 2], None),
        ({"peaks": row(1, 2)}, [1, 2], None),
        ({"timestamps": None}, [], None),
    ],
)
def test_shapes_of_event_times(plain, fields, start, stop):
    series = events(plain, **fields)
    assert (series.start.tolist(), None if series.stop is None else series.stop.tolist()) == (start, stop)


def test_event_times_of_no_known_shape_are_refused(plain):
    with pytest.raises(InputError, match="N x 2"):
        events(plain, timestamps=np.ones((5, 4)))


def test_manipulation_fields(folder):
    fields = {
        "timestamps": INTERVALS,
        "peaks": column(1.5, 3.5, 5.5),
        "amplitude": column(7, 8, 9),
        "amplitudeUnits": "mW",
        "eventID": column(2, 1, 2),
        "eventIDlabels": ["pulse", "ramp"],
        "noise": {"times": row(8, 9)},
        "detectorinfo": {"detectionchannel1": 5, "detectiondate": 736900, "detectionparms": {"channel": 4}},
    }
    folder.save("opto.manipulation", opto=fields)
    (series,) = folder.read().events
    assert (series.name, series.kind, series.peak.tolist()) == ("opto", "manipulation", [1.5, 3.5, 5.5])
    assert series.columns["eventIDlabels"] == ["ramp", "pulse", "ramp"]
    assert series.columns["amplitude"].tolist() == [7, 8, 9]
    names = (
        "amplitudeUnits",
        "detection_channel",
        "detectorinfo.detectiondate",
        "detectorinfo.detectionparms.channel",
    )
    assert [series.properties[name] for name in names] == ["mW", 4, "2017-07-24T00:00:00", 4]
    assert series.properties["noise.times"].tolist() == [8, 9]


def test_binary_event_ids(plain):
    series = events(
        plain, timestamps=INTERVALS, eventID=column(1, 2, 3), eventIDlabels=["a", "b"], eventIDbinary=True
    )
    assert series.columns["eventIDlabels"] == ["a", "b", "a+b"]


def test_curation_is_applied_and_kept(folder):
    series = events(folder, timestamps=INTERVALS, amplitude=column(7, 8, 9), flagged=1, added=row(4.5, 9))
    assert_array_equal([series.start, series.stop], [[3, 4.5, 5, 9], [4, np.nan, 6, np.nan]])
    assert_array_equal(series.columns["amplitude"], [8, np.nan, 9, np.nan])
    assert (series.columns["added"].tolist(), series.properties["flagged.start"]) == ([0, 1, 0, 1], 1)
    assert noted(folder.read(), "1 events flagged") and noted(folder.read(), "2 events added")


def test_digital_series(folder):
    folder.save("ttl.digitalseries", ttl={"on": [None, column(1, 3, 5)], "off": [None, column(0.5, 2, 6)]})
    (series,) = folder.read().events
    assert (series.name, series.properties["unpaired_off"]) == ("ttl/2", 0.5)
    assert_array_equal([series.start, series.stop], [[1, 3, 5], [2, np.nan, 6]])


def test_evt(plain):
    plain.session()
    lines = ["1000\tRipple start 23", "1100 Ripple start 7", "1200 Ripple stop 23", "1300 Ripple stop 7", ""]
    lines += ["2e3 beginning of maze", "2500 reward", "3000 end of maze"]
    (plain / "s1.all.evt").write_text("\n".join(lines))
    found = by_name(plain.read().events)
    assert_array_equal([found["all/Ripple"].start, found["all/Ripple"].stop], [[1, 1.1], [1.2, 1.3]])
    assert found["all/Ripple"].columns["label"] == ["Ripple 23", "Ripple 7"]
    assert (found["all/maze"].stop.tolist(), found["all/reward"].stop) == ([3], None)
    (plain / "s1.all.evt").write_text("1 a\n2,5 a\n")
    with pytest.raises(InputError, match="line 2 starts with '2,5'"):
        plain.read()


def test_states(folder):
    index = {"states": column(1, 1, 3, 0, 1), "timestamps": TIMES, "statenames": ["WAKE", None, "NREM"]}
    folder.save(
        "a.states", a={"ints": {"UP": row(1, 2).astype(np.float32), "DOWN": None}, "detectorname": "x"}
    )
    folder.save("b.states", b={"idx": index})
    session = folder.read()
    found = {item.name: np.column_stack([item.start, item.stop]).tolist() for item in session.events}
    assert found == {"a/UP": [[1, 2]], "a/DOWN": [], "b/WAKE": [[0, 2], [4, 5]], "b/NREM": [[2, 3]]}
    assert {item.kind for item in session.events} == {"state"} and session.properties["a.detectorname"] == "x"
    assert session.series[0].properties == {"state.1": "WAKE", "state.3": "NREM"}


def test_behavior_signals(folder):
    session = behavior(
        folder,
        position={"x": TIMES, "y": TIMES.T * 2, "z": TIMES * np.nan, "linearized": TIMES * 3},
        speed=TIMES,
        orientation={"x": TIMES, "w": TIMES},
        pupil={"diameter": TIMES, "units": "mm"},
        states={"arm": TIMES},
        stateNames={"arm": ["left", "right"]},
        timeSeries={"theta": TIMES},
        epochs={"run": INTERVALS},
    )
    main, linear = session.positions
    assert (main.name, main.data[1].tolist(), main.unit) == ("animal", [1, 2], "cm") and noted(
        session, "default"
    )
    assert (linear.name, linear.data[1].tolist()) == ("animal/linearized", [3])
    assert {item.name: (item.unit, item.labels) for item in session.series} == {
        "animal/speed": ("cm/s", None),
        "animal/orientation": ("radians", ["x", "w"]),
        "animal/pupil": ("mm", ["diameter"]),
        "animal/states/arm": ("unknown", None),
        "animal/timeSeries/theta": ("unknown", None),
    }
    assert session.properties["animal.stateNames.arm"].tolist() == ["left", "right"]
    assert by_name(session.events)["animal/epochs/run"].kind == "epoch"
    assert folder.read(cm_per_unit=2).positions[0].unit == "unknown"


@pytest.mark.parametrize(
    ("fields", "second", "unit"),
    [
        ({"position": {"lin": TIMES, "units": "m"}}, [100], "cm"),
        ({"position": {"x": TIMES, "y": TIMES}, "units": "mm"}, [0.1, 0.1], "cm"),
        ({"SpatialSeries": {"x": TIMES, "y": TIMES, "units": "px"}}, [1, 1], "px"),
        ({"SpatialSeries": {"position": {"x": TIMES}, "units": "px"}}, [1], "px"),
        ({"position": np.hstack([TIMES, -TIMES])}, [1, -1], "cm"),
        ({"position": {"x": TIMES}, "timestamps": None, "samplingRate": 1}, [1], "cm"),
    ],
)
def test_spellings_of_position(plain, fields, second, unit):
    (position,) = behavior(plain, **fields).positions
    assert (position.data[1].tolist(), position.unit, position.timing.times()[1]) == (second, unit, 1)


def test_position_that_cannot_be_placed(plain):
    session = behavior(plain, position={"x": TIMES, "y": TIMES, "coordinateSystem": "polar"})
    assert (session.positions, len(session.series)) == ([], 2) and noted(session, "polar")
    with pytest.raises(InputError, match="4 values for 5 timestamps"):
        behavior(plain, position={"x": TIMES[1:]})


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"trials": INTERVALS}, INTERVALS.tolist()),
        ({"trials": row(1, 2)}, [[1, 2]]),
        ({"trials": {"starts": row(1, 3), "stops": row(2, 4)}}, [[1, 2], [3, 4]]),
        ({"trials": {"alternation": {"start": 1, "stop": 2, "nTrials": 1, "trials": TIMES}}}, [[1, 2]]),
        ({"trials": [{"start": 1, "stop": 2}, {"start": 3, "stop": 4}]}, [[1, 2], [3, 4]]),
        ({"trials": column(1, 1, np.nan, 2, 2)}, [[0, 1], [3, 4]]),
        ({"events": {"trialIntervals": INTERVALS}}, INTERVALS.tolist()),
        ({"trials": {"start": row(1, 300), "end": row(200, 400)}}, []),
        ({"trials": {"visitedArm": row(1, 0)}}, []),
    ],
)
def test_spellings_of_trials(plain, fields, expected):
    session = behavior(plain, **fields)
    assert [[trial.start, trial.stop] for trial in session.trials] == expected
    assert noted(session, "no start times") == (not expected)


def test_trial_fields_and_a_second_set_of_trials(folder):
    start, stop = INTERVALS.T
    first = {"start": start, "stop": stop, "side": ["L", "R", "L"], "rewardTime": column(1.5, np.nan, 5.5)}
    first |= {"reactionTime": start, "reward": column(1, 0, 1)}
    session = behavior(folder, trials={"choice": first, "laps": {"start": 0, "stop": 9}})
    assert session.trials[1].properties == {"side": "R", "reactionTime": 3, "reward": 0}
    reward, laps = session.events
    assert (reward.name, reward.start.tolist(), reward.trial.tolist()) == ("rewardTime", [1.5, 5.5], [0, 2])
    assert (laps.name, laps.stop.tolist()) == ("animal/trials/laps", [9])


def test_time_series_and_intracellular(folder):
    counts = np.arange(10, dtype=np.int16).reshape(5, 2)
    names = {"channelNames": ["a", "b"], "leastSignificantBit": 0.25}
    folder.save("adc.timeseries", adc={"data": counts.T, "timestamps": TIMES} | names)
    folder.save("heat.timeseries", heat={"data": TIMES, "sr": 2, "units": "C"} | names)
    cell = {"data": TIMES, "timestamps": TIMES, "units": "mV", "intracellular": {"clamping": "current"}}
    folder.save("vm.intracellular", vm=cell)
    adc, heat, vm = folder.read().series
    assert (adc.data.tolist(), adc.labels, adc.gain, adc.unit) == (counts.tolist(), ["a", "b"], 0.25, "uV")
    assert (heat.gain, heat.unit, heat.timing.times()[-1]) == (1, "C", 2)
    assert (vm.kind, vm.gain, vm.unit, vm.properties["intracellular.clamping"]) == (
        "intracellular",
        1000,
        "uV",
        "current",
    )
    folder.save("vm.intracellular", vm=cell | {"timestamps": TIMES[1:]})
    session = folder.read()
    assert len(session.series) == 2 and noted(session, "5 x 1, but it has 4 timestamps")


def test_lfp_mat(folder):
    folder.session()
    lfp = {"data": np.ones((5, 4), np.int16), "timestamps": 7 + TIMES / 100, "channels": row(0, 1, 2, 3)}
    folder.save("lfp", lfp=lfp)
    folder.save("theta.LFP", theta=lfp | {"phase": np.zeros((5, 4))})
    session = folder.read()
    (recording,) = session.recordings
    assert (recording.kind, recording.gain, recording.timing.rate, recording.timing.times()[0]) == (
        "lfp",
        0.5,
        100,
        7,
    )
    assert {item.name: item.kind for item in session.series} == {
        "theta": "lfp_band",
        "theta/phase": "lfp_band",
    }
