"""Pairs the rows of a new reading with stored ones."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Row = dict[str, Any]
Rows = dict[int, Row]  # by place in the new reading, or by stored id
Pairs = dict[int, int]
Trait = Callable[[Row], Any]

SAME_TIME = 0.001  # s, between two sources


def having(*names: str) -> Trait:
    return lambda row: tuple(map(row.get, names))


def unpaired(new: Rows, pairs: Pairs) -> Rows:
    return {place: row for place, row in new.items() if place not in pairs}


def untaken(old: Rows, pairs: Pairs) -> Rows:
    taken = set(pairs.values())
    return {one: row for one, row in old.items() if one not in taken}


def paired(new: Rows, old: Rows, pairs: Pairs, *traits: Trait) -> Pairs:
    """Adds the pairs that have a trait in common, trying each in turn. Rows that are alike pair in order."""
    pairs = dict(pairs)
    for trait in traits if old else ():
        waiting: dict[Any, deque[int]] = defaultdict(deque)
        for one, row in untaken(old, pairs).items():
            waiting[trait(row)].append(one)
        for place, row in unpaired(new, pairs).items():
            if alike := waiting.get(trait(row)):
                pairs[place] = alike.popleft()
    return pairs


def _timed(rows: Rows) -> list[tuple[float, int]]:
    return sorted((row["start"], one) for one, row in rows.items() if row.get("start") is not None)


def starting_together(new: Rows, old: Rows) -> Iterable[tuple[int, int]]:
    """Pairs that start together."""
    waiting = deque(_timed(old))
    for start, place in _timed(new) if waiting else ():
        while waiting and waiting[0][0] < start - SAME_TIME:
            waiting.popleft()
        if waiting and waiting[0][0] <= start + SAME_TIME:
            yield place, waiting.popleft()[1]


def are_retimed(new: Rows, old: Rows, source_id: str) -> bool:
    """Whether they are the same rows in the same order, on another clock or in another unit."""
    if len(new) < 2 or [row.get(source_id) for row in new.values()] != [
        row.get(source_id) for row in old.values()
    ]:
        return False
    ours, theirs = (np.array([row.get("start") for row in rows.values()], np.float64) for rows in (new, old))
    ours, theirs = ours - ours[0], theirs - theirs[0]
    return bool(ours[-1] * theirs[-1] > 0 and (abs(ours - theirs * ours[-1] / theirs[-1]) < SAME_TIME).all())


def overlapping(new: Rows, old: Rows) -> Iterable[tuple[int, int]]:
    """Each new trial with the old one that holds most of it, if that is over half."""
    spans = np.array([(row.get("start"), row.get("stop")) for row in old.values()], np.float64).reshape(-1, 2)
    for place, row in new.items() if old else ():
        start, stop = np.array([row.get("start"), row.get("stop")], np.float64)
        shared = np.nan_to_num(np.minimum(spans[:, 1], stop) - np.maximum(spans[:, 0], start))
        if shared.max() > (stop - start) / 2:
            yield place, list(old)[shared.argmax()]


def agree(first: Row, second: Row, names: Iterable[str], tolerance: float = 1e-6) -> bool:
    values = np.array([(first.get(name), second.get(name)) for name in names], np.float64)
    return not (np.abs(values[:, 0] - values[:, 1]) > tolerance).any()
