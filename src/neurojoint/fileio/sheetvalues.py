"""Numbers and dates as different countries write them. Each function gives every reading of one cell."""

import datetime
import re
from contextlib import suppress

from neurojoint.fileio.common import parse_time

MISSING = {"na", "n/a", "#n/a", "nan", "<na>", "none", "null", "-", "–", "—"}
DATE_ORDERS = ("dmy", "mdy", "ymd")

_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’\u202f\u2009]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(f"{group} '’\u202f\u2009")})
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(r"(?:(\d+):(?=\d\d:)|(?=\d+:\d\d[.,]))(\d+):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:[ ,T]+(\d.*))?")
_TIMES_OF_DAY = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_NAMED_MONTHS = [
    f"{day} {time}".strip()
    for month in ("%b", "%B")
    for day in (f"%d {month} %Y", f"{month} %d %Y", f"%d {month} %y")
    for time in ("", *_TIMES_OF_DAY)
]


def number_readings(text: str) -> dict[str, float]:
    """By decimal mark: `1,234` is 1.234 or 1234, and `1,5` can only be one thing."""
    text = text.replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(text.translate(_TO_PLAIN[mark]))
        for mark, form in _NUMBERS.items()
        if form.fullmatch(text)
    }


def clock_seconds(cell: object) -> float | None:
    """Of 1:02:03.5 or 02:03.5. A bare 02:03 could be hours or minutes, and gives None."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if match := _CLOCK.fullmatch(str(cell)):
        return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))
    return None


def date_readings(cell: object) -> dict[str, datetime.datetime]:
    """By the order of day, month and year. A date that leaves no doubt is the same in all."""
    text = str(cell)
    with suppress(ValueError):
        if re.match(r"\d{4}-\d\d-\d\d|\d{8}$", text):
            return dict.fromkeys(DATE_ORDERS, datetime.datetime.fromisoformat(text))
    if not (match := _DATE.fullmatch(text)):
        named = re.search(r"\d", text) and parse_time(re.sub(r"[-,./ ]+", " ", text), _NAMED_MONTHS)
        return dict.fromkeys(DATE_ORDERS, named) if named else {}
    parts, readings = match.group(1, 3, 4), {}
    for order in DATE_ORDERS:
        year = "%Y" if len(parts[order.index("y")]) == 4 else "%y"
        day = " ".join({"d": "%d", "m": "%m", "y": year}[letter] for letter in order)
        forms = [f"{day} {time}" for time in _TIMES_OF_DAY] if match[5] else [day]
        if found := parse_time(" ".join([*parts, match[5] or ""]).strip(), forms):
            readings[order] = found
    return dict.fromkeys(DATE_ORDERS, readings["ymd"]) if len(parts[0]) == 4 and readings else readings
