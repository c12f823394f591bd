"""Saves an experiment as the Fortin lab's behaviour, tetrode and ensemble matrices."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.simulate.experiment import SAMPLING_RATE, Experiment
from neurojoint.simulate.matfile import StructArray, save

RATE = 1000.0
BANDS = {
    "Theta": (4, 12),
    "LowBeta": (13, 19),
    "Beta": (20, 40),
    "LowGamma": (40, 59),
    "HighGamma": (61, 80),
    "Ripple": (150, 250),
}
_SEQUENCE_LENGTH = 4


def write(experiment: Experiment, folder: Path) -> Path:
    """A trial runs from PokeIn to PokeOut and its cue is the Odor. The session is a sub-folder."""
    session = Path(folder) / experiment.session
    session.mkdir(parents=True, exist_ok=True)
    prefix = f"{experiment.subject}-{experiment.session}"
    voltage = experiment.voltage(RATE)
    time = {"TimeBin": np.arange(len(voltage)) / RATE}
    _save_matrix(
        session / f"{prefix}_BehaviorMatrix.mat", "behavMatrix", time | _behavior(experiment, len(voltage))
    )
    ensemble: dict[str, np.ndarray] = {}
    for group in np.unique(experiment.channel_groups):
        tetrode = f"T{group + 1}"
        units = np.flatnonzero(experiment.channel_groups[experiment.unit_channels] == group)
        names = [f"{tetrode}-U{number + 1}" for number in range(len(units))]
        counts = {
            n: _counts(experiment.spike_times[u], len(voltage)) for n, u in zip(names, units, strict=True)
        }
        summaries = StructArray(_summary(experiment, int(u), n) for n, u in zip(names, units, strict=True))
        lfp = _lfp(tetrode, voltage[:, np.argmax(experiment.channel_groups == group)].astype(np.float64))
        path = session / f"{prefix}_{tetrode}_SM.mat"
        _save_matrix(path, "statMatrix", time | lfp | counts, unitSummary=summaries or None)
        ensemble |= counts
    _save_matrix(session / f"{prefix}_EnsembleMatrix.mat", "ensembleMatrix", time | ensemble)
    (session / "neurojoint.toml").write_text(
        f"subject = {json.dumps(experiment.subject, ensure_ascii=False)}\n"
        f"species = {json.dumps(experiment.species, ensure_ascii=False)}\n"
        f"date = {experiment.start_time.isoformat()}\n"
        "uv_per_unit = 1.0\n"
        "cm_per_unit = 1.0\n",
        encoding="utf-8",
    )
    return session


def _save_matrix(path: Path, variable: str, columns: dict[str, np.ndarray], **others: Any) -> None:
    variables = {variable: np.column_stack(list(columns.values())), variable + "ColIDs": list(columns)}
    save(path, variables | others, "7" if variable == "behavMatrix" else "7.3")


def _rows(times: np.ndarray) -> np.ndarray:
    """The bin of each time, by way of whole wideband samples so that rounding cannot move it."""
    return np.round(times * SAMPLING_RATE).astype(np.int64) // int(SAMPLING_RATE / RATE)


def _counts(times: np.ndarray, n_rows: int) -> np.ndarray:
    return np.bincount(np.minimum(_rows(times), n_rows - 1), minlength=n_rows).astype(np.float64)


def _behavior(experiment: Experiment, n_rows: int) -> dict[str, np.ndarray]:
    def marked(times: np.ndarray, values: Any = 1.0) -> np.ndarray:
        column = np.zeros(n_rows)
        column[_rows(times)] = values
        return column

    cues, rewards = experiment.cue_times, experiment.reward_times
    position = np.arange(len(cues)) % _SEQUENCE_LENGTH
    odor = np.where(np.arange(len(cues)) % 7 == 5, (position + 2) % _SEQUENCE_LENGTH, position)
    return {
        **{f"Position{index + 1}": marked(cues[position == index]) for index in range(_SEQUENCE_LENGTH)},
        **{f"Odor{index + 1}": marked(cues[odor == index]) for index in range(_SEQUENCE_LENGTH)},
        "InSeqLog": marked(cues, np.where(odor == position, 1, -1)),
        "PerformanceLog": marked(cues, np.where(experiment.correct, 1, -1)),
        "PokeEvents": marked(experiment.trial_starts) - marked(experiment.trial_stops),
        "FrontReward": marked(rewards[np.isfinite(rewards)]),
        "BackReward": marked(
            experiment.trial_stops[(position == _SEQUENCE_LENGTH - 1) & experiment.correct] + 1
        ),
        "ErrorSignal": marked(cues[~experiment.correct] + 1.5),
        "XvalRatMazePosition": marked(experiment.position_times, experiment.position[:, 0]),
        "YvalRatMazePosition": marked(experiment.position_times, experiment.position[:, 1]),
    }


def _lfp(tetrode: str, raw: np.ndarray) -> dict[str, np.ndarray]:
    from scipy import signal

    traces = {"Raw": raw}
    for band, edges in BANDS.items():
        traces[band] = signal.sosfiltfilt(signal.butter(3, edges, "bandpass", fs=RATE, output="sos"), raw)
    columns = {}
    for band, trace in traces.items():
        columns[f"{tetrode}_LFP_{band}"] = trace
        columns[f"{tetrode}_LFP_{band}_HilbVals"] = np.angle(signal.hilbert(trace))
    return columns


def _summary(experiment: Experiment, unit: int, name: str) -> dict[str, Any]:
    waveform = experiment.waveform(unit)
    largest_wire = experiment.unit_channels[unit] % 4
    return {
        "UnitName": name,
        "TemplateMean": [waveform[None] * (1.0 if wire == largest_wire else 0.4) for wire in range(4)],
        "TemplateStDev": [np.full((1, len(waveform)), 10.0)] * 4,
        "Mean_SpikeRate": len(experiment.spike_times[unit]) / experiment.duration,
    }
