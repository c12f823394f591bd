import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurojoint.analysis.clocks import NoFit, fit_clock
from neurojoint.analysis.matching import is_regrouping, match_masks, match_trains, share_of_same_cells


def pulses(rng, n=300):
    return np.cumsum(rng.uniform(2, 12, n))


@given(st.integers(0, 10**6), st.floats(-5000, 5000), st.floats(-3e-4, 3e-4), st.sampled_from([0, 1.7e9]))
def test_offset_and_drift_are_found_with_missed_and_stray_pulses(seed, offset, drift, epoch):
    rng = np.random.default_rng(seed)
    true = pulses(rng)
    theirs = (true - offset) / (1 + drift) + epoch
    seen = np.r_[theirs[rng.random(300) > 0.15], rng.uniform(theirs[0], theirs[-1], 5)]
    clock = fit_clock(seen + rng.normal(0, 3e-4, len(seen)), true[rng.random(300) > 0.15][7:])
    assert np.abs(clock(theirs) - true).max() < 3e-4
    assert 2e-4 < clock.residual < 4.5e-4 and clock.n_pulses > 170


def test_a_few_exact_pulses_are_enough():
    true = np.array([3.0, 20.0, 61.0, 95.0])
    assert fit_clock(true - 12.3, true).offset == pytest.approx(12.3)


@pytest.mark.parametrize("n", [3, 5, 1000])
def test_even_pulses_need_a_rough_offset(n):
    ours = np.arange(n) + 20.0
    theirs = (ours - 12.3) / (1 + 5e-5)
    with pytest.raises(NoFit, match="about as well"):
        fit_clock(theirs, ours)
    np.testing.assert_allclose(fit_clock(theirs, ours, near=12)(theirs), ours, atol=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([5, 12, 200]))
def test_unrelated_pulses_are_refused(seed, n):
    rng = np.random.default_rng(seed)
    with pytest.raises(NoFit):
        fit_clock(pulses(rng, n), pulses(rng, n))


@pytest.mark.parametrize("jump", [0.006, 0.015, 0.5])
@pytest.mark.parametrize("at", [150, 280])
def test_a_clock_that_jumped_is_refused(jump, at):
    ours = pulses(np.random.default_rng(1))
    with pytest.raises(NoFit):
        fit_clock(ours - 12.3 + jump * (np.arange(300) >= at), ours)


def test_coarse_pulses_are_taken_only_when_allowed():
    rng = np.random.default_rng(2)
    ours = pulses(rng)
    frames = np.round((ours - 4) * 30) / 30
    with pytest.raises(NoFit, match="misses them|wanders|paired"):
        fit_clock(frames, ours)
    assert np.abs(fit_clock(frames, ours, jitter=0.02)(ours - 4) - ours).max() < 0.004


def test_units_are_followed_through_renumbering_but_not_through_splits():
    rng = np.random.default_rng(3)
    old = [np.sort(rng.uniform(0, 300, n)) for n in (200, 900, 6000, 1000)]
    resorted = np.sort(np.r_[old[2][rng.random(6000) > 0.1] + 2e-4, rng.uniform(0, 300, 200)])
    new = [resorted, old[3][::2], old[0], old[3][1::2], np.empty(0)]
    assert match_trains(new, old) == {0: 2, 2: 0}
    assert share_of_same_cells(new, old) == 1
    assert share_of_same_cells([np.sort(rng.uniform(0, 300, n)) for n in (5, 900, 20_000)], old) == 0
    assert is_regrouping(new[1:], old) and not is_regrouping(new, old)


def test_rois_are_followed_by_their_pixels():
    square = np.argwhere(np.ones((6, 6)))
    assert match_masks([square + 20, square + [1, 0], square + 43], [square, square + 40]) == {1: 0}
