"""Results to stdout; messages and progress to stderr."""

import csv
import datetime
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from neurojoint.fileio.csvtext import csv_cell

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_MAX_CELL = 60


def printable(text: str) -> str:
    """Text from files must not be able to steer the terminal."""
    return _CONTROL.sub("\ufffd", text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False, default=_json_value))


def _json_value(value: Any) -> str:
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def print_csv(columns: Sequence[str], rows: Sequence[dict[str, Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(csv_cell, columns))
    writer.writerows([csv_cell(row[name]) for name in columns] for row in rows)


def print_table(columns: Sequence[str], rows: Sequence[dict[str, Any]]) -> None:
    """Aligned text. Long numbers and texts are shortened; CSV and JSON have them whole."""
    cells = [[_cell(row[name]) for row in rows] for name in columns]
    lines: list[list[str]] = [[] for _ in range(len(rows) + 1)]
    for name, texts in zip(columns, cells, strict=True):
        width = max([len(name), *map(len, texts)])
        is_number = any(
            isinstance(row[name], int | float) and not isinstance(row[name], bool) for row in rows
        )
        for line, text in zip(lines, [printable(name), *texts], strict=True):
            line.append(text.rjust(width) if is_number else text.ljust(width))
    print("\n".join("  ".join(line).rstrip() for line in lines))


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4f}".rstrip("0").rstrip(".") if 0.1 <= abs(value) < 1e15 else f"{value:.4g}"
    text = printable(" ".join(str(value).split()))
    return text if len(text) <= _MAX_CELL else text[: _MAX_CELL - 1] + "…"


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """A bar on a terminal and nothing elsewhere. Yields a function with the arguments of Rich's
    `Progress.update`, such as `advance=1`."""
    if not sys.stderr.isatty():
        yield lambda **changes: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    with bars.Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as display:
        task = display.add_task(label, total=total)
        yield lambda **changes: display.update(task, **changes)
