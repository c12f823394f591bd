"""Takes a session out of the database."""

from __future__ import annotations

from typing import Any

from neurojoint.schemas.session import Session


def remove_session(key: dict[str, Any]) -> None:
    """Deletes the session and all that depends on it, inside the caller's transaction."""
    (Session & key).delete(transaction=False, prompt=False)
