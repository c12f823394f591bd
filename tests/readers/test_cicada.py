import datetime
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from support.cicada_folders import SESSION, metadata, movie, put

from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import cicada, suite2p
from neurojoint.simulate.cicada import frame_times, write
from neurojoint.simulate.experiment import simulate

EXPERIMENT = simulate(duration=30)


def read(folder, **options):
    (source,) = cicada.detect(folder, os.listdir(folder))
    return cicada.read(source, Options(**options))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(EXPERIMENT, tmp_path_factory.mktemp("cicada"))


@pytest.fixture(scope="module")
def session(folder):
    return read(folder)


def test_metadata_and_rois(session):
    assert (session.subject.name, session.name, session.start_time) == ("rat1", "day1", EXPERIMENT.start_time)
    assert [roi.cell_type for roi in session.rois] == EXPERIMENT.cell_types
    assert all(roi.is_cell for roi in session.rois)
    assert session.rois[1].pixels.mean(axis=0).tolist() == [4, 12]
    (plane,) = session.planes
    assert (plane.shape, plane.region, plane.images["mean"].shape) == ((16, 32), "CA1", (16, 32))


def test_traces_follow_the_spikes(session):
    traces, times = {trace.name: trace for trace in session.traces}, frame_times(EXPERIMENT)
    np.testing.assert_allclose(traces["raw_traces"].timing.times(), times)
    assert (traces["raster dur"].kind, traces["Fneu_suite2p"].kind) == ("raster", "neuropil")
    for cell, spikes in enumerate(EXPERIMENT.spike_times):
        lags = times[:, None] - spikes
        calcium = np.where(lags > 0, np.exp(-np.abs(lags) / 0.7), 0).sum(axis=1)
        assert np.corrcoef(calcium[30:100], traces["raw_traces"].data[30:100, cell])[0, 1] > 0.9
        np.testing.assert_array_equal(
            traces["raster dur"].data[:, cell], ((lags > 0) & (lags <= 0.1)).sum(axis=1) > 1
        )


def test_events_and_position(session):
    events = {series.name: series for series in session.events}
    np.testing.assert_array_equal(events["cue"].start, EXPERIMENT.cue_times)
    (pause,) = (
        series for series in session.events if series.kind == "invalid" and series.name == "invalid_times"
    )
    assert (pause.start.tolist(), pause.stop.tolist()) == ([15.2], [16.8])
    (position,) = session.positions
    x = np.interp(position.timing.times(), EXPERIMENT.position_times, EXPERIMENT.position[:, 0])
    assert position.unit == "cm" and np.abs((position.data[:, 0] - x + 50) % 100 - 50).max() < 0.1


def test_nothing_refers_to_the_temporary_file(session, folder):
    assert [movie.files for movie in session.movies] == [[folder / "day1_MotCorr.tif"]]
    for records in (session.traces, session.series):
        assert {type(record.data) for record in records} == {np.ndarray}
    assert "converted.nwb" not in repr(session) and "file_create_date" not in session.properties


def test_what_is_claimed(folder, tmp_path):
    (source,) = cicada.detect(folder, os.listdir(folder))
    assert folder / "suite2p" in source.folders and source.raw_files == (folder / "day1_MotCorr.tif",)
    assert {folder / "suite2p/plane0/stat.npy", folder / "predictions/predictions.npy"} <= set(source.files)
    assert suite2p.detect(folder, ["stat.npy", "F.npy", *os.listdir(folder)]) == []
    assert cicada.detect(tmp_path, ["session_data.yaml", "notes.txt"]) == []
    metadata(metadata(tmp_path) / "nested")
    assert len(cicada.detect(tmp_path, os.listdir(tmp_path))[0].files) == 2


def test_an_embedded_movie_is_referenced_and_flags_fill_gaps(tmp_path, monkeypatch):
    folder = metadata(tmp_path / "s")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    put(folder / "session_data.yaml", SESSION.replace("02/07/18 14:30:00", "None") + "rig: left\n")
    put(
        folder / "create_nwb_data.yaml",
        "ConvertCiMovieToNWB: {format: tiff, motion_corrected_file_name: movie.tif}",
    )
    movie(folder)
    session = read(folder, frame_rate=4.0)
    assert (session.movies[0].files, session.movies[0].dataset) == ([folder / "movie.tif"], None)
    assert session.movies[0].timing.times()[-1] == 39 / 4
    assert (session.start_time, session.properties["rig"]) == (None, "left")
    assert session.subject.date_of_birth == datetime.date(2018, 2, 1)
    assert os.listdir(tmp_path) == ["s"]


def test_detection_imports_nothing_heavy(folder):
    code = (
        "import os, sys, pathlib; from neurojoint.ingest.readers import cicada, suite2p;"
        "p = pathlib.Path(sys.argv[1]);"
        "assert cicada.detect(p, os.listdir(p)) and suite2p.detect(p / 'suite2p', ['plane0']);"
        "print(sorted({'pynwb', 'h5py', 'scipy', 'datajoint'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, folder], text=True).strip() == "[]"


@pytest.mark.parametrize("with_suite2p", [True, False])
def test_real_imagej_rois_without_a_movie(data, tmp_path, with_suite2p):
    for name in ("20150429.zip", "suite2p")[: 1 + with_suite2p]:
        (metadata(tmp_path) / name).symlink_to(data / "imaging/fissa-suite2p-example" / name)
    session = read(tmp_path)
    drawn = {roi.source_id: roi.pixels for roi in session.rois if roi.segmentation == "imagej"}
    assert len(session.rois) == 4 + 21 * with_suite2p
    assert (drawn["01"].min(axis=0).tolist(), drawn["01"].max(axis=0).tolist()) == ([151, 17], [173, 43])
