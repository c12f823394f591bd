"""CellExplorer's three exponentials, fitted to many autocorrelograms at once and from several starts."""

import numpy as np

LAGS_MS = np.arange(1, 101) / 2
# Of tau_decay, tau_rise, c, d, asymptote, refractory, tau_burst and h; times in ms.
START = np.array([20, 1, 30, 2, 0.5, 5, 1.5, 2])
LOWEST = np.array([1, 0.1, 0, 0, -30, 0, 0.1, 0])
HIGHEST = np.array([500, 50, 500, 15, 50, 20, 5, 100])
_TAUS = [0, 1, 6]
# tau_decay, tau_rise as a multiple of the boundary between fast and slow, tau_burst, and h over the peak.
_FAST_STARTS = [
    (5, 0.1, 1.5, 0.3),
    (20, 0.15, 3, 0.3),
    (100, 0.1, 1.5, 0.3),
    (10, 0.4, 1, 0.3),
    (100, 0.5, 4, 0.3),
    (30, 0.1, 1, 3),
    (15, 0.05, 2, 1),
]
_SLOW_STARTS = [(30, 1.2, 1.5, 0.3), (200, 3, 1.5, 0.3), (30, 1.2, 4, 0.3)]
_TRIAL_STEPS, _MOST_STEPS = 15, 120
_SETTLED, _PATIENCE = 1e-4, 7  # a fit ends after so many steps that each gain less than this share
_FITS_AT_ONCE = 256  # so that the arrays stay in the processor's cache


def model(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (fit, 8) values, the (fit, lag) curves and their (fit, 8, lag) derivatives."""
    tau_decay, tau_rise, c, d, asymptote, refractory, tau_burst, h = values.T[..., None]
    lag = LAGS_MS - refractory
    decay, rise, burst = np.exp(np.clip(-lag / values.T[_TAUS, :, None], -100, 30))
    slopes = np.empty((8, *lag.shape))
    slopes[2], slopes[3], slopes[4], slopes[7] = decay - d * rise, -c * rise, 1, burst
    curve = c * slopes[2] + h * burst + asymptote
    slopes[0] = c * decay * lag / tau_decay**2
    slopes[1] = -c * d * rise * lag / tau_rise**2
    slopes[5] = c * (decay / tau_decay - d * rise / tau_rise) + h * burst / tau_burst
    slopes[6] = h * burst * lag / tau_burst**2
    slopes *= curve > 0
    return np.maximum(curve, 0), slopes.transpose(1, 0, 2)


def fit_both_ways(rates: np.ndarray, boundary: float) -> tuple[np.ndarray, np.ndarray]:
    """For (unit, lag) rates, the best fit whose tau_rise is at most `boundary` and the best with at least
    that: (unit, 2, 8) values and (unit, 2) sums of squares."""
    boundary = float(np.clip(boundary, LOWEST[1], HIGHEST[1]))
    n_fast = len(_FAST_STARTS) + 2
    is_slow = np.arange(n_fast + len(_SLOW_STARTS)) >= n_fast
    lowest, highest = np.tile(LOWEST, (len(is_slow), 1)), np.tile(HIGHEST, (len(is_slow), 1)).astype(float)
    lowest[is_slow, 1] = highest[~is_slow, 1] = boundary
    values = np.clip(_starts(rates, boundary), lowest, highest)
    values, costs = _descend_all(values, rates, lowest, highest, _TRIAL_STEPS)
    # The two most promising fast fits go on, and the best slow one.
    best = np.column_stack(
        [costs[:, :n_fast].argsort(axis=1)[:, :2], n_fast + costs[:, n_fast:].argmin(axis=1)]
    )
    units = np.arange(len(rates))[:, None]
    values, costs = _descend_all(values[units, best], rates, lowest[best], highest[best], _MOST_STEPS)
    # One that ended on the boundary may do better beyond it.
    first = values[units, costs.argmin(axis=1)[:, None]]
    freed, cost = _descend_all(first, rates, LOWEST, HIGHEST, _MOST_STEPS)
    values, costs = np.hstack([values, freed]), np.hstack([costs, cost])
    sides = values[..., 1] <= boundary, values[..., 1] >= boundary
    best = np.column_stack([np.where(side, costs, np.inf).argmin(axis=1) for side in sides])
    return values[units, best], costs[units, best]


def _starts(rates: np.ndarray, boundary: float) -> np.ndarray:
    """(unit, start, 8): MATLAB's own, one that rises late, and curves that leave 0 where the rates do."""
    peak, tail = rates.max(axis=1), rates[:, -20:].mean(axis=1)
    onset = LAGS_MS[(rates > 0.15 * peak[:, None]).argmax(axis=1)] - 0.25
    top, height = LAGS_MS[(rates > 0.8 * peak[:, None]).argmax(axis=1)], peak - 0.8 * tail
    late = 20, 1, height, 0.5, 0.8 * tail, top, 1.5, 0.3 * height
    starts = [np.tile(START, (len(rates), 1)), np.column_stack(np.broadcast_arrays(*late))]
    for tau_decay, rise, tau_burst, burst in (*_FAST_STARTS, *_SLOW_STARTS):
        asymptote = tail * (0.8 if tau_decay < 50 else 0.2)
        c, h = np.maximum(peak - asymptote, 0.2 * peak), burst * peak
        d = (c + asymptote + h * (rise < 1)) / c
        columns = tau_decay, rise * boundary, c, d, asymptote, onset, tau_burst, h
        starts.append(np.column_stack(np.broadcast_arrays(*columns)))
    return np.stack(starts, axis=1)


def _descend_all(
    values: np.ndarray, rates: np.ndarray, lowest: np.ndarray, highest: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    shape = values.shape
    flat = [np.broadcast_to(one, shape).reshape(-1, 8) for one in (values, lowest, highest)]
    flat.append(rates.repeat(shape[1], axis=0))
    size = _FITS_AT_ONCE
    parts = [
        _descend(steps, *(one[first : first + size] for one in flat))
        for first in range(0, len(flat[0]), size)
    ]
    found, costs = map(np.concatenate, zip(*parts, strict=True))
    return found.reshape(shape), costs.reshape(shape[:2])


def _descend(
    steps: int, values: np.ndarray, lowest: np.ndarray, highest: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg and Marquardt's method within bounds, which SciPy offers only for one fit at a time."""
    values = values.copy()
    costs, gradients, curvatures = _measured(values, rates)
    damping, slow_steps = np.full(len(values), 0.1), np.zeros(len(values), int)
    scales, going = np.zeros(values.shape), np.arange(len(values))
    for _ in range(steps):
        now, gradient, curvature = values[going], gradients[going], curvatures[going]
        free = ~((now <= lowest[going]) & (gradient < 0) | (now >= highest[going]) & (gradient > 0))
        scales[going] = scale = np.maximum(0.5 * scales[going], curvature.diagonal(axis1=1, axis2=2))
        system = curvature * (free[:, :, None] & free[:, None, :])
        system += np.eye(8) * (damping[going, None] * scale + 1e-9 * (1 + scale))[:, None, :]
        tried = now + np.linalg.solve(system, (gradient * free)[..., None])[..., 0]
        tried[:, _TAUS] = np.clip(tried[:, _TAUS], now[:, _TAUS] / 2, now[:, _TAUS] * 2)
        tried = np.clip(tried, lowest[going], highest[going])
        cost, gradient, curvature = _measured(tried, rates[going])
        better = cost < costs[going]
        gained = cost < costs[going] * (1 - _SETTLED)
        slow_steps[going] = np.where(gained, 0, slow_steps[going] + 1)
        damping[going] = np.maximum(damping[going] * np.where(better, 0.3, 5), 1e-9)
        kept = going[better]
        values[kept], costs[kept] = tried[better], cost[better]
        gradients[kept], curvatures[kept] = gradient[better], curvature[better]
        if not len(going := going[slow_steps[going] < _PATIENCE]):
            break
    return values, costs


def _measured(values: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fit's sum of squares, its downhill direction and its curvature."""
    curves, slopes = model(values)
    missed = rates - curves
    costs = np.einsum("ij,ij->i", missed, missed)
    return costs, (slopes @ missed[..., None])[..., 0], slopes @ slopes.transpose(0, 2, 1)
