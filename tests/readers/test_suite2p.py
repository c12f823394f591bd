import fractions
import os
import shutil

import numpy as np
import pytest

from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import suite2p
from neurojoint.simulate.experiment import simulate
from neurojoint.simulate.suite2p import write


def detect(folder):
    return suite2p.detect(folder, os.listdir(folder))


def read(folder, **options):
    (source,) = detect(folder)
    return suite2p.read(source, Options(**options))


@pytest.fixture
def folder(tmp_path):
    return write(simulate(duration=10, n_units=3), tmp_path)


def test_real_output(data):
    plane = data / "imaging/fissa-suite2p-example/suite2p/plane0"
    session = read(plane.parent)
    assert session.name == read(plane).name == "fissa-suite2p-example"
    assert (len(session.rois), sum(roi.is_cell for roi in session.rois)) == (23, 21)
    for roi, expected in zip(session.rois, np.load(plane / "stat.npy", allow_pickle=True), strict=True):
        np.testing.assert_array_equal(roi.pixels.T, [expected["ypix"], expected["xpix"]])
        np.testing.assert_array_equal(roi.weights, expected["lam"])
        assert roi.properties["skew"] == expected["skew"]
    assert [(trace.name, trace.kind) for trace in session.traces] == [
        ("F", "fluorescence"),
        ("Fneu", "neuropil"),
        ("spks", "deconvolved"),
    ]
    for trace in session.traces:
        np.testing.assert_array_equal(
            np.asarray(trace.data), np.load(plane / f"{trace.name}.npy").T, strict=True
        )
        assert (trace.timing.n_samples, trace.timing.rate) == (864, 1)
    settings, (found,) = np.load(plane / "ops.npy", allow_pickle=True).item(), session.planes
    assert found.shape == (176, 156) and found.properties["tau"] == 0.7
    np.testing.assert_array_equal(found.images["mean"], settings["meanImg"])
    np.testing.assert_array_equal(found.images["max"][2:174, 2:154], settings["max_proj"])
    assert any("does not measure" in note for note in session.notes)


def test_planes_are_in_order_and_combined_is_not_counted(folder):
    for name in ("plane2", "plane10", "combined"):
        shutil.copytree(folder / "plane0", folder / name)
    (folder / "plane1").mkdir()
    session = read(folder, frame_rate=7.5)
    assert [plane.name for plane in session.planes] == ["plane0", "plane2", "plane10"]
    assert [roi.plane for roi in session.rois] == [0] * 4 + [1] * 4 + [2] * 4
    last = session.traces[-1]
    assert (last.name, last.rois.tolist(), last.timing.rate) == ("spks_plane10", [8, 9, 10, 11], 7.5)
    assert set(detect(folder)[0].folders) == set(folder.iterdir())
    assert (session.name, read(folder / "plane2").name) == ("day1", "day1_plane2")
    assert any("plane1 was left out" in note for note in session.notes)


def test_names_of_other_folders(folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert read(folder.relative_to(folder)).name == "day1"
    assert read(folder.rename(folder.with_name("suite2p_run2"))).name == "day1_suite2p_run2"
    assert detect(folder.parent) == []


def test_without_settings_there_are_no_times(folder):
    (folder / "plane0/ops.npy").unlink()
    (folder / "plane0/iscell.npy").unlink()
    session = read(folder)
    assert not session.traces[0].timing.known and session.rois[0].is_cell is None
    assert any("frame_rate=30" in note for note in session.notes)


def test_settings_of_other_versions(folder):
    (folder / "plane0/ops.npy").rename(folder / "plane0/db.npy")
    np.save(
        folder / "plane0/settings.npy", {"fs": 15, "run": {"device": fractions.Fraction(1, 2), "batch": 5}}
    )
    np.save(folder / "plane0/redcell.npy", [[1, 0.8], [0, 0], [0, 0], [0, 0]])
    session = read(folder)
    assert (session.planes[0].frame_rate, session.planes[0].properties["run.batch"]) == (15, 5)
    assert session.rois[0].properties["is_red"] is True
    assert any("fractions.Fraction" in note for note in session.notes)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("F.npy", np.zeros((3, 100)), "stat.npy has 4 ROIs"),
        ("stat.npy", np.array([{"xpix": [1]}]), "no valid xpix"),
        ("stat.npy", np.array([{"xpix": [1], "ypix": [20]}]), "outside the field of 16 rows"),
        ("stat.npy", np.array([fractions.Fraction(1, 2)]), "Nothing was run"),
        ("F.npy", 200, "cannot be read"),
        ("F.npy", 0, "cannot be read"),
        ("stat.npy", None, "missing"),
    ],
)
def test_damage_fails_the_session(folder, name, content, message):
    path = folder / "plane0" / name
    if content is None:
        path.unlink()
    elif isinstance(content, int):
        os.truncate(path, content)
    else:
        np.save(path, content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(folder)
