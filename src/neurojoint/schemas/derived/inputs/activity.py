"""Spike trains, and the jobs of the tables of spikes and traces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.analysis.observation import Observation
from neurojoint.database.tables.expressions import restricted
from neurojoint.schemas.derived.inputs import Key, Row
from neurojoint.schemas.derived.inputs.detected import has_excluded_detections
from neurojoint.schemas.derived.inputs.times import exists, selected_intervals
from neurojoint.schemas.ephys import Unit, counts_sql
from neurojoint.schemas.session import Session, session_of


def has_spikes(parameters: Any = None, condition: str = "t.observed_duration > 0") -> str:
    """SQL: a unit `t` that counts under the parameters' `from_sorting` meets the condition."""
    return exists(
        Unit,
        f"{condition} AND {counts_sql('t', None if parameters is None else 'p.from_sorting')}",
        parameters,
    )


def jobs_of(parameters: Any, *conditions: str, owner: Any = Session) -> Any:
    """Each row of `owner` with each parameter set, where the SQL conditions hold."""
    waits = (has_excluded_detections(name) for name in ("exclude", "discount") if name in parameters.default)
    return restricted(owner.proj() * parameters, *conditions, *waits).proj()


@dataclass(frozen=True)
class Spikes:
    units: list[int]  # their ids
    trains: list[Any]  # a stored array for each
    observed: list[Any]  # stored (interval, 2) arrays; None for a unit that was never observed

    def observed_intervals(self) -> list[np.ndarray]:
        return [np.empty((0, 2)) if spans is None else spans.load() for spans in self.observed]

    def load(self) -> tuple[list[np.ndarray], Observation]:
        trains = [train.load() for train in self.trains]
        return trains, Observation.of(self.observed_intervals(), trains)


def counted_units(key: Key, sorting: str | None = None) -> Any:
    """A session's units of one sorting, by default the main one, without those marked as noise."""
    named = None if sorting is None else Unit().connection.literal(sorting)
    return restricted(Unit & session_of(key), counts_sql(Unit.full_table_name, named))


def fetch_spikes(key: Key, params: Row | None = None) -> Spikes:
    """Every job's units and spike trains come from here."""
    recorded = (Session & session_of(key)).fetch1("recorded")
    rows = counted_units(key, (params or {}).get("from_sorting")).proj("spike_times", "observed").to_dicts()
    observed = [recorded if row["observed"] is None else row["observed"] for row in rows]
    return Spikes([row["unit"] for row in rows], [row["spike_times"] for row in rows], observed)


def spikes_and_time(key: Key, params: Row) -> Row:
    return {"spikes": fetch_spikes(key, params), "time": selected_intervals(key, params)}
