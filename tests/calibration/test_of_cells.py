import numpy as np
import pytest
from support import calibration as c

from neurojoint.analysis import binning, calcium, cell_types, unit_metrics


def test_fits_are_as_good_as_matlabs():
    ours, theirs = c.fits_beside_matlab()
    shortfall = (theirs - [fit["acg_fit_r2"] for fit in ours])[~np.isnan(theirs)]
    assert len(shortfall) > 100 and shortfall.max() < 0.001


@pytest.mark.parametrize(("tau_rise", "right"), [(1.5, "Pyramidal Cell"), (12, "Wide Interneuron")])
def test_a_type_from_few_spikes_is_mostly_withheld_and_from_many_right(tau_rise, right):
    few, many = (c.types_of_wide_units(40, pairs, tau_rise) for pairs in (150, 20_000))
    assert few.count(right) + few.count(None) >= 36 and many.count(right) >= 38


def test_no_fit_gives_no_type_unless_the_width_decides():
    assert cell_types.putative_type(0.7, None, 0.425, 6, needs_fit=True) is None
    assert cell_types.putative_type(0.3, None, 0.425, 6, needs_fit=True) == "Narrow Interneuron"


@pytest.mark.parametrize(("pairs", "has_value"), [(9, False), (10, True)])
def test_an_index_needs_pairs_of_spikes(pairs, has_value):
    train = (np.arange(pairs)[:, None] * 10 + [0, 0.12]).ravel()
    found = unit_metrics.acg_metrics(*unit_metrics.autocorrelograms(train), 10_000 / len(train))
    assert np.isfinite(found["theta_modulation_index"]) == has_value


@pytest.mark.parametrize(
    ("start", "size", "edge"), [(-1, 0.015, -1.005), (-0.3, 0.1, -0.3), (0.05, 0.1, 0.05)]
)
def test_a_window_moves_only_to_get_an_edge_at_zero(start, size, edge):
    assert binning.edge_before(start, size) == pytest.approx(edge)


def test_blank_frames_and_a_baseline_near_zero_give_no_dff():
    rng = np.random.default_rng(0)
    traces = np.array([rng.normal(200, 10, 3000), rng.normal(10, 10, 3000), rng.poisson(2, 3000)])
    traces[0, 1000:1400] = 0
    calcium.drop_blank_frames(traces)
    assert np.isnan(traces).sum(axis=1).tolist() == [400, 0, 0]
    times = np.arange(3000) / 30
    assert np.nanmax(calcium.delta_f(traces, times, 20, 60)[1]) > 10
    bright, dim, _ = calcium.delta_f(traces, times, 20, 60, min_baseline=1)
    assert np.nanmax(np.abs(bright)) < 0.3 and np.isnan(dim).all()
