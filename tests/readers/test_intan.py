import shutil

import numpy as np
import pytest
from support.rigs import named, noise, noted, read, scaled, sort

from neurojoint.errors import InputError
from neurojoint.ingest.discovery import find_sessions
from neurojoint.simulate.intan import header

ELECTRODES = [(f"{'AB'[number // 2]}-00{number % 2}", 0, number) for number in range(4)]
VALUES = noise(1280, 4)
WORD = ((np.arange(1280) >= 600) & (np.arange(1280) < 700)).astype("<u2") << 3


def write_file(path, rows=slice(None), first=0):
    """An .rhd, or an .rhs that stimulates on its second electrode."""
    stimulates = path.suffix == ".rhs"
    signals = [(VALUES[rows].astype(int) + 32_768).astype("<u2")]
    signals += [np.outer(WORD[rows] * 5, [0, 1, 0, 0]).astype("<u2") | 0x2000] * stimulates + [
        WORD[rows, None]
    ]
    values = np.hstack(signals)
    blocks = np.zeros(
        len(values) // 128, [("numbers", "<i4", 128), ("values", "<u2", (values.shape[1], 128))]
    )
    blocks["numbers"] = first + np.arange(len(values)).reshape(-1, 128)
    blocks["values"] = values.reshape(len(blocks), 128, -1).swapaxes(1, 2)
    path.write_bytes(
        header([*ELECTRODES, ("DIN-03", 5 if stimulates else 4, 3)], stimulates=stimulates) + blocks.tobytes()
    )
    return path


def theirs(path, stream="0"):
    from spikeinterface.extractors import read_intan

    return read_intan(path, stream_id=stream).get_traces(return_in_uV=True)


def test_a_real_file_has_spikeinterfaces_voltages(data):
    record = read(path := data / "rigs/intan/rhd_v3_0/asdf.rhd")
    (recording,) = record.recordings
    assert (recording.data.shape, recording.timing.rate, len(record.series)) == ((17_664, 64), 20_000, 6)
    assert scaled(recording)[0, 0] == pytest.approx(-5.07) and {one.group for one in record.channels} == {
        "A",
        "B",
    }
    np.testing.assert_allclose(scaled(recording), theirs(path), atol=1e-3)
    np.testing.assert_allclose(
        1e6 * np.transpose(list(map(scaled, record.series))), theirs(path, "1"), rtol=1e-6
    )
    assert (record.series[0].timing.rate, record.series[0].unit) == (5000, "V")


def test_a_real_header_serves_its_own_folder_and_a_cellexplorer_one(data, tmp_path):
    source = data / "rigs/intan/info_header_only"
    assert len(read(source).channels) == 96 and noted(read(source), "amplifier.dat")
    shutil.copytree(source, folder := tmp_path / "day1", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    noise(200, 96).tofile(folder / "amplifier.dat")
    np.arange(200, dtype="<i4").tofile(folder / "time.dat")
    (own,) = read(folder).recordings
    (folder / "amplifier.dat").rename(folder / "day1.dat")
    (folder / "day1.res.1").write_text("10\n")
    (folder / "day1.clu.1").write_text("1\n2\n")
    assert [found.format for found in find_sessions([folder])] == ["cellexplorer"]
    (recording,) = read(folder).recordings
    assert (recording.data.shape, recording.timing.rate, recording.gain) == (
        (200, 96),
        own.timing.rate,
        0.195,
    )


@pytest.mark.parametrize("way", ["day.rhd", "day.rhs", "signal", "channel"])
def test_every_way_of_saving_gives_the_same(way, tmp_path):
    path = tmp_path / "info.rhd"
    if way.startswith("day"):
        path = write_file(tmp_path / way)
    else:
        path.write_bytes(header([*ELECTRODES, ("DIGITAL-IN-03", 4, 3)]))
        files = {"amplifier": VALUES, "digitalin": WORD}
        if way == "channel":
            files = {f"amp-{name}": VALUES[:, n] for name, _, n in ELECTRODES} | {
                "board-DIGITAL-IN-03": WORD >> 3
            }
        for name, values in (files | {"time": np.arange(1280, dtype="<i4")}).items():
            values.tofile(tmp_path / f"{name}.dat")
    record = read(tmp_path)
    (recording,) = record.recordings
    np.testing.assert_allclose(scaled(recording), VALUES * 0.195, atol=1e-9)
    np.testing.assert_allclose(scaled(recording), theirs(path), atol=1e-3)
    assert [(one.start.tolist(), one.stop.tolist()) for one in record.events] == [([0.03], [0.035])] * (
        1 + ("rhs" in way)
    )
    assert "rhs" not in way or named(record.events)["A-001_STIM"].kind == "manipulation"


def test_files_that_continue_each_other_are_one_recording(tmp_path):
    write_file(tmp_path / "m_240301_103000.rhd", slice(640))
    write_file(tmp_path / "m_240301_103100.rhd", slice(640, None), first=640)
    write_file(tmp_path / "m_240301_103300.rhd", first=20_000)
    write_file(tmp_path / "m_240301_140000.rhd")
    assert [found.source.name for found in find_sessions([tmp_path])] == [
        "m_240301_103000",
        "m_240301_140000",
    ]
    record = read(tmp_path / "m_240301_103100.rhd")
    (recording,) = record.recordings
    np.testing.assert_allclose(scaled(recording), np.vstack([VALUES] * 2) * 0.195, atol=1e-9)
    np.testing.assert_allclose(recording.timing.intervals(), [[0, 0.064], [1, 1.064]])
    np.testing.assert_allclose(record.events[0].stop, [0.035, 1.035])
    assert record.start_time.isoformat() == "2024-03-01T10:30:00"


def test_a_truncated_file_gets_a_note_or_an_error(tmp_path):
    whole = (path := write_file(tmp_path / "day.rhd")).read_bytes()
    path.write_bytes(whole[:-100])
    assert read(path).recordings[0].timing.n_samples == 1152 and noted(read(path), "day.rhd is truncated")
    for size in (0, 150):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="day.rhd: its header is cut off"):
            read(path)


def test_geometry_comes_from_a_probe_file(tmp_path):
    import probeinterface

    write_file(tmp_path / "day.rhd")
    probe = probeinterface.generate_linear_probe(4, ypitch=25)
    probe.set_device_channel_indices([3, 2, 1, 0])
    probeinterface.write_probeinterface(tmp_path / "probe.json", probe)
    assert [one.y for one in read(tmp_path).channels] == [75, 50, 25, 0]


def test_a_sorting_at_another_rate_is_left_out(tmp_path):
    sort(tmp_path / "kilosort4", write_file(tmp_path / "day.rhd"))
    assert read(tmp_path).units == [] and noted(read(tmp_path), "it gives 30000 Hz")


def test_the_pieces_of_a_merged_session_are_no_sessions(tmp_path):
    (tmp_path / "part1").mkdir()
    write_file(tmp_path / "part1/day.rhd")
    VALUES.tofile(tmp_path / "day1.dat")
    (tmp_path / "day1.xml").write_text("<parameters><acquisitionSystem></acquisitionSystem></parameters>")
    (found,) = find_sessions([tmp_path])
    assert [one.format for one in (found, *found.companions)] == ["cellexplorer", "intan"]
    assert read(tmp_path / "part1").name == "day"
