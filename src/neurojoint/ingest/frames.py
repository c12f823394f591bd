"""Times the frames of a video or a movie, by a camera's pulses or a list of times."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.errors import InputError
from neurojoint.ingest.reader import Options, Source

# Properties by which a reader says that an item's samples are consecutive frames.
FIRST_FRAME, N_FRAMES = "first_frame", "n_frames"


def of_frames(n_frames: int, first: int = 0) -> records.Properties:
    """`n_frames` counts those of the whole video."""
    return {FIRST_FRAME: first, N_FRAMES: n_frames}


def named_file(source: Source, written: str) -> Path:
    """The file that an option names: beside the source, or else from the working folder."""
    folder = source.path if source.path.is_dir() else source.path.parent
    places = [Path(os.path.abspath(home / os.path.expanduser(written))) for home in (folder, Path())]
    return next(filter(os.path.isfile, places), places[0])


def time_frames(record: records.Session, times: np.ndarray, what: str, options: Options, path: Path) -> None:
    """One time for each frame. Counts that differ are refused, unless the user has said how they line up."""
    lists: list[list[Any]] = [record.positions, record.series, record.traces]
    counts = {item.properties[N_FRAMES] for items in lists for item in items if _is_framed(item)}
    if not counts:
        record.notes.append(f"It has no frames that {what} could time, so they were not used.")
        return
    n_frames, skipped = max(counts), options.first_pulse or 0
    if n_frames != len(times) and options.first_pulse is None:
        remedy = (
            "Look for dropped frames. If only the ends differ, say which of them is the first frame's, "
            "counting from 0, as in --set first_pulse=0."
        )
        raise InputError(path, f"it has {n_frames:,} frames, but there are {len(times):,} {what}", remedy)
    first, stop = max(0, -skipped), min(n_frames, len(times) - skipped)
    if first >= stop:
        raise InputError(path, f"first_pulse={skipped} leaves no frame with a time", "Correct it.")
    for items in lists:
        timed = (_timed(item, times, skipped, first, stop) if _is_framed(item) else item for item in items)
        items[:] = [item for item in timed if item.timing.n_samples or not _is_framed(item)]
    record.notes.append(f"Its {n_frames:,} frames were timed by {len(times):,} {what}.")
    if (lost := n_frames - (stop - first)) or stop - first < len(times):
        record.notes.append(
            f"With first_pulse={skipped}, {lost:,} frame(s) have no time and were left out, and "
            f"{len(times) - (stop - first):,} time(s) have no frame."
        )


def _is_framed(item: Any) -> bool:
    return FIRST_FRAME in item.properties and N_FRAMES in item.properties


def _timed(item: Any, times: np.ndarray, skipped: int, first: int, stop: int) -> Any:
    own = item.properties[FIRST_FRAME]
    first = max(first, own)
    stop = max(first, min(stop, own + item.timing.n_samples))
    return dataclasses.replace(
        item,
        data=item.data[first - own : stop - own],
        timing=records.Timing.explicit(times[first + skipped : stop + skipped]),
        properties=item.properties | {FIRST_FRAME: first},
    )
