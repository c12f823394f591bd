import numpy as np
import pytest

import neurojoint as nj
from neurojoint import records
from neurojoint.records import Timing, Traces


def imaged(*traces, name="day1", **parts):
    rois = [records.ROI() for _ in range(1 + max(max(item.rois) for item in traces))]
    return records.Session(
        name=name, subject=records.Subject(name="m1"), rois=rois, traces=list(traces), **parts
    )


def series(name, kind, data, timing, rois):
    data = np.asarray(data, dtype=float).T
    return Traces(name=name, kind=kind, data=data, timing=timing, rois=np.array(rois))


def test_delta_f_with_neuropil_and_unknown_frame_times(database):
    true = np.where(np.arange(200) % 10 == 0, 0.5, 0.0)
    neuropil, timing = 40 + np.sin(np.arange(200)), Timing.unknown(200)
    key = database.store(
        imaged(
            series("F", "fluorescence", [0.5 * neuropil, 100 * (1 + true) + 0.7 * neuropil], timing, [1, 0]),
            series("F_chan2", "fluorescence", np.ones((2, 200)), timing, [0, 1]),
            series("Fneu_chan2", "neuropil", np.zeros((2, 200)), timing, [0, 1]),
            series("Fneu", "neuropil", [neuropil, neuropil], timing, [0, 1]),
        )
    )
    nj.add_params("DeltaF", "red", from_traces="F_chan2")
    nj.DeltaF.populate()
    dff = (nj.DeltaF & key & {"params": "default"}).to_xarray()
    np.testing.assert_allclose(dff, np.c_[true, np.full(200, np.nan)], atol=1e-6)
    assert dff.dims == ("time", "roi") and dff.time.isnull().all() and dff.attrs["units"] == "dF/F"
    assert nj.DeltaF.Series.to_arrays("baseline", order_by="params").tolist() == ["whole", "whole"]
    assert [(row["neuropil_traces"], row["n_undefined_rois"]) for row in nj.DeltaF.Series.to_dicts()] == [
        ("Fneu", 1),
        ("Fneu_chan2", 0),
    ]
    assert not nj.BinnedTraces().key_source


def test_planes_keep_their_own_clocks(database):
    """On a 10 s lap, ROI 0 is active in the first second, and ROI 1, imaged more slowly, in the sixth."""
    fast, slow = Timing.regular(1000, 10.0), Timing.regular(400, 4.0, 0.125)
    first = 1.0 * (np.arange(1000) % 100 < 10)
    first[900:] = np.nan
    second = 1.0 * (slow.times() % 10 // 1 == 5)
    tracking = Timing.regular(4000, 40.0)
    key = database.store(
        imaged(
            series("deep", "fluorescence", [200 * (1 + second)], slow, [1]),
            series("top", "dff", [first], fast, [0]),
            series("top raw", "fluorescence", [np.ones(1000)], fast, [0]),
            series("spks", "deconvolved", [3 * first], fast, [0]),
            trials=[records.Trial(start=10.0 * lap) for lap in range(10)] + [records.Trial(start=None)],
            positions=[
                records.Position(name="belt", data=np.arange(4000) % 400 / 4, timing=tracking, unit="cm")
            ],
            events=[
                records.EventSeries(
                    name="blur", kind="invalid", start=np.array([20.0]), stop=np.array([21.0])
                )
            ],
        )
    )
    nj.add_params("BinnedTraces", "spks", signal_kind="deconvolved", bin_size=1)
    nj.add_params(
        "TraceMap", "laps", bins=10, x_max=100, smooth=0, field_min_bins=1, min_speed=0, split_by="trial"
    )
    with pytest.raises(nj.UsageError, match="Unknown parameter set"):
        nj.add_params("TraceTensor", "typo", dff_params="defualt")
    for table in (nj.DeltaF, nj.BinnedTraces, nj.TraceTensor, nj.TraceMap):
        table.populate()
    with pytest.raises(nj.UsageError, match="differ in frame times"):
        nj.DeltaF.to_xarray()
    np.testing.assert_allclose(nj.DeltaF.to_xarray(traces="deep")[:, 0], second, atol=1e-6)

    binned = (nj.BinnedTraces & key & {"params": "default"}).to_xarray()
    expected = np.c_[first.reshape(-1, 5).mean(axis=1), second.reshape(-1, 2).mean(axis=1)]
    expected[40:42] = np.nan
    np.testing.assert_allclose(binned, expected, atol=1e-6)
    assert binned.attrs["bin_size"] == 0.5 and binned.traces.values.tolist() == ["top", "deep"]
    assert (nj.BinnedTraces & {"params": "spks"}).to_xarray(9, 12).values.tolist() == [[0], [3], [0]]

    tensor = nj.TraceTensor.to_xarray()
    assert tensor.dims == ("trial", "time", "roi") and tensor[10].isnull().all()
    np.testing.assert_array_equal(
        tensor[:3, :, 0], [[np.nan] * 2 + [1, 1, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, np.nan, np.nan, 0, 0]]
    )

    laps = nj.TraceMap & {"params": "laps"}
    np.testing.assert_allclose(laps.to_xarray(), np.eye(10)[[0, 5]], atol=1e-6)
    np.testing.assert_allclose(laps.to_xarray().occupancy.sum("x"), [89, 99])
    assert laps.to_xarray(split=True).sel(condition=9).isnull().all("x").values.tolist() == [True, False]
    assert (nj.TraceMap.Field & laps.proj()).to_arrays("field_peak_x", order_by="roi").tolist() == [5, 55]
    assert (nj.TraceMap.ROI & laps.proj() & {"roi": 0}).fetch1("spatial_information") == pytest.approx(
        np.log2(89 / 8)
    )

    nj.DeltaF.delete(prompt=False)
    assert [row["params"] for row in nj.BinnedTraces.proj()] == ["spks"] and not nj.TraceMap()
