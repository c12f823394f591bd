"""What the columns of a table stand for, and their values in seconds and centimetres."""

import re
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.sheetrows import plain
from neurojoint.fileio.spreadsheets import Column, Sheet
from neurojoint.ingest.reader import Options, how_to_give


def _spellings(units: dict[str, float]) -> dict[str, float]:
    return {
        word + plural: size for words, size in units.items() for word in words.split() for plural in ("", "s")
    }


_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "μs": 1e6, "ns": 1e9} | _spellings(
    {
        "sec second": 1,
        "msec millisecond": 1e3,
        "usec μsec microsecond": 1e6,
        "nanosecond": 1e9,
        "min minute": 1 / 60,
        "hr hour": 1 / 3600,
    }
)
_RATES = {"frame": "frame_rate", "sample": "sampling_rate"}
_TIME_UNITS = [*_PER_SECOND, *_RATES, "frames", "samples"]
_CM = {"cm": 1.0, "mm": 0.1, "m": 100.0} | _spellings(
    {"centimeter centimetre": 1, "millimeter millimetre": 0.1, "meter metre": 100}
)
_LENGTH_UNITS = [*_CM, "px", "pixel", "pixels"]

_NAMES = {
    "start": ("start", "start_time"),
    "stop": ("stop", "stop_time", "end", "end_time"),
    "duration": ("duration",),
    "time": ("time", "timestamp", "times", "timestamps", "t"),
    "event_type": ("event_type",),
    "label": ("state", "epoch", "label", "name"),
    "trial": ("trial", "trial_id", "trial_number"),
    **{axis: (axis,) for axis in "xyz"},
}
_UNITS = dict.fromkeys(("start", "stop", "duration", "time"), _TIME_UNITS) | dict.fromkeys(
    "xyz", _LENGTH_UNITS
)
_ENDINGS = {
    role: {plain(name + unit): unit for unit in (*_UNITS.get(role, ()), "") for name in names}
    for role, names in _NAMES.items()
}
KNOWN = [name for role, names in _ENDINGS.items() if role != "label" for name in names]


class NoTimes(InputError):
    """No reason to refuse the other tables of a folder."""


def column_map(text: str) -> dict[str, str]:
    """Of `start=onset,stop=offset`. Raises ValueError for anything else."""
    pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", text) if text]
    mapping = {name.strip().lower(): header.strip() for name, _, header in pairs}
    if len(mapping) < len(pairs) or not all(map(all, mapping.items())):
        raise ValueError("NAME=HEADER, such as start=onset, with each name once")
    return mapping


class Columns:
    """Hands each column out once. `rest` has those that nothing took."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self._sheet, self._options, self.rest = sheet, options, list(sheet.columns)

    def find(self, role: str) -> Column | None:
        found = [column for column in self._sheet.columns if plain(column.name) in _ENDINGS[role]]
        # One that has the very name, by itself or through --column, goes before `end` or `start_ms`.
        found = [column for column in found if plain(column.name) == plain(role)] or found
        if len(found) > 1:
            cause = f"the columns {listed(column.header for column in found)} could each be {role}"
            raise InputError(self._sheet.path, cause, f"Choose with --column '{role}={found[0].header}'.")
        return found[0] if found else None

    def take(self, role: str) -> Column | None:
        if (column := self.find(role)) in self.rest:
            self.rest.remove(column)
        return column

    def require(self, role: str) -> Column:
        if (column := self.find(role)) is None:
            raise self._lacking(InputError, role)
        return column

    def require_times(self) -> None:
        if not (self.find("start") or self.find("time")):
            raise self._lacking(NoTimes, "start")

    def _lacking(self, error: type[InputError], role: str) -> InputError:
        headers = listed((column.header for column in self._sheet.columns), 30)
        cause = f"it has no column {role}, only {headers}"
        return error(self._sheet.path, cause, f"Say which it is with --column {role}=NAME.")

    def seconds(self, column: Column, beside: Column | None = None) -> np.ndarray:
        """`beside` is the column of starts that these times go with."""
        sheet, told = self._sheet, self._options.time_unit
        if (times := sheet.clock_times(column)) is not None:
            sheet.note(f"{column.header} was read as the time since 0:00:00.")
            return times
        unit = _unit(column, _TIME_UNITS)
        if beside and not told and len(units := {unit, _unit(beside, _TIME_UNITS)}) > 1:
            other = next(one for one in units if one)
            if None in units and _PER_SECOND.get(other) != 1:
                cause = f"only one of {beside.header} and {column.header} names its unit"
                raise InputError(sheet.path, cause, f"Name it in both. {how_to_give('time_unit', 'ms')}")
        return sheet.numbers(column) / self._per_second(column, unit or told or "s")

    def _per_second(self, column: Column, unit: str) -> float:
        told = self._options.time_unit
        if option := _RATES.get(unit.removesuffix("s")):
            if rate := getattr(self._options, option):
                return rate
            cause = f"{column.header} counts {unit.removesuffix('s')}s, at an unknown rate"
            raise InputError(self._sheet.path, cause, how_to_give(option, 30))
        if unit not in _PER_SECOND and not told:
            cause = f"the unit of {column.header} is not known"
            raise InputError(self._sheet.path, cause, how_to_give("time_unit", "ms"))
        if told and _PER_SECOND.get(unit, _PER_SECOND[told]) != _PER_SECOND[told]:
            self._sheet.note(f"{column.header} keeps its own unit; time_unit is for columns without one.")
        return _PER_SECOND.get(unit) or _PER_SECOND[str(told)]

    def coordinates(self) -> tuple[np.ndarray, str]:
        self.require("x")
        axes = [column for axis in "xyz" if (column := self.take(axis))]
        units = [_unit(column, _LENGTH_UNITS) or "unknown" for column in axes]
        data = np.column_stack([self._sheet.numbers(column) for column in axes])
        if all(unit in _CM for unit in units):
            return data * [_CM[unit] for unit in units], "cm"
        if len(set(units)) > 1:
            cause = f"{listed(column.header for column in axes)} differ in their units"
            raise InputError(self._sheet.path, cause, "Name the same unit in each.")
        return data, units[0]

    def is_signal(self, column: Column) -> bool:
        """One with a few words among its numbers is, so that reading it names them."""
        texts = [text.lower() for text in column.texts() if text]
        numbers = sum(
            text in ("true", "false", "nan") or text.lstrip("-+−.,")[:1].isdigit() for text in texts
        )
        return 2 * numbers > len(texts) and not any(":" in text for text in texts[:10])

    def signal(self, column: Column) -> np.ndarray:
        if {(text or "true").lower() for text in column.texts()} <= {"true", "false"}:
            return np.array(self._sheet.values(column), np.float64)
        return self._sheet.numbers(column)

    def properties(self) -> dict[str, list[Any]]:
        """One that is named like a column of its table could never be asked for."""
        taken = ("subject", "session", "trial", "event", "event_type", "start", "stop", "peak")
        return {
            "source_" * (column.label in taken) + column.label: self._sheet.values(column)
            for column in self.rest
        }


def _unit(column: Column, known: list[str]) -> str | None:
    """From `start (ms)`, `start_ms` or `startMs`."""
    if column.unit:
        return plain(column.unit)
    last = plain(re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", column.header)[-1])
    joined = (endings.get(plain(column.header)) for endings in _ENDINGS.values())
    return last if last in known else next(filter(None, joined), None)
