"""A unit's mean waveforms, in the spelling of the spikes file or of cell_metrics."""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import whole_numbers
from neurojoint.records import Waveform

_MEANS = {
    "filt": ("filtWaveform", "waveforms.filt", "SpikeWaveforms"),
    "raw": ("rawWaveform", "waveforms.raw"),
    "filt_all": ("filtWaveform_all", "waveforms.filt_all"),
    "raw_all": ("rawWaveform_all", "waveforms.raw_all"),
}
_TIMES = ("timeWaveform", "waveforms.time")
_TIMES_ALL = ("timeWaveform_all", "waveforms.time_all")
_CHANNELS = ("channels_all", "maxWaveform_all", "waveforms.channels_all")


def take_waveforms(fields: dict[str, Any], n_channels: int, rate: float | None, unit: str) -> list[Waveform]:
    """Removes from one unit's `fields` those that the returned waveforms hold."""
    waveforms, taken = [], set()
    for name, spellings in _MEANS.items():
        key = _present(fields, spellings)
        if key is None or np.isnan(fields[key]).all():
            continue
        times_key = _present(fields, _TIMES_ALL if name.endswith("_all") else _TIMES)
        milliseconds = matfile.vector(fields.get(times_key or ""))
        waveform = Waveform(
            name=name, mean=_samples_first(fields[key], len(milliseconds)), rate=rate, unit=unit
        )
        taken.add(key)
        if len(milliseconds) == len(waveform.mean) > 1 and milliseconds[-1] > milliseconds[0]:
            waveform.rate = round(1000 * (len(milliseconds) - 1) / float(np.ptp(milliseconds)), 4)
            waveform.start = float(milliseconds[0]) / 1000
            taken.add(times_key or "")
        if _present(fields, (f"{key}_std",)) and fields[f"{key}_std"].shape == fields[key].shape:
            waveform.std = _samples_first(fields[f"{key}_std"], len(milliseconds))
            taken.add(f"{key}_std")
        if waveform.mean.ndim == 2:
            channels_key = _present(fields, _CHANNELS)
            numbers = whole_numbers(fields[channels_key]) if channels_key else list(range(1, n_channels + 1))
            if len(numbers) == waveform.mean.shape[1] and min(numbers) >= 1 and max(numbers) <= n_channels:
                waveform.channels = np.array(numbers) - 1
                taken.add(channels_key or "")
        waveforms.append(waveform)
    for key in taken:
        fields.pop(key, None)
    return waveforms


def _present(fields: dict[str, Any], names: tuple[str, ...]) -> str | None:
    for name in names:
        if matfile.is_numeric(fields.get(name)) and fields[name].size and fields[name].ndim <= 2:
            return name
    return None


def _samples_first(array: np.ndarray, n_samples: int) -> np.ndarray:
    """CellExplorer saves channels x samples."""
    array = array.astype(np.float64)
    if array.size in array.shape:
        return array.ravel()
    return array if len(array) == n_samples != array.shape[1] else array.T
