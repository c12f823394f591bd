"""Files that other people's software wrote, against their published counts and against pynwb."""

import subprocess
import sys

import h5py
import numpy as np
import pynwb
import pytest
from support.nwb_files import events_of, noted, read, whole

from neurojoint.errors import InputError
from neurojoint.ingest.readers import nwb
from neurojoint.simulate import experiment
from neurojoint.simulate import nwb as simulated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

COUNTS = {  # units, spikes, trials, channels, ROIs
    "sub-anm372904_ses-20170619": (66, 474_664, 254, 64, 0),
    "sub-anm369962_ses-20170309": (3, 62_896, 274, 64, 0),
    "sub-4_ses-4_ecephys+image": (35, 214_278, 0, 19, 0),
    "A8604-211122": (3, 21_354, 0, 383, 0),
    "test": (10, 1725, 0, 96, 0),
    "test_nwb": (0, 0, 0, 0, 19),
    "test_RoiResponseSeries": (0, 0, 0, 0, 2),
    "test_LFP": (0, 0, 0, 4, 0),
    "1.0.2_str_experimenter": (0, 0, 0, 0, 0),
    "1.5.1_imageseries_no_data": (0, 0, 0, 0, 0),
    "1.5.1_timeseries_no_data": (0, 0, 0, 0, 0),
    "2.1.0_nwbfile_with_extension": (0, 0, 0, 0, 0),
    "2.6.0_DynamicTableElectrodes": (0, 0, 0, 12, 0),
    "ecephys_tutorial": (3, 10, 3, 10, 0),
    "caiman_mc": (0, 0, 0, 0, 0),
}


@pytest.fixture
def public(data):
    return lambda name, **options: read(data / "nwb" / f"{name}.nwb", **options)


@pytest.mark.parametrize("name", COUNTS)
def test_counts(public, name):
    session = public(name)
    spikes = sum(len(unit.spike_times) for unit in session.units)
    assert session.name == name
    assert (
        len(session.units),
        spikes,
        len(session.trials),
        len(session.channels),
        len(session.rois),
    ) == COUNTS[name]


@pytest.mark.parametrize("name", list(COUNTS)[1:8])
def test_values_agree_with_pynwb(data, public, name):
    session = public(name)
    with pynwb.NWBHDF5IO(data / "nwb" / f"{name}.nwb") as io:
        file = io.read()
        assert session.start_time == file.session_start_time
        tables = (file.units, file.trials, file.electrodes)
        counts = [0 if table is None else len(table) for table in tables]
        assert [len(session.units), len(session.trials), len(session.channels)] == counts
        assert len(session.units) + len(session.recordings) + len(session.rois) > 0
        for row, unit in enumerate(session.units):
            assert unit.source_id == str(file.units.id[row])
            np.testing.assert_array_equal(unit.spike_times, file.units["spike_times"][row])
        if session.trials:
            assert [trial.start for trial in session.trials] == list(file.trials["start_time"][:])
            assert [trial.properties["response"] for trial in session.trials] == list(
                file.trials["response"][:]
            )
        if session.channels:
            assert [channel.group for channel in session.channels] == [
                g.name for g in file.electrodes["group"][:]
            ]
        theirs = {item.name: item for item in file.objects.values()}
        for recording in session.recordings:
            series = theirs[recording.name]
            microvolts = recording.gain * np.asarray(series.data, dtype=float) + recording.offset
            np.testing.assert_allclose(microvolts, series.get_data_in_units() * 1e6, rtol=1e-6)
            np.testing.assert_allclose(recording.timing.times(), series.get_timestamps(), atol=1e-9)
            assert list(recording.channels) == list(series.electrodes.data[:])
        for row, roi in enumerate(session.rois):
            (table,) = (item for item in theirs.values() if isinstance(item, pynwb.ophys.PlaneSegmentation))
            image = np.zeros(session.planes[0].shape)
            image[tuple(roi.pixels.T)] = 1 if roi.weights is None else roi.weights
            np.testing.assert_array_equal(image, np.nan_to_num(table["image_mask"][row]))


@pytest.mark.parametrize("name", list(COUNTS)[:2])
def test_trial_relative_cues_land_just_before_the_licking(public, name):
    session = public(name)
    events = events_of(session)
    licks = np.concatenate([events[f"lick_{side}_times"].start for side in ("left", "right")])
    lags = licks[:, None] - events["cue_start"].start
    assert ((lags > 0.1) & (lags < 0.5)).sum() > 5 * ((lags > -0.4) & (lags < 0)).sum()
    assert list(events["cue_start"].trial) == list(range(len(session.trials)))
    assert noted(session, "cue_start_time", "trial-relative")
    assert {trial.stop for trial in session.trials} == {None}
    assert {channel.region for channel in session.channels} == {"ALM"}


def test_interval_tables_and_a_stray_timestamp(public):
    session = public("sub-4_ses-4_ecephys+image")
    assert [len(events.start) for events in session.events] == [90, 180, 180]
    assert events_of(session)["encoding_table"].columns["Clip_name"][0] == "NB_24.mp4"
    assert min(series.timing.times().min() for series in session.series) == 0
    assert noted(session, "/acquisition/events", "-1.5429e+09")
    assert session.start_time.year == 1900 and noted(session, "placeholder")
    assert [unit.peak_channel for unit in session.units[:4]] == [10, 11, 11, 14]
    assert session.channels[0].x is None and session.channels[0].properties["atlas_x"] == 26.63


def test_empty_subject_fields_are_unknown(public):
    session = public("A8604-211122")
    assert (session.subject.name, session.subject.species, session.age) == (None, None, None)
    (epoch,) = session.events
    assert (epoch.name, epoch.kind, epoch.stop[0]) == ("epochs/wake", "epoch", 1087.5289)


def test_transposed_traces_with_a_rate_of_zero(data, public):
    session = public("test_nwb")
    with h5py.File(data / "nwb" / "test_nwb.nwb") as file:
        stored = file["processing/ophys/Fluorescence/Fluorescence/data"][()]
    np.testing.assert_array_equal(whole(session.traces[0].data), stored.T)
    assert session.traces[0].timing.rate == 30 and noted(session, "no usable rate", "30 Hz")
    assert public("test_nwb", frame_rate=15.0).traces[0].timing.rate == 15


def test_nearly_empty_files(public):
    assert noted(public("1.5.1_timeseries_no_data"), "test_timeseries", "no samples")
    assert list(public("2.1.0_nwbfile_with_extension").series[0].data) == [1, 2, 3]
    assert public("1.0.2_str_experimenter").experimenter == "one experimenter"
    assert public("test_RoiResponseSeries").traces[0].data.shape == (10, 1)
    assert [movie.kind for movie in public("caiman_mc").movies] == ["imaging", "imaging"]


def test_nwb_1_is_refused(public):
    with pytest.raises(InputError, match=r"20080606_R1.nwb: it is NWB 1\.0\.6"):
        public("20080606_R1")


def test_bad_files_are_refused_with_the_cause(data, tmp_path):
    good = (data / "nwb" / "test.nwb").read_bytes()
    for name, content in {"empty": b"", "not an HDF5": b"text" * 500, "truncated": good[:100_000]}.items():
        (tmp_path / "bad.nwb").write_bytes(content)
        with pytest.raises(InputError, match=name):
            read(tmp_path / "bad.nwb")
    with h5py.File(tmp_path / "foreign.nwb", "w") as file:
        file["x"] = 1
    with pytest.raises(InputError, match="not NWB"):
        read(tmp_path / "foreign.nwb")
    (tmp_path / "store.nwb.zarr").mkdir()
    (tmp_path / "store.nwb.zarr" / ".zgroup").write_text("{}")
    with pytest.raises(InputError, match="Zarr"):
        read(tmp_path / "store.nwb.zarr")


def test_detection(tmp_path):
    (tmp_path / "folder.nwb").mkdir()
    names = ["a.b.nwb", "UPPER.NWB", "._a.b.nwb", "notes.txt", "folder.nwb"]
    assert [source.name for source in nwb.detect(tmp_path, names)] == ["UPPER", "a.b"]
    code = "import sys, neurojoint.ingest.readers.nwb; sys.exit(bool({'h5py', 'pynwb'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_simulated_experiment(tmp_path):
    truth = experiment.simulate(duration=30)
    session = read(simulated.write(truth, tmp_path / "new"))
    events, (lfp,), (position,) = events_of(session), session.recordings, session.positions
    assert (session.subject.name, session.name, session.notes) == (truth.subject, truth.session, [])
    assert len(session.units) == len(truth.spike_times)
    for row, unit in enumerate(session.units):
        np.testing.assert_array_equal(unit.spike_times, truth.spike_times[row])
        np.testing.assert_allclose(unit.waveforms[0].mean, truth.waveform(row), atol=1e-4)
        assert unit.waveforms[0].start == pytest.approx(-0.0006)
        assert (unit.cell_type, unit.peak_channel) == (truth.cell_types[row], truth.unit_channels[row])
    assert [trial.properties["correct"] for trial in session.trials] == list(truth.correct)
    np.testing.assert_array_equal(events["cue"].start, truth.cue_times)
    np.testing.assert_array_equal(events["reward"].trial, np.flatnonzero(truth.correct))
    np.testing.assert_array_equal(events["ripples"].peak, truth.ripple_peaks)
    np.testing.assert_allclose(position.data, truth.position)
    np.testing.assert_allclose(whole(lfp.data) * lfp.gain, truth.voltage(1250.0), atol=0.1)
