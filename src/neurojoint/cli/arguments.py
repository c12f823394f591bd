"""Arguments that several commands take."""

from collections.abc import Iterable
from typing import Annotated

import typer

from neurojoint.errors import UsageError

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
SessionName = Annotated[str, typer.Argument(metavar="SESSION", help="A session's name, or subject/session.")]
OfSubject = Annotated[str | None, typer.Option("--subject", help="Tells apart sessions of the same name.")]


def assignments(words: Iterable[str]) -> dict[str, str]:
    """`key=value` words as a dictionary."""
    values: dict[str, str] = {}
    for word in words:
        key, equals, value = (part.strip() for part in word.partition("="))
        if not (key and equals):
            raise UsageError(f"Cannot read {word!r}. Write key=value.")
        if values.setdefault(key, value) != value:
            raise UsageError(f"{key} is given twice. Give it once.")
    return values
