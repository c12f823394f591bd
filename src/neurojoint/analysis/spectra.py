"""Power spectra by Welch's method."""

from collections.abc import Iterator, Sequence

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


def welch(
    signal: Signal, length: int, kept: np.ndarray, artefact_ratio: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(frequency, column) mean density, and each column's number of segments.

    Segments lie whole inside the kept intervals and between gaps; one with a missing sample is left out. So
    is one whose roughness is over `artefact_ratio` times that which nine in ten stay below.
    """
    total, counts = np.zeros((signal.n_columns, length // 2 + 1)), np.zeros(signal.n_columns, np.int64)
    limit = artefact_ratio * _usual_roughness(signal, length, kept)[:, None] if artefact_ratio else np.inf
    for first, stop in spans(signal.timing, kept):
        for values in _batches(signal, first, stop, length):
            power = _periodograms(values, length, signal.rate)
            whole = np.isfinite(power[..., 0]) & ~(_roughness(power) > limit)
            power[~whole] = 0
            total += power.sum(axis=1)
            counts += whole.sum(axis=1)
    return (total / np.where(counts, counts, np.nan)[:, None]).T, counts


def _batches(signal: Signal, first: int, stop: int, length: int) -> Iterator[np.ndarray]:
    """The samples of a run, in parts that each hold whole segments."""
    hop = _hop(length)
    per_batch = max(1, _BATCH_VALUES // (hop * signal.n_columns))
    for start in range(first, stop - length + 1, per_batch * hop):
        yield signal.read(start, min(start + (per_batch - 1) * hop + length, stop))


def _roughness(power: np.ndarray) -> np.ndarray:
    """The power of the signal's slope, which a knock raises far more than any state of the brain does."""
    return power @ np.linspace(0, 1, power.shape[-1], dtype=power.dtype) ** 2


def _usual_roughness(signal: Signal, length: int, kept: np.ndarray) -> np.ndarray:
    found = [_roughness(_periodograms(one, length, signal.rate)) for one in _excerpts(signal, kept, length)]
    columns = np.hstack([np.empty((signal.n_columns, 0)), *found])
    live = (one[one > 0] for one in columns)
    return np.array([np.quantile(one, 0.9, method="lower") if len(one) >= 10 else np.inf for one in live])


def band_power(hertz: np.ndarray, density: np.ndarray, low: float, high: float) -> np.ndarray:
    """The integral over the first axis from `low` to `high`; NaN if the spectrum does not resolve that."""
    step = hertz[1]
    if high > hertz[-1] + step / 2 or high - low < step:
        return np.full(density.shape[1:], np.nan)
    overlap = np.minimum(hertz + step / 2, high) - np.maximum(hertz - step / 2, low)
    return np.tensordot(np.maximum(overlap, 0), density, 1)


def sampled_power(
    signal: Signal, kept: np.ndarray, bands: Sequence[tuple[float, float]], seconds: float
) -> np.ma.MaskedArray:
    """(band, column, segment) power in segments of that many seconds, from excerpts all over the signal."""
    length = max(round(seconds * signal.rate), 2)
    powers = [np.full((len(bands), signal.n_columns, 1), np.nan)]
    powers += [_band_powers(values, length, signal.rate, bands) for values in _excerpts(signal, kept, length)]
    return np.ma.masked_invalid(np.concatenate(powers, axis=2))


def _excerpts(signal: Signal, kept: np.ndarray, length: int) -> Iterator[np.ndarray]:
    excerpt = max(round(_EXCERPT_SECONDS * signal.rate), length)
    excerpts = [
        (start, min(start + excerpt, stop))
        for first, stop in spans(signal.timing, kept)
        for start in range(first, stop - length + 1, excerpt)
    ]
    for index in np.linspace(0, len(excerpts) - 1, min(_EXCERPTS, len(excerpts))).astype(int):
        yield signal.read(*excerpts[index])


def _band_powers(
    values: np.ndarray, length: int, rate: float, bands: Sequence[tuple[float, float]]
) -> np.ndarray:
    density = np.moveaxis(_periodograms(values, length, rate), 2, 0)
    return np.array([band_power(frequencies(length, rate), density, *band) for band in bands])


def power_over_time(
    signal: Signal, kept: np.ndarray, bands: Sequence[tuple[float, float]], seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The interval that each half-overlapping segment stands for, and the first column's (band, segment)
    power. The intervals cover each run of samples that holds a segment."""
    length = round(seconds * signal.rate)
    windows, powers = [np.empty((0, 2))], [np.empty((len(bands), 0))]
    for first, stop in spans(signal.timing, kept):
        if stop - first >= length:
            batches = _batches(signal, first, stop, length)
            powers += [_band_powers(values[:, :1], length, signal.rate, bands)[:, 0] for values in batches]
            inner = np.arange(first + _hop(length), stop - length + 1, _hop(length)) + length // 4
            edges = [signal.timing.times(one, one + 1)[0] for one in (first, *inner, stop - 1)]
            windows.append(np.column_stack([edges[:-1], edges[1:]]))
    return np.vstack(windows), np.hstack(powers)


def densities(values: np.ndarray, rate: float, bands: Sequence[tuple[float, float]]) -> np.ndarray:
    """The mean density of one short trace in each band; 0 in one that it does not resolve."""
    power = _band_powers(values[:, None], len(values), rate, bands).ravel()
    return np.nan_to_num(power / np.maximum(np.ptp(bands, axis=1), 1e-9))
