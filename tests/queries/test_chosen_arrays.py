"""Arrays, pynapple objects and plots of chosen rows, on a session in which no id is a place."""

import warnings

import datajoint as dj
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import BACKENDS
from numpy.testing import assert_allclose, assert_array_equal
from support import gaps
from support.growing import KEY
from support.lab import Lab

import neurojoint as nj
from neurojoint.web import details
from neurojoint.web.asking import Asked


@pytest.fixture(scope="module", params=BACKENDS, autouse=True)
def lab(request, servers, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        lab = Lab(servers(request.param), "shared", tmp_path_factory.mktemp("gaps")).enter(patch)
        lab.empty()
        gaps.store_with_gaps(lab, "RateMap", "TrialTensor", "TrialPSTH", "UnitMetrics", "LFP", "TraceTensor")
        yield lab
        plt.close("all")


def test_every_form_of_restriction_chooses_the_same_units():
    whole = nj.RateMap.to_xarray()
    assert whole.unit.values.tolist() == gaps.UNITS
    wanted = [KEY | {"unit": 1}, KEY | {"unit": 5}]
    forms = [
        nj.RateMap & wanted,
        nj.RateMap & ({"unit": unit} for unit in (5, 1)),
        nj.RateMap & pd.DataFrame(wanted),
        nj.RateMap & pd.DataFrame(wanted).to_records(index=False),
        nj.RateMap & [*wanted, {"session": "other", "unit": 4}],
        nj.RateMap & nj.Unit.where("region=CA1"),
        nj.RateMap & (nj.Unit & wanted).to_dicts(),
        nj.RateMap & (nj.Unit & "unit IN (1, 5)"),
        nj.RateMap & (nj.Unit.aggr(nj.Unit.Waveform.proj(), n="count(*)") & "n = 1 AND unit IN (1, 5)"),
        nj.RateMap & (nj.RateMap.Unit & "unit <> 4").proj(),
        nj.RateMap & dj.AndList([{"sorting": "first"}, {"unit_label": "good"}]),
        nj.RateMap & {"region": "CA1"} & (nj.Sorting & {"sorting": "first"}) & dj.Not({"unit": 2}),
        nj.RateMap - {"unit": 4},
        nj.RateMap - (KEY | {"region": "CA3"}),
        nj.RateMap - nj.Unit.where("region=CA3"),
        nj.RateMap & [dj.Not({"unit": 4}), {"unit": 1}],
        nj.RateMap & wanted & dj.Top(1),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for number, query in enumerate(forms):
            assert query.to_xarray().identical(whole.sel(unit=[1, 5])), number
    assert len(nj.RateMap - {"unit": 4}) == 0, "the rows are still DataJoint's"
    with pytest.warns(UserWarning, match="3 of the 5 chosen units are not in this RateMap: 2, 6, 7"):
        assert (nj.RateMap & {"region": "CA1"}).to_xarray().unit.values.tolist() == [1, 5]
    assert (nj.UnitMetrics - {"region": "CA1"}).to_xarray().unit.values.tolist() == [4]


def test_trials_channels_and_rois_are_chosen_too():
    correct = nj.Trial.where("correct=true")
    whole = nj.TrialTensor.to_xarray()
    for trials in (correct, {"trial_type": "Hit"}, dj.Not({"trial_type": "Miss"})):
        assert (nj.TrialTensor & trials & {"unit": 4}).to_xarray().equals(whole.sel(trial=[1, 5], unit=[4]))
    for table in (nj.LFP, nj.Recording):
        assert (table & nj.Channel.where("region=CA3").proj()).to_xarray(0, 0.01).values.tolist() == [[30]]
    peaks = (nj.Unit & {"unit": 5}).proj(channel="peak_channel")
    assert (nj.LFP & (dj.U("subject", "session", "channel") & peaks)).to_xarray().channel == [4]
    assert (nj.Traces & [{"roi": 4}, {"roi": 1}]).to_xarray(0, 0.01).values.tolist() == [[10, 40]]
    assert (nj.TraceTensor & {"roi": 3, "trial": 2}).to_xarray().shape[::2] == (1, 1)
    assert (nj.SourceMap & {"unit": 7}).to_xarray().item() == 7


def test_what_cannot_be_honoured_is_refused():
    for query, message in [
        (nj.RateMap & nj.Trial.where("correct=true"), "cannot be restricted by trial"),
        (nj.TrialPSTH & {"trial": 1}, "cannot be restricted by trial"),
        (nj.Position & {"trial": 1}, "cannot be restricted by trial"),
        (nj.RateMap & {"channel": 1}, "cannot be restricted by channel"),
        (nj.LFP & {"unit": 1}, "cannot be restricted by unit"),
        (nj.RateMap & {"unit": 2}, r"none of the chosen units \(2\)"),
        (nj.RateMap & {"unit": 3}, "No unit of this session"),
        (nj.TrialTensor & {"correct": True}, r"nj.Trial.where\('correct"),
        (nj.TrialTensor & [{"unit": 1, "trial": 1}, {"unit": 4, "trial": 2}], "pairs trial with unit"),
    ]:
        for call in (query.to_xarray, query.plot):
            with pytest.raises(nj.UsageError, match=message):
                call()
    with pytest.raises(dj.DataJointError, match="restrict by .nj.Unit"):
        nj.RateMap & "unit < 3"
    # These keys only say which session.
    assert (nj.Position & KEY & {"unit": 1}).to_xarray().equals(nj.Position.to_xarray())
    assert (nj.LFP & {"trial": 1}).to_xarray(22, 27).sizes["time"] == 100
    assert (nj.RateMap & nj.Trial.proj()).to_xarray().sizes["unit"] == 3


def test_pynapple_gets_the_chosen_rows_and_no_spike_twice():
    found = nj.to_pynapple(KEY)
    assert {unit: len(train) for unit, train in found["spikes"].items()} == {
        unit: len(gaps.TRAINS[unit]) for unit in gaps.UNITS
    }
    assert (list(found["lfp"].columns), list(found["traces"]["dff"].columns)) == (gaps.CHANNELS, gaps.ROIS)
    with pytest.warns(UserWarning, match="3 of the 5 chosen units were left out"):
        assert list(nj.to_pynapple(nj.Unit & {"region": "CA1"})["spikes"]) == [1, 5]
    assert list(nj.to_pynapple(KEY, all_units=True)["spikes"]) == [1, 2, 4, 5, 6, 7]
    for key in (KEY | {"sorting": "second"}, nj.Unit.where("sorting=second"), nj.Sorting & "NOT is_main"):
        assert list(nj.to_pynapple(key)["spikes"].sorting) == ["second"] * 2
    found = nj.to_pynapple((nj.Session & nj.Trial.where("correct=true") & {"channel": 3}) - {"roi": 1})
    assert list(found["trials"].trial) == [1, 5] and found["events"]["cue"].t.tolist() == [23, 71]
    assert found["lfp"].values[0].tolist() == [30] and found["traces"]["dff"].values[0].tolist() == [30, 40]


def tick_labels(ax):
    ax.figure.canvas.draw()
    return [label.get_text() for label in ax.get_yticklabels() if label.get_text()]


def test_plots_label_what_they_draw():
    maps, psth = nj.RateMap.to_xarray(), nj.TrialPSTH.to_xarray()
    for query in (nj.RateMap & {"unit": 4}, nj.RateMap.Unit & {"unit": 4}):
        ax = query.plot()[1]
        assert_array_equal(ax.images[0].get_array().filled(np.nan), maps.sel(unit=4).T)
        assert ax.get_title("left").startswith("Unit 4")
    for ax, unit in zip(nj.Unit.plot("rate_map"), gaps.UNITS, strict=True):
        assert_array_equal(ax.images[0].get_array().filled(np.nan), maps.sel(unit=unit).T)
        assert ax.get_title("left").startswith(f"Unit {unit}:")
    assert_allclose(nj.TrialPSTH.plot(unit=5).lines[0].get_ydata(), psth.sel(unit=5))
    for table in (nj.TrialPSTH, nj.TrialTensor, nj.Unit):
        assert tick_labels(table.plot()) == ["1", "4", "5"]
    assert "without 3 of noise" in nj.Session.plot("firing").get_title("left")
    assert tick_labels(nj.Unit.where("sorting=second").plot()) == ["6", "7"]

    ax = (nj.TrialTensor & {"trial_type": "Hit"} & {"unit": 5}).plot()
    mean = nj.TrialTensor.to_xarray().sel(trial=[1, 5], unit=5).mean("trial")
    assert_allclose(ax.images[0].get_array()[0], mean / mean.max())
    raster = (nj.Unit & {"unit": 6} & {"trial_type": "Miss"}).plot(
        "raster", split_by="none", start=0, stop=5
    )[0]
    inside = sum(np.ptp(gaps.TRAINS[6].searchsorted(gaps.trial_start(n) + np.r_[0, 5])) for n in (2, 4))
    assert tick_labels(raster) == ["2", "4"] and len(raster.lines[0].get_xdata()) == inside
    assert tick_labels((nj.LFP & [{"channel": 3}, {"channel": 4}]).plot("traces")) == ["CA3 · 3", "CA1 · 4"]
    assert tick_labels((nj.Traces & nj.ROI.where("roi>1")).plot()) == ["3", "4"]
    assert "trials (2)" in tick_labels((nj.Session & {"trial_type": "Hit"}).plot())
    assert len(nj.Probe.plot().collections[2].get_offsets()) == 3


def test_pages_link_to_the_neighbours_that_exist():
    for page, name, ids in ((details.unit, "unit", [1, 2, 4, 5, 6, 7]), (details.roi, "roi", gaps.ROIS)):
        for before, one, after in zip([None, *ids], ids, [*ids[1:], None], strict=False):
            found = page(Asked([*KEY.items(), (name, str(one))]))
            assert (found["previous"], found["next"]) == (before, after)


def test_frames_and_collections_agree_cell_by_cell():
    cells = nj.Unit & {"region": "CA1"}
    frame = cells.to_frame("n_spikes", "unit_label", "firing_rate")
    assert list(frame) == ["subject", "session", "unit", "n_spikes", "unit_label", "firing_rate"]
    assert frame.n_spikes.tolist() == [len(gaps.TRAINS[unit]) for unit in (1, 2, 5, 6, 7)]
    assert_allclose(frame.firing_rate, [2.5, np.nan, 4.5, np.nan, np.nan], rtol=0.02)
    assert (cells & dj.Top(2, "n_spikes DESC")).to_frame("region").unit.tolist() == [6, 5]
    assert (cells & "unit > 99").to_frame("species").shape == (0, 4)
    assert (cells * nj.Unit.Sorted).to_frame("sorting").sorting.tolist() == ["first"] * 3 + ["second"] * 2

    for what, table in (
        ("RateMap", nj.RateMap),
        ("autocorrelogram", nj.UnitMetrics),
        (nj.TrialPSTH, nj.TrialPSTH),
    ):
        with pytest.warns(UserWarning, match="3 of the 5 chosen units have no .* .3 of rat7/day1"):
            found = cells.collect(what)
        assert found.dims[0] == "cell" and found.unit.values.tolist() == [1, 5]
        assert_array_equal(found, table.to_xarray().sel(unit=[1, 5]).transpose("unit", ...))
    with pytest.warns(UserWarning, match="3 of the 5 chosen units were left out"):
        trains = cells.collect("spike_times", start=10)
    assert_array_equal(trains[0].dropna("spike"), gaps.TRAINS[1][gaps.TRAINS[1] >= 10])
    shapes = cells.collect("waveform", all_units=True)
    assert_allclose(shapes.sel(time=0), [-unit * (1 + gaps.PEAKS[unit]) for unit in (1, 2, 5, 6, 7)])
    means = nj.ROI.collect("TraceTensor", trials="trial > 2")
    assert means.trial.values.tolist() == [4, 5] and means.mean(
        ["trial", "time"]
    ).round().values.tolist() == [10, 30, 40]


def test_windows_around_events_hold_the_right_samples():
    for signal, axis in ((nj.LFP & {"channel": 3}, "channel"), (nj.Traces & {"roi": 3}, "roi")):
        cut = (signal & nj.Trial.where("correct=true").proj()).around("cue", (-0.5, 1))
        assert cut.dims == ("event", "time", axis) and cut.trial.values.tolist() == [1, 5]
        assert_allclose(cut.time, np.arange(-10, 20) / 20)
        assert_allclose(cut[..., 0], 30 + (np.c_[[23, 71]] + cut.time.values) / 1000, atol=1e-5)
    cut = nj.LFP.around([99.9, np.nan, 0.025, 500], (-0.1, 0.2), channels=[1])[..., 0]
    assert np.isfinite(cut).sum("time").values.tolist() == [4, 0, 5, 0]
    assert_allclose(nj.Position.around(nj.Trial, (0, 0.2), at="stop")[0], nj.Position.to_xarray()[540:544])
    for table in (nj.RateMap, nj.TrialTensor, nj.TrialPSTH, nj.Unit):
        with pytest.raises(nj.UsageError, match="no signal over"):
            table.around("cue", (0, 1))


def test_fetched_arrays_take_operators():
    times, train = (nj.Unit & {"unit": 1}).fetch1()["spike_times"], gaps.TRAINS[1]
    assert_array_equal(times[(times > 10) & (times <= 20)], train[(train > 10) & (train <= 20)])
    assert_array_equal(1 - -times * 1000 / times, 1 + train * 1000 / train)
    assert (times == train).all() and not (train != times).any() and np.max(times) == train[-1]
    stored = times
    times -= 5
    assert times[0] == train[0] - 5 and stored[0] == train[0] and stored in {stored}
