"""The lab's hash tables, and what is shared by everything that reads them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.svoboda.files import referenced_path
from neurojoint.records import Properties, RawFile, flatten_properties

MAX_PROPERTIES = 5000  # from one field that has no place of its own


@dataclass(frozen=True)
class Entry:
    key: str
    value: Any
    description: str | None = None


class Reading(SessionBuilder):
    remedy = "Correct the session object, or export it again."

    def properties(self, value: Any, name: str = "") -> Properties:
        """Any MATLAB value as flat properties, with a note for what has no stored form."""
        left_out: list[str] = []
        flat = flatten_properties(plain(value), name, left_out)
        flat |= descriptions(value, name)
        if len(flat) > MAX_PROPERTIES:
            self.note(f"{name or 'Metadata'} was left out: it has more than {MAX_PROPERTIES} values.")
            return {}
        if left_out:
            self.note(f"Fields with no stored form were left out: {', '.join(left_out[:10])}.")
        return flat

    def refer_to(self, names: Iterable[str], description: str) -> None:
        self.session.raw_files += [
            RawFile(path=referenced_path(name, self.path.parent), description=description)
            for name in dict.fromkeys(names)
            if name
        ]


def is_hash(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and not {"value", "values"}.isdisjoint(value)
        and ("keyNames" in value or set(value) <= {"keys", "value", "values", "descr", "descrHash"})
    )


def entries(table: Any) -> list[Entry]:
    """A hash's entries in order. A plain struct counts as a hash of its fields."""
    table = single(table)
    if not is_hash(table):
        return [Entry(key, value) for key, value in table.items()] if isinstance(table, dict) else []
    keys = matfile.texts(table.get("keyNames", table.get("keys")))
    values = _one_per_key(matfile.field(table, "value", "values"), len(keys))
    descriptions = _one_per_key(table.get("descr"), len(keys))
    found: dict[str, Entry] = {}
    for index in range(max(len(keys), len(values))):
        key = nth(keys, index) or f"value{index + 1}"
        key = f"{key} ({index + 1})" if key in found else key
        description = " ".join(filter(None, matfile.texts(nth(descriptions, index))))
        found[key] = Entry(key, nth(values, index), description or None)
    return list(found.values())


def _one_per_key(values: Any, n_keys: int) -> list[Any]:
    """Undoes what saving from Python does: one value loses its cell, and equal vectors become a matrix."""
    if matfile.is_numeric(values) and n_keys > 1 and n_keys in values.shape:
        return [row.reshape(1, -1) for row in np.moveaxis(values, values.shape.index(n_keys), 0)]
    if n_keys == 1 and isinstance(values, list) and len(values) > 1:
        return [values]
    return matfile.items(values)


def nth(values: list[Any], index: int) -> Any:
    return values[index] if index < len(values) else None


def plain(value: Any) -> Any:
    """Hashes as dicts, vectors with one axis, and text without its padding, at any depth."""
    value = single(value)
    if isinstance(value, dict):
        return {entry.key: plain(entry.value) for entry in entries(value)}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, str):
        return value.replace("\0", "").strip()
    value = matfile.dense(value)
    return np.squeeze(value) if isinstance(value, np.ndarray) else value


def descriptions(value: Any, name: str) -> Properties:
    """Those of the keys of every hash in a value, as `name.key.descr`. Units are often given only there."""
    value = single(value)
    found: Properties = {}
    if isinstance(value, list):
        children = [
            Entry(str(index), item) for index, item in enumerate(value) if isinstance(item, dict | list)
        ]
    else:
        children = entries(value)
    for entry in children:
        path = f"{name}.{entry.key}" if name else entry.key
        found |= descriptions(entry.value, path) | (
            {f"{path}.descr": entry.description} if entry.description else {}
        )
    return found


def without(struct: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    known = {name.lower() for name in names}
    return {name: value for name, value in struct.items() if name.lower() not in known}


def normalized(name: str) -> str:
    """A name without case or separators: `animal_ID` and `animalID` are both "animalid"."""
    return re.sub(r"[^a-z0-9]", "", name.lower())
