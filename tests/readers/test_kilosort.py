"""Kilosort and Phy folders: labels, stale tables, sorted spans, raw files and several sortings."""

import numpy as np
import pytest
from support.cellexplorer_files import Folder, noted, read, row

from neurojoint.errors import InputError
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import phy
from neurojoint.simulate import matfile

PEAKS = [1, 2, 5]


def write(folder, dat_path="'s1.dat'", channels=range(8), span=(100, 3900), **tables):
    """Clusters 0 and 1 are good by Kilosort and 2 is mua. Each has 100 spikes, at 1000 Hz."""
    folder.mkdir(parents=True, exist_ok=True)
    clusters, templates = np.arange(300) % 3, np.zeros((3, 11, len(channels)))
    templates[[0, 1, 2], 4, np.array(PEAKS) % len(channels)] = -1
    arrays = {"spike_times": np.linspace(*span, 300).astype(np.uint64), "templates": templates}
    arrays |= {"spike_clusters": clusters, "spike_templates": clusters, "channel_map": np.array(channels)}
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    (folder / "params.py").write_text(f"dat_path = {dat_path}\nn_channels_dat = 8\nsample_rate = 1000.\n")
    for name, text in ({"KSLabel": "cluster_id KSLabel;0 good;1 good;2 mua"} | tables).items():
        (folder / f"cluster_{name}.tsv").write_text(text.replace(" ", "\t").replace(";", "\n"))
    return folder


def labels(output):
    return {unit.source_id: unit.label for unit in output.units}


def peaks(folder):
    return [unit.peak_channel for unit in phy.read_sorting(folder, 1000, unit_labels="all").units]


def test_another_reader_gives_the_rate_the_start_and_the_first_channel(tmp_path):
    np.save(write(tmp_path) / "channel_positions.npy", np.arange(16.0).reshape(2, 8))  # x and y as rows
    output = phy.read_sorting(tmp_path, 2000, channel_offset=10, start=5)
    assert (output.units[0].spike_times[0], [unit.peak_channel for unit in output.units]) == (5.05, [11, 12])
    assert (output.channels, output.positions[11]) == (list(range(10, 18)), (1, 9))


@pytest.mark.parametrize(
    ("by_hand", "wanted", "expected"),
    [
        ("", None, {"0": "good", "1": "good"}),
        ("", "good,mua", {"0": "good", "1": "good", "2": "mua"}),
        ("0 noise", None, {"1": "good"}),
        ("0 noise", "all", {"0": "noise", "1": "good", "2": "mua"}),
        ("2 good", None, {"0": "good", "1": "good", "2": "good"}),
        ("0 good", None, {"0": "good"}),
        ("0 good;2 noise", "good,unsorted", {"0": "good", "1": None}),
    ],
)
def test_a_persons_labels_outrank_kilosorts(tmp_path, by_hand, wanted, expected):
    output = phy.read_sorting(write(tmp_path, group=f"cluster_id group;{by_hand}"), 1000, unit_labels=wanted)
    assert labels(output) == expected
    assert noted(output, "Left out", "--set unit_labels=") == (len(expected) < 3)


def test_the_public_kilosort4_folder(data):
    folder = data / "rigs/kilosort/ks4_neuropixels/kilosort4"
    for wanted, counts in ((None, (253, 175_761)), ("all", (403, 290_360))):
        units = read(folder, unit_labels=wanted).units
        assert (len(units), sum(len(unit.spike_times) for unit in units)) == counts


def test_labels_of_klusters_and_cellexplorer(tmp_path):
    folder = Folder(tmp_path)
    folder.session()
    (folder / "s1.res.1").write_text("1\n2\n3\n")
    (folder / "s1.clu.1").write_text("3\n0\n1\n2\n")
    assert labels(folder.read(unit_labels="good,mua")) == {"1": "mua", "2": "good"}
    folder.spikes([1], [2], [3])
    folder.save("cell_metrics.cellinfo", cell_metrics={"UID": row(1, 2, 3), "tags": {"Good": 1, "Bad": 3}})
    assert labels(folder.read()) == {"1": "good", "2": None, "3": "noise"}


def test_more_labels_do_not_shift_cellexplorers_connections(tmp_path):
    write(tmp_path, group="cluster_id group;0 noise;1 good;2 good")
    Folder(tmp_path).save("mono_res.cellinfo", mono_res={"sig_con": row(1, 2)})
    (link,) = read(tmp_path, unit_labels="all").connections
    assert (link.pre_unit, link.post_unit) == (1, 2)


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ("cluster_id ch n_spikes;0 7 100;1 6 100;2 4 100", [7, 6, 4]),
        ("cluster_id ch n_spikes;0 7 100;1 6 100;2 4 31", [7, 6, 5]),
        ("cluster_id ch n_spikes;0 7 100;1 6 912;8 4 31", PEAKS),
        ("cluster_id ch;0 7;1 6; 4", [7, 6, 5]),
        ("no header", PEAKS),
    ],
)
def test_only_rows_of_cluster_info_that_fit_are_used(tmp_path, info, expected):
    assert peaks(write(tmp_path, info=info)) == expected


def test_labels_saved_with_a_stale_table_go_with_it(tmp_path):
    write(tmp_path, info="id group n_spikes;0 noise 5;1 good 6", group="cluster_id group;0 noise;1 good")
    output = phy.read_sorting(tmp_path, 1000)
    assert labels(output) == {"0": "good", "1": "good"} and noted(output, "cluster_group.tsv", "earlier")


def test_cluster_info_gives_labels_only_where_cluster_group_has_none(tmp_path):
    write(tmp_path, info="id group;0 noise")
    assert labels(phy.read_sorting(tmp_path, 1000)) == {"1": "good"}
    write(tmp_path, group="cluster_id KSLabel;0 good;1 good;2 mua")
    assert labels(phy.read_sorting(tmp_path, 1000)) == {"0": "good", "1": "good"}


def test_decimal_commas_are_numbers(tmp_path):
    output = phy.read_sorting(write(tmp_path, depth="cluster_id depth;0 20,5;1 a,b"), 1000)
    assert [unit.properties["depth"] for unit in output.units] == [20.5, "a,b"]


def test_templates_in_other_layouts(tmp_path):
    write(tmp_path, channels=range(2, 10), info="id ch;0 1;1 2;2 5")  # counted among the sorted channels
    assert peaks(tmp_path) == [3, 4, 7]
    (tmp_path / "cluster_info.tsv").unlink()
    templates = np.load(tmp_path / "templates.npy")
    np.save(tmp_path / "templates.npy", templates.swapaxes(1, 2))
    assert peaks(tmp_path) == [3, 4, 7]
    near = np.array([[1, 0], [3, 2], [5, 6]])
    np.save(tmp_path / "templates.npy", np.take_along_axis(templates, near[:, None], axis=2))
    np.save(tmp_path / "template_ind.npy", near)
    assert peaks(tmp_path) == [3, 4, 7]


@pytest.mark.parametrize("name", ["amplitudes.npy", "templates.npy", "channel_map.npy", "ops.npy", "rez.mat"])
def test_a_damaged_extra_costs_only_itself(tmp_path, name):
    (write(tmp_path) / name).write_bytes(b"cut")
    output = phy.read_sorting(tmp_path, 1000)
    assert len(output.units) == 2 and noted(output, "Left out", name)


def test_damaged_labels_are_refused(tmp_path):
    with pytest.raises(InputError, match="cluster_group.tsv"):
        phy.read_sorting(write(tmp_path, group="0 noise"), 1000)


@pytest.mark.parametrize("saved", ["ops.npy", "7", "7.3"])
@pytest.mark.parametrize(("last", "observed"), [(np.inf, [2, 5]), (4, [2, 4]), (60, [2, 5])])
def test_time_that_was_not_sorted_is_not_observed(tmp_path, saved, last, observed):
    Folder(tmp_path).session({"nChannels": 8, "nSamples": 5000})
    write(tmp_path, span=(2001, 3900))
    if saved == "ops.npy":
        np.save(tmp_path / saved, {"settings": {"fs": 1000, "tmin": 2.0, "tmax": last}, "Wrot": np.eye(8)})
    else:
        matfile.save(tmp_path / "rez2.mat", {"rez": {"ops": {"trange": row(2, last)}, "U": np.eye(3)}}, saved)
    normalize(session := read(tmp_path), Options())
    assert (session.units[0].observed.tolist(), session.recorded.tolist()) == ([observed], [[0, 5]])


def test_limits_that_the_spikes_contradict_are_not_used(tmp_path):
    np.save(write(tmp_path) / "ops.npy", {"tmin": 2.0})
    output = phy.read_sorting(tmp_path, 1000)
    assert output.units[0].observed is None and noted(output, "were not used")


def test_the_raw_files_that_params_names(tmp_path):
    folder = write(tmp_path / "day1/kilosort4", "['D:\\\\a\\\\one.bin',\n r'D:\\a\\two.bin']")
    with (folder / "params.py").open("a") as params:
        params.write("offset = 10\n")
    for name, n_samples in (("one.bin", 1500), ("two.bin", 2500)):
        (folder.parent / name).write_bytes(bytes(10 + 16 * n_samples))
    session = read(folder)
    assert [one.timing.intervals().tolist() for one in session.recordings] == [[[0, 1.5]], [[1.5, 4]]]
    assert (session.recorded.tolist(), session.recordings[1].data.byte_offset) == ([[0, 4]], 10)


@pytest.mark.parametrize("leaves_a_link", [False, True])
def test_a_raw_file_that_is_away_changes_only_its_recording(tmp_path, leaves_a_link):
    folder, raw = write(tmp_path / "day1/kilosort4", "'/x/run.bin'"), tmp_path / "day1/run.bin"
    raw.write_bytes(bytes(16 * 4000))
    before = read(folder)
    raw.unlink()
    if leaves_a_link:
        raw.symlink_to(tmp_path / "archive/run.bin")
    after = read(folder)
    assert (len(before.recordings), after.recordings) == (1, [])
    assert repr((after.name, after.channels, after.units)) == repr(
        (before.name, before.channels, before.units)
    )


def test_an_unsorted_last_channel_is_no_electrode(tmp_path):
    (write(tmp_path) / "params.py").write_text("n_channels_dat = 9\nsample_rate = 1000")
    assert [channel.tags for channel in read(tmp_path).channels] == [[]] * 8 + [["Auxiliary"]]


def test_of_two_sortings_the_curated_one_is_the_main(tmp_path):
    Folder(tmp_path).session({"nChannels": 8})
    write(tmp_path / "ks2", group="cluster_id group;0 good")
    write(tmp_path / "ks4")
    session = read(tmp_path)
    assert [(one.name, one.is_main) for one in session.sortings] == [("ks2", True), ("ks4", False)]
    assert [unit.sorting for unit in session.units] == ["ks2", "ks4", "ks4"] and noted(
        session, "main one is ks2"
    )
    (tmp_path / "ks4/spike_times.npy").write_bytes(b"cut")
    assert len(read(tmp_path).units) == 1 and noted(read(tmp_path), "Left out the sorting ks4")


def test_the_main_sorting_is_not_replaced_when_it_is_damaged(tmp_path):
    Folder(tmp_path).session({"nChannels": 8})
    write(tmp_path / "ks2")
    (write(tmp_path / "ks4") / "spike_times.npy").write_bytes(b"cut")
    with pytest.raises(InputError, match="ks4/spike_times.npy"):
        read(tmp_path)


@pytest.mark.parametrize("in_own_files", [False, True])
def test_probes_that_were_sorted_apart_all_count(tmp_path, in_own_files):
    entries = [{"relativePath": "a", "channels": row(*range(1, 9))}]
    entries += [{"relativePath": "b", "channels": row(*range(9, 17)) if in_own_files else None}]
    Folder(tmp_path).session({"nChannels": 16}, spikeSorting=entries)
    write(tmp_path / "a")
    write(tmp_path / "b", channels=range(8) if in_own_files else range(8, 16))
    session = read(tmp_path)
    assert [unit.peak_channel for unit in session.units] == [1, 2, 9, 10]
    assert all(sorting.is_main for sorting in session.sortings)
