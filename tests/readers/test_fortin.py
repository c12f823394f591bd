import os

import matio
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support.fortin_files import (
    BANDS,
    CORRECT,
    GAP_ROW,
    N_ROWS,
    ODOR_ROWS,
    TIMES,
    behavior,
    column,
    save_matrix,
    save_session,
    tetrode,
)
from support.handmade_mat import VERSIONS, Structs, save_mat
from support.lookups import field, has_note, named

from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import fortin
from neurojoint.ingest.readers.fortin import matrix, scratch, unpack
from neurojoint.simulate import fortin as simulate_fortin
from neurojoint.simulate.experiment import simulate


def read(folder, **options):
    (source,) = fortin.detect(folder, os.listdir(folder))
    return fortin.read(source, Options(**options))


def spikes(counts):
    return np.repeat(TIMES, counts.astype(int))


@pytest.mark.parametrize("version", ["5", *VERSIONS])
def test_tetrode_files_give_units_lfp_and_bands(tmp_path, version, monkeypatch):
    monkeypatch.setattr(matrix, "_BLOCK_BYTES", 100_000)
    monkeypatch.setattr(scratch, "_BLOCK_BYTES", 10_000)
    monkeypatch.setattr(unpack, "_PIECE_BYTES", 70_000)
    t2, t10 = tetrode("T2"), tetrode("T10", 1)
    session = read(save_session(tmp_path / "day3", version=version, T10=t10, T2=t2))
    assert session.name == "day3" and session.subject.name is None
    assert [channel.source_id for channel in session.channels] == ["T2", "T10"]
    assert [(u.source_id, u.peak_channel) for u in session.units] == [
        ("T2-U1", 0),
        ("T2-U2", 0),
        ("T10-U1", 1),
    ]
    assert t2["T2-U1"].max() > 1
    for unit in session.units:
        assert_array_equal(unit.spike_times, spikes((t2 | t10)[unit.source_id]))
    (raw,) = session.recordings
    assert (raw.kind, raw.unit, raw.timing.rate) == ("lfp", "unknown", 1000)
    assert_array_equal(raw.data, np.float32([t2["T2_LFP_Raw"], t10["T10_LFP_Raw"]]).T)
    assert_allclose(raw.timing.times(), TIMES, rtol=0, atol=1e-9)
    assert_allclose(session.recorded, [[1234.5, 1238.5], [1245.75, 1247.75]], rtol=0, atol=1e-9)
    series = named(session.series)
    for label, columns in (("T2", t2), ("T10", t10), ("T2", t2)):
        bands, phases = series[f"{label}_LFP_bands"], series[f"{label}_LFP_phases"]
        assert (bands.labels, phases.labels, phases.unit) == (BANDS[1:], BANDS, "radians")
        assert_array_equal(bands.data, np.float32([columns[f"{label}_LFP_{b}"] for b in BANDS[1:]]).T)
        assert_array_equal(phases.data, np.float32([columns[f"{label}_LFP_{b}_HilbVals"] for b in BANDS]).T)


def test_the_voltage_unit_is_the_users_to_give(tmp_path):
    save_session(tmp_path, T1=tetrode("T1"))
    assert has_note(read(tmp_path), "uv_per_unit")
    session = read(tmp_path, uv_per_unit=1000.0)
    scales = [(item.unit, item.gain) for item in session.recordings + session.series]
    assert scales == [("uV", 1000), ("uV", 1000), ("radians", 1)]


def test_trials_have_the_labs_fields(tmp_path):
    session = read(save_session(tmp_path))
    assert_array_equal([(t.start, t.stop) for t in session.trials], TIMES[ODOR_ROWS[:, None] + [-20, 300]])
    assert session.trials[2].types == ["OutSeq", "Incorrect"]
    assert session.trials[2].properties == {
        "TrialNum": 3,
        "SequenceNum": 1,
        "Odor": 5,
        "OdorNumber": 5,
        "Position": 3,
        "InSeq": 0,
        "Performance": 0,
        "correct": False,
        "TranspositionDistance": -2,
        "ItemItemDistance": 3,
        "PokeDuration": 0.32,
        "PokeInIndex": 2481,
        "OdorIndex": 2501,
        "PokeOutIndex": 2801,
        "ErrorIndex": 2821,
    }
    assert field(session, "SequenceNum") == [1, 1, 1, 2, 2]  # the last trial skips a position
    assert field(session, "ItemItemDistance") == [1, 1, 3, 1, 1]
    assert field(session, "RewardIndex") == [851, 1851, None, 4251, 5351]
    assert field(session, "PokeDuration")[3] == 0.32  # counts rows, though TimeBin jumps inside it
    assert session.properties["SeqLength"] == 3


def test_events_have_the_names_of_the_six_alignments(tmp_path):
    events = named(read(save_session(tmp_path)).events)
    expected = {
        "Odor": (ODOR_ROWS, range(5)),
        "PokeIn": (ODOR_ROWS - 20, range(5)),
        "PokeOut": (ODOR_ROWS + 300, range(5)),
        "FrontReward": (ODOR_ROWS[CORRECT] + 350, [0, 1, 3, 4]),
        "RearReward": ([2200, 5900], [1, 4]),
        "ErrorSignal": ([2820], [2]),
    }
    assert list(events) == list(expected)
    for name, (rows, trials) in expected.items():
        assert_array_equal(events[name].start, TIMES[rows])
        assert_array_equal(events[name].trial, trials)


def test_extra_pokes_belong_to_no_trial_and_missing_ones_are_not_borrowed(tmp_path):
    columns = behavior()
    columns["PokeEvents"][[100, 200, 1480, 2800, 3880, 3900]] = [1, -1, 0, 0, 0, 1]
    session = read(save_session(tmp_path, columns))
    assert [trial.start for trial in session.trials] == TIMES[[480, 1500, 2480, 3900, 4980]].tolist()
    assert session.trials[2].stop is None
    assert field(session, "PokeDuration") == [0.32, None, None, 0.3, 0.32]
    assert named(session.events)["PokeIn"].trial.tolist() == [-1, 0, 2, 3, 4]
    assert has_note(session, "no port entry") and has_note(session, "no withdrawal")


def test_a_second_odor_list_counts_on_from_the_first(tmp_path):
    columns = behavior()
    columns["Odor11"], columns["Odor5"] = columns["Odor5"], column([])
    session = read(save_session(tmp_path, dict(reversed(columns.items()))))
    assert field(session, "Odor") == [1, 2, 6, 1, 3]
    assert field(session, "OdorNumber") == [1, 2, 11, 1, 3]


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_position_has_no_filler_and_no_lost_frames(tmp_path, filler):
    columns = behavior()
    frames = np.flatnonzero(columns["XvalRatMazePosition"])
    for axis in "XY":
        values = columns[f"{axis}valRatMazePosition"]
        values[values == 0] = filler
        values[frames[3]] = 0
    columns["YvalRatMazePosition"][frames[0]] = 0
    (position,) = read(save_session(tmp_path, columns)).positions
    kept = np.delete(frames, 3)
    assert_array_equal(position.timing.times(), TIMES[kept])
    assert_array_equal(position.data, np.column_stack([100 + kept / 10, np.r_[0, 50 + kept[1:] / 100]]))
    assert position.unit == "unknown"


def test_the_published_spelling(tmp_path):
    columns = {"Timebin" if name == "TimeBin" else name: values for name, values in behavior().items()}
    del columns["ErrorSignal"]
    source = tetrode("T1", 1, ["Raw", "Theta"])
    names = ["Timebin", "T1_RAW", "T1_RAW_HilbVals", "T1_Theta", "T1_Theta_HilbVals", "T1_U1"]
    save_matrix(tmp_path / "behaviour.mat", "behavMatrix", columns)
    save_matrix(tmp_path / "first tetrode.MAT", "statMatrix", dict(zip(names, source.values(), strict=True)))
    session = read(tmp_path)
    assert len(session.trials) == 5 and "ErrorSignal" not in named(session.events)
    assert_array_equal(session.units[0].spike_times, spikes(source["T1-U1"]))
    assert_array_equal(np.asarray(session.recordings[0].data)[:, 0], np.float32(source["T1_LFP_Raw"]))
    assert [series.labels for series in session.series] == [["Theta"], ["Raw", "Theta"]]


def test_old_tetrode_files_append_the_behaviour_columns(tmp_path):
    untimed = {name: values for name, values in behavior().items() if name != "TimeBin"}
    for label in ("T04", "T06"):
        save_matrix(
            tmp_path / f"Barat_{label}.mat", "statMatrix", tetrode(label, 1) | untimed | {"": column([])}
        )
    for _ in ("without a behaviour file", "with one that has no TimeBin"):
        session = read(tmp_path)
        assert [unit.source_id for unit in session.units] == ["T04-U1", "T06-U1"]
        assert_array_equal(named(session.events)["Odor"].start, TIMES[ODOR_ROWS])
        assert len(session.series) == 4 and len(session.positions) == 1
        save_matrix(tmp_path / "BehaviorMatrix.mat", "behavMatrix", untimed)
    assert has_note(session, "BehaviorMatrix.mat has no TimeBin")


def test_without_any_timebin_the_rate_must_be_given(tmp_path):
    save_session(tmp_path, {name: values for name, values in behavior().items() if name != "TimeBin"})
    with pytest.raises(InputError, match="lfp_rate"):
        read(tmp_path)
    assert_array_equal(named(read(tmp_path, lfp_rate=500.0).events)["Odor"].start, ODOR_ROWS / 500)


def test_timebin_in_milliseconds_asks_for_the_unit(tmp_path):
    save_session(tmp_path, behavior() | {"TimeBin": np.round(TIMES * 1000)})
    with pytest.raises(InputError, match="time_unit=ms"):
        read(tmp_path)
    assert_allclose(named(read(tmp_path, time_unit="ms").events)["Odor"].start, TIMES[ODOR_ROWS], rtol=1e-15)


def test_the_ensemble_adds_only_what_no_tetrode_file_has(tmp_path):
    t1, t4 = tetrode("T1"), tetrode("T4")
    units = {name: values for name, values in (t1 | t4).items() if "LFP" not in name}
    units["T04-U1"], units["T04-U2"] = units.pop("T4-U1"), units.pop("T4-U2") * 0
    summaries = Structs({"UnitName": name, "Mean_SpikeRate": 7.0} for name in list(units)[1:])
    save_matrix(
        tmp_path / "EnsembleMatrix.mat", "ensembleMatrix", units, "7.3", ensembleUnitSummaries=summaries
    )
    assert len(read(tmp_path).units) == 4
    session = read(save_session(tmp_path, T4=t4))
    assert [unit.source_id for unit in session.units] == ["T1-U1", "T1-U2", "T4-U1", "T4-U2"]
    for unit in session.units:
        assert_array_equal(unit.spike_times, spikes((t1 | t4)[unit.source_id]))
    assert session.units[2].properties["Mean_SpikeRate"] == 7
    assert session.recordings[0].channels.tolist() == [1]
    assert has_note(session, "only in the ensemble file: T1-U1, T1-U2") and has_note(
        session, "other spikes for T04-U2"
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_unit_summaries_are_matched_by_name(tmp_path, version):
    wires = np.arange(4 * 32.0).reshape(4, 1, 32)
    summaries = Structs(
        {
            "UnitName": f"T1-U{number}",
            "TemplateMean": list(wires * number),
            "TemplateStDev": list(wires + 1),
            "Spike_Features": np.array([[2, np.nan], [9, -0.1], [17, 0.05]]),
            "Spike_Phase_Relations": {
                "Theta": {"Mean": 0.5, "Median": np.nan, "R_Test": np.array([[0.1, 2]])}
            },
        }
        for number in (2, 1)
    )
    save_matrix(tmp_path / "a_T1_SM.mat", "statMatrix", tetrode("T1"), version, unitSummary=summaries)
    save_matrix(tmp_path / "a_T2_SM.mat", "statMatrix", tetrode("T2", 0), version, unitSummary=None)
    first, second = read(tmp_path).units
    assert_array_equal(second.waveforms[0].mean, 2 * wires[:, 0].T)
    assert_array_equal(first.waveforms[0].std, wires[:, 0].T + 1)
    assert first.properties["Spike_Phase_Relations.Theta.Mean"] == 0.5
    assert first.properties["Spike_Features"].shape == (3, 2)


def test_open_ephys_has_lfp_only_and_signals_with_offsets(tmp_path):
    columns = {name: values for name, values in behavior().items() if "Maze" not in name}
    columns["FrontReward"] = column([850, 1850, 4250]) - column([900, 2600])
    session = read(save_session(tmp_path, columns, PFC1=tetrode("PFC1", 0)))
    reward = named(session.events)["FrontReward"]
    assert_array_equal(reward.start, TIMES[[850, 1850, 4250]])
    assert_array_equal(reward.stop, [TIMES[900], TIMES[2600], np.nan])
    assert field(session, "RewardIndex") == [851, 1851, None, 4251, None]
    assert (session.units, session.positions, session.channels[0].source_id) == ([], [], "PFC1")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_early_open_ephys_names_in_a_string_array(tmp_path, version):
    old, lfp = behavior(), tetrode("x", 0, ["Raw"])
    columns = {"TimeBins": TIMES, "LFP_Raw": lfp["x_LFP_Raw"], "LFP_Raw_Hilbert": lfp["x_LFP_Raw_HilbVals"]}
    columns |= {name: values for name, values in old.items() if name.startswith("Odor")}
    columns |= {"Performance": old["PerformanceLog"], "PokeInEvents": old["PokeEvents"].clip(0)}
    names = np.array([list(columns)], dtype=np.dtypes.StringDType())
    variables = {"statMatrix": np.column_stack(list(columns.values())), "statMatrixColIDs": names}
    matio.save_to_mat(tmp_path / "rat_CH12_SM.mat", variables, version=version)
    session = read(tmp_path)
    assert [series.name for series in session.series] == ["CH12_LFP_phases"]
    assert field(session, "correct") == CORRECT.tolist()
    assert [trial.start for trial in session.trials] == TIMES[ODOR_ROWS - 20].tolist()


def test_prefrontal_files(tmp_path):
    columns = behavior() | {
        "PortLight": column([400]),
        "RewardSignal": column([840]),
        "Lever": column([7], 2.5),
    }
    save_matrix(tmp_path / "p_BehaviorMatrix.mat", "behavMatrix", columns, plxData={"Summary": 1})
    save_matrix(tmp_path / "p_T1_SM.mat", "statMatrix", tetrode("T1", 1, ["Raw", "Theta", "Alpha"]))
    head = np.where(column([10, 20]) > 0, 3.0, np.nan)
    save_matrix(
        tmp_path / "p_OrientationMatrix.mat",
        "orientMatrix",
        {"TimeBin": TIMES, "HeadX": head, "TailX": -head},
    )
    save_mat(tmp_path / "analysis.mat", {"results": 1})
    (tmp_path / "p_SMcreationLog_1.txt").write_text("Plexon")
    (tmp_path / "._p_T1_SM.mat").write_bytes(b"\0\5\26\7")
    (tmp_path / "notes.mat").write_text("not MATLAB's")
    session = read(tmp_path)
    series = named(session.series)
    assert series["T1_LFP_bands"].labels == ["Theta", "Alpha"]
    assert series["Orientation"].data.tolist() == [[3, -3], [3, -3]]
    assert_array_equal(series["Orientation"].timing.times(), TIMES[[10, 20]])
    assert_array_equal(series["Lever"].data, columns["Lever"])
    assert [named(session.events)[name].trial.tolist() for name in ("PortLight", "RewardSignal")] == [
        [0],
        [0],
    ]
    assert [file.path.name for file in session.raw_files] == ["p_SMcreationLog_1.txt"]
    assert has_note(session, "plxData") and has_note(session, "Left out a file. notes.mat")


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("spike_rows", [None, [], [N_ROWS - 1]])
def test_one_trial_with_no_unit_a_silent_unit_or_one_spike(tmp_path, version, spike_rows):
    columns = {
        "TimeBin": TIMES,
        "Odor1": column([9]),
        "Position1": column([9]),
        "PokeEvents": column([0, 30], [1, -1]),
    }
    save_matrix(tmp_path / "BehaviorMatrix.mat", "behavMatrix", columns, version)
    units = {} if spike_rows is None else {"T1-U1": column(spike_rows)}
    save_matrix(tmp_path / "a_T1.mat", "statMatrix", tetrode("T1", 0) | units, version)
    session = read(tmp_path)
    assert [(trial.start, trial.stop) for trial in session.trials] == [(TIMES[0], TIMES[30])]
    assert [unit.spike_times.tolist() for unit in session.units] == [
        TIMES[spike_rows].tolist() for _ in units
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {name: values[:-1] for name, values in c.items()}, "5,999 rows"),
        (lambda c: c | {"TimeBin": TIMES + 60}, "TimeBin differs"),
        (lambda c: c | {"TimeBin": np.r_[TIMES[:GAP_ROW], TIMES[:2000]]}, "does not increase at row 4,001"),
        (lambda c: c | {"T1-U1": column([4], 0.5)}, "not spike counts"),
        (lambda c: c | {"T1-U1": column([4], np.nan)}, "not spike counts"),
        (lambda c: c | {"T1-U1": column([4], 1e12)}, "more than"),
        (lambda c: c | {"T1_RAW": c["T1_LFP_Raw"]}, "same band"),
    ],
)
def test_an_inconsistent_tetrode_file_costs_only_itself(tmp_path, change, message):
    session = read(save_session(tmp_path, T1=change(tetrode("T1", 1)), T2=tetrode("T2", 1)))
    assert [unit.source_id for unit in session.units] == ["T2-U1"] and len(session.trials) == 5
    assert any("T1_SM.mat" in note and message in note for note in session.notes)


@pytest.mark.parametrize(
    ("name", "variable", "columns", "message"),
    [
        ("other_BehaviorMatrix.mat", "behavMatrix", behavior() | {"Odor4": column([7])}, "the two differ"),
        ("old_T01.mat", "statMatrix", tetrode("T01"), "the same tetrode"),
        ("Stella-2-12-2009_T1_SM.mat", "statMatrix", tetrode("T1") | {"T01-U1": column([7])}, "twice"),
        ("Stella-2-12-2009_T1_SM.mat", "statMatrix", tetrode("T1") | {"TimeBin": TIMES + 60}, "differs"),
    ],
)
def test_ambiguous_folders_are_refused(tmp_path, name, variable, columns, message):
    save_matrix(save_session(tmp_path, T1=tetrode("T1")) / name, variable, columns)
    with pytest.raises(InputError, match=message):
        read(tmp_path)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("damage", ["empty", "cut", "overwritten"])
def test_a_damaged_tetrode_file_is_left_out(tmp_path, version, damage):
    path = save_matrix(save_session(tmp_path) / "x_T3.mat", "statMatrix", tetrode("T3"), version)
    content = path.read_bytes()
    half = len(content) // 2
    path.write_bytes(
        {
            "empty": b"",
            "cut": content[:half],
            "overwritten": content[:half] + bytes(999) + content[half + 999 :],
        }[damage]
    )
    session = read(tmp_path)
    assert (len(session.trials), session.channels) == (5, []) and has_note(
        session, "Left out a file. x_T3.mat"
    )


@pytest.mark.parametrize("version", ["5", *VERSIONS])
@pytest.mark.parametrize("stored_as", [np.uint16, np.float32, scipy.sparse.csc_array])
def test_matrices_that_are_not_plain_doubles(tmp_path, version, stored_as):
    values = stored_as(np.column_stack([np.arange(N_ROWS) + 5000.0, column([0, 77], [2, 1])]))
    variables = {"ensembleMatrixColIDs": ["TimeBin", "", "T1-U1"], "ensembleMatrix": values}
    save_mat(tmp_path / "EnsembleMatrix.mat", variables, version)
    assert read(tmp_path, time_unit="ms").units[0].spike_times.tolist() == [5, 5, 5.077]


def test_detection_needs_a_matrix_or_the_formats_name(tmp_path):
    save_mat(tmp_path / "results_SM.mat", {"fit": 1})
    (tmp_path / "broken.mat").touch()
    assert fortin.detect(tmp_path, os.listdir(tmp_path)) == []
    (tmp_path / "a_BehaviorMatrix.mat").touch()
    with pytest.raises(InputError, match="empty"):
        read(tmp_path)


def test_changed_structure_is_read_or_refused(tmp_path):
    rng = np.random.default_rng(3)
    columns = {name: values[400:900] for name, values in (tetrode("T1", 2, BANDS[:2]) | behavior()).items()}
    odd_values = [None, "text", 3, [], [1, "a"], {"a": 1}, np.zeros((2, 2, 2)), np.ones((3, len(columns)))]
    outcomes = set()
    for attempt in range(120):
        names, data = list(columns), np.column_stack(list(columns.values()))
        for index in rng.integers(len(names), size=2):
            if rng.random() < 0.5:
                names[index] = ["", "T1-U9", "Odor7", "LFP", "Position0", None, 4, names[0]][rng.integers(8)]
            else:
                data[rng.integers(500), index] = rng.choice([np.nan, np.inf, -1, 2, 0.5])
        variables = {"statMatrix": data, "statMatrixColIDs": names, "unitSummary": None}
        if attempt % 3 == 0:
            variables[rng.choice(list(variables))] = odd_values[rng.integers(len(odd_values))]
        save_mat(tmp_path / "a_T1.mat", variables, VERSIONS[attempt % 4 == 0])
        try:
            session = read(tmp_path)
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(np.asarray(item.data).shape[0] == 500 for item in session.series + session.recordings)
    assert outcomes == {"read", "refused"}


def test_the_simulated_experiment_reads_back(tmp_path):
    experiment = simulate(duration=30)
    session = read(simulate_fortin.write(experiment, tmp_path))
    assert session.name == experiment.session
    for unit, times in zip(session.units, experiment.spike_times, strict=True):
        assert_allclose(times - unit.spike_times, 0.000475, rtol=0, atol=0.000476)
    assert [(t.start, t.stop) for t in session.trials] == list(
        zip(experiment.trial_starts, experiment.trial_stops, strict=True)
    )
    assert field(session, "correct") == experiment.correct.tolist()
    assert_array_equal(named(session.events)["Odor"].start, experiment.cue_times)
    assert_array_equal(
        named(session.events)["FrontReward"].start, experiment.reward_times[experiment.correct]
    )
    assert_array_equal(session.positions[0].data, experiment.position)
    assert_array_equal(session.recordings[0].data, experiment.voltage(1000)[:, ::4])


def test_without_odor_columns_the_logs_give_the_trials(tmp_path):
    columns = {name: values for name, values in behavior().items() if not name.startswith("Odor")}
    session = read(save_session(tmp_path, columns))
    assert [trial.start for trial in session.trials] == TIMES[ODOR_ROWS - 20].tolist()
    assert field(session, "correct") == CORRECT.tolist()
    assert field(session, "Odor") == [None] * 5
    assert_array_equal(named(session.events)["Odor"].start, TIMES[ODOR_ROWS])


@pytest.mark.parametrize("name", ["T{}_statMatrix.mat", "rat_T{}_day1.mat", "statMatrix T{}.mat"])
def test_columns_that_name_no_tetrode_take_the_one_in_the_file_name(tmp_path, name):
    for number in (10, 2):
        columns = {"Timebin": TIMES, "LFP_RAW": TIMES * 0, "Unit 1": column([number]), "Cell2": column([7])}
        save_matrix(tmp_path / name.format(number), "statMatrix", columns)
    found = [(unit.group, *unit.spike_times) for unit in read(tmp_path).units]
    assert found == [("T2", TIMES[2]), ("T2", TIMES[7]), ("T10", TIMES[10]), ("T10", TIMES[7])]
