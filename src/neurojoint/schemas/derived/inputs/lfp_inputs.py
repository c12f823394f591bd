"""What the tables made from LFP share: their jobs, and the choice of channels."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.database.tables.expressions import restricted
from neurojoint.schemas.derived.lfp import LFP
from neurojoint.schemas.ephys import Channel
from neurojoint.schemas.session import session_of

Row = dict[str, Any]

CHOICE_COLUMNS = """
    on_channel = null : int32          # this channel, even if it is tagged Bad; null to choose
    in_region = null  : varchar(255)   # choose only among the channels of this region
"""
# A band-pass needs some room between its upper edge and half the rate.
RATE_PER_HZ = 2.2


def lfp_rows() -> Any:
    """The keys of LFP as its children spell them, with the columns that decide whether there is a job."""
    return LFP.proj("rate", "n_samples", lfp_params="params")


def jobs_where(candidates: Any, *conditions: str) -> Any:
    return restricted(candidates.make_subquery(), *conditions).proj()


def lfp_key(key: Row) -> Row:
    return {**session_of(key), "recording": key["recording"], "params": key["lfp_params"]}


def holds_channel(condition: str) -> str:
    """SQL for `lfp_rows()`: it has a channel `h.held`, in `h.held_region`, that meets the condition."""
    # Renamed, the subquery's columns do not hide those of the outer query.
    return f"""EXISTS (SELECT 1 FROM (
            SELECT l.subject AS su, l.session AS se, l.recording AS re, l.params AS pa,
                l.channel AS held, c.region AS held_region
            FROM {LFP.Channel.full_table_name} l JOIN {Channel.full_table_name} c
            ON c.subject = l.subject AND c.session = l.session AND c.channel = l.channel) h
        WHERE h.su = subject AND h.se = session AND h.re = recording AND h.pa = lfp_params
        AND ({condition}))"""


def has_candidate(also: str = "1 = 1") -> str:
    """The same in SQL as `candidates` being non-empty."""
    return holds_channel(f"""({also}) AND (in_region IS NULL OR h.held_region = in_region) AND (
        h.held = on_channel OR on_channel IS NULL AND NOT EXISTS (
            SELECT 1 FROM {Channel.Tag.full_table_name} t
            WHERE t.subject = h.su AND t.session = h.se AND t.channel = h.held AND LOWER(t.tag) = 'bad'))""")


@dataclass(frozen=True)
class Candidate:
    channel: int
    group: tuple[int, str | None]  # probe and electrode group
    tags: frozenset[str]  # in lower case

    def standing(self, tag: str | None) -> tuple[bool, bool]:
        """The lab's own choice comes first. A channel in no group may be an accelerometer or the like."""
        return (tag or "").lower() in self.tags, self.group[1] is not None


def candidates(lfp: Row, params: Row) -> list[Candidate]:
    """The channels of an LFP row that `on_channel` and `in_region` allow, in order."""
    tags = defaultdict(set)
    for row in (Channel.Tag & session_of(lfp)).to_dicts():
        tags[row["channel"]].add(row["tag"].lower())
    held = set(lfp["channels"].load().tolist())
    if params["on_channel"] is None:
        held = {channel for channel in held if "bad" not in tags[channel]}
    else:
        held &= {params["on_channel"]}
    return [
        Candidate(row["channel"], group_of(row), frozenset(tags[row["channel"]]))
        for row in (Channel & session_of(lfp)).to_dicts()
        if row["channel"] in held and params["in_region"] in (None, row["region"])
    ]


def group_of(channel: Row) -> tuple[int, str | None]:
    return channel["probe"], channel["electrode_group"]


def ranks(choices: list[Candidate], tag: str | None, scores: np.ndarray) -> dict[int, tuple]:
    """For `max`: of each channel, whether it has any signal, its standing, its score, and being the first."""
    return {
        one.channel: (score > 0, *one.standing(tag), score, -one.channel)
        for one, score in zip(choices, scores, strict=True)
    }
