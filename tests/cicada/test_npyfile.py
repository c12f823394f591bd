import collections
import datetime
import os
import pathlib
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_st

from neurojoint.errors import InputError
from neurojoint.fileio.npyfile import load_npy, load_npz


class Calls:
    def __init__(self, function, *arguments):
        self.call = (function, arguments)

    def __reduce__(self):
        return self.call


def save(path, value, protocol=4):
    holder = np.empty((), object)
    holder[()] = value
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": ()})
        pickle.dump(holder, file, protocol)
    return path


@given(
    numpy_st.arrays(
        numpy_st.integer_dtypes() | numpy_st.floating_dtypes() | numpy_st.unicode_string_dtypes(max_len=3),
        numpy_st.array_shapes(min_side=0, max_side=3),
    ),
    st.sampled_from([2, 3, 4, 5]),
    st.booleans(),
)
def test_pickled_arrays_come_back(tmp_path_factory, array, protocol, fortran):
    array = np.asfortranarray(array) if fortran else array
    path = save(tmp_path_factory.getbasetemp() / "a.npy", {"a": [array, np.float32(1.5), None]}, protocol)
    found, *others = load_npy(path).item()["a"]
    np.testing.assert_array_equal(found, array)
    assert found.shape == array.shape and others == [1.5, None]


def test_real_files_equal_numpys_reading(data):
    plane = data / "imaging/fissa-suite2p-example/suite2p/plane0"
    np.testing.assert_equal(
        list(load_npy(plane / "stat.npy")), list(np.load(plane / "stat.npy", allow_pickle=True))
    )
    expected = np.load(plane / "ops.npy", allow_pickle=True).item() | {
        "date_proc": "2021-07-26T17:06:43.917702"
    }
    np.testing.assert_equal(load_npy(plane / "ops.npy").item(), expected)


def test_dates_and_paths_become_text(tmp_path):
    values = collections.OrderedDict(
        path=pathlib.PurePosixPath("/data/a.tif"), day=datetime.datetime(2023, 1, 2, tzinfo=datetime.UTC)
    )
    assert load_npy(save(tmp_path / "a.npy", values)).item() == {
        "path": "/data/a.tif",
        "day": "2023-01-02T00:00:00",
    }


def test_nothing_is_run(tmp_path):
    content = {"fs": 30, "other": Calls(os.mkdir, str(tmp_path / "ran"))}
    with pytest.raises(InputError, match=r"a\.npy: its pickle asks for \w+\.mkdir"):
        load_npy(save(tmp_path / "a.npy", content))
    np.savez(tmp_path / "a.npz", a=np.array(content))
    with pytest.raises(InputError, match="mkdir"):
        load_npz(tmp_path / "a.npz", "a")
    skipped = []
    assert load_npy(tmp_path / "a.npy", skipped).item() == {"fs": 30, "other": None}
    assert skipped == [f"{os.name}.mkdir"] and not (tmp_path / "ran").exists()


def test_bytes_are_never_taken_for_objects(tmp_path):
    assert load_npy(save(tmp_path / "a.npy", Calls(np.ndarray, (1,), "O", b"AAAAAAAA"))).item() is None


@pytest.mark.parametrize("value", [np.arange(50), np.array({"a": np.arange(50)})])
def test_every_truncation_is_reported(tmp_path, value):
    np.save(tmp_path / "a.npy", value)
    whole = (tmp_path / "a.npy").read_bytes()
    for size in range(0, len(whole), 13):
        (tmp_path / "a.npy").write_bytes(whole[:size])
        with pytest.raises(InputError, match="cannot be read as a NumPy file"):
            load_npy(tmp_path / "a.npy")
