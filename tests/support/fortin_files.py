"""A small Fortin session, laid out by hand."""

import numpy as np

from support.handmade_mat import save_mat

N_ROWS = 6000
GAP_ROW = 4000
TIMES = 1234.5 + np.arange(N_ROWS) / 1000 + 7.25 * (np.arange(N_ROWS) >= GAP_ROW)
BANDS = ["Raw", "Theta", "LowBeta", "Beta", "LowGamma", "HighGamma", "Ripple"]
ODOR_ROWS = np.array([500, 1500, 2500, 3900, 5000])
ODORS, POSITIONS = np.array([1, 2, 5, 1, 3]), np.array([1, 2, 3, 1, 3])
CORRECT = np.array([True, True, False, True, True])


def column(rows, values=1.0):
    marks = np.zeros(N_ROWS)
    marks[np.asarray(rows, dtype=int)] = values
    return marks


def behavior():
    frames = np.arange(5, N_ROWS, 33)
    return {
        "TimeBin": TIMES,
        **{f"Position{n}": column(ODOR_ROWS[n == POSITIONS]) for n in range(1, 4)},
        **{f"Odor{n}": column(ODOR_ROWS[n == ODORS]) for n in range(1, 6)},
        "InSeqLog": column(ODOR_ROWS, np.where(ODORS == POSITIONS, 1, -1)),
        "PerformanceLog": column(ODOR_ROWS, np.where(CORRECT, 1, -1)),
        "PokeEvents": column(ODOR_ROWS - 20) - column(ODOR_ROWS + 300),
        "FrontReward": column(ODOR_ROWS[CORRECT] + 350),
        "BackReward": column([2200, 5900]),
        "ErrorSignal": column(ODOR_ROWS[~CORRECT] + 320),
        "XvalRatMazePosition": column(frames, 100 + frames / 10),
        "YvalRatMazePosition": column(frames, 50 + frames / 100),
    }


def tetrode(label, n_units=2, bands=BANDS):
    rng = np.random.default_rng(list(label.encode()))
    columns = {"TimeBin": TIMES}
    for band in bands:
        columns[f"{label}_LFP_{band}"] = rng.normal(0, 0.2, N_ROWS)
        columns[f"{label}_LFP_{band}_HilbVals"] = rng.uniform(-np.pi, np.pi, N_ROWS)
    return columns | {f"{label}-U{unit + 1}": rng.poisson(0.08, N_ROWS) * 1.0 for unit in range(n_units)}


def save_matrix(path, variable, columns, version="7", **others):
    matrix = np.column_stack(list(columns.values()))
    return save_mat(path, {variable: matrix, variable + "ColIDs": list(columns), **others}, version)


def save_session(folder, behavior_columns=None, version="7.3", **tetrodes):
    save_matrix(folder / "Stella-2-12-2009_BehaviorMatrix.mat", "behavMatrix", behavior_columns or behavior())
    for label, columns in tetrodes.items():
        save_matrix(folder / f"Stella-2-12-2009_{label}_SM.mat", "statMatrix", columns, version)
    return folder
