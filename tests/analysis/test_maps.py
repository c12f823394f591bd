import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neurojoint.analysis import fields, maps
from neurojoint.analysis.observation import Observation
from neurojoint.analysis.tracking import Lookup, Track, along_main_axis
from neurojoint.errors import NeurojointError
from neurojoint.simulate.experiment import simulate

ALWAYS = np.array([[-1e4, 1e4]])


def mapped(times, position, trains, bins, observed=ALWAYS, shuffles=0, seed=0, **options):
    track = Track.of(times, position.reshape(len(times), -1))
    grid = maps.Grid.over(track.position, bins)
    activity = maps.spike_activity(track, trains, Observation.of([observed] * len(trains), trains))
    return maps.Mapper(grid, grid.locate(track.position), **options).maps(activity, shuffles, seed)


@given(st.lists(st.integers(-50, 50), min_size=1), st.integers(0, 5000), st.sampled_from([1e-3, 1, 1e7]))
def test_the_lookup_is_a_binary_search(bounds, n_times, scale):
    bounds, times = np.sort(bounds) * scale, np.r_[-1e12, np.arange(-120, 120) / 2 * scale, 1e12]
    labels = np.random.default_rng(0).integers(0, 4, len(bounds) + 1)
    expected = labels[bounds.searchsorted(times, "right")]
    np.testing.assert_array_equal(Lookup(bounds, labels, n_times)(times), expected)


@pytest.mark.parametrize("fault", ["gap", "nan", "unobserved", "slower", "stray"])
def test_a_constant_rate_stays_constant_whatever_tracking_does(fault):
    times, observed = np.arange(3000) / 30, ALWAYS
    position, middle = times.copy(), (times > 33) & (times < 47)
    kept = {"gap": ~middle, "slower": (times < 50) | (np.arange(3000) % 3 == 0)}.get(fault, slice(None))
    if fault == "nan":
        position[middle] = np.nan
    elif fault == "unobserved":
        observed = np.array([[0, 33.01], [46.99, 100]])
    elif fault == "stray":
        times[0] = -1.5e9
    result = mapped(times[kept], position[kept], [np.arange(100_000) / 1000 + 0.0005], 10, observed)
    np.testing.assert_allclose(result.values, 1000, rtol=0.004)
    assert result.occupancy.sum() == pytest.approx(100 if fault in ("slower", "stray") else 86, abs=0.15)


@pytest.mark.parametrize(("bins", "axes"), [(30, 2), (600, 1)])
def test_smoothing_is_scipys_over_the_visited_bins(bins, axes):
    experiment = simulate(duration=40, n_units=2)
    inputs = experiment.position_times, experiment.position[:, :axes], experiment.spike_times, bins
    raw, smooth = mapped(*inputs, min_occupancy=0.05), mapped(*inputs, min_occupancy=0.05, smooth=1.3)
    visited = raw.occupancy > 0.049
    assert 0 < visited.mean() < 1
    spikes, seconds = (
        ndimage.gaussian_filter(np.where(visited, part, 0), (0, *[1.3] * axes), mode="constant")
        for part in (raw.values * raw.occupancy, raw.occupancy)
    )
    np.testing.assert_allclose(smooth.values, spikes / np.where(visited, seconds, np.nan))


def test_scores_have_their_closed_forms():
    values = np.array([[8, 0, 0, np.nan], [3, 3, 3, 3], [0, 0, 0, 0], [2, -1, -1, np.nan]])
    occupancy = np.array([1.0, 3, 4, 5])
    np.testing.assert_allclose(maps.information(values, occupancy), [3, 0, np.nan, 3], atol=1e-12)
    np.testing.assert_allclose(maps.sparsity(values, occupancy), [1 / 8, 1, np.nan, 1 / 8])


def test_the_shuffle_test_has_its_nominal_false_positive_rate():
    """Bursts and slow drift make spikes far from independent, which a naive shuffle would call spatial."""
    experiment, rng = simulate(duration=200, n_units=1), np.random.default_rng(0)
    trains = []
    for _ in range(600):
        bouts = rng.uniform(0, 200, 25)
        trains.append(np.sort((bouts[:, None] + rng.normal(0, 0.3, (25, 6))).ravel()))
    inputs = experiment.position_times[::4], experiment.position[::4], [*trains, *experiment.spike_times], 8
    p_values = mapped(*inputs, shuffles=99, smooth=1.0).p_value
    assert p_values[-1] == 0.01
    for level in (0.05, 0.2, 0.5):
        assert np.mean(p_values[:-1] <= level) == pytest.approx(
            level, abs=3 * (level * (1 - level) / 600) ** 0.5
        )
    few = (*inputs[:2], trains[:20], 8)
    again, other = (mapped(*few, shuffles=99, smooth=1.0, seed=seed).p_value for seed in (0, 1))
    assert (again == p_values[:20]).all() and (other != again).any()


def test_a_stray_peak_does_not_hide_the_fields():
    values, occupancy = np.zeros(30), np.ones(30)
    values[3:8], values[15:19], values[24:28], occupancy[24:28] = 4, [5, 9, 5, 5], 80, 0.05
    grid = maps.Grid([np.arange(31.0) * 2])
    found, numbers = fields.find_fields(values, occupancy, grid, fields.FieldRules(0.3, 1.0, 4, 1.0))
    described = [(field["field_peak"], field["field_peak_x"], field["field_size"]) for field in found]
    assert described == [(9, 33, 8), (4, 7, 10)]
    assert found[1]["field_center_x"] == 11 and numbers[[0, 5, 16, 25]].tolist() == [-1, 1, 0, -1]


def test_the_main_axis_follows_the_running_and_not_the_resting():
    run = np.abs(np.arange(2000) % 200 - 100.0)
    position = np.vstack([np.c_[0.6 * run, -0.8 * run], np.tile([300.0, 200.0], (5000, 1))])
    np.testing.assert_allclose(along_main_axis(position)[:2000, 0], run, atol=0.1)


def test_a_grid_of_absurd_size_is_refused():
    with pytest.raises(NeurojointError, match="Use fewer bins"):
        maps.Grid.over(np.array([[0.0, 0.0], [1e9, 50.0]]), 40, bin_width=2.0)
