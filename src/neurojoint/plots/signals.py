"""Sampled signals over time, and the power spectrum of the LFP."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.stretches import Signal, spans, true_runs
from neurojoint.database.tables import series
from neurojoint.errors import UsageError
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain, symbol
from neurojoint.plots.envelope import Envelope, envelope
from neurojoint.plots.rows import (
    Row,
    chosen_ids,
    only_session,
    places_of_chosen,
    row_holding,
    with_default_params,
)
from neurojoint.records.known_properties import SKIPPED_TAGS
from neurojoint.schemas.derived.inputs import samples, voltage
from neurojoint.schemas.ephys import Channel
from neurojoint.schemas.session import samples_of, session_of

Channels = int | Sequence[int] | None

_DEFAULT_ROWS, _MOST_ROWS = 8, 64
_SEGMENT_SECONDS, _MOST_SEGMENTS = 2.0, 100


def draw_stacked(
    ax: Axes,
    signal: Signal,
    labels: Sequence[str],
    what: str,
    unit: str,
    start: float | None = None,
    stop: float | None = None,
    colors: Sequence[str] = (),
) -> None:
    """One column on its own scale, or several from the top down on a common one. Gaps are grey."""
    window = series.sample_window(signal.timing, start, stop)
    if window.stop == window.start:
        raise NothingToPlot(
            "There are no samples in this time." if start or stop else "There are no samples."
        )
    drawn = envelope(signal, window)
    centers, heights = np.transpose([_center_and_height(drawn, n) for n in range(signal.n_columns)])
    spacing = look.round_up(np.percentile(heights, 80) or heights.max())
    rows = -spacing * np.arange(signal.n_columns)
    for column, shift in enumerate(rows - centers if signal.n_columns > 1 else [0.0]):
        _draw_column(ax, drawn, column, shift, colors[column] if colors else look.COLORS[0])
    if signal.n_columns > 1:
        ax.set_yticks(rows, labels)
        ax.set_ylabel(f"{what}\n(rows {spacing:g} {symbol(unit)} apart)")
    else:
        ax.set_ylabel(f"{what} {labels[0]} ({symbol(unit)})".replace("  ", " ").strip())
    ax.set_xlabel("Time (s)" if signal.timing.known else "Sample (the times are unknown)")
    ax.ticklabel_format(axis="x", useOffset=False)
    _shade_gaps(ax, drawn, start, stop)


def _center_and_height(drawn: Envelope, column: int) -> tuple[float, float]:
    present = ~np.isnan(drawn.low[:, column])
    if not present.any():
        return 0.0, 0.0
    low, high = drawn.low[present, column], drawn.high[present, column]
    return np.median((low + high) / 2), np.percentile(high, 99.8) - np.percentile(low, 0.2)


def _draw_column(ax: Axes, drawn: Envelope, column: int, shift: float, shade: str) -> None:
    low, high = drawn.low[:, column] + shift, drawn.high[:, column] + shift
    if drawn.is_reduced:
        ax.fill_between(drawn.times, low, high, color=shade, linewidth=0.5)
    else:
        missing = np.r_[True, np.isnan(low), True]
        alone = missing[:-2] & missing[2:]  # no line reaches these
        ax.plot(drawn.times, low, color=shade, linewidth=0.7, marker=".", markersize=2, markevery=alone)


def _shade_gaps(ax: Axes, drawn: Envelope, start: float | None, stop: float | None) -> None:
    if not len(drawn.times):
        return
    first, last = drawn.times[0] if start is None else start, drawn.times[-1] if stop is None else stop
    times = np.r_[first, drawn.times, last]
    runs = true_runs(np.r_[True, np.isnan(drawn.low).all(axis=1), True])
    gaps = times[np.clip(runs - [1, 0], 0, len(times) - 1)]
    look.bars(ax, gaps, 0, 1, look.MISSING, transform=ax.get_xaxis_transform(), zorder=0)
    if last > first:
        ax.set_xlim(first, last)


def _height(n_rows: int) -> float:
    return max(2.2, min(1.3 + 0.32 * n_rows, 14))


def _chosen_channels(query: Any, row: Row, channels: Channels) -> tuple[np.ndarray, list[str]]:
    """Those asked for, or a few from across the recording that are not tagged Bad; and their labels."""
    key, held = session_of(row), row["channels"].load()
    if not len(held):
        raise NothingToPlot("The recording has no channels.")
    if chosen_ids(query, "channel") is not None:
        held = np.array(list(places_of_chosen(query, "channel", held)))
        channels = look.spread(held, _MOST_ROWS) if channels is None else channels
    regions = {found["channel"]: found["region"] for found in (Channel & key).proj("region").to_dicts()}
    if channels is None:
        skipped = [tag.lower() for tag in SKIPPED_TAGS]
        bad = [tag["channel"] for tag in (Channel.Tag & key).to_dicts() if tag["tag"].lower() in skipped]
        good = np.setdiff1d(np.intersect1d(held, list(regions)), bad)
        channels = look.spread(good if len(good) else held, _DEFAULT_ROWS)
    chosen = samples.asked_channels(held, channels)
    if len(chosen) > _MOST_ROWS:
        raise UsageError(f"A plot holds at most {_MOST_ROWS} channels. Choose some with channels.")
    return chosen, [f"{plain(regions.get(channel) or '', 14)} · {channel}".lstrip(" ·") for channel in chosen]


def _lfp_row(query: Any, channels: Channels) -> Row:
    """A session can have a recording for each tetrode; the channels then tell which is meant."""
    only_session(query)
    query = with_default_params(query)
    if channels is not None:
        holders = [row for row in query.to_dicts() if np.isin(channels, row["channels"].load()).all()]
        if len(holders) == 1:
            return holders[0]
    return row_holding(query, "channel")


def lfp_and_spectrum(
    canvas: Canvas,
    query: Any,
    *,
    start: float | None = None,
    stop: float | None = None,
    channels: Channels = None,
) -> None:
    row = _lfp_row(query, channels)
    chosen, labels = _chosen_channels(query, row, channels)
    over_time, power = canvas.panels((11, max(_height(len(chosen)), 3.2)), 1, 2, width_ratios=(5, 2))
    colors = _channel_colors(len(chosen))
    with voltage.of_lfp(row).opened(chosen) as signal:
        draw_stacked(over_time, signal, labels, "Channel", row["data_unit"], start, stop, colors)
        _draw_estimated_spectrum(power, signal, row["data_unit"], start, stop)
    look.title(over_time, f"LFP of {plain(row['recording'])}")


def lfp_traces(
    canvas: Canvas,
    query: Any,
    *,
    start: float | None = None,
    stop: float | None = None,
    channels: Channels = None,
) -> None:
    row = _lfp_row(query, channels)
    chosen, labels = _chosen_channels(query, row, channels)
    (ax,) = canvas.panels((10, _height(len(chosen))))
    with voltage.of_lfp(row).opened(chosen) as signal:
        draw_stacked(ax, signal, labels, "Channel", row["data_unit"], start, stop)
    look.title(ax, f"LFP of {plain(row['recording'])}")


def stored_spectrum(canvas: Canvas, query: Any, *, channels: Channels = None) -> None:
    row = _lfp_row(query, channels)
    chosen, labels = _chosen_channels(query, row, channels)
    (ax,) = canvas.panels((6, 3.6))
    density = row["density"].load()[:, samples.columns_of(row["channels"].load(), chosen)]
    lines = _draw_spectrum(ax, np.arange(len(density)) * row["frequency_step"], density, row["data_unit"])
    look.legend(ax, list(zip(lines, labels, strict=False))[:16])
    look.title(ax, f"Spectrum of {plain(row['recording'])}")


def _channel_colors(count: int) -> list[Any]:
    return [look.color_map()(share) for share in np.linspace(0.05 if count > 1 else 0.3, 0.75, count)]


def _draw_estimated_spectrum(
    ax: Axes, signal: Signal, unit: str, start: float | None, stop: float | None
) -> None:
    """The mean over segments from across the window."""
    window = np.array([[-np.inf if start is None else start, np.inf if stop is None else stop]])
    runs = spans(signal.timing, window)
    length = int(
        min(_SEGMENT_SECONDS * signal.rate, np.diff(runs).max(initial=0), max(np.diff(runs).sum() / 4, 64))
    )
    if length < 8:
        look.say_missing(ax, "Too short for a spectrum")
        return
    firsts = np.concatenate([np.arange(first, last - length + 1, length // 2) for first, last in runs])
    chosen = np.array(look.spread(firsts, _MOST_SEGMENTS))
    starts, lasts = signal.timing.times_at(chosen), signal.timing.times_at(chosen + length - 1)
    segments = intervals.merge(np.column_stack([starts, lasts + 0.5 / signal.rate]))
    density, _ = spectra.welch(signal, length, segments)
    _draw_spectrum(ax, spectra.frequencies(length, signal.rate), density, unit)
    sampled = len(chosen) < len(firsts)
    look.title(ax, f"Spectrum, from {len(chosen)} excerpts" if sampled else "Spectrum of this time")


def _draw_spectrum(ax: Axes, hertz: np.ndarray, density: np.ndarray, unit: str) -> list[Any]:
    if not (density[1:] > 0).any():
        look.say_missing(ax, "No power to show")
        return []
    ax.set_prop_cycle(color=_channel_colors(density.shape[1]))
    lines = ax.loglog(hertz[1:], np.where(density[1:] > 0, density[1:], np.nan), linewidth=0.8)
    for axis in (ax.xaxis, ax.yaxis):  # the usual labels need the formula parser, which threads cannot share
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="Frequency (Hz)", ylabel=f"Power density ({symbol(unit)}²/Hz)", xlim=(hertz[1], hertz[-1]))
    # A filter's stopband would otherwise take up most of the height.
    ax.set_ylim(bottom=max(ax.get_ylim()[0], np.nanmax(density[1:]) * 1e-7))
    return lines


def recording(
    canvas: Canvas,
    query: Any,
    *,
    start: float | None = None,
    stop: float | None = None,
    channels: Channels = None,
) -> None:
    row = row_holding(query, "channel")
    chosen, labels = _chosen_channels(query, row, channels)
    (ax,) = canvas.panels((10, _height(len(chosen))))
    with voltage.of_recording(row).opened(chosen) as signal:
        draw_stacked(ax, signal, labels, "Channel", row["data_unit"], start, stop)
    look.title(ax, f"{plain(row['recording'])}, as recorded")


def time_series(canvas: Canvas, query: Any, *, start: float | None = None, stop: float | None = None) -> None:
    row = series.one_row(query)
    array = samples_of(row)
    width = int(np.prod(array.shape[1:]))
    if np.dtype(array.dtype).kind not in "biuf" or len(array.shape) > 2 or not width:
        raise NothingToPlot(f"The series {row['series']!r} is not one or more columns of numbers.")
    columns = np.arange(min(width, 2 * _DEFAULT_ROWS))
    names = columns if row["labels"] is None else row["labels"].load()[columns]
    labels = [plain(name, 20) for name in names] if width > 1 else [""]
    (ax,) = canvas.panels((10, _height(len(columns))))
    with samples.stored_signal(array, series.timing_of(row), columns) as stored:
        signal = stored.scaled(row["gain"], row["data_offset"])
        draw_stacked(ax, signal, labels, "Column" if width > 1 else "Value", row["data_unit"], start, stop)
    look.title(ax, plain(row["series"]) + f", {len(columns)} of {width} columns" * (width > len(columns)))
