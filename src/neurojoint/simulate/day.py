"""A day at the rig: a SpikeGLX run, a Bpod file and DeepLabCut's tracking, each on its own clock.

`python -m neurojoint.simulate.day FOLDER` writes one.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np

from neurojoint.simulate import matfile, spikeglx
from neurojoint.simulate.experiment import Experiment, simulate

LATENCY = 0.0125  # s from each cue to a spike of every unit
CM_PER_PIXEL = 0.25
BPOD = spikeglx.Crystal(start=-41.7, drift=3e-4)


def experiment_of_the_day(duration: float = 120.0) -> Experiment:
    usual = simulate("mouse1", "day1", duration=duration, n_channels=4, species="Mus musculus")
    answers = usual.cue_times + LATENCY
    trains = [np.sort(np.r_[train, answers]) for train in usual.spike_times]
    return dataclasses.replace(usual, spike_times=trains)


def write(experiment: Experiment, folder: Path) -> Path:
    spikeglx.write(experiment, folder)
    write_bpod(experiment, folder / "bpod")
    write_tracking(experiment, folder / "video")
    return folder


def write_bpod(experiment: Experiment, folder: Path) -> Path:
    def on_bpod(times: np.ndarray) -> np.ndarray:
        return BPOD.samples(times, 10_000) / 10_000

    starts, stops = on_bpod(experiment.trial_starts), on_bpod(experiment.trial_stops)
    cues, rewards = on_bpod(experiment.cue_times) - starts, on_bpod(experiment.reward_times) - starts
    trials = [
        {
            "States": {
                "Wait": np.array([[0, cue]]),
                "Cue": np.array([[cue, cue + 0.2]]),
                "Reward": np.array([[reward, reward + 0.1]]),
            },
            "Events": {"Tup": np.array([[cue, cue + 0.2]])}
            | ({} if np.isnan(reward) else {"Port1In": reward}),
        }
        for cue, reward in zip(cues, rewards, strict=True)
    ]
    data = {
        "nTrials": float(len(trials)),
        "RawEvents": {"Trial": trials},
        "TrialStartTimestamp": starts[None],
        "TrialEndTimestamp": stops[None],
        "TrialTypes": 1.0 + np.arange(len(trials))[None] % 2,
        "TrialSettings": matfile.StructArray([{"GUI": {"RewardAmount": 3.0}} for _ in trials]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{experiment.subject}_Cued_{experiment.start_time:%Y%m%d_%H%M%S}.mat"
    matfile.save(path, {"SessionData": data})
    return path


def write_tracking(experiment: Experiment, folder: Path) -> Path:
    """In every fiftieth frame the head is mistaken for a corner of the picture, with a low likelihood."""
    head = experiment.position / CM_PER_PIXEL
    is_lost = (np.arange(len(head)) % 50 == 49)[:, None]
    parts = {
        "tailbase": np.column_stack([head + 20, np.full(len(head), 0.95)]),
        "head": np.where(is_lost, [1, 1, 0.05], np.column_stack([head, np.full(len(head), 0.99)])),
    }
    scorer = "DLC_resnet50_arenaMar1shuffle1_100000"
    header = [
        ["scorer", *[scorer] * 6],
        ["bodyparts", *np.repeat(list(parts), 3)],
        ["coords", *["x", "y", "likelihood"] * 2],
    ]
    folder.mkdir(parents=True, exist_ok=True)
    table = np.column_stack([np.arange(len(head)), *parts.values()])
    path = folder / f"overhead{scorer}.csv"
    np.savetxt(path, table, ["%d", *["%.3f"] * 6], ",", header="\n".join(map(",".join, header)), comments="")
    return path


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit("Name a folder that does not exist yet: python -m neurojoint.simulate.day FOLDER")
    print(write(experiment_of_the_day(), Path(sys.argv[1])))
