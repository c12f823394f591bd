"""When a video's frames were taken, as far as a reader can tell: by a file of times, or by a rate."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.npyfile import map_npy
from neurojoint.fileio.sheetvalues import number_readings
from neurojoint.fileio.spreadsheets import Column, Style, read_lines, read_sheet
from neurojoint.ingest.frames import named_file, time_frames
from neurojoint.ingest.reader import Options, Source, how_to_give
from neurojoint.records import Session, Timing

_TIMES_FILE = re.compile(
    r"(.*?)[._ -]?(?:time_?stamps|frame_?times|(?<=[._-])times)\.(?:csv|tsv|txt|npy)", re.IGNORECASE
)
_HEADERS = ("time", "times", "timestamp", "timestamps", "frame_time", "frame_times", "seconds", "t")
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}
_SLOWEST_STEP = 1.0  # s between frames; more suggests another unit


def times_beside(folder: Path, names: Sequence[str], video: str, *, is_alone: bool) -> tuple[Path, ...]:
    """Files such as <video>_timestamps.csv, or plain timestamps.csv where the folder has one video."""
    matches = list(filter(None, map(_TIMES_FILE.fullmatch, names)))
    named = [match for match in matches if match[1] == video]
    return tuple(folder / match[0] for match in named or [one for one in matches if is_alone and not one[1]])


def frame_timing(options: Options, n_samples: int, first_frame: int = 0, rate: float | None = None) -> Timing:
    rate = options.frame_rate or rate
    return Timing.regular(n_samples, rate, first_frame / rate) if rate else Timing.unknown(n_samples)


def time_by_file(session: Session, source: Source, options: Options) -> None:
    """Pulses go before a file that was named, that before a rate, and that before a file that was found."""
    paths = [path for path in source.files if _TIMES_FILE.fullmatch(path.name)]
    if options.frame_times and not options.frame_pulses:
        paths = [named_file(source, options.frame_times)]
    elif options.frame_pulses or options.frame_rate:
        if paths:
            given = "frame_pulses" if options.frame_pulses else "frame_rate"
            session.notes.append(f"{listed(path.name for path in paths)} was not used, since {given} is set.")
        return
    if len(paths) > 1:
        cause = f"several files may hold its frame times ({listed(path.name for path in paths)})"
        raise InputError(source.path, cause, how_to_give("frame_times", paths[0].name))
    if paths:
        times = _read_times(paths[0], options, session.notes)
        time_frames(session, times, f"times in {paths[0].name}", options, source.path)
    elif not any(item.timing.known for items in (session.series, session.traces) for item in items):
        session.notes.insert(
            0,
            "Its frames have no times, so no result can use them. Give --set frame_pulses=EVENT_TYPE with "
            "--into, --set frame_times=FILE or --set frame_rate=HZ.",
        )


def _read_times(path: Path, options: Options, notes: list[str]) -> np.ndarray:
    values, unit = (_in_array(path), None) if path.suffix == ".npy" else _in_sheet(path, options, notes)
    unit = options.time_unit or unit
    if unit is not None and unit not in _PER_SECOND:
        raise InputError(path, f"its times are in {unit!r}", how_to_give("time_unit", "ms"))
    times = values / _PER_SECOND[unit or "s"]
    if not len(times) or not np.isfinite(times).all() or (np.diff(times) < 0).any():
        raise InputError(path, "its times have blanks or go backward", "Give one for each frame, in order.")
    if unit is None and len(times) > 1 and (step := np.median(np.diff(times))) >= _SLOWEST_STEP:
        cause = f"its times are {step:g} apart, so they may not be seconds"
        raise InputError(path, cause, how_to_give("time_unit", "ms"))
    return times


def _in_array(path: Path) -> np.ndarray:
    array = map_npy(path)
    if array.dtype.kind not in "iuf" or array.size not in array.shape:
        raise InputError(
            path, f"it holds {array.dtype} of shape {array.shape}", "Save one time for each frame."
        )
    return np.array(array, np.float64).ravel()


def _in_sheet(path: Path, options: Options, notes: list[str]) -> tuple[np.ndarray, str | None]:
    style = Style(sheet=options.sheet, encoding=options.encoding, decimal=options.decimal)
    sheet, lines = read_lines(path, style, _HEADERS)
    first = lines[0][1][0]
    if all(len(cells) == 1 for _, cells in lines) and (not isinstance(first, str) or number_readings(first)):
        sheet.lines = [number for number, _ in lines]
        sheet.columns = [Column("the time", "time", None, [cells[0] for _, cells in lines])]
    else:
        sheet = read_sheet(path, style, _HEADERS)
    column = sheet.columns[0] if len(sheet.columns) == 1 else sheet.find(*_HEADERS)
    if column is None:
        cause = f"none of its columns ({listed(one.header for one in sheet.columns)}) is named time"
        raise InputError(path, cause, "Name that of the frames' times so.")
    clock = sheet.clock_times(column)
    found = (sheet.numbers(column), column.unit) if clock is None else (clock, "s")
    notes += sheet.notes
    return found
