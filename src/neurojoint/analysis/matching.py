"""Recognises a cell in another sorting by its spikes, and in another segmentation by its pixels."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from neurojoint.analysis.observation import ranges

SAME_SPIKE = 0.0005  # s: sorters align a spike a few samples apart
SAME_UNIT, SAME_ROI = 0.7, 0.5  # shared, over all that either has
_SAMPLE = 200  # spikes of a train that vote for its partners

Trains = Sequence[np.ndarray]


def shared_spikes(first: np.ndarray, second: np.ndarray) -> int:
    def found(times: np.ndarray, among: np.ndarray) -> int:
        return int((among.searchsorted(times + SAME_SPIKE) > among.searchsorted(times - SAME_SPIKE)).sum())

    return min(found(first, second), found(second, first))


def overlaps(new: Trains, old: Trains) -> Iterator[tuple[int, int, int]]:
    """Each new and old train that hold much of each other, with the number of spikes that they share."""
    pooled = np.concatenate([np.empty(0), *old])
    order = np.argsort(pooled, kind="stable")
    pooled, owners = pooled[order], np.repeat(np.arange(len(old), dtype=np.int32), list(map(len, old)))[order]
    for number, train in enumerate(new):
        sample = train[:: max(len(train) // _SAMPLE, 1)]
        near = ranges(pooled.searchsorted(sample - SAME_SPIKE), pooled.searchsorted(sample + SAME_SPIKE))
        for other, votes in Counter(owners[near].tolist()).most_common(8):
            if votes >= len(sample) / 10:
                yield number, other, shared_spikes(train, old[other])


def match_trains(new: Trains, old: Trains) -> dict[int, int]:
    """For each new train that has one, the old train of the same cell."""
    scores = [(shared / (len(new[a]) + len(old[b]) - shared), a, b) for a, b, shared in overlaps(new, old)]
    return _best_pairs(scores, SAME_UNIT)


def share_of_same_cells(new: Trains, old: Trains) -> float:
    """Of the smaller sorting's units, the share whose spikes the other one has too."""
    pairs = [
        (a, b)
        for a, b, shared in overlaps(new, old)
        if shared >= min(len(new[a]), len(old[b])) / 2 and (shared >= 10 or len(new[a]) == len(old[b]))
    ]
    counts = (max(sum(len(train) > 0 for train in trains), 1) for trains in (new, old))
    return max(len({pair[side] for pair in pairs}) / count for side, count in enumerate(counts))


def is_regrouping(new: Trains, old: Trains) -> bool:
    """Whether the new spikes are exactly old ones, as after merging, splitting and discarding clusters."""
    sample = np.concatenate([np.empty(0), *(train[:: max(len(train) // _SAMPLE, 1)] for train in new)])
    found = np.zeros(len(sample), bool)
    for train in old:
        found |= train.searchsorted(sample + 1e-6) > train.searchsorted(sample - 1e-6)
    return bool(len(sample) and found.mean() > 0.99)


def match_masks(new: Sequence[np.ndarray], old: Sequence[np.ndarray]) -> dict[int, int]:
    """For each new (pixel, 2) mask that has one, the old mask of the same cell."""
    holders = defaultdict(list)
    for number, pixels in enumerate(old):
        for pixel in set(map(tuple, pixels.tolist())):
            holders[pixel].append(number)
    scores = []
    for number, pixels in enumerate(new):
        shared = Counter(other for pixel in set(map(tuple, pixels.tolist())) for other in holders[pixel])
        scores += [(n / (len(pixels) + len(old[other]) - n), number, other) for other, n in shared.items()]
    return _best_pairs(scores, SAME_ROI)


def _best_pairs(scores: list[tuple[float, int, int]], threshold: float) -> dict[int, int]:
    pairs: dict[int, int] = {}
    taken = set()
    for score, new, old in sorted(scores, key=lambda found: -found[0]):
        if score > threshold and new not in pairs and old not in taken:
            pairs[new] = old
            taken.add(old)
    return pairs
