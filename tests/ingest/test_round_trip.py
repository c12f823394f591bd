import dataclasses

import numpy as np
from support.sessions import full_session

import neurojoint as nj
from neurojoint.lab.fetching import fetch_session


def assert_same(found, expected, where="session"):
    if dataclasses.is_dataclass(expected):
        assert_same(vars(found), vars(expected), where)
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys(), where
        for name in expected:
            assert_same(found[name], expected[name], f"{where}.{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for number, item in enumerate(expected):
            assert_same(found[number], item, f"{where}[{number}]")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, err_msg=where)
    else:
        assert found == expected, where


def test_every_part_of_a_record_comes_back_exactly(database):
    assert_same(fetch_session(database.store(full_session())), full_session())


def test_replacing_leaves_only_the_new_session(database):
    key = database.store(full_session())
    other = database.store(full_session("day2"))
    shorter = full_session()
    shorter.trials, shorter.events = [], []
    database.store(shorter, replace=True)
    assert len(nj.Trial & key) == len(nj.Event & key) == 0
    assert len(nj.Unit & key) == 3
    assert_same(fetch_session(other), full_session("day2"))


def test_series_are_labelled_and_scaled(database):
    record = full_session()
    key = database.store(full_session())
    voltage = (nj.Recording & key).to_xarray(0.998, 12.002)
    assert voltage.dims == ("time", "channel") and voltage.attrs["units"] == "uV"
    np.testing.assert_allclose(voltage.time, [0.998, 0.999, 12.0, 12.001])
    np.testing.assert_allclose(voltage.sel(channel=1), record.recordings[0].data[998:1002, 1] * 0.39 + 1)
    pupil = (nj.TimeSeries & key).to_xarray()
    np.testing.assert_array_equal(pupil.sel(column="height"), record.series[0].data[:, 1] * 2)
    np.testing.assert_array_equal(nj.Position.to_xarray().sel(axis="y"), record.positions[0].data[:, 1])
    np.testing.assert_array_equal((nj.Traces & key).to_xarray(1, 2), record.traces[0].data[10:20])
    assert (nj.SourceMap & key).to_xarray().dims == ("unit", "condition", "x")
    roi = (nj.ROI & {"roi": 0}).fetch1()
    assert (roi["n_pixels"], roi["center_row"], roi["center_column"]) == (3, 4 / 3, 14 / 3)
