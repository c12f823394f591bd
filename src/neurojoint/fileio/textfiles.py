"""Reads the text files that people type, however their editor saved them. Private."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, notes: list[str] | None = None, *, may_be_huge: bool = False) -> str:
    """The file's text with `\\n` line ends.

    Bytes that are not Unicode are ambiguous. They are read as Windows-1252 if the caller gives `notes`
    to say so in, and refused otherwise.
    """
    try:
        if path.stat().st_size > MAX_TEXT_BYTES and not may_be_huge:
            raise InputError(path, "it is over 256 MiB, too large for this kind of file", "Check the file.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            path, f"cannot be read ({error.strerror})", "Check its path and permissions."
        ) from error
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if notes is None or encoding != "utf-8":
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(
                path, f"line {line} is not {encoding} text", "Save the file as UTF-8."
            ) from error
        text = raw.decode("cp1252", errors="replace")
        notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252; check its accented letters.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def decode_head(path: Path) -> str:
    """The first few characters, to tell a kind of file by."""
    with open(path, "rb") as file:
        raw = file.read(256)
    return raw.decode(_marked_encoding(raw), errors="replace")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        remedy = "Write one name = value to a line, with text in straight quotes ('...' keeps backslashes)."
        raise InputError(path, f"it is not valid TOML: {error}", remedy) from error


def _marked_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    if head[1::2].count(0) > len(head) // 4 and not head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4 and not head[1::2].count(0):
        return "utf-16-be"
    return "utf-8"
