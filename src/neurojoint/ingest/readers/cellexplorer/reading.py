"""What the parts of the reader share while they fill one session."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import is_vector, whole_numbers
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.cellexplorer import layout
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.spellings import unless_placeholder
from neurojoint.records import Channel, Properties, Session, Unit, flatten_properties

# A field with no table of its own becomes properties, up to these sizes.
MAX_PROPERTY_ELEMENTS = 1_000_000
MAX_PROPERTIES_PER_FIELD = 5_000


class Reading(SessionBuilder):
    """One session's files, and which of them have been read."""

    remedy = layout.FIX_OR_MOVE

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(Session(name=source.name), source.path)
        self.source, self.options = source, options
        self.basename, self.alone = layout.session_basenames(source)
        parts = (layout.classify(path, self.basename) for path in source.files + source.raw_files)
        self.parts = [part for part in parts if part]
        self.used: set[Path] = set()
        self.left_out: list[str] = []
        self.wideband_duration: float | None = None

    def find(self, *kinds: str) -> list[Part]:
        return [part for part in self.parts if part.kind in kinds]

    @contextmanager
    def file(self, part: Part) -> Iterator[None]:
        """A flaw in this file costs only what it holds."""
        self.used.add(part.path)
        with self.part("a file"):
            yield

    def struct(self, part: Part, *names: str) -> dict[str, Any]:
        """The struct that a container file holds. The file's other variables become properties."""
        self.used.add(part.path)
        stored = matfile.load(part.path)
        self.note(*matfile.unread_objects(part.path, stored))
        variables = _without_boxed_matrices(stored)
        structs = {name: value for name, value in variables.items() if _is_struct(value)}
        wanted = [_normalized(name) for name in (part.name, *names, part.kind)]
        named = [name for want in wanted for name in structs if _normalized(name) == want]
        candidates = named[:1] or [name for name in structs if name != "ans"] or list(structs)
        if len(candidates) != 1:
            return self._fields_as_variables(part, variables, candidates)
        struct = variables.pop(candidates[0])
        variables.pop("ans", None)
        self.keep(part.name, variables)
        return struct if isinstance(struct, dict) else _struct_of_cells(struct)

    @staticmethod
    def _fields_as_variables(part: Part, variables: dict[str, Any], structs: list[str]) -> dict[str, Any]:
        """MATLAB's `save -struct` writes each field as a variable."""
        if variables.keys() & {"timestamps", "times", "ints", "general", "extracellular", "UID"}:
            return variables
        held = f"several structs ({listed(structs)}), none named" if structs else "no struct named"
        raise damaged(part.path, f"it holds {held} {part.name}")

    def properties(self, fields: dict[str, Any], where: str, prefix: str = "") -> Properties:
        """Fields as flat properties. `where` names their file or container in the note on those left out."""
        flat: Properties = {}
        for key, value in fields.items():
            name = f"{prefix}.{key}" if prefix else key
            if type(value) is float and not math.isnan(value):  # the short way for most cell metrics
                flat[name] = value
                continue
            lost: list[str] = []
            found = flatten_properties(_tidy(value, key), name, lost)
            if len(found) > MAX_PROPERTIES_PER_FIELD:
                found, lost = {}, [name]
            flat |= found
            self.left_out += [item if prefix else f"{where}.{item}" for item in lost]
        return flat

    def keep(self, prefix: str, fields: dict[str, Any]) -> None:
        """Stores fields that have no other place as properties of the session."""
        self.session.properties |= self.properties(fields, "session", prefix)

    def deal_out(self, name: str, struct: dict[str, Any], records: Sequence[Channel | Unit]) -> None:
        """Fields with an entry for each record become its properties, and the others the session's."""
        rows, shared = split_rows(struct, len(records))
        for record, row in zip(records, rows, strict=True):
            record.properties |= self.properties(row, name, prefix=name)
        self.keep(name, shared)

    def locate(self, written: str) -> Path:
        """The path that a file names, perhaps as another machine saw it. It need not exist."""
        path = self.path / written.replace("\\", "/")
        beside = self.path / PureWindowsPath(written).name
        foreign = bool(PureWindowsPath(written).anchor)
        return beside if foreign and (beside.exists() or not path.exists()) else path


def known_text(value: Any) -> str | None:
    """Text that is more than the template's placeholder."""
    return unless_placeholder(matfile.text(value))


def channel_index(struct: Any, name: str) -> int | None:
    """A channel from 0. The field `name` counts from 0; its twin that ends in 1 counts from 1, and wins."""
    for spelling, first in ((f"{name}1", 1), (name, 0)):
        if len(numbers := whole_numbers(matfile.field(struct, spelling))) == 1:
            return numbers[0] - first
    return None


def is_boxed(value: Any) -> bool:
    """Whether this is a cell of single numbers, as SciPy saves an object array of equally long rows."""
    return isinstance(value, matfile.Cell) and len(value) > 1 and all(is_vector(item, 1) for item in value)


def split_rows(
    fields: dict[str, Any], count: int, *, rows_first: bool = False
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """A dict for each of `count` units or channels, of the fields with an entry each; and the others.

    An array that fits both ways is split along its last axis, as cell_metrics has it, unless `rows_first`.
    """
    rows: list[dict[str, Any]] = [{} for _ in range(count)]
    shared = {}
    for name, value in fields.items():
        if isinstance(value, dict) and name.lower() not in ("processinginfo", "detectorinfo", "params"):
            nested_rows, shared[name] = split_rows(value, count, rows_first=rows_first)
            for row, nested in zip(rows, nested_rows, strict=True):
                row.update({f"{name}.{key}": item for key, item in nested.items()})
        elif (entries := _entries(value, count, rows_first)) is None:
            shared[name] = value
        else:
            for row, entry in zip(rows, entries, strict=True):
                row[name] = entry
    return rows, shared


def _entries(value: Any, count: int, rows_first: bool) -> list[Any] | None:
    if count == 1 and is_boxed(value):
        return [matfile.vector(value)]
    if isinstance(value, list):
        return value if len(value) == count else None
    if isinstance(value, str):
        return [value] if count == 1 else None
    if not matfile.is_numeric(value) or not value.size:
        return None
    if is_vector(value, count):
        return value.ravel().tolist()
    if value.shape[-1] == count and not (rows_first and len(value) == count):
        return list(np.moveaxis(value, -1, 0))
    return list(value) if len(value) == count else None


def _normalized(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _is_struct(value: Any) -> bool:
    return isinstance(value, dict | matfile.StructArray)


def _without_boxed_matrices(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_boxed_matrices(item) for name, item in value.items()}
    if isinstance(value, matfile.Cell) and len(value) not in value.shape and is_boxed(value):
        return matfile.vector(value).reshape(value.shape, order="F")
    return value


def _struct_of_cells(structs: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: [struct[name] for struct in structs] for name in structs[0]} if structs else {}


def _tidy(value: Any, name: str) -> Any:
    """Drops MATLAB's extra axes, and turns day numbers into dates."""
    if isinstance(value, dict):
        return {key: _tidy(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [_tidy(item, name) for item in value]
    if not isinstance(value, np.ndarray):
        return value
    if value.size > MAX_PROPERTY_ELEMENTS or value.dtype.kind == "c":
        return matfile.Opaque("array")
    if value.size != 1:
        return value.ravel() if value.size in value.shape else value
    is_date = name.lower().endswith("date") and 700_000 < value.item() < 800_000
    return matfile.from_datenum(float(value.item())) if is_date else value.item()
