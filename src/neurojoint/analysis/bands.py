"""A frequency band of a signal, with its amplitude and Hilbert phase."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from neurojoint.analysis.stretches import Piece, Signal, true_runs

# The Fortin lab's bands, in Hz. Those that start with PFC are its prefrontal ones.
PRESETS = {
    "Theta": (4.0, 12.0),
    "LowBeta": (13.0, 19.0),
    "Beta": (20.0, 40.0),
    "LowGamma": (40.0, 59.0),
    "HighGamma": (61.0, 80.0),
    "Ripple": (150.0, 250.0),
    "PFCTheta": (4.0, 8.0),
    "PFCAlpha": (9.0, 12.0),
    "PFCBeta": (16.0, 32.0),
    "PFCLowGamma": (35.0, 55.0),
}
_DIED_AWAY = 1e-7


@dataclass(frozen=True)
class Band:
    """A Butterworth band-pass, run forwards and backwards.

    It is applied as its squared gain in the frequency domain, where the Hilbert transform comes with it.
    """

    rate: float
    low: float
    high: float
    order: int = 3

    def _warped_edges(self) -> tuple[float, float]:
        return math.tan(math.pi * self.low / self.rate), math.tan(math.pi * self.high / self.rate)

    @property
    def margin(self) -> int:
        """The samples after which the response to an impulse has died away."""
        low, high = self._warped_edges()
        prototype = 1j * np.exp(1j * np.pi * (np.arange(self.order) + 0.5) / self.order) * (high - low) / 2
        spread = np.sqrt(prototype**2 - low * high)
        poles = np.r_[prototype + spread, prototype - spread]
        return math.ceil(math.log(_DIED_AWAY) / np.log(np.abs((1 + poles) / (1 - poles)).max()))

    def _gain(self, length: int) -> np.ndarray:
        """At the positive frequencies of a transform of that length."""
        low, high = self._warped_edges()
        warped = np.tan(np.pi * np.arange(1, (length + 1) // 2) / length)
        return 1 / (1 + np.abs((warped**2 - low * high) / (warped * (high - low))) ** (2 * self.order))

    def analytic(self, trace: np.ndarray) -> np.ndarray:
        """Its real part is the filtered trace. Each run of finite samples is filtered on its own, extended
        by odd reflection; one shorter than a cycle of `low` is NaN."""
        from scipy import fft

        result = np.full(len(trace), complex(np.nan, np.nan))
        margin = self.margin
        for first, stop in true_runs(np.isfinite(trace)):
            if stop - first < self.rate / self.low:
                continue
            # Less its first value, a flat trace gives exactly 0 rather than rounding noise.
            run = np.pad(
                trace[first:stop].astype(np.float64) - trace[first], margin, "reflect", reflect_type="odd"
            )
            length = fft.next_fast_len(len(run), real=True)
            gain = self._gain(length)
            spectrum = np.zeros(length, complex)
            spectrum[1 : len(gain) + 1] = fft.rfft(run, length)[1 : len(gain) + 1] * (2 * gain)
            result[first:stop] = fft.ifft(spectrum)[margin : margin + stop - first]
        return result


def amplitude_and_phase(
    signal: Signal, band: Band, length: int | None = None
) -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
    """Piece by piece, as float32. Phase is in radians from -pi to pi, 0 at the peak, NaN on a flat trace."""
    for piece in signal.pieces(band.margin, length):
        amplitude, phase = np.empty((2, piece.stop - piece.first, signal.n_columns), np.float32)
        for column, trace in enumerate(piece.values.T):
            analytic = band.analytic(trace)[piece.core]
            amplitude[:, column] = np.abs(analytic)
            phase[:, column] = np.where(analytic == 0, np.nan, np.angle(analytic))
        yield piece, amplitude, phase
