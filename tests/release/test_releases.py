"""Each release, run from git history, makes a lab. Today's code must give all of it back."""

import importlib.util
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.environment import require
from support.releases import Release, losses

# To guard another release, add its commit.
RELEASES = ["c0265ec9278db3720ec0ef8e7d99dc095de86fd0"]
BACKENDS = os.environ.get("NEUROJOINT_TEST_BACKENDS", "postgresql,mariadb").split(",")
PROBE = Path(__file__).with_name("probe.py")
_numbers = itertools.count()

pytestmark = pytest.mark.timeout(900)


class Site:
    """Where one database lives: an embedded server of its own, or a prefix on the MariaDB at `url`."""

    def __init__(self, folder, url, original=None):
        self.folder, self.url = folder, url
        self.env = {
            **{name: value for name, value in os.environ.items() if not name.startswith("PYTHON")},
            **({"NEUROJOINT_URL": url} if url else {}),
            "NEUROJOINT_HOME": str(folder / "home"),
            "NEUROJOINT_PREFIX": f"release{next(_numbers)}",
            "PROBE_FILES": str((original or self).folder / "home/demo"),
            "PROBE_BACKUP": str((original or self).folder / "backup.zip"),
        }

    def probe(self, python, *steps):
        """Leaves no embedded server running, so that each version has to start it from the folder."""
        out = self.folder / "out.json"
        options = {"env": self.env, "cwd": self.folder, "capture_output": True, "text": True}
        try:
            done = subprocess.run([python, PROBE, out, *steps], **options)
        finally:
            if not self.url:
                subprocess.run([python, "-m", "neurojoint", "db", "stop"], **options)
        assert done.returncode == 0, done.stderr[-5000:]
        return json.loads(out.read_text())


@pytest.fixture(scope="module", params=RELEASES, ids=lambda commit: commit[:7])
def commit(request):
    require(importlib.util.find_spec("matio"), "mat-io, without which the first release does not run")
    return request.param


@pytest.fixture(scope="module")
def release(commit, tmp_path_factory):
    return Release(commit, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module", params=BACKENDS)
def old(request, release, servers, tmp_path_factory):
    """The release's lab, with what the release itself `says` of it."""
    url = None if request.param == "postgresql" else servers(request.param).url()
    site = Site(tmp_path_factory.mktemp("lab"), url)
    site.says = site.probe(release.python, "make", "describe", "own", "results")
    yield site
    shutil.rmtree(site.folder)


def assert_nothing_lost(old, new):
    lost = list(losses(old.says["describe"], new["describe"]))
    lost += losses(old.says["results"], new["results"], "after populate", more_rows=True)
    assert not lost, "\n".join(lost)
    assert new["work_on"] == ["unchanged"] * 2 * len(old.says["describe"]["tables"]["Session"]["rows"])


def test_the_release_ran_alone_and_left_something_of_everything(release, old):
    made, found = old.says["make"], old.says["describe"]
    assert Path(made["package"]).parent == release.package
    assert sorted(made["readers"]) == sorted(release.readers)
    formats = {row["format"] for row in found["tables"]["Session"]["rows"]}
    assert formats >= {"cellexplorer", "cicada", "fortin", "nwb", "suite2p", "svoboda"}
    computed = [name for name in old.says["results"] if "." not in name]
    assert len(computed) >= 15 and [name for name in computed if not found["to_xarray"].get(name)] == []
    assert any(row["params"] == "own" for row in found["tables"]["RateMap"]["rows"])
    assert old.says["own"]["rows"] and found["views"]["units"]["rows"]
    assert found["flags"]["params"]["list"]["--json"] == {"takes a value": False}
    failing = [route for route, answer in found["routes"].items() if answer["status"] != 200]
    assert failing == ["/api/v1/rows/Nothing"]


def test_its_backup_restores_whole(old, tmp_path):
    new = Site(tmp_path, old.url, old).probe(sys.executable, "restore", "describe", "work_on", "results")
    assert_nothing_lost(old, new)


def test_its_database_migrates_whole(old):
    new = old.probe(sys.executable, "migrate", "describe", "work_on", "results", "own")
    assert_nothing_lost(old, new)
    assert list(losses(old.says["own"], new["own"])) == []


@pytest.mark.parametrize(("commit", "old"), [(RELEASES[0], BACKENDS[0])], indirect=True, ids=["once"])
def test_the_guard_notices_each_kind_of_break(commit, old, tmp_path):
    broken = Release(commit, tmp_path)
    for file, before, after in [
        ("cli/serve.py", "allow_host", "other_host"),
        ("cli/params.py", '"created_by":', '"author":'),
        ("web/app.py", '"/jobs"', '"/queue"'),
        ("schemas/views.py", '"n_rois"', '"rois"'),
        ("schemas/derived/unit_metrics.py", "narrow: bool = False", "narrow: bool = True"),
        ("schemas/activation.py", "def user_schema()", "def user_schema(name)"),
    ]:
        path = broken.package / file
        path.write_text(path.read_text().replace(before, after))
    new = Site(tmp_path, old.url, old).probe(broken.python, "restore", "damage", "describe")
    lost = "\n".join(losses(old.says["describe"], new["describe"]))
    for expected in [
        "/flags/serve/--allow-host is gone",
        "/output/params/RateMap own/created_by is gone",
        "/routes//jobs/status: 200 became 404",
        "/views/sessions/columns/n_rois is gone",
        "/python/UnitMetrics/members/to_xarray/defaults/narrow",
        "/to_xarray/UnitMetrics/",
        "/python/user_schema/required: now also name",
        "/tables/Trial/rows",
        "/tables/Unit/rows: 1 changed, such as /spike_times",
    ]:
        assert expected in lost


def test_additions_are_no_loss_but_a_repeated_or_missing_row_is():
    def table(*rows):
        return {"columns": dict.fromkeys(rows[0], {}), "rows": list(rows)}

    old = table({"a": 1}, {"a": 2})
    assert not list(losses(old, table({"a": 2, "b": 0}, {"a": 1, "b": 0}) | {"more": 1}))
    assert list(losses(old, table({"a": 1}, {"a": 2}, {"a": 2})))
    assert list(losses(old, table({"a": 1}), more_rows=True))
    assert list(losses({"a": 1}, {"a": True}))
