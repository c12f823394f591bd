import numpy as np
import pyabf
import pytest
from support.cicada_folders import FRAME_TIMES, RATE, build, metadata, movie, pulses, put, rig

from neurojoint.cicada import abf as abf_module
from neurojoint.cicada.abf import AbfFile
from neurojoint.errors import InputError
from neurojoint.simulate.cicada import write_abf

TIME = np.arange(int(6.5 * RATE)) / RATE
CM_PER_PULSE = 2 * np.pi * 1.75 / 500
REAL = ["16d22006_kim_gapfree", "invalidDate-abf1", "pclamp11_4ch", "pclamp11_4ch_abf1", "test_0001"]


@pytest.fixture
def folder(tmp_path):
    return metadata(tmp_path / "session")


@pytest.mark.parametrize("name", REAL)
def test_real_files_give_pyabfs_values_and_no_frames(data, folder, name):
    (folder / "real.abf").symlink_to(data / "imaging" / "abf" / f"{name}.abf")
    reference = pyabf.ABF(str(folder / "real.abf"))
    for channel in reference.channelList:
        put(folder / "abf.yaml", f"frames_channel: {channel}\nlfp_channel: {channel}")
        nwb, notes = build(folder)
        reference.setSweep(0, channel)
        lfp = nwb.acquisition["LFP"]
        np.testing.assert_allclose(lfp.data[:], reference.sweepY, rtol=1e-6)
        assert (lfp.rate, lfp.unit) == (reference.dataRate, reference.adcUnits[channel])
        assert "ci_frames" not in nwb.acquisition and "no regular frame pulses" in notes
        assert ("only the first was used" in notes) == (reference.sweepCount > 1)


def test_frames_pauses_and_rate(folder):
    rig(folder)
    movie(folder)
    nwb, _ = build(folder)
    frames = nwb.acquisition["ci_frames"]
    np.testing.assert_allclose(frames.timestamps, FRAME_TIMES)
    np.testing.assert_array_equal(frames.data, np.rint(FRAME_TIMES * RATE) - 1000)
    assert nwb.intervals["ci_recording_on_pause"].to_dataframe().values.tolist() == [[2.4, 4.0, 19, 20]]
    assert nwb.invalid_times.to_dataframe().values.tolist() == [[2.4, 4.0]]
    assert nwb.imaging_planes["my_imgpln"].imaging_rate == pytest.approx(10)
    np.testing.assert_allclose(nwb.acquisition["motion_corrected_ci_movie"].timestamps, FRAME_TIMES)


def test_jitter_is_no_pause_and_fused_segments_have_none(folder):
    rig(folder, times=0.5 + np.arange(40) / 10 + np.random.default_rng(0).uniform(0, 0.003, 40))
    assert build(folder)[0].invalid_times is None
    rig(folder)
    config = """
        ConvertAbfToNWB:
          abf_file_name: {extension: abf}
          abf_yaml_file_name: {keyword: abf, extension: yaml}
          fusion_movie_segments: {value: true}
    """
    nwb, _ = build(folder, config)
    assert nwb.invalid_times is None and not nwb.intervals and len(nwb.acquisition["ci_frames"].data) == 40


@pytest.mark.parametrize(
    ("n_frames", "times"), [(41, FRAME_TIMES), (20, FRAME_TIMES), (40, [*FRAME_TIMES, 1.02])]
)
def test_frame_times_are_not_made_up(folder, n_frames, times):
    rig(folder, times=times)
    movie(folder, n_frames=n_frames)
    with pytest.raises(
        InputError, match=f"{n_frames} frames, but the ABF file has {len(times)} frame pulses"
    ):
        build(folder)


def test_spare_pulses_are_noted(folder):
    rig(folder)
    movie(folder, n_frames=39)
    nwb, notes = build(folder)
    np.testing.assert_allclose(nwb.acquisition["motion_corrected_ci_movie"].timestamps, FRAME_TIMES[:39])
    assert "taken to be the first 39" in notes


@pytest.mark.parametrize("rate", [1000, 300])
def test_downsampling_keeps_slow_waves_in_place_and_removes_fast_ones(folder, monkeypatch, rate):
    monkeypatch.setattr(abf_module, "BLOCK_SAMPLES", 7001)
    signal = np.sin(2 * np.pi * 8 * TIME) + np.sin(2 * np.pi * 0.55 * rate * TIME)
    rig(folder, f"lfp_channel: 1\nlfp_downsampling_hz: {rate}\npiezo_channels: [1]\noffset: -2", lfp=signal)
    nwb, _ = build(folder)
    lfp = nwb.acquisition["LFP"]
    assert (lfp.rate, lfp.starting_time, lfp.unit, lfp.conversion, len(lfp.data)) == (
        rate,
        0,
        "V",
        1,
        6.5 * rate,
    )
    expected = np.sin(2 * np.pi * 8 * np.arange(len(lfp.data)) / rate) - 2
    np.testing.assert_allclose(lfp.data[25:-25], expected[25:-25], atol=1e-3)
    np.testing.assert_allclose(nwb.acquisition["piezo_0"].data[:], signal - 2, atol=2e-4)


def test_rises_do_not_depend_on_blocks(tmp_path, monkeypatch):
    high = np.random.default_rng(0).random(500) < 0.5
    write_abf(tmp_path / "a.abf", {"a": high * 5.0, "b": high * 0.0, "c": high * 0.0}, 30_000)
    monkeypatch.setattr(abf_module, "BLOCK_SAMPLES", 7)
    abf = AbfFile(tmp_path / "a.abf")
    assert abf.rises(0, 1).tolist() == [i for i in range(1, 500) if high[i] and not high[i - 1]]
    assert abf.rate == 30_000


def test_cameras_time_their_movies(folder):
    times = 0.2 + np.arange(100) / 20
    cameras = {"IN 5": pulses(times), "23109588": pulses(times + 0.01, height=0.2)}
    rig(folder, "behavior_adc_names: [22983298, 23109588, 7]", **cameras)
    for camera in (22983298, 23109588):
        put(folder / f"behavior_{camera}.avi", "")
    nwb, notes = build(folder)
    np.testing.assert_allclose(nwb.acquisition["cam_22983298"].timestamps, times[:-2])
    np.testing.assert_allclose(nwb.acquisition["behavior_cam_23109588"].timestamps, times[:-2] + 0.01)
    assert nwb.acquisition["behavior_cam_22983298"].external_file == [str(folder / "behavior_22983298.avi")]
    assert "Camera 7 has no frame times" in notes


def test_speed_and_position(folder):
    cm = np.interp(TIME, [0, 1, 3, 5, 6.5], [0.001, 0.001, 8, 4, 4])  # 4 cm/s forward, then 2 cm/s back
    wheel = {name: 5.0 * ((cm / CM_PER_PULSE - lag) % 1 < 0.5) for name, lag in (("run", 0), ("way", 0.25))}
    rig(folder, "run_channel: 1", **wheel)
    speed = build(folder)[0].acquisition["running_speed"].data
    np.testing.assert_allclose(speed[[2, 10, 25, 38]], [0, 4, 2, 0], rtol=0.02)
    rig(folder, "run_channel: 1\ndirection_channel: 2\nbelt_length: 7\npiezo_channels: 1", **wheel)
    behavior = build(folder)[0].processing["behavior"]
    error = behavior["Position"]["mouse_position"].data - np.interp(FRAME_TIMES, TIME, cm)
    assert np.abs((error + 3.5) % 7 - 3.5).max() < 2 * CM_PER_PULSE
    series = behavior["BehavioralTimeSeries"].time_series
    assert set(series) == {"piezo_0", "SpeedSignal", "running_speed_by_frame", "PositionSignal"}
    assert series["SpeedSignal"].data[2000] == pytest.approx(4, rel=0.02) and series["piezo_0"].rate == 1000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("lfp_channel: 0", "frames_channel is missing"),
        ("frames_channel: 3", r"frames_channel is '3'.*\(0 to 0\)"),
        ("frames_channel: 0\nlfp_channel: 0\nlfp_downsampling_hz: 1,000", "lfp_downsampling_hz is '1,000'"),
    ],
)
def test_wrong_settings(folder, settings, message):
    rig(folder)
    put(folder / "abf.yaml", settings)
    with pytest.raises(InputError, match=rf"abf\.yaml: {message}"):
        build(folder)


@pytest.mark.parametrize("size", [0, 100, 20_000])
def test_a_truncated_file(folder, size):
    rig(folder)
    (folder / "rig.abf").write_bytes((folder / "rig.abf").read_bytes()[:size])
    with pytest.raises(InputError, match=r"rig\.abf"):
        build(folder)
