"""One unit's spikes around trials or events, and their mean rate by condition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from neurojoint.analysis import binning, intervals
from neurojoint.analysis.binning import Bins
from neurojoint.analysis.observation import ranges, spikes_within, with_rounding_margin
from neurojoint.errors import UsageError, unknown_name
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain
from neurojoint.plots.rows import Row, chosen_ids, only_unit, spikes_and_observed
from neurojoint.schemas.derived.inputs import activity, times, trials
from neurojoint.schemas.session import EventType, Trial, session_of

NO_SPLIT = "none"
_MOST_CONDITIONS = len(look.COLORS)
_MOST_BINS, _MOST_MARKS = 2000, 200_000
_UNSORTED = "#7b8794"


def alignments(key: Row) -> list[str]:
    """What a session can be aligned to, the default first."""
    found = [name for name, column in times.TRIAL_TIMES.items() if Trial & key & f"{column} IS NOT NULL"]
    types = (EventType & key & "n_events > 0").to_dicts()
    order = ["manipulation", "event", "state", "epoch", "invalid"]
    return found + [row["event_type"] for row in sorted(types, key=lambda row: order.index(row["kind"]))]


def splits(key: Row) -> list[str]:
    """What divides a session's trials into a few conditions."""
    connection, values = Trial().connection, (key["subject"], key["session"])
    of_session = "WHERE subject = %s AND session = %s"
    sql = f"SELECT count(DISTINCT trial_type) FROM {Trial.Type.full_table_name} {of_session}"
    has_types = 0 < connection.query(sql, values).fetchone()[0] <= 2 * _MOST_CONDITIONS
    distinct = (
        "count(DISTINCT value_number) + count(DISTINCT CASE WHEN value_number IS NULL THEN value_text END)"
    )
    sql = f"""SELECT name FROM {Trial.Property.full_table_name} {of_session}
        GROUP BY name HAVING {distinct} BETWEEN 2 AND {_MOST_CONDITIONS} ORDER BY name"""
    return [trials.BY_TRIAL_TYPE] * has_types + [name for (name,) in connection.query(sql, values)]


def default_split(choices: list[str]) -> str:
    return next((name for name in (trials.BY_TRIAL_TYPE, "correct") if name in choices), NO_SPLIT)


@dataclass(frozen=True)
class _Condition:
    label: str
    shade: str
    moments: np.ndarray


def raster(
    canvas: Canvas,
    query: Any,
    *,
    align: str | None = None,
    split_by: str | None = None,
    start: float = -1.0,
    stop: float = 2.0,
    bin_size: float | None = None,
) -> None:
    """Time in which the unit was not observed, or that is marked invalid, is grey and is not averaged."""
    unit = only_unit(query)
    key = session_of(unit)
    if not stop > start:
        raise UsageError("stop must be later than start.")
    bin_size = look.round_up((stop - start) / 70) if bin_size is None else bin_size
    if not (stop - start) / _MOST_BINS <= bin_size <= stop - start:
        raise UsageError(f"bin_size must divide the window into 1 to {_MOST_BINS} bins.")
    if not unit["observed_duration"]:
        raise NothingToPlot(f"The source has no spike times of unit {unit['unit']}.")
    align, moments = _moments(key, align)
    if (chosen := chosen_ids(query, "trial")) is not None:
        moments = replace(
            moments, times=np.where(np.isin(moments.trials, list(chosen)), moments.times, np.nan)
        )
    if not (conditions := _conditions(key, moments, split_by)):
        raise NothingToPlot(f"None of the chosen trials has a time of {align}.")
    train, observed = spikes_and_observed(unit)
    lost = activity.lost_with_probe(key, times.DEFAULT_EXCLUDE).get(unit["unit"], np.empty((0, 2)))
    invalid = np.vstack([times.excluded_intervals(key, times.DEFAULT_EXCLUDE), lost])
    observed = intervals.subtract(observed, with_rounding_margin(invalid))
    train = spikes_within(train, observed) if len(observed) else train[:0]
    above, below = canvas.panels((7.6, 4.2), 2, 1, height_ratios=(3, 2))
    has_gaps = _draw_spikes(above, train, observed, conditions, (start, stop))
    lines = []
    for one in conditions:
        bins = Bins.around(one.moments, start, stop, bin_size)
        line = _draw_mean(below, train, observed, bins, start, one.shade)
        lines.append((line, f"{one.label} ({len(one.moments):,})"))
    look.legend(above, lines + [(Patch(color=look.MISSING), "not observed")] * has_gaps)
    for ax in (above, below):
        ax.axvline(0, color=look.INK, linewidth=0.7, linestyle=(0, (4, 3)))
        ax.set_xlim(start, stop)
    above.set_ylabel(("Trials" if align in times.TRIAL_TIMES else "Events") + ", grouped" * (len(lines) > 1))
    if align in times.TRIAL_TIMES and len(lines) == 1:
        ids: dict[float, int] = dict(enumerate(moments.trials[np.isfinite(moments.times)].tolist()))
        above.yaxis.set_major_formatter(lambda row, _: str(ids.get(row, "")))
    above.tick_params(labelbottom=False)
    below.set(xlabel=f"Time from {plain(align)} (s)", ylabel="Rate (Hz) ± SEM")
    below.set_ylim(bottom=0)
    look.title(above, f"Unit {unit['unit']} around {plain(align)}")


def _moments(key: Row, align: str | None) -> tuple[str, trials.Moments]:
    known = alignments(key)
    if not known:
        raise NothingToPlot("The session has no trials or events to align to.")
    align = align or known[0]
    if align not in known:
        raise unknown_name("moment to align to", align, known)
    if align in times.TRIAL_TIMES:
        return align, trials.trial_moments(key, times.TRIAL_TIMES[align])
    return align, trials.event_moments(key, align, "start")


def _conditions(key: Row, moments: trials.Moments, split_by: str | None) -> list[_Condition]:
    """A trial of several types counts in each."""
    timed = np.isfinite(moments.times)
    split_by = split_by or default_split(splits(key))
    members = {} if split_by == NO_SPLIT else trials.trial_conditions(key, split_by)
    if not members and split_by != NO_SPLIT:
        raise unknown_name("trial property", split_by, [NO_SPLIT, *splits(key)])
    if len(members) > 2 * _MOST_CONDITIONS:
        raise UsageError(f"{split_by} takes {len(members)} values, too many to tell apart. Split by another.")
    found, placed = [], np.zeros(len(timed), bool)
    for number, (value, numbers) in enumerate(members.items()):
        chosen = timed & np.isin(moments.trials, numbers)
        placed |= chosen
        label = value if split_by == trials.BY_TRIAL_TYPE else f"{split_by} = {value}"
        found.append(_Condition(plain(label, 28), look.color(number), moments.times[chosen]))
    label, shade = ("others", _UNSORTED) if placed.any() else ("all", look.COLORS[0])
    found.append(_Condition(label, shade, moments.times[timed & ~placed]))
    return [condition for condition in found if len(condition.moments)]


def _draw_spikes(
    ax: Axes,
    train: np.ndarray,
    observed: np.ndarray,
    conditions: list[_Condition],
    window: tuple[float, float],
) -> bool:
    """Returns whether any of the time shown was not observed."""
    moments = np.concatenate([one.moments for one in conditions])
    owners = np.repeat(np.arange(len(conditions)), [len(one.moments) for one in conditions])
    firsts, stops = (train.searchsorted(moments + edge) for edge in window)
    every = int((stops - firsts).sum() // _MOST_MARKS) + 1
    shown = np.arange(0, len(moments), every)
    rows = shown.repeat((stops - firsts)[shown])
    lags = train[ranges(firsts[shown], stops[shown])] - moments[rows]
    height = float(np.clip(150 / len(shown), 0.8, 12))
    for number, condition in enumerate(conditions):
        own = owners[rows] == number
        ax.plot(lags[own], rows[own], "|", markersize=height, markeredgewidth=0.8, color=condition.shade)
    gaps = intervals.complement(observed)
    firsts, stops = gaps[:, 1].searchsorted(moments + window[0]), gaps[:, 0].searchsorted(moments + window[1])
    rows = np.arange(len(moments)).repeat(stops - firsts)
    unseen = np.clip(gaps[ranges(firsts, stops)] - moments[rows, None], *window)
    look.bars(ax, unseen, rows - 0.5, rows + 0.5, look.MISSING, zorder=0, antialiased=False)
    ax.set_ylim(len(moments) - 0.5, -0.5)
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if every > 1:
        ax.set_title(f"one row in {every} drawn", loc="right", fontsize=8.5, color=look.MUTED)
    return bool((np.diff(unseen) > 1e-6).any())


def _draw_mean(
    ax: Axes, train: np.ndarray, observed: np.ndarray, bins: Bins, start: float, shade: str
) -> Any:
    counts = binning.count_spikes(train, bins, np.dtype(np.uint32))
    mean, error, _ = binning.mean_rate(counts, bins.observed(observed, wholly=True), bins.size)
    centers = start + bins.size * (np.arange(bins.count) + 0.5)
    return look.mean_and_error(ax, centers, mean, error, shade)
