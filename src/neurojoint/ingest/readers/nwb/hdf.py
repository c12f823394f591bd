"""HDF5 values as plain ones, whichever NWB library wrote them."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.zarrstore import ZarrArray
from neurojoint.records import FileArray, LazyArray

BLOCK_BYTES = 16 << 20
ZARR_ORIGIN = (
    "zarr_origin"  # in the mirror of a Zarr folder: a dataset's own folder, and for a group the top one
)
_MOST_COPIED_FROM_ZARR = 16 << 30  # bytes


def plain(value: Any) -> Any:
    """Bytes as text, and an array of one element (MatNWB's way to write a scalar) as that element."""
    if isinstance(value, h5py.Empty):
        return None
    if isinstance(value, np.ndarray):
        value = decoded(value)
        return value.ravel()[0] if value.size == 1 else value
    return _decode(value)


def decoded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "OSU":
        return array
    items = np.empty(array.size, dtype=object)
    for index, item in enumerate(array.ravel().tolist()):
        items[index] = _decode(item)
    return items.reshape(array.shape)


def _decode(item: Any) -> Any:
    if isinstance(item, str) and not item.isascii():
        item = item.encode("utf-8", "surrogateescape")  # h5py's form for an attribute that is not UTF-8
    if not isinstance(item, bytes):
        return item
    try:
        return item.decode("utf-8")
    except UnicodeDecodeError:
        return item.decode("cp1252", errors="replace")


def attribute(item: h5py.HLObject, name: str) -> Any:
    return plain(item.attrs.get(name))


def field(group: h5py.Group, name: str) -> Any:
    """A small value, which some versions of NWB keep as a dataset and others as an attribute."""
    member = group.get(name)
    return plain(member[()]) if isinstance(member, h5py.Dataset) else attribute(group, name)


def fields(group: h5py.Group, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """All the small values of a group and of its plain sub-groups, without NWB's bookkeeping."""
    members = {name: group.get(name) for name in group if name not in skip}
    values = attributes(group, skip) | {
        name: plain(one[()]) for name, one in members.items() if is_small(one)
    }
    for name, member in members.items():
        is_plain = isinstance(member, h5py.Group) and "neurodata_type" not in member.attrs
        if is_plain and isinstance(group.get(name, getlink=True), h5py.HardLink) and member != group:
            values[name] = fields(member)
    return values


def attributes(item: h5py.HLObject, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    skip += ("neurodata_type", "namespace", "object_id", "help", "colnames", ZARR_ORIGIN)
    return {name: attribute(item, name) for name in item.attrs if name not in skip}


def is_small(member: Any) -> bool:
    return isinstance(member, h5py.Dataset) and n_bytes(member) <= 1 << 20 and member.dtype.names is None


def text(value: Any) -> str | None:
    """None for a blank, and for the words that writers use where NWB demands a text they do not have."""
    if not isinstance(value, str):
        return None
    blank = ("", "none", "n/a", "na", "nan", "unknown", "no description", "no comments")
    return None if value.strip().lower() in blank else value


def label(value: Any) -> str | None:
    """A cell of a table as a name: 3.0 gives "3"."""
    if isinstance(value, float | np.floating):
        return None if math.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return None if value is None else str(value) or None


def number(value: Any) -> float | None:
    is_number = isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)
    return float(value) if is_number else None


def factor(value: Any) -> float | None:
    """A scale as it was typed: the float32 nearest to 0.01 gives 0.01."""
    return number(float(str(value)) if isinstance(value, np.float32) else value)


def product(first: float, second: float) -> float:
    """Without the rounding error that would make 1.95e-7 V into 0.19499999999999998 µV."""
    return float(f"{first * second:.15g}")


def n_bytes(dataset: h5py.Dataset) -> int:
    return (dataset.size or 0) * dataset.dtype.itemsize


def file_of(item: h5py.HLObject) -> Path:
    """The file that holds an object, which is another one behind an external link."""
    return Path(item.attrs.get(ZARR_ORIGIN, item.file.filename)).absolute()


def is_zarr(item: h5py.HLObject) -> bool:
    return ZARR_ORIGIN in item.attrs


def origin(dataset: h5py.Dataset) -> Any:
    """What holds its samples, since a mirror leaves out the heavy ones."""
    return ZarrArray(file_of(dataset)) if is_zarr(dataset) else dataset


def identity(item: h5py.HLObject) -> tuple[int, int]:
    """The same for one object, by whichever link or reference it was reached."""
    info = h5py.h5o.get_info(item.id)
    return info.fileno, info.addr


def in_file(dataset: h5py.Dataset, transposed: bool = False) -> np.ndarray | LazyArray | FileArray:
    """By reference. Zarr's chunks are copied instead, since one that went missing would read as zeros."""
    if is_zarr(dataset):
        if n_bytes(dataset) > _MOST_COPIED_FROM_ZARR:
            cause = "over 16 GB of Zarr are not copied, and only HDF5 can stay by reference"
            raise InputError(file_of(dataset), cause, "Export it to HDF5 with hdmf-zarr.")
        return samples(dataset, transposed)
    shape = dataset.shape[::-1] if transposed else dataset.shape
    return FileArray(
        path=file_of(dataset), shape=shape, dtype=dataset.dtype, dataset=dataset.name, transposed=transposed
    )


def samples(
    dataset: h5py.Dataset, transposed: bool = False, convert: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray | LazyArray:
    """A dataset with time first: in memory if it is small, else block by block."""

    def prepare(block: np.ndarray) -> np.ndarray:
        return convert(block.T if transposed else block)

    if n_bytes(dataset) <= BLOCK_BYTES:
        return prepare(origin(dataset)[()])
    path, name = file_of(dataset), None if is_zarr(dataset) else dataset.name

    def read_blocks() -> Iterator[np.ndarray]:
        with ExitStack() as stack:
            source = ZarrArray(path) if name is None else stack.enter_context(h5py.File(path, "r"))[name]
            yield from map(prepare, blocks(source))

    first = prepare(dataset[:1])
    shape = (*first.shape[:-1], len(dataset)) if transposed else (len(dataset), *first.shape[1:])
    return LazyArray(shape=shape, dtype=first.dtype, blocks=read_blocks, by_column=transposed)


def blocks(dataset: h5py.Dataset) -> Iterator[np.ndarray]:
    """Slices along the first axis, of whole chunks where those are small enough, so each is unpacked once."""
    step = max(1, BLOCK_BYTES * len(dataset) // max(n_bytes(dataset), 1))
    if dataset.chunks and dataset.chunks[0] <= 16 * step:
        step = max(1, step // dataset.chunks[0]) * dataset.chunks[0]
    for first in range(0, len(dataset), step):
        yield dataset[first : first + step]
