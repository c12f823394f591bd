"""A raw file that only the session's metadata points to."""

from support.cellexplorer_files import Folder

import neurojoint as nj


def test_its_arrival_and_growth_change_the_session(database, cli, tmp_path):
    def ingest(*flags):
        return cli("ingest", folder.path, "--json", *flags).json()[0]

    folder = Folder(tmp_path / "s1")
    folder.session({"fileName": "raw/continuous.bin"})
    assert ingest()["status"] == "ingested" and ingest()["status"] == "unchanged"
    (folder / "raw").mkdir()
    (folder / "raw/continuous.bin").write_bytes(bytes(8 * 100))
    assert ingest()["status"] == "updated" and nj.Recording().fetch1("n_samples") == 100
    (folder / "raw/continuous.bin").write_bytes(bytes(8 * 200))
    assert "--replace" in ingest()["error"]
    assert ingest("--replace")["status"] == "replaced" and ingest()["status"] == "unchanged"
    assert nj.Recording().fetch1("n_samples") == 200
