import numpy as np
import pytest
import roifile
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from support.cicada_folders import CELLS, PIXELS, SHAPE, build, mask_pixels, metadata, movie, put, suite2p

from neurojoint.cicada import outlines
from neurojoint.cicada.tiff import TiffMovie
from neurojoint.errors import InputError

TYPED = """
    ConvertCellTypeToNWB:
      cell_type_predictions_file: {keyword: types, extension: npy}
      cell_type_config_file: {keyword: types, extension: yaml}
    ConvertSuite2pRoisToNWB:
      suite2p_dir: {keyword: suite2p}
      data_id: {value: INs}
      cell_type_codes: &codes {from_other_converter: ConvertCellTypeToNWB, value: cell_type_codes}
      cell_type_names: &names {from_other_converter: ConvertCellTypeToNWB, value: cell_type_names}
      cell_type_codes_to_remove: {value: [REMOVED, 9]}
    ConvertNeuralActivityToNWB:
      data_id: {value: INs}
      predictions: {keyword: scores, extension: npy}
      predictions_keyword: {value: v26_5}
      cell_type_codes: *codes
      cell_type_names: *names
      cell_type_codes_to_remove: {value: [0]}
"""


@pytest.fixture
def folder(tmp_path):
    return metadata(tmp_path / "session", "imaging_rate: 8\n")


def read_all(path):
    movie = TiffMovie(path)
    try:
        return np.concatenate([movie.read(0, 2), movie.read(2, movie.n_frames)])
    finally:
        movie.close()


@pytest.mark.parametrize(
    "options",
    [{}, {"bigtiff": True}, {"compression": "zlib"}, {"metadata": None}, {"ome": True}, {"imagej": True},
     {"imagej": True, "truncate": True, "byteorder": ">"}, {"truncate": True}],
)  # fmt: skip
def test_kinds_of_tiff_whole_and_cut_short(tmp_path, options):
    frames = np.random.default_rng(0).integers(0, 999, (9, 20, 30), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", frames, **options)
    np.testing.assert_array_equal(read_all(tmp_path / "a.tif"), frames)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:6000])
    with pytest.raises(InputError, match=r"cut\.tif"):
        read_all(tmp_path / "cut.tif")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}])
def test_two_channels_are_not_taken_for_frames(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 2, 8, 9), np.uint16), **options)
    with pytest.raises(InputError, match="interleaves"):
        TiffMovie(tmp_path / "a.tif")


def test_a_movie_without_times_is_refused(tmp_path):
    movie(metadata(tmp_path))
    with pytest.raises(InputError, match=r"movie\.tif: its frames have no times.*imaging_rate"):
        build(tmp_path)


@pytest.mark.parametrize(
    ("tiff", "rois"),
    [("fissa/images/AVG_A01.tif", "fissa/rois.zip"), ("sima/example.tif", "sima/imageJ_ROIs.zip")],
)
def test_real_imagej_rois_on_real_movies(data, folder, tiff, rois):
    (folder / "movie.tif").symlink_to(data / "imaging" / tiff)
    (folder / "rois.zip").symlink_to(data / "imaging" / rois)
    frames, drawn = tifffile.imread(folder / "movie.tif"), roifile.roiread(folder / "rois.zip")
    ophys = build(folder)[0].processing["ophys"]
    table = ophys["imagej"]["my_plane_seg"]
    assert table["source_roi"][:] == [roi.name for roi in drawn]
    centers = np.indices(frames.shape[1:]).reshape(2, -1).T[:, ::-1] + 0.5
    for index, roi in enumerate(drawn):
        mask = table["image_mask"].data[index].astype(bool)
        # A centre that lies on an edge may go either way.
        near = [Polygon(roi.coordinates()).contains_points(centers + [dx, 0]) for dx in (-1e-6, 1e-6)]
        assert ((near[0] & near[1]) <= mask.ravel()).all() and (mask.ravel() <= (near[0] | near[1])).all()
        traces = ophys["fluorescence_imagej"]["raw_traces"].data
        np.testing.assert_allclose(traces[:, index], frames[:, mask].mean(axis=1), rtol=1e-6)


def test_imagej_rectangle_oval_and_line(tmp_path):
    def pixels(kind):
        roifile.ImagejRoi(roitype=kind, left=2, top=1, right=7, bottom=6).tofile(tmp_path / f"{kind}.roi")
        return {tuple(pixel) for pixel in outlines.read_imagej(tmp_path / f"{kind}.roi")[0][1].tolist()}

    square = {(row, column) for row in range(1, 6) for column in range(2, 7)}
    assert pixels(roifile.ROI_TYPE.RECT) == square
    assert pixels(roifile.ROI_TYPE.OVAL) == square - {(1, 2), (1, 6), (5, 2), (5, 6)}
    with pytest.raises(InputError, match="has no area"):
        pixels(roifile.ROI_TYPE.LINE)


@given(st.integers(0, 10_000))
def test_polygons_agree_with_matplotlib(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 7))
    corners = 10 + rng.uniform(2, 9, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.indices((21, 21)).reshape(2, -1).T
    np.testing.assert_array_equal(
        outlines.inside([corners]), points[Polygon(corners).contains_points(points)]
    )


@pytest.mark.parametrize(
    ("extension", "flags", "shift"), [("mat", "", 1), ("npz", "from_fiji: {value: true}", 0)]
)
def test_caiman_outlines(folder, extension, flags, shift):
    movie(folder)
    coords = np.empty(2, object)
    coords[0] = np.array([[10, 14, 14, 10], [2, 2, 4, 4]]) + shift  # corners only
    coords[1] = np.array([[2, 2, 1, 3], [1, 3, 2, 2]]) + shift  # every pixel, in no order
    save = scipy.io.savemat if extension == "mat" else lambda path, values: np.savez(path, **values)
    save(folder / f"caiman.{extension}", {"ContoursAll": coords})
    config = f"""
        ConvertCiMovieToNWB: {{motion_corrected_file_name: {{extension: tif}}}}
        ConvertCaimanRoisToNWB:
          coords: {{extension: {extension}, value: ContoursAll}}
          data_id: {{value: all_cells}}
          {flags}
    """
    ophys = build(folder, config)[0].processing["ophys"]
    assert mask_pixels(ophys["all_cells"]["my_plane_seg"]) == [
        [[row, column] for row in range(2, 5) for column in range(10, 15)],
        [[1, 2], [2, 1], [2, 2], [2, 3], [3, 2]],
    ]
    assert ophys["fluorescence_caimanall_cells"]["raw_traces"].data.shape == (40, 2)


def test_suite2p_rois_and_traces(folder):
    frames, spikes = movie(folder), suite2p(folder / "suite2p")
    ophys = build(folder)[0].processing["ophys"]
    table, series = ophys["all_cells"]["my_plane_seg"], ophys["fluorescence_all_cells"]
    assert mask_pixels(table) == [list(map(list, PIXELS[cell])) for cell in CELLS]
    assert table["pixel_mask"][2] == [(10, 15, 1), (11, 16, 1)] and table["image_mask"].data.shape == (
        3,
        *SHAPE,
    )
    np.testing.assert_allclose(series["raw_traces"].data[:, 1], frames[:, 2:4, 3].mean(axis=1))
    np.testing.assert_allclose(series["raw_traces_wo"].data[:, 1], frames[:, 3, 3])
    np.testing.assert_array_equal(series["spks_suite2p"].data[:], spikes[CELLS].T)
    assert series["raw_traces"].rate == 8


def test_real_suite2p_output_needs_no_movie_and_refuses_a_foreign_one(data, folder):
    plane = data / "imaging/fissa-suite2p-example/suite2p/plane0"
    (folder / "suite2p").symlink_to(plane.parent)
    cells = np.load(plane / "iscell.npy")[:, 0] == 1
    stat = np.load(plane / "stat.npy", allow_pickle=True)[cells]
    ophys = build(folder)[0].processing["ophys"]
    table = ophys["all_cells"]["my_plane_seg"]
    assert table["image_mask"].data.shape == (21, 176, 156)
    assert mask_pixels(table) == [sorted(np.c_[roi["ypix"], roi["xpix"]].tolist()) for roi in stat]
    np.testing.assert_array_equal(
        ophys["fluorescence_all_cells"]["F_suite2p"].data[:], np.load(plane / "F.npy")[cells].T
    )
    movie(folder)
    with pytest.raises(InputError, match=r"\(176, 156\) rows and columns"):
        build(folder)


@pytest.mark.parametrize(("removed", "n_rois"), [(0, 2), (8, 3)])
def test_cell_types_and_removed_cells_stay_with_their_rois(folder, removed, n_rois):
    suite2p(folder / "suite2p")
    np.save(folder / "types.npy", [[0.1, 0.9], [1, 0], [0, 0]])
    put(
        folder / "types.yaml",
        """
        config: {multi_class: false}
        cell_type_categories:
          interneuron: {keywords: [ins], predicted_celll_type: true}
          pyramidal:
        """,
    )
    np.save(folder / "scores.npy", np.eye(3, 40))
    ophys = build(folder, TYPED.replace("REMOVED", str(removed)))[0].processing["ophys"]
    table, raster = ophys["INs"]["my_plane_seg"], ophys["fluorescence_INs"]["raster dur v26_5"]
    assert len(table) == n_rois
    assert [table["source_roi"][row] for row in raster.rois.data] == ["0", "3"]
    assert [table["cell_type"][row] for row in raster.rois.data] == ["interneuron", "unknown"]
    assert (raster.control.tolist(), raster.control_description) == ([1, 2], ["interneuron", "unknown"])
    np.testing.assert_array_equal(raster.data, np.eye(3, 40, dtype=np.int8)[[0, 2]].T, strict=True)


@pytest.mark.parametrize(
    ("scores", "active"),
    [
        ([0.5, 0.49, np.nan], [1, 0, 0]),
        ([[0.5], [0.4], [0.9]], [1, 0, 1]),
        ([[0.6, 0.4], [0.4, 0.1], [0.6, 0.7]], [1, 0, 0]),
        ([[0.4, 0.3, 0.3], [0.6, 0.7, 0], [0, 0, 1]], [1, 0, 0]),
    ],
)
def test_predictions_become_a_raster(folder, scores, active):
    suite2p(folder / "suite2p")
    np.save(folder / "predictions.npy", [scores] * 4)
    raster = build(folder)[0].processing["ophys"]["fluorescence_all_cells"]["raster dur"]
    assert raster.data.T.tolist() == [active] * 3


def test_a_raster_of_other_cells_is_refused(folder):
    suite2p(folder / "suite2p")
    np.save(folder / "raster.npy", np.zeros((7, 40)))
    with pytest.raises(InputError, match=r"raster\.npy: there are rasters for 7 cells, but all_cells has 3"):
        build(folder)


def test_a_stat_file_cascade_activity_and_suite2ps_shifts(folder):
    movie(folder)
    suite2p(folder / "s2p")
    rates = np.random.default_rng(0).random((4, 40))
    np.savez(folder / "cascade.npz", predictions=rates, other=[1])
    np.save(folder / "ops.npy", {"xoff": np.arange(40), "yoff": -np.arange(40)})
    config = """
        ConvertNeuralActivityToNWB: {cascade_raster: {extension: npz}, descr: {value: cascade}}
        ConvertSuite2pRoisToNWB: {stat: {dir: s2p, keyword: stat}, data_id: {value: a}}
        ConvertCiMovieToNWB:
          motion_corrected_file_name: {extension: tif}
          xy_translation_file_name: {keyword: ops}
    """
    nwb, _ = build(folder, config)
    np.testing.assert_array_equal(nwb.processing["ophys"]["fluorescence_a"]["cascade"].data, rates.T)
    assert nwb.acquisition["xy_translation"].data[7].tolist() == [7, -7]


def test_cell_types_that_no_rois_take_get_a_note(folder):
    np.save(folder / "cell_type.npy", np.eye(3, 2))
    put(folder / "cell_type.yaml", "cell_type_categories: [pyramidal, interneuron]")
    assert "cell_type.npy was left out" in build(folder)[1]
    suite2p(folder / "suite2p")
    assert "cell_type.npy was left out" not in build(folder)[1]
