import re
import shutil

import numpy as np
import pytest
from support.rigs import CREATED, RATE, named, noise, noted, read, scaled, sort, write_probe

from neurojoint.errors import InputError
from neurojoint.ingest.discovery import find_sessions
from neurojoint.simulate import spikeglx
from neurojoint.simulate.spikeglx import sync_wave

# sites, shanks, and each stream's rate and microvolts per bit
SAMPLES = {
    "np1": (384, 1, {"imec0.ap": (30_000, 2.34375)}),
    "np1_3B_ap_lf_nidq": (384, 1, {"imec1.ap": (30_000.3906, 2.34375), "imec1.lf": (2_500.0326, 4.6875)}),
    "np1_subset": (151, 1, {"imec1.ap": (30_000, 2.34375)}),
    "np2_4shank": (384, 4, {"imec0.ap": (30_000, 0.76294)}),
    "np2_2013": (384, 4, {"imec0.ap": (30_000, 3.02734)}),
    "np2_quadbase": (1536, 4, {"imec0.ap": (30_000, 3.02734)}),
    "np2_unfinished": (384, 4, {"imec.ap": (30_000, 0.76294)}),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_real_headers_give_their_facts_and_spikeinterfaces_voltages(sample, data, tmp_path):
    import probeinterface
    from spikeinterface.extractors import read_spikeglx

    for meta in (data / "rigs/spikeglx" / sample).iterdir():
        shutil.copyfile(meta, tmp_path / meta.name)
        n_columns = int(re.search(r"nSavedChans=(\d+)", meta.read_text())[1])
        noise(50, n_columns).tofile((tmp_path / meta.name).with_suffix(".bin"))
    record, (n_sites, n_shanks, streams) = read(tmp_path), SAMPLES[sample]
    assert (len(record.channels), len({channel.group for channel in record.channels})) == (n_sites, n_shanks)
    assert [one.name for one in record.recordings] == list(streams)
    probe = probeinterface.read_spikeglx(next(tmp_path.glob("*.ap.meta")))
    np.testing.assert_array_equal([(one.x, one.y) for one in record.channels], probe.contact_positions)
    assert noted(record, "cut off" if sample == "np2_unfinished" else "truncated")
    for recording, (rate, gain) in zip(record.recordings, streams.values(), strict=True):
        assert recording.timing.rate == pytest.approx(rate, abs=1e-4) and recording.unit == "uV"
        np.testing.assert_allclose(recording.gain, gain, atol=1e-5)
        if sample in ("np2_unfinished", "np2_quadbase"):  # which SpikeInterface cannot read
            expected = noise(50, n_columns)[:, :n_sites] * gain
        else:
            expected = read_spikeglx(tmp_path, stream_id=recording.name).get_traces(return_in_uV=True)
        np.testing.assert_allclose(scaled(recording), expected, rtol=1e-5)
    if "nidq" in sample:
        (analog,) = record.series
        assert (analog.name, analog.unit, analog.timing.rate) == ("XA0", "V", 30_003.0003)
        theirs = read_spikeglx(tmp_path, stream_id="nidq").get_traces(return_in_uV=True)[:, 0]
        np.testing.assert_allclose(1e6 * scaled(analog), theirs, rtol=1e-5)


def test_a_subset_has_the_gains_and_places_of_its_own_channels(tmp_path):
    table = "(0,384)" + "".join(f"({site} 0 0 {250 if site == 101 else 500} 250 1)" for site in range(384))
    write_probe(tmp_path / "m_g0", snsSaveChanSubset="7,100:102,768", **{"~imroTbl": table})
    record = read(tmp_path)
    assert [(one.source_id, one.y) for one in record.channels] == [
        ("7", 60),
        ("100", 1000),
        ("101", 1000),
        ("102", 1020),
    ]
    np.testing.assert_allclose(record.recordings[0].gain, [2.34375, 2.34375, 4.6875, 2.34375])


def test_gates_and_triggers_are_one_recording_with_gaps(tmp_path):
    files = [("m_g0", "t0", 90_000), ("m_g0", "t1", 150_000), ("m_g1", "t0", 300_000)]
    values = [
        write_probe(tmp_path / gate, "imec0", trigger, first=first)[1] for gate, trigger, first in files
    ]
    sort(tmp_path / "m_g0/m_g0_imec0/kilosort4", "D:/joined.bin", [300, 30_300, 60_300])
    for path in (tmp_path, tmp_path / "m_g1", tmp_path / "m_g0/m_g0_imec0"):
        record = read(path)
        (recording,) = record.recordings
        assert (record.name, record.start_time.second) == ("m_g0", 3)
        np.testing.assert_allclose(recording.timing.intervals(), [[0, 1], [2, 3], [7, 8]])
    np.testing.assert_allclose(scaled(recording), np.vstack(values) * 2.34375)
    np.testing.assert_allclose(record.units[0].spike_times, [0.01, 2.01, 7.01])
    np.testing.assert_allclose(record.units[0].observed, record.recorded)
    assert list(named(record.events)["saved"].columns["name"]) == ["g0_t0", "g0_t1", "g1_t0"]


def test_a_gate_of_another_acquisition_is_another_session(tmp_path):
    write_probe(tmp_path / "m_g0", first=30_000)
    write_probe(tmp_path / "m_g1", first=900_000, later=86_400)
    assert [found.source.name for found in find_sessions([tmp_path])] == ["m_g0", "m_g1"]


def test_a_trigger_that_was_cut_off_is_placed_by_the_computers_clock(tmp_path):
    write_probe(tmp_path / "m_g0")
    path, _ = write_probe(tmp_path / "m_g0", trigger="t1", first=300_000)
    meta = path.with_suffix(".meta")
    meta.write_text(re.sub(r"(firstSample|fileSizeBytes|fileTimeSecs)=.*\n", "", meta.read_text()))
    path.write_bytes(path.read_bytes()[:-3])
    record = read(tmp_path)
    assert [(one.timing.times(0, 1)[0], one.timing.n_samples) for one in record.recordings] == [
        (0, RATE),
        (10, RATE - 1),
    ]
    assert noted(record, "cut off within a sample") and noted(record, "not exact")


@pytest.mark.parametrize("keeps_originals", [True, False])
def test_catgt_output_belongs_to_its_run(keeps_originals, tmp_path):
    for trigger, first in (("t0", 3000), ("t1", 63_000)) if keeps_originals else ():
        write_probe(tmp_path / "m_g0", trigger=trigger, first=first)
    path, _ = write_probe(tmp_path / "catgt_m_g0", trigger="tcat", first=3000, seconds=3)
    sort(path.parent / "imec0_ks4", path, [300, 60_300])
    record = read(tmp_path)
    (recording,) = record.recordings
    assert (record.name, recording.name, "tcat" in recording.data.path.name) == (
        "m_g0",
        "imec0.ap",
        not keeps_originals,
    )
    np.testing.assert_allclose(record.units[0].spike_times, [0.01, 2.01])


def test_catgts_edge_times_stand_in_for_a_board_without_samples(tmp_path):
    run = tmp_path / "catgt_m_g0"
    write_probe(run, trigger="tcat", seconds=6, sync=sync_wave)
    spikeglx.write_meta(run / "m_g0_tcat.nidq.bin", spikeglx.board_fields(CREATED), 150_000)
    np.savetxt(run / "m_g0_tcat.nidq.xd_1_3_500.txt", np.arange(6) + 0.31)
    np.savetxt(run / "m_g0_tcat.nidq.xd_1_0_0.txt", [2.51])
    np.testing.assert_allclose(named(read(run).events)["XD0"].start, [2.5], atol=1e-4)


@pytest.mark.parametrize("is_analog", [False, True])
def test_a_board_is_aligned_by_its_sync_input(is_analog, tmp_path):
    write_probe(run := tmp_path / "m_g0", seconds=8, sync=sync_wave)
    times = spikeglx.Crystal(0.03, 5e-4).times(spikeglx.NI_RATE, 8)
    fields = spikeglx.board_fields(CREATED) | ({"syncNiChanType": 1, "syncNiChan": 0} if is_analog else {})
    spikeglx.write_meta(run / "m_g0_t0.nidq.bin", fields, len(times))
    word = (times > 7) << 12 | sync_wave(times) << 3 & -(not is_analog)
    np.column_stack([sync_wave(times) * 20_000 * is_analog, word]).astype("<i2").tofile(
        run / "m_g0_t0.nidq.bin"
    )
    np.testing.assert_allclose(named(read(run).events)["XD12"].start, [7], atol=1e-4)


@pytest.mark.parametrize(
    ("seconds", "sync", "note", "spike"),
    [
        (1.2, lambda times: sync_wave(times + 0.02), "too few sync pulses", 0.03),
        (6, None, "NOT aligned", 0.01),
    ],
)
def test_a_probe_with_few_sync_pulses_or_none_is_said_to_be_so(seconds, sync, note, spike, tmp_path):
    write_probe(tmp_path / "m_g0", seconds=seconds, sync=sync_wave)
    path, _ = write_probe(tmp_path / "m_g0", "imec1", seconds=seconds, sync=sync)
    sort(path.parent, path.name, [300])
    record = read(tmp_path)
    assert noted(record, note) and record.units[0].spike_times == pytest.approx([spike], abs=1e-4)


def test_a_onebox_is_aligned_by_its_last_word(tmp_path):
    write_probe(run := tmp_path / "m_g0", seconds=5, sync=sync_wave)
    times = spikeglx.Crystal(0.01, 0).times(RATE, 5)
    fields = "typeThis=obx obSampRate=30000 nSavedChans=3 snsXaDwSy=1,1,1 obMaxInt=32768 obAiRangeMax=5"
    (run / "m_g0_t0.obx0.obx.meta").write_text(
        "\n".join([*fields.split(), "~snsChanMap=(1,1,1)(XA0;0:0)(XD0;1:1)(SY0;2:2)"])
    )
    columns = [np.full(len(times), 16_384), (times > 4) << 2, sync_wave(times) << 6]
    np.column_stack(columns).astype("<i2").tofile(run / "m_g0_t0.obx0.obx.bin")
    record = read(run)
    np.testing.assert_allclose(named(record.events)["obx0.XD2"].start, [4], atol=1e-4)
    assert (record.series[0].name, scaled(record.series[0])[0]) == ("obx0.XA0", 2.5)


def test_each_sorting_finds_its_probe(tmp_path):
    run = tmp_path / "day" / "m_g0"
    paths = [write_probe(run, f"imec{number}", imSampRate=RATE + number)[0] for number in range(3)]
    sort(paths[0].parent / "ks/sorter_output", "recording.dat", [15_000])
    sort(run / "sorted_imec1", "temp_wh.dat", [15_000])
    sort(tmp_path / "day/kilosort", f"D:\\raw\\{paths[2].name}", [15_000])
    sort(run / "whose", "temp_wh.dat")
    record = read(tmp_path)
    found = {unit.peak_channel: unit.spike_times[0] for unit in record.units}
    assert found == pytest.approx({2: 0.5, 6: 15_000 / 30_001, 10: 15_000 / 30_002}, abs=1e-9)
    assert all(sorting.is_main for sorting in record.sortings) and noted(record, "nothing says which probe")


def test_of_two_sortings_of_a_probe_the_curated_one_is_the_main(tmp_path):
    path, _ = write_probe(tmp_path / "m_g0")
    sort(path.parent / "a", path)
    (sort(path.parent / "b", path) / "cluster_info.tsv").write_text("cluster_id\tgroup\n0\tgood\n")
    assert [(one.name[-1], one.is_main) for one in read(tmp_path).sortings] == [("a", False), ("b", True)]


def test_a_sorter_that_was_given_some_channels_is_matched_by_their_places(tmp_path):
    path, _ = write_probe(tmp_path / "m_g0")
    folder = sort(path.parent / "ks", "recording.dat", peak=1, n_columns=3)
    np.save(folder / "templates.npy", np.load(folder / "templates.npy")[..., :3])
    np.save(folder / "channel_map.npy", np.arange(3))
    assert read(tmp_path).units[0].peak_channel is None
    np.save(folder / "channel_positions.npy", [[27, 0], [11, 20], [43, 20]])
    assert read(tmp_path).units[0].peak_channel == 2


def test_a_flawed_file_costs_its_own_part(tmp_path):
    first, _ = write_probe(tmp_path / "m_g0", userNotes="x")
    second, _ = write_probe(tmp_path / "m_g0", "imec1")
    meta = first.with_suffix(".meta")
    meta.write_bytes(
        meta.read_bytes().replace(b"userNotes=x", b"userNotes=gain=5 \xb5V").replace(b"\n", b"\r\n")
    )
    second.with_suffix(".meta").write_text("nSavedChans=5\n")
    (sort(first.parent / "ks", first) / "spike_times.npy").write_bytes(b"")
    record = read(tmp_path)
    assert record.recordings[0].properties["userNotes"] == "gain=5 µV" and len(record.recordings) == 1
    assert noted(record, "imec1.ap.meta") and noted(record, "spike_times.npy")
    meta.write_text("")
    with pytest.raises(InputError, match=meta.name):
        read(tmp_path)


def test_a_cellexplorer_session_in_a_run_stays_one_and_takes_the_meta(tmp_path):
    path, _ = write_probe(tmp_path / "m_g0", imSampRate=30_000.5)
    sort(path.parent, path.name, [15_000])
    (path.parent / f"{path.stem}.xml").write_text(
        "<parameters><acquisitionSystem><nChannels>5</nChannels></acquisitionSystem></parameters>"
    )
    assert [found.format for found in find_sessions([tmp_path])] == ["cellexplorer"]
    record = read(tmp_path)
    assert (record.recordings[0].gain, record.units[0].spike_times[0]) == (2.34375, 15_000 / 30_000.5)
    assert len(read(tmp_path, "spikeglx").channels) == 4


def test_catgts_edges_of_a_second_digital_word_are_other_lines(tmp_path):
    write_probe(run := tmp_path / "catgt_m_g0", trigger="tcat")
    fields = spikeglx.board_fields(CREATED) | {"nSavedChans": 3, "snsMnMaXaDw": "0,0,1,2"}
    spikeglx.write_meta(run / "m_g0_tcat.nidq.bin", fields, 25_000)
    np.savetxt(run / "m_g0_tcat.nidq.xd_1_0_0.txt", [0.25])
    np.savetxt(run / "m_g0_tcat.nidq.xd_2_0_0.txt", [0.5])
    assert {one.name: one.start.tolist() for one in read(run).events} == {"XD0": [0.25], "XD16": [0.5]}


@pytest.mark.parametrize(
    ("folder", "raw_file"), [("kilosort4", "m_g0_t0.imec1.ap.bin"), ("m_g0_imec1/ks", "temp_wh.dat")]
)
def test_the_sorting_of_an_absent_probe_does_not_go_to_another(folder, raw_file, tmp_path):
    write_probe(run := tmp_path / "m_g0")
    sort(run / folder, raw_file)
    record = read(run)
    assert not record.units and noted(record, "it is of imec1")
