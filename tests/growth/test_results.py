"""A result goes when one of its inputs changes, and only then."""

import shutil

import numpy as np
import pytest
from support.growing import KEY, TRAINS, box, rig, session, tracking

import neurojoint as nj
from neurojoint import records
from neurojoint.schemas import catalog
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

OF_SPIKES = {"RateMap", "BinnedSpikes", "TrialTensor", "PSTH", "TrialPSTH", "UnitMetrics", "PhaseLocking"}


def stored():
    return {table.__name__ for table in catalog.computed_tables() if table()}


def test_each_change_renews_what_used_it_and_nothing_else(database):
    database.load(rig(lfp=True), "rig")
    database.load(box(), "box", into=KEY, sync="pulse=ttl")
    database.load(tracking(), "video", into=KEY)
    licks = session("licks", events=[records.EventSeries(name="lick", start=np.array([3.0, 40.0]))])
    of_lfp = {"LFPBand", "PhaseLocking", "Ripples"}
    for change, expected in (
        (lambda: database.load(licks, "licks", into=KEY), set()),
        (lambda: (nj.Unit & {"unit": 0}).annotate(cell_type="PV", unit_label="good"), set()),
        (lambda: (nj.Channel & {"channel": 0}).annotate(tag="Bad"), of_lfp),
        (lambda: nj.Channel.Tag.insert1(KEY | {"channel": 1, "tag": "Theta"}), {"LFPBand", "PhaseLocking"}),
        (
            lambda: nj.Trial.update1(KEY | {"trial": 0, "start": 15.5}),
            {"TrialTensor", "TrialPSTH", "Ripples"},
        ),
        (lambda: database.load(rig([TRAINS[0][1:], *TRAINS[1:3]], lfp=True), "rig", replace=True), OF_SPIKES),
        (lambda: nj.Session.annotate(invalid=(5, 6)), OF_SPIKES | of_lfp | {"LFPSpectrum"}),
    ):
        assert nj.populate_tables().errors == []
        before = stored()
        assert before >= OF_SPIKES | of_lfp
        change()
        assert before - stored() == expected


def test_a_job_whose_inputs_change_meanwhile_is_begun_again(database, monkeypatch):
    database.load(rig(), "rig")
    compute, changes = nj.BinnedSpikes.compute, [{"cell_type": "PV"}, {"unit_label": "noise"}]

    def interrupted(self, *arguments, **inputs):
        compute(self, *arguments, **inputs)
        (nj.Unit & {"unit": 0}).annotate(**changes.pop())

    monkeypatch.setattr(nj.BinnedSpikes, "compute", interrupted)
    assert nj.populate_tables("BinnedSpikes").made == {"BinnedSpikes": 1} and not changes
    assert list(nj.BinnedSpikes.to_xarray().unit) == [1, 2]


def test_corrected_methods_and_edits_in_sql_are_listed_and_renewed(database, cli, monkeypatch):
    database.load(rig(), "rig")
    nj.populate_tables("BinnedSpikes", "UnitMetrics")
    database.connection.query(f"UPDATE {nj.UnitMetrics.full_table_name} SET code_version = '0.9'")
    monkeypatch.setattr(nj.UnitMetrics, "corrected_in", {"0.10": "cv2 was mended"})
    assert (
        "UnitMetrics rat7/day1 (params=default): made by 0.9, and since then cv2 was mended"
        in cli("status").out
    )
    assert "Nothing to compute" in cli("populate", "UnitMetrics").err
    assert "UnitMetrics: 1 job" in cli("populate", "UnitMetrics", "--renew").out
    assert cli("status", "--json").json()["outdated"] == []

    database.connection.query(
        f"UPDATE {nj.Unit.Sorted.full_table_name} SET unit_label = 'noise' WHERE unit = 0"
    )
    assert {one["table"] for one in cli("check", "--json").json()["findings"]} == {
        "BinnedSpikes",
        "UnitMetrics",
    }
    nj.populate_tables("BinnedSpikes", "UnitMetrics", renew=True)
    assert len(nj.UnitMetrics()) == 2 and cli("check").status == 0


@pytest.fixture
def folder(tmp_path):
    cellexplorer.write(simulate(duration=6, n_channels=4), tmp_path / "data" / "day1")
    return tmp_path / "data" / "day1"


@pytest.mark.parametrize("leaves_a_link", [False, True])
def test_a_raw_file_that_is_away_changes_nothing(database, cli, folder, tmp_path, leaves_a_link):
    cli("ingest", folder)
    nj.add_params("LFP", "clean", exclude="invalid")
    nj.populate_tables("LFP", "BinnedSpikes")
    shutil.move(folder / "day1.dat", tmp_path / "tape")
    if leaves_a_link:
        (folder / "day1.dat").symlink_to(tmp_path / "nowhere")
    for flags in ([], ["--replace"]):
        assert cli("ingest", folder, *flags, "--json").json()[0]["status"] == "unchanged"
    checked = cli("check")
    assert checked.status == 0 and "offline" in checked.out

    (folder / "day1.cue.evt").write_text("1500 tone\n")
    (report,) = cli("ingest", folder, "--json").json()
    assert (report["status"], report["results_dropped"]) == ("updated", []), report
    refused = cli("ingest", folder, "--replace", "--offset", 1)
    assert refused.status == 1 and "day1.dat is offline" in refused.err and len(nj.BinnedSpikes()) == 1

    assert "offline" in cli("annotate", "Session", "--all", "invalid=1..2").err
    assert len(nj.LFP()) == 2 and len(cli("status", "--json").json()["outdated"]) == 1
    with pytest.warns(UserWarning, match="outdated"):
        (nj.LFP & {"params": "clean"}).to_xarray()
    cli("populate", "LFP", "--renew")
    assert len(nj.LFP()) == 2

    (folder / "day1.dat").unlink(missing_ok=True)
    shutil.move(tmp_path / "tape", folder / "day1.dat")
    assert cli("ingest", folder, "--json").json()[0]["status"] == "unchanged"
    assert "LFP: 1 job" in cli("populate", "LFP", "--renew").out
    assert np.isnan((nj.LFP & {"params": "clean"}).to_xarray(1.2, 1.3)).all()


def test_lost_arrays_are_mended_by_ingesting_again(database, cli, folder):
    cli("ingest", folder)
    nj.populate_tables("BinnedSpikes", "UnitMetrics")
    (nj.Unit & {"unit": 1}).annotate(cell_type="PV")
    store, train = database.connection.store.folder, (nj.Unit & {"unit": 1}).fetch1("spike_times")
    expected = train.load()
    for lost in (train, nj.BinnedSpikes.fetch1("counts"), nj.SessionSource.fetch1("contents")):
        (store / lost.path).unlink()
    (report,) = cli("ingest", folder, "--json").json()
    assert (report["status"], report["results_dropped"]) == ("updated", ["BinnedSpikes (params=default)"])
    assert cli("check").status == 0 and (nj.Unit & {"unit": 1}).fetch1("cell_type") == "PV"

    file = store / (nj.Unit & {"unit": 1}).fetch1("spike_times").path
    file.write_bytes(file.read_bytes()[:-1] + b"x")
    assert cli("ingest", folder, "--replace").status == 0
    np.testing.assert_array_equal((nj.Unit & {"unit": 1}).fetch1("spike_times"), expected)
