import numpy as np
import pytest
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint.records import EventSeries, Trial

STARTS = np.array([10.0, 20.0, 30.0, 40.0])


def test_histograms_of_every_event_type_and_their_splits(database):
    """After the cue of trial n come n + 1 spikes. The last cue's time is invalid from 50 ms on."""
    cues = STARTS + 1
    spikes = np.r_[np.repeat(cues + 0.1, [1, 2, 3, 4]), cues - 0.15]
    key = database.store(
        spikes_only(
            spikes,
            recorded=np.array([[0.0, 50.0]]),
            trials=[
                Trial(
                    start=start,
                    stop=start + 3,
                    types=["go"] + ["odd"] * (n % 2),
                    properties={"odor": 10 - 8 * (n > 1)},
                )
                for n, start in enumerate(STARTS)
            ],
            events=[
                EventSeries(name="cue", start=cues),
                EventSeries(name="light", kind="manipulation", start=np.array([5.0]), stop=np.array([6.0])),
                EventSeries(name="noise", kind="invalid", start=np.array([41.05]), stop=np.array([42.0])),
                EventSeries(name="lick", start=np.array([10.5])),
                EventSeries(name="never", start=np.empty(0)),
            ],
        )
    )
    window = {"bin_size": 0.1, "window_start": -0.2, "window_stop": 0.2}
    nj.add_params("PSTH", "short", **window, align="cue")
    nj.add_params("PSTH", "two", **window, align="cue", max_events=2)
    nj.add_params("PSTH", "type", **window, split_by="trial_type")
    nj.add_params("PSTH", "odor", **window, split_by="odor")
    nj.add_params("PSTH", "absent", split_by="correct")
    nj.add_params("TrialPSTH", "odor", bin_size=1, split_by="odor")
    nj.PSTH.populate()
    nj.TrialPSTH.populate()
    assert {(row["event_type"], row["params"]) for row in nj.PSTH.proj()} == {
        ("light", "default"),
        *(("lick", name) for name in ("default", "type", "odor")),
        *(("cue", name) for name in ("default", "short", "two", "type", "odor")),
    }

    def psth(params):
        return (nj.PSTH & key & {"event_type": "cue", "params": params}).to_xarray().sel(unit=0)

    np.testing.assert_allclose(psth("short"), [10, 0, 0, 20])
    np.testing.assert_allclose(psth("short").sem, [0, 0, 0, 10 / 3**0.5], rtol=1e-6)
    assert psth("short").n_observed.values.tolist() == [4, 4, 3, 3]
    assert psth("two").n_observed.values.tolist() == [2] * 4
    assert psth("type")[:, -1].to_series().to_dict() == pytest.approx({"go": 20, "odd": 20})
    assert list(psth("odor")[:, -1].to_series().items()) == [("2", 30), ("10", 15)]
    unlicked = (nj.PSTH & {"event_type": "lick", "params": "odor"}).to_xarray().sel(condition="2")
    assert unlicked.isnull().all() and (unlicked.n_observed == 0).all()
    score = (nj.PSTH.Unit & {"params": "short"}).fetch1()
    assert [
        score[name] for name in ("baseline_rate", "response_rate", "modulation_index", "peak_time")
    ] == pytest.approx([5, 10, 1 / 3, 0.15])
    by_trial = (nj.TrialPSTH & {"params": "odor"}).to_xarray()
    assert by_trial.dims == ("condition", "time", "unit")
    np.testing.assert_allclose(by_trial[..., 0], [[0, 1, 3], [0, 1, 1.5]])
