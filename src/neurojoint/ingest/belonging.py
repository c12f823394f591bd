"""Decides which session a reading belongs to, and which of that session's sources it is."""

import os

from neurojoint.errors import InputError
from neurojoint.ingest import namesakes, sources
from neurojoint.ingest.files import source_stamp
from neurojoint.ingest.names import key_name
from neurojoint.ingest.normalize import UNKNOWN_SUBJECT, name_subject
from neurojoint.ingest.options import options_for
from neurojoint.ingest.reading import Reading
from neurojoint.ingest.sources import KEY_LENGTHS, KnownSource
from neurojoint.lab import updating
from neurojoint.lab.revision import StoredSession


def find_session(reading: Reading, *, has_database: bool) -> None:
    """Sets the reading's `key` and `named`."""
    record, known = reading.record, reading.known
    if into := reading.found.into or (known and not known.row["named_session"] and known.key):
        reading.key = into
        if record.subject.name and key_name(record.subject.name, KEY_LENGTHS["subject"]) != into["subject"]:
            record.notes.append(f"It names the subject {record.subject.name!r}.")
        if known and known.row["named_session"]:
            reading.named = {part: known.row[f"named_{part}"] for part in KEY_LENGTHS}
        return
    if known and known.row["flags"] is None and known.is_in_place:
        _recover_naming_flags(reading, known)
    options = reading.options
    names = {"subject": name_subject(record, options.subject), "session": options.session or record.name}
    reading.key = reading.named = {part: key_name(name, KEY_LENGTHS[part]) for part, name in names.items()}
    record.notes += [
        f"The {part} {name!r} is stored as {reading.key[part]!r}."
        for part, name in names.items()
        if name != reading.key[part]
    ]
    if known and all(
        name in (known.row[part], known.row[f"named_{part}"]) for part, name in reading.key.items()
    ):
        reading.key = known.key
    elif has_database:
        reading.known = None
        reading.key = reading.key | {"subject": sources.current_subject(reading.key["subject"])}


def _recover_naming_flags(reading: Reading, known: KnownSource) -> None:
    """Format 1 kept no flags, only the names that came of them."""
    own = {"subject": reading.record.subject.name or UNKNOWN_SUBJECT, "session": reading.record.name}
    for part, name in own.items():
        stored = known.row[f"named_{part}"]
        if not getattr(reading.options, part) and key_name(name, KEY_LENGTHS[part]) != stored:
            reading.flags[part] = stored
    reading.options = options_for(reading.found.source, reading.flags)
    reading.stamp = source_stamp(reading.found.format, reading.found.source, reading.options)


def name_apart(reading: Reading, rival: namesakes.Rival, *, replace: bool) -> None:
    """Names it as --session would, which is remembered, if another recording has its name."""
    if not reading.named or reading.options.session:
        return
    name = namesakes.own_name(reading, rival)
    if name and replace and rival.place in reading.found.namesakes:
        # Two sources of one run never replace each other, whichever comes first.
        raise clash(reading, str(rival.place), ["leave out --replace to store both"])
    if name and not replace:
        reading.record.notes.append(
            f"Another recording is called {reading.record.name!r}, so this is {name!r}."
        )
        reading.flags["session"] = name
        reading.options = options_for(reading.found.source, reading.flags)
        reading.stamp = source_stamp(reading.found.format, reading.found.source, reading.options)
        reading.named = reading.named | {"session": key_name(name, KEY_LENGTHS["session"])}
        reading.key = reading.key | {"session": reading.named["session"]}


def join_if_due(reading: Reading) -> None:
    if reading.key["subject"] != UNKNOWN_SUBJECT and (
        key := sources.session_to_join(reading.key, reading.record, reading.found.format, reading.hash)
    ):
        reading.key, reading.named = key, None


def source_number(reading: Reading, stored: StoredSession, *, replace: bool) -> int:
    if known := reading.known:
        if stored.sources.get(known.row["source"], {}).get("read_at") != known.row["read_at"]:
            raise updating.Overtaken
        return known.row["source"]
    if reading.named is None and not stored.row:
        raise InputError(reading.location, "its session is no longer in the database", "Check --into.")
    if reading.named is None or not stored.sources:
        here = [number for number, row in stored.sources.items() if row["location"] == reading.location]
        return here[0] if here else max(stored.sources, default=-1) + 1
    namers = [(number, row) for number, row in sorted(stored.sources.items()) if row["named_session"]]
    if not namers:  # the sources that are left only joined it, so this is no new version of one of them
        raise clash(reading, "sources that were added to it", ["add it to that session with --into"])
    number, rival = namers[0]
    is_gone = rival["location"] == reading.location or not os.path.exists(rival["location"])
    succeeds_it = is_gone and rival["source_format"] == reading.found.format
    if not (replace or succeeds_it or rival["content_hash"] == reading.hash):
        ways = ["add it to that session with --into", "overwrite the stored one with --replace"]
        raise clash(reading, rival["location"], ways)
    return number


def clash(reading: Reading, origin: str, ways: list[str], more: str = "") -> InputError:
    """`ways` are the remedies besides another name, which only a source that names its session can take."""
    ways = ["give this one another name with --session or --subject"] * (reading.named is not None) + ways
    remedy = ", or ".join(filter(None, [", ".join(ways[:-1]), ways[-1]]))
    return InputError(
        reading.found.source.path,
        f"the session {'/'.join(reading.key.values())} already holds other content or options, from {origin}",
        f"{remedy[0].upper()}{remedy[1:]}. {more}".rstrip(),
    )
