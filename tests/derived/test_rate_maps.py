import numpy as np
import pytest
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.records import EventSeries, Timing, Trial
from neurojoint.simulate.experiment import simulate

RAW = {"smooth": 0, "min_speed": 0, "min_occupancy": 0}


def tracked(times, data, name="head", unit="cm"):
    return records.Position(name=name, data=data, timing=Timing.explicit(times), unit=unit)


def rate_map(key, params="default"):
    return nj.RateMap & key & {"params": params}


@pytest.mark.filterwarnings("ignore")
def test_the_linear_track_agrees_with_pynapple(database, data, cli):
    import pynapple as nap

    assert cli("ingest", data / "cellexplorer/linear-track").status == 0
    nj.add_params("RateMap", "raw", **RAW)
    nj.RateMap.populate()
    position = nj.Position.to_xarray()
    units = nap.TsGroup({row["unit"]: nap.Ts(row["spike_times"].load()) for row in nj.Unit.to_dicts()})
    expected = nap.compute_tuning_curves(units, nap.TsdFrame(position.time.values, position.values), bins=40)
    rates = rate_map({}, "raw").to_xarray()
    assert rates.dims == ("unit", "x", "y") and rates.attrs["units"] == "Hz"
    np.testing.assert_allclose(rates, expected, rtol=1e-9)
    np.testing.assert_allclose(rates.x, expected[expected.dims[1]])
    np.testing.assert_allclose(rates.occupancy[0], expected.occupancy / expected.fs, rtol=1e-9)
    bits = (nj.RateMap.Unit & {"params": "raw"}).to_arrays("spatial_information", order_by="unit")
    np.testing.assert_allclose(
        bits,
        nap.compute_mutual_information(
            expected, rates=np.nansum(expected * expected.occupancy, axis=(1, 2)) / expected.occupancy.sum()
        )["bits/spike"],
        rtol=1e-6,
    )
    assert len(nj.RateMap.Unit & {"params": "default"} & "stability > 0.5 AND n_fields > 0") >= 10


def test_planted_fields_are_found_and_scored(database):
    experiment = simulate(duration=400, n_units=4)
    positions = [tracked(experiment.position_times, experiment.position)]
    key = database.store(spikes_only(*experiment.spike_times, [], positions=positions))
    nj.add_params("RateMap", "tested", shuffles=49, bin_width=5, smooth=1, x_min=0, x_max=100)
    nj.RateMap.populate()
    fields = (nj.RateMap.Field & {"params": "tested"}).to_dicts()
    assert [field["unit"] for field in fields] == [0, 1, 2]
    centers = [(field["field_center_x"], field["field_center_y"]) for field in fields]
    np.testing.assert_allclose(centers, experiment.field_centers[:3], atol=2.5)
    rates = rate_map(key, "tested").to_xarray()
    assert rates.x.values.tolist() == list(np.arange(2.5, 100, 5))
    assert (rates.field[0] == 0).sum() * 25 == pytest.approx(fields[0]["field_size"])
    *place_cells, interneuron, silent = (nj.Unit * nj.RateMap.Unit & {"params": "tested"}).to_dicts(
        order_by="unit"
    )
    assert place_cells
    for cell in place_cells:
        assert cell["p_value"] == 1 / 50 and cell["stability"] > 0.8 and cell["spatial_information"] > 0.6
        assert cell["peak_rate"] == rates[cell["unit"]].sel(x=cell["peak_x"], y=cell["peak_y"])
    assert interneuron["sparsity"] > 0.95 and interneuron["mean_rate"] == pytest.approx(24, abs=1.5)
    assert (silent["peak_rate"], silent["spatial_information"], silent["p_value"]) == (0, None, None)


def test_a_condition_is_scored_like_a_set_that_selects_only_it(database):
    experiment = simulate(duration=200, n_units=3)
    positions = [tracked(experiment.position_times, experiment.position)]
    key = database.store(spikes_only(*experiment.spike_times, positions=positions))
    nj.add_params("RateMap", "both", bins=15, shuffles=9, split_by="direction")
    nj.add_params("RateMap", "back", bins=15, shuffles=9, direction="decreasing")
    nj.RateMap.populate()
    alone = (nj.RateMap.Unit & {"params": "back"}).to_dicts()
    split = (nj.RateMap.Condition & {"condition_name": "decreasing"}).to_dicts()
    assert alone[0]["n_fields"] and alone[0]["p_value"] and alone[0]["stability"]
    for expected, found in zip(alone, split, strict=True):
        assert {name: found[name] for name in expected} == pytest.approx(expected | {"params": "both"})
    fields = rate_map(key, "both").to_xarray(split=True).field.sel(condition="decreasing")
    np.testing.assert_array_equal(fields, rate_map(key, "back").to_xarray().field)


def test_maps_by_state_direction_and_trial(database):
    """Laps of 4 s; units fire at 20 Hz on the way out in the first two. The second is lost at 8 s."""
    times = np.arange(1600) / 100 + 0.005
    place = 100 - np.abs(times % 4 - 2) * 50
    spikes = np.r_[np.arange(40), 80 + np.arange(40)] / 20 + 0.022
    session = spikes_only(
        spikes,
        spikes,
        positions=[
            tracked(times, np.column_stack([place, place])),
            tracked(times, place / 100, "scaled", "laps"),
        ],
        trials=[
            Trial(start=4.0 * lap, types=["late" if lap > 1 else "early"], properties={"cued": lap == 0})
            for lap in range(4)
        ],
        events=[
            EventSeries(name="task/first", kind="state", start=np.array([0.0]), stop=np.array([4.0])),
            EventSeries(name="light", kind="manipulation", start=np.array([8.0]), stop=np.array([16.0])),
        ],
    )
    session.units[1].observed = np.array([[0.0, 8.0]])
    key = database.store(session)
    database.store(spikes_only(spikes, name="bare", positions=[tracked(times, place)]))
    database.store(spikes_only(spikes, name="untracked"))
    sets = {
        "all": ({}, [5, 10]),
        "during": ({"during": "task/first"}, [10, 10]),
        "exclude": ({"exclude": "invalid, manipulation"}, [10, 10]),
        "out": ({"direction": "increasing"}, [10, 20]),
        "scaled": ({"position": "scaled", "min_speed": None}, [5, 10]),
        "y": ({"axes": "y"}, [5, 10]),
        "fast": ({"min_speed": 80}, [np.nan, np.nan]),
    }
    splits = {
        "direction": {"increasing": [10, 20], "decreasing": [0, 0]},
        "trial": {0: [10, 10], 1: [10, 10], 2: [0, np.nan], 3: [0, np.nan]},
        "trial_type": {"early": [10, 10], "late": [0, np.nan]},
        "cued": {"0": [10 / 3, 10], "1": [10, 10]},
        "state": {"task/first": [10, 10]},
    }
    common = {**RAW, "bins": 2, "axes": "linear"}
    for name, (changes, _) in sets.items():
        nj.add_params("RateMap", name, **common | changes)
    for name in splits:
        nj.add_params("RateMap", name, **common, split_by=name)
    nj.RateMap.populate()
    assert {row["params"] for row in (nj.RateMap - {"session": "day1"}).proj()} == {
        "default",
        "all",
        "exclude",
        "out",
        "fast",
        "direction",
    }
    for name, (_, expected) in sets.items():
        np.testing.assert_allclose(
            rate_map(key, name).to_xarray(), np.c_[expected, expected], rtol=0.03, err_msg=name
        )
    for name, expected in splits.items():
        rates = rate_map(key, name).to_xarray(split=True)
        assert rates.dims == ("condition", "unit", "x") and rates.condition.values.tolist() == list(expected)
        np.testing.assert_allclose(rates.mean("x"), list(expected.values()), rtol=0.03, err_msg=name)
        scores = (nj.RateMap.Condition & key & {"params": name, "unit": 0}).to_dicts()
        assert {row["condition_name"]: row["mean_rate"] for row in scores} == pytest.approx(
            {str(condition): both[0] for condition, both in expected.items()}, rel=0.03
        )
    assert rate_map(key, "all").to_xarray().x[1] == pytest.approx(75 * 2**0.5, rel=0.01)
    assert rate_map(key, "scaled").fetch1("speed_threshold") == pytest.approx(0.02, rel=0.01)
    with pytest.raises(nj.UsageError, match="has no split_by"):
        rate_map(key, "all").to_xarray(split=True)


def test_a_position_that_says_nothing_gives_an_empty_map(database):
    times = np.arange(50) / 10
    for name, data in {"lost": np.full((50, 2), np.nan), "still": np.ones((50, 3))}.items():
        database.store(spikes_only([1.0, 2.0], name=name, positions=[tracked(times, data, unit="cm")]))
    nj.RateMap.populate()
    for name in ("lost", "still"):
        assert rate_map({"session": name}).to_xarray().isnull().all()
    assert len(nj.RateMap.Unit & "dwell_time = 0 AND peak_rate IS NULL") == 2
