"""A raw file that is away costs nothing that was stored with its help."""

import pytest
from support import cicada_folders
from support.cellexplorer_files import Folder

import neurojoint as nj


def replace(folder):
    (report,) = nj.ingest_sessions(folder, subject="m", replace=True)
    return report


@pytest.mark.parametrize("ephys", [{"srLfp": None}, {"srLfp": 1250, "precision": "single"}])
def test_an_lfp_that_was_read_by_the_length_of_the_wideband_file(database, tmp_path, ephys):
    folder = Folder(tmp_path / "s1")
    folder.session(ephys)
    folder.spikes([0.5])
    (folder / "s1.dat").write_bytes(bytes(4 * 2000 * (4 if "precision" in ephys else 2)))
    (folder / "s1.lfp").write_bytes(bytes(4 * 2500 * 2))
    assert replace(folder.path).status == "ingested"
    (folder / "s1.dat").rename(tmp_path / "tape")
    assert replace(folder.path).status == "unchanged"
    folder.spikes([0.5], [0.7])
    assert "s1.dat is offline" in replace(folder.path).error
    assert sorted(row["n_samples"] for row in nj.Recording().proj("n_samples").to_dicts()) == [2000, 2500]
    (tmp_path / "tape").rename(folder / "s1.dat")
    assert replace(folder.path).counts["units"] == 2


def test_the_movie_of_a_cicada_folder(database, tmp_path):
    folder = cicada_folders.metadata(tmp_path / "day", "imaging_rate: 10\n")
    cicada_folders.movie(folder)
    cicada_folders.suite2p(folder / "suite2p/plane0")
    assert replace(folder).status == "ingested"
    (folder / "movie.tif").rename(tmp_path / "tape")
    assert replace(folder).status == "unchanged"
    cicada_folders.metadata(folder, "imaging_rate: 10\nlab: ours\n")
    assert "movie.tif is offline" in replace(folder).error


def test_the_abf_file_of_a_cicada_folder(database, tmp_path):
    folder = cicada_folders.metadata(tmp_path / "day", "imaging_rate: 10\n")
    cicada_folders.rig(folder)
    cicada_folders.suite2p(folder / "suite2p/plane0")
    assert replace(folder).status == "ingested"
    (abf,) = folder.glob("*.abf")
    abf.rename(tmp_path / "tape")
    assert replace(folder).status == "unchanged"
    cicada_folders.metadata(folder, "imaging_rate: 10\nlab: ours\n")
    assert f"{abf.name} is offline" in replace(folder).error
    (tmp_path / "tape").rename(abf)
    assert replace(folder).status != "failed"
