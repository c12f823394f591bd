"""Which files of a folder belong to the session, and what each one holds."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.ingest.reader import Source

BEHAVIOR, TETRODE, ENSEMBLE, ORIENTATION = "behavMatrix", "statMatrix", "ensembleMatrix", "orientMatrix"
SUMMARIES = {TETRODE: "unitSummary", ENSEMBLE: "ensembleUnitSummaries"}
_MATRICES = (BEHAVIOR, TETRODE, ENSEMBLE, ORIENTATION)
_FORMAT_NAME = re.compile(r"(_SM|(Behavior|Ensemble|Orientation)Matrix)\.mat$", re.IGNORECASE)
_TETRODE_NAME = re.compile(r"(?<![a-z])(T|tet|tetrode)_?\d+\.mat$", re.IGNORECASE)


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    candidates = [
        folder / name
        for name in sorted(names)
        if name.lower().endswith(".mat") and not name.startswith(".") and not (folder / name).is_dir()
    ]
    files, found = [], False
    for path in candidates:
        try:
            holds_matrix = not set(_MATRICES).isdisjoint(matfile.variable_names(path))
        except InputError:
            files.append(path)
            found |= bool(_FORMAT_NAME.search(path.name))
        else:
            files += [path] if holds_matrix else []
            found |= holds_matrix
    if not found:
        return []
    logs = tuple(folder / name for name in sorted(names) if "smcreationlog" in name.lower())
    name = Path(os.path.abspath(folder)).name
    return [Source(name=name, path=folder, files=tuple(files), raw_files=logs)]


def files_by_matrix(source: Source, notes: list[str]) -> dict[str, list[Path]]:
    """The files that hold each of the four matrices, whatever their names."""
    found: dict[str, list[Path]] = {matrix: [] for matrix in _MATRICES}
    for path in source.files:
        try:
            variables = matfile.variable_names(path)
        except InputError as error:
            if _named_like_the_session(path, source):
                raise
            notes.append(f"{path.name} was left out: {error.cause}.")
            continue
        held = [matrix for matrix in _MATRICES if matrix in variables]
        for matrix in held:
            found[matrix].append(path)
        known = {name for matrix in held for name in (matrix, matrix + "ColIDs", SUMMARIES.get(matrix))}
        if others := [name for name in variables if name not in known]:
            notes.append(
                f"Variables of {path.name} that are not matrices were left out: {', '.join(others)}."
            )
    for matrix in (BEHAVIOR, ENSEMBLE, ORIENTATION):
        if len(found[matrix]) > 1:
            cause = f"{found[matrix][0].name} and {found[matrix][1].name} both hold a {matrix}"
            raise InputError(source.path, cause, "Keep each session in a folder of its own, with one copy.")
    return found


def _named_like_the_session(path: Path, source: Source) -> bool:
    prefix = path.stem.rpartition("_")[0]
    shares_prefix = bool(prefix) and any(
        other != path and other.name.startswith(prefix + "_") for other in source.files
    )
    return shares_prefix or bool(_FORMAT_NAME.search(path.name) or _TETRODE_NAME.search(path.name))
