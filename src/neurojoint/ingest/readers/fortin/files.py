"""Which files of a folder belong to the session, and what each one holds."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed, visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers.common import SessionBuilder

BEHAVIOR, TETRODE, ENSEMBLE, ORIENTATION = "behavMatrix", "statMatrix", "ensembleMatrix", "orientMatrix"
SUMMARIES = {TETRODE: "unitSummary", ENSEMBLE: "ensembleUnitSummaries"}
_MATRICES = (BEHAVIOR, TETRODE, ENSEMBLE, ORIENTATION)
_FORMAT_NAME = re.compile(r"(_SM|(Behavior|Ensemble|Orientation)Matrix)\.mat$", re.IGNORECASE)
_BARE_NAME = re.compile(r"((T|tet|tetrode)_?\d+(_SM)?|[a-z]+Matrix)\.mat", re.IGNORECASE)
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
    copies = tuple(folder / name for name in sorted(names) if _holds_copies(folder / name, files))
    name = Path(os.path.abspath(folder)).name
    return [Source(name=name, path=folder, files=tuple(files), raw_files=logs, folders=copies)]


def _holds_copies(folder: Path, files: list[Path]) -> bool:
    """Whether a sub-folder's matrices are all named after the session's own files, and so no session."""
    stems = {re.sub(r"_SM$", "", path.stem, flags=re.IGNORECASE) for path in files}
    own = re.compile(f"({'|'.join(map(re.escape, stems))})(?![0-9]).*")
    names = [
        name for name in visible_names(folder) if _FORMAT_NAME.search(name) or _TETRODE_NAME.search(name)
    ]
    # Names without a prefix are the same in every session, so there the sizes must agree too.
    sizes = {path.name: path.stat().st_size for path in files if path.exists()} if names else {}
    return bool(names) and all(
        own.fullmatch(name)
        and (
            not _BARE_NAME.fullmatch(name)
            or (folder / name).exists()
            and sizes.get(name) == (folder / name).stat().st_size
        )
        for name in names
    )


def files_by_matrix(source: Source, reading: SessionBuilder) -> dict[str, list[Path]]:
    """The files that hold each of the four matrices, whatever their names."""
    found: dict[str, list[Path]] = {matrix: [] for matrix in _MATRICES}
    for path in source.files:
        variables: list[str] = []
        with reading.part("a file"):
            variables = matfile.variable_names(path)
        held = [matrix for matrix in _MATRICES if matrix in variables]
        for matrix in held:
            found[matrix].append(path)
        known = {name for matrix in held for name in (matrix, matrix + "ColIDs", SUMMARIES.get(matrix))}
        if others := [name for name in variables if name not in known]:
            reading.note(
                f"Variables of {path.name} that are not matrices were left out: {', '.join(others)}."
            )
    if source.folders:
        names = listed(folder.name for folder in source.folders)
        reading.note(f"Folders with copies of the session's files were left out: {names}.")
    return found
