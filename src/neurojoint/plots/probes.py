"""Where the channels are, in which region, and how many units each has."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain
from neurojoint.plots.rows import Row, chosen_ids, only_session, units_to_draw
from neurojoint.schemas.ephys import Channel, Probe

_MOST_PANELS, _MOST_GROUP_LABELS = 4, 24
_PANEL_POINTS = 185  # about the width and the height that the sites take up
_NO_REGION = "#9aa5b1"


def layout(canvas: Canvas, query: Any) -> None:
    """To scale, a panel for each probe, if every probe has coordinates; otherwise by electrode group."""
    key = only_session(query)
    own = [name for name in ("probe", "channel") if name in query.primary_key]
    wanted = {tuple(row[name] for name in own) for row in query.proj().to_dicts()}
    channels = [row for row in (Channel & key).to_dicts() if tuple(row[name] for name in own) in wanted]
    if (chosen := chosen_ids(query, "channel")) is not None:
        channels = [row for row in channels if row["channel"] in chosen]
    if not channels:
        raise NothingToPlot("The source lists no channels.")
    units = Counter(row["peak_channel"] for row in units_to_draw(query)[0])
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
    ax.margins(0.15, 0.15)
    lacking = len(channels) - len(placed)
    look.title(ax, name + f"; {lacking} without coordinates" * bool(lacking))


def _draw_by_group(ax: Axes, channels: list[Row], probe_names: dict[Any, str]) -> None:
    """A group runs down a column, and on into further ones if it is long."""
    groups = defaultdict(list)
    all_alone = len({(row["probe"], row["electrode_group"]) for row in channels}) == len(channels) > 8
    for row in channels:
        groups[(None, None) if all_alone else (row["probe"], row["electrode_group"])].append(row)
    longest = max(map(len, groups.values()))
    depth = longest if longest <= 16 else max(8, 4 * math.ceil(math.sqrt(len(channels)) / 4))
    places, ticks, left = [], [], 0.0
    for (probe, name), members in groups.items():
        places += [(left + place // depth, place % depth) for place in range(len(members))]
        label = (
            plain(name, 16)
            if name
            else probe_names.get(probe, "one for each channel" if all_alone else "none")
        )
        ticks.append(((left + places[-1][0]) / 2, label))
        left = places[-1][0] + (1.5 if len(members) > depth else 1)
    _draw_sites(ax, [row for members in groups.values() for row in members], np.array(places))
    middles, labels = zip(*look.spread(ticks, _MOST_GROUP_LABELS), strict=True)
    ax.set_xticks(middles, labels, rotation=90 * (sum(map(len, labels)) + 2 * len(labels) > 48))
    ax.set(xlim=(-0.7, places[-1][0] + 0.7), ylim=(depth - 0.3, -0.7), yticks=[], xlabel="Electrode group")
    ax.spines["left"].set_visible(False)
    look.title(ax, "Channels in order, not to scale")


def _draw_sites(ax: Axes, channels: list[Row], places: np.ndarray) -> None:
    side = float(np.clip(0.8 * _PANEL_POINTS * _typical_distance(places), 2.5, 14))
    units, bad, shades = (np.array([row[name] for row in channels]) for name in ("units", "bad", "shade"))
    x, y = places.T
    ax.scatter(x[~bad], y[~bad], s=side**2, c=shades[~bad], marker="s", linewidths=0)
    ax.scatter(x[bad], y[bad], s=side**2 / 2, color=look.INK, marker="x", linewidths=1)
    rings = (1.3 * side + 2.5 * np.sqrt(np.minimum(units[units > 0], 16))) ** 2
    ax.scatter(x[units > 0], y[units > 0], s=rings, facecolors="none", edgecolors=look.INK, linewidths=0.7)
    if side >= 10:
        for place in np.flatnonzero(~bad):
            number = str(channels[place]["channel"])
            size = side * (0.55 if len(number) < 3 else 0.45)
            ax.text(
                x[place], y[place], number, color="white", fontsize=size, ha="center", va="center_baseline"
            )


def _typical_distance(places: np.ndarray) -> float:
    """From a site to its nearest neighbour, as a share of the panel."""
    scaled = places / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
    distances = np.abs(np.array(look.spread(scaled, 50))[:, None] - scaled).max(axis=2)
    return float(np.median(np.where(distances > 0, distances, 1).min(axis=1)))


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
