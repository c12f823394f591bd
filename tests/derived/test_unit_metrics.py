import numpy as np
import pytest
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.database.tables.properties import properties_by_owner
from neurojoint.records import EventSeries
from neurojoint.simulate.experiment import simulate

EXACT = {
    "firing_rate": "firingRate",
    "firing_rate_isi": "firingRateISI",
    "cv2": "cv2",
    "refractory_violations": "refractoryPeriodViolation",
    "burst_index_mizuseki": "burstIndex_Mizuseki2012",
}
# MATLAB's theta index changed sign in October 2020, and its burst index was three times as large until
# September. The oldest file also kept manipulated spikes in its autocorrelograms.
REFERENCES = {
    "20160225": (-1, 3, "undiscounted"),
    "YMV01_170818": (-1, 1, "default"),
    "YMV18_180208": (-1, 1, "default"),
    "d533101": (1, 1, "default"),
}


def test_the_results_are_those_that_matlab_stored(database, data, cli):
    assert cli("ingest", *(data / "cellexplorer" / name for name in REFERENCES)).status == 0
    nj.add_params("UnitMetrics", "undiscounted", discount=None)
    nj.add_params("UnitMetrics", "neurojoint-1.0")
    nj.UnitMetrics.populate([{"params": "default"}, {"params": "neurojoint-1.0"}])
    nj.UnitMetrics.populate({"session": "20160225"})
    rows = (nj.Unit * nj.UnitMetrics & {"params": "default"}).to_dicts()
    assert len(rows) == 6
    for row in rows:
        session = {name: row[name] for name in ("subject", "session")}
        stored = properties_by_owner(nj.Unit, session)[(row["unit"],)]
        for ours, theirs in EXACT.items():
            assert row[ours] == pytest.approx(stored[theirs], rel=1e-9), (session, ours)
        theta_sign, royer_factor, params = REFERENCES[row["session"]]
        acg = (nj.UnitMetrics & session & {"unit": row["unit"], "params": params}).fetch1()
        for width in ("wide", "narrow"):
            np.testing.assert_allclose(acg[f"acg_{width}"].load(), stored[f"acg.{width}"].ravel(), atol=1e-9)
        assert theta_sign * acg["theta_modulation_index"] == pytest.approx(stored["thetaModulationIndex"])
        assert royer_factor * acg["burst_index_royer"] == pytest.approx(stored["burstIndex_Royer2012"])
        assert acg["burst_index_doublets"] == pytest.approx(stored["burstIndex_Doublets"])
        assert acg["acg_fit_r2"] >= stored["acg_fit_rsquare"] - 1e-3
        old = (nj.UnitMetrics & session & {"unit": row["unit"], "params": "neurojoint-1.0"}).fetch1()
        if params == "default":
            assert old["acg_tau_rise"] == pytest.approx(stored["acg_tau_rise"], rel=0.15)
        assert row["firing_rate_instability"] == pytest.approx(stored["firingRateInstability"], rel=0.1)
        assert row["trough_to_peak"] == pytest.approx(stored["troughToPeak"], abs=0.011)
        assert row["ab_ratio"] == pytest.approx(stored["ab_ratio"], abs=0.001)
        if row["session"] != "d533101":  # whose type is not what its own stored measures give
            assert row["putative_type"] == stored["putativeCellType"]


def test_unobserved_time_is_not_silence(database):
    regular = np.arange(1000) / 10 + 0.05
    session = spikes_only(
        regular[(regular < 20) | (regular > 60)],
        [5.0],
        [],
        recorded=np.array([[0.0, 20.0], [60.0, 100.0]]),
        events=[
            EventSeries(name="Sleep/REM", kind="state", start=np.array([10.0]), stop=np.array([70.0])),
            EventSeries(name="Sleep/NREM", kind="state", start=np.array([30.0]), stop=np.array([40.0])),
            EventSeries(name="light", kind="manipulation", start=np.array([80.0]), stop=np.array([90.0])),
        ],
    )
    session.units.append(records.Unit(spike_times=None))
    session.units[0].waveforms = [records.Waveform(name="mean", mean=simulate().waveform(3), rate=20000.0)]
    key = database.store(session)
    nj.add_params("UnitMetrics", "strict", exclude="light")
    nj.UnitMetrics.populate()
    steady, single, silent, absent = (nj.UnitMetrics & key & {"params": "strict"}).to_dicts()
    assert (steady["n_spikes_used"], steady["mean_firing_rate"]) == (500, pytest.approx(10))
    assert steady["firing_rate"] == pytest.approx(500 / 49.9)
    assert [steady["cv2"], steady["firing_rate_cv"]] == pytest.approx([0, 0], abs=1e-6)
    assert (steady["trough_to_peak"], steady["putative_type"]) == (pytest.approx(0.3), "Narrow Interneuron")
    assert (single["firing_rate"], single["cv2"], single["putative_type"]) == (None, None, None)
    assert (silent["firing_rate"], absent["firing_rate"], absent["mean_firing_rate"]) == (0, None, None)
    assert (single["refractory_violations"], silent["refractory_violations"]) == (0, None)
    first = {**key, "unit": 0, "params": "default"}
    assert (nj.UnitMetrics & first).fetch1("firing_rate") == pytest.approx(600 / 49.9)
    never, rem = (nj.UnitMetrics.State & first).to_dicts()
    assert never["state_rate"] is None and [rem["state_rate"], rem["state_duration"]] == pytest.approx(
        [10, 20]
    )
    acg = (nj.UnitMetrics & {"params": "strict"}).to_xarray()
    assert acg.shape == (4, 1001) and acg[3].isnull().all()
    assert acg.sel(unit=0, lag=0.1) == pytest.approx(497 / 500 / 0.001)
    with pytest.raises(nj.UsageError, match="Restrict by params"):
        nj.UnitMetrics.to_xarray()


def test_a_deleted_unit_is_computed_again(database):
    for name in ("one", "other"):
        database.store(spikes_only([1.0, 2.0], [3.0, 5.0], name=name))
    nj.UnitMetrics.populate()
    assert (nj.UnitMetrics & {"session": "one", "unit": 1}).delete(prompt=False) == 2
    assert (nj.UnitMetrics & {"unit": 9}).delete(prompt=False) == 0
    assert nj.UnitMetrics.populate()["success_count"] == 1
    assert [row["firing_rate"] for row in nj.UnitMetrics.to_dicts()] == pytest.approx([2, 1, 2, 1])
