"""The array store: a folder or an S3 bucket of .npy files that are written once and never changed.

Each database has its own folder in the store, named by the database's id. Each write (one ingest, one
job) has its own batch folder below that, and holds the lock `batch/<name>` until its rows are committed.
"""

from __future__ import annotations

import io
import math
import secrets
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import xxhash
from datajoint.builtin_codecs.npy import NpyRef
from datajoint.storage import StorageBackend

from neurojoint.database import s3, sharing
from neurojoint.database.arrayref import ArrayRef
from neurojoint.errors import NeurojointError
from neurojoint.fileio.durable import sync_path
from neurojoint.records import LazyArray

STORE_NAME = "arrays"  # as in <npy@arrays>
BATCHES = "batches"
_FLUSHERS = 16
MARKER = "neurojoint-store"
_MARKER_TEXT = b"The arrays of one neurojoint database.\n"


def checksum_of(file: IO[bytes], copy_to: IO[bytes] | None = None) -> str:
    """What the `checksum` of a stored array is: a hash of its whole file."""
    digest = xxhash.xxh3_64()
    while block := file.read(2**20):
        digest.update(block)
        if copy_to is not None:
            copy_to.write(block)
    return digest.hexdigest()


def _header(shape: tuple[int, ...], dtype: Any, by_column: bool) -> tuple[np.dtype, bytes]:
    dtype = np.dtype(np.dtype(dtype).newbyteorder("=").str)
    if dtype.hasobject or dtype.kind == "V":
        raise ValueError("only arrays of numbers, booleans or text can be stored")
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": by_column, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(header, fields)
    return dtype, header.getvalue()


def array_checksum(array: np.ndarray | LazyArray) -> str:
    """The checksum that it would have in the store."""
    by_column = isinstance(array, LazyArray) and array.by_column
    dtype, header = _header(array.shape, array.dtype, by_column)
    digest = xxhash.xxh3_64(header)
    for block in array.blocks() if isinstance(array, LazyArray) else [array]:
        digest.update(
            np.ascontiguousarray(block.T if by_column else block, dtype).reshape(-1).view(np.uint8).data
        )
    return digest.hexdigest()


class StoreAway(NeurojointError):
    """The store is not mounted, does not answer, or is another database's. Workers wait for it."""

    def __init__(self, message: str, store: Store | None = None) -> None:
        super().__init__(message)
        self.store = store

    def __reduce__(self) -> Any:
        return StoreAway, self.args


class Store:
    def __init__(self, location: str, database_id: str) -> None:
        self.location, self.database_id = location, database_id
        self.folder: Path | None = None  # None on S3
        self.spec: dict[str, Any]
        self.require_owner: Callable[[], None] = lambda: None  # set by the database that uses it
        self._unsettled: set[str] = set()
        self._unshared: set[str] = set()  # outlasts a write that failed, whose files stay behind
        if "://" in location:
            self.spec = s3.spec_of(location, database_id)
        else:
            self.folder = Path(location) / database_id
            self.spec = {"protocol": "file", "location": str(self.folder)}

    def create(self) -> None:
        if self.folder is None:
            with s3.explained(self.location):
                StorageBackend(self.spec).put_buffer(_MARKER_TEXT, MARKER)
            return
        try:
            sharing.make_folder(self.folder)
            if sharing.is_shared(self.folder):
                # Now, so that nobody ever meets one that another user has made but not yet shared.
                for number in range(256):
                    sharing.make_folder(self.folder / BATCHES / f"{number:02x}")
            self.write_file(MARKER, _MARKER_TEXT)
            sync_path(self.folder.parent)
        except OSError as error:
            raise NeurojointError(
                f"{self.location}: the store cannot be made there ({error.strerror}). "
                "Set NEUROJOINT_STORE to a folder that you may write to."
            ) from error

    @cached_property
    def backend(self) -> StorageBackend:
        """For reading: the store was there at its first use. A write calls `prove`."""
        self.prove_present()
        return StorageBackend(self.spec)

    def read_file(self, path: str) -> bytes | None:
        """A small file as it is now, or None if there is none."""
        if self.folder is None:
            with s3.explained(self.location, lambda text: StoreAway(text, self)), suppress(FileNotFoundError):
                backend = StorageBackend(self.spec)
                return backend.fs.cat_file(backend._full_path(path))  # exists() would hide a refusal
            return None
        try:
            return (self.folder / path).read_bytes()  # opening it gets past a network disk's cache
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._away() from error

    def write_file(self, path: str, content: bytes) -> None:
        """Whole or not at all, into a folder that exists."""
        if self.folder is None:
            with s3.explained(self.location):
                self.backend.put_buffer(content, path)
            return
        file = self.folder / path
        draft = file.with_name(f".{secrets.token_hex(8)}.part")
        try:
            draft.write_bytes(content)
            sharing.share_file(draft)
            sync_path(draft)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
        sync_path(file.parent)

    def is_present(self) -> bool:
        with suppress(StoreAway):
            return self.read_file(MARKER) is not None
        return False

    def prove_present(self) -> None:
        if self.read_file(MARKER) is None:
            raise self._away()

    def prove(self) -> None:
        """That the store is there at this moment, and that this database may write to it."""
        self.prove_present()
        self.require_owner()

    def _away(self) -> StoreAway:
        return StoreAway(
            f"{self.location}: this database's arrays are not there, or you may not read them. "
            "Mount the store, or set NEUROJOINT_STORE to where this machine sees it.",
            self,
        )

    @contextmanager
    def blamed_if_away(self) -> Iterator[None]:
        """Whatever fails while the store is away fails for that reason."""
        try:
            yield
        except StoreAway:
            raise
        except Exception:
            self.prove_present()
            raise

    def begin_file(self, path: str, *, is_flushed: bool = False) -> None:
        """Precedes each file or folder that is written outside a batch. The connection calls `settle`
        before it next commits."""
        self.prove()
        if self.folder:
            with self.blamed_if_away():
                sharing.make_folder((self.folder / path).parent, within=self.folder)
        self._unsettled.add(MARKER if is_flushed else path)

    def settle(self) -> None:
        """Makes what `begin_file` announced shared and durable, and proves the store once more."""
        if not self._unsettled:
            return
        self._unshared |= self._unsettled - {MARKER}
        self._unsettled = set()
        self.prove_present()
        paths, self._unshared = self._unshared, set()
        if folder := self.folder:
            with self.blamed_if_away():
                # One that is missing was given up, as when a staged insert fails.
                tops = [folder / path for path in paths if (folder / path).exists()]
                written = {path for top in tops for path in sharing.share_tree(top)}
                above = {parent for top in tops for parent in top.parents if parent.is_relative_to(folder)}
                for path in written | above:
                    sync_path(path)
        self.prove()

    def reference(self, stored: dict[str, Any]) -> NpyRef:
        return ArrayRef(stored, self)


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
        shape = tuple(map(int, shape))
        dtype, header = _header(shape, dtype, by_column)
        name = f"{len(self._files)}.npy"
        path = f"{self._local_folder()}/{name}"
        self._files.append(path)
        size = len(header) + math.prod(shape) * dtype.itemsize
        stored = {
            "path": f"{self._path}/{name}",
            "store": STORE_NAME,
            "dtype": str(dtype),
            "shape": list(shape),
            "size": size,
        }
        with open(path, "xb") as file:
            file.write(header)
            if content is None:
                file.truncate(size)
            else:
                data = np.ascontiguousarray(content, dtype).reshape(-1).view(np.uint8).data
                file.write(data)
                digest = xxhash.xxh3_64(header)
                digest.update(data)
                stored["checksum"] = digest.hexdigest()
        if self._is_shared:
            sharing.share_file(path)
        self._arrays.append(StagedArray(path, len(header), stored))
        return self._arrays[-1]

    def _local_folder(self) -> Path:
        if self._folder is None:
            if self._store.backend.protocol == "file" and self._store.folder:
                self._folder = self._store.folder / self._path
                sharing.make_folder(self._folder, within=self._store.folder)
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
            self._store.prove()  # a bucket takes any path, whether or not the store is in it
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
