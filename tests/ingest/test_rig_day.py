"""From the rig's folders to results, and runs in a database."""

import dataclasses
import re
import shlex

import numpy as np
import pytest
from support.environment import CHECKOUT
from support.rigs import sort, write_probe

import neurojoint as nj
from neurojoint.errors import InputError
from neurojoint.simulate import day
from neurojoint.simulate.experiment import THETA_HZ, THETA_UV


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_the_manuals_four_commands_take_a_day_to_its_results(database, cli, tmp_path, monkeypatch):
    experiment = day.experiment_of_the_day(duration=40)
    day.write(experiment, tmp_path / "day1")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```(sh|py)\n(.*?)```", (CHECKOUT / "docs/rig-to-figure.md").read_text(), re.DOTALL)
    commands = [shlex.split(line)[1:] for line in blocks[1][1].splitlines()]
    assert len(commands) == 4
    for command in commands:
        result = cli(*command)
        assert result.status == 0, result
    assert len(nj.Session()) == 1 and len(nj.Sorting & {"is_main": True}) == 2
    cues = np.array([row["start"] for row in (nj.Event & {"event_type": "Cue"}).to_dicts()])
    np.testing.assert_allclose(cues, experiment.cue_times, atol=3e-4)
    order = [0, 2, 4, 1, 3, 5]
    for unit, number in zip(nj.Unit.to_dicts(), order, strict=True):
        np.testing.assert_allclose(
            unit["spike_times"], experiment.spike_times[number][: unit["n_spikes"]], atol=1e-4
        )
    assert sorted(row["recording"] for row in nj.LFP.to_dicts()) == ["imec0.lf", "imec1.lf"]
    lfp = (nj.LFP & {"recording": "imec1.lf"}).to_xarray(38, 39.5)
    theta = THETA_UV * np.cos(2 * np.pi * THETA_HZ * lfp.time.values)
    assert np.abs(lfp.mean("channel") - theta).mean() < 10
    position = (nj.Position & {"is_main": True}).to_xarray()
    frames = np.searchsorted(experiment.position_times, position.time - 0.001)
    expected = np.where((frames % 50 == 49)[:, None], np.nan, experiment.position[frames])
    np.testing.assert_allclose(position, expected, atol=0.001)
    assert len(frames) == len(experiment.position) and nj.RateMap.to_xarray().shape[0] == 6
    assert (nj.PSTH & {"event_type": "Cue"}).to_xarray().sizes["unit"] == 6
    names = {}
    exec(blocks[-1][1], names)
    np.testing.assert_allclose(names["latency"], day.LATENCY, atol=0.001)
    day.write_tracking(
        dataclasses.replace(experiment, position=experiment.position / 2), tmp_path / "day1/video"
    )
    again = cli("ingest", "day1", "--subject", "mouse1", "--replace", "--json")
    assert [report["status"] for report in again.json()] == ["unchanged", "unchanged", "replaced"]
    assert "not stored" not in again.out


def test_voltage_in_several_files_is_verified_moved_and_exported(database, cli, tmp_path):
    run = tmp_path / "raw/m_g0"
    files = [write_probe(run, trigger=f"t{n}", first=60_000 * n, seconds=0.2) for n in range(2)]
    expected = np.vstack([values for _, values in files]) * 2.34375
    assert cli("ingest", run).status == 0
    (tmp_path / "raw").rename(tmp_path / "moved")
    assert cli("ingest", tmp_path / "moved").out.startswith("unchanged")
    np.testing.assert_allclose(nj.Recording.to_xarray(), expected)
    assert cli("populate", "LFP").status == 0 and nj.LFP.to_xarray().shape == (500, 4)
    assert cli("export", "m_g0", "--out", tmp_path / "out.nwb").status == 0
    (report,) = nj.ingest_sessions(tmp_path / "out.nwb", session="back")
    np.testing.assert_allclose(
        (nj.Recording & {"session": "back", "kind": "wideband"}).to_xarray(), expected, rtol=1e-6
    )
    second = next((tmp_path / "moved").rglob("*_t1.*.bin"))
    second.write_bytes(second.read_bytes()[::-1])
    with pytest.raises(InputError, match="_t1.*has changed"):
        (nj.Recording & {"session": "m_g0"}).to_xarray()
    second.unlink()
    assert cli("ingest", tmp_path / "moved").out.startswith("unchanged")
    sort(second.parent / "kilosort4", second)
    assert "is offline" in cli("ingest", tmp_path / "moved", "--replace").err


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_a_run_gains_its_sorting_later(database, cli, tmp_path):
    path, _ = write_probe(tmp_path / "raw/m_g0", seconds=0.2)
    day.write_bpod(day.experiment_of_the_day(duration=20), tmp_path / "raw/bpod")
    first = cli("ingest", tmp_path / "raw")
    assert "not stored: mouse1_Cued" in first.err and len(nj.Session()) == 1
    sort(path.parent / "kilosort4", path)
    assert cli("ingest", tmp_path / "raw").out.startswith("updated") and len(nj.Unit()) == 1


def test_probes_that_were_stored_as_phy_sessions_are_not_stored_again(database, cli, tmp_path):
    for probe in ("imec0", "imec1"):
        path, _ = write_probe(tmp_path / "raw/m_g0", probe, seconds=0.2)
        sort(path.parent, path.name)
    stored = cli("ingest", tmp_path / "raw", "--format", "cellexplorer", "--json").json()
    again = cli("ingest", tmp_path / "raw", "--json").json()
    assert [(one["session"], one["status"]) for one in again] == [
        (one["session"], "unchanged") for one in stored
    ]
    assert len(nj.Session()) == 2 and "neurojoint delete" in again[0]["notes"][0]
    (path.parent / "spike_times.npy").unlink()
    (nj.Session & {"session": stored[0]["session"]}).delete(prompt=False)
    assert "stored already as" in cli("ingest", tmp_path / "raw").err
    assert cli("ingest", tmp_path / "raw", "--session", "whole").out.startswith("ingested")
    assert "whole" in cli("ingest", tmp_path / "raw").out
