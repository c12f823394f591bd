"""Saves an experiment as an Intan folder with a file per signal, with Kilosort's output."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurojoint.simulate.experiment import SAMPLING_RATE, UV_PER_BIT, Experiment
from neurojoint.simulate.openephys import write_sorted
from neurojoint.simulate.sorter import is_high


def _text(text: str) -> bytes:
    return struct.pack("<I", 2 * len(text)) + text.encode("utf-16-le")


def header(channels: Sequence[tuple[str, int, int]], *, stimulates: bool = False) -> bytes:
    """Of an .rhd file of version 3, or an .rhs. A channel is its name, its type of signal and its number."""
    if stimulates:
        head = struct.pack(
            "<I2hfh8fh2f2h3f", 0xD69127AC, 3, 0, SAMPLING_RATE, 0, *[1] * 8, 0, 1e3, 1e3, 0, 0, 1e-6, 0, 0
        )
    else:
        head = struct.pack("<I2hfh6fh2f", 0xC6912702, 3, 0, SAMPLING_RATE, 0, *[1] * 6, 0, 1e3, 1e3)
    head += _text("") * 3 + struct.pack("<2h", 0, 13) + _text("n/a") + struct.pack("<h", 1)
    head += _text("Port A") + _text("A") + struct.pack("<3h", 1, len(channels), 0)
    for name, kind, number in channels:
        head += _text(name) * 2 + struct.pack("<5h", number, number, kind, 1, number)
        head += bytes(12 if stimulates else 10) + struct.pack("<2f", 2e5, -60)
    return head


def write(experiment: Experiment, folder: Path) -> Path:
    (top := Path(folder) / experiment.session).mkdir(parents=True)
    values = np.round(experiment.voltage(SAMPLING_RATE) / UV_PER_BIT).astype("<i2")
    electrodes = [(f"A-{number:03}", 0, number) for number in range(values.shape[1])]
    (top / "info.rhd").write_bytes(header([*electrodes, ("DIGITAL-IN-02", 4, 2)]))
    values.tofile(top / "amplifier.dat")
    (numbers := np.arange(len(values), dtype="<i4")).tofile(top / "time.dat")
    (is_high(numbers / SAMPLING_RATE, experiment.cue_times, 0.1) << 2).astype("<u2").tofile(
        top / "digitalin.dat"
    )
    write_sorted(experiment, top / "kilosort4", top / "amplifier.dat")
    return top
