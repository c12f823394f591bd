import numpy as np
import pytest
import scipy.io
from support.cicada_folders import build, metadata, put, rig

from neurojoint.errors import InputError

ABF = "ConvertAbfToNWB: {abf_file_name: {value: rig.abf}, abf_yaml_file_name: {value: abf.yaml}}\n"


@pytest.fixture
def folder(tmp_path):
    rig(metadata(tmp_path / "session"))
    return tmp_path / "session"


def convert(folder, flags="", search="extension: npz", **arrays):
    np.savez(folder / "marks.npz", **arrays)
    return build(folder, ABF + f"ConvertTimeIntervalsToNWB: {{intervals_data: {{{search}}}, {flags}}}")


def rows(table):
    return table.to_dataframe().values.round(9).tolist()


def test_a_flag_per_frame(folder):
    moving = np.isin(np.arange(40), [0, 1, 7, 19, 20, 39])
    nwb, _ = convert(folder, "name: {value: a/b}", "extension: npz, value: moving", moving=moving)
    assert rows(nwb.intervals["a_b"]) == [
        [0.5, 0.6, 0, 1],
        [1.2, 1.2, 7, 7],
        [2.4, 4, 19, 20],
        [5.9, 5.9, 39, 39],
    ]
    epochs = convert(folder, "behavior: {value: true}", moving=moving)[0].processing["behavior"][
        "BehavioralEpochs"
    ]
    np.testing.assert_allclose(epochs["moving"].timestamps[:4], [0.5, 0.6, 1.2, 1.2])


def test_yaml_intervals_as_invalid_times(folder):
    put(folder / "z_mvts.yaml", "frame_intervals:\n  30: 32\n  1: 2\nas_invalid_times: True")
    nwb, _ = build(folder)
    assert rows(nwb.intervals["z_shift_movements"]) == [[0.6, 0.7, 1, 2], [5, 5.2, 30, 32]]
    assert rows(nwb.invalid_times) == [[0.6, 0.7], [2.4, 4], [5, 5.2]]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [1, 2, 21, 25]),
        ("time_in_frames: {value: true}", [0.6, 0.7, 4.1, 4.5]),
        ("time_in_frames: {value: true}, ci_recording_pause_included: {value: true}", [0.6, 0.7, 2.6, 3]),
    ],
)
def test_behaviour_epochs(folder, flags, expected):
    nwb, notes = convert(
        folder, "behavior: {value: true}, " + flags, twitch=[[21, 1], [25, 2]], still=np.zeros((2, 0))
    )
    epochs = nwb.processing["behavior"]["BehavioralEpochs"].interval_series
    assert list(epochs) == ["twitch"] and "still of marks.npz has no intervals" in notes
    np.testing.assert_allclose(epochs["twitch"].timestamps, expected)
    assert list(epochs["twitch"].data) == [1, -1, 1, -1]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1], [40]], r"bound 40, which is not a frame \(0 to 39\)"),
        ([[-1], [3]], "bound -1"),
        ([[1.5], [3]], "bound 1.5"),
        ([[5], [3]], "from 5 to 3"),
        ([2, 3, 4], "shape"),
        ([True] * 41, "41 frames"),
        (["a", "b"], "not an array of numbers"),
    ],
)
def test_wrong_intervals(folder, values, message):
    with pytest.raises(InputError, match=rf"marks\.npz: .*{message}"):
        convert(folder, marks=values)


def test_a_signal(folder):
    scipy.io.savemat(folder / "pupil.mat", {"size": [[3.0], [4.0]], "t": [0.5, 1.5], "short": [1.0]})
    config = """
        ConvertSignalToNWB:
          data_id: {value: pupil}
          signal_data: {extension: mat, value: size}
          timestamps: {extension: mat, value: t}
    """
    signal = build(folder, config)[0].processing["ophys"]["pupil"]
    assert (signal.data.tolist(), signal.timestamps.tolist()) == ([3, 4], [0.5, 1.5])
    with pytest.raises(InputError, match="one timestamp per value"):
        build(folder, config.replace("value: t}", "value: short}"))
