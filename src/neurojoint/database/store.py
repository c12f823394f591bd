"""The array store: a folder or an S3 bucket of .npy files that are written once and never changed.

Each database has its own folder in the store, named by the database's id. Each write (one ingest, one
job) has its own batch folder below that, and holds the lock `batch/<name>` until its rows are committed.
"""

from __future__ import annotations

import io
import math
import os
import secrets
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from datajoint.builtin_codecs.npy import NpyRef
from datajoint.storage import StorageBackend

from neurojoint.durable import sync_path
from neurojoint.errors import NeurojointError
from neurojoint.records import LazyArray

STORE_NAME = "arrays"  # as in <npy@arrays>
BATCHES = "batches"
_MARKER = "neurojoint-store"


class Store:
    def __init__(self, location: str, database_id: str) -> None:
        self.location = location
        self.folder: Path | None = None  # None on S3
        self.spec: dict[str, Any]
        if location.startswith("s3://"):
            url = urlsplit(location)
            self.spec = {
                "protocol": "s3",
                "endpoint": os.environ.get("AWS_ENDPOINT_URL", "https://s3.amazonaws.com"),
                "bucket": url.netloc,
                "location": f"{url.path.strip('/')}/{database_id}".lstrip("/"),
            }
        else:
            self.folder = Path(location) / database_id
            self.spec = {"protocol": "file", "location": str(self.folder)}

    def create(self) -> None:
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        StorageBackend(self.spec).put_buffer(b"The arrays of one neurojoint database.\n", _MARKER)
        if self.folder:
            for path in (self.folder / _MARKER, self.folder, self.folder.parent):
                sync_path(path)

    @cached_property
    def backend(self) -> StorageBackend:
        """Checked on first use, so that arrays never go to an unmounted or mistyped place."""
        backend = StorageBackend(self.spec) if self.folder is None or os.path.isdir(self.folder) else None
        if backend is None or not backend.exists(_MARKER):
            raise NeurojointError(
                f"{self.location}: this database's arrays are not there, or you may not read them. "
                "Mount the store, or set NEUROJOINT_STORE to where this machine sees it."
            )
        return backend

    def reference(self, stored: dict[str, Any]) -> NpyRef:
        return ArrayRef(stored, self)


class ArrayRef(NpyRef):
    """DataJoint's lazy array, except that slices read only what they need."""

    def __init__(self, stored: dict[str, Any], store: Store) -> None:
        self._meta, self._store = stored, store
        self._cached: np.ndarray | None = None

    def load(self, mmap_mode: Any = None) -> np.ndarray:
        if self._cached is not None:
            return self._cached
        backend, folder = self._store.backend, self._store.folder
        try:
            if folder is None:
                with backend.fs.open(backend._full_path(self.path)) as file:
                    array = np.lib.format.read_array(file, allow_pickle=False)
            elif mmap_mode and self.size:
                return np.load(f"{folder}/{self.path}", mmap_mode="c" if mmap_mode == "c" else "r")
            else:
                array = np.load(f"{folder}/{self.path}", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise NeurojointError(
                f"{self._store.location}: the array {self.path} cannot be read ({error}). "
                "If its session was just replaced, fetch it again; otherwise run `neurojoint check`."
            ) from error
        self._cached = array
        return array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.load(), dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        part = self.load(mmap_mode="r")[key]
        return np.array(part) if isinstance(part, np.ndarray) else part

    def __iter__(self) -> Any:
        return iter(self.load())


@dataclass(frozen=True)
class StagedArray:
    """An array file of a batch. Threads may write different rows of it at once."""

    file: str
    data_offset: int
    stored: dict[str, Any]  # what the column holds

    def write(self, first_row: int, rows: np.ndarray) -> None:
        shape, dtype = self.stored["shape"], np.dtype(self.stored["dtype"])
        if list(rows.shape[1:]) != shape[1:] or not 0 <= first_row <= shape[0] - len(rows):
            raise ValueError(f"rows of shape {rows.shape} from {first_row} do not fit an array of {shape}")
        self.write_items(first_row * math.prod(shape[1:]), np.ascontiguousarray(rows, dtype))

    def write_items(self, first_item: int, items: np.ndarray) -> None:
        with open(self.file, "r+b") as file:
            file.seek(self.data_offset + first_item * items.itemsize)
            file.write(items.reshape(-1).view(np.uint8).data)


class Batch:
    """The arrays of one write. Nothing refers to them until `finish` has made them durable."""

    def __init__(self, store: Store) -> None:
        self.name = secrets.token_hex(12)
        self._store = store
        self._path = f"{BATCHES}/{self.name[:2]}/{self.name}"
        self._files: list[str] = []
        self._folder: Path | None = None

    def put(self, array: np.ndarray | LazyArray) -> StagedArray:
        if not isinstance(array, LazyArray):
            return self._new_file(array.shape, array.dtype, content=array)
        staged = self._new_file(array.shape, array.dtype, by_column=array.by_column)
        across = array.shape[:-1] if array.by_column else array.shape[1:]
        written = 0
        for block in array.blocks():
            if (block.shape[:-1] if array.by_column else block.shape[1:]) != tuple(across):
                raise ValueError(f"a block of shape {block.shape} is no slice of an array of {array.shape}")
            items = np.ascontiguousarray(block.T if array.by_column else block, staged.stored["dtype"])
            staged.write_items(written, items)
            written += items.size
        if written != math.prod(array.shape):
            raise ValueError(f"an array of shape {array.shape} came with {written} values")
        return staged

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> StagedArray:
        """An array of zeros, to be filled with `write`."""
        return self._new_file(shape, np.dtype(dtype))

    def _new_file(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        *,
        by_column: bool = False,
        content: np.ndarray | None = None,
    ) -> StagedArray:
        dtype = np.dtype(np.dtype(dtype).newbyteorder("=").str)
        if dtype.hasobject or dtype.kind == "V":
            raise ValueError("only arrays of numbers, booleans or text can be stored")
        shape = tuple(map(int, shape))
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": dtype.str, "fortran_order": by_column, "shape": shape}
        )
        name = f"{len(self._files)}.npy"
        path = f"{self._local_folder()}/{name}"
        self._files.append(path)
        with open(path, "xb") as file:
            file.write(header.getvalue())
            if content is None:
                file.truncate(header.tell() + math.prod(shape) * dtype.itemsize)
            else:
                file.write(np.ascontiguousarray(content, dtype).reshape(-1).view(np.uint8).data)
        stored = {
            "path": f"{self._path}/{name}",
            "store": STORE_NAME,
            "dtype": str(dtype),
            "shape": list(shape),
        }
        return StagedArray(path, header.tell(), stored)

    def _local_folder(self) -> Path:
        if self._folder is None:
            if self._store.backend.protocol == "file" and self._store.folder:
                self._folder = self._store.folder / self._path
                self._folder.mkdir(parents=True)
            else:
                self._folder = Path(tempfile.mkdtemp(prefix="neurojoint-"))
        return self._folder

    def finish(self) -> None:
        if self._folder is None:
            return
        if self._store.folder is None:
            backend = self._store.backend
            targets = [backend._full_path(f"{self._path}/{Path(file).name}") for file in self._files]
            backend.fs.put(self._files, targets)
            shutil.rmtree(self._folder)
            return
        # Flushes that wait together share the disk's commits.
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(sync_path, [*self._files, self._folder, *self._folder.parents[:3]]))

    def discard(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
