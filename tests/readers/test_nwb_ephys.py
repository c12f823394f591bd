"""Voltage series and units in the forms that the public files lack."""

import h5py
import numpy as np
import pynwb
import pytest
from hdmf.backends.hdf5 import H5DataIO
from pynwb.ecephys import LFP, ElectricalSeries, FilteredEphys
from support.nwb_files import new_file, noted, read, replace_dataset, save, whole

from neurojoint.errors import InputError
from neurojoint.records import FileArray

SAMPLES = np.arange(200, dtype=np.int16).reshape(100, 2)


def voltage(file, name="raw", data=SAMPLES, electrodes=(3, 1), **arguments):
    if "timestamps" not in arguments:
        arguments.setdefault("rate", 30_000.0)
    arguments.setdefault("conversion", 1.95e-7)
    region = file.create_electrode_table_region(list(electrodes), "some")
    return ElectricalSeries(name=name, data=data, electrodes=region, **arguments)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "session.nwb"


def test_scale_subset_and_start(path):
    file = new_file(4)
    file.add_acquisition(voltage(file, offset=-0.002, channel_conversion=[1.0, 2.5], starting_time=7.0))
    (recording,) = read(save(file, path)).recordings
    assert isinstance(recording.data, FileArray) and recording.data.path == path
    assert (recording.kind, recording.unit, list(recording.channels)) == ("wideband", "uV", [3, 1])
    np.testing.assert_allclose(
        whole(recording.data) * recording.gain + recording.offset, SAMPLES * [0.195, 0.4875] - 2000
    )
    np.testing.assert_allclose(recording.timing.times(), 7 + np.arange(100) / 30_000)
    assert read(path, uv_per_unit=2.0).recordings[0].gain == 2


def test_timestamps_with_a_gap_and_irregular_ones(path):
    times = np.r_[np.arange(60), 1000 + np.arange(40)] / 20_000
    file = new_file(4)
    file.add_acquisition(voltage(file, "paused", timestamps=times))
    file.add_acquisition(
        voltage(file, "irregular", timestamps=np.cumsum(np.random.default_rng(0).random(100)))
    )
    session = read(save(file, path))
    (recording,), (series,) = session.recordings, session.series
    assert recording.timing.rate == pytest.approx(20_000) and len(recording.timing.segments) == 2
    np.testing.assert_allclose(recording.timing.times(), times, atol=1e-12)
    assert (series.name, series.gain) == ("irregular", 0.195) and noted(session, "no steady sampling rate")


def test_wideband_is_told_from_lfp_and_from_filtered_bands(path):
    file = new_file(4)
    for name, rate in {
        "ElectricalSeriesAP": 30e3,
        "ElectricalSeriesLF": 2500.0,
        "slow": 1e3,
        "half": 5e3,
    }.items():
        file.add_acquisition(voltage(file, name, rate=rate))
    file.add_acquisition(voltage(file, "spikes", filtering="High-pass 4-pole Bessel filter at 500 Hz"))
    file.add_acquisition(voltage(file, "wide", filtering="Band-pass 0.1-7500 Hz"))
    module = file.create_processing_module("ecephys", "d")
    module.add(LFP()).add_electrical_series(voltage(file, "fast", rate=5000.0))
    module.add(FilteredEphys()).add_electrical_series(voltage(file, "theta", rate=1250.0))
    session = read(save(file, path))
    assert {recording.name: recording.kind for recording in session.recordings} == {
        "ElectricalSeriesLF": "lfp",
        "slow": "lfp",
        "fast": "lfp",
        "half": "wideband",
        "wide": "wideband",
    }
    assert {series.name for series in session.series} == {"ElectricalSeriesAP", "spikes", "theta"}


def test_transposed_and_single_channel_series(path):
    file = new_file(4)
    file.add_acquisition(voltage(file, "a"))
    file.add_acquisition(voltage(file, "b", SAMPLES[:, 1], electrodes=[2]))
    file.add_acquisition(voltage(file, "c", H5DataIO(SAMPLES[:, 1], compression="gzip"), electrodes=[2]))
    replace_dataset(save(file, path), "acquisition/a/data", SAMPLES.T)
    transposed, plain, compressed = read(path).recordings
    np.testing.assert_array_equal(whole(transposed.data), SAMPLES, strict=True)
    np.testing.assert_array_equal(whole(plain.data), SAMPLES[:, 1:], strict=True)
    np.testing.assert_array_equal(whole(compressed.data), SAMPLES[:, 1:], strict=True)


@pytest.mark.parametrize("linked", ["/data", ""])
def test_external_links(path, linked):
    for target in (path.with_name("raw.h5"), path):
        file = new_file(4)
        file.add_acquisition(voltage(file, "raw" if target == path else "other"))
        save(file, target)
    with h5py.File(path, "r+") as file:
        del file[f"acquisition/raw{linked}"]
        file[f"acquisition/raw{linked}"] = h5py.ExternalLink("raw.h5", f"/acquisition/other{linked}")
    (recording,) = read(path).recordings
    assert (recording.data.path, list(recording.channels)) == (path.with_name("raw.h5"), [3, 1])
    np.testing.assert_array_equal(whole(recording.data), SAMPLES)
    path.with_name("raw.h5").unlink()
    session = read(path)
    assert not session.recordings and noted(session, "raw.h5", "missing")
    assert [raw.path for raw in session.raw_files] == [path.with_name("raw.h5")]


def test_a_conversion_of_zero_gives_no_unit(path):
    file = new_file(4)
    file.add_acquisition(voltage(file, conversion=0.0))
    session = read(save(file, path))
    assert session.recordings[0].unit == "unknown" and noted(session, "uv_per_unit")


def units_file(path):
    file = new_file(4)
    file.units = pynwb.misc.Units(name="units", electrode_table=file.electrodes, waveform_rate=30_000.0)
    file.add_unit_column("amplitudes", "d", index=True)
    file.add_unit_column("quality", "d")
    file.add_unit_column("acg", "d")
    waveform = np.outer([0, -1, 0.5], [20e-6, 90e-6])
    shared = {"electrodes": [1, 2], "waveform_mean": waveform, "acg": [1.0, 2.0, 3.0]}
    file.add_unit(
        id=7,
        spike_times=[2.5, 1.5],
        amplitudes=[9.0, 8.0],
        obs_intervals=[[0.0, 2], [2.25, 3]],
        quality="gut ✓",
        **shared,
    )
    file.add_unit(id=3, spike_times=[], amplitudes=[], obs_intervals=[[1.0, 2]], quality="", **shared)
    return save(file, path)


def test_units(path):
    first, silent = read(units_file(path)).units
    assert (first.source_id, first.peak_channel, first.group, silent.source_id) == ("7", 2, "shank", "3")
    assert first.observed.tolist() == [[0, 2], [2.25, 3]] and len(silent.spike_times) == 0
    assert list(first.spike_features["amplitudes"]) == [9, 8]
    assert first.properties["quality"] == "gut ✓" and "quality" not in silent.properties
    assert list(first.properties["acg"]) == [1, 2, 3]
    np.testing.assert_allclose(first.waveforms[0].mean[1], [-20, -90])
    assert (first.waveforms[0].rate, list(first.waveforms[0].channels)) == (30_000, [1, 2])


@pytest.mark.parametrize(("column", "values"), [("max_electrode", [1, 3]), ("peak_channel_id", [11, 13])])
def test_a_column_can_name_the_peak_electrode(path, column, values):
    replace_dataset(units_file(path), f"units/{column}", values)
    assert [unit.peak_channel for unit in read(path).units] == [1, 3]


def test_waveforms_that_cannot_be_volts(path):
    replace_dataset(units_file(path), "units/waveform_mean", np.full((2, 3), -80.0))
    session = read(path)
    waveform = session.units[0].waveforms[0]
    assert (waveform.unit, waveform.mean[0]) == ("unknown", -80) and noted(session, "cannot be volts")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("spike_times_index", [2, 5]),
        ("spike_times_index", [2, 1]),
        ("spike_times_index", [2]),
    ],
)
def test_inconsistent_tables_fail_the_session(path, name, values):
    replace_dataset(units_file(path), f"units/{name}", values)
    with pytest.raises(InputError, match=name.removesuffix("_index")):
        read(path)


def test_a_damaged_chunk_fails_the_session(path):
    units_file(path)
    with h5py.File(path, "r+") as file:
        del file["units/spike_times"]
        chunk = file.create_dataset(
            "units/spike_times", data=[1.5, 2.5], compression="gzip"
        ).id.get_chunk_info(0)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(b"\xff" * chunk.size)
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


def test_only_a_high_low_corner_rules_out_lfp(path):
    wide = [
        "0.1 Hz high-pass and 7500 Hz low-pass",
        "High-pass 1 Hz and low-pass at 7.5 kHz",
        "1 Hz highpass / 7,500 Hz lowpass",
        "no high-pass; low-pass at 7500 Hz",
        "bandpass 1-7500 Hz",
        "bandpass between 1 and 7500 Hz",
        "band-pass from DC to 7500 Hz",
    ]
    spike_band = ["300 Hz high-pass", "300-6000 Hz bandpass, 60 Hz notch", "Bandpass [300, 6000] Hz"]
    file = new_file(4)
    for index, filtering in enumerate(wide + spike_band):
        file.add_acquisition(voltage(file, f"series{index}", filtering=filtering))
    session = read(save(file, path))
    assert [recording.properties["filtering"] for recording in session.recordings] == wide
    assert [series.properties["filtering"] for series in session.series] == spike_band
