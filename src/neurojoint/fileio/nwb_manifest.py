"""What an exported NWB file says about itself beyond the standard, so that it is read back unchanged.

Times, masks and samples are in the standard places. The manifest, one JSON text in `scratch`, adds what NWB
has no place for: names with a slash, kinds, order and open-ended properties. It has `session` (one entry) and
`objects` (an entry for each HDF5 path). A table's entry has `columns`, which gives some columns a `role`:
"property", "feature" or "waveform" with their `name` in the records, or "copy" for one that repeats data.
"""

import json
from typing import Any

import numpy as np

NAME = "neurojoint_manifest"
VERSION = 1

Entry = dict[str, Any]


def dumps(value: Any) -> str:
    return json.dumps(value, default=_encode)


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_decode)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        plain = value.dtype.kind in "biufO"
        values = (value if plain else value.astype(str)).ravel().tolist()
        return {"__array__": values, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.generic):
        return value.item()
    return str(value)


def _decode(mapping: dict[str, Any]) -> Any:
    if "__array__" not in mapping:
        return mapping
    return np.array(mapping["__array__"]).astype(mapping["dtype"]).reshape(mapping["shape"])
