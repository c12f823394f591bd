"""Sessions that share a file or a name are told apart, and keep their names."""

import shutil

import numpy as np
from support.cellexplorer_files import Folder, write_phy
from support.handmade_mat import save_mat
from support.svoboda_files import alm, unit

import neurojoint as nj


def ingest(*paths, **options):
    return [(one.session, one.status) for one in nj.ingest_sessions(paths, subject="m", **options)]


def test_two_sessions_of_one_file_are_two_sources(database, tmp_path):
    save_mat(tmp_path / "days.mat", {"obj": [alm(), alm({"unit1": unit(), "unit2": unit()})]})
    first, second = nj.ingest_sessions(tmp_path, subject="m")
    assert (first.counts["units"], second.counts["units"], second.warnings) == (1, 2, [])
    assert ingest(tmp_path) == [("days_1", "unchanged"), ("days_2", "unchanged")]


def test_undated_sortings_of_one_name_are_apart_only_if_given_together(database, tmp_path):
    for day, rate in (("day1", 1000), ("day2", 2000), ("day3", 3000)):
        write_phy(folder := tmp_path / day / "kilosort4_output/sorter_output", rate=rate)
        np.save(folder / "spike_times.npy", np.arange(5) * rate)
    shutil.copytree(tmp_path / "day1", tmp_path / "copy")
    days = tmp_path / "day1", tmp_path / "day2"
    assert ingest(*days) == [("kilosort4_output", "ingested"), ("day2_kilosort4_output", "ingested")]
    assert [status for _, status in ingest(days[0], tmp_path / "copy")] == ["unchanged"] * 2
    assert ingest(tmp_path / "day3")[0][1] == "failed"
    np.save(days[1] / "kilosort4_output/sorter_output/spike_times.npy", np.arange(5) * 7)
    assert ingest(days[1], replace=True) == [("day2_kilosort4_output", "replaced")]


def test_the_same_start_marks_two_versions_of_one_recording(database, tmp_path):
    for name, day in (("a", 1), ("b", 1), ("c", 2)):
        folder = Folder(tmp_path / name)
        folder.session(general={"date": f"2020-01-0{day}", "notes": name})
        folder.spikes([ord(name)])
    expected = [("s1", "ingested"), ("s1", "failed"), ("c_s1", "ingested")]
    assert ingest(tmp_path, dry_run=True) == ingest(tmp_path) == expected


def test_replace_does_not_give_a_stored_session_to_a_new_namesake(database, tmp_path):
    for name, day in (("a", 1), ("b", 2)):
        folder = Folder(tmp_path / name)
        folder.session(general={"date": f"2020-01-0{day}"})
        folder.spikes([day])
    assert ingest(tmp_path / "b") == [("s1", "ingested")]
    assert ingest(tmp_path, replace=True) == [("s1", "failed"), ("s1", "unchanged")]
