"""Reads a condition such as `n_spikes>100`, and turns a pattern into SQL."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from neurojoint.database.connection import Connection
from neurojoint.errors import UsageError

_CONDITION = re.compile(
    r"\s*(?P<name>[^<>=!~]+?)\s*(?P<operator>!==|!=|!~|<>|<=|>=|==|=|<|>|~)\s*(?P<value>.*?)\s*", re.DOTALL
)
_NEGATIONS = {"!=": "=", "<>": "=", "!==": "==", "!~": "~"}


@dataclass(frozen=True)
class Condition:
    written: str
    name: str
    operator: str  # = == ~ < <= > >=
    is_negated: bool
    text: str | None  # None for null
    is_quoted: bool


def condition_name(condition: str) -> str | None:
    match = _CONDITION.fullmatch(condition)
    return match["name"] if match else None


def parse(written: str) -> Condition:
    match = _CONDITION.fullmatch(written)
    if not match or "\0" in written or match["value"][:1] in ("<", ">", "="):
        raise UsageError(
            f"Cannot read the condition {written!r}. Write name=value, or use == != ~ < <= > >=."
        )
    operator, text = _NEGATIONS.get(match["operator"], match["operator"]), match["value"]
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    if text.lower() == "null" and operator not in ("=", "=="):
        raise UsageError(f"Cannot read the condition {written!r}. Use = or != with null.")
    value = None if text.lower() == "null" else text[1:-1] if is_quoted else text
    return Condition(written, match["name"], operator, match["operator"] in _NEGATIONS, value, is_quoted)


def listed_names(lists: Iterable[str]) -> list[str]:
    """Each once, from lists such as `subject, session`."""
    return list(dict.fromkeys(name.strip() for listed in lists for name in listed.split(",") if name.strip()))


def alternatives(pattern: str) -> list[str]:
    return [one.strip() for one in pattern.split("|")]


def pattern_sql(connection: Connection, sql: str, pattern: str) -> str:
    """`*` is any text, `?` any one character, and `|` separates alternatives. Case does not count."""
    lowered = f"LOWER({sql})"
    for letter in sorted(set(pattern.lower())):  # PostgreSQL may know the case of ASCII letters only
        if not letter.isascii() and letter.upper() != letter and len(letter.upper()) == 1:
            lowered = (
                f"REPLACE({lowered}, {connection.literal(letter.upper())}, {connection.literal(letter)})"
            )
    likes = (
        re.sub("[!%_]", r"!\g<0>", one).replace("*", "%").replace("?", "_")
        for one in alternatives(pattern.lower())
    )
    return " OR ".join(f"{lowered} LIKE {connection.literal(like)} ESCAPE '!'" for like in likes)
