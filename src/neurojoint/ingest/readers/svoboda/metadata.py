"""The experiment's description: inside the session object, or in a file of its own."""

import datetime
import re
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.common import parse_time
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.spellings import unless_placeholder
from neurojoint.ingest.readers.svoboda.hashes import Entry, Reading, entries, normalized, plain
from neurojoint.records import Subject

_SUBJECT_KEYS = ("animalid", "animal", "animalname", "subjectid", "subject", "mouseid", "mouse")
_SUBJECT_IN_NAME = re.compile(r"(?<![a-z])(anm?\d{3,})", re.IGNORECASE)
_DATE_IN_NAME = re.compile(r"(?<![a-z\d])(20\d\d)[-_]?(\d\d)[-_]?(\d\d)(?!\d)", re.IGNORECASE)
_DATE_FORMATS = {
    8: ("%Y%m%d",),
    6: ("%y%m%d", "%y%d%m"),
    None: ("%Y-%m-%d", "%Y_%m_%d", "%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%Y-%m-%dT%H:%M:%S"),
}
_TIME_FORMATS = {6: ("%H%M%S",), None: ("%H:%M:%S", "%H:%M")}


class Metadata:
    """Looks fields up by their `normalized` names, which are the same in camelCase and snake_case."""

    def __init__(self, beside: list[Any], inside: list[Any]) -> None:
        """What the session object says itself outranks what is `beside` it, in a variable or a file."""
        self.beside = [{normalized(entry.key): entry for entry in entries(part)} for part in beside]
        self.entries = [entry for part in (*beside, *inside) for entry in entries(part)]
        ranked = sorted(self.entries, key=lambda entry: not matfile.is_empty(single(entry.value)))
        self.fields = {entry.key: None for entry in self.entries} | {
            entry.key: entry.value for entry in ranked
        }

    def get(self, *path: str) -> Any:
        value: Any = self.fields
        for key in path:
            found = [entry.value for entry in entries(value) if normalized(entry.key) == key]
            value = next((item for item in found if not matfile.is_empty(single(item))), None)
        return value

    def texts(self, *path: str) -> list[str]:
        value = plain(self.get(*path))
        return [
            text
            for item in (value if isinstance(value, list) else [value])
            if (text := unless_placeholder(matfile.text(item)))
        ]

    def text(self, *path: str) -> str | None:
        """Several texts are joined, and one repeated on the rows of a char matrix counts once."""
        return ", ".join(dict.fromkeys(self.texts(*path))) or None

    def first_text(self, *keys: str) -> str | None:
        return next((text for key in keys if (text := self.text(key))), None)

    def numbered(self, *keys: str) -> str | None:
        """Joins a field's entries for both parental lines, which some files number 1 and 2."""
        texts = [text for key in keys for suffix in ("", "1", "2") for text in self.texts(key + suffix)]
        return ", ".join(dict.fromkeys(texts)) or None

    def regions(self) -> list[str]:
        places = [(part, "recordinglocation") for part in ("extracellular", "intracellular", "cell")]
        keys = [(key,) for key in ("recordinglocation", "brainregion", "region", "location")]
        found = (self.texts(*path) for path in (*places, *keys))
        return next((texts for texts in found if texts and matfile.number(texts[0]) is None), [])


def describe(metadata: Metadata, clock_start: datetime.datetime | None, reading: Reading) -> None:
    session = reading.session
    for key, value in metadata.fields.items():
        session.properties |= reading.properties(value, key)
    for entry in metadata.entries:
        session.properties |= {f"{entry.key}.descr": entry.description} if entry.description else {}
        if entry.value is not metadata.fields[entry.key]:
            _keep_overruled(entry, reading)
    file_names = f"{metadata.text('filename')} {reading.path.stem}"
    name = metadata.first_text(*_SUBJECT_KEYS)
    if name is None and (match := _SUBJECT_IN_NAME.search(file_names)):
        name = match[1]
        reading.note(f"The metadata names no animal; {name} was taken from the file's name.")
    born = _date(metadata.first_text("dateofbirth", "dataofbirth"), "date of birth", reading)
    session.subject = Subject(
        name=name,
        species=metadata.text("species"),
        strain=metadata.numbered("animalstrain", "sourcestrain"),
        genotype=metadata.numbered("animalgenemodification"),
        sex=metadata.text("sex"),
        date_of_birth=born.date() if born else None,
    )
    session.experimenter = metadata.first_text("experimenters", "experimenter")
    session.description = metadata.text("experimenttype")
    session.start_time = clock_start or _start_time(metadata, file_names, reading)
    if born and session.start_time and (days := (session.start_time.date() - born.date()).days) >= 0:
        session.age = f"P{days}D"


def _keep_overruled(entry: Entry, reading: Reading) -> None:
    stored = reading.session.properties
    for name, value in reading.properties(entry.value, entry.key).items():
        if name not in stored or not np.array_equal(stored[name], value):
            stored[f"meta.{name}"] = value
            reading.note(
                f"The metadata gives {entry.key} twice. The other value is the property meta.{entry.key}."
            )


def _start_time(metadata: Metadata, file_names: str, reading: Reading) -> datetime.datetime | None:
    day = _date(metadata.text("dateofexperiment"), "date of the experiment", reading)
    if day is None and (match := _DATE_IN_NAME.search(file_names)):
        day = _parsed("".join(match.groups()), _DATE_FORMATS)
        if day:
            reading.note(f"The metadata gives no date; {day.date()} was taken from the file's name.")
    if day is None:
        return None
    stored = metadata.get("timeofexperiment")
    text = metadata.text("timeofexperiment") or ""
    if time := _parsed(text.zfill(6) if text and matfile.is_numeric(single(stored)) else text, _TIME_FORMATS):
        return datetime.datetime.combine(day.date(), time.time())
    if day.time() == datetime.time():
        reading.note("The time of day is not recorded, so the session starts at midnight.")
    return day


def _date(text: str | None, what: str, reading: Reading) -> datetime.datetime | None:
    if text is None:
        return None
    date = _parsed(text.zfill(6) if text.isdigit() else text, _DATE_FORMATS)
    if date is None:
        reading.note(f"The {what}, {text!r}, is not a date and is only stored as a property.")
    elif text.isdigit() and len(text) <= 6 and f"{date:%y%m%d}" != text.zfill(6):
        reading.note(f"The {what}, {text!r}, was read as year, day, month.")
    return date


def _parsed(text: str, formats: dict[Any, Any]) -> datetime.datetime | None:
    """`formats` is by the number of digits, with None for text that has other characters."""
    return parse_time(text, formats.get(len(text) if text.isdigit() else None, ()))
