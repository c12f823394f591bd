"""Silicon probe sessions, metadata, and what all session objects share."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.handmade_mat import VERSIONS, Structs, save_mat
from support.lookups import field, has_note, named
from support.svoboda_files import (
    ALM_NAME,
    CUES,
    IDS,
    STARTS,
    alm,
    detect,
    ephus,
    read,
    sampled,
    table,
    trial_fields,
    unit,
)

from neurojoint.analysis import intervals
from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import svoboda
from neurojoint.simulate import svoboda as simulate_svoboda
from neurojoint.simulate.experiment import simulate

FIVE_SECONDS_EACH = STARTS[:, None] + [0, 5]


def assert_times(actual, expected, within=1e-9):
    assert_allclose(actual, expected, rtol=0, atol=within)


def assert_every_spike_is_observed(session):
    for found in session.units:
        observed = session.recorded if found.observed is None else found.observed
        assert intervals.contains(observed, found.spike_times).all()


@pytest.mark.parametrize("version", ["5", *VERSIONS])
def test_alm_trials_events_and_series(tmp_path, version):
    session = read(tmp_path, alm(), version=version)
    assert session.name == "data_structure_ANM255200_20140910"
    assert [(t.source_id, t.start, t.stop) for t in session.trials] == [
        (str(id_), start, None) for id_, start in zip(IDS, STARTS, strict=True)
    ]
    assert [t.types for t in session.trials[3:]] == [["NoLickR"], [], ["HitL", "LickEarly", "StimTrials"]]
    assert field(session, "correct") == [True, False, True, None, None, True]
    assert field(session, "PhotostimulationType") == [0, 2, None, -1, 0, 12]
    assert session.properties["trialPropertiesHash.PhotostimulationType.descr"] == "0: none 2: ALM"
    events = named(session.events)
    assert list(events) == ["PoleInTime", "PoleOutTime", "CueTime"]
    assert_times(events["CueTime"].start, np.delete(STARTS + CUES, 2))
    assert events["CueTime"].trial.tolist() == [0, 1, 3, 4, 5]
    assert [(s.name, s.unit, s.kind) for s in session.series] == [
        ("EphusVars/lick_trace", "unknown", "behavior"),
        ("EphusVars/aom_input_trace", "V", "stimulus"),
        ("EphusVars/laser_power", "mW", "stimulus"),
    ]
    assert_array_equal(np.column_stack([series.data for series in session.series]), ephus()["valueMatrix"])
    assert_times(session.series[0].timing.times(), ephus()["time"])
    assert_times(session.recorded, FIVE_SECONDS_EACH)


@pytest.mark.parametrize("version", VERSIONS)
def test_alm_units(tmp_path, version):
    units = {
        "unit7": unit(depth=np.full(18, 812.0), cellType=["pyramidal", "PT"]),
        "unit12": unit([1.0], slice(1, 4), cellType=[], depth=np.array([1.0, 2.0, 3.0])),
    }
    first, second = read(tmp_path, alm(units), version=version).units
    assert [(u.source_id, u.cell_type, u.peak_channel) for u in (first, second)] == [
        ("7", "pyramidal, PT", 2),
        ("12", None, 2),
    ]
    assert_array_equal(first.spike_times, units["unit7"]["eventTimes"])
    assert first.properties["depth"] == 812 and second.spike_features["depth"].tolist() == [1, 2, 3]
    assert_array_equal(first.spike_features["waveforms"], units["unit7"]["waveforms"])
    waveform = second.waveforms[0]
    assert (waveform.mean.tolist(), waveform.std.tolist(), waveform.rate) == (
        list(range(1, 30)),
        [1] * 29,
        19531.25,
    )
    assert_times(first.observed, FIVE_SECONDS_EACH)
    assert_times(second.observed, FIVE_SECONDS_EACH[1:4])


def test_trials_before_the_first_sample_are_as_long_as_the_others(tmp_path):
    session = read(tmp_path, alm(timeSeriesArrayHash=table(EphusVars=ephus(slice(4, None)))))
    assert_times(session.recorded, FIVE_SECONDS_EACH)


def test_spikes_that_outlast_the_samples_lengthen_the_trials(tmp_path):
    session = read(tmp_path, alm({"unit1": unit([-0.5, 1.0]), "unit2": unit([6.0], [0, 1, 3, 5])}))
    assert_times(session.recorded, STARTS[:, None] + [-0.5, 6], 1e-5)
    assert_every_spike_is_observed(session)


def test_without_samples_spikes_and_cues_show_how_long_trials_last(tmp_path):
    session = read(
        tmp_path, alm({"unit1": unit([4.9], [0, 5]), "unit2": unit([1.0])}, timeSeriesArrayHash=None)
    )
    assert_times(session.recorded, STARTS[:, None] + [0, 4.9], 1e-5)
    session = read(tmp_path, alm({"unit1": unit([1.0])}, timeSeriesArrayHash=None))
    assert_times(session.recorded[:, 1], STARTS + np.nan_to_num(CUES, nan=2.53), 1e-5)


def test_spikes_of_unlisted_trials_are_kept_and_observed(tmp_path):
    stray = unit(
        eventTimes=np.array([2.0, 4.0, 11.0, 70.0]), eventTrials=np.array([2, 2, 3, 11]), waveforms=None
    )
    session = read(tmp_path, alm({"unit1": stray | {"channel": 1}}))
    assert session.units[0].spike_times.tolist() == [2, 4, 11, 70]
    assert_times(session.recorded, [[2, 4], *FIVE_SECONDS_EACH, [70, 70]], 1e-5)
    assert_every_spike_is_observed(session)
    assert has_note(session, "2 trial(s) that trialIds lacks")


def test_a_trial_in_which_busy_units_are_all_silent_was_not_recorded(tmp_path):
    units = {f"unit{n}": unit(np.linspace(0.1, 4.9, 10), [0, 1, 3, 4, 5]) for n in (1, 2, 3)}
    assert_times(read(tmp_path, alm(units)).units[0].observed, np.delete(FIVE_SECONDS_EACH, 2, axis=0))
    assert_times(read(tmp_path, alm(units | {"unit4": unit([1.0])})).units[0].observed, FIVE_SECONDS_EACH)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("lags", [None, [], [1.5]])
def test_one_trial_with_no_unit_a_silent_unit_or_one_spike(tmp_path, version, lags):
    obj = trial_fields(STARTS[:1], IDS[:1]) | {
        "trialTypeStr": ["HitR", "ErrR"],
        "trialTypeMat": np.array([[True], [False]]),
        "trialPropertiesHash": table(CueTime=3.0),
        "eventSeriesHash": table({} if lags is None else {"unit1": unit(lags, slice(1))}),
    }
    session = read(tmp_path, obj, version=version)
    assert [(trial.start, trial.types) for trial in session.trials] == [(10, ["HitR"])]
    assert session.events[0].start.tolist() == [13]
    assert [(u.spike_times - 10).tolist() for u in session.units] == ([] if lags is None else [lags])
    assert_every_spike_is_observed(session)
    if lags:
        assert session.units[0].waveforms[0].mean.tolist() == list(range(29))


def test_cells_that_lost_their_braces(tmp_path):
    squeezed = {"keyNames": "unit4", "descr": "a unit", "value": unit(cellType="FS")}
    session = read(
        tmp_path, alm(eventSeriesHash=squeezed, timeSeriesArrayHash={"keyNames": "E", "value": ephus()})
    )
    assert [(u.source_id, u.cell_type) for u in session.units] == [("4", "FS")] and len(session.series) == 3


def test_several_cues_in_a_trial_are_all_events(tmp_path):
    cues = [3.0, np.array([[2.0, 4.0]]), None, 3.0, 3.0, 3.0]
    session = read(tmp_path, alm(trialPropertiesHash=table(CueTime=cues, Comment=np.arange(4))))
    assert session.events[0].start.tolist() == [13, 20, 22, 38, 47, 55]
    assert session.events[0].trial.tolist() == [0, 1, 1, 3, 4, 5]
    assert session.properties["trialPropertiesHash.Comment"].tolist() == [0, 1, 2, 3]


def test_raw_files_are_listed_by_trial_id(tmp_path):
    names = [
        None,
        "raw_trace_966_trial_2.mat",
        "raw_trace_966_trial_3.mat",
        None,
        "raw_trace_966_trial_5.mat",
    ]
    save_mat(tmp_path / "voltage" / names[2], {"ch_MUA": 1})
    session = read(tmp_path, alm(descrHash={"keyNames": [], "descr": [], "value": names}))
    assert field(session, "raw_file") == [names[2], None, names[4], None, None, None]
    assert [file.path for file in session.raw_files] == [
        tmp_path / names[1],
        tmp_path / "voltage" / names[2],
        tmp_path / names[4],
    ]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("place", ["data_structure_files", "metadata"])
def test_alm_metadata_beside_the_data_or_in_a_sibling_folder(tmp_path, version, place):
    meta = {
        "species": ["Mus musculus"],
        "animalID": [np.array(["ANM9", "ANM9"])],
        "sex": None,
        "dateOfBirth": "20140601",
        "dateOfExperiment": "20140911\0\0",
        "timeOfExperiment": ["091502\0"],
        "experimenters": ["A", "B"],
        "animalGeneModification": ["Sim1-Cre", "Ai32"],
        "weightBefore": None,
        "extracellular": {
            "recordingLocation": ["left ALM"],
            "recordingCoordinates": [np.array([[2.5, -1.5, 800]])],
            "probeType": ["A4x8"],
            "siteLocations": [np.array([[0, 0.1 * site, 0]]) for site in range(4)],
        },
        "virus": {"virusID": ["AAV"]},
    }
    path = save_mat(tmp_path / place / "meta_data_ANM255200_20140910b.mat", {"meta_data": meta}, version)
    session = read(tmp_path / "data_structure_files", alm(), "data_structure_ANM255200_20140910b.mat")
    assert path in detect(tmp_path / "data_structure_files")[0].files
    subject = session.subject
    assert (subject.name, subject.species, subject.sex) == ("ANM9", "Mus musculus", None)
    assert (subject.genotype, session.experimenter, session.age) == ("Sim1-Cre, Ai32", "A, B", "P102D")
    assert session.start_time == datetime.datetime(2014, 9, 11, 9, 15, 2)
    assert (session.probes[0].name, len(session.channels), session.units[0].region) == ("A4x8", 4, "left ALM")
    assert session.channels[1].properties["siteLocation"].tolist() == [0, 0.1, 0]
    assert session.properties["extracellular.recordingCoordinates"].tolist() == [2.5, -1.5, 800]
    assert session.properties["virus.virusID"] == "AAV"


def test_unusable_metadata_falls_back_on_the_files_name(tmp_path):
    meta = {"dateOfBirth": "spring", "timeOfExperiment": "not recorded"}
    save_mat(tmp_path / "meta_data_ANM255200_20140910.mat", {"meta_data": meta})
    session = read(tmp_path, alm())
    assert (session.subject.name, session.subject.date_of_birth) == ("ANM255200", None)
    assert session.start_time == datetime.datetime(2014, 9, 10)
    assert has_note(session, "'spring'") and has_note(session, "midnight")


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("container", [Structs, list])
def test_many_sessions_in_a_file_with_spikes_timed_from_the_cue(tmp_path, version, container):
    def session_object(shift):
        spikes = {
            "timeUnit": 2,
            "eventTimes": np.array([-3.0, 0.25, 1.0, 0.5]),
            "eventTrials": np.array([1, 1, 4, 3]),
        }
        obj = alm({"unit1": spikes | {"quality": "good"}}, sessionMeta={"animalID": f"anm{shift}"})
        obj["trialIDs"], obj["timeSeriesArrayHash"] = obj.pop("trialIds"), None
        return obj | {"trialStartTimes": STARTS[None] + shift}

    meta = container({"unitNumber": number, "depth": 700, "channel": 5} for number in (21, 22))
    variables = {"obj": container(map(session_object, (0, 100))), "meta": meta, "tt": [1, 2], "psth": [1, 2]}
    save_mat(tmp_path / "alm.mat", variables, version)
    sources = detect(tmp_path)
    assert [source.name for source in sources] == ["alm_1", "alm_2"]
    for source, shift, number in zip(sources, (0, 100), ("21", "22"), strict=True):
        session = svoboda.read(source, Options())
        (found,) = session.units
        assert_times(found.spike_times - shift, [10.831, 14.081, 39.7, np.nan])
        assert found.properties["unplaced_spikes"].tolist() == [[0.5, 3]]  # its trial has no cue
        assert intervals.contains(found.observed, STARTS[:4] + shift + 1).tolist() == [1, 1, 0, 1]
        assert (session.subject.name, found.source_id, found.peak_channel) == (f"anm{shift}", number, 4)
        assert (found.properties["depth"], found.properties["quality"]) == (700, "good")
        assert has_note(session, "left out: tt, psth") or has_note(session, "left out: psth, tt")


def published_layout(origin, per_second=1):
    """The layout of the format's own description, whose event series have no time unit."""
    time, trial = sampled(100)
    unit_id = 1 if per_second == 1000 else 2
    series = {
        "id": np.array([4, 2]),
        "idStr": ["angle", "Vm (mV)"],
        "timeUnit": unit_id,
        "time": (origin + time[None]) * per_second,
        "trial": trial[None],
        "valueMatrix": np.vstack([time, -time]),
        "sourceFileList": ["raw/a.bin"],
        "sourceFileIdx": np.ones((2, len(time))),
    }

    def events(names, types, lags):
        return {
            "id": np.array([11, 5]),
            "idStr": names,
            "type": np.array(types),
            "eventTimes": [((origin + STARTS[:, None] + each) * per_second).ravel() for each in lags],
            "eventTrials": [IDS.repeat(len(each)) for each in lags],
            "eventPropertiesHash": [table({"force": np.arange(6.0)}, "values"), None],
        }

    arrays = {
        "behavior": events(["lick", "pole"], [1, 2], [[3.0], [1.0, 2.0]]),
        "spikes": events(["a", "b"], [1, 1], [[0.125], [0.25, 4.0]]),
    }
    return trial_fields((origin + STARTS) * per_second, unit=unit_id) | {
        "metaDataHash": table({"animalID": "m1", "sex": "F"}, "values"),
        "timeSeriesArrayHash": table({"rig": series}, "values"),
        "eventSeriesArrayHash": table(arrays, "values"),
    }


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(("origin", "per_second"), [(0, 1), (1_410_000_000, 1), (1_410_000_000, 1000)])
def test_the_published_layout_on_either_clock(tmp_path, version, origin, per_second):
    session = read(tmp_path, published_layout(origin, per_second), "m1.mat", "session", version)
    starts = STARTS - (10 if origin else 0)
    assert [trial.start for trial in session.trials] == starts.tolist()
    assert session.start_time == (
        datetime.datetime.fromtimestamp(origin + 10, datetime.UTC) if origin else None
    )
    assert [found.source_id for found in session.units] == ["11", "5"]
    assert_array_equal(session.units[0].spike_times, starts + 0.125)
    assert_times(session.recorded, starts[:, None] + [0, 5], 1e-6)
    lick, pole = session.events
    assert (lick.name, lick.stop, lick.columns["force"].tolist()) == ("behavior/lick", None, list(range(6)))
    assert_array_equal([pole.start, pole.stop, pole.trial], [starts + 1, starts + 2, range(6)])
    assert (session.series[1].unit, session.series[1].kind) == ("mV", "intracellular")
    assert_times(session.series[0].timing.times(), session.series[0].data - STARTS[0] + starts[0], 1e-6)
    assert (session.subject.name, session.raw_files[0].path) == ("m1", tmp_path / "raw" / "a.bin")


def test_unix_time_on_one_side_only_is_refused(tmp_path):
    with pytest.raises(InputError, match="only one of rig and trialStartTimes is in UNIX time"):
        read(tmp_path, published_layout(1_410_000_000) | {"trialStartTimes": STARTS})


def test_each_series_has_its_own_time_unit(tmp_path):
    in_minutes = ephus() | {"time": ephus()["time"] / 60, "timeUnit": 3}
    in_ms = unit(eventTimes=unit()["eventTimes"] * 1000, timeUnit=1)
    session = read(tmp_path, alm({"unit1": in_ms, "unit2": unit()}, timeSeriesArrayHash=table(E=in_minutes)))
    assert_array_equal(session.units[0].spike_times, session.units[1].spike_times)
    assert_times(session.series[0].timing.times(), ephus()["time"])


@pytest.mark.parametrize("trials", [slice(None), slice(1)])
def test_the_exporter_that_labels_seconds_as_milliseconds(tmp_path, trials):
    obj = trial_fields(STARTS[trials], IDS[trials], unit=1)
    session = read(tmp_path, obj | {"timeSeriesArrayHash": table(E=ephus(trials) | {"timeUnit": "s"})})
    assert [trial.start for trial in session.trials] == STARTS[trials].tolist()
    assert has_note(session, "trialTimeUnit says milliseconds")


@pytest.mark.parametrize(
    "obj",
    [
        trial_fields(unit=1),
        trial_fields(unit=None),
        trial_fields(unit=9),
        trial_fields(unit="frames"),
        alm({"unit1": unit(timeUnit=1)}),
        alm({"unit1": unit(timeUnit=1)}, trialTimeUnit=1, timeSeriesArrayHash=None),
    ],
)
def test_an_unclear_time_unit_asks_for_the_option(tmp_path, obj):
    with pytest.raises(InputError, match="--set time_unit=s"):
        read(tmp_path, obj)
    session = read(tmp_path, time_unit="s")
    assert [trial.start for trial in session.trials] == STARTS.tolist()
    assert [found.spike_times[0] for found in session.units] == ([10.5] if "eventSeriesHash" in obj else [])


@pytest.mark.parametrize("cues", [np.full(6, 3.0), np.full(6, 3000.0), (STARTS + 3) * 1000])
def test_property_times_beside_trials_in_milliseconds(tmp_path, cues):
    obj = trial_fields(STARTS * 1000, unit=1) | {"trialPropertiesHash": table(CueTime=cues)}
    assert_array_equal(read(tmp_path, obj).events[0].start, STARTS + 3)


def test_times_that_count_from_each_trials_start(tmp_path):
    series = ephus() | {"time": np.tile(np.arange(500) / 100, 6)}
    spikes = unit(eventTimes=np.tile([0.5, 2.0, 4.5], 6))
    session = read(tmp_path, alm({"unit1": spikes}, timeSeriesArrayHash=table(E=series)))
    assert_array_equal(session.units[0].spike_times, unit()["eventTimes"])
    assert_times(session.series[0].timing.times(), ephus()["time"])
    with pytest.raises(InputError, match="its start or its cue"):
        read(tmp_path, alm({"unit1": unit(eventTimes=np.tile([-2.0, 0.1, 1.0], 6))}))


def test_trials_out_of_order_keep_their_place(tmp_path):
    order = [3, 0, 5, 1, 2, 4]
    obj = published_layout(0) | trial_fields(STARTS[order], IDS[order])
    session = read(tmp_path, obj)
    assert session.events[0].trial.tolist() == np.argsort(order).tolist()
    assert_times(session.recorded, FIVE_SECONDS_EACH)


def test_pairs_as_rows_and_a_pair_without_its_end(tmp_path):
    rows = {"type": 2, "eventTimes": STARTS[:, None] + [1, 2], "eventTrials": IDS}
    odd = {
        "type": 2,
        "eventTimes": np.array([11.0, 12, 19, 28, 29]),
        "eventTrials": np.array([3, 3, 4, 5, 5]),
    }
    first, second = read(tmp_path, trial_fields() | {"eventSeriesArrayHash": table(a=rows, b=odd)}).events
    assert_array_equal([first.start, first.stop], [STARTS + 1, STARTS + 2])
    assert_array_equal([second.start, second.stop], [[11, 19, 28], [12, np.nan, 29]])


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        (alm(trialTypeMat=np.ones((8, 5))), "trialTypeMat"),
        (alm({"unit1": unit(eventTrials=IDS)}), "18 eventTimes but 6 eventTrials"),
        (
            alm(timeSeriesArrayHash=table(E=ephus() | {"valueMatrix": np.ones((3, 7))})),
            "valueMatrix of 3 x 7",
        ),
    ],
)
def test_a_part_that_disagrees_is_left_out(tmp_path, obj, message):
    session = read(tmp_path, obj)
    assert len(session.trials) == 6 and any(
        note.startswith("Left out") and message in note for note in session.notes
    )
    parts = (session.trials[0].types, session.units, session.series)
    assert sum(not part for part in parts) == 1


def test_trials_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match="trialIds has 5 entries"):
        read(tmp_path, alm(trialIds=IDS[:5]))


@pytest.mark.parametrize("version", VERSIONS)
def test_only_session_objects_are_detected(tmp_path, version):
    save_mat(tmp_path / "data_structure_EKH1_2021.mat", {"obj": {"bp": {"hit": 1}, "clu": []}}, version)
    save_mat(tmp_path / "rat.session.mat", {"session": {"general": {"name": "rat"}}}, version)
    save_mat(tmp_path / "task.mat", {"task": {"trialStartTimes": STARTS}}, version)
    (tmp_path / "broken.mat").write_bytes(b"junk")
    assert detect(tmp_path) == []
    save_mat(tmp_path / "fields.mat", alm(), version)
    assert len(read(tmp_path).units) == 1


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_file_is_detected_and_refused(tmp_path, version, kept):
    path = save_mat(tmp_path / ALM_NAME, {"obj": alm()}, version)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(InputError, match=ALM_NAME):
        read(tmp_path)


def test_the_simulated_experiment_reads_back(tmp_path):
    experiment = simulate()
    simulate_svoboda.write(experiment, tmp_path)
    session = read(tmp_path)
    assert (session.subject.name, session.name, session.start_time) == ("rat1", "day1", experiment.start_time)
    for found, times in zip(session.units, experiment.spike_times, strict=True):
        assert_array_equal(found.spike_times, times)
        assert found.observed is None
    assert [found.cell_type for found in session.units] == experiment.cell_types
    assert [u.region for u in session.units] == [
        experiment.channel_regions[c] for c in experiment.unit_channels
    ]
    assert [trial.start for trial in session.trials] == experiment.trial_starts.tolist()
    assert field(session, "correct") == experiment.correct.tolist()
    assert_array_equal(named(session.events)["cue"].start, experiment.cue_times)
    assert_array_equal(named(session.events)["reward"].start, experiment.reward_times[experiment.correct])
    assert_times(session.recorded, [[0, 60]], 0.5)


def test_spike_trains_are_told_from_other_events_by_name(tmp_path):
    mixed = {"idStr": ["n1", "lick"], "eventTimes": [STARTS + 1, STARTS + 2], "eventTrials": [IDS, IDS]}
    arrays = table(rig=mixed) | {"descr": ["spike and lick times"]}
    session = read(tmp_path, trial_fields() | {"eventSeriesArrayHash": arrays})
    assert ([u.source_id for u in session.units], [e.name for e in session.events]) == (["n1"], ["rig/lick"])


def test_without_trials_the_samples_and_spikes_are_the_recorded_time(tmp_path):
    spikes = unit(eventTrials=None)
    session = read(
        tmp_path, {"eventSeriesHash": table(unit1=spikes), "timeSeriesArrayHash": table(E=ephus())}
    )
    assert_times(session.recorded, [[10, 57]])
    assert_array_equal(session.units[0].spike_times, spikes["eventTimes"])


def test_one_huge_time_does_not_move_the_clock(tmp_path):
    session = read(tmp_path, alm({"unit1": unit(eventTimes=np.r_[unit()["eventTimes"][:-1], 2e9])}))
    assert (session.trials[0].start, session.units[0].spike_times[0]) == (10, 10.5)


def test_spikes_on_the_session_clock_stay_there_beside_economo_fields(tmp_path):
    spikes = unit([-0.1, 2.0, 4.5])  # a third come just before their trial's start
    session = read(tmp_path, alm({"unit1": spikes}, sessionMeta={"animalID": "anm1"}))
    assert_array_equal(session.units[0].spike_times, spikes["eventTimes"])


def two_series(key, labels, experiment="behavior", **fields):
    series = {
        "id": np.array([1, 2]),
        "idStr": labels,
        "eventTimes": [STARTS + 1, STARTS + 2],
        "eventTrials": [IDS, IDS],
    }
    return trial_fields() | {
        "metaDataHash": table(experimentType=experiment),
        "eventSeriesArrayHash": {"keyNames": [key], "descr": [""], "values": [series | fields]},
    }


@pytest.mark.parametrize(
    ("obj", "n_units"),
    [
        *((two_series(key, ["a", "b"]), 2) for key in ("extracellular", "SU", "tetrode1", "APs", "spkTimes")),
        *((two_series(key, ["a", "b"]), 2) for key in ("goodUnits", "spikesTimes", "spikesByTrial")),
        (two_series("spikes", ["touch cell", "estimated"]), 2),
        (two_series("ephys", ["a", "sync"]), 1),
        (two_series("data", ["a", "b"], idStrDetailed=["action potentials", "in units of s"]), 1),
        (two_series("data", ["a", "b"], eventPropertiesHash=[table(waveforms=np.ones((6, 9))), None]), 1),
        (two_series("data", ["n1", "go"], "silicon probe"), 1),
        (two_series("odors", ["1", "2"], "silicon probe"), 0),
        (two_series("photostim", ["cell 1", "cell 2"]), 0),
        (two_series("probeTrials", ["a", "b"]), 0),
    ],
)
def test_spike_trains_are_told_from_task_events(tmp_path, obj, n_units):
    session = read(tmp_path, obj)
    assert (len(session.units), len(session.events)) == (n_units, 2 - n_units)


def test_series_that_may_be_spikes_get_a_note(tmp_path):
    assert has_note(read(tmp_path, two_series("data", ["n1", "n2"])), "so they are events: data")
    assert not has_note(read(tmp_path, two_series("licks", ["n1", "n2"])), "so they are events")


@pytest.mark.parametrize("stack", [np.vstack, np.column_stack])
def test_equally_long_trains_saved_as_a_matrix_stay_apart(tmp_path, stack):
    times, trials = stack([STARTS + 1, STARTS + 2]), stack([IDS, IDS])
    session = read(tmp_path, two_series("spikes", ["a", "b"], eventTimes=times, eventTrials=trials))
    assert_array_equal([found.spike_times for found in session.units], [STARTS + 1, STARTS + 2])


def test_the_user_can_say_which_series_are_spikes(tmp_path):
    both = {"idStr": ["alpha", "cell 2"], "eventTimes": [STARTS + 1, STARTS + 2], "eventTrials": [IDS, IDS]}
    obj = trial_fields(STARTS, IDS) | {"eventSeriesArrayHash": table({"misc": both | {"timeUnit": 2}})}
    session = read(tmp_path, obj, spike_series="misc/alpha")
    assert [unit.spike_times.tolist() for unit in session.units] == [(STARTS + 1).tolist()]
    assert [events.name for events in session.events] == ["misc/cell 2"]
    assert len(read(tmp_path, spike_series="misc").units) == 2
    assert not read(tmp_path, spike_series="none").units
    with pytest.raises(InputError, match="Did you mean 'misc'"):
        read(tmp_path, spike_series="msic")
