"""Finding sessions, their metadata, channels and raw files."""

import datetime

import numpy as np
import pytest
from support.cellexplorer_files import XML, Folder, by_name, column, detect, noted, read, row, write_phy

from neurojoint.errors import InputError


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("notes.txt a.mat b.dat c.xml d.bin system.evt ._a.session.mat", {}),
        ("a.session.mat a.x.y.Events.mat a.spikes.mat a.2.session.mat a.2.x.states.mat", {"a": 3, "a.2": 2}),
        ("day1.session.mat day10.sessionInfo.mat day10.rip.evt day1ripples.RO1.evt", {"day1": 2, "day10": 2}),
        ("r.2020.01.02.ripples.events.mat r.2020.01.02.animal.Behavior.mat", {"r.2020.01.02": 2}),
        ("a.session.mat b.behavior.mat", {"a": 1, "b": 1}),
        ("a.res.1 a.clu.1 a.2.res a.2.clu a.evt.py.rip", {"a": 5}),
        ("cell_metrics.mat", {"here": 1}),
        ("here.dat", {"here": 0}),
        ("b.dat neurojoint.toml", {"b": 0}),
        ("b.eeg b.vhdr neurojoint.toml", {}),
    ],
)
def test_sessions_are_found_by_file_names(tmp_path, names, expected):
    (here := tmp_path / "here").mkdir()
    for name in names.split():
        (here / name).touch()
    assert {source.name: len(source.files) for source in detect(here)} == expected


def test_sub_folders_of_a_session_are_claimed_and_other_sessions_are_not(folder):
    folder.session()
    folder.save("session", basename="other/s2", session={})
    write_phy(folder / "sorted/kilosort4")
    (folder / "epoch1").mkdir()
    (folder / "epoch1/amplifier.xml").write_text(XML)
    (folder / "epoch1/amplifier.dat").write_bytes(bytes(8))
    (source,) = detect(folder.path)
    assert source.folders == (folder / "epoch1", folder / "sorted/kilosort4")
    assert noted(folder.read(), "Folders that were not read", "epoch1")
    assert read(folder / "epoch1").name == "epoch1"


@pytest.mark.parametrize("content", [b"", b"not MATLAB" * 20])
def test_a_session_whose_only_data_is_damaged_is_refused(folder, content):
    folder.session()
    (folder / "s1.ripples.events.mat").write_bytes(content)
    with pytest.raises(InputError, match="s1.ripples.events.mat"):
        folder.read()


def test_the_struct_is_found_by_name_then_by_being_the_only_one(folder):
    folder.save("a.events", a={"timestamps": 1}, b={"timestamps": 2})
    folder.save("b.events", ans={"timestamps": 1}, other={"timestamps": 2})
    folder.save("c.events", timestamps=3)
    assert [series.start.tolist() for series in folder.read().events] == [[1], [2], [3]]
    folder.save("d.events", p={"timestamps": 1}, q={"timestamps": 2})
    assert noted(folder.read(), "Left out", "several structs")


@pytest.mark.parametrize("writer", ["scipy", "7.3"])
def test_session_metadata(tmp_path, writer):
    folder = Folder(tmp_path, writer)
    folder.session(
        general={"date": "2020-02-03", "time": "14:05:06", "experimenters": ["A", "B"], "location": "room 1"},
        animal={
            "name": "r1",
            "sex": "Unknown",
            "geneticLine": "PV-Cre",
            "probeImplants": {"probe": "Buzsaki32", "ap": -3.5},
            "virusInjections": [{"virus": "AAV5"}, {"virus": "AAV9", "depth": 1.25}],
        },
        epochs=[
            {"name": "maze", "startTime": 0, "stopTime": 5, "mazeType": "T"},
            {"name": "maze", "startTime": 5},
        ],
        behavioralTracking={"filenames": "C:\\rig\\track.csv"},
        analysisTags={"cutoff": 3},
    )
    session = folder.read()
    assert (session.subject.name, session.subject.sex, session.subject.genotype) == ("r1", None, "PV-Cre")
    assert (session.start_time, session.experimenter) == (datetime.datetime(2020, 2, 3, 14, 5, 6), "A, B")
    names = (
        "general.location",
        "animal.probeImplants.0.ap",
        "animal.virusInjections.1.depth",
        "analysisTags.cutoff",
    )
    assert [session.properties[name] for name in names] == ["room 1", -3.5, 1.25, 3]
    assert (session.probes[0].name, session.raw_files[0].path) == ("Buzsaki32", tmp_path / "track.csv")
    (maze,) = session.events
    assert (maze.name, maze.kind, maze.columns["mazeType"]) == ("epochs/maze", "epoch", ["T", None])
    np.testing.assert_array_equal([maze.start, maze.stop], [[0, 5], [5, np.nan]])
    assert session.recorded is None


@pytest.mark.parametrize(
    ("written", "day"),
    [(736900, 24), ("24-Jul-2017", 24), ("20170724", 24), ("01/02/2017", None), ("", None)],
)
def test_dates(folder, written, day):
    folder.session(general={"date": written})
    session = folder.read()
    assert session.start_time == (day and datetime.datetime(2017, 7, day))
    assert noted(session, "ambiguous") == (written == "01/02/2017")


def test_groups_regions_and_tags_count_from_1(folder):
    folder.session(
        {"nChannels": 6, "nElectrodeGroups": 9, "electrodeGroups": {"channels": [row(3, 1), row(2, 4, 7)]}},
        brainRegions={
            "HIP": {"channels": row(1, 2, 3)},
            "CA1": {"channels": row(1), "electrodeGroups": 1},
            "DG": {"electrodeGroups": 2},
        },
        channelTags={"Bad": {"channels": 6, "electrodeGroups": 1}, "Theta": {"channels": 1}, "None": {}},
    )
    session = folder.read()
    assert [channel.group for channel in session.channels] == ["1", "2", "1", "2", None, None]
    assert [channel.region for channel in session.channels] == ["CA1", "HIP", "HIP", "DG", None, None]
    assert [channel.tags for channel in session.channels] == [["Bad", "Theta"], [], ["Bad"], [], [], ["Bad"]]
    assert noted(session, "Electrode groups", "6")


@pytest.mark.parametrize(
    ("saved", "groups"), [(row(1, 2, 3, 4), "1111"), (np.array([[1, 2], [3, 4]]), "1122")]
)
def test_groups_that_are_not_a_cell(folder, saved, groups):
    folder.session({"electrodeGroups": {"channels": saved}})
    assert [channel.group for channel in folder.read().channels] == list(groups)


def test_channelinfo(folder):
    folder.session({"chanCoords": {"x": row(9, 9, 9, 9)}})
    folder.save(
        "chanCoords.channelInfo", chanCoords={"x": column(1, 2), "y": column(3, 4), "channel": column(4, 1)}
    )
    folder.save("ccf.channelinfo", ccf={"x": column(10, 20, 30, 40)})
    folder.save(
        "z.channelinfo", z={"channel": column(2, 3), "channelClass": ["a", "b"], "data": np.eye(3, 2)}
    )
    channels = folder.read().channels
    assert [(channel.x, channel.y) for channel in channels] == [(2, 4), (None, None), (None, None), (1, 3)]
    assert (channels[2].properties["ccf.x"], channels[2].properties["z.channelClass"]) == (30, "b")
    assert channels[2].properties["z.data"].tolist() == [0, 1, 0]


@pytest.mark.parametrize(("n_positions", "expected"), [(3, [0, 1, 2, None]), (5, [None] * 4)])
def test_coordinates_that_do_not_number_the_channels(folder, n_positions, expected):
    folder.session({"chanCoords": {"x": row(*range(n_positions))}})
    session = folder.read()
    assert [channel.x for channel in session.channels] == expected and noted(session, "chanCoords")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_xml_counts_from_0_and_marks_bad_channels(folder, encoding):
    (folder / "s1.xml").write_text(XML, encoding=encoding)
    (folder / "s1.dat").write_bytes(bytes(8 * 160))
    (folder / "s1.eeg").write_bytes(bytes(8 * 10))
    session = folder.read()
    assert [(c.group, c.tags) for c in session.channels] == [
        ("1", ["Bad"]),
        ("2", []),
        ("1", []),
        ("2", ["Bad"]),
    ]
    assert [(item.kind, item.timing.rate) for item in session.recordings] == [
        ("wideband", 20000),
        ("lfp", 1250),
    ]
    assert session.recordings[0].gain == pytest.approx(0.30518, abs=1e-5) and noted(session, "uv_per_unit")
    assert session.experimenter == "Zoë"


@pytest.mark.parametrize(
    "text", [XML[:400], "", XML.replace("20000", "20,000"), '<!DOCTYPE a [<!ENTITY b "c">]><a/>']
)
def test_damaged_xml(folder, text):
    folder.session()
    (folder / "s1.xml").write_text(text)
    with pytest.raises(InputError, match="s1.xml"):
        folder.read()


def test_session_info(folder):
    info = {
        "nChannels": 3,
        "rates": {"wideband": 500},
        "badchannels": 0,
        "spikeGroups": {"groups": [row(0, 2)]},
    }
    scale = {"session": {"system": "intan"}, "VoltageRange": 20, "Amplification": 1000, "nBits": 16}
    folder.save("sessionInfo", sessionInfo=info | scale)
    (folder / "s1.dat").write_bytes(bytes(60))
    session = folder.read()
    assert [(c.group, c.tags) for c in session.channels] == [("1", ["Bad"]), (None, []), ("1", [])]
    assert (session.recordings[0].gain, session.recordings[0].timing.rate) == (0.195, 500)


def test_files_that_disagree_get_a_note(folder):
    folder.session()
    (folder / "s1.xml").write_text(XML)
    assert noted(folder.read(), "sampling_rate is 1000 in session.mat and 20000")


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("", "i2"), ("uint16", "u2"), ("int32", "i4"), ("int64", "i8"), ("single", "f4"), ("double", "f8")],
)
def test_sample_types(folder, precision, dtype):
    folder.session({"precision": precision}, timeSeries={"dat": {"fileName": "s1.dat", "precision": "uint8"}})
    np.zeros((2000, 4), dtype).tofile(folder / "s1.bin")
    np.zeros((200, 4), "i2").tofile(folder / "s1.lfp")
    session = folder.read()
    wideband, lfp = session.recordings
    assert (wideband.data.shape, wideband.data.dtype, wideband.gain) == ((2000, 4), dtype, 0.5)
    assert (lfp.data.shape, session.recorded.tolist(), session.series) == ((200, 4), [[0, 2]], [])


@pytest.mark.parametrize("written", ["raw\\rec.bin", "raw/rec.bin", "D:\\old\\rec.bin", "/old/rec.bin"])
def test_file_name(folder, written):
    folder.session({"fileName": written, "srLfp": None, "srLFP": 50})
    path = folder / ("raw/rec.bin" if written.startswith("raw") else "rec.bin")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(bytes(160))
    (folder / "s1.lfp").write_bytes(bytes(8))
    wideband, lfp = folder.read().recordings
    assert (wideband.data.path, lfp.timing.rate) == (path, 50)


def test_a_missing_raw_file_is_normal(folder):
    folder.session({"fileName": "gone.dat"})
    session = folder.read()
    assert (session.recordings, session.raw_files[0].path.name) == ([], "gone.dat") and noted(
        session, "gone.dat"
    )


def test_raw_files_of_the_wrong_size(folder):
    folder.session({"nSamples": 5000})
    for size, cause in ((0, "empty"), (5, "truncated"), (8003, "not whole samples of 4 int16")):
        (folder / "s1.dat").write_bytes(bytes(size))
        with pytest.raises(InputError, match=cause):
            folder.read()
    session = folder.read(n_channels=4)
    assert session.recordings[0].data.shape == (1000, 4)
    assert noted(session, "partial sample") and noted(session, "holds 1 s", "lasts 5 s")


@pytest.mark.parametrize("spare", [1, 2, 6])
def test_a_recording_that_crashed_mid_sample(folder, spare):
    voltage = np.cumsum(np.random.default_rng(0).normal(0, 9, (3001, 4)), axis=0).astype("<i2")
    (folder / "s1.dat").write_bytes(voltage.tobytes()[: 3000 * 8 + spare])
    for ephys in ({}, {"nSamples": 3000 + spare / 8}):
        folder.session(ephys)
        session = folder.read()
        assert session.recordings[0].data.shape == (3000, 4) and noted(session, "partial sample")
    folder.session({"nSamples": 3001})  # so it was whole once
    with pytest.raises(InputError, match="truncated"):
        folder.read()


@pytest.mark.parametrize("stated", [2, 4, 6, 10, 64])
def test_a_wrong_channel_count_is_not_taken_for_a_crash(folder, stated):
    np.cumsum(np.random.default_rng(0).normal(0, 9, (3001, 5)), axis=0).astype("<i2").tofile(
        folder / "s1.dat"
    )
    folder.session({"nChannels": stated})
    with pytest.raises(InputError, match="channel count"):
        folder.read()


def test_what_no_file_says_is_asked_for(tmp_path):
    (tmp_path / f"{tmp_path.name}.dat").write_bytes(bytes(800))
    (tmp_path / f"{tmp_path.name}.lfp").write_bytes(bytes(800))
    options = {}
    for name, value in (("sampling_rate", 100), ("n_channels", 2)):
        with pytest.raises(InputError, match=f"--set {name}="):
            read(tmp_path, **options)
        options[name] = value
    assert noted(read(tmp_path, **options), "Left out the LFP", "--set lfp_rate=")
    options["lfp_rate"] = 100
    session = read(tmp_path, **options)
    assert session.recordings[0].unit == "unknown" and noted(session, "uv_per_unit")
    recording = read(tmp_path, **options, uv_per_unit=2, sample_type="float32").recordings[0]
    assert (recording.data.shape, recording.gain, recording.unit) == ((100, 2), 2, "uV")


def test_binary_time_series(folder):
    def entry(name, n_channels, rate):
        return {
            "fileName": name,
            "precision": "uint16",
            "nChannels": n_channels,
            "sr": rate,
            "nSamples": 1000,
        }

    entries = {
        "adc": entry("analogin.dat", 2, 1000) | {"leastSignificantBit": 50},
        "lost": entry("x.dat", 1, 1),
    }
    entries |= {"aux": entry("auxiliary.dat", 3, 250), "dig": entry("digitalin.dat", 5, 1000)}
    folder.session({"nSamples": 1000}, timeseries=entries)
    for name, n_columns in (("analogin", 2), ("auxiliary", 3), ("digitalin", 1)):
        (folder / f"{name}.dat").write_bytes(bytes(2000 * n_columns))
    session = folder.read()
    found = {
        name: (item.data.shape, item.timing.rate, item.gain) for name, item in by_name(session.series).items()
    }
    assert found == {"adc": ((1000, 2), 1000, 50), "aux": ((1000, 3), 1000, 1), "dig": ((1000, 1), 1000, 1)}
    assert [file.path.name for file in session.raw_files] == ["x.dat"]


@pytest.mark.parametrize(("last_spike", "recorded"), [(9, [[0, 10]]), (10.01, [[0, 10.01]]), (60, None)])
def test_a_duration_is_believed_only_if_it_holds_the_spikes(folder, last_spike, recorded):
    folder.session(general={"duration": 10})
    folder.spikes([1, np.nan, last_spike])
    session = folder.read()
    assert (None if session.recorded is None else session.recorded.tolist()) == recorded
    assert noted(session, "Spikes lie outside") == (recorded is None)


def test_what_is_left_out_is_named(folder):
    folder.session(extra={"huge": np.zeros((1001, 1000), np.uint8)})
    (folder / "s1.eegstates.mat").touch()
    session = folder.read()
    assert noted(session, "left out", "extra.huge") and noted(session, "not read", "s1.eegstates.mat")
