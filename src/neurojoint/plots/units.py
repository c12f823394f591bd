"""A unit's waveform and autocorrelogram, and the firing of many units over a session."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from neurojoint.analysis import intervals, unit_metrics
from neurojoint.analysis.observation import Observation, time_before
from neurojoint.database.tables import series
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, symbol
from neurojoint.plots.rows import Row, only_session, only_unit, units_to_draw
from neurojoint.schemas.ephys import Unit
from neurojoint.schemas.session import Session

_POOLED_BINS = 7  # of the 1,001 of a wide autocorrelogram
_NEIGHBOURS = 7
_TIME_BINS = 200


def summary(canvas: Canvas, query: Any) -> None:
    unit = only_unit(query)
    shape, narrow, wide = canvas.panels((7.6, 2.4), 1, 3)
    if stored := _waveforms(unit).to_dicts():
        _draw_waveform(shape, max(stored, key=lambda row: row["is_main"]), unit["peak_channel"])
    else:
        look.say_missing(shape, "The source has no waveform")
        look.title(shape, "Waveform")
    _draw_autocorrelograms(unit, narrow, wide)


def waveform(canvas: Canvas, query: Any) -> None:
    unit = only_unit(query)
    stored = query if isinstance(query, Unit.Waveform) else _waveforms(unit)
    if not stored:
        raise NothingToPlot(f"The source has no waveform of unit {unit['unit']}.")
    row = series.one_row(stored if len(stored) == 1 else stored & {"is_main": True} or stored)
    _draw_waveform(canvas.panels((4.5, 3))[0], row, unit["peak_channel"])


def autocorrelogram(canvas: Canvas, query: Any) -> None:
    unit = only_unit(query)
    _draw_autocorrelograms(unit, canvas.panels((4.5, 3))[0])


def _waveforms(unit: Row) -> Any:
    return Unit.Waveform & {name: unit[name] for name in Unit.primary_key}


def _draw_waveform(ax: Axes, row: Row, peak_channel: int | None) -> None:
    """The peak channel, before the few others on which the spike is largest."""
    mean = np.asarray(row["mean"].load(), dtype=np.float64)
    if not np.isfinite(mean).any():
        look.say_missing(ax, "The waveform has no values")
        return
    mean = mean.reshape(len(mean), -1)
    by_size = np.argsort(-np.ptp(np.nan_to_num(mean), axis=0), kind="stable")
    channels = [] if row["channels"] is None else row["channels"].load().tolist()
    main = channels.index(peak_channel) if peak_channel in channels else by_size[0]
    times = np.arange(len(mean), dtype=np.float64)
    if row["rate"]:
        times = 1000 * (times / row["rate"] + (row["start"] or 0))
    others = by_size[by_size != main][:_NEIGHBOURS]
    if len(others):
        ax.plot(times, mean[:, others], color="#b8c0c9", linewidth=0.8)
    deviation = 0 * times if row["std"] is None else row["std"].load().reshape(mean.shape)[:, main]
    look.mean_and_error(ax, times, mean[:, main], deviation, look.COLORS[0])
    ax.set(xlabel="Time (ms)" if row["rate"] else "Sample", ylabel=f"Voltage ({symbol(row['data_unit'])})")
    where = f" on channel {channels[main]}" if channels else ""
    look.title(ax, f"Waveform{' ± SD' * (row['std'] is not None)}{where}")


def _draw_autocorrelograms(unit: Row, narrow: Axes, wide: Axes | None = None) -> None:
    train = unit["spike_times"].load()
    look.title(narrow, "Autocorrelogram")
    if len(train) < 2:
        for ax in filter(None, (narrow, wide)):
            look.say_missing(ax, "Fewer than two spikes" if unit["observed_duration"] else "No spike times")
        return
    wide_rates, narrow_rates = unit_metrics.autocorrelograms(train)
    _draw_lags(narrow, unit_metrics.NARROW_LAGS, narrow_rates)
    if wide:
        pooled = (
            values.reshape(-1, _POOLED_BINS).mean(axis=1) for values in (unit_metrics.WIDE_LAGS, wide_rates)
        )
        _draw_lags(wide, *pooled)


def _draw_lags(ax: Axes, lags: np.ndarray, rates: np.ndarray) -> None:
    half = (lags[1] - lags[0]) / 2
    edges = 1000 * np.r_[lags - half, lags[-1] + half]
    ax.stairs(rates, edges, fill=True, color=look.COLORS[0])
    ax.set(xlabel="Lag (ms)", ylabel="Rate (Hz)", xlim=edges[[0, -1]], ylim=(0, rates.max() * 1.05 or 1))


def firing(canvas: Canvas, query: Any, *, start: float | None = None, stop: float | None = None) -> None:
    """Each unit's rate over time, as a share of its own highest."""
    rows, n_left_out = units_to_draw(query)
    units, recorded = [row["unit"] for row in rows], (Session & only_session(query)).fetch1("recorded")
    trains = {row["unit"]: row["spike_times"] for row in rows}
    stored = {row["unit"]: recorded if row["observed"] is None else row["observed"] for row in rows}
    observed = {unit: np.empty((0, 2)) if spans is None else spans.load() for unit, spans in stored.items()}
    covered = intervals.merge(np.vstack([np.empty((0, 2)), *(observed[unit] for unit in units)]))
    if not len(covered):
        raise NothingToPlot("The source has no spike times.")
    first, last = covered[0, 0] if start is None else start, covered[-1, 1] if stop is None else stop
    if not last > first:
        raise NothingToPlot("No unit was observed in this time.")
    edges = np.linspace(first, last, _TIME_BINS + 1)
    rates = np.array([_rates(trains[unit].load(mmap_mode="r"), observed[unit], edges) for unit in units])
    if len(units) == 1:
        (ax,) = canvas.panels((7.6, 1.9))
        look.steps(ax, rates[0], edges)
        ax.set(xlabel="Time (s)", ylabel="Rate (Hz)")
    else:
        (ax,) = canvas.panels((11, float(np.clip(1.3 + 0.12 * len(units), 2, 4.5))))
        draw_heat_map(ax, rates, (first, last), units, "Time (s)")
    remark = "; grey is unobserved" if np.isnan(rates).any() else ""
    remark += f"; without {n_left_out} of noise or of another sorting" * bool(n_left_out)
    look.title(ax, f"In bins of {edges[1] - edges[0]:.3g} s{remark}")


def _rates(train: np.ndarray, observed: np.ndarray, edges: np.ndarray) -> np.ndarray:
    observation = Observation.of([observed], [train])
    (kept,) = observation.keep([train]) if len(observed) else [train[:0]]
    seconds = np.diff(time_before(observation.spans[0], edges))
    # A sliver of observed time would turn one spike into a huge rate.
    enough = seconds > 0.2 * seconds.max(initial=0)
    return np.where(enough, np.histogram(kept, edges)[0] / np.where(enough, seconds, 1), np.nan)


def draw_heat_map(
    ax: Axes,
    rates: np.ndarray,
    extent: tuple[float, float],
    cells: list[int],
    x_label: str,
    highest: np.ndarray | None = None,
) -> None:
    """(cell, bin) rates, each row as a share of its highest."""
    highest = np.fmax.reduce(rates, axis=1) if highest is None else highest
    shares = rates / np.where(highest > 0, highest, 1)[:, None]
    corners = (*extent, len(cells) - 0.5, -0.5)
    smoothing = "nearest" if len(cells) <= 200 else "antialiased"
    image = ax.imshow(
        shares, cmap=look.color_map(), vmin=0, vmax=1, aspect="auto", extent=corners, interpolation=smoothing
    )
    ticks = np.arange(0, len(cells), int(np.ceil(look.round_up(len(cells) / 8))))
    ax.set_yticks(ticks, [str(cells[tick]) for tick in ticks])
    ax.set(xlabel=x_label, ylabel="Unit")
    ax.ticklabel_format(axis="x", useOffset=False)
    look.color_bar(ax, image, "Rate / highest", width=0.015)
