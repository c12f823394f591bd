import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.fortin_files import BANDS, N_ROWS, TIMES, behavior, column, save_matrix, save_session, tetrode

import neurojoint as nj
from neurojoint import records

TETRODES = {"T2": tetrode("T2"), "T10": tetrode("T10", 1)}
COLUMNS = TETRODES["T2"] | TETRODES["T10"]
UNITS = ["T2-U1", "T2-U2", "T10-U1"]


def ingest(folder, **options):
    (report,) = nj.ingest_sessions(folder, subject="rat", **options)
    assert report.status == "ingested", report.error
    return {"subject": "rat", "session": report.session}


def event_rows(alignment):
    """Each trial's row, found one trial at a time in the behaviour matrix; None without the event."""
    columns = behavior()
    odors = [row for row in range(N_ROWS) if any(columns[f"Odor{n}"][row] for n in range(1, 6))]
    for odor, next_odor in zip(odors, [*odors[1:], N_ROWS], strict=True):
        if alignment == "Odor":
            yield odor
        elif alignment == "PokeIn":
            yield max(row for row in range(odor) if columns["PokeEvents"][row] == 1)
        elif alignment == "PokeOut":
            yield min(row for row in range(odor + 1, N_ROWS) if columns["PokeEvents"][row] == -1)
        else:
            signal = columns[alignment.replace("Rear", "Back")]
            yield next((row for row in range(odor + 1, next_odor) if signal[row]), None)


def by_rows(names, alignment, first, last):
    matrix = np.column_stack([COLUMNS[name] for name in names])
    epochs = np.full((5, last - first + 1, len(names)), np.nan)
    for trial, center in enumerate(event_rows(alignment)):
        for sample, offset in enumerate(range(first, last + 1)):
            if center is not None and 0 <= center + offset < N_ROWS:
                epochs[trial, sample] = matrix[center + offset]
    return epochs


def test_epochs_equal_the_rows_of_the_matrices(database, tmp_path):
    key = ingest(save_session(tmp_path / "day", **TETRODES))
    for alignment in ("Odor", "PokeIn", "PokeOut", "FrontReward", "RearReward", "ErrorSignal"):
        epochs = nj.extract_epochs(key, alignment, across_gaps=True)
        assert epochs.spikes.dims == ("trial", "time", "unit") and epochs.sizes["time"] == 4001
        assert_array_equal(epochs.spikes, by_rows(UNITS, alignment, -1000, 3000))
        assert_array_equal(
            epochs.lfp, np.float32(by_rows(["T2_LFP_Raw", "T10_LFP_Raw"], alignment, -1000, 3000))
        )
        assert_allclose(epochs.session_time, by_rows(["TimeBin"], alignment, -1000, 3000)[..., 0], rtol=1e-14)
    assert (epochs.source_unit.values.tolist(), epochs.source_channel.values.tolist()) == (
        UNITS,
        ["T2", "T10"],
    )
    assert epochs.time[[0, 1000, -1]].values.tolist() == [-1, 0, 3]
    info = ("Performance", "InSeq", "Position", "Odor", "TrialNum", "SequenceNum", "PokeDuration")
    assert [epochs[name][2] for name in info] == [0, 0, 3, 5, 3, 1, 0.32]
    assert (epochs.TranspositionDistance[2], epochs.ItemItemDistance[2]) == (-2, 3)

    epochs = nj.extract_epochs(key, window=(-0.0025, 0.0025), lfp_band="All", lfp_data="Both", order="TiUTr")
    assert epochs.phase.dims == ("time", "channel", "band", "trial") and epochs.band.values.tolist() == BANDS
    assert_array_equal(epochs.spikes, by_rows(UNITS, "Odor", -3, 3).transpose(1, 2, 0))
    for band in BANDS:
        for variable, suffix in (("lfp", ""), ("phase", "_HilbVals")):
            expected = by_rows([f"{label}_LFP_{band}{suffix}" for label in TETRODES], "Odor", -3, 3)
            assert_array_equal(epochs[variable].sel(band=band), np.float32(expected).transpose(1, 2, 0))
    epochs = nj.extract_epochs(key, "BackReward", lfp_band=["beta", "Theta"], lfp_data="phase")
    assert (list(epochs), epochs.band.values.tolist()) == (["spikes", "phase"], ["Beta", "Theta"])
    assert list(nj.extract_epochs(key, lfp_band=None)) == ["spikes"]


def test_a_jump_in_timebin_is_missing_time(database, tmp_path):
    key = ingest(save_session(tmp_path / "day", **TETRODES), uv_per_unit=1000)
    epochs = nj.extract_epochs(key, window=(-1, 8), lfp_band="Theta")
    row_at = {round(time * 1000): row for row, time in enumerate(TIMES)}
    for trial, center in enumerate(event_rows("Odor")):
        rows = [row_at.get(round(TIMES[center] * 1000) + offset, -1) for offset in range(-1000, 8001)]
        assert_array_equal(epochs.spikes[trial, :, 0], np.r_[COLUMNS["T2-U1"], np.nan][rows])
        assert_allclose(
            epochs.lfp[trial, :, 1], 1000 * np.r_[COLUMNS["T10_LFP_Theta"], np.nan][rows], rtol=1e-6
        )
    assert np.isnan(epochs.spikes[3, :, 0]).sum() == 7250 and epochs.lfp.attrs["units"] == "uV"


def test_sessions_that_lack_a_part_and_wrong_calls(database, tmp_path):
    folder = save_session(tmp_path / "day")
    key = ingest(folder)
    assert nj.extract_epochs(key).spikes.shape == (5, 4001, 0)
    save_matrix(folder / "EnsembleMatrix.mat", "ensembleMatrix", {"TimeBin": TIMES, "T1-U1": column([501])})
    ingest(folder, session="ensemble")
    epochs = nj.extract_epochs({"session": "ensemble"}, window=(0, 0.001))
    assert list(epochs) == ["spikes"] and epochs.spikes[:2, :, 0].values.tolist() == [[0, 1], [0, 0]]
    for arguments, message in (
        ({"alignment": "Odour"}, "Did you mean 'Odor'"),
        ({"lfp_band": "Theta"}, "Unknown band"),
        ({"lfp_data": "power"}, "Unknown lfp_data"),
        ({"order": "UTiTr"}, "Unknown order"),
        ({"window": (3, -1)}, "later end"),
        ({"window": (0, np.nan)}, "later end"),
        ({"window": (0, 1e12)}, "memory"),
    ):
        with pytest.raises(nj.UsageError, match=message):
            nj.extract_epochs(key, **arguments)
    with pytest.raises(nj.UsageError, match="Use TrialTensor"):
        nj.extract_epochs(database.store(records.Session(name="other")))


def test_chosen_and_deleted_rows_leave_the_others_with_their_own_labels(database, tmp_path):
    key = ingest(save_session(tmp_path / "day", **TETRODES))
    whole = nj.extract_epochs(key, window=(-0.2, 0.2), lfp_band="All")
    chosen = nj.Session & key & nj.Trial.where("trial>2") & {"channel": 1} & [{"unit": 0}, {"unit": 2}]
    assert nj.extract_epochs(chosen, window=(-0.2, 0.2), lfp_band="All").equals(
        whole.sel(trial=[3, 4], channel=[1], unit=[0, 2])
    )
    for table, name in ((nj.Trial, "trial"), (nj.Channel, "channel"), (nj.Unit, "unit")):
        (table & {name: 0}).delete(prompt=False)
    (nj.Unit & {"unit": 1}).annotate(unit_label="noise")
    assert nj.extract_epochs(key, window=(-0.2, 0.2), lfp_band="All").equals(
        whole.sel(trial=[1, 2, 3, 4], channel=[1], unit=[2])
    )
