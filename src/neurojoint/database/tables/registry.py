"""What a table's methods call in the layers above this one. `neurojoint._registry` fills it in."""

from collections.abc import Callable
from typing import Any

OPERATIONS: dict[str, Callable[..., Any]] = {}
