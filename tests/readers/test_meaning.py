"""What files mean, in each reader: roles, axes, facts with several homes, events, flaws and sessions."""

import os
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import cicada_folders, fortin_files, svoboda_files
from support.cellexplorer_files import XML, Folder, column, noted, row
from support.handmade_mat import Structs, save_mat
from support.lookups import named
from support.svoboda_files import IDS, STARTS, alm, sampled, table, trial_fields

from neurojoint import convert_data_to_nwb
from neurojoint.errors import InputError
from neurojoint.ingest.discovery import find_sessions, reader_for
from neurojoint.ingest.reader import Options

TIMES = column(0, 1, 2, 3, 4, 5)


def read(folder, **options):
    (found,) = find_sessions([folder])
    return reader_for(found.format).read(found.source, Options(**options))


def spans(events):
    return np.column_stack([events.start, events.stop]).tolist()


class TestCellExplorer:
    @pytest.fixture
    def folder(self, tmp_path):
        return Folder(tmp_path)

    @staticmethod
    def write_xml(folder, **programs):
        text = "".join(
            f"<program><name>{name}</name><parameters>"
            + "".join(f"<parameter><name>{k}</name><value>{v}</value></parameter>" for k, v in values.items())
            + "</parameters></program>"
            for name, values in programs.items()
        )
        (folder / "s1.xml").write_text(XML.replace("<units>", f"<programs>{text}</programs><units>"))

    def test_what_is_no_electrode_or_not_the_animal_says_so(self, folder):
        folder.session({"electrodeGroups": {"channels": row(1, 2, 3)}}, channelTags={"Sync": {"channels": 1}})
        folder.save("pawLeft.behavior", pawLeft={"timestamps": TIMES, "position": {"x": TIMES}})
        session = folder.read()
        assert ["Auxiliary" in channel.tags for channel in session.channels] == [True, False, False, True]
        assert session.positions[0].properties["position_of"] == "paw"

    def test_regions_and_bad_channels_are_ranked(self, folder):
        regions = {"regionname": "0", "CA1": "[0:2:2]", "PFC": "1, 3"}
        self.write_xml(folder, regions=regions, badchannels={"badchannels": "1"})
        channels = folder.read().channels
        assert [channel.region for channel in channels] == ["CA1", "PFC", "CA1", "PFC"]
        assert [channel.tags for channel in channels] == [["Bad"], ["Bad"], [], ["Bad"]]
        ephys = {"electrodeGroups": {"channels": row(1, 2, 3, 4)}}
        folder.session(ephys)
        assert [channel.tags for channel in folder.read().channels] == [["Bad"], ["Bad"], [], []]
        folder.session(ephys, brainRegions={"DG": {"channels": 1}}, channelTags={"Bad": {"channels": 3}})
        session = folder.read()
        assert [(one.region, one.tags) for one in session.channels[::2]] == [("DG", []), ("CA1", ["Bad"])]
        assert noted(session, "CA1 keep DG") and noted(session, "Channels 1, 2 are bad by an older file")

    def test_states_and_switches_for_each_sample_are_events(self, folder):
        fields = {"states": {"arm": column(1, 1, 2, 2, 1, 0)}, "stateNames": {"arm": ["left", "right"]}}
        fields |= {"licks": column(0, 1, 1, 0, 1, 0), "tracked": column(0, 1, 1, 0, 1, 0)}
        folder.save("animal.behavior", animal={"timestamps": TIMES} | fields)
        assert {one.name: spans(one) for one in folder.read().events} == {
            "animal/arm/left": [[0, 2], [4, 5]],
            "animal/arm/right": [[2, 4]],
            "animal/licks": [[1, 3], [4, 5]],
        }

    def test_times_in_trial_columns(self, folder):
        start = column(10, 20, 30, 40)
        trials = {"start": start, "stop": start + 5, "cueTime": start - 0.5, "runTime": column(3, 4, 3, 2)}
        folder.save("animal.behavior", animal={"trials": trials | {"rewardTime": column(12, 0, 33, -1)}})
        assert {one.name: one.trial.tolist() for one in folder.read().events} == {
            "cueTime": [0, 1, 2, 3],
            "rewardTime": [0, 2],
        }

    @pytest.mark.parametrize(
        "name",
        [
            "x.events.mat",
            "x.states.mat",
            "animal.behavior.mat",
            "cell_metrics.cellinfo.mat",
            "mono_res.cellinfo.mat",
            "ccf.channelinfo.mat",
            "x.timeseries.mat",
            "rip.evt",
            "xml",
            "dat",
            "lfp",
        ],
    )
    def test_a_damaged_file_costs_only_itself(self, folder, name):
        folder.session()
        folder.spikes([1, 2])
        (folder / f"s1.{name}").write_text("cut")
        session = folder.read()
        assert len(session.units) == 1 and noted(session, "Left out", f"s1.{name}")

    def test_the_files_of_other_rigs_are_not_sessions(self, tmp_path):
        for name in ("amplifier.dat", "time.dat", "digitalin.dat", "amp-A-000.dat", "a.eeg", "a.set"):
            (tmp_path / name).write_bytes(bytes(80))
        (tmp_path / "log.dat").write_text("time\tlever\treward\n" * 9)
        (tmp_path / "neurojoint.toml").touch()
        assert [found.source.name for found in find_sessions([tmp_path], "cellexplorer")] == [tmp_path.name]

    def test_the_detected_spikes_of_open_ephys_are_not_a_sorting(self, data):
        (found,) = find_sessions([data / "rigs/openephys/v05_binary_two_streams"], "cellexplorer")
        assert isinstance(found, InputError)


class TestSuite2p:
    @staticmethod
    def write(folder, is_cell, probability=0.9, widths=(1, 2, 3), shift=0, **ops):
        folder.mkdir(parents=True, exist_ok=True)
        stat = [{"ypix": np.zeros(width, int), "xpix": np.arange(width) + shift} for width in widths]
        np.save(folder / "stat.npy", np.array(stat))
        np.save(folder / "iscell.npy", np.c_[is_cell, np.broadcast_to(probability, len(stat))])
        for name in ("F", "Fneu", "spks"):
            np.save(folder / f"{name}.npy", np.arange(len(stat) * 20.0).reshape(-1, 20))
        np.save(folder / "ops.npy", {"Ly": 8, "Lx": 32, "fs": 10} | ops)
        return folder

    def test_clicks_count_in_whichever_view_they_were_made(self, tmp_path):
        self.write(tmp_path / "plane0", [0, 1, 0], [0.9, 0.9, 0.1])
        self.write(tmp_path / "plane1", [1, 1, 1], widths=(4, 5, 6))
        drawn_first = (9, 1, 2, 3, 4, 5, 6)
        self.write(tmp_path / "combined", [1, 1, 0, 1, 1, 0, 1], widths=drawn_first, shift=8)
        session = read(tmp_path)
        assert [roi.is_cell for roi in session.rois] == [False, False, True, True, False, True]
        assert noted(session, "disagree on 4") and noted(session, "1 ROI(s) of combined are in no plane")

    def test_the_parts_of_a_merge_are_not_cells(self, tmp_path):
        stat = np.load(self.write(tmp_path, [1, 1, 1]) / "stat.npy", allow_pickle=True)
        stat[0]["imerge"], stat[2]["imerge"] = [], np.array([0, 1])
        np.save(tmp_path / "stat.npy", stat)
        rois = read(tmp_path).rois
        assert [(roi.is_cell, roi.properties.get("merged_into")) for roi in rois] == [(False, 2)] * 2 + [
            (True, None)
        ]
        assert rois[2].properties["imerge"].tolist() == [0, 1]

    def test_the_second_channel_turned_traces_and_bad_frames(self, tmp_path):
        values = np.load(self.write(tmp_path, [1, 1, 1], badframes=np.arange(20) // 2 == 3) / "F.npy")
        np.save(tmp_path / "F_chan2.npy", values.T)
        session = read(tmp_path)
        assert [one.properties.get("trace_role") for one in session.traces] == [None] * 3 + ["second channel"]
        assert_allclose(np.asarray(session.traces[3].data), values.T)
        assert_allclose(spans(session.events[0]), [[0.6, 0.8]])

    @pytest.mark.parametrize("name", ["spks", "F_chan2", "iscell", "redcell", "ops"])
    def test_a_stale_file_costs_only_itself(self, tmp_path, name):
        np.save(self.write(tmp_path, [1, 1, 1]) / f"{name}.npy", np.ones((2, 20)))
        session = read(tmp_path)
        assert (len(session.rois), session.traces[0].name) == (3, "F") and noted(session, "Left out", name)

    def test_a_damaged_plane_costs_only_itself(self, tmp_path):
        os.truncate(self.write(tmp_path / "plane0", [1, 1, 1]) / "F.npy", 150)
        self.write(tmp_path / "plane1", [1, 0, 1])
        session = read(tmp_path)
        assert [plane.name for plane in session.planes] == ["plane1"] and noted(session, "Left out plane0")
        assert ([roi.plane for roi in session.rois], session.traces[0].rois.tolist()) == ([0] * 3, [0, 1, 2])


class TestSvoboda:
    LAGS = np.arange(40) / 10 - 1.95

    def cue_aligned(self, folder, spacing, meta=None, n_units=1, **fields):
        """Each trial has its own number of spikes in every 0.1 s from 2 s before its cue to 2 s after."""
        counts = np.arange(6) % 3 + 1
        times = np.concatenate([np.repeat(self.LAGS, count) for count in counts])
        train = {"timeUnit": 2, "eventTimes": times, "eventTrials": np.repeat(np.arange(6) + 1, counts * 40)}
        obj = trial_fields(np.arange(6.0) * spacing) | {
            "trialPropertiesHash": table(CueTime=np.full(6, 5.0)),
            "eventSeriesHash": table({f"unit{number + 1}": train for number in range(n_units)}),
            "sessionMeta": {"location": "ALM_L", "depth": 1100},
        }
        save_mat(folder / "a.mat", {"obj": obj | fields, "meta": meta or {"animal": "m1"}})
        return read(folder), counts

    @pytest.mark.parametrize("spacing", [3.33, 9])
    def test_a_trial_keeps_only_its_own_spikes(self, tmp_path, spacing):
        licks = {"timeUnit": 2, "eventTimes": np.arange(6) * spacing + 1, "eventTrials": IDS}
        session, counts = self.cue_aligned(tmp_path, spacing, eventSeriesArrayHash=table(licks=licks))
        events, starts = named(session.events), np.array([trial.start for trial in session.trials])
        for cue, count in zip(events["CueTime"].start, counts, strict=True):
            lags = session.units[0].spike_times - cue
            assert_allclose(lags[np.abs(lags) < 4], np.repeat(self.LAGS, count), atol=1e-9)
        assert_allclose(
            [events["licks"].start - starts, events["CueTime"].start - starts], [[1] * 6, [5] * 6]
        )
        assert noted(session, "moved apart") == (spacing < 4)
        in_file = [trial.properties.get("source_start", trial.start) for trial in session.trials]
        assert_allclose(in_file, np.arange(6) * spacing, atol=1e-9)
        assert_allclose(session.recorded - starts[:, None], [[3.05, 6.95]] * 6, atol=1e-5)

    def test_each_unit_has_its_own_entry_of_the_metadata(self, tmp_path):
        session, _ = self.cue_aligned(tmp_path, 9, {"unitNumber": 1, "unitNum": 1007, "depth": 750})
        (unit,) = session.units
        assert (unit.source_id, unit.properties["depth"], unit.region) == ("1007", 750, "ALM_L")
        assert (session.properties["depth"], session.properties["meta.depth"]) == (1100, 750)
        meta = {"unitNum": np.array([4, 9]), "quality": ["Multi", "Excellent"], "tagged": np.array([0, 1])}
        units = self.cue_aligned(tmp_path, 9, meta, n_units=2)[0].units
        assert [(unit.label, unit.properties["tagged"]) for unit in units] == [("mua", 0), ("good", 1)]
        assert "depth" not in units[0].properties

    def test_second_columns_and_placeholders_are_not_events(self, tmp_path):
        times = table(CueTime=np.tile([3.8, 3.9], (6, 1)), RewardTime=np.array([4, 0, 4.5, -1, 0, 0]))
        events = named(svoboda_files.read(tmp_path, alm(trialPropertiesHash=times)).events)
        assert_allclose(events["CueTime"].start, STARTS + 3.8)
        assert events["RewardTime"].trial.tolist() == [0, 2]

    def test_switches_and_properties_of_both_edges(self, tmp_path):
        edges = table(kappa=np.array([1, 1, 2, 2]), angle=np.array([5, 6, 7, 8]))
        touches = {
            "type": 2,
            "timeUnit": 2,
            "eventTimes": np.array([11, 12, 19, 20]),
            "eventPropertiesHash": edges,
        }
        beam = {"timeUnit": 2, "time": row(10, 11, 12, 13), "valueMatrix": row(0, 1, 1, 0)}
        hashes = {"eventSeriesArrayHash": table(touches=touches), "timeSeriesArrayHash": table(beam=beam)}
        events = named(svoboda_files.read(tmp_path, trial_fields() | hashes).events)
        assert events["touches"].columns == {"kappa": [1, 2], "angle": [5, 7], "angle.stop": [6, 8]}
        assert spans(events["beam"]) == [[11, 13]]

    def test_a_session_of_the_labs_classes(self, tmp_path):
        time, trial = sampled(7)
        array = {"ids": row(11, 12), "timeUnit": 1, "time": time * 1000, "trialIndices": trial}
        raw = np.arange(2.0 * len(time)).reshape(2, -1)
        rois = Structs({"id": id_, "indices": row(id_, id_ + 1)} for id_ in (12, 11))
        calcium = array | {"valueMatrix": raw, "dffTimeSeriesArray": array | {"valueMatrix": raw / 100}}
        calcium |= {"roiArray": [{"rois": rois, "imageBounds": row(8, 4)}]}
        calcium |= {"cellFeatures": {"keys": ["score", "psth"], "values": [row(0.5, 0.7), np.ones((2, 3))]}}
        touch = {"idStr": "d3", "type": 2, "timeUnit": 1, "eventTimes": row(11_000, 11_500)}
        touch |= {"eventPropertiesHash": {"keys": ["kappa"], "values": [row(3, 3)]}}
        obj = {
            "mouseId": "an1",
            "trialIds": IDS,
            "trialStartTimes": STARTS * 1000,
            "trialTypeMat": np.ones((1, 6)),
        }
        session = svoboda_files.read(tmp_path, obj | {"caTSA": calcium, "contactESA": {"esa": [touch]}})
        assert [(one.kind, one.rois.tolist()) for one in session.traces] == [
            ("fluorescence", [1, 0]),
            ("dff", [1, 0]),
        ]
        assert_allclose(session.traces[1].timing.times(), time)
        assert (session.rois[1].pixels.tolist(), session.rois[1].properties["score"]) == (
            [[2, 1], [3, 1]],
            0.5,
        )
        (events,) = session.events
        assert (session.subject.name, spans(events), events.columns["kappa"]) == ("an1", [[11, 11.5]], [3])

    def test_baselines_second_channels_and_turned_images(self, tmp_path):
        roi = {"id": 1, "indicesWithinImage": row(9), "cornersXY": np.array([[9, 9, 10], [1, 2, 1]])}
        plane = {"masterImage": np.ones((2, 10, 12)), "rois": roi}
        series = {"ids": 1, "timeUnit": 2, "time": row(10, 11, 12), "valueMatrix": row(1, 2, 3)}
        keys = ("baseline fluorescence", "red fluorescence", "fluorescence")
        arrays = table(dict.fromkeys(keys, series | {"descrHash": plane}))
        session = svoboda_files.read(tmp_path, trial_fields() | {"timeSeriesArrayHash": arrays})
        assert [one.properties.get("trace_role") for one in session.traces] == [
            "baseline",
            "second channel",
            None,
        ]
        assert session.planes[0].shape == (10, 12) and noted(session, "rows and columns swapped")

    @pytest.mark.parametrize("place", ["meta_data_files", "meta_data_files/meta_data_ANM255200", "."])
    def test_metadata_that_was_unpacked_apart(self, tmp_path, place):
        path = tmp_path / place / svoboda_files.ALM_NAME.replace("data_structure", "meta_data")
        path.parent.mkdir(parents=True, exist_ok=True)
        (folder := tmp_path / "data_structure_files/data_structure_ANM255200").mkdir(parents=True)
        save_mat(path, {"meta_data": {"extracellular": {"recordingLocation": "ALM"}, "sex": "not recorded"}})
        session = svoboda_files.read(folder, alm())
        assert (session.units[0].region, session.subject.sex) == ("ALM", None)
        path.write_text("cut")
        assert noted(svoboda_files.read(folder), "Left out the metadata")


class TestFortin:
    @staticmethod
    def save(folder, columns=None, **tetrodes):
        return fortin_files.save_session(folder, fortin_files.behavior() | (columns or {}), "7", **tetrodes)

    def test_the_last_light_before_an_odor_opens_its_trial(self, tmp_path):
        lights = {"PortLight": fortin_files.column([100, 400, 1400, 3800, 5900])}
        assert named(read(self.save(tmp_path, lights)).events)["PortLight"].trial.tolist() == [
            -1,
            0,
            1,
            3,
            -1,
        ]

    @pytest.mark.parametrize(("rows", "values"), [([7, 9], [1, -1]), ([7, 8], 1)])
    def test_an_unknown_column_of_marks_is_events(self, tmp_path, rows, values):
        events = named(read(self.save(tmp_path, {"Laser": fortin_files.column(rows, values)})).events)
        assert_allclose(spans(events["Laser"]), [fortin_files.TIMES[[7, 9]]])

    def test_a_row_with_two_odors_costs_that_trials_odor(self, tmp_path):
        session = read(self.save(tmp_path, {"Odor4": fortin_files.column([500])}))
        assert [trial.properties.get("Odor") for trial in session.trials] == [None, 2, 5, 1, 3]
        assert noted(session, "row 501")

    @pytest.mark.parametrize("version", ["7", "7.3"])
    def test_a_matrix_with_a_row_for_each_name(self, tmp_path, version):
        columns = fortin_files.behavior()
        turned = {"behavMatrix": np.vstack(list(columns.values())), "behavMatrixColIDs": list(columns)}
        save_mat(tmp_path / "BehaviorMatrix.mat", turned, version)
        assert [trial.properties["Odor"] for trial in read(tmp_path).trials] == fortin_files.ODORS.tolist()

    def test_copies_are_neither_sessions_nor_tetrodes(self, tmp_path):
        own = fortin_files.tetrode("T1", 1, ["Raw"])
        self.save(tmp_path, T1=own, T1_CARcleaned={"TimeBin": own["TimeBin"], "T1_LFP_Raw": own["TimeBin"]})
        (tmp_path / "picked").mkdir()
        shutil.copy(next(tmp_path.glob("*T1_SM.mat")), tmp_path / "picked")
        shutil.copy(next(tmp_path.glob("*Behavior*")), tmp_path / "copy_BehaviorMatrix.mat")
        session = read(tmp_path)
        assert (len(session.units), len(session.trials)) == (1, 5)
        assert_allclose(np.asarray(session.recordings[0].data)[:, 0], own["T1_LFP_Raw"], rtol=1e-6)
        assert noted(session, "CARcleaned", "another version") and noted(session, "copies", "picked")
        fortin_files.save_matrix(tmp_path / "day2/other_T1_SM.mat", "statMatrix", own)
        assert len(find_sessions([tmp_path])) == 2

    def test_an_ensemble_of_an_earlier_sorting_adds_no_units(self, tmp_path):
        self.save(tmp_path, T1=fortin_files.tetrode("T1", 1, []))
        old = {name: fortin_files.column([5]) for name in ("T1-U1", "T1-U2", "T2-U1")}
        fortin_files.save_matrix(tmp_path / "EnsembleMatrix.mat", "ensembleMatrix", old)
        session = read(tmp_path)
        assert [unit.source_id for unit in session.units] == ["T1-U1", "T2-U1"] and noted(
            session, "earlier", "T1-U2"
        )


class TestCicada:
    @pytest.fixture
    def folder(self, tmp_path):
        cicada_folders.metadata(tmp_path, "imaging_rate: 10\n")
        cicada_folders.suite2p(tmp_path / "suite2p/plane0")
        return tmp_path

    @pytest.mark.parametrize("name", ["movie.tif", "RoiSet.zip", "raster.npy"])
    def test_a_damaged_file_costs_only_itself(self, folder, name):
        (folder / name).write_text("cut")
        session = read(folder)
        assert len(session.rois) == 3 and noted(session, "Left out a file", name)

    def test_converting_first_loses_no_key_and_doubles_no_movie(self, folder, tmp_path_factory):
        cicada_folders.metadata(folder, "imaging_rate: 10\nrig_name: north\n", "subject_id: a\nline: Gad\n")
        for name in ("movie.tif", "original.tif"):
            cicada_folders.movie(folder, name)
        np.save(folder / "xy.npy", np.zeros((40, 2)))
        convert_data_to_nwb(folder, None, out := tmp_path_factory.mktemp("nwb"))
        session = read(out)
        assert (session.properties["rig_name"], session.properties["subject.line"]) == ("north", "Gad")
        assert len(session.movies) == len(read(folder).movies) == 2

    def test_a_damaged_clock_is_refused(self, folder):
        cicada_folders.rig(folder)
        (folder / "rig.abf").write_text("cut")
        with pytest.raises(InputError, match="rig.abf"):
            read(folder)

    def test_a_dead_link_to_the_movie_and_turned_traces(self, folder):
        (folder / "movie.tif").symlink_to(folder / "archive/movie.tif")
        spikes = np.load(path := folder / "suite2p/plane0/spks.npy")
        np.save(path, spikes.T)
        session = read(folder)
        assert session.movies == [] and noted(session, "movie.tif", "link")
        assert_allclose(session.traces[0].data, spikes[cicada_folders.CELLS].T)
