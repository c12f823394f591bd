"""Reads .npy and .npz files without running anything that a pickle inside them asks for."""

from __future__ import annotations

import datetime
import math
import pickle
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from neurojoint.errors import InputError

_DAMAGE = (
    OSError, EOFError, ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError,
    MemoryError, SyntaxError, RuntimeError, pickle.UnpicklingError, zipfile.BadZipFile, zlib.error,
    tokenize.TokenError,
)  # fmt: skip


def load_npy(path: Path, skipped: list[str] | None = None) -> np.ndarray:
    """The file's array. Pickled content may be arrays and plain containers; dates and paths become text.

    Any other object is refused, unless `skipped` is given: then it becomes None and its class is listed.
    """
    with _reading(path), path.open("rb") as stream:
        return _read(stream, skipped)


def map_npy(path: Path) -> np.ndarray:
    """A numeric array that is read from the file as it is used."""
    with _reading(path):
        return np.lib.format.open_memmap(path, mode="r")


def npz_names(path: Path) -> list[str]:
    with _reading(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def load_npz(path: Path, name: str) -> np.ndarray:
    with _reading(path), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        return _read(stream, None)


class _Refused(Exception):
    pass


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _Refused as error:
        cause = f"its pickle asks for {error}, which is not a NumPy array or a plain container"
        raise InputError(path, cause, "Nothing was run. Save it again with arrays only.") from None
    except _DAMAGE as error:
        cause = f"cannot be read as a NumPy file ({str(error)[:200] or type(error).__name__})"
        raise InputError(path, cause, "Restore it from a copy, or save it again.") from error


def _read(stream: IO[bytes], skipped: list[str] | None) -> np.ndarray:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    if read_header(stream)[2].hasobject:
        array = _built(_Unpickler(stream, skipped).load(), {})
        if not isinstance(array, np.ndarray):
            raise ValueError("its pickle holds no array")
        return array
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


# A pickle never gets hold of NumPy's own constructors, which would take raw bytes as object pointers.
# It fills in these descriptions, and arrays are built from them afterwards.
class _Described:
    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Array(_Described):
    pass


class _Foreign:
    """Takes the place of any other class, and swallows whatever is done to it."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        return

    def _swallow(self, *arguments: Any) -> _Foreign:
        return _Foreign()

    __call__ = __setstate__ = __setitem__ = append = extend = add = _swallow


def _dtype(described: _Described) -> np.dtype:
    code = described.arguments[0]
    if not re.fullmatch(r"[biufcSUO]\d*", code):
        raise _Refused(f"an array of type {code!r}")
    return np.dtype(object) if code[0] == "O" else np.dtype(code).newbyteorder(described.state[1])


def _bytes(data: str | bytes) -> bytes:
    return data.encode("latin-1") if isinstance(data, str) else b"" + data


def _scalar(dtype: _Described, data: Any) -> Any:
    return np.frombuffer(_bytes(data), _dtype(dtype))[0] if data else ""


def _from_buffer(data: bytes, dtype: _Described, shape: tuple[int, ...], order: str) -> _Array:
    array = _Array()
    array.state = (shape, dtype, order == "F", data)
    return array


def _path(*parts: str) -> str:
    return "/".join(part.rstrip("/\\") for part in parts)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "numpy.ndarray": _Foreign,  # only ever an argument of _reconstruct
    "numpy.dtype": _Described,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": _scalar,
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": lambda text, _: _bytes(text),
    "builtins.bytes": lambda: b"",
    "builtins.complex": complex,
    "builtins.set": list,
    "builtins.frozenset": tuple,
    "builtins.range": lambda *bounds: bounds,
    "builtins.slice": lambda *bounds: bounds,
    "collections.OrderedDict": dict,
    "datetime.date": lambda state: datetime.date(_bytes(state)).isoformat(),  # type: ignore[call-arg, arg-type]
    "datetime.datetime": lambda state, *zone: datetime.datetime(_bytes(state)).isoformat(),  # type: ignore[call-arg, arg-type]
    "datetime.timedelta": lambda *parts: parts,
    "datetime.timezone": lambda *parts: parts,
    **{f"pathlib.{pure}{system}Path": _path for pure in ("", "Pure") for system in ("Posix", "Windows")},
}


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: IO[bytes], skipped: list[str] | None) -> None:
        super().__init__(stream, encoding="latin-1")
        self.skipped = skipped

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy._core", "numpy.core").replace("__builtin__", "builtins")
        full_name = f"{module.removesuffix('._local')}.{name}"
        # What is returned is made anew, so that a pickle that sets attributes on it changes nothing.
        if builder := _BUILDERS.get(full_name):
            return lambda *arguments: builder(*arguments)
        if self.skipped is None:
            raise _Refused(full_name)
        self.skipped.append(full_name)
        return type("Foreign", (_Foreign,), {})


def _built(value: Any, done: dict[int, Any]) -> Any:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return value
    if id(value) not in done:
        done[id(value)] = _built_container(value, done)
    return done[id(value)]


def _built_container(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, dict):
        return {_built(key, done): _built(item, done) for key, item in value.items()}
    if isinstance(value, list | set):
        return [_built(item, done) for item in value]
    if isinstance(value, tuple | frozenset):
        return tuple(_built(item, done) for item in value)
    if not isinstance(value, _Array):
        return None
    shape, described, fortran, data = value.state[-4:]
    dtype = _dtype(described)
    if dtype.hasobject:
        if math.prod(shape) != len(data):
            raise ValueError("an array's shape does not fit its content")
        return np.fromiter((_built(item, done) for item in data), object, len(data)).reshape(shape)
    flat = np.frombuffer(_bytes(data), dtype) if data else np.empty(0, dtype)
    return flat.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))
