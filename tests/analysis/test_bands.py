import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support.signals import signal_of, tone

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.bands import PRESETS, Band, amplitude_and_phase
from neurojoint.analysis.phase_locking import Phases, spike_phases
from neurojoint.analysis.stretches import spans
from neurojoint.records import Timing

ALWAYS = np.array([[-np.inf, np.inf]])


def analytic(values, timing, band, length=None):
    pieces = amplitude_and_phase(signal_of(values, timing), band, length)
    return np.vstack([amplitude * np.exp(1j * phase) for _, amplitude, phase in pieces])[:, 0]


def wrapped(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


@pytest.mark.parametrize(
    ("edges", "order"), [*((edges, 3) for edges in PRESETS.values()), ((30, 80), 2), ((6, 10), 5)]
)
def test_bands_equal_scipys_filtfilt_and_hilbert(edges, order):
    values = np.random.default_rng(0).normal(500, 100, 40_000)
    values[:3000] = values[-3000:] = 500  # SciPy's Hilbert transform wraps around
    filtered = signal.sosfiltfilt(signal.butter(order, edges, "band", fs=1000, output="sos"), values)
    ours = analytic(values, 1000.0, Band(1000.0, *edges, order), length=7001)
    np.testing.assert_allclose(ours[8000:-8000], signal.hilbert(filtered)[8000:-8000], atol=1e-3)


def test_a_cosine_has_its_amplitude_and_phase_0_at_the_peak():
    times = np.arange(10_000) / 1250
    ours = analytic(tone(times, 7), 1250.0, Band(1250.0, 4, 12))
    np.testing.assert_allclose(ours[2500:-2500], 100 * np.exp(2j * np.pi * 7 * times[2500:-2500]), atol=0.01)


def test_gaps_and_missing_samples_are_edges():
    band, values = Band(1000.0, 20, 40), np.random.default_rng(1).normal(size=6000)
    gapped = analytic(values, Timing(6000, 1000.0, np.array([[0, 0.0], [3000, 9.0]])), band)
    np.testing.assert_array_equal(gapped[3000:], analytic(values[3000:], 1000.0, band))
    values[[2960, 2999]] = np.nan
    holed = analytic(values, 1000.0, band, length=1000)
    assert np.flatnonzero(np.isnan(holed)).tolist() == list(range(2960, 3000))
    np.testing.assert_allclose(holed[3000:], gapped[3000:], atol=1e-5)


def test_a_flat_trace_has_no_phase():
    _, amplitude, phase = next(amplitude_and_phase(signal_of(np.full(900, 0.1), 1000.0), Band(1000.0, 4, 12)))
    assert not amplitude.any()
    assert np.isnan(phase).all()


@given(st.lists(st.tuples(st.integers(-50, 400), st.integers(1, 90)), max_size=5))
def test_spans_hold_exactly_the_samples_in_the_intervals(drawn):
    timing = Timing(200, 100.0, np.array([[0, 0.1], [50, 0.606], [120, 2.5]]))
    kept = intervals.merge([(start / 100, (start + length) / 100) for start, length in drawn])
    inside = [sample for first, stop in spans(timing, kept) for sample in range(first, stop)]
    assert (
        inside
        == np.flatnonzero(np.isfinite(signal_of(np.zeros(200), timing).only(kept).read(0, 200))).tolist()
    )


@pytest.mark.parametrize("length", [250, 333])
def test_spectra_equal_scipys_welch(length):
    values = np.random.default_rng(2).normal(40, 9, (150_000, 8))
    hertz, expected = signal.welch(values, 1250, nperseg=length, axis=0)
    np.testing.assert_allclose(spectra.frequencies(length, 1250), hertz)
    np.testing.assert_allclose(spectra.welch(signal_of(values, 1250.0), length, ALWAYS)[0], expected)


def test_spectra_leave_out_gaps_excluded_time_and_missing_samples():
    values = tone(np.arange(4000)[:, None] / 1000, [8, 50, 50])
    values[1500:2250] = 1e6
    values[100, 1] = values[:, 2] = np.nan
    source = signal_of(values, Timing(4000, 1000.0, np.array([[0, 0.0], [3500, 10.03]])))
    density, counts = spectra.welch(source, 1000, intervals.complement([(1.5, 2.25)]))
    assert counts.tolist() == [3, 2, 0]
    hertz = spectra.frequencies(1000, 1000)
    np.testing.assert_allclose(spectra.band_power(hertz, density, 4, 12), [5000, 0, np.nan], atol=1e-6)
    np.testing.assert_allclose(spectra.band_power(hertz, density, 30, 80), [0, 5000, np.nan], atol=1e-6)
    assert np.isnan(spectra.band_power(hertz, density, 400, 600)).all()


def test_circular_statistics_equal_their_definitions():
    angles = wrapped(np.random.default_rng(3).vonmises(2.0, 0.5, 200))
    phases = Phases(12)
    phases.add(angles[:70])
    phases.add(angles[70:])
    found = phases.statistics()
    assert found["mean_phase"] == pytest.approx(stats.circmean(angles, np.pi, -np.pi))
    assert found["vector_strength"] == pytest.approx(1 - stats.circvar(angles))
    assert found["ppc"] == pytest.approx(np.cos(angles[:, None] - angles)[np.triu_indices(200, 1)].mean())
    np.testing.assert_array_equal(phases.histogram, np.histogram(angles, 12, (-np.pi, np.pi))[0])


def test_the_rayleigh_test_has_its_nominal_false_positive_rate():
    p_values = []
    for angles in np.random.default_rng(4).uniform(-np.pi, np.pi, (4000, 15)):
        phases = Phases(4)
        phases.add(angles)
        p_values.append(phases.statistics()["rayleigh_p"])
    assert np.mean(np.array(p_values) < 0.05) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("length", [1, 97, None])
def test_spike_phases_are_interpolated_and_kept_away_from_edges(length):
    timing = Timing(1000, 1000.0, np.array([[0, 0.0], [600, 5.0]]))
    phase = wrapped(2 * np.pi * 200 * timing.times())
    phase[300] = np.nan
    spikes = np.sort(np.random.default_rng(5).uniform(-1, 6, 5000))
    usable = spikes[intervals.contains(np.array([[0.01, 0.289], [0.311, 0.589], [5.01, 5.389]]), spikes)]
    found = spike_phases(signal_of(phase, timing), [spikes], [0], [Phases(8)], edge=10, length=length)[
        0
    ].statistics()
    assert found["n_phases"] == len(usable)
    assert found["mean_phase"] == pytest.approx(np.angle(np.exp(2j * np.pi * 200 * usable).sum()))
