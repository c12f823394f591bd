"""Responses as the computed tables store them."""

from typing import Any

import numpy as np

from neurojoint.analysis import binning
from neurojoint.analysis.binning import Bins
from neurojoint.database.definitions import master_of
from neurojoint.database.tables import series
from neurojoint.errors import UsageError
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, plain
from neurojoint.plots.rows import numbers_of, only_session, with_default_params
from neurojoint.plots.units import draw_heat_map
from neurojoint.schemas.derived.bins import observation_of

_MOST_PANELS = 6


def trial_means(canvas: Canvas, query: Any) -> None:
    """Each unit's mean over the trials of a TrialTensor, read one unit at a time."""
    only_session(query)
    row = series.one_row(with_default_params(query))
    counts, size, first = row["counts"].load(mmap_mode="r"), row["bin_size"], row["first_edge"]
    bins = Bins(row["align_times"].load() + first, size, counts.shape[1])
    observation = observation_of(row)
    means = np.empty((row["n_units"], bins.count))
    for group, spans in enumerate(observation.spans):
        observed = bins.observed(spans, wholly=True)
        for unit in observation.members(group):
            means[unit] = binning.mean_rate(counts[..., unit], observed, size)[0]
    (ax,) = canvas.panels((7, 4))
    label = f"Time from {plain(row['event_type'] or query.parameters.values(row['params'])['align'])} (s)"
    draw_heat_map(ax, means, (first, first + size * bins.count), list(range(len(means))), label)
    look.title(ax, f"Mean of {row['n_aligned']:,} {row['row_kind']}s")


def histograms(canvas: Canvas, query: Any, *, unit: int | None = None) -> None:
    """Of PSTH, TrialPSTH or their parts: one unit's curves, or an image of several for each condition."""
    only_session(query)
    master = master_of(type(query))
    row = series.one_row(with_default_params(master & query.proj().to_dicts() if master else query))
    rates, names = row["rates"].load(), [plain(name, 28) for name in row["conditions"].load()]
    held = numbers_of(query, "unit") if master else list(range(rates.shape[2]))
    if not (units := [number for number in held if unit in (None, number)]):
        raise UsageError(f"There is no histogram of unit {unit}.")
    label = f"Time from {plain(row.get('event_type', 'trial_start'))} (s)"
    if len(units) == 1:
        (ax,) = canvas.panels((6.5, 3.2))
        centers = binning.lag_centers(row["first_edge"], row["bin_size"], rates.shape[1])
        errors = row["sems"].load()
        lines = [
            look.mean_and_error(ax, centers, rates[n, :, units[0]], errors[n, :, units[0]], look.color(n))
            for n in range(len(names))
        ]
        look.legend(ax, list(zip(lines, names, strict=True))[:16] if row["is_split"] else [])
        ax.set(xlabel=label, ylabel="Rate (Hz) ± SEM", ylim=(0, None))
        look.title(ax, f"Unit {units[0]}, mean of {row['n_averaged']:,}")
        return
    if len(names) > _MOST_PANELS:
        raise UsageError(f"{len(names)} conditions are too many to draw for all units. Choose one with unit.")
    extent = row["first_edge"], row["first_edge"] + row["bin_size"] * rates.shape[1]
    highest = np.fmax.reduce(rates[..., units], axis=(0, 1))
    for ax, name, own in zip(
        canvas.panels((2 + 4 * len(names), 4), 1, len(names)), names, rates, strict=True
    ):
        draw_heat_map(ax, own[:, units].T, extent, units, label, highest)
        look.title(ax, name if row["is_split"] else f"Mean of {row['n_averaged']:,}")
