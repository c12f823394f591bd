"""The contract for a format: a module with `detect` and `read`.

Register the module under the entry point group `neurojoint.readers`; the entry's name is the format's.
"""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from neurojoint.records import Session

__all__ = ["Options", "Reader", "Source", "how_to_give"]


@dataclass(frozen=True, kw_only=True)
class Source:
    """One session on disk."""

    name: str  # the base name, which becomes `session`
    path: Path  # the file or folder that messages name
    files: tuple[Path, ...]  # every file that `read` may parse; a change to one is a change to the session
    raw_files: tuple[Path, ...] = ()  # heavy files that are only referenced
    folders: tuple[Path, ...] = ()  # sub-folders that belong to this session and are not searched
    scanned: str | None = None  # a pattern for the names of raw files that stored values are read from


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user said, by flag or in a settings file. It overrides what the files say."""

    # Applied by the loader, for every format.
    subject: str | None = None
    session: str | None = None
    date: datetime.datetime | None = None
    species: str | None = None
    sex: str | None = None
    age: str | None = None
    cm_per_unit: float | None = None  # converts positions that are not in cm yet
    # Applied by the readers that have a use for them.
    time_unit: str | None = None  # "s", "ms" or "us"
    n_channels: int | None = None
    sampling_rate: float | None = None  # Hz, of the wideband data and of spike sample numbers
    lfp_rate: float | None = None
    sample_type: str | None = None  # a NumPy name such as "int16"
    uv_per_unit: float | None = None  # microvolts per stored voltage value
    frame_rate: float | None = None  # Hz, for imaging data without frame times
    spike_series: str | None = None  # which event series are spike trains, with commas
    unit_labels: str | None = None  # which of a sorter's clusters are units: "good,mua", or "all"
    # Applied to tables.
    kind: str | None = None  # what it holds, such as "trials"
    columns: str | None = None  # "start=onset,stop=offset"
    name: str | None = None  # of its position, or of its one type of events
    sheet: str | None = None  # of a workbook; several are joined by "/"
    encoding: str | None = None
    decimal: str | None = None  # "point" or "comma"
    body_part: str | None = None  # the tracked one that gives the position
    individual: str | None = None  # the tracked animal that is the subject
    min_confidence: float | None = None  # below which a tracked point is no position
    frame_times: str | None = None  # a file with the time of each frame
    frame_pulses: str | None = None  # the session's event type with a pulse for each frame
    first_pulse: int | None = None  # which of those times is the first frame's, where the counts differ
    # Applied by the loader, for a source among others.
    offset: float | None = None  # s, added to its times
    sync: str | None = None  # "THEIRS=OURS": event types that hold the same pulses
    sync_jitter: float | None = None  # s, the largest residual of that fit
    sorting: str | None = None  # a name for its sorting
    parent_sorting: str | None = None  # the one that it is a curation of


class Reader(Protocol):
    def detect(self, folder: Path, names: Sequence[str]) -> list[Source]:
        """The sessions that `folder` holds, given its entries' names. Quick, and it never raises for bad
        content: a damaged file that is named like the format is detected, so that `read` can report it."""

    def read(self, source: Source, options: Options) -> Session:
        """Parses one session, or raises `neurojoint.errors.InputError`."""


def how_to_give(option: str, example: object) -> str:
    """The remedy for a value that the files lack."""
    value = f'"{example}"' if isinstance(example, str) else example
    in_file = f"{option} = {value} in neurojoint.toml beside the data"
    return f"Give your own value, as in --set {option}={example}, or {in_file}."
