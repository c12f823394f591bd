"""Files that labs saved, and the simulated experiment."""

import datetime
import shutil

import numpy as np
import pytest
from support.cellexplorer_files import XML, Folder, by_name, column, detect, noted, read, write_phy

from neurojoint.errors import InputError
from neurojoint.simulate import cellexplorer as writer
from neurojoint.simulate.experiment import simulate

# folder: subject, channels, units, spikes, some event counts
COUNTS = {
    "linear-track": ("nelpy-rat", 52, 31, 28_829, {}),
    "e13_26m1_210913": ("e13_26m1", 128, 0, 0, {"rippleHSE": 4266}),
    "RO1_240106": (None, 128, 0, 0, {"epochs/Homecage": 2, "epochs/Radial": 1}),
    "20170505_396um_0um_merge": (
        "DT9", 96, 0, 0,
        {"SleepState/NREMstate": 109, "SleepState/REMstate": 15, "SleepState/WAKEstate": 34,
         "SleepState/MAstate": 0, "ripples.RO1": 4258},
    ),
    "SOMCell3": (None, 0, 0, 0, {"UPDOWNstates/UP": 487, "UPDOWNstates/DOWN": 712}),
    "A2929-200711": (None, 16, 15, 98_794, {"py.rip": 428}),
    "20160225": ("PV4", 65, 2, 252_543 + 89_152, {}),
    "YMV01_170818": ("YMV01", 64, 2, 2 * 90_924, {}),
    "YMV18_180208": ("YMV18", 64, 1, 150_907, {}),
    "d533101": ("hc_1", 8, 1, 849, {}),
    "mouse5_181112B": ("mouse5", 0, 1, 0, {}),
    "camelcase": ("MS21", 0, 118, 0, {}),
    "fbasename": (None, 96, 0, 0, {}),
    "probes": (None, 128, 0, 0, {}),
}  # fmt: skip


@pytest.fixture(scope="module")
def real(data):
    return {name: read(data / "cellexplorer" / name) for name in COUNTS}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(real, name):
    session, (*expected, events) = real[name], COUNTS[name]
    n_spikes = sum(len(unit.spike_times) for unit in session.units if unit.spike_times is not None)
    assert [session.subject.name, len(session.channels), len(session.units), n_spikes] == expected
    assert {series.name: len(series.start) for series in session.events}.items() >= events.items()
    assert session.name == ("P128-5.probes" if name == "probes" else name)


def test_position_keeps_its_pixels(real):
    (position,) = real["linear-track"].positions
    assert (position.data.shape, position.unit) == ((118_965, 2), "pixels")
    assert position.timing.times()[[0, -1]] == pytest.approx([4397.03, 6379.46], abs=0.01)


def test_events_with_another_variable_name_a_datetime_and_a_template_date(real):
    session = real["e13_26m1_210913"]
    ripples = by_name(session.events)["rippleHSE"]
    assert ripples.start[0] == pytest.approx(213.952)
    np.testing.assert_allclose(ripples.stop - ripples.start, ripples.columns["duration"], atol=1e-6)
    assert ripples.properties["detectorinfo.detectiondate"].startswith("2022-10-18")
    assert session.start_time is None and noted(session, "2011-08-18", "template")
    assert session.recorded.tolist() == [[0, pytest.approx(16561.952)]]
    assert sum(len(series.start) for series in session.events if series.kind == "epoch") == 3
    assert len({channel.group for channel in session.channels}) == 8


def test_channels_from_session_count_from_1_and_from_session_info_from_0(real):
    assert [index for index, channel in enumerate(real["RO1_240106"].channels) if channel.tags] == [
        63,
        64,
        127,
    ]
    assert by_name(real["RO1_240106"].events)["epochs/Homecage"].columns["epoch"] == [0, 2]
    session = real["20170505_396um_0um_merge"]
    assert [session.channels[index].properties["place_in_group"] for index in (0, 14, 1)] == [0, 1, 2]
    assert (session.channels[0].region, session.start_time) == ("ls", datetime.datetime(2017, 5, 5))
    assert real["fbasename"].channels[15].properties["place_in_group"] == 0  # saved as text
    ripples = by_name(session.events)["ripples.RO1"]
    assert [ripples.start[0], ripples.peak[0], ripples.stop[0]] == pytest.approx([5.6368, 5.6584, 5.6656])


@pytest.mark.parametrize("name", ["20160225", "YMV01_170818", "YMV18_180208", "d533101"])
def test_metrics_and_waveforms_belong_to_their_unit(real, name):
    assert real[name].units
    for unit in real[name].units:
        assert unit.properties["spikeCount"] == len(unit.spike_times)
        assert 1 / np.median(np.diff(unit.spike_times)) == pytest.approx(
            unit.properties["firingRateISI"], rel=0.02
        )
        main, everywhere = unit.waveforms[0], by_name(unit.waveforms)["filt_all"]
        on_peak = everywhere.mean[:, everywhere.channels.tolist().index(unit.peak_channel)]
        first = round((main.start - everywhere.start) * main.rate)
        np.testing.assert_allclose(on_peak[first : first + len(main.mean)], main.mean)
        assert unit.properties["acg.wide"].shape == (1001,)


def test_ids_labels_and_old_spellings(real):
    assert [unit.source_id for unit in real["20160225"].units] == ["4", "11"]
    assert all(unit.properties["groundTruthClassification.PV"] for unit in real["20160225"].units)
    assert real["mouse5_181112B"].units[0].properties["groundTruthClassification"] == "Cell type A"
    unit = real["camelcase"].units[2]
    assert (unit.spike_times, unit.region, unit.waveforms[0].mean.shape) == (None, "CA1", (32,))
    assert unit.properties["FiringRate"] == pytest.approx(13.174, abs=1e-3)
    assert (
        sum(link.post_unit == 2 for link in real["camelcase"].connections)
        == unit.properties["PutativeConnectionsIn"]
    )


@pytest.mark.parametrize(
    ("version", "wideband", "n_units"), [("7", True, 5), ("7.3", False, 1), ("5", False, 0)]
)
def test_the_simulated_experiment_reads_back(tmp_path, version, wideband, n_units):
    experiment = simulate(duration=22, n_units=n_units)
    session = read(writer.write(experiment, tmp_path / "a", wideband=wideband, version=version))
    assert (session.subject.name, session.name, session.start_time) == ("rat1", "day1", experiment.start_time)
    assert [unit.spike_times.tolist() for unit in session.units] == [
        t.tolist() for t in experiment.spike_times
    ]
    assert [unit.peak_channel for unit in session.units] == experiment.unit_channels.tolist()
    assert [unit.cell_type for unit in session.units] == experiment.cell_types
    assert [(trial.start, trial.stop, trial.properties["correct"]) for trial in session.trials] == list(
        zip(experiment.trial_starts, experiment.trial_stops, experiment.correct, strict=True)
    )
    events = by_name(session.events)
    np.testing.assert_array_equal(events["cue"].start, experiment.cue_times)
    np.testing.assert_array_equal(events["reward"].start, experiment.reward_times[experiment.correct])
    np.testing.assert_array_equal(session.positions[0].data, experiment.position)
    (recording,) = session.recordings
    first = np.fromfile(recording.data.path, recording.data.dtype, 800).reshape(100, 8) * recording.gain
    np.testing.assert_allclose(first, experiment.voltage(recording.timing.rate, 0, 100), atol=0.1)
    assert (recording.kind, session.recorded.tolist()) == ("wideband" if wideband else "lfp", [[0, 22]])
    assert session.notes == []


def test_damaged_text_files_are_read_or_refused(tmp_path):
    write_phy(tmp_path / "phy", rate=20000)
    (tmp_path / "clu").mkdir()
    texts = {
        "s1.xml": XML,
        "s1.res.1": "10\n20\n",
        "s1.clu.1": "3\n2\n2\n",
        "s1.rip.evt": "1 start\n2 peak\n3 stop\n",
    }
    for name, text in texts.items():
        (tmp_path / "clu" / name).write_text(text)
    rng, outcomes = np.random.default_rng(0), set()
    for path in sorted(tmp_path.glob("*/*")) * 25:
        original = path.read_bytes()
        damaged = np.frombuffer(original, np.uint8).copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.choice(list(b"\0\xff\n\t<\"'-.e9 "), 2)
        path.write_bytes(damaged[: rng.choice([len(damaged), len(damaged), len(damaged) // 2])].tobytes())
        try:
            read(path.parent)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
        path.write_bytes(original)
    assert outcomes == {"read", "refused"}


def test_any_value_in_any_field_is_read_or_refused(tmp_path):
    """Each container gets values of the wrong shape or class, in fields that the reader knows."""
    fields = {
        "session": "general animal epochs extracellular brainRegions channelTags timeSeries spikeSorting",
        "sessionInfo": "rates nChannels AnatGrps SpkGrps region badchannels Date",
        "spikes.cellinfo": "times ts UID cluID sr spindices maxWaveformCh1 filtWaveform filtWaveform_all",
        "cell_metrics.cellinfo": "general UID spikes tags waveforms putativeConnections",
        "mono_res.cellinfo": "sig_con sig_con_all sig_con_inhibitory",
        "a.cellinfo": "rateMaps countMaps UID",
        "a.firingRateMap": "map x_bins y_bins stateNames UID",
        "a.events": "timestamps peaks eventID eventIDlabels eventIDbinary flagged added ints",
        "a.states": "ints idx",
        "a.digitalseries": "on off channelNames",
        "a.behavior": "timestamps position trials epochs speed pupil SpatialSeries sr events",
        "a.timeseries": "data timestamps sr nSamples channelNames",
        "chanCoords.channelinfo": "x y channel",
    }
    inner = (
        "x y start stop trials channels times states timestamps statenames startTime name date sr nChannels"
    )
    leaves = [None, "", "a", 0.0, 2.0, -1.5, np.nan, np.inf, column(1, 2), np.ones((1, 3)), np.ones((2, 2))]
    leaves += [np.ones((2, 3, 2)), np.array([[True, False]]), np.array([[1j]])]
    rng, n_read = np.random.default_rng(0), 0

    def value(depth):
        form = rng.integers(4) if depth else 0
        if form == 2:
            return [value(depth - 1) for _ in range(rng.integers(3))]
        if form == 3:
            return {name: value(depth - 1) for name in rng.choice(inner.split(), 4)}
        return leaves[rng.integers(len(leaves))]

    for suffix, names in list(fields.items()) * 25:
        shutil.rmtree(tmp_path)
        folder = Folder(tmp_path)
        folder.spikes([1, 2], [3])
        folder.save(suffix, x={name: value(2) for name in names.split() if rng.random() < 0.6})
        assert len(detect(tmp_path)) == 1
        try:
            n_read += folder.read().name == "s1"
        except InputError:
            continue
    assert n_read > 150
