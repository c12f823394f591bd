"""Saves a simulated experiment as a CellExplorer session folder."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.simulate import matfile
from neurojoint.simulate.experiment import (
    LFP_RATE,
    RIPPLE_SECONDS,
    RIPPLE_UV,
    SAMPLING_RATE,
    TRACKING_RATE,
    UV_PER_BIT,
    Experiment,
)

_CHUNK_SAMPLES = 200_000


def write(
    experiment: Experiment, folder: Path, *, wideband: bool = True, version: matfile.Version = "7"
) -> Path:
    """Writes a .dat file, or with `wideband=False` a much smaller .lfp file in its place."""
    folder.mkdir(parents=True, exist_ok=True)
    containers = {
        "session": {"session": _session(experiment)},
        "spikes.cellinfo": {"spikes": _spikes(experiment)},
        "cell_metrics.cellinfo": {"cell_metrics": _cell_metrics(experiment)},
        "animal.behavior": {"behavior": _behavior(experiment)},
        "cue.events": {"cue": {"timestamps": experiment.cue_times}},
        "reward.events": {"reward": {"timestamps": experiment.reward_times[experiment.correct]}},
        "ripples.events": {"ripples": _ripples(experiment)},
    }
    for suffix, variables in containers.items():
        matfile.save(folder / f"{experiment.session}.{suffix}.mat", variables, version)
    suffix, rate = ("dat", SAMPLING_RATE) if wideband else ("lfp", LFP_RATE)
    n_samples = int(experiment.duration * rate)
    with open(folder / f"{experiment.session}.{suffix}", "wb") as file:
        for first in range(0, n_samples, _CHUNK_SAMPLES):
            microvolts = experiment.voltage(rate, first, min(first + _CHUNK_SAMPLES, n_samples))
            np.round(microvolts / UV_PER_BIT).astype("<i2").tofile(file)
    return folder


def _row(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=np.float64).reshape(1, -1)


def _session(experiment: Experiment) -> dict[str, Any]:
    groups, regions = experiment.channel_groups, np.array(experiment.channel_regions)
    channels = [_row(np.flatnonzero(groups == group) + 1) for group in np.unique(groups)]
    places = np.arange(len(groups)) % 4
    return {
        "general": {
            "name": experiment.session,
            "date": experiment.start_time.date().isoformat(),
            "time": experiment.start_time.time().isoformat(),
            "duration": experiment.duration,
            "sessionType": "Chronic",
        },
        "animal": {"name": experiment.subject, "species": experiment.species},
        "epochs": [{"name": "arena", "startTime": 0, "stopTime": experiment.duration}],
        "extracellular": {
            "sr": SAMPLING_RATE,
            "srLfp": LFP_RATE,
            "nChannels": len(groups),
            "nSamples": int(experiment.duration * SAMPLING_RATE),
            "precision": "int16",
            "leastSignificantBit": UV_PER_BIT,
            "fileName": "",
            "nElectrodeGroups": len(channels),
            "electrodeGroups": {"channels": channels},
            "spikeGroups": {"channels": channels},
            "chanCoords": {"x": 200.0 * groups + 20 * (places % 2), "y": -20.0 * (places // 2)},
        },
        "brainRegions": {
            region: {"channels": _row(np.flatnonzero(regions == region) + 1)}
            for region in dict.fromkeys(experiment.channel_regions)
        },
    }


def _spikes(experiment: Experiment) -> dict[str, Any]:
    trains, channels = experiment.spike_times, experiment.unit_channels
    return {
        "times": trains,
        "ts": [np.round(train * SAMPLING_RATE) for train in trains],
        "UID": _row(np.arange(len(trains)) + 1),
        "cluID": _row(np.arange(len(trains)) + 2),
        "shankID": _row(experiment.channel_groups[channels] + 1),
        "maxWaveformCh": _row(channels),
        "maxWaveformCh1": _row(channels + 1),
        "total": _row([len(train) for train in trains]),
        "filtWaveform": [_row(experiment.waveform(unit)) for unit in range(len(trains))],
        "timeWaveform": [_row((np.arange(32) - 12) / SAMPLING_RATE * 1000)] * len(trains),
        "numcells": len(trains),
        "basename": experiment.session,
        "sr": SAMPLING_RATE,
    }


def _cell_metrics(experiment: Experiment) -> dict[str, Any]:
    trains = experiment.spike_times
    return {
        "general": {"basename": experiment.session, "cellCount": len(trains)},
        "UID": _row(np.arange(len(trains)) + 1),
        "putativeCellType": experiment.cell_types,
        "brainRegion": [experiment.channel_regions[channel] for channel in experiment.unit_channels],
        "firingRate": _row([len(train) / np.ptp(train) if len(train) > 1 else 0 for train in trains]),
    }


def _behavior(experiment: Experiment) -> dict[str, Any]:
    x, y = experiment.position.T
    trials = {
        "start": experiment.trial_starts,
        "stop": experiment.trial_stops,
        "correct": experiment.correct,
        "nTrials": len(experiment.correct),
    }
    return {
        "timestamps": experiment.position_times,
        "sr": TRACKING_RATE,
        "position": {"x": x, "y": y, "units": "cm"},
        "trials": {"cued": trials},
    }


def _ripples(experiment: Experiment) -> dict[str, Any]:
    peaks = experiment.ripple_peaks
    return {
        "timestamps": peaks[:, None] + [-RIPPLE_SECONDS / 2, RIPPLE_SECONDS / 2],
        "peaks": peaks,
        "amplitude": np.full(len(peaks), RIPPLE_UV),
        "amplitudeUnits": "uV",
        "detectorinfo": {"detectorname": "simulation", "detectionchannel": 0, "detectionchannel1": 1},
    }
