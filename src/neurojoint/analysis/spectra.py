"""Power spectra by Welch's method."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurojoint.analysis.stretches import Signal, spans

_BATCH_VALUES = 2**20
_EXCERPTS, _EXCERPT_SECONDS = 60, 2.0


def frequencies(length: int, rate: float) -> np.ndarray:
    return np.arange(length // 2 + 1) * rate / length


def _hop(length: int) -> int:
    return length - length // 2


def _periodograms(values: np.ndarray, length: int, rate: float) -> np.ndarray:
    """(column, segment, frequency) one-sided density of half-overlapping Hann segments, less their means."""
    from scipy import fft

    traces = np.ascontiguousarray(values.T, np.result_type(values.dtype, np.float32))
    segments = sliding_window_view(traces, length, axis=1)[:, :: _hop(length)]
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    with np.errstate(invalid="ignore"):
        segments = segments - segments.mean(axis=2, keepdims=True)
        segments *= (window / np.sqrt(rate * (window**2).sum())).astype(segments.dtype)
        power = np.abs(fft.rfft(segments)) ** 2
    power[..., 1 : (length + 1) // 2] *= 2
    return power


def welch(signal: Signal, length: int, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(frequency, column) mean density, and each column's number of segments.

    Segments lie whole inside the kept intervals and between gaps; one with a missing sample is left out.
    """
    total, counts = np.zeros((signal.n_columns, length // 2 + 1)), np.zeros(signal.n_columns, np.int64)
    hop = _hop(length)
    per_batch = max(1, _BATCH_VALUES // (hop * signal.n_columns))
    for first, stop in spans(signal.timing, kept):
        for start in range(first, stop - length + 1, per_batch * hop):
            values = signal.read(start, min(start + (per_batch - 1) * hop + length, stop))
            power = _periodograms(values, length, signal.rate)
            whole = np.isfinite(power[..., 0])
            power[~whole] = 0
            total += power.sum(axis=1)
            counts += whole.sum(axis=1)
    return (total / np.where(counts, counts, np.nan)[:, None]).T, counts


def band_power(hertz: np.ndarray, density: np.ndarray, low: float, high: float) -> np.ndarray:
    """The integral over the first axis from `low` to `high`; NaN if the spectrum does not resolve that."""
    step = hertz[1]
    if high > hertz[-1] + step / 2 or high - low < step:
        return np.full(density.shape[1:], np.nan)
    overlap = np.minimum(hertz + step / 2, high) - np.maximum(hertz - step / 2, low)
    return np.tensordot(np.maximum(overlap, 0), density, 1)


def sampled_power(
    signal: Signal, kept: np.ndarray, low: float, high: float, seconds: float
) -> np.ma.MaskedArray:
    """(column, segment) band power in segments of that many seconds, from excerpts spread over the signal."""
    length = max(round(seconds * signal.rate), 2)
    excerpt = max(round(_EXCERPT_SECONDS * signal.rate), length)
    excerpts = [
        (start, min(start + excerpt, stop))
        for first, stop in spans(signal.timing, kept)
        for start in range(first, stop - length + 1, excerpt)
    ]
    powers = [np.full((signal.n_columns, 1), np.nan)]
    for index in np.linspace(0, len(excerpts) - 1, min(_EXCERPTS, len(excerpts))).astype(int):
        density = _periodograms(signal.read(*excerpts[index]), length, signal.rate)
        powers.append(band_power(frequencies(length, signal.rate), np.moveaxis(density, 2, 0), low, high))
    return np.ma.masked_invalid(np.hstack(powers))
