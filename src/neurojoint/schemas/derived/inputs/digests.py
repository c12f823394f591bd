"""A short text for each input of a job, which is the same for as long as the input is."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xxhash

from neurojoint.database.arrayref import ArrayRef


def digests(inputs: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: xxhash.xxh3_64_hexdigest(b"\0".join(map(_as_bytes, walk(one)))) for name, one in inputs.items()
    }


def walk(value: Any) -> Iterator[Any]:
    """It and all that it holds, in an order that no backend changes."""
    yield value
    if dataclasses.is_dataclass(value):
        inner: Any = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    elif isinstance(value, Mapping):
        inner = sorted(value.items(), key=lambda pair: str(pair[0]))
    else:
        inner = value if isinstance(value, list | tuple) else ()
    for item in inner:
        yield from walk(item)


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, ArrayRef):
        return value.identity.encode()
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float | None):
        return repr(value).encode()
    if isinstance(value, list | tuple | Mapping) or dataclasses.is_dataclass(value):
        return f"[{len(value) if hasattr(value, '__len__') else ''}".encode()  # type: ignore[arg-type]
    raise TypeError(f"an input cannot be a {type(value).__name__}")
