import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neurojoint.analysis.stretches import Signal
from neurojoint.plots.envelope import COLUMNS, envelope
from neurojoint.records import Timing


def of(values, timing):
    signal = Signal(lambda first, stop: values[first:stop, None], timing, 1)
    return envelope(signal, slice(0, len(values)))


def test_an_hour_is_read_in_blocks_and_keeps_one_sample_peaks_and_fast_waves():
    n, rate, sizes = 3600 * 1250, 1250.0, []

    def read(first, stop):
        sizes.append(stop - first)
        samples = np.arange(first, stop)
        # Taking every 3000th sample would show this wave as a flat line.
        wave = np.where(samples % 2, 1.0, -1.0)
        return np.column_stack([wave, 50.0 * (samples == 2_000_001)])

    drawn = envelope(Signal(read, Timing.regular(n, rate), 2), slice(0, n))
    assert sum(sizes) == n and max(sizes) < n / 30
    assert len(drawn.times) == COLUMNS
    assert (drawn.low[:, 0] == -1).all() and (drawn.high[:, 0] == 1).all()
    (peak,) = np.flatnonzero(drawn.high[:, 1])
    assert drawn.high[peak, 1] == 50 and abs(drawn.times[peak] - 1600) <= 3600 / COLUMNS


@given(st.integers(4, 400_000), st.integers(0, 2**16))
def test_a_gap_in_sampling_stays_empty_and_the_extremes_survive(n, seed):
    values = np.random.default_rng(seed).normal(size=n)
    resumed = n / 100 + 5
    drawn = of(values, Timing(n, 100.0, np.array([[0, 0.0], [n // 2, resumed]])))
    assert (np.nanmin(drawn.low), np.nanmax(drawn.high)) == (values.min(), values.max())
    margin = 2 * resumed / COLUMNS
    in_gap = (drawn.times > n // 2 / 100 + margin) & (drawn.times < resumed - margin)
    assert in_gap.any() and np.isnan(drawn.high[in_gap]).all()


def test_times_out_of_order_or_missing_put_each_sample_in_its_place():
    times = np.random.default_rng(0).permutation(20_000) / 10
    values = times.copy()
    times[5], values[5], values[9] = np.nan, 1e9, np.inf
    drawn = of(values, Timing.explicit(times))
    assert np.allclose(drawn.high[:, 0], drawn.times, atol=2000 / COLUMNS)


def test_unknown_times_become_sample_numbers():
    assert of(np.arange(3.0), Timing.unknown(3)).times.tolist() == [0, 1, 2]
