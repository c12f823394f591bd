"""ROIs, traces and movies: standard files, and the three layouts that CICADA has written."""

import h5py
import numpy as np
import pynwb
import pytest
from pynwb.behavior import BehavioralTimeSeries, Position, SpatialSeries
from pynwb.image import ImageSeries
from pynwb.ophys import DfOverF, Fluorescence, ImageSegmentation, TwoPhotonSeries
from support.nwb_files import add_plane, new_file, noted, read, replace_dataset, save, whole

from neurojoint.ingest.readers.nwb import hdf

SHAPE = (6, 9)
PIXELS = [[(1, 2), (1, 3)], [(4, 0)], [(0, 5), (5, 1)]]  # row, column
ABF_RATE = 1000
PULSES = np.r_[np.arange(10), 30 + np.arange(10)] * 100 + 250  # ABF samples, with a pause
FRAME_TIMES = PULSES / ABF_RATE
TRACES = np.random.default_rng(0).uniform(10, 20, (20, 3))
RASTER = (TRACES > 15).astype(np.int8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "session.nwb"


def add_rois(
    file, plane, container="ImageSegmentation", name="cells", pixels=PIXELS, images=True, x_is_row=True
):
    module = file.processing.get("ophys") or file.create_processing_module("ophys", "d")
    table = module.add(ImageSegmentation(name=container)).create_plane_segmentation("d", plane, name)
    for points in pixels:
        masks = {"pixel_mask": [(*(point if x_is_row else point[::-1]), 1.0) for point in points]}
        if images:
            masks["image_mask"] = np.zeros(SHAPE)
            masks["image_mask"][tuple(np.transpose(points))] = 1
        table.add_roi(**masks)
    return table


def add_movie(file, plane, name="movie", dimension=SHAPE):
    source = {"external_file": ["movie.tif"], "format": "external", "starting_frame": [0], "num_samples": 20}
    file.add_acquisition(
        TwoPhotonSeries(name=name, imaging_plane=plane, dimension=dimension, rate=8.0, **source)
    )


def cicada_file(path, generation, images=True, pulses=True):
    """Generation A is that of 2019, B that of PyCICADA 1.0.9, and C the later one."""
    file = new_file()
    plane = add_plane(file, "my_imgpln", "2P_device", rate=8.0)
    add_movie(file, plane, "motion_corrected_ci_movie", SHAPE[::-1])
    container = "segmentation_suite2p" if generation == "A" else "all_cells"
    table = add_rois(file, plane, container, "my_plane_seg", images=images, x_is_row=generation != "B")
    series = {"raw_traces": TRACES, "raster_dur" if generation == "A" else "raster dur v26": RASTER}
    series["spks_suite2p"] = TRACES / 2
    fluorescence = file.processing["ophys"].add(Fluorescence(name="fluorescence_x"))
    for name, values in series.items():
        numbered = not pulses or (generation != "C" and "raster" not in name)
        fluorescence.create_roi_response_series(
            name=name,
            data=values,
            unit="lumens",
            rois=table.create_roi_table_region("all", [0, 1, 2]),
            timestamps=np.arange(20.0) if numbered else FRAME_TIMES,
        )
    if pulses:
        file.add_acquisition(
            pynwb.TimeSeries(name="ci_frames", data=PULSES - 7, unit="s", timestamps=FRAME_TIMES)
        )
    _add_signals(file, generation)
    save(file, path)
    prefix = "processing/ophys/fluorescence_x"
    replace_dataset(path, f"{prefix}/raw_traces/control", np.uint8([0, 1, 0]))
    replace_dataset(
        path, f"{prefix}/raw_traces/control_description", ["pyramidal", "interneuron", "pyramidal"]
    )
    for name, values in series.items() if generation != "C" else ():
        replace_dataset(path, f"{prefix}/{name}/data", values.T)
    if generation == "A" and pulses:
        replace_dataset(path, "acquisition/ci_frames/data", np.isin(np.arange(4500), PULSES))
    return path


def _add_signals(file, generation):
    file.add_acquisition(pynwb.TimeSeries(name="cam_22983298", data=[1, 2], unit="s", timestamps=[0.3, 0.36]))
    source = {"external_file": ["D:\\cam.avi"], "format": "external", "starting_frame": [0], "num_samples": 2}
    file.add_acquisition(ImageSeries(name="behavior_cam_22983298", rate=20.0, **source))
    if generation != "C":
        milliseconds = np.arange(45) * 100.0
        file.add_acquisition(
            pynwb.TimeSeries(
                name="LFP", data=np.ones(45), unit="s", conversion=0.001, timestamps=milliseconds
            )
        )
        return
    module = file.create_processing_module("behavior", "d")
    module.add(BehavioralTimeSeries(pynwb.TimeSeries(name="piezo_0", data=np.ones(225), unit="V", rate=20.0)))
    module.add(Position(SpatialSeries(name="mouse_position", data=np.arange(20.0), timestamps=FRAME_TIMES)))


def pixels_of(session):
    return [sorted(map(tuple, roi.pixels.tolist())) for roi in session.rois]


@pytest.mark.parametrize("images", [True, False])
@pytest.mark.parametrize("generation", "ABC")
def test_cicada(path, generation, images):
    session = read(cicada_file(path, generation, images))
    assert pixels_of(session) == PIXELS and session.planes[0].shape == SHAPE
    assert [roi.cell_type for roi in session.rois] == ["pyramidal", "interneuron", "pyramidal"]
    traces = {one.kind: one for one in session.traces}
    for kind, values in {"fluorescence": TRACES, "raster": RASTER, "deconvolved": TRACES / 2}.items():
        np.testing.assert_array_equal(traces[kind].data, values)
        np.testing.assert_array_equal(traces[kind].timing.times(), FRAME_TIMES)
    camera, movie = session.movies
    np.testing.assert_array_equal(movie.timing.times(), FRAME_TIMES)
    assert (movie.files, movie.plane) == ([path.with_name("movie.tif")], 0)
    assert (str(camera.files[0]), list(camera.timing.times())) == ("D:\\cam.avi", [0.3, 0.36])
    series = {one.name: one for one in session.series}
    np.testing.assert_array_equal(series["ci_frames"].timing.times(), FRAME_TIMES)
    if generation == "C":
        assert series["piezo_0"].timing.rate == ABF_RATE / 20
        assert (session.positions[0].unit, session.positions[0].data[-1, 0]) == ("cm", 19)
    else:
        assert (series["LFP"].timing.times()[-1], series["LFP"].gain, series["LFP"].unit) == (
            4.4,
            1,
            "unknown",
        )


def test_first_generation_with_a_timestamp_for_every_abf_sample(path):
    replace_dataset(cicada_file(path, "A"), "acquisition/ci_frames/timestamps", np.arange(4500) / ABF_RATE)
    for traces in read(path).traces:
        np.testing.assert_array_equal(traces.timing.times(), FRAME_TIMES)


def test_a_true_piezo_rate_is_left_alone(path):
    with h5py.File(cicada_file(path, "C"), "r+") as file:
        file["processing/behavior/BehavioralTimeSeries/piezo_0/starting_time"].attrs["rate"] = 50.0
    session = read(path)
    assert session.series[-1].timing.rate == 50 and not noted(session, "decimation")


@pytest.mark.parametrize(("rate", "n_samples"), [(25.0, 300), (10.0, 200), (20.5, 225)])
def test_a_piezo_rate_stays_unless_a_step_explains_the_length(path, rate, n_samples):
    piezo = "processing/behavior/BehavioralTimeSeries/piezo_0"
    replace_dataset(cicada_file(path, "C"), f"{piezo}/data", np.ones(n_samples))
    with h5py.File(path, "r+") as file:
        file[f"{piezo}/starting_time"].attrs["rate"] = rate
    session = read(path)
    assert session.series[-1].timing.rate == rate and noted(session, "keeps the file's", "decimation")


def test_frame_numbers_without_pulses_take_the_planes_rate(path):
    session = read(cicada_file(path, "B", pulses=False))
    assert {traces.timing.rate for traces in session.traces} == {8} and noted(
        session, "frame numbers", "8 Hz"
    )


@pytest.mark.parametrize("block_bytes", [100, 1 << 20])
def test_blank_frames_and_a_short_raster(path, monkeypatch, block_bytes):
    monkeypatch.setattr(hdf, "BLOCK_BYTES", block_bytes)
    prefix = "processing/ophys/fluorescence_x"
    replace_dataset(
        cicada_file(path, "B"), f"{prefix}/raw_traces/data", np.insert(TRACES, [10] * 5, 0, axis=0).T
    )
    replace_dataset(path, f"{prefix}/raster dur v26/data", RASTER[:17].T)
    replace_dataset(path, f"{prefix}/spks_suite2p/data", np.full((3, 23), 2.0))
    session = read(path)
    raster, raw, too_long = session.traces
    np.testing.assert_array_equal(whole(raw.data), TRACES)
    np.testing.assert_array_equal(raw.timing.times(), FRAME_TIMES)
    np.testing.assert_array_equal(raster.timing.times(), FRAME_TIMES[:17])
    assert not too_long.timing.known
    assert (
        noted(session, "5 blank frames")
        and noted(session, "17 samples for 20")
        and noted(session, "23 samples")
    )


@pytest.mark.parametrize(
    ("x_is_row", "pixels"), [(True, [[(1, 2)]]), (True, [[(1, 8)]]), (False, [[(1, 8)]])]
)
def test_pixel_masks_follow_the_frame_where_it_decides(path, x_is_row, pixels):
    file = new_file()
    plane = add_plane(file)
    add_movie(file, plane)
    add_rois(file, plane, pixels=pixels, images=False, x_is_row=x_is_row)
    session = read(save(file, path))
    assert pixels_of(session) == pixels and noted(session, "as the row" if x_is_row else "as the column")


def test_several_planes_subsets_kinds_and_scale(path):
    file = new_file()
    add_rois(file, add_plane(file, "deep"), "first")
    table = add_rois(file, add_plane(file, "shallow"), "second")
    table.add_column("iscell", "d", data=np.array([[1, 0.9], [0, 0.2], [1, 0.7]]))
    for container, values, scale in ((Fluorescence, TRACES, 2.0), (DfOverF, TRACES, 1.0)):
        file.processing["ophys"].add(container()).create_roi_response_series(
            name="series",
            data=values[:, :2],
            unit="a.u.",
            conversion=scale,
            rois=table.create_roi_table_region("two", [2, 0]),
            rate=10.0,
        )
    file.processing["ophys"]["Fluorescence"].create_roi_response_series(
        name="active", data=RASTER * 1.0, unit="a.u.", rois=table.create_roi_table_region("all"), rate=10.0
    )
    session = read(save(file, path))
    traces = {one.name: one for one in session.traces}
    assert {name: one.kind for name, one in traces.items()} == {
        "DfOverF/series": "dff",
        "Fluorescence/series": "fluorescence",
        "active": "raster",
    }
    assert list(traces["DfOverF/series"].rois) == [5, 3]
    np.testing.assert_array_equal(traces["Fluorescence/series"].data, 2 * TRACES[:, :2])
    assert [(roi.plane, roi.is_cell) for roi in session.rois[2:5]] == [(0, None), (1, True), (1, False)]
    assert session.rois[3].properties == {"cell_probability": 0.9}


def test_volumes_are_projected(path):
    file = new_file()
    module = file.create_processing_module("ophys", "d")
    table = module.add(ImageSegmentation()).create_plane_segmentation("d", add_plane(file), "cells")
    table.add_roi(voxel_mask=[(1, 2, 3, 0.25), (1, 2, 4, 0.5), (2, 2, 4, 0.125)])
    (roi,) = read(save(file, path)).rois
    assert (roi.pixels.tolist(), list(roi.weights)) == ([[1, 2], [2, 2]], [0.5, 0.125])
    assert roi.properties == {"z_min": 3, "z_max": 4}
