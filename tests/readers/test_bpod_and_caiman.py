import h5py
import numpy as np
import pytest
import scipy.io
from support.rigs import named, noted, read

from neurojoint.errors import InputError
from neurojoint.ingest.discovery import find_sessions
from neurojoint.simulate import caiman, matfile
from neurojoint.simulate.experiment import simulate


@pytest.mark.parametrize(
    ("sample", "n_trials", "start", "event", "count"),
    [("light2afc", 5, 67.695, "Port2In", 8), ("gonogo_2014", 10, 1332.465, "Port1In", 32)],
)
def test_real_bpod_sessions(sample, n_trials, start, event, count, data):
    record = read(folder := data / "rigs/bpod" / sample)
    events = named(record.events)
    assert (len(record.trials), record.trials[0].start, len(events[event].start)) == (n_trials, start, count)
    assert record.subject.name == "Dummy Subject" and record.trials[0].properties["settings.GUI.RewardAmount"]
    theirs = scipy.io.loadmat(next(folder.rglob("*.mat")), simplify_cells=True)["SessionData"]
    for number, trial in enumerate(theirs["RawEvents"]["Trial"]):
        for name, spans in trial["States"].items():
            spans = np.reshape(spans, (-1, 2)) + theirs["TrialStartTimestamp"][number]
            assert record.trials[number].properties[f"visited.{name}"] == np.isfinite(spans).all()
            if np.isfinite(spans).all():
                own = events[name].trial == number
                np.testing.assert_allclose(np.c_[events[name].start, events[name].stop][own], spans)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_newer_bpod_file_with_fields_of_its_own(version, tmp_path):
    trial = {"States": {"Cue": np.array([[1.0, 2], [3, 4]])}, "Events": {"Port1In": 1.5}}
    data = {
        "Info": {"SessionStartTime_MATLAB": 739_312.5},
        "RawEvents": {"Trial": [trial, trial]},
        "TrialStartTimestamp": np.array([[10.0, 20]]),
        "TrialEndTimestamp": np.array([[15.0, 25]]),
        "TrialTypes": np.array([[2.0, 1, 1, 2, 2]]),
        "Custom": {"Side": ["left", "right"], "Weights": np.arange(7.0)[None]},
    }
    matfile.save(tmp_path / "day1.mat", {"SessionData": data}, version)
    record = read(tmp_path)
    assert [(one.stop, one.types, one.properties["Custom.Side"]) for one in record.trials] == [
        (15, ["2"], "left"),
        (25, ["1"], "right"),
    ]
    assert named(record.events)["Cue"].start.tolist() == [11, 13, 21, 23]
    assert (
        record.start_time.isoformat() == "2024-03-01T12:00:00"
        and len(record.properties["Custom.Weights"]) == 7
    )
    matfile.save(tmp_path / "day1.mat", {"SessionData": data | {"TrialStartTimestamp": 10.0}}, version)
    with pytest.raises(InputError, match="2 trials in RawEvents and 1 in"):
        read(tmp_path)


def test_a_real_caiman_file(data):
    record = read(folder := data / "rigs/caiman/cellset_1")
    traces = named(record.traces)
    assert (record.planes[0].shape, [roi.is_cell for roi in record.rois]) == ((400, 640), [True] * 5)
    assert (list(traces), traces["S"].kind, traces["S"].data.shape) == (
        ["C", "YrA", "S"],
        "deconvolved",
        (100, 5),
    )
    assert traces["C"].timing.rate == pytest.approx(20.015, abs=1e-3) and noted(record, "no dF/F")
    with h5py.File(next(folder.iterdir())) as file:
        np.testing.assert_array_equal(traces["C"].data, file["estimates/C"][()].T)
    # A cell is compact only if its pixels are counted down the columns.
    assert all(np.ptp(roi.pixels, axis=0).max() < 45 for roi in record.rois)


def test_caimans_rejected_and_discarded_components_are_no_cells(tmp_path):
    path = caiman.write(simulate(duration=10, n_units=3), tmp_path)
    record = read(path)
    assert [roi.is_cell for roi in record.rois] == [True, True, True, False]
    assert record.rois[1].pixels.mean(axis=0).tolist() == [4, 12]
    with h5py.File(path, "r+") as file:
        del file["estimates/discarded_components"], file["estimates/idx_components"]
        for name in ("A", "C"):
            file.copy(f"estimates/{name}", f"estimates/discarded_components/{name}")
    record = read(path)
    assert [roi.is_cell for roi in record.rois] == [True] * 4 + [False] * 4
    assert named(record.traces)["C_discarded"].rois.tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("a.set", "Axona"),
        ("a.PL2", "Plexon"),
        ("CSC1.ncs", "Neuralynx"),
        ("a.ns5", "Blackrock"),
        ("a.rec", "SpikeGadgets"),
    ],
)
def test_other_systems_are_named_with_the_way_in(name, system, tmp_path):
    (tmp_path / "day").mkdir()
    (tmp_path / "day" / name).write_bytes(b"header")
    for path in (tmp_path, tmp_path / "day" / name):
        (error,) = find_sessions([path])
        assert f"{system} ({name})" in str(error) and "NWB" in error.remedy
