import dataclasses

import numpy as np
import pynapple as nap
import pytest
from support.sessions import full_session, spikes_only

import neurojoint as nj
from neurojoint import records


def test_a_whole_session(database):
    record = full_session()
    key = database.store(full_session())
    nj.populate_tables("LFP")
    found = nj.to_pynapple(key)
    assert [found["spikes"][unit].t.tolist() for unit in range(3)] == [[0.5, 1.25, 4.1, 13.0], [2.0], []]
    assert list(found["spikes"].region[:2]) == ["CA1", "CA2"]
    np.testing.assert_allclose(found["spikes"].time_support.values, record.recorded, atol=1e-8)
    np.testing.assert_array_equal(found["position"].values, record.positions[0].data)
    assert found["trials"].values.tolist() == [[1, 3], [4, 20]]
    assert isinstance(found["events"]["SleepState/NREMstate"], nap.IntervalSet)
    assert found["events"]["cue"].t.tolist() == [1.5, 4.5]
    np.testing.assert_allclose(
        found["lfp"].loc[1].values, record.recordings[0].data[:, 1] * 0.39 + 1, atol=1e-4
    )
    assert found["lfp"].t[1000] == 12.0
    np.testing.assert_array_equal(found["traces"]["F"].values, record.traces[0].data)


def test_no_spike_or_trial_is_lost_to_pynapples_own_rules(database):
    trials = [
        records.Trial(start=1.0, stop=5.0),
        records.Trial(start=3.0, stop=3.0),
        records.Trial(start=4.0),
    ]
    session = spikes_only(
        [0.1234567891234, 7.5, 10.0000000004],
        [8.0],
        trials=trials,
        recorded=np.array([[1.0, 6.0], [9.0, 10.0]]),
    )
    session.events = [records.EventSeries(name="once", start=np.array([2.0]))]
    found = nj.to_pynapple(database.store(session))
    assert set(found) == {"spikes", "trials", "events"}
    assert [len(found["spikes"][unit]) for unit in range(2)] == [3, 1]
    assert found["trials"].start.tolist() == [1, 3, 4] and list(found["trials"].trial) == [0, 1, 2]
    assert len(found["events"]["once"]) == 1


def test_recordings_that_do_not_form_one_array_must_be_chosen_from(database):
    session = full_session()
    session.recordings.append(dataclasses.replace(session.recordings[0], name="other", offset=1001.0))
    key = database.store(session)
    nj.populate_tables("LFP")
    with pytest.warns(UserWarning, match="lfp_recording"):
        assert "lfp" not in nj.to_pynapple(key)
    assert nj.to_pynapple(key, lfp_recording="other")["lfp"].values.min() > 900
