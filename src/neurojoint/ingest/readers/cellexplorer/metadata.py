"""The subject, the date and the lab's own metadata."""

import datetime
import re
from typing import Any

from neurojoint.fileio import matfile
from neurojoint.fileio.common import parse_time
from neurojoint.fileio.matfile import as_struct
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer.reading import Reading, known_text
from neurojoint.records import Probe, RawFile, Subject

_TEMPLATE_DATE = datetime.date(2011, 8, 18)  # of the XML file that labs copy from session to session
_EMPTY_NOTES = re.compile(r"Notes:\s*Description from xml:")
_DATE_FORMATS: tuple[str, ...] = (
    "%d-%b-%Y",
    "%d-%b-%Y %H:%M:%S",
    "%Y/%m/%d",
    "%Y/%m/%d %H:%M:%S",
    "%Y-%m-%d",
    "%Y_%m_%d",
)
_DATE_FORMATS += ("%B %d, %Y", "%b %d, %Y", "%d %B %Y", "%d %b %Y", "%Y.%m.%d")
_TIME_FORMATS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%H.%M.%S", "%I:%M %p", "%I:%M:%S %p")
_ANIMAL_LISTS = ("probeImplants", "opticFiberImplants", "surgeries", "virusInjections")


def read_session(reading: Reading, session: dict[str, Any]) -> None:
    """Everything in the session struct is kept as properties, under its own name."""
    record, general = reading.session, matfile.field(session, "general")
    animal = as_struct(matfile.field(session, "animal"))
    fields = {name: value for name, value in session.items() if name != "epochs"}
    # One implant is saved as a struct and two as a cell. Both get numbers, so that one query finds them.
    for holder, names in ((animal, _ANIMAL_LISTS), (fields, ("spikeSorting", "behavioralTracking"))):
        holder.update({name: matfile.items(holder[name]) for name in names if name in holder})
    reading.keep("", fields | ({"animal": animal} if animal else {}))
    describe_subject(reading, animal)
    people = matfile.texts(matfile.field(general, "experimenters", "investigator"))
    record.experimenter = ", ".join(filter(None, people)) or None
    notes = "\n".join(matfile.texts(matfile.field(general, "notes"))).strip()
    record.description = None if _EMPTY_NOTES.fullmatch(notes) else notes or None
    set_date(reading, matfile.field(general, "date"), matfile.field(general, "time"), typed_by_lab=True)
    implants = animal.get("probeImplants", [])
    if len(implants) == 1 and (name := known_text(matfile.field(implants[0], "probe", "descriptiveName"))):
        record.probes.append(Probe(name=name, properties=reading.properties(as_struct(implants[0]), "probe")))
    for tracking in fields.get("behavioralTracking", []):
        for name in filter(None, matfile.texts(matfile.field(tracking, "filenames"))):
            record.raw_files.append(RawFile(path=reading.locate(name), description="behavioral tracking"))


def read_session_info(reading: Reading, info: dict[str, Any]) -> None:
    reading.keep("sessionInfo", info)
    describe_subject(reading, {"name": matfile.field(info, "animal")})
    set_date(reading, matfile.field(info, "Date"))


def describe_subject(reading: Reading, animal: dict[str, Any]) -> None:
    """Fills in what earlier files left unknown."""
    name, subject = known_text(matfile.field(animal, "name")), reading.session.subject
    if name and re.fullmatch(r"[A-Za-z]:[\\/]?", name):
        reading.note(
            f"The animal's name {name!r} is a drive letter that the template filled in; it was not used."
        )
        name = None
    born = _moment(matfile.field(animal, "birthDate", "dateOfBirth"))
    reading.session.subject = Subject(
        name=subject.name or name,
        species=subject.species or known_text(matfile.field(animal, "species")),
        strain=subject.strain or known_text(matfile.field(animal, "strain")),
        genotype=subject.genotype or known_text(matfile.field(animal, "geneticLine")),
        sex=subject.sex or known_text(matfile.field(animal, "sex")),
        date_of_birth=subject.date_of_birth or (born.date() if born else None),
    )


def set_date(reading: Reading, date: Any, time: Any = None, typed_by_lab: bool = False) -> None:
    """A date that a program filled in is often that of a template or of the processing."""
    written = known_text(date)
    if written is None or reading.session.start_time or reading.options.date:
        return
    moment, remedy = _moment(date), how_to_give("date", "2024-03-01")
    if moment is None:
        reading.note(f"The date {written!r} is ambiguous or not a date, and was not used. {remedy}")
        return
    day = moment.date()
    named = _dates_in(reading.session.name)
    contradicted = bool(named) and all(abs((other - day).days) > 1 for other in named)
    if day == _TEMPLATE_DATE and day not in named:
        reading.note(f"The date {day} is that of a template, and was not used. {remedy}")
    elif contradicted and not typed_by_lab:
        reading.note(f"The date {day} is not the one in the session's name, and was not used. {remedy}")
    else:
        if contradicted:
            reading.note(f"The date {day} was used, but the session's name suggests {named[0]}.")
        clock = parse_time(matfile.text(time) or "", _TIME_FORMATS)
        if clock is None and known_text(time):
            reading.note(f"The time {known_text(time)!r} is not written like 13:05:00, and was not used.")
        reading.session.start_time = datetime.datetime.combine(day, clock.time()) if clock else moment


def _moment(value: Any) -> datetime.datetime | None:
    number, text = matfile.number(value), matfile.text(value) or ""
    if number is not None and 700_000 < number < 800_000:
        return matfile.from_datenum(number)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return parse_time(text, _DATE_FORMATS)


def _dates_in(name: str) -> list[datetime.date]:
    tokens = re.findall(r"(?<!\d)(20\d\d-\d\d-\d\d|20\d{6}|[0-3]\d{5})(?!\d)", name)
    moments = [
        parse_time(token, [{6: "%y%m%d", 8: "%Y%m%d", 10: "%Y-%m-%d"}[len(token)]]) for token in tokens
    ]
    return [moment.date() for moment in moments if moment]
