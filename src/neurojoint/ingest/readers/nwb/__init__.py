"""NWB 2 files, CICADA's included. They are read with h5py, which opens files that pynwb rejects."""

from collections.abc import Sequence
from pathlib import Path

from neurojoint.ingest.reader import Options, Source
from neurojoint.records import Session

_ZARR_MARKERS = (".zgroup", "zarr.json")
# These stand for the folder: they have the file's own id and, where consolidated, every array's shape.
_ZARR_METADATA = (*_ZARR_MARKERS, ".zattrs", ".zmetadata")


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    sources = []
    for name in sorted(names):
        suffix = next((end for end in (".nwb", ".nwb.zarr") if name.lower().endswith(end)), None)
        if suffix is None or name.startswith("."):
            continue
        path, stem = folder / name, name[: -len(suffix)]
        if not path.is_dir():
            sources.append(Source(name=stem, path=path, files=(path,)))
        elif any((path / marker).is_file() for marker in _ZARR_MARKERS):
            files = tuple(path / name for name in _ZARR_METADATA if (path / name).is_file())
            sources.append(Source(name=stem, path=path, files=files, folders=(path,)))
    return sources


def read(source: Source, options: Options) -> Session:
    from neurojoint.ingest.readers.nwb.session import read_session

    return read_session(source.path, source.name, options)
