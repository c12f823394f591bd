"""What happened when in a session, and when each signal was recorded."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.patches import Patch

from neurojoint.analysis import intervals
from neurojoint.database.tables import series
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain
from neurojoint.plots.rows import Row, chosen_ids, only_session
from neurojoint.queries.counting import events_of_trials
from neurojoint.schemas.ephys import Recording, Unit
from neurojoint.schemas.imaging import Movie, Traces
from neurojoint.schemas.session import Event, EventType, Position, Session, Trial

_SHADES = {
    "recorded": "#9aa5b1",
    "epoch": look.COLORS[0],
    "state": look.COLORS[2],
    "invalid": look.COLORS[7],
    "trial": look.COLORS[4],
    "manipulation": look.COLORS[1],
    "event": look.INK,
}
_MOST_LANES = 40
_THINNEST = 1 / 900  # of the time shown
_STRAY = 100  # times the length of a typical lane away from it


@dataclass(frozen=True)
class Lane:
    kind: str
    label: str
    spans: np.ndarray  # (interval, 2); a point's stop is its start


def timeline(canvas: Canvas, query: Any, *, start: float | None = None, stop: float | None = None) -> None:
    key = only_session(query)
    lanes = [lane for lane in _lanes(key, query) if len(lane.spans)]
    if not lanes:
        raise NothingToPlot("The source gives no times.")
    lanes.sort(key=lambda lane: list(_SHADES).index(lane.kind))
    first, last, n_stray = _extent(lanes)
    first, last = first if start is None else start, last if stop is None else stop
    if not last > first:
        raise NothingToPlot("The session has nothing in this time.")
    shown = lanes[:_MOST_LANES]
    (ax,) = canvas.panels((11, 1.1 + 0.24 * max(len(shown), 2)))
    for row, lane in enumerate(shown):
        spans = lane.spans.copy()
        spans[:, 1] = np.maximum(spans[:, 1], spans[:, 0] + _THINNEST * (last - first))
        ax.axhline(row, color=look.MISSING, linewidth=0.6, zorder=0)
        look.bars(ax, intervals.merge(spans), row - 0.33, row + 0.33, _SHADES[lane.kind], snap=False)
    ax.set_yticks(range(len(shown)), [plain(lane.label, 40) for lane in shown])
    margin = (last - first) / 200
    ax.set(xlim=(first - margin, last + margin), ylim=(max(len(shown), 2) - 0.4, -0.6), xlabel="Time (s)")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    look.legend(ax, [(Patch(color=_SHADES[kind]), kind) for kind in dict.fromkeys(one.kind for one in shown)])
    left_out = {
        "rows that do not fit": len(lanes) - len(shown),
        "stray times far outside this range": n_stray,
    }
    if remarks := [f"{what} ({count:,})" for what, count in left_out.items() if count]:
        look.title(ax, f"Not shown: {', '.join(remarks)}")


def _lanes(key: Row, query: Any) -> Iterator[Lane]:
    """Rows of Trial, EventType or Event stand for themselves; a session stands for all that it has."""
    trials = None if isinstance(query, Event) else chosen_ids(query, "trial")
    if isinstance(query, Session):
        yield from _recorded_lanes(key)
    if isinstance(query, Session | Trial):
        rows = [row for row in (Trial & key).to_dicts() if trials is None or row["trial"] in trials]
        yield Lane("trial", f"trials ({len(rows):,})", _spans([(row["start"], row["stop"]) for row in rows]))
    if not isinstance(query, Trial):
        chosen = query if isinstance(query, Event) else Event & key
        if isinstance(query, EventType):
            chosen &= query.proj().to_dicts()
        times = defaultdict(list)
        for row in events_of_trials(chosen.proj("start", "stop", "trial").to_dicts(), key, trials):
            times[row["event_type"]].append((row["start"], row["stop"]))
        kinds = {row["event_type"]: row["kind"] for row in (EventType & key).to_dicts()}
        lanes = [
            Lane(kinds[name], name + f" ({len(spans):,})" * (len(spans) > 1), _spans(spans))
            for name, spans in times.items()
        ]
        yield from sorted(lanes, key=lambda lane: lane.spans.min() if lane.kind == "epoch" else 0)


def _recorded_lanes(key: Row) -> Iterator[Lane]:
    recorded = (Session & key).fetch1("recorded")
    if recorded is not None and Unit & key & "observed_duration > 0":
        yield Lane("recorded", "spikes", _spans(recorded.load()))
    for table, label in (
        (Recording, "voltage"),
        (Traces, "traces"),
        (Movie, "movie"),
        (Position, "position"),
    ):
        covered = [series.timing_of(row).intervals() for row in (table & key).to_dicts()]
        yield Lane("recorded", label, _spans(np.vstack([np.empty((0, 2)), *covered])))


def _spans(times: Any) -> np.ndarray:
    spans = np.array(times, dtype=np.float64).reshape(-1, 2)
    spans[:, 1] = np.fmax(spans[:, 0], spans[:, 1])
    return spans[np.isfinite(spans).all(axis=1)]


def _extent(lanes: list[Lane]) -> tuple[float, float, int]:
    """One wrong timestamp must not squeeze the whole session into a line. Also counts those left out."""
    ends = [(np.percentile(one.spans[:, 0], 5), np.percentile(one.spans[:, 1], 95)) for one in lanes]
    lows, highs = np.transpose(ends)
    low, high = np.percentile(lows, 50, method="higher"), np.percentile(highs, 50, method="lower")
    reach = max(_STRAY * abs(high - low), 86_400)
    spans = np.vstack([lane.spans for lane in lanes])
    is_near = (spans >= low - reach) & (spans <= high + reach)
    near = spans[is_near] if is_near.any() else spans
    n_stray = np.count_nonzero(~is_near.all(axis=1)) if is_near.any() else 0
    return near.min(), near.max() if near.max() > near.min() else near.min() + 1, int(n_stray)
