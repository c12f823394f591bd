"""Saves an experiment as an Open Ephys folder in the binary format of version 0.6, with Kilosort's output."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from neurojoint.simulate.experiment import SAMPLING_RATE, UV_PER_BIT, Experiment
from neurojoint.simulate.sorter import write_sorting


def add_stream(
    recording: Path,
    name: str,
    values: np.ndarray,
    numbers: np.ndarray,
    pulses: Mapping[int, np.ndarray],
    *,
    rate: float = SAMPLING_RATE,
    channels: list[str] | None = None,
) -> Path:
    """`numbers` are the samples', and `pulses` has (pulse, 2) of them for each line. Gives the .dat."""
    folder = f"Acquisition_Board-100.{name}"
    continuous, events = recording / "continuous" / folder, recording / "events" / folder / "TTL"
    continuous.mkdir(parents=True)
    events.mkdir(parents=True)
    values.astype("<i2").tofile(continuous / "continuous.dat")
    np.save(continuous / "sample_numbers.npy", numbers.astype(np.int64))
    edges = np.concatenate([np.empty(0), *(spans.ravel() for spans in pulses.values())]).astype(np.int64)
    states = np.concatenate(
        [np.empty(0), *(np.tile([line, -line], len(spans)) for line, spans in pulses.items())]
    )
    order = np.argsort(edges, kind="stable")
    np.save(events / "sample_numbers.npy", edges[order])
    np.save(events / "timestamps.npy", edges[order] / rate)
    np.save(events / "states.npy", states[order].astype(np.int16))
    path = recording / "structure.oebin"
    structure: dict = (
        json.loads(path.read_text())
        if path.exists()
        else {"GUI version": "0.6.7", "continuous": [], "events": []}
    )
    described = [
        {"channel_name": one, "bit_volts": UV_PER_BIT if one.startswith("CH") else 1 / 6400, "units": ""}
        for one in channels or [f"CH{number + 1}" for number in range(values.shape[1])]
    ]
    shared = {"sample_rate": rate, "stream_name": name}
    structure["continuous"].append({"folder_name": f"{folder}/", "channels": described, **shared})
    structure["events"].append({"folder_name": f"{folder}/TTL/", "channel_name": "TTL Input", **shared})
    path.write_text(json.dumps(structure))
    return continuous / "continuous.dat"


def write(experiment: Experiment, folder: Path) -> Path:
    top = Path(folder) / experiment.session
    values = np.round(experiment.voltage(SAMPLING_RATE) / UV_PER_BIT)
    cues = np.round((experiment.cue_times[:, None] + [0, 0.1]) * SAMPLING_RATE)
    recording = top / "Record Node 101" / "experiment1" / "recording1"
    path = add_stream(recording, "Rhythm Data", values, np.arange(len(values)), {1: cues})
    write_sorted(experiment, top / "kilosort4", path)
    return top


def write_sorted(experiment: Experiment, folder: Path, raw_file: Path) -> None:
    """For a raw file that holds all the channels from 0 s on."""
    trains, count = (
        [np.round(times * SAMPLING_RATE) for times in experiment.spike_times],
        len(experiment.channel_groups),
    )
    peaks = experiment.unit_channels.tolist()
    write_sorting(
        folder, trains, peaks, raw_file=raw_file, n_sites=count, n_columns=count, rate=SAMPLING_RATE
    )
