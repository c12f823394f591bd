"""The session and subject files, as the start of an NWB file."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pynwb import NWBFile
from pynwb.file import Subject

from neurojoint.cicada.yamlfile import Fields, to_number
from neurojoint.errors import InputError, UsageError, unknown_name

_SESSION_TEXTS = (
    "session_id", "experiment_description", "institution", "lab", "notes", "pharmacology", "protocol",
    "source_script", "source_script_file_name", "surgery", "virus", "stimulus_notes", "slices",
    "data_collection",
)  # fmt: skip
_SESSION_LISTS = ("experimenter", "keywords", "related_publications")
_IMAGING_KEYS = (
    "indicator", "excitation_lambda", "emission_lambda", "image_plane_location", "imaging_rate", "device",
)  # fmt: skip
_SESSION_KEYS = (
    "session_description", "identifier", "session_start_time", "timezone",
    *_SESSION_TEXTS, *_SESSION_LISTS, *_IMAGING_KEYS,
)  # fmt: skip
_SUBJECT_TEXTS = ("subject_id", "species", "genotype", "strain", "description")
_SUBJECT_KEYS = (*_SUBJECT_TEXTS, "age", "sex", "weight", "date_of_birth")
_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F", "o": "O", "other": "O", "u": "U", "unknown": "U"}
_AGE_UNITS = {"d": "D", "day": "D", "w": "W", "wk": "W", "week": "W", "mo": "M", "month": "M", "year": "Y"}
_ISO_DURATION = r"P(?=.)([0-9]+(\.[0-9]+)?[YMWD])*(T([0-9]+(\.[0-9]+)?[HMS])+)?"


@dataclass(frozen=True)
class Metadata:
    session: Fields
    subject: Fields
    overrides: dict[str, Any]

    @classmethod
    def read(
        cls, session: Path, subject: Path | None, overrides: Mapping[str, Any], notes: list[str]
    ) -> Metadata:
        check_overrides(overrides)
        given = {key: value for key, value in overrides.items() if value is not None}
        subject_fields = Fields.read(subject, notes) if subject else Fields(session, {})
        metadata = cls(Fields.read(session, notes), subject_fields, given)
        for key, value in given.items():
            (metadata.subject if key in _SUBJECT_KEYS else metadata.session).values[key] = value
        return metadata

    def extras(self) -> dict[str, str]:
        """The keys for which NWB has no field."""
        files = (("", self.session, _SESSION_KEYS), ("subject.", self.subject, _SUBJECT_KEYS))
        return {
            prefix + key: text
            for prefix, fields, known in files
            for key in fields.values
            if key not in known and (text := fields.text(key))
        }

    def start_time(self) -> datetime.datetime | None:
        """With a zone only where the file or the user gives one."""
        start = self.session.time("session_start_time")
        return start if start is None or start.tzinfo else start.replace(tzinfo=_zone(self.session))


def check_overrides(overrides: Mapping[str, Any]) -> None:
    known = (*_SESSION_KEYS, *_SUBJECT_KEYS)
    for key in overrides:
        if key not in known:
            raise unknown_name("metadata key", key, known)
    fields = Fields(Path(), dict(overrides))
    try:
        fields.time("session_start_time")
        fields.time("date_of_birth")
        fields.number("imaging_rate", "Hz")
        _zone(fields)
    except InputError as error:
        raise UsageError(f"The given {error.cause}. {error.remedy.replace(': ', '=', 1)}") from None


def _zone(fields: Fields) -> datetime.tzinfo | None:
    name = fields.text("timezone")
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise fields.wrong("timezone", "the name of a time zone", "Europe/Paris") from None


def zoned_start(metadata: Metadata, notes: list[str]) -> datetime.datetime:
    start = metadata.start_time()
    if start is None:
        remedy = "Write it like `session_start_time: 02/27/18 14:30:00`, or use --set date=2018-02-27."
        raise InputError(metadata.session.path, "session_start_time is blank, and NWB needs it", remedy)
    if start.tzinfo is None:
        start = start.astimezone()
        notes.append(
            f"session_start_time has no time zone; this computer's ({start:%z}) was used. "
            "For another, use --set timezone=Europe/Paris."
        )
    return start


def new_file(metadata: Metadata, start: datetime.datetime, fallback_name: str, notes: list[str]) -> NWBFile:
    session = metadata.session
    identifier = session.text("identifier") or session.text("session_id") or fallback_name
    for key in ("identifier", "session_description"):
        if session.text(key) is None:
            notes.append(f"{session.path.name} has no {key}; {identifier!r} was used.")
    fields: dict[str, Any] = {key: session.text(key) for key in _SESSION_TEXTS}
    fields |= {key: session.texts(key) or None for key in _SESSION_LISTS}
    if fields["source_script"] or fields["source_script_file_name"]:  # NWB wants both or neither
        fields["source_script"] = fields["source_script"] or fields["source_script_file_name"]
        fields["source_script_file_name"] = fields["source_script_file_name"] or fields["source_script"]
    return NWBFile(
        session_description=session.text("session_description") or identifier,
        identifier=identifier,
        session_start_time=start,
        subject=_subject(metadata, start, notes),
        **fields,
    )


def _subject(metadata: Metadata, start: datetime.datetime, notes: list[str]) -> Subject:
    fields = metadata.subject
    values: dict[str, Any] = {key: fields.text(key) for key in _SUBJECT_TEXTS}
    birth = fields.time("date_of_birth")
    if birth is not None:
        values["date_of_birth"] = birth if birth.tzinfo else birth.replace(tzinfo=start.tzinfo)
        if metadata.start_time() and birth.date() > start.date():
            notes.append(
                f"date_of_birth ({birth:%Y-%m-%d}) is after the session; CICADA's dates are month first."
            )
    for key, standard in (("age", _age), ("weight", _weight), ("sex", _sex)):
        text = fields.text(key)
        values[key] = text and standard(text, notes)
        if text and not values[key]:
            values["description"] = "; ".join(filter(None, [values["description"], f"{key}: {text}"]))
            notes.append(
                f"The subject's {key} {text!r} is not in a form NWB takes; it is in the description."
            )
    return Subject(**values | {"sex": values["sex"] or "U"})


def _sex(text: str, notes: list[str]) -> str | None:
    return text if text in ("XO", "XX") else _SEXES.get(text.lower())


def _age(text: str, notes: list[str]) -> str | None:
    if re.fullmatch(f"({_ISO_DURATION})?/({_ISO_DURATION})?|{_ISO_DURATION}", text.upper()):
        return text.upper()
    found = re.fullmatch(r"(p ?)?([0-9]+(?:\.[0-9]+)?) ?([a-z]*?)s?( old)?", text.lower())
    if found is None:
        return None
    if found[3]:
        return f"P{found[2]}{_AGE_UNITS[found[3]]}" if found[3] in _AGE_UNITS else None
    if not found[1]:
        notes.append(f"The subject's age {text} has no unit and was read as days.")
    return f"P{float(found[2]):g}D"


def _weight(text: str, notes: list[str]) -> str | None:
    found = re.fullmatch(r"([0-9.]+) ?(kg|mg|g|grams?|)", text.lower())
    number = to_number(found[1]) if found else None
    if found is None or number is None:
        return None
    if not found[2]:
        notes.append(f"The subject's weight {text} has no unit and was read as grams.")
    return f"{number:.10g} {found[2] if found[2] in ('kg', 'mg') else 'g'}"
