"""Saves an experiment as the Svoboda lab's session objects, one writer for each kind of experiment."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.simulate.experiment import SAMPLING_RATE, Experiment
from neurojoint.simulate.matfile import StructArray, save

_MILLISECONDS, _SECONDS = 1, 2  # ids in timeUnitIds
_SNIPPET_TIMES = np.arange(29) / 19_531.25
BEHAVIOR_RATE = 500.0
FRAME_RATE = 7.0
FRAME_SHAPE = (48, 64)
CELL_RATE = 10_000.0


def write(experiment: Experiment, folder: Path) -> Path:
    """Silicon probes, with metadata in a file of its own. Spikes between trials have trial number 0."""
    obj = _trials(experiment, _SECONDS)
    times, trial = _trial_samples(experiment, BEHAVIOR_RATE)
    licks = np.abs(times - experiment.reward_times[trial - 1] - 0.2) < 0.2
    obj["timeSeriesArrayHash"] = _hash(EphusVars=_series(["lick_trace"], times, trial, licks[:, None] * 1.0))
    obj["eventSeriesHash"] = _hash(
        **{f"unit{unit + 1}": _unit(experiment, unit) for unit in range(len(experiment.spike_times))}
    )
    extracellular = {
        "probeType": ["tetrodes"],
        "recordingLocation": list(experiment.channel_regions),
        "siteLocations": [
            np.array([[200.0 * group, 20.0 * (channel % 4), 0.0]])
            for channel, group in enumerate(experiment.channel_groups)
        ],
    }
    path = _save(experiment, folder, obj=obj)
    save(
        path.with_name(f"meta_data_{path.name}"),
        {"meta_data": _metadata(experiment) | {"extracellular": extracellular}},
    )
    return path


def write_imaging(experiment: Experiment, folder: Path) -> Path:
    """Two planes, in milliseconds. Each unit is an ROI whose dF/F follows its spikes."""
    obj = _trials(experiment, _MILLISECONDS)
    times, trial = _trial_samples(experiment, FRAME_RATE)
    dff = np.array([_calcium(spikes, times) for spikes in experiment.spike_times]).reshape(-1, len(times))
    planes = np.array_split(np.arange(len(dff)), 2)
    ids = [1000.0 * (plane + 1) + np.arange(len(units)) for plane, units in enumerate(planes)]
    series = _series([], times * 1000, trial, dff, _MILLISECONDS) | {
        "ids": np.concatenate(ids)[None],
        "imagingPlane": [{"ids": plane_ids[None]} for plane_ids in ids],
    }
    maps = _hash(ROIs=StructArray(_roi_map(plane_ids) for plane_ids in ids))
    obj["timeSeriesArrayHash"] = _hash(**{"dffTSA 1": series}) | {"descrHash": [maps]}
    obj["metaDataHash"] = _hash(**_metadata(experiment))
    return _save(experiment, folder, s=obj)


def write_single_cell(experiment: Experiment, folder: Path) -> Path:
    """The first unit's voltage and spike train, during trials only."""
    obj = _trials(experiment, _SECONDS)
    times, trial = _trial_samples(experiment, CELL_RATE)
    samples = np.round(times * CELL_RATE).astype(np.int64)
    spikes = np.round(experiment.spike_times[0] * SAMPLING_RATE) // (SAMPLING_RATE / CELL_RATE)
    train = np.isin(samples, spikes) * 1.0
    voltage = -65 + np.convolve(train, 90 * np.exp(-np.arange(40) / 8))[: len(train)]
    whisker_times, whisker_trial = _trial_samples(experiment, BEHAVIOR_RATE)
    angle = 20 * np.sin(2 * np.pi * 15 * whisker_times)
    obj["timeSeriesArrayHash"] = _hash(
        whiskerVars=_series(["angle (deg)"], whisker_times, whisker_trial, angle[None]),
        Ephys=_series(["Vm (mV)", "spikes"], times, trial, np.vstack([voltage, train])),
    )
    cell = {"recordingLocation": experiment.channel_regions[experiment.unit_channels[0]]}
    obj["metaDataHash"] = _hash(**_metadata(experiment), intracellular=cell)
    return _save(experiment, folder, c=obj)


def _save(experiment: Experiment, folder: Path, **variables: Any) -> Path:
    path = Path(folder) / f"{experiment.session}.mat"
    path.parent.mkdir(parents=True, exist_ok=True)
    save(path, variables)
    return path


def _hash(**values: Any) -> dict[str, Any]:
    return {"keyNames": list(values), "descr": [""] * len(values), "value": list(values.values())}


def _metadata(experiment: Experiment) -> dict[str, Any]:
    return {
        "animalID": [experiment.subject],
        "species": [experiment.species],
        "dateOfExperiment": f"{experiment.start_time:%Y%m%d}",
        "timeOfExperiment": f"{experiment.start_time:%H%M%S}",
    }


def _trials(experiment: Experiment, time_unit: int) -> dict[str, Any]:
    scale, ids = 1000 if time_unit == _MILLISECONDS else 1, np.arange(len(experiment.trial_starts)) + 1.0
    events = {
        name: {
            "idStr": name,
            "type": 1,
            "timeUnit": time_unit,
            "eventTimes": times[np.isfinite(times)] * scale,
            "eventTrials": ids[np.isfinite(times)],
        }
        for name, times in (("cue", experiment.cue_times), ("reward", experiment.reward_times))
    }
    return {
        "timeUnitIds": np.arange(1.0, 6.0)[None],
        "timeUnitNames": ["millisecond", "second", "minute", "hour", "day"],
        "trialTimeUnit": time_unit,
        "trialTypeStr": ["Hit", "Err"],
        "trialIds": ids[None],
        "trialStartTimes": experiment.trial_starts[None] * scale,
        "trialTypeMat": np.vstack([experiment.correct, ~experiment.correct]),
        "trialPropertiesHash": _hash(GoodTrials=np.ones(len(ids))),
        "eventSeriesArrayHash": _hash(**events),
    }


def _trial_samples(experiment: Experiment, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Sample times that cover the trials only, and their trial numbers from 1."""
    lengths = np.round((experiment.trial_stops - experiment.trial_starts) * rate).astype(np.int64)
    trial = np.repeat(np.arange(len(lengths)), lengths)
    within = np.arange(len(trial)) - (np.cumsum(lengths) - lengths)[trial]
    return experiment.trial_starts[trial] + within / rate, trial + 1


def _series(
    names: list[str], times: np.ndarray, trial: np.ndarray, values: np.ndarray, time_unit: int = _SECONDS
) -> dict[str, Any]:
    return {"idStr": names, "timeUnit": time_unit, "time": times, "trial": trial * 1.0, "valueMatrix": values}


def _unit(experiment: Experiment, unit: int) -> dict[str, Any]:
    times, waveform = experiment.spike_times[unit], experiment.waveform(unit)
    started = np.searchsorted(experiment.trial_starts, times, side="right")
    in_trial = times < np.r_[-np.inf, experiment.trial_stops][started]
    snippet = np.interp(_SNIPPET_TIMES, np.arange(len(waveform)) / SAMPLING_RATE, waveform)
    return {
        "timeUnit": _SECONDS,
        "eventTimes": times,
        "eventTrials": np.where(in_trial, started, 0.0),
        "waveforms": np.tile(snippet.astype(np.float32), (len(times), 1)),
        "channel": np.full(max(len(times), 1), experiment.unit_channels[unit] + 1.0),
        "cellType": [experiment.cell_types[unit]],
    }


def _calcium(spikes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each spike adds 0.1, which decays with a time constant of 0.5 s."""
    recent = np.searchsorted(spikes, np.column_stack([times - 5, times]))
    return np.array(
        [
            0.1 * np.exp((spikes[first:stop] - time) / 0.5).sum()
            for time, (first, stop) in zip(times, recent, strict=True)
        ]
    )


def _roi_map(ids: np.ndarray) -> dict[str, Any]:
    """Squares of 4 x 4 pixels on a grid."""
    n_rows, n_columns = FRAME_SHAPE
    image, rois = np.full((*FRAME_SHAPE, 2), 100.0), []
    for position, id_ in enumerate(ids):
        top, left = np.multiply(divmod(position % (n_rows * n_columns // 64), n_columns // 8), 8) + 2
        rows, columns = np.mgrid[top : top + 4, left : left + 4].reshape(2, -1)
        image[rows, columns, 0] = 400.0
        corners = np.array([[left, left + 3, left + 3, left], [top, top, top + 3, top + 3]]) + 1.0
        rois.append({"id": id_, "cornersXY": corners, "indicesWithinImage": columns * n_rows + rows + 1.0})
    return {"roiIds": ids[None], "masterImage": image, "rois": StructArray(rois) or None}
