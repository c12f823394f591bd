"""Arrays that share their file with other data, or lie in several files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurojoint.errors import InputError
from neurojoint.fileio import filearrays
from neurojoint.fileio.filearrays import joined, open_array, some_columns
from neurojoint.records import FileArray

VALUES = np.random.default_rng(0).integers(-999, 999, (48, 5)).astype("<i2")


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arrays")
    VALUES.tofile(folder / "flat")
    blocks = np.zeros(6, [("head", "u1", 3), ("samples", ">i2", (5, 8)), ("tail", "u1", 2)])
    blocks["samples"] = VALUES.reshape(6, 8, 5).swapaxes(1, 2)
    (folder / "blocks").write_bytes(blocks.tobytes()[:-2])
    flat = FileArray(path=folder / "flat", shape=(48, 5), dtype=VALUES.dtype)
    layout = {"byte_offset": 3, "block_bytes": blocks.itemsize, "block_samples": 8}
    return flat, FileArray(path=folder / "blocks", shape=(48, 5), dtype=np.dtype(">i2"), **layout)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=6), st.integers(0, 100), st.integers(0, 100))
def test_any_slice_of_any_columns(arrays, columns, first, stop):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filearrays, "_READ_BYTES", 200)
        for array in arrays:
            chosen = some_columns(array, columns)
            for one, expected in ((chosen, VALUES), (joined([chosen, chosen], 0), np.vstack([VALUES] * 2))):
                with open_array(one) as opened:
                    np.testing.assert_array_equal(opened[first:stop], expected[first:stop, columns])


def test_a_file_that_ends_early_is_an_error(arrays):
    longer = FileArray(path=arrays[0].path, shape=(49,), dtype=VALUES.dtype, block_bytes=10)
    with open_array(longer) as opened, pytest.raises(InputError, match="ends before"):
        opened[:]
