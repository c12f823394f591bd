"""A whole first-generation folder, written to disk and opened by other software."""

import numpy as np
import pynapple
import pynwb
import pytest
import scipy.io
from nwbinspector import Importance, inspect_nwbfile
from support.cicada_folders import CELLS, FRAME_TIMES, PIXELS, metadata, movie, put, rig, suite2p

from neurojoint.cicada import convert_data_to_nwb, streaming
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import nwb as nwb_reader

CONFIG = """
    order: [ConvertAbfToNWB, ConvertCiMovieToNWB, ConvertSuite2pRoisToNWB, ConvertNeuralActivityToNWB]
    CreateNWB:
      session_data_yaml: {keyword: [session_data], keyword_to_exclude: [], extension: [yaml, yml], value: []}
      subject_data_yaml: {keyword: [subject_data], keyword_to_exclude: [], extension: [yaml, yml], value: []}
    ConvertAbfToNWB:
      abf_yaml_file_name: {keyword: [abf], extension: [yaml, yml]}
      abf_file_name: {keyword: [""], extension: [abf]}
    ConvertCiMovieToNWB:
      motion_corrected_file_name: {keyword: [], keyword_to_exclude: [non, avg], extension: [tif, tiff]}
      non_motion_corrected_file_name: {keyword: [non_corrected], extension: [tif]}
      xy_translation_file_name: {keyword: [xy], extension: [npy, mat]}
      yaml_file_name: {keyword: [data], keyword_to_exclude: [default], extension: [yaml]}
      format: {keyword: [], keyword_to_exclude: [], extension: [], value: [FORMAT]}
      ci_sampling_rate: {from_other_converter: ConvertAbfToNWB, value: [sampling_rate_calcium_imaging]}
    ConvertSuite2pRoisToNWB:
      suite2p_dir: {keyword: [suite2p], keyword_to_exclude: [], extension: [], value: []}
    ConvertNeuralActivityToNWB:
      1:
        predictions: {keyword: [GT_epoch_11], dir: [predictions], extension: [npy, mat]}
        threshold_predictions: {value: 0.5}
        segmentation_tool: {value: suite2p}
    ConvertTimeIntervalsToNWB:
      1:
        intervals_data: {keyword: [mvts_categories], extension: [npz], value: shift_twitch}
        name: {value: twitches}
        ci_recording_pause_included: False
    ConvertBehaviorMovieToNWB:
      behavior_movie_file_name: {extension: [avi]}
"""
SCORES = np.random.default_rng(2).random((3, 40))
SHIFTS = np.column_stack([np.arange(40) / 2, -np.arange(40)])


@pytest.fixture(scope="module", params=["external", "tiff"])
def converted(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("written")
    folder = metadata(root / "session")
    rig(
        folder,
        "lfp_channel: 1\npiezo_channels: 1\npiezo_downsampling_hz: 110\nn_imaging_blocks: 2",
        lfp=np.full(65_000, 2.5),
    )
    frames = movie(folder)
    movie(folder, "non_corrected.tif", seed=1)
    suite2p(folder / "suite2p")
    put(folder / "behavior.avi", "")
    (folder / "predictions").mkdir()
    scipy.io.savemat(folder / "predictions" / "GT_epoch_11.mat", {"predictions": SCORES})
    scipy.io.savemat(folder / "xy.mat", {"xshifts": SHIFTS[:, 0], "yshifts": SHIFTS[:, 1]})
    np.savez(folder / "mvts_categories.npz", shift_twitch=np.isin(np.arange(40), [3, 4, 30, 31]))
    config = put(root / "config.yaml", CONFIG.replace("FORMAT", request.param))
    return convert_data_to_nwb(folder, config, root / "out"), folder, frames, request.param


def test_validator_and_inspector(converted):
    assert pynwb.validate(path=converted[0]) == []
    assert (
        list(inspect_nwbfile(converted[0], skip_validate=True, importance_threshold=Importance.CRITICAL))
        == []
    )


def test_movies_and_shifts(converted):
    path, folder, frames, kind = converted
    with pynwb.NWBHDF5IO(path) as io:
        acquisition = io.read().acquisition
        stack = acquisition["CorrectedImageStack"]
        np.testing.assert_array_equal(stack.xy_translation.data, SHIFTS)
        assert stack.original is acquisition["original_ci_movie"]
        for series in (acquisition["motion_corrected_ci_movie"], stack.corrected):
            assert series.dimension[:].tolist() == [17, 12]
            if kind == "tiff":
                np.testing.assert_array_equal(series.data[:], frames, strict=True)
            else:
                assert series.external_file[:].tolist() == [str(folder / "movie.tif")]


def test_pynapple_opens_it(converted):
    file = pynapple.load_file(converted[0])
    np.testing.assert_array_equal(file["raster_dur"].values, (SCORES >= 0.5).T)
    np.testing.assert_allclose(file["raw_traces"].t, FRAME_TIMES)
    np.testing.assert_allclose(file["twitches"].values, [[0.8, 0.9], [5.0, 5.1]])
    spikes = np.load(converted[1] / "suite2p" / "spks.npy")
    np.testing.assert_array_equal(file["spks_suite2p"].values[:], spikes[CELLS].T)
    np.testing.assert_allclose(file["LFP"].values[:], 2.5)


def test_our_reader_reads_it_back(converted):
    path, _, frames, _ = converted
    session = nwb_reader.read(nwb_reader.detect(path.parent, [path.name])[0], Options())
    assert [list(map(tuple, roi.pixels.tolist())) for roi in session.rois] == [PIXELS[cell] for cell in CELLS]
    assert session.planes[0].shape == (12, 17) and session.subject.name == "0123"
    traces = {trace.name: trace for trace in session.traces}
    assert {name: trace.kind for name, trace in traces.items()} == {
        "raw_traces": "fluorescence",
        "raw_traces_wo": "fluorescence",
        "spks_suite2p": "deconvolved",
        "raster_dur": "raster",
    }
    np.testing.assert_allclose(traces["raster_dur"].timing.times(), FRAME_TIMES)
    np.testing.assert_allclose(np.asarray(traces["raw_traces_wo"].data)[:, 1], frames[:, 3, 3])
    series = {series.name: series for series in session.series}
    assert series["piezo_0"].timing.rate == pytest.approx(110) and series["LFP"].unit == "V"
    invalid = next(events for events in session.events if events.kind == "invalid")
    assert (invalid.start.tolist(), invalid.stop.tolist()) == ([2.4], [4.0])


def test_looking_at_streamed_data_does_not_use_it_up(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1)
    values = np.arange(3 * 2**18).reshape(3, 2**9, 2**9)
    streamed = streaming.Streamed(lambda first, stop: values[first:stop], values.shape, values.dtype)
    assert len(list(streamed)) == 3
    np.testing.assert_array_equal(streamed[1:, 2], values[1:, 2])
    np.testing.assert_array_equal(streamed[-1, values[0] < 5], values[-1, values[0] < 5])
    np.testing.assert_array_equal(np.concatenate([next(streamed).data for _ in range(3)]), values)
