import importlib

import numpy as np
import pytest
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.records import EventSeries, Trial
from neurojoint.simulate.experiment import simulate


def result(table, key, params="default"):
    return table & key & {"params": params}


def test_binned_spikes_are_missing_where_nothing_was_observed(database):
    session = spikes_only(
        [0.0, 0.3, 0.3, 0.95, 2.1, 2.45],
        [0.1, 0.7],
        recorded=np.array([[0.0, 1.0], [2.0, 2.55]]),
        events=[EventSeries(name="noise", kind="invalid", start=np.array([2.3]), stop=np.array([2.5]))],
    )
    session.units[1].observed = np.array([[0.0, 0.5]])
    session.units.append(records.Unit(spike_times=None))
    key = database.store(session)
    nj.add_params("BinnedSpikes", "tenth", bin_size=0.1)
    nj.BinnedSpikes.populate()
    binned = result(nj.BinnedSpikes, key, "tenth")
    counts = binned.to_xarray()
    expected = np.full((26, 3), np.nan)
    expected[:10, 0], expected[20:, 0] = [1, 0, 0, 2, 0, 0, 0, 0, 0, 1], [0, 1, 0, np.nan, np.nan, 0]
    expected[:5, 1] = [0, 1, 0, 0, 0]
    np.testing.assert_array_equal(counts, expected)
    assert counts.dims == ("time", "unit") and counts.attrs["units"] == "counts"
    np.testing.assert_allclose(counts.time, np.arange(26) / 10 + 0.05)
    assert binned.fetch1("counts").dtype == np.uint8
    assert binned.to_xarray(0.35, 2.25).equals(counts[3:22])
    assert binned.to_xarray(5, 6).shape == (0, 3)
    expected[-1] = np.nan
    np.testing.assert_array_equal(binned.to_xarray(partial=False), expected)


def test_every_spike_is_counted_when_the_source_gives_no_recorded_time(database):
    key = database.store(spikes_only([1.01, 2.0, 3.0], np.full(70_000, 1.5)))
    nj.BinnedSpikes.populate()
    counts = result(nj.BinnedSpikes, key).to_xarray()
    assert counts.sum("time", skipna=False).values.tolist() == [3, 70_000]
    assert counts.time[[0, -1]].values.tolist() == [1.0125, 3.0125]


def test_absurd_sizes_get_a_message(database):
    database.store(spikes_only([-1.5e9, 1.0, 2.0]))
    with pytest.raises(nj.NeurojointError, match="from -1.5e\\+09 to 2.* s would take .* stray timestamp"):
        nj.BinnedSpikes.populate()
    for table in ("BinnedSpikes", "TrialTensor"):
        with pytest.raises(nj.UsageError, match="bin_size is in seconds"):
            nj.add_params(table, "tiny", bin_size=1e-9)
    with pytest.raises(nj.UsageError, match="too many bins"):
        nj.add_params("TrialTensor", "long", window_stop=1e12)


def test_a_mistyped_event_type_is_pointed_out(database, cli):
    done = cli("params", "add", "BinnedSpikes", "typo", "exclude=invalid, manipulaton")
    assert done.status == 0 and "Did you mean 'manipulation'" in done.err


def test_every_format_gives_the_same_counts(database, cli, tmp_path):
    formats = ("cellexplorer", "nwb", "fortin", "svoboda")
    for name in formats:
        experiment = simulate(session=name, duration=20, n_units=4, n_channels=4)
        path = importlib.import_module(f"neurojoint.simulate.{name}").write(experiment, tmp_path / name)
        assert cli("ingest", path).status == 0
    nj.add_params("TrialTensor", "cue", align="cue", bin_size=0.001)
    nj.add_params("TrialTensor", "Odor", align="Odor", bin_size=0.001)
    nj.TrialTensor.populate()
    cues = np.round(experiment.cue_times * 1000)
    milliseconds = [np.round(train * 20_000) // 20 for train in experiment.spike_times]
    expected = [[np.histogram(ms - cue, np.arange(-1000.5, 2000))[0] for ms in milliseconds] for cue in cues]
    for name in formats:
        counts = (nj.TrialTensor & {"session": name} & "params <> 'default'").to_xarray()
        np.testing.assert_array_equal(counts, np.swapaxes(expected, 1, 2), err_msg=name)


def test_trial_tensor_aligns_to_trials_and_events(database):
    key = database.store(
        spikes_only(
            [0.1, 0.7, 0.8, 4.3, 4.4, 8.1, 9.3],
            recorded=np.array([[0.0, 10.0]]),
            trials=[Trial(start=0.1, stop=2), Trial(start=None), Trial(start=4.1), Trial(start=8.1, stop=9)],
            events=[
                EventSeries(name="cue", start=np.array([0.9, 0.7, 4.3]), stop=np.array([1.0, 0.8, np.nan])),
                EventSeries(name="ripple", start=np.array([9.2]), peak=np.array([9.3])),
            ],
        )
    )
    database.store(spikes_only([1.0, 2.0], name="no trials"))
    window = {"bin_size": 0.1, "window_start": -0.2, "window_stop": 0.2}
    nj.add_params("TrialTensor", "start", **window)
    nj.add_params("TrialTensor", "stop", **window, align="trial_stop")
    nj.add_params("TrialTensor", "cue", **window, align="cue")
    nj.add_params("TrialTensor", "every_cue", **window, align="cue", one_per="event", align_at="stop")
    nj.add_params("TrialTensor", "ripple", **window, align="ripple", align_at="peak")
    nj.add_params("TrialTensor", "no_peak", align="cue", align_at="peak")
    nj.add_params("TrialTensor", "in_no_trial", align="ripple", one_per="trial")
    nj.add_params("TrialTensor", "no_interval", during="ripple")
    assert nj.TrialTensor.populate()["success_count"] == len(nj.TrialTensor & key) == 6

    def counts(params):
        return result(nj.TrialTensor, key, params).to_xarray()

    missing = [np.nan] * 4
    assert counts("default").shape == (4, 120, 1) and counts("default").dims == ("trial", "time", "unit")
    np.testing.assert_allclose(counts("start").time, [-0.15, -0.05, 0.05, 0.15])
    np.testing.assert_array_equal(
        counts("start")[..., 0], [[np.nan, 0, 1, 0], missing, [0] * 4, [0, 0, 1, 0]]
    )
    np.testing.assert_array_equal(counts("stop").align_time, [2, np.nan, np.nan, 9])
    np.testing.assert_array_equal(counts("cue")[..., 0], [[0, 0, 1, 1], missing, [0, 0, 1, 1], missing])
    assert counts("cue").event.values.tolist() == [1, -1, 2, -1]
    np.testing.assert_array_equal(counts("every_cue")[..., 0], [[1, 0, 0, 0], [0, 1, 1, 0], missing])
    assert counts("ripple")[..., 0].values.tolist() == [[0, 0, 1, 0]]
    assert "trial" in counts("cue").coords and "trial" not in counts("ripple").coords
