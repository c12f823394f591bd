import numpy as np
import pytest
from scipy import signal
from support import calibration as c
from support.signals import signal_of

from neurojoint.analysis import channels, spectra, stillness
from neurojoint.analysis.layout import Path
from neurojoint.analysis.phase_locking import lock_units


@pytest.mark.parametrize(("hertz", "firing"), [(1, "Poisson"), (20, "Poisson"), (20, "bursts")])
def test_random_units_lock_to_real_theta_at_the_nominal_rate(hertz, firing):
    p_values = c.locking(c.random_trains(500, hertz, 0, 150, firing))["rayleigh_p"]
    for level in (0.01, 0.05, 0.5):
        assert np.mean(p_values < level) == pytest.approx(level, abs=3 * (level * (1 - level) / 500) ** 0.5)


def test_the_old_test_fails_that_and_a_rhythm_of_its_own_is_no_locking():
    assert np.mean(c.locking(c.random_trains(50, 20, 0, 150), old=True)["rayleigh_p"] < 0.01) > 0.2
    assert np.mean(c.locking(c.rhythmic_trains(100, 10))["rayleigh_p"] < 0.01) <= 0.05


@pytest.mark.parametrize("preferred", [-3.1, -1.0, 2.0])
def test_planted_locking_is_found_at_its_phase(preferred):
    found = c.locking(c.locked_trains(20, 10, 0.3, preferred))
    assert (found["rayleigh_p"] < 0.01).all()
    assert abs(np.angle(np.exp(1j * (found["mean_phase"] - preferred)).mean())) < np.radians(10)
    assert found["vector_strength"].mean() == pytest.approx(0.15, abs=0.025)


def test_real_theta_and_chewing_hold_no_ripples():
    values = c.real_lfp()[1]
    assert len(c.detect(values, old=True)[0]) > 30 and len(c.detect(values)[0]) == 0
    assert len(c.detect(values, states={"rest": np.array([[0.0, 150.0]])})[0]) <= 1


@pytest.mark.parametrize("fault", [None, "knock", "pops", "dropouts", "dead"])
def test_planted_ripples_are_found_whatever_else_happens(fault):
    found, others = c.planted_ripples(300, fault)
    assert found.mean() >= 0.95 and others <= 1


@pytest.mark.parametrize("judge", ["speed", "states", "theta"])
def test_bursts_count_only_while_the_animal_is_still(judge):
    """It runs, with real theta, for the first 75 s."""
    (times, values), planted = c.real_lfp(), c.quiet_moments()
    if judge == "theta":
        without = signal.sosfiltfilt(signal.butter(2, [4.5, 14], "stop", fs=c.RATE, output="sos"), values)
        values = np.where(times < 75, values, without)
    path = c.arena()
    path = Path(path.times, path.position[np.minimum(np.arange(len(path.times)), 3000)], "cm")
    states = {"Sleep/REMstate": np.array([[0.0, 75.0]]), "Sleep/NREMstate": np.array([[75.0, 150.0]])}
    given = {"speed": {"path": path}, "states": {"states": states}, "theta": {}}[judge]
    found, judges = c.detect(values + c.bursts_at(times, planted, 300), **given)
    assert judge in judges
    assert c.hits(found, planted[planted > 76]).all() and c.hits(found, planted[planted < 74]).sum() <= 1


def test_states_are_told_by_their_names():
    for expected, names in {
        True: ["SleepState/NREMstate", "non-REM", "SWS", "quiet_wake", "ThetaStates/nonTheta", "immobile"],
        False: ["SleepState/REMstate", "rem", "THETA", "running", "active wake"],
        None: ["SleepState/WAKEstate", "UPDOWN/UP", "remapping", "forest", "inactive"],
    }.items():
        assert [stillness.tells_stillness(name) for name in names] == [expected] * len(names)


def test_a_negated_or_similar_name_is_not_taken_for_the_state():
    for expected, names in {
        True: ["not moving", "no_movement", "non-running", "nonlocomotion", "SleepState/WAKEnontheta"],
        False: ["SleepState/WAKEtheta", "running, no reward"],
        None: ["not still", "non-rest", "not_REM", "nonquiet", "head_restrained", "restless"],
    }.items():
        assert [stillness.tells_stillness(name) for name in names] == [expected] * len(names)


def test_a_dead_channel_does_not_change_the_test_of_locking_on_another():
    trains, phase = c.rhythmic_trains(3, 10), c.real_phase()
    both = signal_of(np.column_stack([np.nan * phase, phase]), c.RATE)
    found = lock_units(both, 8.0, trains, [1] * 3, c.ALWAYS, 18, True, 2.0)
    assert [one.statistics()["rayleigh_p"] for one in found] == pytest.approx(c.locking(trains)["rayleigh_p"])


@pytest.mark.parametrize("purpose", ["theta", "gamma", "ripples"])
def test_no_broken_channel_is_chosen(purpose):
    assert [fault for fault in c.BROKEN if c.broken_wins(fault, purpose)] == []
    assert any(c.broken_wins(fault, purpose, old=True) for fault in c.BROKEN)


def test_each_probe_has_its_channel_and_a_tag_outranks_strength():
    source = signal_of(c.real_lfp()[1][:20_000, None] * [1, 0.9, 0.5, 0.6], c.RATE)
    choices = [channels.Candidate(n, (n // 2, f"shank {n}"), n == 1) for n in range(4)]
    held = channels.for_band(source, choices, c.THETA, c.ALWAYS, "recording", screen=True)
    groups = {one.channel: one.group for one in choices}
    assert held == [1, 3] and channels.for_unit(2, None, held, groups, by_probe=True) == 3
    assert channels.for_unit(None, "shank 2", held, groups, by_probe=True) == 3


def test_a_knock_does_not_reach_the_spectrum():
    values = c.real_lfp()[1].copy()
    expected, count = spectra.welch(signal_of(values, c.RATE), 2000, c.ALWAYS)
    assert spectra.welch(signal_of(values, c.RATE), 2000, c.ALWAYS, 10)[1] == count
    values[50_900:50_920] += 30_000
    hertz = spectra.frequencies(2000, c.RATE)
    clean, spoiled, screened = (
        spectra.band_power(hertz, one, 150, 250)[0]
        for one in (
            expected,
            *(spectra.welch(signal_of(values, c.RATE), 2000, c.ALWAYS, r)[0] for r in (None, 10)),
        )
    )
    assert spoiled > 1.3 * clean and screened == pytest.approx(clean, rel=0.03)
