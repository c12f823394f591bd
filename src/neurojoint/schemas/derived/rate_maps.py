"""Firing rate over space."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import maps
from neurojoint.analysis.tracking import Track
from neurojoint.database.tables import series
from neurojoint.database.tables.base import Part
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable
from neurojoint.database.writing import Write
from neurojoint.schemas import ephys  # noqa: F401
from neurojoint.schemas.derived import mapping, schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import activity
from neurojoint.schemas.session import Position, Session  # noqa: F401

if TYPE_CHECKING:
    import xarray as xr

_SCORE_COLUMNS = f"""
    peak_rate = null : float64   # Hz
    mean_rate = null : float64   # Hz, in the visited bins
    {mapping.CELL_COLUMNS}
"""


@schema
class RateMapParams(ParameterTable):
    definition = f"""
    # How RateMap bins, filters and smooths
    {PARAMS_COLUMNS}
    {mapping.PARAMETER_COLUMNS}
    """
    default = mapping.DEFAULT | {"field_min_peak": 1.0}
    check = staticmethod(mapping.check)


@schema
class RateMap(Computed):
    definition = f"""
    # The firing rate of all units over space, in Hz
    -> Session
    -> RateMapParams
    ---
    {mapping.MAP_COLUMNS}
    {CODE_VERSION_COLUMN}
    """
    parameters = RateMapParams

    class Unit(Part):
        definition = f"""
        # The scores of the map of one unit
        -> master
        -> ephys.Unit
        ---
        {_SCORE_COLUMNS}
        """

    class Field(Part):
        definition = f"""
        # A place field
        -> master
        -> ephys.Unit
        {mapping.FIELD_COLUMNS}
        """

    class Condition(Part):
        definition = f"""
        # The scores of the map of one unit in one condition of split_by
        -> master
        -> ephys.Unit
        {mapping.CONDITION_COLUMNS}
        {_SCORE_COLUMNS}
        """

    @property
    def key_source(self) -> Any:
        return activity.jobs_of(self.parameters, activity.has_spikes(), *mapping.needs(self.parameters))

    def compute(self, key: dict[str, Any], params: dict[str, Any], write: Write) -> None:
        trains, observation = activity.fetch_spikes(key)

        def activity_of(track: Track, selected: np.ndarray) -> list[maps.Activity]:
            return maps.spike_activity(track, trains, observation.during(selected))

        mapped = mapping.compute(key, params, activity_of, "rate", write)
        write.add(type(self), [self.stamped(key, **mapped.columns)])
        parts = {
            RateMap.Unit: mapped.cells,
            RateMap.Field: mapped.fields,
            RateMap.Condition: mapped.conditions,
        }
        for part, rows in parts.items():
            write.add(part, ({**key, "unit": unit, **row} for unit, row in rows))

    def to_xarray(self, *, split: bool = False) -> xr.DataArray:
        """(unit, x[, y]) in Hz, NaN in unvisited bins, with the coordinates `occupancy` and `field`.

        With `split`, (condition, unit, x[, y]) as the parameter `split_by` divides the time.
        """
        row = series.one_row(self)
        return mapping.labelled(row, {"unit": np.arange(row["maps"].shape[0])}, "rate", "Hz", split)
