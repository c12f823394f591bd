"""The position that maps are made over, and the time that they take and split."""

from typing import Any

from neurojoint.analysis.spatial import Path
from neurojoint.database.tables import series
from neurojoint.schemas.derived.inputs import Key, Row, times, trials
from neurojoint.schemas.session import Position, session_of


def needs(parameters: Any) -> list[str]:
    """Restrictions for `Session * parameters`: the session has the position, events and trials named."""
    usable = """(t.position = p.position OR p.position IS NULL AND t.is_main)
        AND t.start IS NOT NULL AND t.n_samples > 1
        AND (t.n_dimensions > 1 OR p.axes IS NULL OR p.axes IN ('x', 'linear'))"""
    split = f"split_by = 'direction' OR {trials.can_split_time()}"
    return [times.exists(Position, usable, parameters), times.has_event_type(parameters), split]


def for_maps(key: Key, params: Row) -> Row:
    chosen = {"position": params["position"]} if params["position"] else {"is_main": True}
    row, split_by = (Position & session_of(key) & chosen).fetch1(), params["split_by"]
    return {
        "position": times.timing(row) | {name: row[name] for name in ("position", "data", "data_unit")},
        "time": times.selected_intervals(key, params),
        "conditions": None if split_by in (None, "direction") else trials.time_conditions(key, split_by),
    }


def load(position: Row) -> Path:
    return Path(series.timing_of(position).times(), position["data"].load(), position["data_unit"])
