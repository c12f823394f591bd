"""NWB in hdmf-zarr's layouts, mirrored in a temporary HDF5 file so that one reader serves both."""

import json
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.zarrstore import ZarrArray, describe
from neurojoint.ingest.readers.nwb import hdf

_OWN_ATTRIBUTES = (
    *("zarr_dtype", "zarr_link", "_DTYPE", "_LINKS", "_REFERENCE_FIELDS", "_ARRAY_DIMENSIONS", "_SCALAR"),
    "dimension_labels",
)
# The reader takes the samples of these from their origin, or not at all.
_HEAVY = ("ElectricalSeries", "SpikeEventSeries", "ImageSeries", "TwoPhotonSeries", "OnePhotonSeries")
_NEVER_BLANK = ("spike_times", "timestamps", "stop_time", "obs_intervals")
_DAMAGE = (ValueError, KeyError, TypeError, RuntimeError, FileNotFoundError, EOFError, pickle.UnpicklingError)
_FETCH_AGAIN = "Copy or download the whole folder again."


@contextmanager
def mirrored(store: Path, notes: list[str]) -> Iterator[h5py.File]:
    if find_spec("zarr") is None:
        raise InputError(
            store, "it is NWB stored as Zarr", "Install the extra: pip install 'neurojoint[zarr]'."
        )
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "mirror.h5"), "w") as file:
        mirror = _Mirror(store, file, notes)
        try:
            mirror.copy_group(store, file)
            mirror.resolve_references()
        except _DAMAGE as error:
            raise InputError(store, f"it cannot be read as Zarr ({error})", _FETCH_AGAIN) from error
        yield file


class _Mirror:
    def __init__(self, store: Path, file: h5py.File, notes: list[str]) -> None:
        self._store, self._file, self._notes = store, file, notes
        self._attributes: list[tuple[h5py.HLObject, str, str]] = []
        self._columns: list[tuple[h5py.Dataset, np.ndarray]] = []

    def copy_group(self, folder: Path, group: h5py.Group) -> None:
        attributes = describe(folder)[1]
        self._copy_attributes(attributes, group, self._store)
        for link in attributes.get("_LINKS", attributes.get("zarr_link", ())):
            is_own = Path(link.get("source") or ".").name in ("", self._store.name)
            outside = h5py.ExternalLink(str(self._store / (link.get("source") or ".")), link["path"])
            group[link["name"]] = h5py.SoftLink(link["path"]) if is_own else outside
        for child in sorted(folder.iterdir()):
            kind, own = describe(child)
            if kind == "group" and not child.is_symlink():
                self.copy_group(child, group.create_group(child.name))
            elif kind == "array":
                try:
                    self._copy_attributes(own, self._copy_array(child, group, own), child)
                except _DAMAGE as error:
                    group.pop(child.name, None)
                    self._leave_out(child, f"it cannot be read ({error})")
            elif child.is_dir() and not child.name.startswith("."):
                self._leave_out(child, "it is a link, or has no Zarr metadata")

    def resolve_references(self) -> None:
        for item, name, path in self._attributes:
            if path in self._file:
                item.attrs[name] = self._file[path].ref
        for dataset, paths in self._columns:
            targets = {path: self._file[path].ref for path in set(paths.flat) if path and path in self._file}
            for index, path in np.ndenumerate(paths):
                if path in targets:
                    dataset[index] = targets[path]

    def _leave_out(self, folder: Path, reason: str) -> None:
        path = f"/{folder.relative_to(self._store).as_posix()}"
        # Without one of these, what is left would be misread.
        if folder.name in (*_NEVER_BLANK, "channel_conversion", "invalid_times") or folder.name.endswith(
            "_index"
        ):
            raise InputError(self._store, f"{path} is needed, but {reason}", _FETCH_AGAIN)
        self._notes.append(f"{path} was left out: {reason}.")

    def _copy_array(self, folder: Path, group: h5py.Group, attributes: dict[str, Any]) -> h5py.Dataset:
        array, name = ZarrArray(folder), folder.name
        stated = attributes.get("_DTYPE", attributes.get("zarr_dtype"))
        if attributes.get("_REFERENCE_FIELDS") or isinstance(stated, list) and array.dtype == object:
            # Rows that point into other series, which the reader leaves out.
            return group.create_dataset(name, array.shape, [("target", h5py.string_dtype())])
        if stated in ("object", "object_reference"):
            dataset = group.create_dataset(name, array.shape, h5py.ref_dtype)
            self._columns.append((dataset, np.vectorize(_path_of, otypes=[object])(array[...])))
            return dataset
        if array.dtype.kind in "OTUS":
            return group.create_dataset(name, data=_storable(array[...].tolist()))
        self._check_chunks(folder, array)
        dtype: Any = array.dtype
        if dtype.names:
            dtype = np.dtype(
                [
                    (part, h5py.string_dtype() if dtype[part].kind == "U" else dtype[part])
                    for part in dtype.names
                ]
            )
        if hdf.n_bytes(array) <= 1 << 20:
            return group.create_dataset(name, data=array[...].astype(dtype))
        dataset = group.create_dataset(name, array.shape, dtype, chunks=True, compression="lzf")
        if not (name == "data" and group.attrs.get("neurodata_type") in _HEAVY or name == "waveforms"):
            first = 0
            for block in hdf.blocks(array):
                dataset[first : first + len(block)] = block.astype(dtype, copy=False)
                first += len(block)
        return dataset

    def _check_chunks(self, folder: Path, array: ZarrArray) -> None:
        """Format 3 spares a chunk that holds only the fill value, as small arrays often do."""
        if not (absent := array.n_absent_chunks()):
            return
        if array.size > 1 and (folder.name in _NEVER_BLANK or folder.name == "spike_times_index"):
            raise ValueError(f"{absent} of its chunks are missing")
        is_measured = folder.name in ("data", "start_time") and array.size > 1
        if array.is_format_2 or array.shape != array.chunks or is_measured:
            self._notes.append(
                f"{absent} chunk(s) of /{folder.relative_to(self._store).as_posix()} are absent and were "
                "read as its fill value. That is wrong if the folder was copied only in part."
            )

    def _copy_attributes(self, attributes: dict[str, Any], item: h5py.HLObject, origin: Path) -> None:
        item.attrs[hdf.ZARR_ORIGIN] = str(origin)
        for name, value in attributes.items():
            if isinstance(value, dict) and value.keys() & {"_REFERENCE", "zarr_dtype"}:
                self._attributes.append((item, name, _path_of(value.get("_REFERENCE") or value["value"])))
            elif name not in _OWN_ATTRIBUTES and value is not None:
                is_number = name in ("conversion", "offset", "rate", "resolution") and isinstance(value, str)
                item.attrs[name] = (
                    float(value) if is_number and value in ("NaN", "Infinity") else _storable(value)
                )


def _path_of(reference: Any) -> str:
    return reference.get("path", "") if isinstance(reference, dict) else str(reference)


def _storable(value: Any) -> np.ndarray:
    """Numbers as they are, and all else as text."""
    cells = np.array(value, dtype=object)
    if cells.size and all(isinstance(cell, bool | int | float | np.number) for cell in cells.flat):
        return np.array(value)
    texts = [cell if isinstance(cell, str | bytes) else json.dumps(cell, default=str) for cell in cells.flat]
    return np.array(texts, dtype=h5py.string_dtype()).reshape(cells.shape)
