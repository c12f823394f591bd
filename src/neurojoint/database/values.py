"""Typed text as a value of a column."""

import datetime
import math
import re
from typing import Any

from neurojoint.database.definitions import Column
from neurojoint.errors import UsageError, unknown_name

BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def parse_value(column: Column, text: str) -> Any:
    if column.choices and text not in column.choices:
        raise unknown_name(f"value of {column.name}", text, column.choices)
    parsers: dict[str, tuple[Any, str]] = {
        "text": (str, "text"),
        "integer": (parse_number, "a number"),
        "float": (parse_number, "a number"),
        "bool": (lambda word: BOOLEANS[word.lower()], "true or false"),
        "date": (datetime.date.fromisoformat, "a date such as 2024-03-01"),
        "datetime": (_local_time, "a date or a time such as 2024-03-01T10:30, without a zone"),
    }
    if column.kind not in parsers:
        raise UsageError(f"{column.name} holds arrays or JSON, which cannot be compared. Use another column.")
    parse, expected = parsers[column.kind]
    try:
        return parse(text)
    except (KeyError, ValueError):
        raise UsageError(f"{column.name} takes {expected}, not {text!r}.") from None


def parse_number(text: str) -> int | float:
    if not math.isfinite(float(text)) or "_" in text:
        raise ValueError(text)
    return int(text) if re.fullmatch(r"[-+]?\d{1,18}", text) else float(text)


def _local_time(text: str) -> datetime.datetime:
    time = datetime.datetime.fromisoformat(text)
    if time.tzinfo:
        raise ValueError(text)
    return time
