"""One simulated experiment with known answers, which each format's writer saves in its own way."""

import datetime
from dataclasses import dataclass

import numpy as np

SAMPLING_RATE = 20_000.0
LFP_RATE = 1250.0
UV_PER_BIT = 0.195
TRACKING_RATE = 40.0
ARENA_CM = 100.0
FIELD_WIDTH_CM = 10.0
THETA_HZ = 8.0
THETA_UV = 200.0
RIPPLE_HZ = 160.0
RIPPLE_UV = 250.0
RIPPLE_SECONDS = 0.08
TRIAL_PERIOD = 6.0


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """An animal that roams a square arena and does cued trials, recorded on tetrodes from 0 s."""

    subject: str
    session: str
    species: str
    start_time: datetime.datetime
    duration: float
    seed: int
    channel_groups: np.ndarray  # the tetrode of each channel, from 0
    channel_regions: list[str]
    spike_times: list[np.ndarray]  # on the wideband sample grid; units are in tetrode order
    unit_channels: np.ndarray
    cell_types: list[str]
    field_centers: np.ndarray  # (unit, 2) in cm; NaN for interneurons
    position_times: np.ndarray
    position: np.ndarray  # (sample, 2) in cm
    trial_starts: np.ndarray  # trial times are whole milliseconds
    trial_stops: np.ndarray
    cue_times: np.ndarray
    reward_times: np.ndarray  # NaN on error trials
    correct: np.ndarray
    ripple_peaks: np.ndarray

    def voltage(self, rate: float, first: int = 0, stop: int | None = None) -> np.ndarray:
        """(sample, channel) microvolts at any rate: theta that peaks at 0 s, ripples, and noise."""
        times = np.arange(first, int(self.duration * rate) if stop is None else stop) / rate
        signal = THETA_UV * np.cos(2 * np.pi * THETA_HZ * times)
        for peak in self.ripple_peaks:
            near = slice(*np.searchsorted(times, [peak - RIPPLE_SECONDS / 2, peak + RIPPLE_SECONDS / 2]))
            lag = times[near] - peak
            envelope = np.cos(np.pi * lag / RIPPLE_SECONDS) ** 2
            signal[near] -= RIPPLE_UV * envelope * np.cos(2 * np.pi * RIPPLE_HZ * lag)
        shape = (len(times), len(self.channel_groups))
        noise = np.random.default_rng([self.seed, first]).standard_normal(shape, dtype=np.float32)
        return signal.astype(np.float32)[:, None] + 20 * noise

    def waveform(self, unit: int) -> np.ndarray:
        """32 samples in microvolts at `SAMPLING_RATE`, with the trough at sample 12."""
        lag_ms = (np.arange(32) - 12) / SAMPLING_RATE * 1000
        width_ms = 0.65 if self.cell_types[unit] == "Pyramidal Cell" else 0.3
        return -120 * np.exp(-((lag_ms / 0.1) ** 2)) + 40 * np.exp(-((3 * (lag_ms / width_ms - 1)) ** 2))


def simulate(
    subject: str = "rat1",
    session: str = "day1",
    *,
    seed: int = 0,
    duration: float = 60.0,
    n_units: int = 6,
    n_channels: int = 8,
    species: str = "Rattus norvegicus",
) -> Experiment:
    """Every fourth unit is an interneuron and the others are place cells. All of them answer the cue."""
    rng = np.random.default_rng(seed)
    position_times = np.arange(int(duration * TRACKING_RATE)) / TRACKING_RATE
    position = _roam(rng, len(position_times))
    starts = np.arange(3.0, duration - TRIAL_PERIOD, TRIAL_PERIOD)
    starts = np.round(starts + rng.uniform(0, 0.5, len(starts)), 3)
    cues = np.round(starts + 1.0, 3)
    correct = np.arange(len(starts)) % 4 != 2
    cell_types = ["Narrow Interneuron" if unit % 4 == 3 else "Pyramidal Cell" for unit in range(n_units)]
    centers = rng.uniform(0.2 * ARENA_CM, 0.8 * ARENA_CM, (n_units, 2))
    centers[3::4] = np.nan
    groups = np.arange(n_channels) // 4
    return Experiment(
        subject=subject,
        session=session,
        species=species,
        start_time=datetime.datetime(2024, 3, 1, 10, 30) + datetime.timedelta(days=seed % 365),
        duration=duration,
        seed=seed,
        channel_groups=groups,
        channel_regions=["CA1" if group % 2 == 0 else "CA3" for group in groups],
        spike_times=[_spikes(rng, center, position, cues) for center in centers],
        unit_channels=np.arange(n_units) * n_channels // max(n_units, 1),
        cell_types=cell_types,
        field_centers=centers,
        position_times=position_times,
        position=position,
        trial_starts=starts,
        trial_stops=np.round(starts + 3.0, 3),
        cue_times=cues,
        reward_times=np.where(correct, np.round(starts + 2.5, 3), np.nan),
        correct=correct,
        ripple_peaks=np.round(starts + 4.5, 3),
    )


def _roam(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """A walk at 25 cm/s that bounces off the walls."""
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.12, n_samples))
    steps = 25.0 / TRACKING_RATE * np.column_stack([np.cos(heading), np.sin(heading)])
    unfolded = ARENA_CM / 2 + np.cumsum(steps, axis=0)
    return ARENA_CM - np.abs(unfolded % (2 * ARENA_CM) - ARENA_CM)


def _spikes(
    rng: np.random.Generator, center: np.ndarray, position: np.ndarray, cues: np.ndarray
) -> np.ndarray:
    frame_times = np.arange(len(position)) / TRACKING_RATE
    if np.isnan(center[0]):
        rate = np.full(len(position), 25.0)
    else:
        rate = 0.5 + 30 * np.exp(-((position - center) ** 2).sum(axis=1) / (2 * FIELD_WIDTH_CM**2))
    for first, stop in np.searchsorted(frame_times, np.column_stack([cues + 0.05, cues + 0.25])):
        rate[first:stop] += 20
    # Twice the rate is drawn, then thinned to half around the theta trough.
    times = np.repeat(frame_times, rng.poisson(2 * rate / TRACKING_RATE))
    times += rng.uniform(0, 1 / TRACKING_RATE, len(times))
    times = times[rng.random(len(times)) < 0.5 - 0.3 * np.cos(2 * np.pi * THETA_HZ * times)]
    samples = np.unique(np.floor(times * SAMPLING_RATE))
    return samples[np.diff(samples, prepend=-np.inf) > 0.002 * SAMPLING_RATE] / SAMPLING_RATE
