"""The Subject row, which sessions share."""

from typing import Any

from neurojoint import records
from neurojoint.database.connection import Connection
from neurojoint.database.writing import insert_rows
from neurojoint.ingest.names import storable
from neurojoint.ingest.normalize import UNKNOWN_SUBJECT
from neurojoint.lab import corrections
from neurojoint.schemas.session import Session, Subject

_DETAILS = {"species": 255, "strain": 255, "genotype": 255, "sex": 32, "date_of_birth": None}


def subject_details(key: dict[str, Any], session: records.Session, *, is_first: bool) -> dict[str, Any]:
    """What this session adds to the shared row, or corrects there. The rest becomes a session property."""
    subject = key["subject"]
    stored: dict[str, Any] = next(iter((Subject & {"subject": subject}).to_dicts()), {})
    edits = corrections.in_force({"subject": subject, "target": "Subject"})
    corrected = {edit.column for edit in edits}
    details = {}
    for name, max_length in _DETAILS.items():
        if not (value := getattr(session.subject, name)):
            continue
        # Kept with the session too, which is what a later comparison or export has to go by.
        session.properties[f"subject.{name}"] = str(value)
        value = storable(value)[:max_length] if max_length else value
        if subject == UNKNOWN_SUBJECT:
            session.notes.append(
                "Sessions of unknown subjects share no details; they are the properties subject.*."
            )
        elif name in corrected or stored.get(name) == value:
            continue
        elif stored.get(name) is None or is_first and _is_only_witness(key, name, stored[name]):
            details[name] = stored.get(name), value
        else:
            session.notes.append(
                f"The subject's {name} is {str(value)!r} here but {str(stored[name])!r} in the database, "
                "which keeps its value. If these are two animals, move this session with `neurojoint "
                "rename`; if the database is wrong, correct it with `neurojoint annotate Subject`."
            )
    return details


def _is_only_witness(key: dict[str, Any], name: str, value: Any) -> bool:
    """Whether the subject has this value from this session alone."""
    saying = Session.Property & {
        "subject": key["subject"],
        "name": f"subject.{name}",
        "value_text": str(value),
    }
    return [row["session"] for row in saying.proj().to_dicts()] == [key["session"]]


def store_subject(connection: Connection, subject: str, name: str, details: dict[str, Any]) -> None:
    row = (subject, storable(name)[:255], *[None] * len(_DETAILS))
    insert_rows(connection, Subject, [row], skip_duplicates=True)
    for column, (old, new) in details.items():
        sql = f"UPDATE {Subject.full_table_name} SET {column} = %s WHERE subject = %s"
        connection.query(f"{sql} AND ({column} IS NULL OR {column} = %s)", (new, subject, old))
