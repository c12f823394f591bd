"""`neurojoint plot`"""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from neurojoint.cli.arguments import assignments
from neurojoint.cli.output import say
from neurojoint.errors import NeurojointError, UsageError

_FORMATS = ("png", "pdf", "svg")


def plot(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="Such as Session, Probe, Unit, RateMap, LFP or ROI.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ending in .png, .pdf or .svg.")],
    options: Annotated[
        list[str] | None,
        typer.Argument(metavar="[OPTION=VALUE]...", help="Such as align=cue, start=10 or channels=0,4."),
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="CONDITION", help="Selects rows as in `query`; repeatable.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="Of a table's several plots, such as raster or rate_map for Unit.")
    ] = None,
    dpi: Annotated[int, typer.Option(min=30, max=1200, help="Pixels per inch of a PNG.")] = 150,
) -> None:
    """Draw rows of one session into a file.

    Example: neurojoint plot Unit --where session=arena1 --where unit=3 --kind raster align=cue --out u3.pdf
    """
    file_format = out.suffix.lower().removeprefix(".")
    if file_format not in _FORMATS:
        raise UsageError(f"{out}: the name does not tell the format. End it in .png, .pdf or .svg.")
    from neurojoint.lab import activation
    from neurojoint.plots import kinds
    from neurojoint.plots.canvas import Canvas
    from neurojoint.schemas import catalog

    chosen, values = catalog.find_table(table), kinds.typed_options(assignments(options or []))
    canvas = Canvas()
    with activation.connect_existing().snapshot():
        kinds.draw(canvas, chosen.where(*where or []), kind, values)
    _save(canvas.figure, out, format=file_format, dpi=dpi)
    say(f"Wrote {out}")


def _save(figure: Any, out: Path, **options: Any) -> None:
    """Whole or not at all."""
    draft = out.with_name(f".plot-{os.getpid()}.part")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        try:
            figure.savefig(draft, **options)
            draft.replace(out)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise NeurojointError(
            f"{out}: cannot be written ({error.strerror}). Choose another --out."
        ) from error
