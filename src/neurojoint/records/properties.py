"""Open-ended fields: names with a number, a text or an array."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

PropertyValue = bool | int | float | str | np.ndarray
Properties = dict[str, PropertyValue]


def flatten_properties(value: Any, name: str = "", left_out: list[str] | None = None) -> Properties:
    """Nested metadata as flat properties: `{"a": [{"b": 1}]}` gives `{"a.0.b": 1}`.

    Empty values and NaN are absent values. Names whose value has no stored form are added to `left_out`.
    """
    if isinstance(value, np.ndarray) and (value.dtype == object or value.size == 1):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode("utf-8", errors="replace")
    if isinstance(value, datetime.date | datetime.time):
        value = value.isoformat()
    if value is None or isinstance(value, float) and np.isnan(value):
        return {}
    if isinstance(value, str):
        return {name: value} if value.strip() else {}
    if isinstance(value, bool | int | float):
        return {name: value}
    if isinstance(value, np.ndarray):
        return {name: value} if value.size else {}
    if isinstance(value, list | tuple):
        if len(value) == 1 and not isinstance(value[0], Mapping):
            return flatten_properties(value[0], name, left_out)
        if any(all(isinstance(item, kind) for item in value) for kind in (str, int | float | np.number)):
            return flatten_properties(np.array(value), name, left_out)
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        flat: Properties = {}
        for child, item in value.items():
            flat |= flatten_properties(item, f"{name}.{child}" if name else str(child), left_out)
        return flat
    if left_out is not None:
        left_out.append(name)
    return {}
