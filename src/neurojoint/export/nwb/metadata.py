"""The file's and the subject's descriptions, and what stands in where NWB demands what the source lacks."""

import datetime
import re
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import pynwb
from pynwb.file import Subject

from neurojoint._version import __version__
from neurojoint.errors import UsageError
from neurojoint.export.nwb.draft import Draft, storable
from neurojoint.fileio.nwb_manifest import Entry

_UNKNOWN_START = datetime.datetime(1900, 1, 1, tzinfo=datetime.UTC)
_TEXT_FIELDS = (
    *("experiment_description", "institution", "lab", "session_id", "notes", "pharmacology", "protocol"),
    *("slices", "data_collection", "surgery", "virus"),
)
_LIST_FIELDS = ("keywords", "related_publications")
_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F", "o": "O", "other": "O", "xo": "XO", "xx": "XX"}
_PART = r"(\d+(\.\d+)?{})?".format
_DURATION = (
    f"P(?!$){_PART('Y')}{_PART('M')}{_PART('W')}{_PART('D')}(T(?=\\d){_PART('H')}{_PART('M')}{_PART('S')})?"
)
_AGE = re.compile(f"{_DURATION}|{_DURATION}/({_DURATION})?|/{_DURATION}")
_WEIGHT = re.compile(r"\d+(\.\d+)? (kg|g|mg)")


@dataclass(frozen=True, kw_only=True)
class Details:
    """What the user says about a session. It overrides what is stored."""

    date: datetime.datetime | None = None
    timezone: datetime.tzinfo | None = None  # of a start time that has none
    species: str | None = None
    sex: str | None = None
    age: str | None = None

    def __post_init__(self) -> None:
        if self.age and not _AGE.fullmatch(self.age):
            raise UsageError(f"age takes an ISO 8601 duration such as P90D or P12W, not {self.age!r}.")
        if self.sex and self.sex.lower() not in (*_SEXES, "u", "unknown"):
            raise UsageError(f"sex takes M, F, O (other) or U (unknown), not {self.sex!r}.")


def start_file(draft: Draft, details: Details) -> Entry:
    """Creates the draft's file, and returns the session's entry in the manifest."""
    session, properties = draft.session, draft.session.properties
    start, certainty = _start_time(draft, details)
    general: dict[str, Any] = {"session_id": storable(session.name)}
    general |= {name: storable(str(properties[name])) for name in _TEXT_FIELDS if name in properties}
    for name in filter(properties.__contains__, _LIST_FIELDS):
        general[name] = [storable(str(item)) for item in np.ravel(properties[name])]
    if certainty == "unknown":
        remark = "The session's date is unknown; session_start_time is a placeholder."
        general["notes"] = f"{general.get('notes', '')}\n{remark}".strip()
    elif isinstance(zero := properties.get("timestamps_reference_time"), str):
        reference = datetime.datetime.fromisoformat(zero)
        general["timestamps_reference_time"] = reference.replace(tzinfo=reference.tzinfo or start.tzinfo)
    draft.file = pynwb.NWBFile(
        session_description=storable(session.description or f"Session {session.name}"),
        identifier=str(uuid.uuid4()),
        session_start_time=start,
        experimenter=storable(session.experimenter).split("; ") if session.experimenter else None,
        was_generated_by=[["neurojoint", __version__]],
        subject=_subject(draft, details, start),
        **general,
    )
    return {
        "start_time": certainty,
        "description": session.description,
        "age": session.age,
        "sex": details.sex or session.subject.sex,
        "recorded": session.recorded,
        "properties": properties,
        "notes": [note.removeprefix("Before export: ") for note in session.notes],
        "raw_files": [[str(raw.path), raw.description] for raw in session.raw_files],
    }


def _start_time(draft: Draft, details: Details) -> tuple[datetime.datetime, str]:
    start = details.date or draft.session.start_time
    if start is None:
        draft.warnings.append(
            "The session has no date, so the file says 1900-01-01. Use --set date=2024-03-01."
        )
        return _UNKNOWN_START, "unknown"
    if start.tzinfo or details.timezone:
        return start.replace(tzinfo=start.tzinfo or details.timezone), "known"
    draft.warnings.append(
        "The start time has no zone, so the file says UTC. Use --set timezone=Europe/Paris."
    )
    return start.replace(tzinfo=datetime.UTC), "no zone"


def _subject(draft: Draft, details: Details, start: datetime.datetime) -> Subject:
    subject, properties = draft.session.subject, draft.session.properties
    species, age = details.species or subject.species, details.age or draft.session.age
    remarks = [str(properties["subject.description"])] if "subject.description" in properties else []
    if age and not _AGE.fullmatch(age):
        draft.warnings.append(f"The age {age!r} is not ISO 8601, so it is only in the subject's description.")
        remarks, age = [*remarks, f"Age: {age}"], None
    if not age and not subject.date_of_birth:
        draft.warnings.append("The subject has no age, which DANDI requires. Use --set age=P90D.")
    if not species:
        draft.warnings.append(
            'The subject has no species, which DANDI requires. Use --set species="Mus musculus".'
        )
    if not (sex := details.sex or subject.sex):
        draft.warnings.append("The subject has no sex, so the file says U (unknown). Use --set sex=F.")
    born, weight = subject.date_of_birth, str(properties.get("subject.weight"))
    texts = {"species": species, "strain": subject.strain, "genotype": subject.genotype}
    return Subject(
        subject_id=storable(subject.name or "unknown"),
        description=storable(". ".join(remarks)) or None,
        sex=_SEXES.get((sex or "").strip().lower(), "U"),
        age=age,
        age__reference="gestational" if properties.get("subject.age_reference") == "gestational" else "birth",
        weight=weight if _WEIGHT.fullmatch(weight) else None,
        date_of_birth=born and datetime.datetime(born.year, born.month, born.day, tzinfo=start.tzinfo),
        **{name: storable(text) for name, text in texts.items() if text},
    )
