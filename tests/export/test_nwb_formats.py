"""Sessions of every format through NWB and back: as records, and through the database."""

import numpy as np
import pynwb
import pytest
from support.nwb_files import SUBJECT_CHECKS, assert_same_session, critical_findings, open_in_pynapple, read

import neurojoint as nj
from neurojoint import records
from neurojoint.export.nwb import write_nwb
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import cellexplorer as cellexplorer_reader
from neurojoint.lab.fetching import fetch_session
from neurojoint.simulate import cellexplorer, cicada, experiment, fortin, nwb, suite2p, svoboda

WRITERS = {
    "cellexplorer": cellexplorer.write,
    "fortin": fortin.write,
    "svoboda": svoboda.write,
    "svoboda-imaging": svoboda.write_imaging,
    "cicada": cicada.write,
    "suite2p": suite2p.write,
    "nwb": nwb.write,
}


def test_real_cellexplorer_sessions_survive(data, tmp_path):
    folders = sorted((data / "cellexplorer").iterdir())
    assert len(folders) == 14
    for folder in folders:
        (source,) = cellexplorer_reader.detect(folder, [path.name for path in folder.iterdir()])
        session, path = cellexplorer_reader.read(source, Options()), tmp_path / f"{folder.name}.nwb"
        write_nwb(session, path)
        assert_same_session(session, read(path))
        if folder.name in ("linear-track", "mouse5_181112B"):  # the second has a unit, but no spikes
            assert critical_findings(path) <= SUBJECT_CHECKS


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    truth = experiment.simulate(duration=16, n_units=3, n_channels=4)
    return {name: write(truth, tmp_path_factory.mktemp(name)) for name, write in WRITERS.items()}


def ingest(cli, path):
    (report,) = cli("ingest", path, "--json").json()
    assert report["status"] == "ingested", report
    return report, {"subject": report["subject"], "session": report["session"]}


@pytest.mark.parametrize("format", WRITERS)
def test_ingest_export_ingest(database, cli, simulated, tmp_path, format):
    report, key = ingest(cli, simulated[format])
    result = cli("export", key["session"], "--out", tmp_path / "again.nwb")
    assert (result.status, result.out.strip()) == (0, str(tmp_path / "again.nwb")), result
    second_report, second_key = ingest(cli, tmp_path / "again.nwb")
    assert (second_report["counts"], second_report["events"]) == (report["counts"], report["events"])
    assert_same_session(fetch_session(key), fetch_session(second_key))


def test_computed_results_are_those_of_the_tables(database, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("neurojoint.schemas.derived.binned.BLOCK_VALUES", 1000)
    truth = experiment.simulate(duration=16, n_units=3, n_channels=4)
    session = read(nwb.write(truth, tmp_path))
    timing = records.Timing(40_000, 20_000.0, np.array([[0, 0.0], [20_000, 3.0]]))
    voltage = truth.voltage(20_000.0, 0, 40_000)
    session.recordings = [
        records.Recording(name="raw", kind="wideband", data=voltage, timing=timing, channels=np.arange(4))
    ]
    session.units[0].observed = np.array([[0.0, 5.0]])
    key = database.store(session)
    nj.add_params("TrialTensor", "events", align="ripples", one_per="event")
    for table in (nj.LFP, nj.RateMap, nj.BinnedSpikes, nj.TrialTensor):
        table.populate(key)
    path = tmp_path / "out" / "all.nwb"
    assert cli("export", "day1", "--out", path, "--no-raw").status == 0
    assert critical_findings(path) == set()
    opened = open_in_pynapple(path)
    for name, table in {"LFP_default_raw": nj.LFP, "BinnedSpikes_default": nj.BinnedSpikes}.items():
        expected = (table & key).to_xarray()
        np.testing.assert_array_equal(opened[name].values, expected)
        np.testing.assert_allclose(opened[name].t, expected.time, atol=1e-8)
    assert np.isnan(opened["BinnedSpikes_default"].values[-1, 0]) and "raw" not in opened
    with pynwb.NWBHDF5IO(path) as io:
        module, maps = io.read().processing["ecephys"], (nj.RateMap & key).to_xarray()
        np.testing.assert_array_equal(module["RateMap_default"]["rate_map"][:], maps)
        np.testing.assert_array_equal(module["RateMap_default"]["occupancy"][:], maps.occupancy)
        np.testing.assert_array_equal(module["RateMap_default_axes"]["y_edges"][0], maps.y.edges)
        for params in ("default", "events"):
            tensor, table = (
                (nj.TrialTensor & key & {"params": params}).to_xarray(),
                module[f"TrialTensor_{params}"],
            )
            np.testing.assert_array_equal(table["counts"][:], tensor)
            np.testing.assert_array_equal(table["align_time"][:], tensor.align_time)
            assert ("trial" in table.colnames) == (params == "default")


def test_computed_results_of_rois_in_a_session_without_a_date(database, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("neurojoint.schemas.derived.binned.BLOCK_VALUES", 100)
    timing = records.Timing.regular(400, 10.0)
    values = np.random.default_rng(0).normal(size=(400, 2))
    track = np.abs(np.arange(400.0) % 100 - 50)[:, None] * 2
    session = records.Session(
        name="day1",
        subject=records.Subject(name="m1", species="Mus musculus", sex="F"),
        age="P90D",
        planes=[records.ImagingPlane(name=name, shape=(4, 5)) for name in ("top", "deep")],
        rois=[records.ROI(plane=plane, pixels=np.array([[1, 2]])) for plane in (0, 1, 0)],
        traces=[records.Traces(name="dff", kind="dff", data=values, timing=timing, rois=np.array([1, 2]))],
        positions=[records.Position(name="track", data=track, timing=timing, unit="cm")],
        trials=[records.Trial(start=start, stop=start + 5) for start in (5.0, 15.0, 25.0)],
    )
    key, path = database.store(session), tmp_path / "rois.nwb"
    for table in (nj.DeltaF, nj.BinnedTraces, nj.TraceMap, nj.TraceTensor):
        table.populate(key)
    assert "no date" in cli("export", "day1", "--out", path).err
    assert critical_findings(path) == set()
    assert_same_session(fetch_session(key), read(path))
    binned, opened = (nj.BinnedTraces & key).to_xarray(), open_in_pynapple(path)["BinnedTraces_default"]
    np.testing.assert_array_equal(opened.values, binned)
    np.testing.assert_allclose(opened.t, binned.time, atol=1e-8)
    with pynwb.NWBHDF5IO(path) as io:
        module, rois = io.read().processing["ophys"], ["deep[0]", "top[1]"]
        for table in (nj.TraceMap, nj.TraceTensor):
            written = module[f"{table.__name__}_default"]["activity"][:]
            np.testing.assert_array_equal(written, (table & key).to_xarray())
        assert list(module["TraceMap_default"]["roi"][:]) == rois
        assert list(module["TraceTensor_default_axes"]["roi"][0]) == rois
        assert module["BinnedTraces_default"].comments.endswith(", ".join(rois))


def test_flags_and_refusals(database, cli, simulated, tmp_path):
    ingest(cli, simulated["nwb"])
    source, out = simulated["nwb"].read_bytes(), tmp_path / "out.nwb"
    refused = cli("export", "day1", "--out", simulated["nwb"], "--overwrite")
    assert refused.status == 1 and "source files" in refused.err and simulated["nwb"].read_bytes() == source
    for setting in ("age=90", "sex=yes", "timezone=Mars", "date=May", "specie=rat"):
        assert cli("export", "day1", "--out", out, "--set", setting).status == 2
    assert "'day1'" in cli("export", "day2", "--out", out).err and not out.exists()
    settings = ("--set", "date=2021-01-05T08:00", "--set", "timezone=Asia/Tokyo", "--set", "age=P1Y")
    assert cli("export", "rat1/day1", "--out", out, *settings).status == 0
    assert (read(out).start_time.isoformat(), read(out).age) == ("2021-01-05T08:00:00+09:00", "P1Y")
    assert "--overwrite" in cli("export", "day1", "--out", out).err
