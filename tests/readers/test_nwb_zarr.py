"""Folders that hdmf-zarr wrote, against the same session in HDF5."""

import json
import os
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest
from support import zarr_nwb
from support.nwb_files import assert_same_session, noted, read, save, whole

from neurojoint.errors import InputError
from neurojoint.ingest.readers.nwb import hdf, zarr_layout

pytestmark = pytest.mark.filterwarnings("ignore")
zarr = pytest.importorskip("zarr")


def unpacked(folder, version):
    with tarfile.open(
        Path(zarr_nwb.__file__).with_name("zarr_folders") / f"format{version}.tar.xz"
    ) as archive:
        archive.extractall(folder, filter="data")
    return folder / "session.nwb.zarr"


@pytest.mark.parametrize("version", [2, 3])
def test_it_reads_as_the_same_session_in_hdf5(tmp_path, version):
    expected = read(save(zarr_nwb.session(links=version == 3), tmp_path / "session.nwb"))
    found = read(unpacked(tmp_path, version))
    expected.properties["nwb_version"] = found.properties["nwb_version"]
    assert_same_session(expected, found)
    assert sorted(found.notes) == sorted(expected.notes)
    assert [(unit.group, unit.label) for unit in found.units] == [("second", "good"), ("first", "mua")]


def test_long_series_come_from_their_chunks_and_lost_ones_are_named(tmp_path, monkeypatch):
    store, values = unpacked(tmp_path, 2), np.arange(600_000, dtype="i4").reshape(-1, 2) + 1
    data = store / "acquisition/LFP/data"
    attributes = json.loads((data / ".zattrs").read_text())
    zarr.create_array(
        str(data), data=values, chunks=(100_000, 2), zarr_format=2, attributes=attributes, overwrite=True
    )
    monkeypatch.setattr(hdf, "BLOCK_BYTES", 1 << 20)
    session = read(store)
    np.testing.assert_array_equal(whole(session.recordings[0].data), values)
    assert not noted(session, "chunk")
    (data / "1.0").unlink()
    assert noted(read(store), "1 chunk(s) of /acquisition/LFP/data")
    (store / "units/spike_times/0").unlink()
    with pytest.raises(InputError, match="spike_times is needed.*missing"):
        read(store)


def test_a_pickle_is_never_run(tmp_path):
    class Makes:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    store = unpacked(tmp_path, 2)
    column = store / "general/extracellular_ephys/electrodes/group"
    metadata = json.loads((column / ".zarray").read_text())
    (column / ".zarray").write_text(json.dumps(metadata | {"compressor": None}))
    (column / "0").write_bytes(pickle.dumps(Makes()))
    assert noted(read(store), "electrodes/group", "nothing was run")
    assert not (tmp_path / "made").exists()


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_layout, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"neurojoint\[zarr\]"):
        read(unpacked(tmp_path, 2))
