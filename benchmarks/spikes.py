"""Rate maps, binned spikes and trial tensors beside pynapple: 300 units, one hour, 5 million spikes.

Both sides start from data in memory, and pynapple's code is compiled before it is timed. The rows marked
"whole job" also fetch from the database and store the result, which pynapple is not asked to do.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import harness
import numpy as np
import pynapple as nap

import neurojoint as nj
from neurojoint.analysis import binning, maps
from neurojoint.analysis.observation import Observation
from neurojoint.analysis.tracking import Track
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import SAMPLING_RATE, Experiment, simulate

N_UNITS, N_SPIKES, N_TRIALS, DURATION = 300, 5_000_000, 500, 3600.0
RECORDED = np.array([[0.0, DURATION]])
REPEATS = 5


def session() -> Experiment:
    rng = np.random.default_rng(0)
    experiment = simulate(duration=DURATION, n_units=4)
    shares = rng.lognormal(0, 1, N_UNITS)
    counts = rng.multinomial(N_SPIKES, shares / shares.sum())
    per_trial = ("trial_starts", "trial_stops", "cue_times", "reward_times", "correct")
    return replace(
        experiment,
        spike_times=[
            np.sort(rng.integers(0, int(DURATION * SAMPLING_RATE), n)) / SAMPLING_RATE for n in counts
        ],
        unit_channels=np.zeros(N_UNITS, dtype=int),
        cell_types=["Pyramidal Cell"] * N_UNITS,
        field_centers=np.full((N_UNITS, 2), np.nan),
        **{name: getattr(experiment, name)[:N_TRIALS] for name in per_trial},
    )


def rate_maps(experiment: Experiment) -> np.ndarray:
    track, trains = Track.of(experiment.position_times, experiment.position), experiment.spike_times
    grid = maps.Grid.over(track.position, 40)
    activity = maps.spike_activity(track, trains, Observation.of([RECORDED] * N_UNITS, trains))
    return maps.Mapper(grid, grid.locate(track.position)).maps(activity).values


def counts(experiment: Experiment, bins: binning.Bins) -> np.ndarray:
    """(unit, row, bin), as one array like pynapple's."""
    trains = Observation.of([RECORDED] * N_UNITS, experiment.spike_times).keep(experiment.spike_times)
    dtype = binning.count_dtype(trains, bins.size)
    found = np.empty((N_UNITS, bins.count, len(bins.starts)), dtype).swapaxes(1, 2)
    for unit, train in enumerate(trains):
        found[unit] = binning.count_spikes(train, bins, dtype)
    return found


def compare(
    job: str, table: type, ours: Callable, peer_name: str, peer: Callable, as_peers: Callable
) -> None:
    """`as_peers` brings the stored result to the shape of the other two."""
    expected = np.asarray(peer())
    np.testing.assert_allclose(ours(), expected, rtol=1e-9)
    theirs = harness.best_of(REPEATS, peer)
    harness.report(job, harness.best_of(REPEATS, ours), peer_name, theirs, "10x faster")
    key = (table().key_source & {"params": "benchmark"}).fetch1()
    whole = harness.best_of(3, lambda: table().run_job(key), lambda: table.delete(prompt=False))
    np.testing.assert_allclose(as_peers(table.to_xarray()), expected, rtol=1e-9)
    harness.report(f"{job}, whole job", whole, peer_name, theirs, "none")


def store(experiment: Experiment, folder: Path) -> None:
    harness.command("ingest", cellexplorer.write(experiment, folder / "session", wideband=False))
    nj.connect()
    nj.add_params("RateMap", "benchmark", smooth=0, min_speed=0, min_occupancy=0)
    nj.add_params("BinnedSpikes", "benchmark", bin_size=0.025)
    nj.add_params("TrialTensor", "benchmark", bin_size=0.01)


def main() -> None:
    warnings.simplefilter("ignore")
    experiment, whole = session(), nap.IntervalSet(RECORDED)
    units = nap.TsGroup(dict(enumerate(map(nap.Ts, experiment.spike_times))), time_support=whole)
    position, starts = nap.TsdFrame(experiment.position_times, experiment.position), experiment.trial_starts
    trials = nap.IntervalSet(starts - 1, starts + 2)
    with harness.scratch_lab() as folder:
        store(experiment, folder)
        compare(
            "rate maps, 40 x 40",
            nj.RateMap,
            lambda: rate_maps(experiment),
            "pynapple `compute_tuning_curves`",
            lambda: nap.compute_tuning_curves(units, position, bins=40),
            lambda stored: stored,
        )
        compare(
            "binned matrix, 25 ms",
            nj.BinnedSpikes,
            lambda: counts(experiment, binning.Bins.covering(0, DURATION, 0.025))[:, 0].T,
            "pynapple `count`",
            lambda: units.count(0.025, whole),
            lambda stored: stored,
        )
        compare(
            "trial tensor, 500 trials, 10 ms",
            nj.TrialTensor,
            lambda: counts(experiment, binning.Bins.around(starts, -1, 2, 0.01)),
            "pynapple `build_tensor`",
            lambda: nap.build_tensor(units, trials, bin_size=0.01),
            lambda stored: stored.transpose("unit", "trial", "time"),
        )


if __name__ == "__main__":
    main()
