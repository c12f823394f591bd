"""The files behind a session, and whether two sessions come from the same ones."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neurojoint import records
from neurojoint.database import roots
from neurojoint.errors import InputError
from neurojoint.ingest.names import storable
from neurojoint.ingest.reader import Options, Source

# These choose the key. The rest of the options are part of what is stored under it.
_KEY_OPTIONS = ("subject", "session")


def source_stamp(format: str, source: Source, options: Options) -> str:
    """Stays the same while the files keep their paths, sizes and change times. It reads none of them."""
    states = []
    for path in sorted({*source.files, *source.raw_files}):
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(
                path, f"cannot be read ({error.strerror})", "Check its path and permissions."
            ) from error
        states.append((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return _hash([format, source.name, states, as_text(vars(options))])


class SessionFiles:
    """The rows of SourceFile, numbered in the order that the files are first mentioned."""

    def __init__(self, source: Source, session: records.Session, named_roots: Mapping[str, Path]) -> None:
        self._roots = named_roots
        self._numbers: dict[Path, int] = {}
        self.rows: list[dict[str, Any]] = []
        sampled: list[Any] = [*session.recordings, *session.series]
        arrays = [item.data for item in sampled if isinstance(item.data, records.FileArray)]
        needed = [path for array in arrays for path in array.paths]
        needed += [path for movie in session.movies for path in movie.files]
        for path in sorted(source.files):
            self._add(path, "raw" if path in needed else "source", parsed=True)
        self.parsed = list(range(len(self.rows)))
        for path in (*needed, *source.raw_files):
            self._add(path, "raw")
        for raw_file in session.raw_files:
            self._add(raw_file.path, "raw", description=raw_file.description)

    def number(self, path: Path) -> int:
        return self._numbers[path]

    def _add(self, path: Path, role: str, *, parsed: bool = False, description: str | None = None) -> None:
        if path in self._numbers:
            return
        row = {
            "file": len(self.rows),
            "role": role,
            "path": storable(str(path)),
            "file_description": description,
        }
        # A bare name is what the source says of a file on some other machine.
        if parsed or path.is_absolute() and os.path.isfile(path):
            if storable(str(path)) != str(path):
                raise InputError(ascii(str(path)), "its path is not valid Unicode", "Rename it.")
            size = path.stat().st_size
            sampled = not parsed or role == "raw" and size > roots.FULL_FINGERPRINT_BYTES
            row["root"], row["path"] = roots.split(path, self._roots)
            row |= {"size": size, "fingerprint": roots.fingerprint(path, sampled=sampled)}
        self._numbers[path] = len(self.rows)
        self.rows.append(row)


def content_hash(files: list[dict[str, Any]], options: Options) -> str:
    """Of rows of SourceFile. The same for a moved or copied source, whichever reader's version parses it."""
    present = sorted((Path(row["path"]).name, row["fingerprint"]) for row in files if row.get("fingerprint"))
    if len(present) == 1:
        present = [("", present[0][1])]  # the name of a lone file says nothing but the session's
    given = {name: value for name, value in as_text(vars(options)).items() if name not in _KEY_OPTIONS}
    return hashlib.sha256(_hash([present, given]).encode()).hexdigest()


def as_text(options: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in options.items() if value is not None}


def _hash(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
