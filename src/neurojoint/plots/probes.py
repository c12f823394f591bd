"""Where the channels are, in which region, and how many units each has."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain
from neurojoint.plots.rows import Row, only_session
from neurojoint.schemas.ephys import Channel, Probe, Unit

_MOST_PANELS, _MOST_NUMBERED, _MOST_GROUP_LABELS = 4, 32, 24
_NO_REGION = "#9aa5b1"


def layout(canvas: Canvas, query: Any) -> None:
    """To scale, a panel for each probe, if every probe has coordinates; otherwise by electrode group."""
    key = only_session(query)
    own = [name for name in ("probe", "channel") if name in query.primary_key]
    wanted = {tuple(row[name] for name in own) for row in query.proj().to_dicts()}
    channels = [row for row in (Channel & key).to_dicts() if tuple(row[name] for name in own) in wanted]
    if not channels:
        raise NothingToPlot("The source lists no channels.")
    units = Counter(row["peak_channel"] for row in (Unit & key).proj("peak_channel").to_dicts())
    bad = {row["channel"] for row in (Channel.Tag & key).to_dicts() if row["tag"].lower() == "bad"}
    regions = [name for name, _ in Counter(row["region"] for row in channels).most_common() if name]
    shades = dict(zip(regions, look.COLORS, strict=False))
    by_probe = defaultdict(list)
    for row in channels:
        row |= {"units": units[row["channel"]], "bad": row["channel"] in bad}
        row["shade"] = shades.get(row["region"], _NO_REGION)
        by_probe[row["probe"]].append(row)
    names = {row["probe"]: plain(row["probe_name"], 30) for row in (Probe & key).to_dicts()}
    if len(by_probe) <= _MOST_PANELS and all(map(_has_coordinates, by_probe.values())):
        axes = canvas.panels((2.6 + 2.6 * len(by_probe), 4), 1, len(by_probe))
        for ax, (probe, members) in zip(axes, by_probe.items(), strict=True):
            _draw_to_scale(ax, members, names[probe])
    else:
        axes = canvas.panels((5.2, 4))
        _draw_by_group(axes[0], channels, names if len(by_probe) > 1 else {})
    look.legend(axes[-1], _legend_entries(channels, shades))


def _has_coordinates(channels: list[Row]) -> bool:
    """Sources fill in zeros where they have none."""
    return len({(row["x"], row["y"]) for row in channels if None not in (row["x"], row["y"])}) > 1


def _draw_to_scale(ax: Axes, channels: list[Row], name: str) -> None:
    placed = [row for row in channels if None not in (row["x"], row["y"])]
    _draw_sites(ax, placed, np.array([(row["x"], row["y"]) for row in placed]))
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    ax.margins(0.15, 0.1)
    ax.set_aspect("equal", "datalim")
    lacking = len(channels) - len(placed)
    look.title(ax, name + f"; {lacking} without coordinates" * bool(lacking))


def _draw_by_group(ax: Axes, channels: list[Row], probe_names: dict[int, str]) -> None:
    sizes: Counter[tuple] = Counter()
    columns: dict[tuple, int] = {}
    places = []
    for row in channels:
        group = row["probe"], row["electrode_group"]
        places.append((columns.setdefault(group, len(columns)), sizes[group]))
        sizes[group] += 1
    _draw_sites(ax, channels, np.array(places))
    shown = look.spread(list(columns), _MOST_GROUP_LABELS)
    labels = [plain(name, 16) if name else probe_names.get(probe, "none") for probe, name in shown]
    upright = sum(map(len, labels)) + 2 * len(labels) > 48
    ax.set_xticks([columns[group] for group in shown], labels, rotation=90 * upright)
    depth = max(sizes.values())
    ax.set(xlim=(-0.7, len(columns) - 0.3), ylim=(depth * 1.03 - 0.5, -0.03 * depth - 0.5))
    ax.set(xlabel="Electrode group", ylabel="Channel in the group")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    look.title(ax, "Channels by group, not to scale")


def _draw_sites(ax: Axes, channels: list[Row], places: np.ndarray) -> None:
    size = float(np.clip(3000 / len(channels), 7, 60))
    units, bad, shades = (np.array([row[name] for row in channels]) for name in ("units", "bad", "shade"))
    x, y = places.T
    ax.scatter(x[~bad], y[~bad], s=size, c=shades[~bad], marker="s", linewidths=0)
    ax.scatter(x[bad], y[bad], s=size, color=look.INK, marker="x", linewidths=1)
    rings = size * 1.8 + 45 * np.minimum(units[units > 0], 10)
    ax.scatter(x[units > 0], y[units > 0], s=rings, facecolors="none", edgecolors=look.INK, linewidths=0.7)
    if len(channels) <= _MOST_NUMBERED:
        for row, place in zip(channels, places, strict=True):
            style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "color": look.MUTED}
            ax.annotate(str(row["channel"]), place, (10, 0), va="center", **style)


def _legend_entries(channels: list[Row], shades: dict[str, str]) -> list[tuple[Any, str]]:
    def mark(marker: str, shade: str, **style: Any) -> Line2D:
        return Line2D([], [], marker=marker, color=shade, linestyle="", **style)

    entries = [(mark("s", shade), plain(region, 22)) for region, shade in shades.items()]
    if rest := {row["region"] for row in channels} - set(shades):
        entries.append((mark("s", _NO_REGION), "other regions" if any(rest) else "no region given"))
    if any(row["bad"] for row in channels):
        entries.append((mark("x", look.INK), "tagged Bad"))
    if any(row["units"] for row in channels):
        entries.append((mark("o", look.INK, markerfacecolor="none", markersize=9), "units; larger for more"))
    return entries
