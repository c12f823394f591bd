"""Where a plot is drawn, and the look that all plots share. Nothing here changes Matplotlib's settings."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from neurojoint.errors import NeurojointError, UsageError, one_line

INK, MUTED, MISSING = "#1f2933", "#66727f", "#e3e6ea"
# Okabe and Ito's colours, which stay apart under colour blindness, and three of Paul Tol's.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#999933")
_SYMBOLS = {"uV": "µV", "um": "µm", "unknown": "unknown unit"}


class NothingToPlot(NeurojointError):
    """The rows exist, but they lack what this plot shows."""


def notebook_figure(**options: Any) -> Figure:
    """One that pyplot knows of, and so shows."""
    from matplotlib import pyplot

    return pyplot.figure(**options)


class Canvas:
    """Hands a plot its axes: the caller's own, or those of a new figure."""

    def __init__(self, ax: Any = None, new_figure: Callable[..., Figure] = Figure) -> None:
        self._given: list[Axes] = [] if ax is None else list(np.ravel(ax))
        self._new_figure = new_figure
        self.axes: list[Axes] = []

    def panels(self, inches: tuple[float, float], rows: int = 1, columns: int = 1, **grid: Any) -> list[Axes]:
        """Row by row. One axes given for several panels is divided among them."""
        count = rows * columns
        if len(self._given) == count:
            self.axes = list(self._given)
            return self.axes
        cells: Any
        if not self._given:
            cells = self._new_figure(figsize=inches, layout="constrained").add_gridspec(rows, columns, **grid)
        elif len(self._given) == 1 and (place := self._given[0].get_subplotspec()):
            cells = place.subgridspec(rows, columns, **grid)
            self._given[0].remove()
        else:
            raise UsageError(f"This plot has {count} panels. Give ax= that many axes, or one subplot.")
        self.axes = list(np.ravel(cells.subplots()))
        for ax in self.axes:
            _restyle(ax)
        return self.axes

    @property
    def figure(self) -> Any:
        return self.axes[0].figure


def _restyle(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(color=MUTED, labelcolor=INK, labelsize=8.5, length=3)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(color=INK, fontsize=9.5)


def plain(text: object, longest: int = 48) -> str:
    """Text from a file, short enough for a label and safe from being read as a formula."""
    shown = re.sub(r"[\x00-\x1f\x7f-\x9f]", "\ufffd", one_line(str(text)))
    if len(shown) > longest:
        shown = f"{shown[: longest // 2 - 1]}…{shown[-longest // 2 :]}"
    return shown.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else shown


def symbol(unit: str | None) -> str:
    return plain(_SYMBOLS.get(unit or "unknown", unit), 24)


def color(number: int) -> str:
    return COLORS[number % len(COLORS)]


def color_map() -> Any:
    return mpl.colormaps["viridis"].with_extremes(bad=MISSING)


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize=10, color=INK)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """Beside the axes, where it hides nothing."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8.5)


def color_bar(ax: Axes, image: Any, label: str, width: float = 0.04) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1 + 0.8 * width, 0, width, 1)))
    bar.set_label(label, fontsize=9.5, color=INK)
    bar.ax.tick_params(labelsize=8.5, color=MUTED, length=3)
    bar.outline.set_visible(False)


def say_missing(ax: Axes, text: str) -> None:
    """Fills a panel that has nothing to show."""
    ax.set(xticks=[], yticks=[], facecolor="#f3f4f6")
    ax.spines[:].set_visible(False)
    ax.text(0.5, 0.5, text, ha="center", va="center", color=MUTED, fontsize=9.5, transform=ax.transAxes)


def bars(ax: Axes, spans: np.ndarray, low: Any, high: Any, shade: str, **style: Any) -> PolyCollection:
    """A rectangle for each (start, stop), from `low` to `high`. They leave the limits as they are."""
    corners = np.empty((len(spans), 4, 2))
    corners[..., 0] = spans[:, [0, 0, 1, 1]]
    corners[..., 1] = np.stack(np.broadcast_arrays(low, high, high, low), axis=-1)
    rectangles = PolyCollection(list(corners), facecolors=shade, linewidths=0, **style)
    ax.add_collection(rectangles, autolim=False)
    return rectangles


def steps(ax: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    """A filled histogram whose missing bins are grey."""
    ax.stairs(values, edges, fill=True, color=COLORS[0])
    missing = np.column_stack([edges[:-1], edges[1:]])[np.isnan(values)]
    bars(ax, missing, 0, 1, MISSING, transform=ax.get_xaxis_transform(), antialiased=False)
    ax.set_xlim(edges[0], edges[-1])


def mean_and_error(ax: Axes, x: np.ndarray, mean: np.ndarray, error: np.ndarray, shade: str) -> Any:
    ax.fill_between(x, mean - error, mean + error, color=shade, alpha=0.16, linewidth=0)
    return ax.plot(x, mean, color=shade, linewidth=1.4)[0]


def spread(values: Sequence[Any] | np.ndarray, most: int) -> list[Any]:
    """At most that many, evenly from the first to the last."""
    places = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return [values[place] for place in places]


def round_up(value: float) -> float:
    """To a number that is easy to read on a scale."""
    if not (np.isfinite(value) and value > 0):
        return 1.0
    power = 10.0 ** np.floor(np.log10(value))
    return float(next(step * power for step in (1, 1.5, 2, 3, 5, 8, 10, 15) if step * power >= value))
