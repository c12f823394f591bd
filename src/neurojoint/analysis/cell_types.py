"""CellExplorer's putative cell types, from the width of a waveform and the rise of an autocorrelogram."""

import math

import numpy as np

_FINE_RATE = 100_000.0  # Hz, at least, of the upsampled waveform
_TROUGH_WITHIN = 0.00025  # s of the spike
_FEWEST_PAIRS = 100

# The start and the bounds of tau_decay, tau_rise, c, d, asymptote, refractory, tau_burst and h; times in ms.
_START = np.array([20, 1, 30, 2, 0.5, 5, 1.5, 2])
_LOWEST = np.array([1, 0.1, 0, 0, -30, 0, 0.1, 0])
_HIGHEST = np.array([500, 50, 500, 15, 50, 20, 5, 100])
_LAGS_MS = np.arange(1, 101) / 2


def waveform_metrics(mean: np.ndarray, rate: float, start: float | None) -> dict[str, float]:
    """Of a (sample[, channel]) waveform, on the channel where it is largest."""
    from scipy.interpolate import CubicSpline

    columns = np.asarray(mean, dtype=np.float64).reshape(len(mean), math.prod(mean.shape[1:]))
    columns = columns[np.isfinite(columns).any(axis=1)]  # padding
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    if len(columns) < 4 or not columns.size or not np.ptp(columns, axis=0).any():
        return {}
    wave = columns[:, np.ptp(columns, axis=0).argmax()]
    factor = math.ceil(_FINE_RATE / rate)
    fine = CubicSpline(np.arange(len(wave)), wave - wave.mean())(
        np.arange((len(wave) - 1) * factor + 1) / factor
    )
    near, is_positive = np.arange(len(fine)), fine.max() > -fine.min()
    if start is not None and len(wave) == len(mean) and 0 < -start < (len(wave) - 1) / rate:
        near = np.flatnonzero(np.abs(start + near / (rate * factor)) <= _TROUGH_WITHIN + 1e-9)
        is_positive = fine[near].mean() > fine.mean() if len(near) < len(fine) else is_positive
    if is_positive:
        fine = -fine
    trough = near[fine[near].argmin()]
    if not 0 < trough < len(fine) - 1:
        return {}
    before, after = fine[:trough].max(), fine[trough:].max()
    return {
        "trough_to_peak": 1000 * int(fine[trough:].argmax()) / (rate * factor),
        "ab_ratio": (after - before) / (after + before) if after + before else np.nan,
    }


def fit_autocorrelogram(narrow: np.ndarray, n_spikes: int) -> dict[str, float]:
    """Three exponentials fitted to the positive lags of the narrow autocorrelogram."""
    from scipy.optimize import least_squares

    rates = np.r_[0.0, narrow[102:]]
    if rates.sum() * n_spikes * 0.0005 < _FEWEST_PAIRS or not np.ptp(rates):
        return {}
    fit = least_squares(
        lambda values: _model(values)[0] - rates,
        _START,
        lambda values: _model(values)[1],
        bounds=(_LOWEST, _HIGHEST),
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=100,
    )
    return {
        "acg_tau_decay": fit.x[0],
        "acg_tau_rise": fit.x[1],
        "acg_fit_r2": 1 - 2 * fit.cost / (rates.var() * len(rates)),
    }


def _model(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve, and its derivative by each value."""
    tau_decay, tau_rise, c, d, asymptote, refractory, tau_burst, h = values
    lag = _LAGS_MS - refractory
    decay, rise, burst = np.exp(np.minimum(-lag / values[[0, 1, 6], None], 30))
    curve = c * (decay - d * rise) + h * burst + asymptote
    slopes = np.array(
        [
            c * decay * lag / tau_decay**2,
            -c * d * rise * lag / tau_rise**2,
            decay - d * rise,
            -c * rise,
            np.ones(len(lag)),
            c * (decay / tau_decay - d * rise / tau_rise) + h * burst / tau_burst,
            h * burst * lag / tau_burst**2,
            burst,
        ]
    )
    return np.maximum(curve, 0), (slopes * (curve > 0)).T


def putative_type(
    trough_to_peak: float | None, tau_rise: float | None, narrow: float, slow: float
) -> str | None:
    """None where the measure that would decide is missing."""
    if trough_to_peak is None:
        return None
    if trough_to_peak <= narrow + 1e-9:
        return "Narrow Interneuron"
    return "Wide Interneuron" if tau_rise is not None and tau_rise > slow else "Pyramidal Cell"
