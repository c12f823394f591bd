import numpy as np
import pytest
from scipy import signal
from support.signals import signal_of

from neurojoint.analysis import intervals
from neurojoint.analysis.ripples import Criteria, find_ripples
from neurojoint.records import Timing
from neurojoint.simulate.experiment import simulate

RATE = 1250.0


@pytest.fixture(scope="module")
def planted():
    experiment = simulate(n_units=0, n_channels=2)
    return experiment.voltage(RATE), experiment.ripple_peaks


def step_by_step(values):
    """The method on a whole trace, with SciPy's filter and plain loops."""
    filtered = signal.filtfilt(*signal.butter(3, [130, 200], "band", fs=RATE), values)
    power = np.convolve(filtered**2, np.ones(11) / 11, "same")
    z = (power - power.mean()) / power.std(ddof=1)
    changes = np.diff((z > 2).astype(int))
    merged = []
    for start, stop in zip(np.flatnonzero(changes > 0), np.flatnonzero(changes < 0), strict=True):
        if merged and start - merged[-1][1] < 0.03 * RATE:
            merged[-1][1] = stop
        else:
            merged.append([start, stop])
    return [
        (
            start / RATE,
            stop / RATE,
            (start + filtered[start : stop + 1].argmin()) / RATE,
            z[start : stop + 1].max(),
        )
        for start, stop in merged
        if z[start : stop + 1].max() > 5 and 25 <= stop - start <= 125
    ]


@pytest.mark.parametrize("length", [333, None])
def test_equals_the_method_done_step_by_step_in_pieces_of_any_length(length):
    rng = np.random.default_rng(0)
    values, times = rng.normal(0, 20, 100_000), np.arange(100_000) / RATE
    for centre, width, size in rng.uniform([1, 0.004, 20], [79, 0.07, 120], (90, 3)):
        values += size * np.exp(-(((times - centre) / width) ** 2)) * np.cos(2 * np.pi * 165 * times)
    expected = step_by_step(values)
    assert 15 < len(expected) < 60
    found, seconds = find_ripples(signal_of(values, RATE), Criteria(), length)
    np.testing.assert_allclose(np.array(found.tolist())[:, :3], np.array(expected)[:, :3], rtol=0, atol=1e-9)
    np.testing.assert_allclose(found["peak_z"], np.array(expected)[:, 3], rtol=1e-3)
    assert seconds == pytest.approx(80, abs=0.01)


def test_planted_ripples_are_found_and_nothing_else(planted):
    values, peaks = planted
    found, _ = find_ripples(signal_of(values[:, 0], RATE), Criteria())
    np.testing.assert_allclose(found["peak"], peaks, atol=0.0075)


def test_an_excluded_artefact_does_not_raise_the_threshold(planted):
    values, peaks = planted
    values = values[:, 0].copy()
    values[1250:2500] = np.random.default_rng(1).normal(0, 5000, 1250)
    assert not np.isin(
        np.round(peaks, 1), np.round(find_ripples(signal_of(values, RATE), Criteria())[0]["peak"], 1)
    ).any()
    found, _ = find_ripples(signal_of(values, RATE).only(intervals.complement([(1, 2)])), Criteria())
    np.testing.assert_allclose(found["peak"], peaks, atol=0.0075)


def test_a_ripple_cut_by_a_gap_is_dropped(planted):
    values, peaks = planted
    timing = Timing(len(values), RATE, np.array([[0, 0.0], [round(peaks[-1] * RATE), 100.0]]))
    assert len(find_ripples(signal_of(values[:, 0], timing), Criteria())[0]) == len(peaks) - 1


def test_events_on_the_noise_channel_too_are_rejected(planted):
    values, peaks = planted
    values = values.copy()
    values[int((peaks[1] + 1) * RATE) :, 1] = 0
    np.testing.assert_allclose(
        find_ripples(signal_of(values, RATE), Criteria())[0]["peak"], peaks[2:], atol=0.0075
    )


@pytest.mark.parametrize("level", [3.3, np.nan])
def test_a_dead_channel_has_none(level):
    assert not len(find_ripples(signal_of(np.full(5000, level), RATE), Criteria())[0])
