import json
import shutil

import numpy as np
import pytest
from support.rigs import named, noise, noted, read, scaled, sort

from neurojoint.errors import InputError
from neurojoint.simulate.openephys import add_stream

RATE = 30_000


def test_version_05_is_one_session_with_spikeinterfaces_voltages(data):
    from spikeinterface.extractors import read_openephys

    record = read(folder := data / "rigs/openephys/v05_binary_two_streams")
    assert (record.name, len(record.recordings), len(record.channels), record.units) == (
        folder.name,
        2,
        32,
        [],
    )
    for recording in record.recordings:
        timing = recording.timing
        assert (timing.n_samples, timing.rate, timing.times(0, 1)[0]) == (122_496, 40_000, 1.3688)
        theirs = read_openephys(folder, stream_name=f"Record Node 118#{recording.name}")
        np.testing.assert_allclose(scaled(recording), theirs.get_traces(return_in_uV=True), rtol=1e-6)
    (pulses,) = record.events
    assert (len(pulses.start), pulses.start[0], pulses.stop[0]) == (12, 57_514 / 40_000, 58_515 / 40_000)
    assert noted(record, "threshold crossings")


def test_version_06_without_samples_keeps_its_edges_and_messages(data):
    record = read(data / "rigs/openephys/v067_binary_no_dat")
    events = named(record.events)
    texts = events.pop("messages").columns["text"]
    assert (len(record.channels), record.recordings, len(texts), texts[0]) == (
        16,
        [],
        14,
        "TTL Line=1 State=1",
    )
    assert sum(np.isfinite([one.start, one.stop]).sum() for one in events.values()) == 128
    assert noted(record, "continuous.dat is missing") and record.start_time.year == 2025


def test_neuropixels_bands_share_their_sites_and_the_board_gives_series(data, tmp_path):
    from spikeinterface.extractors import read_openephys

    source = data / "rigs/openephys/gui067_np1_nidaq_headers_only"
    assert [max(one.y for one in read(source).channels), len(read(source).channels)] == [9540, 384]
    shutil.copytree(source, tmp_path / "day", copy_function=shutil.copyfile)
    for folder in (tmp_path / "day", *(tmp_path / "day").rglob("*/")):
        folder.chmod(0o755)
    streams = {
        "Neuropix-PXI-100.ProbeA-AP": 385,
        "Neuropix-PXI-100.ProbeA-LFP": 385,
        "NI-DAQmx-104.PXIe-6341": 4,
    }
    for name, n_columns in streams.items():
        (folder := tmp_path / "day/Record_Node_101/experiment4/recording2/continuous" / name).mkdir(
            parents=True
        )
        noise(40, n_columns).tofile(folder / "continuous.dat")
        np.save(folder / "sample_numbers.npy", np.arange(40))
    record = read(tmp_path)
    assert [(one.name, one.kind) for one in record.recordings] == [
        ("ProbeA-AP", "wideband"),
        ("ProbeA-LFP", "lfp"),
    ]
    assert [(one.name, one.unit) for one in record.series] == [(f"PXIe-6341/AI{n}", "V") for n in range(4)]
    theirs = read_openephys(tmp_path / "day", stream_name="Record_Node_101#Neuropix-PXI-100.ProbeA-AP")
    np.testing.assert_allclose(scaled(record.recordings[0]), theirs.get_traces(return_in_uV=True), rtol=1e-6)
    described = json.loads(next(source.rglob("*.oebin")).read_text())["continuous"][0]["channels"][:-1]
    electrodes = [f"e{one['channel_metadata'][0]['value'][0]}" for one in described]
    assert [one.properties["contact"] for one in record.channels] == electrodes


def test_nodes_experiments_recordings_and_gaps(tmp_path):
    top, values = tmp_path / "day1", noise(3000, 5)
    names = ["CH1", "CH2", "AUX1", "CH3", "CH4"]
    numbers = {
        "1/recording1": np.r_[300:1800, 3300:4800],
        "1/recording2": np.arange(9000, 12_000),
        "2/recording1": np.arange(3000),
    }
    for node in ("Record Node 101", "Record Node 102"):
        for name, own in numbers.items():
            pulses = {2: own[[[30, 60]]].reshape(1, 2)}
            path = add_stream(
                top / node / f"experiment{name}", "A", values, own, pulses, rate=RATE, channels=names
            )
    for name, time in (("settings.xml", "10:30:00"), ("settings_2.xml", "10:31:40")):
        (top / "Record Node 101" / name).write_text(f"<SETTINGS><DATE>1 Mar 2024 {time}</DATE></SETTINGS>")
    sort(path.parent / "kilosort4", "D:/elsewhere/continuous.dat", [30], peak=3)
    record = read(top / "Record Node 102")
    recordings = named(record.recordings)
    assert list(recordings) == [
        "A",
        "Record Node 102/A",
        "A (experiment2)",
        "Record Node 102/A (experiment2)",
    ]
    assert (record.name, len(record.channels), len(record.series)) == ("day1", 4, 4)
    np.testing.assert_allclose(recordings["A"].timing.intervals(), [[0.01, 0.06], [0.11, 0.16], [0.3, 0.4]])
    np.testing.assert_allclose(scaled(recordings["A"]), np.vstack([values] * 2)[:, [0, 1, 3, 4]] * 0.195)
    np.testing.assert_allclose(named(record.events)["A/TTL2"].start, [0.011, 0.301, 100.011])
    assert (record.units[0].peak_channel, record.units[0].spike_times[0]) == (2, pytest.approx(100.011))


@pytest.mark.parametrize("by", ["pulses", "timestamps"])
def test_streams_are_put_on_one_clock(by, tmp_path):
    recording, sync = tmp_path / "day/experiment1/recording1", np.arange(1.0, 9)[:, None] + [0, 0.5]
    for name, start, rate in (("A", 0, 3000), ("B", 2100, 3001)):
        pulses = {4: np.round(start + rate * sync)} if by == "pulses" else {}
        pulses |= {1: np.round(start + rate * np.array([[8.2, 8.3]]))}
        path = add_stream(recording, name, noise(27_000, 1), start + np.arange(27_000), pulses, rate=3000)
        np.save(
            path.with_name("timestamps.npy"), np.arange(27_000) / rate if by == "timestamps" else [-1.0] * 9
        )
    assert named(read(tmp_path).events)["B/TTL1"].start == pytest.approx([8.2], abs=4e-4)


def test_files_that_a_crash_left(tmp_path):
    recording = tmp_path / "day/experiment1/recording1"
    path = add_stream(recording, "A", noise(100, 4), np.arange(500, 600), {1: np.array([[510, 520]])})
    path.write_bytes(path.read_bytes()[:403])
    numbers = path.with_name("sample_numbers.npy")
    numbers.write_bytes(numbers.read_bytes().replace(b"(100,)", b"(0,)  "))
    record = read(tmp_path)
    assert (record.recordings[0].timing.n_samples, record.recordings[0].timing.times(0, 1)[0]) == (50, 0.025)
    assert noted(record, "truncated") and noted(record, "last 3 bytes")
    (recording / "structure.oebin").write_text('{"continuous": [')
    with pytest.raises(InputError, match="structure.oebin"):
        read(tmp_path)


def write_legacy(path, values, numbers, bit_volts=0.195):
    channel = path.stem.split("_")[1]
    fields = {
        "version": 0.4,
        "date_created": "'1-Mar-2024 103000'",
        "channel": f"'{channel}'",
        "sampleRate": RATE,
        "bitVolts": bit_volts,
    }
    records = np.zeros(
        len(numbers), [("at", "<i8"), ("n", "<u2", 2), ("samples", ">i2", 1024), ("end", "u1", 10)]
    )
    records["at"], records["n"], records["samples"] = numbers, [1024, 0], values.reshape(-1, 1024)
    header = "".join(f"header.{name} = {value};\n" for name, value in fields.items()).ljust(1024).encode()
    path.write_bytes(header + records.tobytes())
    return header


def test_the_legacy_format(tmp_path):
    from spikeinterface.extractors import read_openephys

    values = noise(4096, 4)
    for column, name in enumerate(("CH1", "CH2", "CH10")):
        header = write_legacy(
            tmp_path / f"100_{name}.continuous", values[:, column], 3000 + 1024 * np.arange(4)
        )
    write_legacy(tmp_path / "100_ADC1.continuous", values[:, 3], 3000 + 1024 * np.arange(4), 0.00015)
    theirs = read_openephys(tmp_path, stream_id="CH").get_traces(return_in_uV=True)
    events = np.array([(3300, 0, 3, 100, 1, 1, 0), (3600, 0, 3, 100, 0, 1, 0)], "<i8,<i2,u1,u1,u1,u1,<u2")
    (tmp_path / "all_channels.events").write_bytes(header + events.tobytes())
    (tmp_path / "messages.events").write_text("77 Software time: 77@1000000Hz\n4500 light on\n")
    write_legacy(tmp_path / "100_CH1_2.continuous", values[:, 0], [0, 1024, 30_000, 31_024])
    record = read(tmp_path)
    first, second = record.recordings
    np.testing.assert_allclose(scaled(first), theirs, rtol=1e-6)
    np.testing.assert_allclose(scaled(record.series[0]), values[:, 3] * 0.00015)
    assert (first.timing.times(0, 1)[0], len(second.timing.intervals()), len(record.channels)) == (0.1, 2, 3)
    events = named(record.events)
    assert (events["100/TTL2"].start[0], events["100/TTL2"].stop[0], events["messages"].start.tolist()) == (
        0.11,
        0.12,
        [0.15],
    )
    (path := tmp_path / "100_CH2.continuous").write_bytes(path.read_bytes()[:4000])
    record = read(tmp_path)
    assert [one.data.shape for one in record.recordings[:2]] == [(4096, 2), (1024, 1)] and noted(
        record, path.name
    )


def test_legacy_files_that_are_all_cut_alike_get_a_note(tmp_path):
    for name in ("CH1", "CH2"):
        write_legacy(path := tmp_path / f"100_{name}.continuous", noise(2048, 1), [0, 1024])
    assert not noted(read(tmp_path), "truncated")
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert noted(read(tmp_path), "truncated within a record")


def test_neuropixels_channels_that_count_from_zero_keep_their_places(data, tmp_path):
    source = data / "rigs/openephys/gui067_np1_nidaq_headers_only"
    shutil.copytree(source, tmp_path / "day", copy_function=shutil.copyfile)
    structure = json.loads((path := next(tmp_path.rglob("*.oebin"))).read_text())
    for stream in structure["continuous"][:2]:
        for number, channel in enumerate(stream["channels"][:384]):
            channel["channel_name"] = f"CH{number}"
    path.write_text(json.dumps(structure))
    ours, usual = ([(one.x, one.y) for one in read(top).channels] for top in (tmp_path, source))
    assert ours == usual
