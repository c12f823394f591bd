"""When an animal was too active for ripples: by its speed, by scored states, or else by theta."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from neurojoint.analysis import cleaning, intervals, spectra
from neurojoint.analysis.layout import Path
from neurojoint.analysis.stretches import Signal

_NEVER = np.empty((0, 2))
_MOVING = 4.0  # cm/s, or for another unit percent of the range per s
_THETA, _AROUND_THETA, _THETA_SHARE, _THETA_SECONDS = (5.0, 11.0), (1.0, 30.0), 0.5, 2.0
# A judge that finds less of the time still than this cannot tell stillness from anything else.
_LEAST_SLOW, _LEAST_WITHOUT_THETA = 0.01, 0.2
_NOT, _ACTIVITY = r"\b(non?|not) ?", r"(theta|run|locomot|mov(e|ing)|walk|active)"
_STILL_STATE = re.compile(r"\bnrem|\bsws|slow ?wave|quiet|\brest(?!r|less|art)|immobil|\bstill|\blia\b")
_ACTIVE_STATE = re.compile(rf"\brem(state|episode|sleep|\b)|locomot|\b{_ACTIVITY}")


@dataclass(frozen=True)
class Stillness:
    """Merged intervals. Time that is in neither has not been judged."""

    still: np.ndarray
    active: np.ndarray
    judges: tuple[str, ...] = ()

    def unjudged(self, spans: np.ndarray) -> np.ndarray:
        return intervals.subtract(spans, np.vstack([self.still, self.active]))

    def and_theta(self, signal: Signal, kept: np.ndarray) -> Stillness:
        """With the time that is still unjudged judged by the first column's theta."""
        spans = self.unjudged(intervals.intersect(kept, signal.timing.intervals()))
        if intervals.duration(spans) < _THETA_SECONDS:
            return self
        windows, (theta, around) = spectra.power_over_time(
            signal, kept, [_THETA, _AROUND_THETA], _THETA_SECONDS
        )
        strong, weak = (
            intervals.intersect(spans, windows[chosen])
            for chosen in (theta > _THETA_SHARE * around, theta < _THETA_SHARE * around)
        )
        still = intervals.merge(np.vstack([self.still, weak]))
        if intervals.duration(weak) < _LEAST_WITHOUT_THETA * intervals.duration(spans) and not len(
            self.still
        ):
            return self
        judged = replace(self, still=still, active=intervals.merge(np.vstack([self.active, strong])))
        return replace(judged, judges=tuple(dict.fromkeys([*self.judges, "theta"])))


def tells_stillness(state: str) -> bool | None:
    """By a state's name: True for one of rest, False for one of theta or movement, None for any other."""
    words = re.sub(r"[^a-z]+", " ", state.rpartition("/")[2].lower())
    words = re.sub(r"\bwake", "wake ", words)  # buzcode writes WAKEtheta and WAKEnontheta
    if re.search(rf"{_NOT}{_ACTIVITY}|\bnon ?rem", words):
        return True
    words = re.sub(r"\b(non?|not) \w+|\bnon\w+", "", words)  # what it is not leaves open what it is
    return True if _STILL_STATE.search(words) else False if _ACTIVE_STATE.search(words) else None


def of_behaviour(
    path: Path | None, states: dict[str, np.ndarray], searched: np.ndarray, max_speed: float | None
) -> Stillness:
    """Either judge can make a moment active: REM sleep is motionless, and scoring is coarse."""
    said = {"speed": _by_speed(path, searched, max_speed) if path else (_NEVER, _NEVER)}
    still, active = (
        np.vstack([_NEVER, *(spans for name, spans in states.items() if tells_stillness(name) is wanted)])
        for wanted in (True, False)
    )
    said["states"] = still, active
    still, active = (
        intervals.intersect(np.vstack(one), searched) for one in zip(*said.values(), strict=True)
    )
    judges = (name for name, spans in said.items() if len(intervals.intersect(np.vstack(spans), searched)))
    return Stillness(intervals.subtract(still, active), active, tuple(judges))


def _by_speed(path: Path, searched: np.ndarray, max_speed: float | None) -> tuple[np.ndarray, np.ndarray]:
    track = cleaning.without_faults(path.track())
    limit = max_speed or path.speed_limit(_MOVING, cleaning.extent(track))
    speed = np.linalg.norm(cleaning.velocity(track, limit), axis=1)
    slow, fast = track.intervals_of(speed < limit), track.intervals_of(speed > limit)
    rest = intervals.duration(intervals.subtract(searched, fast))
    # A tracker that never moves says as little as one that never stops. A user's own limit is obeyed.
    if not max_speed and (not len(fast) or rest < _LEAST_SLOW * intervals.duration(searched)):
        return _NEVER, _NEVER
    return slow, fast
