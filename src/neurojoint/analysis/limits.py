"""Refuses results of absurd size before any memory or disk is spent on them."""

import math

from neurojoint.errors import NeurojointError

IN_MEMORY = 2**28  # values that one step holds at once
IN_STORE = 2**35  # values that are streamed to the store


def check_size(shape: tuple[float, ...], limit: int, what: str, remedy: str) -> None:
    if not math.prod(map(float, shape)) <= limit:
        size = " x ".join(f"{length:,.0f}" if length < 1e15 else f"{length:.1e}" for length in shape)
        raise NeurojointError(f"{what} would take {size} values, and the limit is {limit:,}. {remedy}")
