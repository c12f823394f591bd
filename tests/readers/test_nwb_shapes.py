"""Sessions shaped like those of the large collections reach their planted answers with no flag."""

import numpy as np
import pytest
from support import nwb_shapes
from support.nwb_shapes import FIELD, LATENCY

import neurojoint as nj

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")


@pytest.fixture
def ingest(database, cli, tmp_path):
    def run(shape):
        result = cli("ingest", getattr(nwb_shapes, shape)(tmp_path / "day1.nwb"), "--subject", "m1")
        assert result.status == 0, result

    return run


def psth(event_type, params="default"):
    key = {"event_type": event_type, "params": params}
    nj.PSTH.populate(key)
    return (nj.PSTH & key).to_xarray()


def assert_peak(rates, height):
    """One spike after each event is 40 Hz in a bin of 25 ms."""
    assert float(rates.max()) == pytest.approx(height, rel=1e-4)
    assert float(rates.idxmax()) == pytest.approx(LATENCY, abs=0.0125)


def assert_field(position, seconds):
    nj.RateMap.populate()
    field, flat, *_ = (nj.RateMap.proj("position") * nj.RateMap.Unit).to_dicts(order_by="unit")
    assert field["position"] == position
    assert np.linalg.norm([field["peak_x"], field["peak_y"]] - 100 * FIELD) < 10
    assert flat["mean_rate"] == pytest.approx(5, rel=0.05)
    assert float(nj.RateMap().to_xarray().occupancy.sel(unit=0).sum()) == pytest.approx(seconds, rel=0.02)


def test_allen(ingest):
    ingest("allen")
    rates = psth("gratings")
    assert rates.unit.values.tolist() == [0, 1]  # without the noise
    assert rates.n_observed.sel(time=LATENCY, method="nearest").values.tolist() == [12, 24]
    nj.add_params("PSTH", "angle", split_by="orientation")
    split = psth("gratings", "angle")
    assert split.condition.values.tolist() == ["0", "90"] and split.sel(condition="0").max() == 0
    for unit in (0, 1):
        assert_peak(rates.sel(unit=unit), 40 / 3)
        assert_peak(split.sel(unit=unit, condition="90"), 40)


def test_ibl(ingest):
    ingest("ibl")
    assert_peak(psth("stimOn").sel(unit=0), 40)
    assert {row["event_type"] for row in nj.EventType()} == {"stimOn", "feedback"}
    assert [row["unit_label"] for row in nj.Unit.Sorted()] == ["good", "mua"]
    assert len(nj.Position()) == 3 and not nj.RateMap().key_source


def test_frank(ingest):
    ingest("frank")
    assert_field("led_0_series_2", 200)
    assert_peak(psth("Poke_1/on").sel(unit=2), 40)
    assert nj.Session().fetch1("recorded_duration") == pytest.approx(300, abs=0.01)


def test_buzsaki(ingest):
    ingest("buzsaki")
    assert_field("SpatialSeries", 200)
    assert len(nj.RateMap.Unit()) == 2 and len(nj.Unit()) == 4
    states = (nj.EventType & {"kind": "state"}).proj() * nj.Event
    assert {row["event_type"]: row["start"] for row in states} == {
        "sleep_states/Non-REM": 0,
        "sleep_states/REM": 60,
        "sleep_states/Awake": 100,
    }
