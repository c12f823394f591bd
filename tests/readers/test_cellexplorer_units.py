"""Spikes, cell metrics, connections, maps, and the sorters' own output."""

import numpy as np
import pytest
from support.cellexplorer_files import XML, Folder, by_name, column, detect, noted, read, row, write_phy

from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import cellexplorer


@pytest.fixture(params=["scipy", "7.3"])
def folder(tmp_path, request):
    return Folder(tmp_path, request.param)


@pytest.fixture
def plain(tmp_path):
    return Folder(tmp_path)


def trains(session):
    return [unit.spike_times.tolist() for unit in session.units]


@pytest.mark.parametrize("saved", [[], [[]], [[1.5]], [[1.5, 2.5]], [[1.5], [2.5]], [[1, 2], [], [3]]])
def test_few_units_and_spikes(folder, saved):
    folder.spikes(*saved)
    assert trains(folder.read()) == saved


def test_trains_that_a_writer_made_one_array(plain):
    plain.save("spikes.cellinfo", spikes={"times": np.array([1.0, 2.0]), "UID": 5, "region": "CA1"})
    (unit,) = plain.read().units
    assert (unit.spike_times.tolist(), unit.source_id, unit.region) == ([1, 2], "5", "CA1")
    plain.save("spikes.cellinfo", spikes={"times": np.array([[1.0, 2, 3], [4, 5, 6]]), "UID": row(1, 2)})
    assert trains(plain.read()) == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("fields", [{"times": ["a"]}, {"times": [row(1)], "UID": row(1, 2)}, {"other": 1}])
def test_spikes_that_make_no_sense_are_refused(plain, fields):
    plain.save("spikes.cellinfo", spikes=fields)
    with pytest.raises(InputError, match="spikes.cellinfo"):
        plain.read()


def test_sample_numbers_take_the_rate_of_the_nearest_file(plain):
    def save(**fields):
        plain.save("spikes.cellinfo", spikes={"ts": [np.array([[40000]], np.uint16)]} | fields)

    save()
    with pytest.raises(InputError, match="--set sampling_rate"):
        plain.read()
    (plain / "s1.xml").write_text(XML)
    assert trains(plain.read()) == [[2]]
    plain.save("sessionInfo", sessionInfo={"rates": {"wideband": 10000}})
    assert trains(plain.read()) == [[4]]
    plain.session()
    assert trains(plain.read()) == [[40]]
    save(samplingRate=400)
    assert trains(plain.read()) == [[100]]
    assert trains(plain.read(sampling_rate=8000)) == [[5]]


def test_spike_fields(folder):
    folder.session()
    shape = np.arange(6.0).reshape(2, 3)
    folder.spikes(
        [1, 2, 3],
        [4],
        maxWaveformCh=row(0, 9),
        shankID=row(2, 1),
        phase=[column(0.1, 0.2, 0.3), column(0.4)],
        quality=["good", "poor"],
        filtWaveform=[row(0, -5, 1), row(0, -7, 1)],
        filtWaveform_std=[row(1, 1, 2), row(1, 1, 3)],
        timeWaveform=[row(-1, 0, 1)] * 2,
        rawWaveform_all=[shape, shape],
        maxWaveform_all=[row(4, 1), row(2, 3)],
        processinginfo={"version": row(3, 4)},
    )
    session = folder.read()
    first, second = session.units
    assert (first.peak_channel, first.group, second.peak_channel) == (0, "2", None) and noted(session, "peak")
    assert (
        first.spike_features["phase"].tolist() == [0.1, 0.2, 0.3] and second.properties["quality"] == "poor"
    )
    main, everywhere = second.waveforms
    assert (main.mean.tolist(), main.std.tolist(), main.rate, main.start) == (
        [0, -7, 1],
        [1, 1, 3],
        1000,
        -0.001,
    )
    assert (everywhere.mean.tolist(), everywhere.channels.tolist()) == (shape.T.tolist(), [1, 2])
    assert session.properties["spikes.processinginfo.version"].tolist() == [3, 4]


def test_metrics_join_by_uid_and_their_labels_by_row(folder):
    folder.spikes([1], [2], [3], UID=row(4, 11, 571))
    metrics = {
        "general": {"cellCount": 10},
        "UID": row(571, 4),
        "firingRate_REM": row(5, np.nan),
        "putativeCellType": ["Pyramidal Cell", "Unknown"],
        "acg": {"wide": np.array([[1, 2], [3, 4]])},
        "tags": {"Good": 2},
        "putativeConnections": {"excitatory": row(1, 2), "inhibitory": None},
    }
    folder.save("cell_metrics_v2.cellinfo", cell_metrics=metrics)
    folder.save("CellClass.cellinfo", CellClass={"UID": row(11, 4), "label": ["pI", "pE"]})
    session = folder.read()
    first, second, third = session.units
    assert [unit.cell_type for unit in session.units] == [None, None, "Pyramidal Cell"]
    assert (third.properties["firingRate_REM"], third.properties["acg.wide"].tolist()) == (5, [1, 3])
    assert first.properties["tags.Good"] and "tags.Good" not in third.properties
    assert (first.properties["CellClass.label"], second.properties["CellClass.label"]) == ("pE", "pI")
    assert [(link.pre_unit, link.post_unit) for link in session.connections] == [(2, 0)]


def test_metrics_of_another_sorting_are_not_attached(plain):
    plain.spikes([1], [2], cluID=row(5, 6))
    plain.save("cell_metrics.cellinfo", cell_metrics={"UID": row(1, 2), "cluID": row(5, 9), "cv2": row(1, 2)})
    session = plain.read()
    assert "cv2" not in session.units[0].properties and noted(session, "another sorting")


def test_mono_res(folder):
    def links(**fields):
        folder.save("mono_res.cellinfo", mono_res=fields)
        return [
            (item.pre_unit, item.post_unit, item.kind[:3], item.accepted)
            for item in folder.read().connections
        ]

    folder.spikes([1], [2], [3])
    assert links(sig_con=row(1, 3), sig_con_all=np.array([[1, 3], [2, 1]])) == [
        (0, 2, "exc", True),
        (1, 0, "exc", False),
    ]
    assert links(sig_con=row(1, 3), sig_con_excitatory=None, sig_con_inhibitory=row(3, 2)) == [
        (2, 1, "inh", True)
    ]
    assert links(sig_con=row(1, 9)) == [] and noted(folder.read(), "connections", "left out")
    folder.spikes([1], [2], UID=row(4, 11))
    assert links(sig_con=row(11, 4)) == [(1, 0, "exc", True)]


def test_firing_rate_map(folder):
    folder.spikes([1], [2])
    rates = np.arange(6.0).reshape(3, 2)
    fields = {"map": [rates, None], "x_bins": row(0, 5, 10), "stateNames": ["left", "right"], "boundaries": 7}
    folder.save("ratemap.firingRateMap", ratemap=fields)
    (found,) = folder.read().source_maps
    np.testing.assert_array_equal(found.rates, [rates.T, np.full((2, 3), np.nan)])
    assert (found.units.tolist(), found.conditions, found.x.tolist()) == (
        [0, 1],
        ["left", "right"],
        [0, 5, 10],
    )
    assert found.properties["boundaries"] == 7


def test_buzcode_maps(folder):
    folder.spikes([1], [2])
    lines = [[row(1, 2), row(3, 4)], [row(5, 6), row(7, 8)]]
    folder.save("firingMapsAvg_linear.cellinfo", firingMaps_linear={"rateMaps": lines, "occupancy": lines})
    folder.save("mixed.cellinfo", x={"UID": 2, "rateMaps": [[row(1, 2), np.ones((3, 4))]]})
    folder.save("rows.cellinfo", x={"UID": row(2, 2, 9), "ratemaps": [row(1, 2), row(3, 4), row(5, 6)]})
    maps = by_name(folder.read().source_maps)
    assert maps["firingMapsAvg_linear"].rates.tolist() == [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]
    assert maps["firingMapsAvg_linear"].properties["occupancy"].shape == (2, 2, 2)
    assert (maps["mixed/2"].rates.shape, maps["mixed/2"].units.tolist()) == ((1, 1, 4, 3), [1])
    assert maps["rows"].units.tolist() == [1, 1, -1]


def test_neurosuite(plain):
    texts = {"xml": XML, "res.2": "20000\n20002\n40000\n60000\n", "clu.2": "3\n2\n2\n1\n0\n"}
    texts |= {"res.10": "80000\r\n", "clu.10": "1\r\n2\r\n", "res.3": "", "clu.3": "0\n", "res.4": "5\n"}
    for suffix, text in texts.items():
        (plain / f"s1.{suffix}").write_text(text)
    session = plain.read()
    assert trains(session) == [[1, 1.0001], [4]]  # close spikes are not merged
    assert [(u.group, u.source_id, u.region) for u in session.units] == [("2", "2", "CA1"), ("10", "2", None)]
    assert noted(session, "2 spikes of clusters 0 and 1") and noted(session, "not read", "s1.res.4")
    plain.save("cell_metrics.cellinfo", cell_metrics={"UID": 1, "cluID": 2, "shankID": 10, "cv2": 0.5})
    assert [unit.properties.get("cv2") for unit in plain.read().units] == [None, 0.5]
    (plain / "s1.clu.2").write_text("3\n2\n2\n")
    assert trains(plain.read()) == [[4]] and noted(plain.read(), "labels 2 spikes, but s1.res.2 has 4")


@pytest.mark.parametrize(
    ("files", "clusters"),
    [
        (
            {
                "cluster_group.tsv": "cluster_id\tgroup\n0\tGOOD\n",
                "cluster_KSLabel.tsv": "id\tKSLabel\n3\tgood",
            },
            "0",
        ),
        (
            {
                "cluster_group.tsv": "cluster_id\tgroup\n",
                "cluster_KSLabel.tsv": "cluster_id\tKSLabel\n3\tgood",
            },
            "3",
        ),
        ({"cluster_groups.csv": "cluster_id\tgroup\n7\tgood\n3\tmua\n"}, "7"),
        ({"cluster_groups.csv": "\ufeffcluster_id,group\r\n7,good\r\n"}, "7"),
        ({}, "037"),
    ],
)
def test_phy_labels(tmp_path, files, clusters):
    write_phy(tmp_path / "s1/kilosort4", labels=None)
    for name, text in files.items():
        (tmp_path / "s1/kilosort4" / name).write_text(text)
    session = read(tmp_path / "s1/kilosort4")
    assert (session.name, [unit.source_id for unit in session.units]) == ("s1", list(clusters))
    assert noted(session, "label")


def test_phy_channels_and_amplitudes(plain):
    write_phy(plain.path)
    templates = np.zeros((2, 5, 3))
    templates[0, 2, 1] = templates[1, 2, 2] = -1
    arrays = {"templates": templates, "spike_templates": [1, 0, 0, 1, 0], "channel_map": [0, 2, 3]}
    arrays |= {"amplitudes": [1.0, 2, 3, 4, 5], "channel_positions": [[0, 0], [5, 6], [7, 8]]}
    for name, array in arrays.items():
        np.save(plain / f"{name}.npy", array)
    session = plain.read()
    assert trains(session) == [[0.2, 0.5], [0.1, 0.4]]
    assert [unit.peak_channel for unit in session.units] == [2, 3] and session.channels[2].x == 5
    assert session.units[1].spike_features["amplitudes"].tolist() == [1, 4]
    (plain / "cluster_info.tsv").write_text("id\tch\tfr\n0\t0\t2.5\n7\t1\t\n")
    assert [(u.peak_channel, u.properties.get("fr")) for u in plain.read().units] == [(0, 2.5), (1, None)]


def test_params_are_never_executed(plain):
    write_phy(plain.path)
    mark = plain / "ran"
    code = f"open({str(mark)!r}, 'w')\nx = open({str(mark)!r}, 'w')\n"
    code += "dat_path = 'C:\\Users\\a.dat'\nsample_rate = 1e2 # Hz"
    (plain / "params.py").write_text(code)
    assert trains(plain.read())[0] == [2, 5] and not mark.exists()


def test_phy_files_that_disagree_are_refused(plain):
    plain.session()
    write_phy(plain.path, rate=30000)
    with pytest.raises(InputError, match="30000 Hz.*1000 Hz"):
        plain.read()
    np.save(plain / "spike_clusters.npy", [1, 2])
    with pytest.raises(InputError, match="spike_clusters.npy"):
        plain.read(sampling_rate=30000)


def test_which_sorting_is_read(plain):
    write_phy(plain / "old", labels="cluster_id\tgroup\n3\tgood\n")
    write_phy(plain / "ks/new")
    plain.session()
    assert [(one.name, one.is_main) for one in plain.read().sortings] == [("old", True), ("ks/new", False)]
    plain.session(spikeSorting=[{"relativePath": "ks\\new"}])
    assert len(plain.read().units) == 2 and noted(plain.read(), "not read", "old")
    plain.save("spikes.cellinfo", basename="ks/new/s1", spikes={"times": [row(8)]})
    assert trains(plain.read()) == [[8]]
    plain.spikes([9])
    assert trains(plain.read()) == [[9]]


def test_trains_in_cell_metrics_come_before_the_sorters_output(plain):
    write_phy(plain.path)
    plain.save("cell_metrics.cellinfo", cell_metrics={"UID": 1, "cluID": 7, "spikes": {"times": [row(8, 9)]}})
    session = plain.read()
    assert trains(session) == [[8, 9]] and noted(session, "not read", "spike_times.npy")


def test_phy_output_goes_to_the_one_session_that_was_sorted(plain):
    plain.session()
    plain.save("session", basename="s2", session={})
    write_phy(plain / "sorted")
    assert [len(cellexplorer.read(source, Options()).units) for source in detect(plain.path)] == [2, 0]
