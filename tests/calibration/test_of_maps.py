import numpy as np
import pytest
from support import calibration as c

from neurojoint.analysis.layout import Path


@pytest.mark.parametrize("firing", c.FIRING)
def test_random_units_on_the_real_track_have_no_field(firing):
    for hertz in (1, 5, 20):
        assert c.with_fields(c.random_maps(c.track(), 40, hertz, firing)).sum() <= 2


def test_the_old_rule_fails_that_test():
    assert c.with_fields(c.random_maps(c.track(), 20, 5, old=True)).mean() > 0.5


@pytest.mark.parametrize(("hertz", "firing"), [(1, "Poisson"), (5, "bursts")])
def test_random_units_in_an_arena_seldom_have_one(hertz, firing):
    assert c.with_fields(c.random_maps(c.arena(), 100, hertz, firing)).sum() <= 5


@pytest.mark.parametrize("path", [c.track, c.arena])
def test_faults_of_tracking_neither_make_fields_nor_hide_them(path):
    true, seen = path(), c.with_faults(path())
    assert c.planted_fields(true, 40, 10, 2).mean() >= 0.95
    assert c.planted_fields(true, 40, 10, 2, seen).mean() >= 0.95
    clean, faulty = (c.random_maps(one, 40, 5) for one in (true, seen))
    assert c.with_fields(faulty).sum() <= 2
    for edges, expected in zip(faulty.layout.grid.edges, clean.layout.grid.edges, strict=True):
        np.testing.assert_allclose(edges, expected, atol=0.02 * np.ptp(expected))
    assert faulty.layout.speed_threshold == pytest.approx(clean.layout.speed_threshold, rel=0.02)
    assert 10 < faulty.layout.rejected - clean.layout.rejected < 40


def test_no_real_unit_peaks_where_the_rat_hardly_was():
    assert c.brief_peaks(old=True).sum() > 10 and not c.brief_peaks().any()


def test_the_shuffle_test_has_its_nominal_rate_on_the_real_track():
    scores = c.random_maps(c.track(), 200, 1, "bursts", shuffles=39).scores
    assert 2 <= sum(one["p_value"] <= 0.05 for one in scores) <= 20


def test_fields_of_calcium_traces():
    assert c.trace_fields(c.track(), 40, 0, 0.1).sum() <= 2
    assert c.trace_fields(c.track(), 40, 1, 0.01).mean() >= 0.95


def laps():
    """Times, and the cm run at an uneven speed."""
    times = np.arange(9000) / 30
    return times, 20 * times + 15 * np.sin(times / 1.3)


def firing_near(times, distance):
    return times.repeat(np.random.default_rng(0).poisson(0.4 * np.exp(-0.5 * (distance / 10) ** 2)))


@pytest.mark.parametrize("shape", ["belt", "ring"])
def test_a_field_across_the_seam_of_a_belt_or_ring_is_one_field(shape):
    times, run = laps()
    around = 200 / (2 * np.pi) * np.exp(2j * np.pi * run / 200)
    position = (run % 200)[:, None] if shape == "belt" else np.column_stack([around.real, around.imag])
    train = firing_near(times, (run + 102) % 200 - 100)
    result = c.mapped(Path(times, position, "cm"), [train], axes="linear" if shape == "ring" else None)
    (field,) = result.fields[0]
    assert result.layout.grid.wraps and field["field_center_x"] == pytest.approx(198, abs=2)
    assert result.scores[0]["dwell_time"] == pytest.approx(300, rel=0.01)


def test_a_ring_that_is_run_to_and_fro_wraps():
    times, run = laps()
    position = ((np.abs(run % 360 - 180) + 110) % 200)[:, None]
    assert c.mapped(Path(times, position, "cm"), [times[::30]]).layout.grid.wraps


def test_lasting_reflections_at_the_far_end_do_not_make_a_track_a_belt():
    times, run = laps()
    x = np.abs(run % 400 - 200)
    reflected = np.arange(9000) % 390 < 60
    x[reflected] = np.random.default_rng(0).normal(195, 0.5, reflected.sum())
    assert (np.abs(np.diff(x)) > 170).sum() > 2
    assert not c.mapped(Path(times, x[:, None], "cm"), [times[::30]]).layout.grid.wraps


def test_a_straight_track_gets_square_bins_and_does_not_wrap():
    times, run = laps()
    x = np.abs(run % 400 - 200)
    position = np.column_stack([x, 4 * np.sin(times)]) + np.random.default_rng(0).normal(0, 0.2, (9000, 2))
    result = c.mapped(Path(times, position, "cm"), [firing_near(times, x - 60)])
    assert result.layout.grid.shape == (40, 2) and not result.layout.grid.wraps
    assert [field["field_center_x"] for field in result.fields[0]] == [pytest.approx(60, abs=2)]


@pytest.mark.parametrize("jitter", [0, 0.3, 1.5])
@pytest.mark.parametrize("lost", [0, 0.3])
def test_rest_is_not_running_whatever_the_tracker_does(jitter, lost):
    rng, path = np.random.default_rng(0), c.arena()
    position = path.position[np.minimum(np.arange(24_000), 8000)] + rng.normal(0, jitter, (24_000, 2))
    position[rng.random(24_000) < lost] = -1000
    layout = c.mapped(path._replace(position=position), [np.array([1.0])]).layout
    running = layout.places() < layout.grid.size
    assert running[8100:].mean() < 0.01 and running[:8000].mean() > 0.95 * (1 - lost)
    assert np.ptp(layout.grid.edges[0]) < 115


@pytest.mark.parametrize("seed", range(20))
def test_any_short_or_senseless_path_gives_a_map(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 3, 10, 200])
    position = rng.choice([0, 1, 1, 1e6, np.nan], (n, rng.integers(1, 4))) + seed % 2 * rng.random((n, 1))
    path = Path(np.sort(rng.integers(0, n, n)) / 10, position, "pixels")
    result = c.mapped(path, [np.array([0.05, 0.1]), np.empty(0)], axes=[None, "linear"][seed % 3 == 0])
    assert not np.isinf(result.values).any() and not any(result.fields)
