"""Saves an experiment as a SpikeGLX run: two Neuropixels 1.0 probes, an NI board, and Kilosort's output."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.simulate.experiment import LFP_RATE, Experiment
from neurojoint.simulate.sorter import is_high, write_sorting

AP_RATE, NI_RATE = 30_000.0, 25_000.0
LF_UV_PER_BIT = 0.6 / 512 / 250 * 1e6
TRIAL_LINE, CAMERA_LINE, SYNC_LINE = 0, 1, 3
_AP_PER_LF = 12


@dataclass(frozen=True)
class Crystal:
    """A device's true sample times, in the experiment's seconds."""

    start: float
    drift: float

    def times(self, rate: float, duration: float) -> np.ndarray:
        return self.start + np.arange(int(duration * rate)) / (rate * (1 + self.drift))

    def samples(self, times: np.ndarray, rate: float) -> np.ndarray:
        return np.round((times - self.start) * rate * (1 + self.drift))


# Worse than real ones, so that a minute shows what an hour would.
CRYSTALS = {"imec0": Crystal(0.0, 0.0), "imec1": Crystal(-0.004, 2e-4), "nidq": Crystal(-0.002, -1.5e-4)}


def write_meta(path: Path, fields: Mapping[str, Any], n_samples: int, first_sample: int = 0) -> None:
    """`path` is that of the .bin."""
    rate = fields.get("imSampRate") or fields["niSampRate"]
    whole = {
        "fileName": f"D:/data/{path.name}",
        "fileSizeBytes": 2 * n_samples * fields["nSavedChans"],
        "fileTimeSecs": n_samples / rate,
        "firstSample": first_sample,
        "syncSourcePeriod": 1,
        **fields,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".meta").write_text("".join(f"{name}={value}\n" for name, value in whole.items()))


def probe_fields(band: str, n_sites: int, created: datetime.datetime) -> dict[str, Any]:
    """Of a probe of which only the first sites are saved."""
    first = 384 * (band == "lf")
    names = "".join(f"({band.upper()}{site};{first + site}:{first + site})" for site in range(n_sites))
    return {
        "acqApLfSy": "384,384,1",
        "fileCreateTime": created.isoformat(timespec="seconds"),
        "imAiRangeMax": 0.6,
        "imDatPrb_pn": "PRB_1_4_0480_1",
        "imDatPrb_type": 0,
        "imSampRate": AP_RATE / (_AP_PER_LF if first else 1),
        "nSavedChans": n_sites + 1,
        "snsApLfSy": f"0,{n_sites},1" if first else f"{n_sites},0,1",
        "snsSaveChanSubset": f"{first}:{first + n_sites - 1},768",
        "typeThis": "imec",
        "~imroTbl": "(0,384)" + "".join(f"({site} 0 0 500 250 1)" for site in range(384)),
        "~snsChanMap": f"(384,384,1){names}(SY0;768:768)",
    }


def board_fields(created: datetime.datetime) -> dict[str, Any]:
    return {
        "fileCreateTime": created.isoformat(timespec="seconds"),
        "nSavedChans": 2,
        "niAiRangeMax": 5,
        "niMAGain": 1,
        "niMNGain": 200,
        "niSampRate": NI_RATE,
        "niXDChans1": "0:7",
        "snsMnMaXaDw": "0,0,1,1",
        "snsSaveChanSubset": "all",
        "syncNiChan": SYNC_LINE,
        "syncNiChanType": 0,
        "typeThis": "nidq",
        "~snsChanMap": "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)",
    }


def sync_wave(times: np.ndarray) -> np.ndarray:
    return (times - 0.3) % 1 < 0.5


def write(experiment: Experiment, folder: Path) -> Path:
    """Units alternate between the probes. The board sees each trial's start and each video frame."""
    name, duration = experiment.session, experiment.duration
    run, n_sites = Path(folder) / f"{name}_g0", len(experiment.channel_groups)
    lfp, lfp_times = experiment.voltage(LFP_RATE), np.arange(int(duration * LFP_RATE)) / LFP_RATE
    for number, probe in enumerate(("imec0", "imec1")):
        home, crystal = run / f"{name}_g0_{probe}", CRYSTALS[probe]
        for band in ("lf", "ap"):
            fields, path = (
                probe_fields(band, n_sites, experiment.start_time),
                home / f"{name}_g0_t0.{probe}.{band}.bin",
            )
            times = crystal.times(fields["imSampRate"], duration)
            values = np.zeros((len(times), n_sites + 1), "<i2")
            values[:, -1] = sync_wave(times) << 6
            for site in range(n_sites) if band == "lf" else ():
                values[:, site] = np.round(np.interp(times, lfp_times, lfp[:, site]) / LF_UV_PER_BIT)
            trains = [crystal.samples(train, AP_RATE) for train in experiment.spike_times[number::2]]
            peaks = experiment.unit_channels[number::2].tolist()
            for train, site in zip(trains, peaks, strict=True) if band == "ap" else ():
                values[train[train < len(values)].astype(int), site] = -50
            write_meta(path, fields, len(values))
            values.tofile(path)
        sorted_trains = [train[train < len(values)] for train in trains]
        layout = {"n_sites": n_sites, "n_columns": n_sites + 1}
        write_sorting(home / "kilosort4", sorted_trains, peaks, raw_file=path.name, rate=AP_RATE, **layout)
    times = CRYSTALS["nidq"].times(NI_RATE, duration)
    word = (
        is_high(times, experiment.trial_starts, 0.01) << TRIAL_LINE
        | is_high(times, experiment.position_times, 0.005) << CAMERA_LINE
        | sync_wave(times) << SYNC_LINE
    )
    reward = 3.3 * is_high(times, experiment.reward_times[experiment.correct], 0.1) / 5 * 32768
    write_meta(path := run / f"{name}_g0_t0.nidq.bin", board_fields(experiment.start_time), len(times))
    np.column_stack([reward, word]).astype("<i2").tofile(path)
    return run
