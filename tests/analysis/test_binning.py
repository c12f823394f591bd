import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurojoint.analysis import binning
from neurojoint.analysis.binning import Bins


def counted(train, bins):
    return binning.count_spikes(train, bins, binning.count_dtype([train], bins.size))


@given(
    rate=st.sampled_from([1000, 20_000, 30_000]),
    milliseconds=st.sampled_from([1, 3, 10, 25]),
    clock=st.sampled_from([0, -30, 4397, 86_400, 1_700_000_000]),
    by_division=st.booleans(),
)
def test_spikes_on_a_sample_grid_land_where_integers_put_them(rate, milliseconds, clock, by_division):
    rng = np.random.default_rng(0)
    width = milliseconds * rate // 1000
    first = clock * rate // width * width
    samples = np.sort(np.r_[rng.integers(0, 600 * width, 500), np.arange(600) * width])
    train = (first + samples) / rate if by_division else first / rate + samples * (1 / rate)
    bins = Bins.covering(first / rate, (first + 600 * width) / rate, milliseconds / 1000)
    np.testing.assert_array_equal(counted(train, bins)[0], np.bincount(samples // width))

    anchors = np.sort(rng.choice(samples, 9))
    around = Bins.around(
        (first + anchors) / rate, -5 * milliseconds / 1000, 7 * milliseconds / 1000, bins.size
    )
    places = (samples - anchors[:, None]) // width
    np.testing.assert_array_equal(counted(train, around), (places[..., None] == np.arange(-5, 7)).sum(axis=1))


@pytest.mark.parametrize("n", [255, 256, 65_535, 65_536])
@pytest.mark.parametrize("before", [0, 1, 127])
def test_counts_never_overflow(n, before):
    train = np.r_[np.linspace(0, 0.9, before), np.linspace(5, 5.999, n)]
    assert counted(train, Bins.covering(0, 6, 1.0))[0].tolist() == [before, 0, 0, 0, 0, n]


def test_overlapping_rows_are_counted_in_blocks(monkeypatch):
    monkeypatch.setattr(binning, "_SPIKES_AT_ONCE", 100)
    rng = np.random.default_rng(0)
    train, anchors = np.sort(rng.uniform(0, 20, 300)), np.r_[np.nan, 1e18, rng.uniform(0, 20, 50)]
    expected = [np.histogram(train - anchor, np.linspace(-1, 2, 7))[0] for anchor in anchors]
    np.testing.assert_array_equal(counted(train, Bins.around(anchors, -1, 2, 0.5)), expected)


@pytest.mark.filterwarnings("ignore")
def test_counts_histograms_and_means_agree_with_pynapple():
    import pynapple as nap

    rng = np.random.default_rng(1)
    train, starts = np.unique(rng.integers(0, 60_000, 3000)) / 1000, np.arange(2, 55, 4) + 0.123
    whole, group = (
        nap.IntervalSet(0, 60),
        nap.TsGroup({0: nap.Ts(train)}, time_support=nap.IntervalSet(0, 60)),
    )
    bins = Bins.covering(0, 60, 0.025)
    np.testing.assert_array_equal(counted(train, bins).T, group.count(0.025, whole).values)

    around = Bins.around(starts, -1, 2, 0.01)
    tensor = nap.build_tensor(group, nap.IntervalSet(starts - 1, starts + 2), bin_size=0.01)[0]
    np.testing.assert_array_equal(counted(train, around), tensor)
    rates, sems, _ = binning.mean_rate(
        counted(train, around), around.observed(whole.values, wholly=True), 0.01
    )
    np.testing.assert_allclose(rates, tensor.mean(axis=0) * 100)
    np.testing.assert_allclose(sems, tensor.std(axis=0, ddof=1) * 100 / len(starts) ** 0.5)

    values = rng.normal(size=len(train))
    chosen, places = bins.locate(train)
    means = binning.mean_values(values[chosen], places, bins)[0]
    np.testing.assert_allclose(means, nap.Tsd(train, values).bin_average(0.025, whole).values)
