import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.sessions import full_session, spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.analysis import intervals
from neurojoint.ingest.checks import Inconsistent
from neurojoint.ingest.names import key_name, unique_keys
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.reader import Options
from neurojoint.records import Timing


def normalized(session, **options):
    normalize(session, Options(**options))
    return session


@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([np.nan, np.inf]), max_size=20))
def test_spikes_are_sorted_with_their_features_and_all_lie_in_the_recorded_time(times):
    session = spikes_only(times)
    session.units[0].spike_features = {"index": np.arange(len(times))}
    unit = normalized(session).units[0]
    assert unit.spike_times.tolist() == sorted(time for time in times if np.isfinite(time))
    assert [times[index] for index in unit.spike_features["index"]] == unit.spike_times.tolist()
    assert any("NaN" in note for note in session.notes) == (len(unit.spike_times) < len(times))
    assert not len(unit.spike_times) or intervals.contains(session.recorded, unit.spike_times).all()


def test_events_link_to_the_trial_they_fall_in():
    trials = [
        records.Trial(start=10.0),
        records.Trial(start=1.0, stop=3.0),
        records.Trial(start=None),
        records.Trial(start=6.0, stop=np.nan),
    ]
    points = records.EventSeries(
        name="lick", start=np.array([0, 1, np.nan, 3, 4, 9.9, 10, 500]), columns={"n": list(range(8))}
    )
    states = records.EventSeries(
        name="awake", kind="state", start=np.array([1.5, 2.0]), stop=np.array([2.5, 99])
    )
    normalized(records.Session(name="a", trials=trials, events=[points, states]))
    assert points.trial.tolist() == [-1, 1, 1, -1, 3, 0, -1]
    assert points.columns["n"] == [0, 1, 3, 4, 5, 6, 7]
    assert states.trial.tolist() == [1, -1]


def test_recorded_time_ignores_a_stray_clock_and_says_what_it_assumed():
    session = normalized(
        spikes_only(
            [5, 9], trials=[records.Trial(start=-1.5e9, stop=2.0), records.Trial(start=8.0, stop=12.0)]
        )
    )
    assert session.recorded.tolist() == [[2, 12]] and "2 to 12 s" in session.notes[-1]


def test_position_is_scaled_only_when_told_and_sorted_by_time():
    def tracked(**options):
        position = records.Position(
            name="led",
            data=np.array([30, 10, 99, 20]),
            timing=Timing.explicit([3, 1, np.nan, 2]),
            unit="pixels",
        )
        return normalized(records.Session(name="a", positions=[position]), **options).positions[0]

    assert (tracked().data.ravel().tolist(), tracked().unit) == ([10, 20, 30], "pixels")
    assert (tracked(cm_per_unit=0.5).data.ravel().tolist(), tracked(cm_per_unit=0.5).unit) == (
        [5, 10, 15],
        "cm",
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda session: setattr(session.units[0], "peak_channel", 4),
        lambda session: setattr(session.recordings[0], "channels", np.array([0])),
        lambda session: setattr(session.recordings[0], "gain", np.nan),
        lambda session: setattr(session.traces[0], "data", session.traces[0].data.T),
        lambda session: setattr(session.events[1], "trial", np.array([0, 2])),
        lambda session: setattr(session.rois[0], "pixels", session.rois[0].pixels - 2),
        lambda session: session.units[0].spike_features.update(short=np.ones(3)),
    ],
)
def test_parts_that_do_not_fit_are_refused(damage):
    session = full_session()
    damage(session)
    with pytest.raises(Inconsistent):
        normalized(session)


def test_sessions_fill_in_their_subject_but_never_overwrite_it(database):
    database.store(full_session("a", species=None))
    database.store(full_session("b", species="Mus musculus"))
    key = database.store(full_session("c", species="Rattus norvegicus"))
    assert nj.Subject.fetch1("species") == "Mus musculus"
    assert any("two animals" in row["note_text"] for row in nj.Session.Note & key)
    database.store(full_session("d", subject=None))
    assert (nj.Subject & {"subject": "unknown"}).fetch1("species") is None


@given(st.lists(st.text("ab %\\\0(2)", max_size=30), max_size=8))
def test_keys_are_short_safe_and_distinct(names):
    keys = unique_keys(names, 20)
    assert len(set(keys)) == len(names)
    assert all(0 < len(key) <= 20 and not set(key) & set("%\\\0") for key in keys)


def test_names_that_look_the_same_are_one_key():
    assert key_name("e\u0301t\u00e9\u00a07 ", 64) == "\u00e9t\u00e9 7"


@given(
    st.floats(100, 30_000),
    st.lists(st.tuples(st.integers(50, 400), st.floats(0.1, 50)), min_size=1, max_size=4),
)
def test_piecewise_timing_gives_the_timestamps_back(rate, stretches):
    times, start = [], 0.0
    for length, gap in stretches:
        start = (times[-1][-1] if times else 0) + gap
        times.append(start + np.arange(length) / rate)
    timing = Timing.piecewise(np.concatenate(times))
    np.testing.assert_allclose(timing.times(), np.concatenate(times), rtol=0, atol=1e-3 / rate)
    assert len(timing.intervals()) == len(stretches)


def test_piecewise_timing_follows_a_drifting_clock_and_refuses_an_irregular_one():
    samples = np.arange(100_000)
    drifting = samples / 1000 + 0.01 * np.sin(samples / 20_000)
    assert np.abs(Timing.piecewise(drifting).times() - drifting).max() <= 0.5e-3 * 1.001
    with pytest.raises(ValueError, match="irregular"):
        Timing.piecewise(np.cumsum(np.random.default_rng(0).exponential(size=1000)))


spans = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


@given(spans, spans)
def test_interval_arithmetic_agrees_with_sets(first, second):
    def points(listed):
        return {point for start, stop in listed for point in range(start, stop)}

    def members(merged):
        return set(np.flatnonzero(intervals.contains(merged, np.arange(21.0))).tolist())

    assert members(intervals.intersect(first, second)) == points(first) & points(second)
    assert members(intervals.subtract(first, second)) == points(first) - points(second)
    assert intervals.duration(intervals.merge(first)) == len(points(first))


def test_a_pause_that_the_source_does_not_mark_is_pointed_out():
    steady = np.arange(0, 100, 0.005)
    assert not any("No unit fires" in note for note in normalized(spikes_only(steady, [50])).notes)
    paused = normalized(spikes_only(steady[(steady < 40) | (steady > 60)], [50.5]))
    assert "at least 19 s in all, first near 40 s" in paused.notes[-1]
