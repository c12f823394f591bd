"""Small helpers that the readers and the converter share."""

import datetime
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def visible_names(folder: Path) -> list[str]:
    """The folder's entries that are not hidden, sorted; none if it cannot be listed."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError:
        return []


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, each once: "a, b and 3 more"."""
    unique = list(dict.fromkeys(map(str, names)))
    return ", ".join(unique[:most]) + (f" and {len(unique) - most} more" if len(unique) > most else "")


def parse_time(text: str, formats: Iterable[str]) -> datetime.datetime | None:
    """The time by the first `strptime` format that fits."""
    for pattern in formats:
        with suppress(ValueError):
            return datetime.datetime.strptime(text, pattern)
    return None
