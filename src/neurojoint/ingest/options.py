"""What the user says about a session, by flag or in a settings file beside the data."""

import datetime
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError, UsageError, unknown_name
from neurojoint.fileio.textfiles import read_toml
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.spellings import TIME_UNITS, seconds_per
from neurojoint.ingest.readers.table_columns import column_map
from neurojoint.ingest.readers.tables import KINDS

SETTINGS_NAME = "neurojoint.toml"
_SAMPLE_TYPES = {"double": "float64", "single": "float32"}


def _text(value: Any) -> str:
    # TOML reads a bare 1.10 or 2024-03-01 as something that does not print as it was typed.
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError("text in quotes")
    return str(value).strip()


def _date(value: Any) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError("an ISO date or time such as 2024-03-01 or 2024-03-01T10:30+01:00") from None


def _positive(value: Any) -> float:
    if (
        not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(value).strip())
        or not 0 < float(value) < math.inf
    ):
        raise ValueError("a number above 0, with a point for decimals and no separators")
    return float(value)


def _seconds(value: Any) -> float:
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(value).strip()) or math.isinf(
        float(value)
    ):
        raise ValueError("a number of seconds, with a point for decimals and no separators")
    return float(value)


def _unit_labels(value: Any) -> str:
    words = value if isinstance(value, list | tuple) else str(value).replace(",", " ").split()
    labels = {str(word).lower() for word in words}
    if not labels or not labels <= {"good", "mua", "noise", "unsorted", "all"}:
        raise ValueError("all, or some of good, mua, noise and unsorted")
    return ",".join(sorted(labels))


def _count(value: Any) -> int:
    if not _positive(value).is_integer():
        raise ValueError("a whole number")
    return int(float(value))


def _whole(value: Any) -> int:
    if not re.fullmatch(r"[-+]?\d{1,12}", str(value).strip()):
        raise ValueError("a whole number")
    return int(value)


def _share(value: Any) -> float:
    if not re.fullmatch(r"0|1|0?\.\d+|[01]\.0*", str(value).strip()):
        raise ValueError("a number from 0 to 1")
    return float(value)


def _time_unit(value: Any) -> str:
    if (scale := seconds_per(str(value))) is None or scale > 1:
        raise ValueError("s, ms or us")
    return TIME_UNITS[scale][1]


def _sample_type(value: Any) -> str:
    name = str(value).strip().lower()
    name = _SAMPLE_TYPES.get(name, name)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
        raise ValueError("a sample type such as int16, uint16, int32 or float32")
    return np.dtype(name).name


def _kind(value: Any) -> str:
    word = str(value).strip().lower().removesuffix("s")
    if (kind := next((kind for kind in KINDS if kind.removesuffix("s") == word), None)) is None:
        raise ValueError(f"one of {', '.join(KINDS)}")
    return kind


def _columns(value: Any) -> str:
    text = ",".join(f"{a}={b}" for a, b in value.items()) if isinstance(value, Mapping) else _text(value)
    return ",".join(map("=".join, sorted(column_map(text).items())))


def _decimal(value: Any) -> str:
    if (mark := {".": "point", ",": "comma"}.get(str(value), str(value).lower())) not in ("point", "comma"):
        raise ValueError("point or comma")
    return mark


_PARSERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("subject", "session", "species", "sex", "age", "spike_series"), _text),
    **dict.fromkeys(("cm_per_unit", "sampling_rate", "lfp_rate", "uv_per_unit", "frame_rate"), _positive),
    **dict.fromkeys(("sync", "sorting", "parent_sorting"), _text),
    **dict.fromkeys(("name", "sheet", "encoding"), _text),
    "kind": _kind,
    "columns": _columns,
    "decimal": _decimal,
    **dict.fromkeys(("body_part", "individual", "frame_times", "frame_pulses"), _text),
    "min_confidence": _share,
    "first_pulse": _whole,
    "offset": _seconds,
    "sync_jitter": _positive,
    "unit_labels": _unit_labels,
    "date": _date,
    "time_unit": _time_unit,
    "n_channels": _count,
    "sample_type": _sample_type,
}


def parse_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """An empty text gives None, which forgets a remembered option."""
    parsed = {}
    for name, value in given.items():
        if name not in _PARSERS:
            raise unknown_name("option", name, _PARSERS)
        try:
            if value is not None:
                parsed[name] = (
                    None if value == "" and name not in ("subject", "session") else _PARSERS[name](value)
                )
        except ValueError as error:
            raise UsageError(f"{name} takes {error}, not {value!r}.") from None
    return parsed


def options_for(source: Source, flags: Mapping[str, Any]) -> Options:
    """Flags win over `<session>.neurojoint.toml`, which wins over the folder's `neurojoint.toml`."""
    folder = source.path if source.path.is_dir() else source.path.parent
    merged: dict[str, Any] = {}
    for path in (folder / SETTINGS_NAME, folder / f"{source.name}.{SETTINGS_NAME}"):
        if os.path.isfile(path):
            merged |= _read_settings(path)
    return Options(**merged | {name: value for name, value in flags.items() if value is not None})


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        return parse_options(read_toml(path))
    except UsageError as error:
        raise InputError(path, str(error), "Correct that line.") from None
