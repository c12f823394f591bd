"""Plots as image files."""

import io
import textwrap
from typing import Any

from neurojoint.database.definitions import definition_of
from neurojoint.plots import kinds
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain, say_missing
from neurojoint.schemas import catalog
from neurojoint.web.asking import Asked, NotFound

MEDIA_TYPES = {"png": "image/png", "pdf": "application/pdf"}
_DPI = 150


def picture(table_name: str, file_format: str, asked: Asked) -> bytes:
    """Parameters that are in the table's key select the rows; the rest are the plot's options."""
    table = catalog.find_table(table_name)
    columns = definition_of(table).columns
    named = [name for name in table.primary_key if asked.text(name)]
    key = {
        name: asked.number(name) if columns[name].kind == "integer" else asked.text(name) for name in named
    }
    if not table & key:
        raise NotFound(f"No {table.__qualname__} row matches this address.")
    canvas, options = Canvas(), kinds.typed_options(dict(asked.without("kind", *named)))
    try:
        kinds.draw(canvas, table & key, asked.text("kind") or None, options)
    except NothingToPlot as nothing:
        return message(str(nothing), file_format)
    return _file(canvas.figure, file_format)


def message(text: str, file_format: str) -> bytes:
    """What a page shows in a plot's place."""
    lines = [plain(line, 200) for line in textwrap.wrap(text, 90)[:8]]
    canvas = Canvas()
    say_missing(canvas.panels((7.5, 0.7 + 0.2 * len(lines)))[0], "\n".join(lines))
    return _file(canvas.figure, file_format)


def _file(figure: Any, file_format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=file_format, dpi=_DPI)
    return file.getvalue()
