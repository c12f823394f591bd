"""One suite over all readers, and the public recordings against their known counts."""

import importlib
import shutil

import numpy as np
import pytest

import neurojoint as nj
from neurojoint.errors import InputError
from neurojoint.ingest.discovery import find_sessions, format_names, reader_for
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.options import options_for
from neurojoint.ingest.precedence import RIGS
from neurojoint.simulate.experiment import simulate

EPHYS_FORMATS = ("cellexplorer", "fortin", "nwb", "svoboda")
# The others have no cells.
FORMATS = [format for format in format_names() if format not in ("bpod", "deeplabcut", "sleap")]


@pytest.fixture(scope="module")
def experiment():
    return simulate(duration=30, n_channels=4)


@pytest.fixture(scope="module")
def saved(experiment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for format in FORMATS:
        importlib.import_module(f"neurojoint.simulate.{format}").write(experiment, folder / format / "day1")
    return folder


@pytest.mark.parametrize("format", FORMATS)
class TestReaderContract:
    def test_it_alone_detects_its_session_and_gives_a_consistent_record(self, format, saved):
        (found,) = find_sessions([saved / format])
        options = options_for(found.source, {})
        record = reader_for(format).read(found.source, options)
        normalize(record, options)
        cells = record.units or [roi for roi in record.rois if roi.is_cell is not False]
        assert (found.format, record.name.removesuffix("_g0"), len(cells)) == (format, "day1", 6)

    def test_any_file_in_its_folder_leads_to_the_session(self, format, saved):
        (found,) = find_sessions([saved / format])
        source = found.source
        folder = source.path if source.path.is_dir() else source.path.parent
        # A file is looked up in its own folder only. That of a suite2p plane holds the whole session.
        files = [path for path in source.files if format == "suite2p" or path.parent == folder]
        files += [path for path in source.files if path.name == "structure.oebin"]
        assert files
        for path in files:
            (again,) = find_sessions([path])
            assert again.format == format, path
            assert (again.source.name, again.source.files) == (source.name, source.files), path

    @pytest.mark.parametrize("keep", [0, 0.5])
    def test_a_cut_file_is_an_error_that_names_it(self, format, keep, saved, tmp_path):
        shutil.copytree(saved / format, tmp_path / "copy", ignore=shutil.ignore_patterns("*.dat", "*.bin"))
        (found,) = find_sessions([tmp_path / "copy"])
        parsed = [path for path in found.source.files if path.suffix in (".mat", ".nwb", ".npy", ".hdf5")]
        if format in RIGS:  # where any other flawed file costs only its own part
            parsed = [path for path in found.source.files if path.suffix in (".meta", ".oebin", ".rhd")]
            for path in parsed[1:]:
                path.unlink()
            parsed = parsed[:1]
            parsed[0].write_bytes(parsed[0].read_bytes()[:150])
        largest = max(parsed, key=lambda path: path.stat().st_size)
        largest.write_bytes(largest.read_bytes()[: int(keep * largest.stat().st_size)])
        (found,) = find_sessions([tmp_path / "copy"])
        if format in ("cellexplorer", "cicada", "fortin"):  # whose largest file is one part among others
            notes = reader_for(format).read(found.source, options_for(found.source, {})).notes
            assert any(note.startswith("Left out") and largest.name in note for note in notes)
            return
        with pytest.raises(InputError, match=largest.name):
            reader_for(format).read(found.source, options_for(found.source, {}))


def test_one_experiment_is_the_same_in_every_format(database, experiment, saved):
    for format in EPHYS_FORMATS:
        (report,) = nj.ingest_sessions(saved / format, session=format)
        assert (report.status, report.subject) == ("ingested", "rat1"), report.error
    nj.add_params("TrialTensor", "cue", align="cue", bin_size=0.01)
    nj.add_params("TrialTensor", "odor", align="Odor", bin_size=0.01)
    nj.populate_tables("TrialTensor")
    # In whole samples at 20 kHz, so that the expected counts owe nothing to rounding.
    samples = [np.round(times * 20_000) for times in experiment.spike_times]
    edges = np.round(experiment.cue_times * 20_000)[:, None] + np.arange(-20_000, 40_001, 200)
    expected = np.stack([np.diff(np.searchsorted(train, edges)) for train in samples], axis=-1)
    for format in EPHYS_FORMATS:
        key = {"session": format}
        for row, times in zip((nj.Unit & key).to_dicts(), experiment.spike_times, strict=True):
            np.testing.assert_allclose(
                row["spike_times"], times, rtol=0, atol=1e-3 if format == "fortin" else 1e-9
            )
        trials = (nj.Trial & key).to_dicts()
        np.testing.assert_allclose(
            [trial["start"] for trial in trials], experiment.trial_starts, rtol=0, atol=1e-9
        )
        correct = [row["trial"] for row in (nj.Trial & key).where("correct=true").to_dicts()]
        assert correct == np.flatnonzero(experiment.correct).tolist()
        tensor = (nj.TrialTensor & key & "params IN ('cue', 'odor')").to_xarray()
        np.testing.assert_array_equal(tensor, expected, err_msg=format)


# units, spikes, trials, channels, ROIs
NWB_COUNTS = {
    "sub-anm372904_ses-20170619": (66, 474_664, 254, 64, 0),
    "sub-anm369962_ses-20170309": (3, 62_896, 274, 64, 0),
    "sub-4_ses-4_ecephys+image": (35, 214_278, 0, 19, 0),
    "A8604-211122": (3, 21_354, 0, 383, 0),
    "test": (10, 1_725, 0, 96, 0),
    "test_nwb": (0, 0, 0, 0, 19),
    "test_RoiResponseSeries": (0, 0, 0, 0, 2),
    "test_LFP": (0, 0, 0, 4, 0),
}
CELLEXPLORER_COUNTS = {
    "linear-track": {"units": 31, "spikes": 28_829, "channels": 52},
    "e13_26m1_210913": {"channels": 128, "rippleHSE": 4_266},
    "RO1_240106": {"channels": 128},
    "20170505_396um_0um_merge": {
        "channels": 96,
        "SleepState/NREMstate": 109,
        "SleepState/REMstate": 15,
        "SleepState/WAKEstate": 34,
    },
    "SOMCell3": {"UPDOWNstates/UP": 487, "UPDOWNstates/DOWN": 712},
    "A2929-200711": {"units": 15, "spikes": 98_794},
    "20160225": {"units": 2, "spikes": 252_543 + 89_152},
    "YMV01_170818": {"units": 2, "spikes": 2 * 90_924},
    "YMV18_180208": {"units": 1, "spikes": 150_907},
    "d533101": {"units": 1, "spikes": 849},
    "mouse5_181112B": {"units": 1, "spikes": 0},
    "camelcase": {"units": 118, "spikes": 0},
}


def test_the_public_recordings_ingest_and_populate(database, data, cli):
    reports = {
        report["session"]: report
        for report in cli("ingest", data / "cellexplorer", data / "nwb", data / "imaging", "--json").json()
    }
    assert [name for name, report in reports.items() if report["status"] != "ingested"] == ["20080606_R1"]
    assert "NWB 1" in reports["20080606_R1"]["error"]
    for name, counts in NWB_COUNTS.items():
        assert (
            tuple(reports[name]["counts"][part] for part in ("units", "spikes", "trials", "channels", "rois"))
            == counts
        )
    for name, counts in CELLEXPLORER_COUNTS.items():
        assert counts.items() <= (reports[name]["counts"] | reports[name]["events"]).items(), name
    assert 4_258 in reports["20170505_396um_0um_merge"]["events"].values()
    assert 428 in reports["A2929-200711"]["events"].values()
    assert reports["fissa-suite2p-example"]["counts"]["rois"] == 23
    populated = cli("populate")
    assert populated.status == 0, populated
    assert (nj.RateMap & {"session": "linear-track"}).to_xarray().shape[0] == 31
    assert len(nj.UnitMetrics & {"session": "A2929-200711"}) == 15
