"""Null and planted data over a real path and real LFP, and what each method makes of them.

A measure takes `old` for the first release's parameters. benchmarks/calibration.py runs larger sizes.
"""

import dataclasses
from contextlib import nullcontext
from functools import cache

import numpy as np
from scipy import io, signal

import neurojoint as nj
from neurojoint.analysis import acg_fit, calcium, cell_types, channels, ripples, spatial, stillness
from neurojoint.analysis.bands import Band
from neurojoint.analysis.layout import Path, lay_out
from neurojoint.analysis.observation import Observation
from neurojoint.analysis.phase_locking import lock_units
from neurojoint.simulate.experiment import simulate
from support.environment import public_data
from support.signals import signal_of

ALWAYS = np.array([[-np.inf, np.inf]])
RATE = 1000.0
THETA = Band(RATE, 4, 12)
CHEWING = [(0, 5), (28, 35), (64, 72), (133, 150)]  # s of the real LFP; model-labelled
# Spikes in a cluster on average, and its deviation in s.
FIRING = {"Poisson": (1, 0), "bursts": (4, 0.01), "bouts": (15, 0.5), "slow changes": (60, 5)}


def parameters(table, old=False, **changes):
    own = table.parameters
    return dict.fromkeys(own.parameter_columns()) | own.default | (own.earlier if old else {}) | changes


def _variable(name):
    content = io.loadmat(public_data() / "cellexplorer" / name, simplify_cells=True)
    return next(value for key, value in content.items() if not key.startswith("_"))


def random_trains(n, hertz, start, stop, firing="Poisson", seed=0):
    rng, (size, spread) = np.random.default_rng([seed, int(100 * hertz)]), FIRING[firing]
    clusters = (rng.uniform(start, stop, rng.poisson(hertz * (stop - start) / size)) for _ in range(n))
    spikes = (one.repeat(rng.geometric(1 / size, len(one))) for one in clusters)
    return [np.sort(one + rng.normal(0, spread, len(one))) for one in spikes]


# Maps


@cache
def linear_track():
    """The real path, and the real trains."""
    tracked = _variable("linear-track/linear-track.animal.behavior.mat")
    position = np.column_stack([tracked["position"][axis] for axis in "xy"]).astype(float)
    trains = _variable("linear-track/linear-track.spikes.cellinfo.mat")["times"]
    return Path(tracked["timestamps"], position, "pixels"), list(map(np.atleast_1d, trains))


@cache
def track():
    """Its first 1,000 s; after them the tracker gives one value."""
    path = linear_track()[0]
    return Path(path.times[:60_000], path.position[:60_000], path.unit)


@cache
def arena(seconds=600):
    experiment = simulate(duration=seconds, n_units=0)
    return Path(experiment.position_times, experiment.position, "cm")


def with_faults(path, seed=0):
    """Lost-LED values, reflections, stuck stretches and dropouts: 40 of each, of up to half a second."""
    rng, position = np.random.default_rng(seed), path.position.copy()
    reflection, most = 1.3 * position.max(axis=0), round(0.5 / np.median(np.diff(path.times)))
    for number, first in enumerate(
        rng.choice(len(position) // (2 * most) - 1, 160, replace=False) * 2 * most
    ):
        part = position[first : first + rng.integers(1, most)]
        part[:] = [4095, reflection + rng.normal(0, 0.5, part.shape), part[0].copy(), np.nan][number % 4]
    return path._replace(position=position)


def mapped(path, trains, old=False, **changes):
    observation = Observation.of([path.times[[0, -1]][None]] * len(trains), trains)
    return spatial.map_spikes(trains, observation, path, parameters(nj.RateMap, old, **changes), ALWAYS)


def random_maps(path, n, hertz, firing="Poisson", **options):
    return mapped(path, random_trains(n, hertz, *path.times[[0, -1]], firing), **options)


def with_fields(result):
    return np.array([bool(found) for found in result.fields])


def place_rates(path, n, peak, background):
    """Centres where the animal ran, the width of a field, and the rate at each sample for each."""
    layout = lay_out(path, parameters(nj.RateMap))
    running = np.flatnonzero(layout.places() < layout.grid.size)
    centers, width = (
        path.position[np.random.default_rng(1).choice(running, n)],
        np.ptp(layout.grid.edges[0]) / 12,
    )
    distances = (((path.position - center) ** 2).sum(axis=1) for center in centers)
    return centers, width, (background + peak * np.exp(-one / (2 * width**2)) for one in distances)


def _near(result, centers, width):
    peaks = [[(one["field_peak_x"], one["field_peak_y"]) for one in found[:1]] for found in result.fields]
    return np.array(
        [bool(at) and np.hypot(*(at[0] - c)) < 1.5 * width for at, c in zip(peaks, centers, strict=True)]
    )


def planted_fields(path, n, peak, background, seen_as=None, **options):
    """Whether each cell's highest field is where it was planted."""
    rng, step = np.random.default_rng(2), np.median(np.diff(path.times))
    centers, width, rates = place_rates(path, n, peak, background)
    trains = [path.times.repeat(rng.poisson(rate * step)) for rate in rates]
    return _near(mapped(seen_as or path, trains, **options), centers, width)


def brief_peaks(old=False):
    """For each real unit that fires, whether its map or its stored peak is highest in a bin under 0.2 s."""
    result, brief = mapped(*linear_track(), old=old), []
    for values, seconds, scores in zip(result.values, result.occupancy, result.scores, strict=True):
        if scores["peak_rate"] > 0:
            at = result.layout.grid.locate(np.array([[scores["peak_x"], scores["peak_y"]]]))[0]
            brief.append(seconds.ravel()[[at, np.nanargmax(values)]].min() < 0.2 - 1e-6)
    return np.array(brief)


def trace_fields(path, n, peak, background, old=False):
    """Calcium transients at 15 frames a second, through dF/F. With a `peak`, whether the field is found."""
    rng, every = np.random.default_rng(3), round(1 / 15 / np.median(np.diff(path.times)))
    centers, width, rates = place_rates(path, n, peak, background)
    times = path.times[::every]
    events = np.array([rng.poisson(rate[::every] / 15) for rate in rates]) * rng.lognormal(
        0, 0.5, (n, len(times))
    )
    bright = 100 * (1 + signal.lfilter([1], [1, -0.9], events)) + rng.normal(0, 15, events.shape)
    blocks = [(times, calcium.delta_f(bright, times, 20, 60))]
    result = spatial.map_traces(blocks, path, parameters(nj.TraceMap, old), ALWAYS)
    return _near(result, centers, 2 * width) if peak else with_fields(result)


# LFP


@cache
def real_lfp():
    """Times, and 150 s of theta with five bouts of chewing."""
    values = np.load(public_data() / "signals/neurodsp_sample_data_2.npy").astype(float)
    return np.arange(len(values)) / RATE, values


@cache
def real_phase():
    return np.angle(THETA.analytic(real_lfp()[1]))


def locking(trains, old=False):
    params = parameters(nj.PhaseLocking, old)
    options = (params[name] for name in ("bins", "even_phases", "test_block"))
    found = lock_units(signal_of(real_phase(), RATE), 8.0, trains, [0] * len(trains), ALWAYS, *options)
    rows = [one.statistics() for one in found]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def locked_trains(n, hertz, depth, preferred):
    rng, rate = np.random.default_rng(4), hertz * (1 + depth * np.cos(real_phase() - preferred))
    return [real_lfp()[0][rng.random(len(rate)) < rate / RATE] for _ in range(n)]


def rhythmic_trains(n, hertz):
    """Each has a theta rhythm of its own, which the LFP does not share."""
    rng, times = np.random.default_rng(5), real_lfp()[0][::5]
    phases = (2 * np.pi * 6.7 * times + np.cumsum(rng.normal(0, 0.1, len(times))) for _ in range(n))
    return [times[rng.random(len(times)) < hertz * (1 + np.cos(phase)) * 5 / RATE] for phase in phases]


def quiet_moments():
    return np.array([at for at in np.arange(6, 133, 2.3) if not any(a < at < b for a, b in CHEWING)])


def bursts_at(times, centers, size):
    lags = times - centers[np.searchsorted((centers[1:] + centers[:-1]) / 2, times)]
    return size * np.exp(-0.5 * (lags / 0.015) ** 2) * np.cos(2 * np.pi * 160 * lags)


def detect(values, old=False, path=None, states=None, rate=RATE):
    """The peak times of the ripples, and who judged stillness."""
    params, source = parameters(nj.Ripples, old), signal_of(values, rate)
    criteria = ripples.Criteria(
        **{one.name: params[one.name] for one in dataclasses.fields(ripples.Criteria)}
    )
    judged = None if old else stillness.of_behaviour(path, states or {}, source.timing.intervals(), None)
    found, _, judged = ripples.search_recordings([nullcontext(source)], criteria, ALWAYS, judged)
    return found["peak"], judged and judged.judges


def hits(found, planted):
    return np.abs(planted[:, None] - np.r_[found, np.inf]).min(axis=1) < 0.03


def planted_ripples(size, fault=None, old=False):
    """Whether each is found, and the number of other events."""
    (times, values), planted = real_lfp(), quiet_moments()
    values = values + bursts_at(times, planted, size)
    if fault == "knock":
        values[50_900:50_920] += 30_000
    elif fault == "pops":
        values += signal.lfilter([1], [1, -0.95], 8000.0 * (np.arange(len(times)) % 2300 == 300))
    elif fault == "dropouts":
        values[np.arange(len(times)) % 2300 // 100 == 3] = np.nan
    elif fault == "dead":
        values = np.r_[values, np.full(2 * len(values), values[-1])]
    found = detect(values, old)[0]
    return hits(found, planted), int((~hits(planted, found)).sum())


BROKEN = {
    "flat": lambda rng, good: 0 * good,
    "hiss": lambda rng, good: rng.normal(0, 20_000, len(good)),
    "drift": lambda rng, good: signal.lfilter([1], [1, -0.98], rng.normal(0, 1500, len(good))),
    "mains": lambda rng, good: (
        9000 * signal.square(np.arange(len(good)) * 0.1 * np.pi) + rng.normal(0, 30, len(good))
    ),
    "pops": lambda rng, good: 1.2 * good + signal.lfilter([9000], [1, -0.95], rng.random(len(good)) < 5e-4),
}


def broken_wins(fault, purpose, old=False, seed=0):
    """Of four channels the last is broken and the second has ripples. True if the choice is wrong."""
    rng, (times, values) = np.random.default_rng(seed), real_lfp()
    times, values = times[35_000:64_000], values[35_000:64_000]
    good = values[:, None] * [0.8, 0.9, 1] + rng.normal(0, 20, (len(values), 3))
    good[:, 1] += bursts_at(times, quiet_moments(), 300)
    source = signal_of(np.column_stack([good, BROKEN[fault](rng, values)]), RATE)
    choices = [channels.Candidate(number, (0, "a"), False) for number in range(4)]
    if purpose == "ripples":
        return max(channels.ripple_ranks(source, choices, 130, 200, ALWAYS, not old))[1] != 1
    band = THETA if purpose == "theta" else Band(RATE, 40, 59)
    return channels.for_band(source, choices, band, ALWAYS, "recording", not old) == [3]


# Autocorrelograms


def fits_beside_matlab(old=False):
    """For 118 real units: our fits, and the r2 of those of MATLAB's stored curves that keep to the bounds."""
    stored = _variable("camelcase/camelcase.cell_metrics.cellinfo.mat")
    names = ("tau_decay", "tau_rise", "c", "d", "asymptote", "refrac", "tau_burst", "h")
    theirs = np.column_stack([stored[f"ACG_{name}"] for name in names])
    rates = np.array(list(map(cell_types.rates_to_fit, stored["ACG2"].T, stored["SpikeCount"])))
    r2 = 1 - ((acg_fit.model(theirs)[0] - rates) ** 2).mean(axis=1) / rates.var(axis=1)
    fits = list(map(cell_types.fit_once, rates)) if old else cell_types.fit_thoroughly(rates, 6.0)
    return fits, np.where(((theirs >= acg_fit.LOWEST) & (theirs <= acg_fit.HIGHEST)).all(axis=1), r2, np.nan)


def types_of_wide_units(n, pairs, tau_rise, old=False):
    """Of autocorrelograms that rise with that time constant, with about that many pairs of spikes."""
    lags = np.maximum(acg_fit.LAGS_MS - 2, 0)
    shape = np.exp(-lags / 40) - np.exp(-lags / tau_rise) + 0.3 * (1 - np.exp(-lags / tau_rise))
    rates = np.random.default_rng(6).poisson(pairs * shape / shape.sum(), (n, len(lags))) * 500 / pairs
    fits = list(map(cell_types.fit_once, rates)) if old else cell_types.fit_thoroughly(rates, 6.0)
    return [cell_types.putative_type(0.7, fit.get("acg_tau_rise"), 0.425, 6, not old) for fit in fits]
