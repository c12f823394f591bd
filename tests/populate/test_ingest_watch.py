import json
import os
import shutil

import pytest

import neurojoint as nj
from neurojoint.ingest.watch import Watcher, ingest_as_they_come
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate


def write(folder, name, **options):
    return cellexplorer.write(simulate("rat1", name, duration=10, **options), folder, wideband=False)


class Watching:
    def __init__(self, folder):
        self.now = 0
        self._watcher = Watcher([folder], None, 10, lambda: self.now)

    def after(self, seconds):
        self.now += seconds
        return [item.source.name for item in self._watcher.settled()]


def test_a_folder_comes_once_it_has_stopped_changing(tmp_path):
    watching = Watching(tmp_path)
    assert watching.after(0) == watching.after(60) == []
    folder = write(tmp_path / "rat1" / "a", "a")
    for file in folder.iterdir():
        os.utime(file, (0, 0))  # as a copy that keeps dates leaves them
    assert watching.after(60) == watching.after(9) == []
    (folder / ".a.dat.Xy12zA").write_bytes(b"rsync is still at it")
    assert watching.after(9) == watching.after(9) == []
    assert watching.after(1) == ["a"]
    assert watching.after(60) == []
    (folder / "neurojoint.toml").write_text('subject = "rat2"')
    assert (watching.after(0), watching.after(10)) == ([], ["a"])


def test_a_file_does_not_wait_for_its_neighbours(tmp_path):
    watching = Watching(tmp_path)
    (tmp_path / "a.nwb").write_bytes(b"whole")
    assert watching.after(0) == []
    (tmp_path / "b.nwb").write_bytes(b"half")
    assert watching.after(10) == ["a"]
    (tmp_path / "b.nwb").write_bytes(b"half and more")
    assert (watching.after(10), watching.after(10)) == ([], ["b"])


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_with_replace_a_source_replaces_itself_but_not_another(database, tmp_path):
    write(tmp_path / "in" / "one" / "a", "a")
    reports = ingest_as_they_come(Watcher([tmp_path / "in"], None, 0), {}, print, replace=True)
    assert next(reports).status == "ingested"
    write(tmp_path / "in" / "one" / "a", "a", n_units=2)
    assert next(reports).status == "replaced"
    write(tmp_path / "in" / "two" / "a", "a", n_units=3)
    assert next(reports).status == "failed" and len(nj.Unit()) == 2


def test_the_command_goes_on_after_a_bad_file_and_a_restart(faults, server, tmp_path):
    inbox = tmp_path / "inbox"
    inbox.mkdir()
    (inbox / "bad.nwb").write_bytes(b"no HDF5")
    process = faults.start(
        "ingest", inbox, "--watch", "--settle=0", "--json", env={"NEUROJOINT_URL": server.url()}
    )
    assert json.loads(process.stdout.readline())["status"] == "failed"
    server.stop()
    shutil.move(write(tmp_path / "a", "a"), inbox)
    assert any("Waiting for the database" in line for line in process.stderr)
    server.start()
    report = json.loads(process.stdout.readline())
    assert (report["session"], report["status"], len(nj.Unit())) == ("a", "ingested", 6)
    process.terminate()
    assert (process.stdout.read(), process.wait()) == ("", 0)


def test_wrong_calls(cli, tmp_path):
    assert cli("ingest", tmp_path, "--watch", "--dry-run").status == 2
    assert cli("ingest", tmp_path, "--watch", "--session", "a").status == 2
    result = cli("ingest", tmp_path / "typo", "--watch")
    assert result.status == 1 and "no such file or folder" in result.err


def test_two_users_ingesting_one_session_at_once_store_it_once(faults, tmp_path):
    folder = write(tmp_path / "a", "a")
    copy = shutil.copytree(folder, tmp_path / "other" / "a")
    before = faults.lab.batch_files()
    # Both have read their files, and ask for the session's lock, before either can have it.
    (faults.folder / "sitecustomize.py").write_text(
        "import sys\n"
        "from neurojoint.ingest import belonging\n"
        "find = belonging.find_session\n"
        "belonging.find_session = lambda *a, **k: (find(*a, **k), print('read', file=sys.stderr))[0]\n"
    )
    with faults.lab.connection.lock("session/rat1/a"):
        processes = [faults.start("ingest", path, "--json") for path in (folder, copy)]
        assert [process.stderr.readline() for process in processes] == ["read\n"] * 2
    statuses = [json.loads(process.communicate()[0])[0]["status"] for process in processes]
    assert sorted(statuses) == ["ingested", "unchanged"]
    assert (len(nj.Session()), len(nj.Unit())) == (1, 6)
    assert len({file.parent for file in faults.lab.batch_files() - before}) == 1
