"""The first sweep of an ABF file, read in blocks: sessions are gigabytes long."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pyabf

from neurojoint.errors import InputError

BLOCK_SAMPLES = 1 << 19
# The low-pass filter is flat to 0.75 of the new Nyquist frequency, and 80 dB down from that frequency on.
_CUTOFF, _HALF_WIDTH, _KAISER_BETA = 0.875, 21, 8.0


class AbfFile:
    def __init__(self, path: Path) -> None:
        try:
            header = pyabf.ABF(str(path), loadData=False)
        except Exception as error:  # pyabf reports damage with many types
            raise InputError(path, f"cannot be read as an ABF file ({error})", "Copy it again.") from error
        self.path = path
        self.n_samples, self.n_sweeps = int(header.sweepPointCount), int(header.sweepCount)
        self.names = [name.strip("\0 ") for name in header.adcNames]
        self.units = [unit.strip("\0 ?") or "unknown" for unit in header.adcUnits]
        # pyabf's public interface loads every channel whole and rounds the rate down, so these are private.
        self._start, self._type = header.dataByteStart, np.dtype(header._dtype).newbyteorder("<")
        self._gains, self._offsets = header._dataGain, header._dataOffset
        if header.abfVersion["major"] == 1:
            rate = 1e6 / header._headerV1.fADCSampleInterval / len(self.names)
        else:
            rate = 1e6 / header._protocolSection.fADCSequenceInterval
        self.rate = float(round(rate) if abs(rate - round(rate)) < 2e-7 * rate else rate)
        end = self._start + self.n_samples * len(self.names) * self._type.itemsize
        if self.n_samples < 1 or end > path.stat().st_size:
            raise InputError(path, "it is empty or ends before its last sample", "Copy it again.")

    def read(self, channel: int, first: int, stop: int) -> np.ndarray:
        """In the channel's own unit."""
        width = len(self.names)
        values = np.empty(stop - first, np.float32)
        for at in range(first, stop, BLOCK_SAMPLES):
            count = min(BLOCK_SAMPLES, stop - at)
            offset = self._start + at * width * self._type.itemsize
            stored = np.fromfile(self.path, self._type, count * width, offset=offset)[channel::width]
            if self._type.kind == "i":
                stored = stored * self._gains[channel] + self._offsets[channel]
            values[at - first : at - first + count] = stored
        return values

    def first_below(self, channel: int, level: float) -> int | None:
        for first in range(0, self.n_samples, BLOCK_SAMPLES):
            low = self.read(channel, first, min(first + BLOCK_SAMPLES, self.n_samples)) < level
            if low.any():
                return first + int(low.argmax())
        return None

    def rises(self, channel: int, level: float, start: int = 0) -> np.ndarray:
        """The samples after `start` that reach `level` from below."""
        found = [np.empty(0, np.int64)]
        for first in range(start, self.n_samples, BLOCK_SAMPLES):
            high = self.read(channel, first, min(first + BLOCK_SAMPLES + 1, self.n_samples)) >= level
            found.append(first + 1 + np.flatnonzero(high[1:] & ~high[:-1]))
        return np.concatenate(found)

    def at(self, channel: int, samples: np.ndarray) -> np.ndarray:
        """The values at these ascending samples."""
        values = np.empty(len(samples), np.float32)
        for first in range(0, self.n_samples, BLOCK_SAMPLES):
            stop = min(first + BLOCK_SAMPLES, self.n_samples)
            inside = slice(*np.searchsorted(samples, [first, stop]))
            values[inside] = self.read(channel, first, stop)[samples[inside] - first]
        return values

    def downsampled(self, channel: int, rate: float) -> tuple[np.ndarray, float]:
        """The channel, low-pass filtered without delay and resampled from 0 s, and its exact new rate."""
        from scipy.signal import firwin, resample_poly

        ratio = Fraction(self.rate / rate).limit_denominator(100)
        down, up = ratio.numerator, ratio.denominator
        taps = firwin(2 * _HALF_WIDTH * down + 1, _CUTOFF / down, window=("kaiser", _KAISER_BETA))
        margin, step = (_HALF_WIDTH + 1) * down, max(BLOCK_SAMPLES // down, 4 * _HALF_WIDTH) * down
        parts = []
        for first in range(0, self.n_samples, step):
            begin = max(first - margin, 0)
            block = self.read(channel, begin, min(first + step + margin, self.n_samples)).astype(np.float64)
            resampled = resample_poly(block, up, down, window=taps, padtype="symmetric")
            parts.append(resampled[(first - begin) // down * up :][: step // down * up].astype(np.float32))
        return np.concatenate(parts), self.rate * up / down
