"""Finds session objects by their fields, since file and variable names differ between data sets."""

import math
import os
import re
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio import matfile, matheader
from neurojoint.fileio.filearrays import open_hdf5
from neurojoint.ingest.reader import Source

# Not trialStartTimes, which other labs' structs have too.
MARKER_FIELDS = (
    "timeUnitIds",
    "trialTimeUnit",
    "trialTypeMat",
    "trialPropertiesHash",
    "timeSeriesArrayHash",
    "eventSeriesArrayHash",
    "eventSeriesHash",
)
MAX_SESSIONS_PER_FILE = 1000
_HEAD_BYTES = 16_384  # a struct lists its field names before its values
_FORMAT_NAME = re.compile(
    r"data_structure_.*|data_an\d+_.*|data_\d{8}_cell.*|.*_sess+ion|.*_data_struct", re.IGNORECASE
)
_METADATA_FOLDER = "*[mM][eE][tT][aA]*/"
_LEVELS_UP = 4
_METADATA_NAMES = (
    (r"data_structure_(.*)", r"meta_data_\1"),
    (r"data_structure_(.*)", r"metadata_structure_\1"),
    (r"data_(.*)", r"meta_\1"),
    (r"data_(.*)", r"meta_data_\1"),
    (r"(.*)_data", r"\1_meta"),
    (r"(.*)", r"meta_data_\1"),
)


@dataclass(frozen=True, kw_only=True)
class SessionSource(Source):
    index: int = 0  # among the sessions of its file


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    sources: list[Source] = []
    for name in sorted(names):
        path = folder / name
        if not name.lower().endswith(".mat") or name.startswith(".") or path.is_dir():
            continue
        try:
            n_sessions = _count_sessions(path)
        except (InputError, OSError, KeyError, RuntimeError, ValueError, struct.error, zlib.error):
            n_sessions = int(bool(_FORMAT_NAME.fullmatch(path.stem) or _metadata_files(path)))
        if n_sessions > MAX_SESSIONS_PER_FILE:
            n_sessions = 1  # `read` refuses it
        files = (path, *_metadata_files(path)[:1]) if n_sessions else ()
        for index in range(n_sessions):
            session = path.stem if n_sessions == 1 else f"{path.stem}_{index + 1}"
            sources.append(SessionSource(name=session, path=path, files=files, index=index))
    return sources


def _count_sessions(path: Path) -> int:
    return _count_in_hdf5(path) if matfile.is_hdf5(path) else _count_in_v5(path)


def _count_in_hdf5(path: Path) -> int:
    import h5py

    def count(node: Any) -> int:
        if isinstance(node, h5py.Dataset):  # a cell, of which the first element tells
            is_cell = node.dtype == h5py.ref_dtype and node.size and node.ndim == 2
            first = file[node[0, 0]] if is_cell else None
            return node.size if isinstance(first, h5py.Group) and count(first) else 0
        field = next((node[name] for name in MARKER_FIELDS if name in node), None)
        if field is None:
            return 0
        is_array = isinstance(field, h5py.Dataset) and "MATLAB_class" not in field.attrs
        return field.size if is_array and field.dtype == h5py.ref_dtype else 1

    with open_hdf5(path) as file:
        return count(file) or sum(count(file[name]) for name in file if not name.startswith("#"))


def _count_in_v5(path: Path) -> int:
    """Looks at the start of each variable only, so a file that was cut short is still recognised."""
    markers, total = [name.encode() + b"\0" for name in MARKER_FIELDS], 0
    with open(path, "rb") as file:
        order = "<" if file.read(matheader.HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            head = file.read(min(length, _HEAD_BYTES))
            file.seek(length - len(head), os.SEEK_CUR)
            if kind == matheader.MI_COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEAD_BYTES)[8:]
            elif kind != matheader.MI_MATRIX:
                break
            if any(marker in head for marker in markers):
                total += math.prod(struct.unpack_from(order + "II", head, 24))  # its two dimensions
    try:
        fields_are_variables = not set(MARKER_FIELDS).isdisjoint(matfile.variable_names(path))
    except InputError:
        if total:
            return total
        raise
    return 1 if fields_are_variables else total


def _metadata_files(path: Path) -> list[Path]:
    """Beside the data file, or in a folder named like "metadata" in or above the file's own."""
    stems = [match.expand(new) for old, new in _METADATA_NAMES if (match := re.fullmatch(old, path.stem))]
    folders = [path.parent]
    for parent in (path.parent, Path(os.path.abspath(path.parent)).parent):
        folders += sorted(parent.glob(_METADATA_FOLDER))
    if re.search(r"\d{4}", path.stem):  # a name that tells the session can be trusted from further away
        for above in Path(os.path.abspath(path)).parents[1:_LEVELS_UP]:
            folders += [
                above,
                *sorted(above.glob(_METADATA_FOLDER)),
                *sorted(above.glob(_METADATA_FOLDER + "*/")),
            ]
    candidates = (folder / f"{stem}{path.suffix}" for folder in folders for stem in stems)
    return [candidate for candidate in candidates if os.path.isfile(candidate)]


def referenced_path(name: str, folder: Path) -> Path:
    """A raw file that the session object names. Bare names are looked for one folder down, too."""
    path = Path(name.replace("\\", "/"))
    if path.is_absolute() or PureWindowsPath(name).drive:
        return path
    if os.path.exists(folder / path) or len(path.parts) > 1:
        return folder / path
    below = (child / path for child in sorted(folder.glob("*/")))
    return next((found for found in below if os.path.exists(found)), folder / path)
