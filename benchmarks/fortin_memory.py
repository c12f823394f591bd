"""Peak memory and time of `neurojoint ingest` on a Fortin session of 20 tetrodes x 3.7 million rows.

It needs about 13 GB in the temporary folder. The files are compressed as MATLAB's are, with all the
columns of a few hundred rows in each chunk, so that no column can be read without the others.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import h5py
import numpy as np
from harness import command, scratch_lab

import neurojoint as nj
from neurojoint.simulate.fortin import BANDS
from neurojoint.simulate.matfile import save

LIMIT_MB = 1500
UNITS_PER_TETRODE = 4
ROWS_PER_TRIAL = 20_000


def behavior(times: np.ndarray) -> dict[str, np.ndarray]:
    def marked(rows: np.ndarray, values: float | np.ndarray = 1.0) -> np.ndarray:
        column = np.zeros(len(times))
        column[rows] = values
        return column

    odors, frames = np.arange(5000, len(times) - 5000, ROWS_PER_TRIAL), np.arange(0, len(times), 33)
    return {
        "TimeBin": times,
        **{f"{kind}{n + 1}": marked(odors[n::5]) for kind in ("Position", "Odor") for n in range(5)},
        "InSeqLog": marked(odors),
        "PerformanceLog": marked(odors),
        "PokeEvents": marked(odors - 10) - marked(odors + 1200),
        "FrontReward": marked(odors + 1300),
        "BackReward": marked(odors[4::5] + 4000),
        "XvalRatMazePosition": marked(frames, 500 + 400 * np.sin(frames / 9000)),
        "YvalRatMazePosition": marked(frames, 100 + 20 * np.cos(frames / 700)),
    }


def column_names(tetrode: str) -> list[str]:
    lfp = [f"{tetrode}_LFP_{band}{suffix}" for band in ("Raw", *BANDS) for suffix in ("", "_HilbVals")]
    return ["TimeBin", *lfp, *(f"{tetrode}-U{unit + 1}" for unit in range(UNITS_PER_TETRODE))]


def build(folder: Path, n_tetrodes: int, n_rows: int) -> int:
    """Gives the number of spikes. The tetrodes share their values, which saves compressing each."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    times = 12.5 + np.arange(n_rows) / 1000 + 90 * (np.arange(n_rows) >= n_rows // 2)
    columns = behavior(times)
    matrix = np.column_stack(list(columns.values()))
    save(folder / "rat_BehaviorMatrix.mat", {"behavMatrix": matrix, "behavMatrixColIDs": list(columns)})
    counts = rng.poisson(0.003, (UNITS_PER_TETRODE, n_rows))
    values = np.vstack([times, rng.uniform(-3, 3, (2 + 2 * len(BANDS), n_rows)), counts])
    paths = [folder / f"rat_T{tetrode + 1}_SM.mat" for tetrode in range(n_tetrodes)]
    for tetrode, path in enumerate(paths):
        save(path, {"statMatrixColIDs": column_names(f"T{tetrode + 1}")}, "7.3")
        with h5py.File(path, "r+") as file:
            if tetrode:
                with h5py.File(paths[0], "r") as first:
                    first.copy("statMatrix", file)
            else:
                chunks = (len(values), 8192 // len(values))
                stored = file.create_dataset("statMatrix", data=values, chunks=chunks, compression=3)
                stored.attrs["MATLAB_class"] = np.bytes_("double")
    return int(counts.sum()) * n_tetrodes


def gigabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.suffix in (".mat", ".npy")) / 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tetrodes", type=int, default=20)
    parser.add_argument("--rows", type=int, default=3_700_000)
    size = parser.parse_args()
    with scratch_lab() as folder:
        n_spikes = build(folder / "session", size.tetrodes, size.rows)
        seconds, megabytes = command("ingest", folder / "session", "--subject", "rat")
        nj.connect()
        stored_spikes = sum(unit["n_spikes"] for unit in nj.Unit.to_dicts())
        print(
            f"{size.tetrodes} tetrodes x {size.rows:,} rows ({gigabytes(folder / 'session'):.1f} GB): "
            f"{seconds:.0f} s, peak RSS {megabytes:.0f} MB (limit {LIMIT_MB}), "
            f"{gigabytes(folder / 'home'):.1f} GB stored, {stored_spikes:,} of {n_spikes:,} spikes"
        )
    return int(megabytes > LIMIT_MB or stored_spikes != n_spikes)


if __name__ == "__main__":
    sys.exit(main())
