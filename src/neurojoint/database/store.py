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
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import xxhash
from datajoint.builtin_codecs.npy import NpyRef
from datajoint.storage import StorageBackend

from neurojoint.database import s3, sharing
from neurojoint.durable import sync_path
from neurojoint.errors import NeurojointError
from neurojoint.records import LazyArray

STORE_NAME = "arrays"  # as in <npy@arrays>
BATCHES = "batches"
_FLUSHERS = 16
_MARKER = "neurojoint-store"
_MARKER_TEXT = b"The arrays of one neurojoint database.\n"


def checksum_of(file: IO[bytes], copy_to: IO[bytes] | None = None) -> str:
    """What the `checksum` of a stored array is: a hash of its whole file."""
    digest = xxhash.xxh3_64()
    while block := file.read(2**20):
        digest.update(block)
        if copy_to is not None:
            copy_to.write(block)
    return digest.hexdigest()


class Store:
    def __init__(self, location: str, database_id: str) -> None:
        self.location = location
        self.folder: Path | None = None  # None on S3
        self.spec: dict[str, Any]
        if "://" in location:
            self.spec = s3.spec_of(location, database_id)
        else:
            self.folder = Path(location) / database_id
            self.spec = {"protocol": "file", "location": str(self.folder)}

    def create(self) -> None:
        if self.folder is None:
            with s3.explained(self.location):
                StorageBackend(self.spec).put_buffer(_MARKER_TEXT, _MARKER)
            return
        try:
            sharing.make_folder(self.folder)
            if sharing.is_shared(self.folder):
                # Now, so that nobody ever meets one that another user has made but not yet shared.
                for number in range(256):
                    sharing.make_folder(self.folder / BATCHES / f"{number:02x}")
            (self.folder / _MARKER).write_bytes(_MARKER_TEXT)
            sharing.share_file(self.folder / _MARKER)
            for path in (self.folder / _MARKER, self.folder, self.folder.parent):
                sync_path(path)
        except OSError as error:
            raise NeurojointError(
                f"{self.location}: the store cannot be made there ({error.strerror}). "
                "Set NEUROJOINT_STORE to a folder that you may write to."
            ) from error

    @cached_property
    def backend(self) -> StorageBackend:
        """Checked on first use, so that arrays never go to an unmounted or mistyped place."""
        if self.folder is None:
            with s3.explained(self.location), suppress(FileNotFoundError):
                backend = StorageBackend(self.spec)
                backend.fs.cat_file(backend._full_path(_MARKER))  # exists() would hide a refusal
                return backend
        elif os.path.exists(self.folder / _MARKER):
            return StorageBackend(self.spec)
        raise NeurojointError(
            f"{self.location}: this database's arrays are not there, or you may not read them. "
            "Mount the store, or set NEUROJOINT_STORE to where this machine sees it."
        )

    def reference(self, stored: dict[str, Any]) -> NpyRef:
        return ArrayRef(stored, self)


class ArrayRef(NpyRef):
    """DataJoint's lazy array, except that slices read only what they need."""

    def __init__(self, stored: dict[str, Any], store: Store) -> None:
        self._meta, self._store = stored, store
        self._cached: np.ndarray | None = None
        self._download: np.ndarray | None = None  # mapped

    def load(self, mmap_mode: Any = None) -> np.ndarray:
        if self._cached is not None:
            return self._cached
        mode: Any = ("c" if mmap_mode == "c" else "r") if mmap_mode and self.size else None
        if mode == "r" and self._download is not None:
            return self._download
        backend, folder = self._store.backend, self._store.folder
        with self._reading():
            if folder is None:
                array = s3.read_array(backend, self.path, mode)
            elif mode is None and "checksum" in self._meta:
                array = self._read_verified(f"{folder}/{self.path}")
            else:
                array = np.load(f"{folder}/{self.path}", mmap_mode=mode, allow_pickle=False)
        if mode is None:
            self._cached = array
        elif mode == "r" and folder is None:
            self._download = array
        return array

    def _read_verified(self, file: str) -> np.ndarray:
        """The checksum vouches for the header too, which saves parsing it."""
        content = np.empty(self._meta["size"], np.uint8)
        with open(file, "rb") as opened:
            length = opened.readinto(content.data)
        if xxhash.xxh3_64_hexdigest(content[:length].data) != self._meta["checksum"]:
            raise ValueError("it has changed since it was stored")
        offset = len(content) - self.nbytes
        by_column = b"'fortran_order': True" in content[:offset].tobytes()
        return np.ndarray(self.shape, self.dtype, content, offset, order="F" if by_column else "C")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with nullcontext() if self._store.folder else s3.explained(self._store.location):
            try:
                yield
            except (OSError, ValueError, EOFError) as error:
                raise NeurojointError(
                    f"{self._store.location}: the array {self.path} cannot be read ({error}). "
                    "If its session was just replaced, fetch it again; otherwise run `neurojoint check`."
                ) from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.load(), dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        part = self._downloaded_part(key)
        if part is None:
            part = self.load(mmap_mode="r")[key]
        return np.array(part) if isinstance(part, np.ndarray) else part

    def _downloaded_part(self, key: Any) -> Any:
        """From S3, a range of rows needs no more than those. None where that does not apply."""
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        is_at_hand = self._store.folder or self._cached is not None or self._download is not None
        if is_at_hand or not (isinstance(rows, slice) and rows.step in (None, 1) and self.ndim):
            return None
        first, stop, _ = rows.indices(self.shape[0])
        with self._reading():
            block = s3.read_rows(self._store.backend, self.path, first, max(first, stop))
        return None if block is None else block[(slice(None), *rest)]

    def __iter__(self) -> Any:
        return iter(self.load())


@dataclass(frozen=True)
class StagedArray:
    """An array file of a batch. Threads may write different rows of it at once."""

    file: str
    data_offset: int
    stored: dict[str, Any]  # what the column holds, once the batch is finished

    def write(self, first_row: int, rows: np.ndarray) -> None:
        shape, dtype = self.stored["shape"], np.dtype(self.stored["dtype"])
        if list(rows.shape[1:]) != shape[1:] or not 0 <= first_row <= shape[0] - len(rows):
            raise ValueError(f"rows of shape {rows.shape} from {first_row} do not fit an array of {shape}")
        self.write_items(first_row * math.prod(shape[1:]), np.ascontiguousarray(rows, dtype))

    def write_items(self, first_item: int, items: np.ndarray) -> None:
        self.stored.pop("checksum", None)
        with open(self.file, "r+b") as file:
            file.seek(self.data_offset + first_item * items.itemsize)
            file.write(items.reshape(-1).view(np.uint8).data)

    def seal(self) -> None:
        with open(self.file, "rb", buffering=0) as file:
            self.stored["checksum"] = checksum_of(file)


class Batch:
    """The arrays of one write. Nothing refers to them until `finish` has made them durable."""

    def __init__(self, store: Store) -> None:
        self.name = secrets.token_hex(12)
        self._store = store
        self._path = f"{BATCHES}/{self.name[:2]}/{self.name}"
        self._files: list[str] = []
        self._arrays: list[StagedArray] = []
        self._folder: Path | None = None
        self._staging: s3.Staging | None = None
        self._is_shared = False

    def put(self, array: np.ndarray | LazyArray) -> StagedArray:
        if not isinstance(array, LazyArray):
            return self._new_file(array.shape, array.dtype, content=array)
        staged = self._new_file(array.shape, array.dtype, by_column=array.by_column)
        across = array.shape[:-1] if array.by_column else array.shape[1:]
        written = 0
        with open(staged.file, "rb") as file:
            digest = xxhash.xxh3_64(file.read(staged.data_offset))
        for block in array.blocks():
            if (block.shape[:-1] if array.by_column else block.shape[1:]) != tuple(across):
                raise ValueError(f"a block of shape {block.shape} is no slice of an array of {array.shape}")
            items = np.ascontiguousarray(block.T if array.by_column else block, staged.stored["dtype"])
            staged.write_items(written, items)
            digest.update(items.reshape(-1).view(np.uint8).data)
            written += items.size
        if written != math.prod(array.shape):
            raise ValueError(f"an array of shape {array.shape} came with {written} values")
        staged.stored["checksum"] = digest.hexdigest()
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
        size = header.tell() + math.prod(shape) * dtype.itemsize
        stored = {
            "path": f"{self._path}/{name}",
            "store": STORE_NAME,
            "dtype": str(dtype),
            "shape": list(shape),
            "size": size,
        }
        with open(path, "xb") as file:
            file.write(header.getvalue())
            if content is None:
                file.truncate(size)
            else:
                data = np.ascontiguousarray(content, dtype).reshape(-1).view(np.uint8).data
                file.write(data)
                digest = xxhash.xxh3_64(header.getvalue())
                digest.update(data)
                stored["checksum"] = digest.hexdigest()
        if self._is_shared:
            sharing.share_file(path)
        self._arrays.append(StagedArray(path, header.tell(), stored))
        return self._arrays[-1]

    def _local_folder(self) -> Path:
        if self._folder is None:
            if self._store.backend.protocol == "file" and self._store.folder:
                self._folder = self._store.folder / self._path
                sharing.make_folder(self._folder)
                self._is_shared = sharing.is_shared(self._folder)
            else:
                self._staging = s3.Staging()
                self._folder = self._staging.folder
        return self._folder

    def finish(self) -> None:
        if self._folder is None:
            return
        # Arrays that were written in no fixed order are read once more for their checksums.
        unsealed = [array for array in self._arrays if "checksum" not in array.stored]
        if self._store.folder is None:
            for array in unsealed:
                array.seal()
            backend = self._store.backend
            targets = [backend._full_path(f"{self._path}/{Path(file).name}") for file in self._files]
            with s3.explained(self._store.location):
                backend.fs.put(self._files, targets, batch_size=8)  # each holds a part in memory
            self.discard()
            return
        # Flushes that wait together share the disk's commits.
        paths = [*self._files, self._folder, *self._folder.parents[:3]]
        shares = [paths[first::_FLUSHERS] for first in range(min(len(paths), _FLUSHERS))]
        with ThreadPoolExecutor(_FLUSHERS) as pool:
            sealed = pool.map(StagedArray.seal, unsealed)
            list(pool.map(lambda share: list(map(sync_path, share)), shares))
            list(sealed)

    def discard(self) -> None:
        """Removes the local files. What has gone to S3 is left for gc."""
        if self._staging is not None:
            self._staging.remove()
        elif self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
