"""The session's and the subject's descriptions."""

import datetime
from typing import Any

import numpy as np

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import FOLDERS, Contents
from neurojoint.records import RawFile, Subject

_SUBJECT_FIELDS = ("subject_id", "species", "strain", "genotype", "sex", "date_of_birth", "age")
_DESCRIPTIVE_TYPES = ("LabMetaData", "OptogeneticStimulusSite", "IntracellularElectrode", "DeviceModel")
_LATEST_PLACEHOLDER_YEAR = 1970
_PLACED = (
    *("session_description", "session_start_time", "timestamps_reference_time", ".specloc", "specifications"),
    *("general", *(folder[1:] for folder in FOLDERS)),
)


def read_metadata(contents: Contents) -> None:
    file, session = contents.file, contents.session
    general = hdf.fields(file, skip=_PLACED) | (hdf.fields(file["general"]) if "general" in file else {})
    names = [name for name in np.ravel(general.pop("experimenter", "")) if hdf.text(name)]
    session.experimenter = "; ".join(names) or None
    session.description = hdf.text(hdf.field(file, "session_description"))
    session.start_time = _time(contents, "session_start_time", hdf.field(file, "session_start_time"))
    general["identifier"] = hdf.field(file, "identifier")
    general["nwb_version"] = hdf.attribute(file, "nwb_version")
    general["file_create_date"] = hdf.field(file, "file_create_date")
    general["subject"] = _read_subject(contents)
    for node in contents.find(*_DESCRIPTIVE_TYPES):
        node.done = True
        general[node.basename if node.basename not in general else node.path] = hdf.fields(node.item)
    if entry := contents.manifest.get("session"):
        _restore(contents, entry)
    else:
        session.properties |= contents.flatten(general, "/general")
        _check_clock(contents)


def read_other_devices(contents: Contents) -> None:
    """Devices that are not probes (microscopes, cameras, amplifiers) become session properties."""
    for node in contents.find("Device"):
        if not node.done and not contents.manifest:
            details = contents.flatten(hdf.fields(node.item), node.path) or node.name
            contents.session.properties |= contents.flatten({"devices": {node.name: details}}, node.path)
        node.done = True


def _read_subject(contents: Contents) -> dict[str, Any]:
    """Fills in the subject, and returns its fields that the record has no place for."""
    if (node := contents.at("/general/subject")) is None:
        return {}
    node.done = True
    values = hdf.fields(node.item)
    known = {name: hdf.text(hdf.label(values.pop(name, None))) for name in _SUBJECT_FIELDS}
    birth = _time(contents, "date_of_birth", known["date_of_birth"])
    contents.session.subject = Subject(
        name=known["subject_id"],
        species=known["species"],
        strain=known["strain"],
        genotype=known["genotype"],
        sex=known["sex"],
        date_of_birth=birth.date() if birth else None,
    )
    contents.session.age = known["age"]
    if known["age"] and hdf.attribute(node.item.get("age", node.item), "reference") == "gestational":
        values["age_reference"] = "gestational"
        contents.note("The subject's age counts from conception, not from birth.")
    return values


def _time(contents: Contents, name: str, value: Any) -> datetime.datetime | None:
    if hdf.text(value) is None:
        return None
    try:
        return datetime.datetime.fromisoformat(value.strip())
    except ValueError:
        contents.leave_out(name, f"{value!r} is not an ISO 8601 date")
        return None


def _check_clock(contents: Contents) -> None:
    start = contents.session.start_time
    if start and start.year <= _LATEST_PLACEHOLDER_YEAR:
        contents.note(
            f"The start date {start.date()} is kept as the file has it, but looks like a placeholder."
        )
    name = "timestamps_reference_time"
    zero = _time(contents, name, hdf.field(contents.file, name))
    if zero and zero != start:
        contents.session.properties[name] = zero.isoformat()
        contents.note(f"Times count from {zero.isoformat()} ({name}), not from the session's start.")


def _restore(contents: Contents, entry: dict[str, Any]) -> None:
    """Takes back what the exporter had to fill in or respell because NWB demands it."""
    session = contents.session
    session.properties, session.recorded = entry["properties"], entry["recorded"]
    session.description = entry["description"]
    session.notes += [f"Before export: {note}" for note in entry["notes"]]
    session.age, session.subject.sex = session.age or entry["age"], entry["sex"]
    session.raw_files += [
        RawFile(path=contents.path.parent / path, description=text) for path, text in entry["raw_files"]
    ]
    if entry["start_time"] == "unknown":
        session.start_time = None
    elif entry["start_time"] == "no zone" and session.start_time:
        session.start_time = session.start_time.replace(tzinfo=None)
