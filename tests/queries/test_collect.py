"""Sessions that differ, as one array or one folder."""

import datajoint as dj
import numpy as np
import pynwb
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support.growing import PATH, TRAINS
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.database.tables.series import sample_window
from neurojoint.queries.stacking import Piece, stack
from neurojoint.records import Timing


def day(name, subject, n_trials, path=None):
    starts = 5.0 + 8 * np.arange(n_trials)
    timing = Timing.regular(len(PATH), 20)
    return spikes_only(
        *TRAINS[:2],
        name=name,
        subject=subject,
        recorded=np.array([[0.0, 100.0]]),
        trials=[
            records.Trial(start=t, stop=t + 4, properties={"correct": n > 1}) for n, t in enumerate(starts)
        ],
        events=[records.EventSeries(name=name, start=starts + 1) for name in ("cue", "reward")],
        positions=[]
        if path is None
        else [records.Position(name="head", data=path, timing=timing, unit="cm")],
    )


def test_sessions_with_other_grids_and_trial_counts(database):
    for record in (day("a", "r1", 3, PATH), day("b", "r1", 6, PATH * 1.7 + 300), day("c", "r2", 2)):
        database.store(record)
    nj.populate_tables("RateMap", "TrialTensor", "PSTH")
    with pytest.warns(UserWarning, match=r"2 of the 6 chosen units have no RateMap .*\(2 of r2/c\)"):
        maps = nj.Unit.collect("RateMap", params="default")
    assert maps.session.values.tolist() == list("aabb") and "x" not in maps.coords
    for cell in maps:
        own = (nj.RateMap & {"session": cell.session.item(), "unit": cell.unit.item()}).to_xarray()[0]
        assert own.shape == cell.shape
        for found, expected in ((cell, own), (cell.x_of_cell, own.x), (cell.occupancy, own.occupancy)):
            assert_array_equal(found, expected)
    mixed = (nj.Unit & {"subject": "r1"} & dj.Top(4, ["unit DESC", "session"])).collect("RateMap")
    assert mixed.identical(maps[[1, 3, 0, 2]])

    with pytest.warns(UserWarning, match="2 of the 6"):
        counts = nj.Unit.collect("TrialTensor", trials=nj.Trial.where("correct=true"))
    assert counts.trial_of_cell[::2].values.tolist() == [[2, -1, -1, -1], [2, 3, 4, 5]]
    assert np.isnan(counts[0, 1:]).all()
    assert counts[3].sum("time").values.tolist() == [
        np.ptp(TRAINS[1].searchsorted([start - 1, start + 2])) for start in (21, 29, 37, 45)
    ]
    assert nj.Unit.collect("PSTH", event_type="cue").dims == ("cell", "time")
    for call, message in [
        (lambda: nj.Unit.collect("PSTH"), "'cue', 'reward'. Choose one with event_type"),
        (lambda: nj.Unit.collect("RateMap", trials={"trial": 1}), "no trials to choose"),
        (lambda: (nj.Unit & {"trial": 1}).collect("RateMap"), "cannot be restricted by trial"),
        (lambda: nj.Unit.collect("RateMap", "fine"), "parameter set"),
        (lambda: nj.Unit.collect("RateMap", bins=3), "option"),
        (lambda: nj.Unit.collect("RateMaps"), "RateMap"),
        (lambda: nj.Unit.collect("Position"), "no array for each unit"),
        (lambda: nj.Unit.collect("BinnedSpikes"), "None of the 6"),
        (lambda: nj.Trial.collect("RateMap"), "units or ROIs"),
    ]:
        with pytest.raises(nj.UsageError, match=message):
            call()


def test_a_cohort_is_exported_in_dandis_layout(database, cli, tmp_path):
    for name, subject in (("day_1.5", "rat 1"), ("b", "rat_1"), ("c", "r2")):
        database.store(spikes_only([1.0, 2.0], name=name, subject=subject))
    (nj.Session & "session <> 'b'").annotate(cohort="pilot")
    out = tmp_path / "dandiset"
    assert "would both be sub-rat-1" in cli("export", "--where", "session!=c", "--out", out).err
    assert "No session matches" in cli("export", "--where", "cohort=x", "--out", out).err and not out.exists()
    assert (
        cli("export", "--out", out).status == cli("export", "c", "--where", "a=b", "--out", out).status == 2
    )
    assert cli("export", "--where", "cohort=pilot", "--out", out).status == 0
    names = ["sub-r2/sub-r2_ses-c_ecephys.nwb", "sub-rat-1/sub-rat-1_ses-day-1-5_ecephys.nwb"]
    assert sorted(path.relative_to(out).as_posix() for path in out.glob("*/*")) == names
    with pynwb.NWBHDF5IO(out / names[1]) as io:
        assert (io.read().session_id, io.read().subject.subject_id) == ("day_1.5", "rat 1")
    assert "--overwrite" in cli("export", "--where", "cohort=pilot", "--out", out).err


def stacked(*arrays):
    pieces = [Piece(array.expand_dims(unit=[0]), "unit", np.r_[n]) for n, array in enumerate(arrays)]
    return stack(pieces, len(arrays))


def over_time(values, first, step):
    return xr.DataArray(values, {"time": ("time", first + step * np.arange(len(values)), {"units": "s"})})


def test_labels_are_matched_and_times_share_the_finest_grid():
    found = stacked(*(xr.DataArray([1, 2], {"condition": list(names)}) for names in ("ab", "ca")))
    assert found.condition.values.tolist() == list("abc")
    assert_array_equal(found, [[1, 2, np.nan], [2, np.nan, 1]])
    found = stacked(over_time([1, 2], 0.1, 0.2), over_time([3, 4, 5, 6, 7], -0.05, 0.1))
    assert found.time.values.tolist() == [-0.05, 0.05, 0.15, 0.25, 0.35]
    assert_array_equal(found, [[np.nan, 1, 1, 2, 2], [3, 4, 5, 6, 7]])
    apart = stacked(over_time([1, 2], 0, 1), over_time([3, 4], 1e9, 1))
    assert apart.shape == (2, 2) and apart.time_of_cell[1, 0] == 1e9 and "time" not in apart.coords


def test_unlike_arrays_are_kept_with_a_warning():
    track = xr.DataArray([1, 2], {"x": ("x", [0, 1], {"units": "cm"})}, attrs={"units": "Hz"})
    arena = xr.DataArray(
        [[3, 4], [5, 6]], {"x": ("x", [0, 1], {"units": "px"}), "y": [0, 1]}, attrs={"units": "z"}
    )
    with pytest.warns(UserWarning, match="no dimension y"), pytest.warns(UserWarning, match="Hz, z"):
        found = stacked(track, arena)
    assert_array_equal(found, [[[1, np.nan], [2, np.nan]], [[3, 4], [5, 6]]])
    assert found.x_units.values.tolist() == ["cm", "px"] and "x" not in found.coords


@given(
    st.sampled_from([1250.0, 1017.2526, 29.97, 30_000.0]),
    st.sampled_from([0.0, 12.3, 1.7e9]),
    st.sampled_from([0.025, 0.1, 0.25]),
    st.integers(0, 2**32),
)
def test_windows_of_one_duration_have_one_length(rate, zero, half, seed):
    timing, rng = Timing.regular(int(100 * rate), rate, zero), np.random.default_rng(seed)
    on_samples = timing.times_at(rng.integers(rate, 90 * rate, 5))
    length = int(np.ceil(round(2 * half * rate, 6)))
    for moment in (*on_samples, *(zero + rng.uniform(1, 90, 5))):
        window = sample_window(timing, moment - half, moment + half)
        assert window.stop - window.start == length
        assert -1e-6 < timing.times(window.start, window.stop)[0] - (moment - half) < 1 / rate
