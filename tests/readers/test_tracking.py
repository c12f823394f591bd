"""DeepLabCut and SLEAP, and the times of their frames."""

import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from support.rigs import named, noted, read

from neurojoint.errors import InputError


def write_table(path, individuals=(), n_frames=10):
    """Each individual's nose is at (frame, its number), and unsure in frame 3. The last is seen most."""
    levels = {
        "scorer": ["DLC_x"],
        "individuals": individuals,
        "bodyparts": ["tail", "nose"],
        "coords": ["x", "y", "likelihood"],
    }
    levels = {name: values for name, values in levels.items() if values}
    points = np.ones((n_frames, len(individuals) or 1, 2, 3))
    points[:, :, 1, 0], points[:, :, 1, 1] = np.arange(n_frames)[:, None], np.arange(points.shape[1])
    points[3, :, 1, 2], points[5, :-1] = 0.5, np.nan
    columns = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    pd.DataFrame(points.reshape(n_frames, -1), columns=columns).to_csv(path)
    return path


def test_real_deeplabcut_files(data):
    record = read(data / "rigs/deeplabcut/openfield_h5", frame_rate=30)
    (position,), (series,) = record.positions, record.series
    assert series.data.shape == (2330, 12) and series.labels[:3] == ["snout_x", "snout_y", "snout_likelihood"]
    assert position.data[0] == pytest.approx([77.2978, 88.8756], abs=1e-4) and position.timing.rate == 30
    record = read(folder := data / "rigs/deeplabcut/pupil_csv")
    expected = pd.read_csv(next(folder.iterdir()), header=[0, 1, 2], index_col=0)
    np.testing.assert_allclose(record.series[0].data, expected)
    assert expected.shape == (2000, 12) and record.positions[0].properties["position_of"].startswith("pupil")
    assert not record.series[0].timing.known and "no times" in record.notes[0]


def test_sleaps_project_and_its_export_agree(data):
    project, export = (
        read(path, frame_rate=15) for path in sorted((data / "rigs/sleap/two_flies").iterdir())[::-1]
    )
    assert len(project.series) == len(export.series) == 27 and project.series[0].data.shape == (1100, 72)
    for ours, theirs in zip(project.series, export.series, strict=True):
        assert (ours.labels, ours.name.split("/")[1]) == (theirs.labels, theirs.name.split("/")[1])
        seen = np.isfinite(ours.data[:, ::3]).repeat(3, axis=1)
        np.testing.assert_allclose(ours.data[seen], theirs.data[seen])
        np.testing.assert_array_equal(np.isnan(ours.data[:, ::3]), np.isnan(theirs.data[:, ::3]))
        np.testing.assert_array_equal(ours.timing.times(), theirs.timing.times())
    assert [one.properties.get("position_of") for one in export.positions] == [None, "individual 2"]
    assert named(export.series)["centered_pair_matlab/3"].timing.times(0, 1)[0] == 25 / 15


def test_the_subject_the_part_and_the_confidence_can_be_named(tmp_path):
    path = write_table(tmp_path / "videoDLC_x.csv", ["ann", "bob"])
    record = read(path, frame_rate=10)
    assert [one.name for one in record.positions] == ["video/bob", "video/ann"] and noted(
        record, "bob is the subject"
    )
    np.testing.assert_array_equal(record.positions[0].data[2:5], [[2, 1], [np.nan] * 2, [4, 1]])
    assert record.series[0].data[3, 3:].tolist() == [3, 1, 0.5]
    assert read(path, individual="ann", min_confidence="0.4").positions[0].data[3].tolist() == [3, 0]
    assert read(path, body_part="tail").positions[0].data[3].tolist() == [1, 1]
    with pytest.raises(InputError, match="Did you mean 'nose'"):
        read(path, body_part="noze")


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("video_timestamps.txt", "{s}", {}),
        ("timestamps.csv", "frame,time (ms)\n{n},{ms}", {}),
        ("camera.txt", "{ms}", {"frame_times": "camera.txt", "time_unit": "ms"}),
    ],
)
def test_frame_times_come_from_a_file(name, text, options, tmp_path):
    write_table(tmp_path / "videoDLC_x.csv")
    *header, line = text.split("\n")
    lines = [line.format(n=n, s=5 + n * n / 100, ms=5000 + 10 * n * n) for n in range(10)]
    (tmp_path / name).write_text("\n".join([*header, *lines]))
    np.testing.assert_allclose(
        read(tmp_path, **options).positions[0].timing.times(), 5 + np.arange(10) ** 2 / 100
    )


def test_a_count_that_differs_is_refused_until_the_user_lines_them_up(tmp_path):
    write_table(tmp_path / "videoDLC_x.csv")
    np.save(tmp_path / "video_timestamps.npy", np.arange(8) / 10)
    with pytest.raises(InputError, match="10 frames, but there are 8 times"):
        read(tmp_path)
    for first_pulse, frames, start in ((0, [0, 7], 0), (2, [0, 5], 0.2), (-1, [1, 8], 0)):
        record = read(tmp_path, first_pulse=first_pulse)
        assert record.positions[0].data[[0, -1], 0].tolist() == frames and noted(record, "left out")
        assert record.series[0].timing.times()[[0, -1]].tolist() == [start, 0.7]
    np.save(tmp_path / "video_timestamps.npy", np.arange(10) * 33)
    with pytest.raises(InputError, match="may not be seconds"):
        read(tmp_path)


def test_a_table_that_a_spreadsheet_saved_reads_the_same(tmp_path):
    expected = read(path := write_table(tmp_path / "videoDLC_x.csv")).series[0].data
    text = path.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n;;;\r\n")
    (path := tmp_path / "SAVED.CSV").write_text(text.capitalize(), encoding="utf-16")
    np.testing.assert_array_equal(read(path).series[0].data, expected)


def test_cut_files_are_errors_that_name_them(data, tmp_path):
    paths = [*(data / "rigs").glob("deeplabcut/*/*"), *(data / "rigs").glob("sleap/*/*")]
    for path in paths:
        (copy := tmp_path / path.name).write_bytes(path.read_bytes()[:100_000])
        with pytest.raises(InputError, match=f"{path.name}: it is cut off"):
            read(copy)
    assert len(paths) == 4


def test_objects_among_the_column_names_are_not_loaded(data, tmp_path):
    path = shutil.copyfile(next((data / "rigs/deeplabcut/openfield_h5").iterdir()), tmp_path / "vDLC_x.h5")
    with h5py.File(path, "r+") as file:
        file["df_with_missing/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(range(3), 0))
    with pytest.raises(InputError, match="columns are named by"):
        read(path)
