"""Calcium imaging and single-cell sessions, and all kinds of session object with their structure changed."""

import copy
import datetime

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support.handmade_mat import VERSIONS, Structs, save_mat
from support.lookups import field, has_note, named
from support.svoboda_files import IDS, STARTS, alm, read, sampled, table, trial_fields

from neurojoint.errors import InputError
from neurojoint.ingest.readers.svoboda import session as svoboda_session
from neurojoint.simulate import svoboda as simulate_svoboda
from neurojoint.simulate.experiment import simulate

SHAPE = (20, 30)


def roi_map(ids):
    """ROI 18003 covers rows 3 and 4 of column 7."""
    rois = Structs(
        {
            "id": id_,
            "cornersXY": np.array([[8, 8, 9], [1, 2, 2]]) + [[0], [id_ % 10]],
            "indicesWithinImage": np.array([141, 142], dtype=np.uint16) + id_ % 10,
        }
        for id_ in ids
    )
    image = np.arange(1200.0).reshape(*SHAPE, 2)
    return {"masterImage": image, "rois": rois or None, "roiIds": np.array([ids])}


def dff(planes, trials=slice(None)):
    time, trial = sampled(7, trials=trials)
    ids = np.concatenate(planes)
    values = ids[:, None] + np.arange(len(time)) / 1000
    values[:, 3] = np.nan
    frames = np.vstack([np.ones(len(time)), np.arange(len(time))])
    return {
        "ids": ids[None],
        "idStrs": [f"ROI {id_}" for id_ in ids],
        "idStrsDetailed": None,
        "timeUnit": 1,
        "time": time[None] * 1000,
        "trial": trial[None],
        "valueMatrix": values,
        "imagingPlane": [
            {
                "ids": np.array([plane]),
                "sourceFileList": [r"Z:\an1\fov_01002.tif"],
                "sourceFileFrameIdx": frames,
            }
            for plane in planes
        ],
    }


def barrel_cortex(**appended):
    time, trial = sampled(50)
    whisker = {
        "ids": np.array([[1, 2]]),
        "idStrs": ["Angle for d3", "Curvature Change for d3"],
        "valueMatrix": np.vstack([time, time * np.nan]),
        "timeUnit": 1,
        "time": time[None] * 1000,
        "trial": trial[None],
    }
    arrays = {
        "whiskerVars": whisker,
        "dffTSA 1": dff([[18001, 18003], [], [20002]]),
        "dffTSA 2": dff([[21005]], [4, 5]),
    }
    details = [
        {"value": IDS[:4]},
        {"value": [Structs(map(roi_map, [[18003, 18001], [], [20002, 20004]])), IDS]},
        {"value": [roi_map([21005]), IDS[4:]]},
    ]

    def events(lags, kind):
        times = (STARTS[:, None] + lags).ravel() * 1000
        return {
            "id": 1,
            "idStr": "x",
            "type": kind,
            "timeUnit": 1,
            "eventTimes": times,
            "eventTrials": IDS.repeat(kind),
        }

    touches = events([1.5, 1.6], 2) | {"idStr": ["protraction", "retraction"], "type": np.array([[2, 2]])}
    touches["eventTimes"], touches["eventTrials"] = (
        [touches["eventTimes"], None],
        [touches["eventTrials"], None],
    )
    touches["eventPropertiesHash"] = [table(kappaMaxAbsOverTouch=np.arange(6) / 10), table()]
    return trial_fields(STARTS * 1000, unit=1) | {
        "metaDataHash": table(
            species="Mus musculus",
            animalStrain1="C57",
            animalStrain2="129",
            animalID="an197522",
            dateOfExperiment="20130308",
            timeOfExperiment=93000,
        ),
        "trialPropertiesHash": table(LWaterValveTime=np.full(6, 60.0), StimulusPosition=np.arange(6) * 1e4),
        "timeSeriesArrayHash": table(arrays | appended) | {"descrHash": details},
        "eventSeriesArrayHash": table(
            poleInReach=events([1, 2], 2), touches=touches, leftLicks=events([3], 1)
        ),
    }


@pytest.mark.parametrize("version", VERSIONS)
def test_volume_imaging(tmp_path, version):
    session = read(tmp_path, barrel_cortex(), "an197522_2013_03_08_sesssion.mat", "s", version)
    assert (session.subject.name, session.subject.strain) == ("an197522", "C57, 129")
    assert session.start_time == datetime.datetime(2013, 3, 8, 9, 30)
    assert [(plane.shape, round(plane.frame_rate, 6)) for plane in session.planes] == [(SHAPE, 7)] * 4
    assert_array_equal(session.planes[0].images["red"], np.arange(1.0, 1200, 2).reshape(SHAPE))
    assert [(roi.source_id, roi.plane) for roi in session.rois] == [
        ("18003", 0), ("18001", 0), ("20002", 2), ("20004", 2), ("21005", 3)
    ]  # fmt: skip
    assert session.rois[0].pixels.tolist() == [[3, 7], [4, 7]]
    assert session.rois[0].outline.tolist() == [[3, 7], [4, 7], [4, 8]]
    for traces, trials in zip(session.traces, (slice(None), [4, 5]), strict=True):
        assert traces.kind == "dff" and np.isnan(traces.data[3]).all()
        assert traces.data[0].tolist() == [int(session.rois[roi].source_id) for roi in traces.rois]
        assert_allclose(traces.timing.times(), sampled(7, trials=trials)[0], rtol=0, atol=1e-9)
        assert_array_equal(traces.properties["validTrialIds"], IDS[trials])
    assert [series.kind for series in session.series] == ["behavior", "behavior"]
    assert_array_equal(session.series[0].properties["validTrialIds"], IDS[:4])
    assert_allclose(session.recorded, STARTS[:, None] + [0, 5])
    assert session.raw_files[0].path.name == "fov_01002.tif"
    assert session.planes[0].properties["sourceFileFrameIdx"].shape == (2, 210)
    events = named(session.events)  # how long a valve opens is not an event
    assert list(events) == ["poleInReach", "touches/protraction", "touches/retraction", "leftLicks"]
    assert_array_equal([events["poleInReach"].start, events["poleInReach"].stop], [STARTS + 1, STARTS + 2])
    assert_array_equal(events["touches/protraction"].columns["kappaMaxAbsOverTouch"], np.arange(6) / 10)
    assert len(events["touches/retraction"].start) == 0 and events["leftLicks"].stop is None
    assert session.units == []


@pytest.mark.parametrize(("key", "kind"), [("caTSA events 1", "deconvolved"), ("fourth", "other")])
def test_appended_series_use_the_rois_of_their_subvolume(tmp_path, key, kind):
    inferred = {name: value for name, value in dff([[18001, 18003, 20002]]).items() if name != "imagingPlane"}
    session = read(tmp_path, barrel_cortex(**{key: inferred}), "an171923_2012_06_04_data_struct.mat", "dat")
    assert (len(session.rois), session.traces[2].kind) == (5, kind)
    assert_array_equal(session.traces[2].rois, session.traces[0].rois)


@pytest.mark.parametrize("version", VERSIONS)
def test_the_published_spelling_of_an_roi_map(tmp_path, version):
    plane = roi_map([3])
    plane["roilds"], plane["masterImage"] = plane.pop("roiIds"), np.ones(SHAPE)
    series = {name: value for name, value in dff([[3, 4]]).items() if name != "imagingPlane"}
    series |= {"id": series.pop("ids"), "descHash": table({"ROIs": plane, "zoom": 2}, "values")}
    obj = trial_fields() | {"timeSeriesArrayHash": table({"calcium": series}, "values")}
    session = read(tmp_path, obj, version=version)
    assert session.rois[0].pixels.tolist() == [[3, 7], [4, 7]] and session.rois[1].pixels is None
    assert session.traces[0].properties["zoom"] == 2 and has_note(
        session, "1 ROI(s) of calcium are in no ROI map"
    )


def test_a_mask_outside_its_image_costs_the_masks_of_its_plane(tmp_path):
    obj = barrel_cortex()
    obj["timeSeriesArrayHash"]["descrHash"][2]["value"][0]["rois"][0]["indicesWithinImage"] = np.array([0, 1])
    session = read(tmp_path, obj)
    assert [roi.pixels is None for roi in session.rois] == [False] * 4 + [True]
    assert len(session.traces) == 2 and has_note(session, "outside its 20 x 30 image")


def alm_imaging():
    time, trial = sampled(14)
    values = np.arange(3.0)[:, None] + time
    cells = {"ids": np.array([4, 5, 9]), "timeUnit": 2, "time": time, "trial": trial, "valueMatrix": values}
    cells |= {"cellType": ["p", None, "in"], "pixel_list": [np.array([1, 512, 513]), 514, 512 * 512]}
    neuropil = {"valueMatrix": values / 2, "pixel_list": [2, 3, np.array([4, 5])]}
    return trial_fields() | {"timeSeriesArrayHash": table(first=cells, second=neuropil)}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    "images", [None, {"value": [np.ones((512, 512), np.uint8), np.eye(512, dtype=np.uint8), None]}]
)
def test_alm_imaging(tmp_path, version, images):
    save_mat(tmp_path / "meta_an041_2014_08_21_380_fv2.mat", {"meta_data": {"virus": {"ID": "GCaMP6s"}}})
    session = read(
        tmp_path, alm_imaging() | {"images": images}, "data_an041_2014_08_21_380_fv2.mat", version=version
    )
    assert [roi.pixels.tolist() for roi in session.rois] == [
        [[0, 0], [511, 0], [0, 1]],
        [[1, 1]],
        [[511, 511]],
    ]
    assert [roi.cell_type for roi in session.rois] == ["PT", None, "interneuron"]
    assert session.rois[2].properties["neuropil_pixels"].tolist() == [[3, 0], [4, 0]]
    assert [(t.kind, t.rois.tolist()) for t in session.traces] == [
        ("fluorescence", [0, 1, 2]),
        ("neuropil", [0, 1, 2]),
    ]
    assert_array_equal(session.traces[1].data * 2, session.traces[0].data)
    (plane,) = session.planes
    assert list(plane.images) == (["mean", "CTB"] if images else [])
    assert plane.properties == {"depth": 380, "field_of_view": 2}
    assert (session.subject.name, session.start_time.date()) == ("an041", datetime.date(2014, 8, 21))
    assert session.properties["virus.ID"] == "GCaMP6s"


def single_cell():
    whisker_time, _ = sampled(20)
    time, trial = sampled(200)
    recording = np.vstack([np.sin(time), np.isin(np.arange(len(time)), [0, 1007, 5999])])
    whiskers = {
        "timeUnit": 2,
        "time": whisker_time,
        "valueMatrix": np.arange(11.0)[:, None] % 2 + 0 * whisker_time,
    }
    return trial_fields() | {
        "trialTypeStr": ["Hit", "Miss", "CR", "FA", "Stim"],
        "trialTypeMat": np.eye(5, 6),
        "trialPropertiesHash": table(
            PolePos=np.arange(6) * 1e4,
            PoleInTime=np.ones(6),
            LickTime=[np.array([2.0, 2.2]), None, None, 2.5, None, None],
            GoNoGo=["Go", "Go", "NoGo", "NoGo", "Go", "Go"],
        ),
        "timeSeriesArrayHash": table(
            first=whiskers | {"trial": np.arange(1, 7).repeat(100)},
            second={
                "timeUnit": 2,
                "time": time,
                "trial": trial,
                "valueMatrix": scipy.sparse.csc_array(recording),
            },
        ),
    }


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("date", ["141021", "142110", 141021])
def test_cell_attached_recording(tmp_path, version, date):
    meta = {
        "animal_ID": "ANM244028",
        "date_of_experiment": date,
        "data_of_birth": "140801",
        "source_strain": "C57",
    }
    meta["extracellular"] = {"recording_location": "S1"}
    save_mat(tmp_path / "metadata" / "meta_data_Cell01_JY1243_AAAA.mat", {"meta_data": meta})
    session = read(
        tmp_path / "datafiles", single_cell(), "data_structure_Cell01_JY1243_AAAA.mat", "c", version
    )
    (unit,) = session.units
    assert (unit.spike_times.tolist(), unit.region) == ([10, 18.035, 56.995], "S1")
    assert_allclose(unit.observed, STARTS[:, None] + [0, 5])
    assert_array_equal(session.recorded, unit.observed)
    assert len(session.series) == 12 and has_note(session, "trial numbers of first are positions")
    assert_array_equal(session.series[-1].data, np.sin(sampled(200)[0]))
    assert field(session, "correct") == [True, False, True, False, None, None]
    assert field(session, "GoNoGo")[1:3] == ["Go", "NoGo"]
    assert named(session.events)["LickTime"].start.tolist() == [12, 12.2, 37.5]
    assert (session.subject.name, session.subject.strain, session.age) == ("ANM244028", "C57", "P81D")


@pytest.mark.parametrize("layout", ["like the times", "transposed", "one row", "from each trial's start"])
def test_whole_cell_recording_with_a_matrix_of_times(tmp_path, layout):
    time = sampled(100)[0].reshape(6, 500).T
    ephys = {"timeUnit": 2, "time": time, "trial": IDS, "valueMatrix": -time} | {
        "like the times": {},
        "transposed": {"time": time.T, "valueMatrix": -time.T},
        "one row": {"valueMatrix": -time.T.reshape(1, -1)},
        "from each trial's start": {"time": time - STARTS},
    }[layout]
    meta = {"dateOfExperiment": "130215", "intracellular": {"recordingLocation": "L4"}}
    save_mat(tmp_path / "metadata_structure_JY0520.mat", {"meta_data": meta})
    session = read(
        tmp_path, trial_fields() | {"timeSeriesArrayHash": table(Ephys=ephys)}, "data_structure_JY0520.mat"
    )
    (series,) = session.series
    assert (series.kind, session.start_time.date()) == ("intracellular", datetime.date(2013, 2, 15))
    assert_array_equal(series.data, -sampled(100)[0])
    assert_allclose(series.timing.times(), sampled(100)[0], rtol=0, atol=1e-9)


def test_good_trial_flags_with_a_row_per_whisker(tmp_path):
    save_mat(tmp_path / "JY1_meta.mat", {"meta_data": {"animalID": "JF1"}})
    flags = np.array([[1, 1, 0, 1, 1, 1], [0, 1, 0, 1, 1, 1]])
    session = read(
        tmp_path, trial_fields() | {"trialPropertiesHash": table(GoodWhisker=flags)}, "JY1_data.mat"
    )
    assert_array_equal(field(session, "GoodWhisker"), flags.T)
    assert session.subject.name == "JF1"


@pytest.mark.parametrize("version", VERSIONS)
def test_imaging_with_simultaneous_spikes_and_no_trials(tmp_path, version):
    frames, samples = np.arange(120) / 60, np.arange(20_000) / 10_000
    arrays = {
        "fmean_roi": (frames, frames + 5),
        "fmean_neuropil": (frames, frames),
        "raw_ephys": (samples, np.sin(samples)),
        "filtered_ephys": (samples, np.cos(samples)),
        "detected_spikes": (samples, np.isin(np.arange(20_000), [15, 12_345])),
    }
    series = {
        key: {"timeUnit": 2, "time": time, "valueMatrix": values} for key, (time, values) in arrays.items()
    }
    obj = {"timeSeriesArrayHash": table(series)}
    session = read(tmp_path, obj, "data_20120417_cell3_002.mat", version=version)
    assert [(t.kind, t.rois.tolist()) for t in session.traces] == [("fluorescence", [0]), ("neuropil", [0])]
    assert [series.name for series in session.series] == ["raw_ephys", "filtered_ephys"]
    assert session.units[0].spike_times.tolist() == [0.0015, 1.2345]
    assert (len(session.rois), session.trials) == (1, [])


def test_the_simulated_imaging_and_single_cell_read_back(tmp_path):
    experiment = simulate(duration=20, n_units=3)
    simulate_svoboda.write_imaging(experiment, tmp_path / "imaging")
    session = read(tmp_path / "imaging")
    assert [roi.plane for roi in session.rois] == [0, 0, 1] and session.traces[0].data.shape == (42, 3)
    for roi in session.rois:
        assert session.planes[roi.plane].images["mean"][tuple(roi.pixels.T)].tolist() == [400] * 16
    assert_allclose(named(session.events)["cue"].start, experiment.cue_times)
    simulate_svoboda.write_single_cell(experiment, tmp_path / "cell")
    (unit,) = read(tmp_path / "cell").units
    spikes = experiment.spike_times[0]
    in_trials = (
        (spikes >= experiment.trial_starts[:, None]) & (spikes < experiment.trial_stops[:, None])
    ).any(axis=0)
    assert_allclose(unit.spike_times, spikes[in_trials], rtol=0, atol=1e-4)


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from slots(value[key])


@pytest.mark.parametrize("build", [alm, barrel_cortex, alm_imaging, single_cell])
def test_changed_structure_is_read_or_refused(tmp_path, monkeypatch, build):
    path = save_mat(tmp_path / "x.mat", {"c": build()})
    original = svoboda_session.matfile.load(path)
    numbers = [
        [[0]],
        [[-1]],
        [[np.nan]],
        [[np.inf]],
        [[1e300]],
        [[1, 2]],
        np.ones((2, 2, 2)),
        np.empty((0, 0)),
    ]
    odd_values = [
        *(np.array(value, dtype=float) for value in numbers),
        "",
        "text",
        [],
        ["a", "b"],
        {},
        {"value": "a"},
    ]
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(60):
        variables = copy.deepcopy(original)
        places = list(slots(variables["c"]))
        for choice in rng.integers(len(places), size=2):
            parent, key = places[choice]
            value = parent[key]
            if isinstance(value, np.ndarray) and value.size and rng.random() < 0.4:
                parent[key] = np.where(rng.random(value.shape) < 0.3, rng.choice([np.nan, np.inf, 0]), value)
            else:
                parent[key] = odd_values[rng.integers(len(odd_values))]
        monkeypatch.setattr(svoboda_session.matfile, "load", lambda path, changed=variables: changed)
        try:
            session = read(tmp_path)
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(len(item.data) == item.timing.n_samples for item in session.series + session.traces)
    assert outcomes == {"read", "refused"}


def test_a_signal_with_the_ids_and_frames_of_the_rois_is_not_their_traces(tmp_path):
    time, trial = sampled(7)
    piezo = {"id": 1, "idStr": ["z in um"], "time": time, "trial": trial, "valueMatrix": time[None]}
    traces = piezo | {"idStr": ["soma"], "descHash": table(ROIs={"roiMap": roi_map([1])})}
    arrays = table(rawF=traces, smoothed=traces | {"descHash": None}, piezo=piezo)
    session = read(tmp_path, trial_fields() | {"timeSeriesArrayHash": arrays})
    assert [roi.pixels.tolist() for roi in session.rois] == [[[1, 7], [2, 7]]]
    assert [(found.name, found.kind) for found in session.traces] == [
        ("rawF", "fluorescence"),
        ("smoothed", "other"),
    ]
    assert has_note(session, 'smoothed have the kind "other"')
    assert [(found.name, found.unit) for found in session.series] == [("piezo/z in um", "um")]
