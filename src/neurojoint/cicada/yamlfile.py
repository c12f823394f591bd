"""YAML as people type it. Every scalar stays text until the code that knows its meaning converts it."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from neurojoint.errors import InputError
from neurojoint.fileio.common import parse_time
from neurojoint.fileio.textfiles import read_text

_BLANK = ("", "~", "null", "none")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MAX_BYTES = 16 * 2**20
_MAX_NODES = 500_000
_MONTH_FIRST = [
    f"%m/%d/{year}{time}"
    for year in ("%y", "%Y")
    for time in (" %H:%M:%S", " %H:%M:%S.%f", " %H:%M", " %I:%M:%S %p", " %I:%M %p", "")
]


class Unquoted(str):
    """A scalar without quotes, which may mean a number or a flag."""


def load_mapping(path: Path, notes: list[str]) -> dict[str, Any]:
    """Dictionaries, lists, text, and None for a blank or the word None."""
    text = read_text(path, notes)
    if len(text) > _MAX_BYTES:
        raise InputError(path, "it is too large for a file of settings", "Check that it is the right file.")
    try:
        documents = [_Builder(path).build(node) for node in _documents(text)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "Indent with spaces, and put quotes around text that holds a colon."
        raise InputError(path, f"line {line} is not valid YAML ({error.problem})", remedy) from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(path, f"it is not valid YAML ({error})", "Save it as plain text.") from error
    documents = [document for document in documents if document is not None] or [{}]
    if len(documents) > 1 or not isinstance(documents[0], dict):
        raise InputError(path, "it is not one list of `key: value` lines", "Put a space after each colon.")
    return documents[0]


def _documents(text: str) -> list[yaml.Node]:
    # Pasted text brings no-break spaces, which YAML would take for part of a key.
    text = unicodedata.normalize("NFC", text.replace("\xa0", " "))
    try:
        return list(yaml.compose_all(text, yaml.BaseLoader))
    except yaml.MarkedYAMLError:
        # YAML refuses tabs. As indentation they have a clear meaning only where no line has spaces instead.
        mixed = re.search(r"(?m)^\t* +[^\s#]", text) and re.search(r"(?m)^ *\t\s*[^\s#]", text)
        if mixed:
            raise
        return list(yaml.compose_all(text.replace("\t", " "), yaml.BaseLoader))


class _Builder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_nodes = 0

    def build(self, node: yaml.Node) -> Any:
        self.n_nodes += 1
        if self.n_nodes > _MAX_NODES:
            raise InputError(self.path, "its aliases expand to too many values", "Write the values out.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            if node.style:
                return node.value
            return None if node.value.strip().lower() in _BLANK else Unquoted(node.value.strip())
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, value = str(key_node.value).strip(), self.build(value_node)
            if key == "<<":
                for part in reversed(as_list(value)):
                    merged |= part if isinstance(part, dict) else {}
            elif own.setdefault(key, value) != value:
                cause = f"line {key_node.start_mark.line + 1} gives {key} a second, different value"
                raise InputError(self.path, cause, "Keep one of them.")
        return merged | own


def as_list(value: Any) -> list[Any]:
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if item is not None]


def typed(value: Any) -> Any:
    """Numbers and flags as Python's own. An id such as 0123 or 171029_171110 stays text."""
    if isinstance(value, list):
        return [typed(item) for item in value]
    if isinstance(value, dict):
        return {typed(Unquoted(key)): typed(item) for key, item in value.items()}
    if not isinstance(value, Unquoted):
        return value
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]*)", value):
        return int(value)
    if re.fullmatch(
        r"[-+]?(((0|[1-9][0-9]*)\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[1-9][eE][-+][0-9]+)", value
    ):
        return float(value)
    return _FLAGS.get(value.lower(), str(value))


def as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {as_text(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return ", ".join(as_text(item) for item in as_list(value))
    return str(value).strip()


@dataclass(frozen=True)
class Fields:
    """The keys of one file. A value that is not of the kind asked for is an error naming file and key."""

    path: Path
    values: dict[str, Any]

    @classmethod
    def read(cls, path: Path, notes: list[str]) -> Fields:
        """Keys are taken in any case, and with spaces or hyphens for underscores."""
        values: dict[str, Any] = {}
        for typed_key, value in load_mapping(path, notes).items():
            key = re.sub(r"[\s-]+", "_", typed_key.lower())
            if values.setdefault(key, value) != value:
                raise InputError(path, f"{key} is given twice, with different values", "Keep one of them.")
        return cls(path, values)

    def wrong(self, key: str, expected: str, example: object) -> InputError:
        cause = f"{key} is {as_text(self.values[key])[:80]!r}, which is not {expected}"
        return InputError(self.path, cause, f"Write it like `{key}: {example}`.")

    def text(self, key: str) -> str | None:
        text = as_text(as_list(self.values.get(key)))
        return None if text.lower() in ("", "none") else text

    def texts(self, key: str) -> list[str]:
        return [as_text(item) for item in as_list(self.values.get(key))] if self.text(key) else []

    def number(self, key: str, unit: str = "", positive: bool = True) -> float | None:
        if (text := self.text(key)) is None:
            return None
        number = to_number(text.lower().removesuffix(unit.lower()))
        if number is None or positive and number <= 0:
            raise self.wrong(key, "a number above 0" if positive else "a number", 8.5)
        return number

    def integers(self, key: str) -> list[int]:
        numbers = [to_number(text) for text in self.texts(key)]
        if any(number is None or not number.is_integer() for number in numbers):
            raise self.wrong(key, "a whole number or a list of them", 1)
        return [int(number) for number in numbers if number is not None]

    def integer(self, key: str) -> int | None:
        numbers = self.integers(key)
        if len(numbers) > 1:
            raise self.wrong(key, "one whole number", 1)
        return numbers[0] if numbers else None

    def flag(self, key: str, default: bool = False) -> bool:
        if (text := self.text(key)) is None:
            return default
        flag = (_FLAGS | {"1": True, "0": False}).get(text.lower())
        if flag is None:
            raise self.wrong(key, "true or false", "true")
        return flag

    def time(self, key: str) -> datetime.datetime | None:
        if (text := self.text(key)) is None:
            return None
        time = _to_time(" ".join(text.split()))
        if time is None:
            raise self.wrong(key, "a date as month/day/year or ISO 8601", "2018-02-27 14:30:00")
        return time


def to_number(text: str) -> float | None:
    text = text.strip().replace("\u2212", "-")
    if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return None
    return float(text) if math.isfinite(float(text)) else None


def _to_time(text: str) -> datetime.datetime | None:
    if re.match(r"[0-9]{4}", text):
        iso = re.sub(r" ?(UTC|Z)$", "Z", text.replace("/", "-"))
        iso = re.sub(r"(?<=[- T])(?=[0-9](?![0-9]))", "0", re.sub(r" (?=[-+][0-9:]+$)", "", iso))
        try:
            return datetime.datetime.fromisoformat(iso)
        except ValueError:
            return None
    return parse_time(text, _MONTH_FIRST)
