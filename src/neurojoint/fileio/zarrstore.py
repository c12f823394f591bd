"""Groups and arrays of a Zarr folder, in format 2 or 3. Nothing that a file holds is ever run."""

import base64
import io
import itertools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.fileio.npyfile import _built, _Refused, _Unpickler

_PLAIN_OBJECT_CODECS = ("vlen-utf8", "vlen-bytes", "json2")


def describe(folder: Path) -> tuple[str | None, dict[str, Any]]:
    """Whether the folder is a "group" or an "array", and its attributes."""
    if (folder / "zarr.json").is_file():
        metadata = _json(folder / "zarr.json")
        return metadata["node_type"], metadata.get("attributes") or {}
    kind = next((kind for kind in ("group", "array") if (folder / f".z{kind}").is_file()), None)
    return kind, _json(folder / ".zattrs") if kind and (folder / ".zattrs").is_file() else {}


class ZarrArray:
    """With the few members of an HDF5 dataset that reading needs. Text and references come as objects."""

    def __init__(self, folder: Path) -> None:
        import zarr

        self._folder, self.is_format_2 = folder, not (folder / "zarr.json").is_file()
        self._metadata = _json(folder / (".zarray" if self.is_format_2 else "zarr.json"))
        self.shape = tuple(self._metadata["shape"])
        self.size, self.ndim, self._array = math.prod(self.shape), len(self.shape), None
        if self.is_format_2 and "|O" in str(self._metadata["dtype"]):
            # zarr opens few of these, and would unpickle them.
            self.dtype, self.chunks = np.dtype(object), tuple(self._metadata["chunks"])
            return
        if "pickle" in str([self._metadata.get(name) for name in ("filters", "compressor", "codecs")]):
            raise ValueError("its numbers are pickled")
        try:
            self._array = zarr.open_array(str(folder), mode="r")
        except ValueError:
            if self.is_format_2 or "'struct'" not in str(self._metadata["data_type"]):
                raise
            place = zarr.storage.StorePath(zarr.storage.LocalStore(folder, read_only=True))
            self._array = zarr.Array.from_dict(place, _with_older_struct(self._metadata))
        self.dtype, self.chunks = self._array.dtype, self._array.chunks

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: Any) -> np.ndarray:
        return self._objects()[part] if self._array is None else np.asarray(self._array[part])

    def n_absent_chunks(self) -> int:
        """They read as the fill value, whether the writer spared them or a download lost them."""
        grid = (
            self._metadata["chunks"]
            if self.is_format_2
            else self._metadata["chunk_grid"]["configuration"]["chunk_shape"]
        )
        files = (path for path in self._folder.rglob("*") if path.name[0] in "0123456789c" and path.is_file())
        return max(0, math.prod(map(len, self._ranges(grid))) - sum(1 for _ in files))

    def _ranges(self, chunks: tuple[int, ...]) -> list[range]:
        return [range(-(-length // max(step, 1))) for length, step in zip(self.shape, chunks, strict=True)]

    def _objects(self) -> np.ndarray:
        values: Any = np.full(self.shape, "", dtype=object)
        for index in itertools.product(*self._ranges(self.chunks)):
            path = self._folder / (
                self._metadata.get("dimension_separator", ".").join(map(str, index)) or "0"
            )
            chunk = self._decoded(path.read_bytes()).reshape(self.chunks, order=self._metadata["order"])
            part = values[
                (*(slice(n * step, (n + 1) * step) for n, step in zip(index, self.chunks, strict=True)), ...)
            ]
            part[...] = chunk[(*map(slice, part.shape), ...)]
        return values

    def _decoded(self, data: bytes) -> Any:
        import numcodecs

        compressor, (codec,) = self._metadata["compressor"], self._metadata["filters"]
        if "pickle" in str(compressor) or codec["id"] not in ("pickle", *_PLAIN_OBJECT_CODECS):
            raise ValueError("its objects are packed in an unknown way")
        data = bytes(numcodecs.get_codec(compressor).decode(data)) if compressor else data
        if codec["id"] != "pickle":
            return numcodecs.get_codec(codec).decode(data)
        try:
            return np.asarray(_built(_References(io.BytesIO(data), None).load(), {}), dtype=object)
        except _Refused as error:
            raise ValueError(f"its pickle asks for {error}; nothing was run") from None


class _References(_Unpickler):
    """Takes hdmf-zarr's references for the plain dictionaries that they are."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("hdmf_zarr") and name == "ZarrReference":
            return type("Reference", (dict,), {})
        return super().find_class(module, name)


def _with_older_struct(metadata: dict[str, Any]) -> dict[str, Any]:
    """A compound type as zarr 3.1, the last for Python 3.11, spells it."""
    from zarr.dtype import parse_dtype

    fields = [
        [field["name"], field["data_type"]] for field in metadata["data_type"]["configuration"]["fields"]
    ]
    data_type: Any = {"name": "structured", "configuration": {"fields": fields}}
    zeros = bytes(parse_dtype(data_type, zarr_format=3).to_native_dtype().itemsize)
    return metadata | {"data_type": data_type, "fill_value": base64.b64encode(zeros).decode()}


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))
