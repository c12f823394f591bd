"""The Subject row, which sessions share."""

from typing import Any

from neurojoint import records
from neurojoint.database.connection import Connection
from neurojoint.database.writing import insert_rows
from neurojoint.ingest.names import storable
from neurojoint.ingest.normalize import UNKNOWN_SUBJECT
from neurojoint.schemas.session import Subject

_DETAILS = {"species": 255, "strain": 255, "genotype": 255, "sex": 32, "date_of_birth": None}


def subject_details(subject: str, session: records.Session) -> dict[str, Any]:
    """What this session adds to the shared row. What does not belong there becomes a session property."""
    stored: dict[str, Any] = next(iter((Subject & {"subject": subject}).to_dicts()), {})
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
        elif stored.get(name) is None:
            details[name] = value
        elif stored[name] != value:
            session.notes.append(
                f"The subject's {name} is {str(value)!r} here but {str(stored[name])!r} in the database, "
                "which keeps its value. If these are two animals, ingest this session with --subject; "
                "if the database is wrong, correct it with neurojoint.Subject.update1()."
            )
    return details


def store_subject(connection: Connection, subject: str, name: str, details: dict[str, Any]) -> None:
    row = (subject, storable(name)[:255], *(details.get(column) for column in _DETAILS))
    insert_rows(connection, Subject, [row], skip_duplicates=True)
    if details:
        fills = ", ".join(f"{column} = COALESCE({column}, %s)" for column in details)
        connection.query(
            f"UPDATE {Subject.full_table_name} SET {fills} WHERE subject = %s", (*details.values(), subject)
        )
