"""The errors that users are meant to read. Each message is one line with the cause and the remedy."""

import difflib
from collections.abc import Iterable
from os import PathLike

__all__ = ["InputError", "NeurojointError", "UsageError"]


class NeurojointError(Exception):
    """A job could not be done. The command line prints the message and exits with 1."""


class UsageError(NeurojointError, ValueError):
    """The call itself is wrong. The command line exits with 2."""


class InputError(NeurojointError):
    """A file cannot be used as it is."""

    def __init__(self, path: str | PathLike[str], cause: str, remedy: str) -> None:
        super().__init__(path, cause, remedy)
        self.path, self.cause, self.remedy = path, cause, remedy

    def __str__(self) -> str:
        return f"{self.path}: {one_line(self.cause).rstrip('.')}. {one_line(self.remedy)}"


def one_line(text: str) -> str:
    return " ".join(text.split())


def unknown_name(what: str, name: str, known: Iterable[str]) -> UsageError:
    """An error for a mistyped name, which suggests the nearest known ones."""
    by_lower = {candidate.lower(): candidate for candidate in sorted(known)}
    nearest = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower, n=3)]
    if nearest:
        return UsageError(f"Unknown {what} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?")
    listed = ", ".join(list(by_lower.values())[:20]) + (", ..." if len(by_lower) > 20 else "")
    return UsageError(
        f"Unknown {what} {name!r}. " + (f"Choose from: {listed}." if listed else "There is none.")
    )


class Caution(UserWarning):
    """A warning that is part of an answer, so that commands print it too."""
