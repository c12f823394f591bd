"""Turns the names in a source into keys that behave the same on every backend."""

import hashlib
import re
import unicodedata

_UNSAFE = re.compile(r"[%\\\x00-\x1f\x7f\ud800-\udfff]")


def storable(text: str) -> str:
    """Without what a database refuses: NUL, and the stand-ins for bytes that were not Unicode."""
    return text if text.isprintable() else re.sub(r"[\ud800-\udfff]", "\ufffd", text.replace("\0", ""))


def key_name(name: str, max_length: int) -> str:
    """An altered name ends in a hash of the original, so that different names never share a key."""
    name = unicodedata.normalize("NFC", name.strip("\0").strip().replace("\N{NO-BREAK SPACE}", " "))
    safe = _UNSAFE.sub("_", name)
    if safe == name and 0 < len(name) <= max_length:
        return name
    suffix = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:6]
    return f"{safe[: max_length - 7] or 'unnamed'}-{suffix}"


def unique_keys(names: list[str], max_length: int) -> list[str]:
    """A key for each name; repeats become `name (2)`, `name (3)`."""
    keys = [key_name(name, max_length) for name in names]
    if len(set(keys)) == len(keys):
        return keys
    taken, seen, unique = set(keys), set(), []
    for key in keys:
        candidate, number = key, 1
        while candidate in seen or number > 1 and candidate in taken:
            number += 1
            candidate = f"{key[: max_length - 10]} ({number})"
        seen.add(candidate)
        unique.append(candidate)
    return unique
