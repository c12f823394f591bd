"""DeepLabCut's results for one video, as HDF5 or CSV. Lightning Pose writes the same tables."""

import io
import pickle
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.filearrays import open_hdf5
from neurojoint.fileio.textfiles import decode_head, read_text
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.frame_times import times_beside
from neurojoint.ingest.readers.pose.session import Poses, Track, pose_session
from neurojoint.records import Session

_HEADER = re.compile(r"""\W{0,3}scorer["' ]*([,;\t])""", re.IGNORECASE)
_BLANK_LINE = re.compile(r"^[ \t,;]*\n", re.MULTILINE)
_MODEL = re.compile(r"(DLC|DeepCut)_.*")
_REMEDY = "Use the file as DeepLabCut wrote it, or analyse the video again."
_USUAL_LIKELIHOOD = 0.6  # DeepLabCut's own pcutoff
Table = tuple[list[tuple[str, ...]], np.ndarray, np.ndarray]  # each column's names, frame numbers, values


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    found: dict[str, list[Path]] = {}
    for name in sorted(names, reverse=True):  # .h5 before .csv, which has the same values
        # CollectedData holds the frames that were labelled for training.
        is_result = name.lower().endswith((".h5", ".csv")) and not name.startswith(
            ("CollectedData", "machinelabels")
        )
        if is_result and _is_table(path := folder / name):
            found.setdefault(path.stem, []).append(path)
    is_alone = len(set(map(_video, found))) == 1
    return [
        Source(
            name=stem,
            path=paths[0],
            files=(*paths, *times_beside(folder, names, _video(stem), is_alone=is_alone)),
        )
        for stem, paths in sorted(found.items())
    ]


def _video(stem: str) -> str:
    return _MODEL.sub("", stem).rstrip("_") or stem


def _is_table(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".csv":
            return bool(_HEADER.match(decode_head(path)))
        with open_hdf5(path) as file:
            return _frame(file) is not None
    except OSError:
        return path.suffix == ".h5" and bool(_MODEL.search(path.stem))


def _frame(file: Any) -> Any:
    for group in filter(None, map(file.get, list(file)[:8])):
        names = [group.attrs.get(f"axis0_name{level}") for level in range(4)]
        names += [
            getattr(group.get(f"axis0_level{level}"), "attrs", {}).get("name")
            for level in range(4)
            if hasattr(group, "keys")
        ]
        if "pandas_type" in group.attrs and "bodyparts" in str([group.attrs.get("info"), names]):
            return group
    return None


def read(source: Source, options: Options) -> Session:
    path = source.path
    notes: list[str] = []
    try:
        columns, frames, values = (
            _from_csv(path, notes) if path.suffix.lower() == ".csv" else _from_hdf5(path)
        )
        frames = frames.astype(np.int64)
        if len(frames) and (
            frames[0] < 0 or (np.diff(frames) <= 0).any() or frames[-1] > 1000 * len(frames) + 1e6
        ):
            raise ValueError("its frame numbers do not count upward")
        if {len(names) for names in columns} - {3, 4} or values.shape != (len(frames), len(columns)):
            raise ValueError("its columns are not body parts")
    except (OSError, ValueError, KeyError, IndexError, TypeError, pickle.UnpicklingError) as error:
        raise InputError(path, f"it is cut off or is not DeepLabCut's table ({error})", _REMEDY) from error
    first, n_frames = (int(frames[0]), int(frames[-1]) + 1) if len(frames) else (0, 0)
    axes = ["x", "y", *["z"] * any(names[-1] == "z" for names in columns), "likelihood"]
    if others := sorted({names[-1] for names in columns} - set(axes)):
        notes.append(f"Columns of other kinds were left out: {', '.join(others)}.")
    tracks = []
    for individual in dict.fromkeys(names[1:-2] for names in columns):
        own = {names[-2:]: place for place, names in enumerate(columns) if names[1:-2] == individual}
        parts = list(dict.fromkeys(part for part, _ in own))
        points = np.full((n_frames - first, len(parts), len(axes)), np.nan)
        for (part, axis), place in own.items():
            if axis in axes:
                points[frames - first, parts.index(part), axes.index(axis)] = values[:, place]
        name = individual[0] if individual else None
        # "single" holds the landmarks that belong to no animal.
        tracks.append(
            Track(name=name, parts=parts, first_frame=first, points=points, is_animal=name != "single")
        )
    poses = Poses(
        video=_video(source.name),
        n_frames=n_frames,
        tracks=tracks,
        confidence="likelihood",
        usual_confidence=_USUAL_LIKELIHOOD,
        properties={"scorer": columns[0][0]} if columns else {},
        notes=notes,
    )
    return pose_session(source, options, poses)


def _from_csv(path: Path, notes: list[str]) -> Table:
    import pandas as pd

    text = _BLANK_LINE.sub("", read_text(path, notes, may_be_huge=True))
    separator = match[1] if (match := _HEADER.match(text)) else ","
    options = {"sep": separator, "header": None, "skipinitialspace": True}
    head = pd.read_csv(io.StringIO(text[: 2**22]), nrows=4, dtype=str, keep_default_na=False, **options)
    head = head.map(str.strip)
    if "coords" not in (labels := head[0].str.lower().tolist()):
        raise ValueError("no line of its header begins with coords")
    n_header = labels.index("coords") + 1
    columns = [names for names in head.iloc[:n_header, 1:].T.itertuples(index=False, name=None) if any(names)]
    body = text.split("\n", n_header)[n_header].strip("\n")
    if body.rpartition("\n")[2].count(separator) < len(columns) and body.rpartition("\n")[2].strip(
        separator + " "
    ):
        raise ValueError("its last line is short")
    decimal = "," if separator != "," and "," in body[: 2**16] else "."
    table = pd.read_csv(io.StringIO(body), decimal=decimal, dtype=np.float64, **options)
    values = table.dropna(how="all").to_numpy()
    if not np.array_equal(values[:, 0], np.round(values[:, 0])):
        raise ValueError("its first column is not the frame's number")
    return columns, values[:, 0], values[:, 1 : len(columns) + 1]


class _PlainValues(pickle.Unpickler):
    """pandas pickles the columns' names, and would run whatever else a file puts there."""

    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(f"its columns are named by a {module}.{name}")


def _from_hdf5(path: Path) -> Table:
    with open_hdf5(path) as file:
        group, columns, blocks = _frame(file), [], []
        if group is None:
            raise ValueError("it holds no body parts")
        if "table" in group:
            table = group["table"]
            rows = table[()]
            for name in rows.dtype.names[1:]:
                columns += _PlainValues(io.BytesIO(bytes(table.attrs[f"{name}_kind"]))).load()
                blocks.append(rows[name].reshape(len(rows), -1))
            return [tuple(map(str, names)) for names in columns], rows["index"], np.hstack(blocks)
        for block in (f"block{number}" for number in range(group.attrs["nblocks"])):
            levels = [
                np.char.decode(group[f"{block}_items_level{level}"][()])[
                    group[f"{block}_items_label{level}"][()]
                ].tolist()
                for level in range(group.attrs[f"{block}_items_nlevels"])
            ]
            columns += zip(*levels, strict=True)
            blocks.append(group[f"{block}_values"][()])
        return columns, group["axis1"][()], np.hstack(blocks)
