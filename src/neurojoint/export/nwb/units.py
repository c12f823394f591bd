"""Units, their connections, and the rate maps that came with the source."""

from typing import Any

import numpy as np
from hdmf.common import DynamicTable
from pynwb.misc import Units

from neurojoint.export.nwb.draft import Draft, storable
from neurojoint.export.nwb.tables import TableBuilder
from neurojoint.fileio.nwb_manifest import Entry
from neurojoint.records import Session, SourceMap, Unit, Waveform

_NO_CHANNEL = np.empty(0, dtype=np.int64)


def add_units(draft: Draft) -> None:
    units = draft.session.units
    if not units:
        return
    has_spikes = any(unit.spike_times is not None and len(unit.spike_times) for unit in units)
    if has_spikes:
        name, entry = "units", draft.describe("/units")
    else:  # NWB's own table must hold spikes
        name, entry = draft.place("/processing/ecephys", "units", role="units")
    table = TableBuilder(Units if has_spikes else DynamicTable, len(units), entry)
    table.reserve(*(column["name"] for column in Units.__columns__))
    table.set_ids([unit.source_id for unit in units])
    trains = _add_spikes(table, units, entry)
    _add_observed(table, draft.session, trains, entry)
    peaks = [_NO_CHANNEL if unit.peak_channel is None else np.array([unit.peak_channel]) for unit in units]
    if any(map(len, peaks)):
        table.add_ragged("electrodes", "The peak electrode", peaks, _NO_CHANNEL, table=draft.file.electrodes)
    table.add_texts("region", "Brain region", [unit.region for unit in units])
    table.add_texts("cell_type", "Putative cell type", [unit.cell_type for unit in units])
    table.add_texts("group", "Shank or tetrode", [unit.group for unit in units])
    waveform_arguments = _add_main_waveforms(table, units) if has_spikes else {}
    _add_all_waveforms(table, units, entry)
    table.add_properties([unit.properties for unit in units])
    if has_spikes:
        resolution = _resolution(draft.session, trains)
        draft.units = table.build(
            name=name, description="Sorted units", resolution=resolution, **waveform_arguments
        )
        draft.file.units = draft.units
    else:
        draft.units = table.build(name=name, description="Sorted units, for which the source has no spikes")
        draft.module("ecephys").add(draft.units)


def add_connections(draft: Draft) -> None:
    connections = draft.session.connections
    if not connections:
        return
    name, entry = draft.place("/processing/ecephys", "connections", role="connections")
    table = TableBuilder(DynamicTable, len(connections), entry)
    for column, description in (
        ("pre_unit", "The presynaptic unit's row in the table of units"),
        ("post_unit", "The postsynaptic unit's row in the table of units"),
        ("accepted", "False for a connection that was detected, then rejected"),
    ):
        table.add(column, description, np.array([getattr(connection, column) for connection in connections]))
    table.add_texts("kind", "Excitatory or inhibitory", [connection.kind for connection in connections])
    draft.module("ecephys").add(table.build(name=name, description="Putative monosynaptic connections"))


def add_source_map(draft: Draft, maps: SourceMap) -> None:
    details = {name: getattr(maps, name) for name in ("name", "conditions", "x", "y", "properties")}
    name, entry = draft.place("/processing/ecephys", f"source_map_{maps.name}", role="source map", **details)
    table = TableBuilder(DynamicTable, len(maps.units), entry)
    table.add("unit_row", "The unit's row in the table of units, or -1", np.asarray(maps.units))
    table.add("rates", "Hz, as (condition, x[, y])", np.asarray(maps.rates))
    description = storable(f"Rate maps that the lab computed. Conditions: {', '.join(maps.conditions)}")
    draft.module("ecephys").add(table.build(name=name, description=description))


def _add_spikes(table: TableBuilder, units: list[Unit], entry: Entry) -> list[np.ndarray]:
    """Adds the spike times and features in order of time, and returns the times."""
    entry["without_spike_times"] = [row for row, unit in enumerate(units) if unit.spike_times is None]
    trains = [np.asarray([] if unit.spike_times is None else unit.spike_times, np.float64) for unit in units]
    orders = [
        slice(None) if (np.diff(times) >= 0).all() else np.argsort(times, kind="stable") for times in trains
    ]
    trains = [times[order] for times, order in zip(trains, orders, strict=True)]
    table.add_ragged("spike_times", "Seconds on the session's clock", trains, np.empty(0))
    table.reserve("region", "cell_type", "group")
    for name in dict.fromkeys(name for unit in units for name in unit.spike_features):
        values = [
            np.asarray(unit.spike_features[name])[order] if name in unit.spike_features else None
            for unit, order in zip(units, orders, strict=True)
        ]
        table.add_values(name, values, role="feature")
    return trains


def _add_observed(table: TableBuilder, session: Session, trains: list[np.ndarray], entry: Entry) -> None:
    """NWB needs intervals for every unit or for none."""
    given = [np.reshape(unit.observed, (-1, 2)) for unit in session.units if unit.observed is not None]
    throughout = session.recorded
    if throughout is None:
        if not given:
            return
        times = np.concatenate([*map(np.ravel, given), *(times[[0, -1]] for times in trains if len(times))])
        throughout = np.array([[times.min(), times.max()]]) if len(times) else np.empty((0, 2))
    entry["observed_throughout"] = [row for row, unit in enumerate(session.units) if unit.observed is None]
    rows: list[Any] = [
        unit.observed if unit.observed is not None else [] if unit.spike_times is None else throughout
        for unit in session.units
    ]
    spans = [np.reshape(row, (-1, 2)) for row in rows]
    table.add_ragged("obs_intervals", "When the unit could be observed", spans, np.empty((0, 2)))


def _resolution(session: Session, trains: list[np.ndarray]) -> float | None:
    """NWB accepts two spikes of a unit at one time only if it is told the clock's step."""
    stated = session.properties.get("spike_time_resolution")
    if isinstance(stated, float) and stated > 0:
        return stated
    if not any((np.diff(times) == 0).any() for times in trains):
        return None
    steps = np.diff(np.unique(np.concatenate(trains)))
    steps = steps[steps > 1e-9]
    return float(steps.min()) if len(steps) else None


def _add_main_waveforms(table: TableBuilder, units: list[Unit]) -> dict[str, Any]:
    """Fills the standard columns, with each unit's largest channel, if the units' waveforms are alike."""
    mains = [unit.waveforms[0] for unit in units if unit.waveforms]
    if len({(len(main.mean), main.rate, main.unit) for main in mains}) != 1 or not mains[0].mean.size:
        return {}
    first = mains[0]
    gain, unit_name = (1e-6, "volts") if first.unit == "uV" else (1.0, first.unit)
    for column, part in (("waveform_mean", "mean"), ("waveform_sd", "std")):
        values = np.full((len(units), len(first.mean)), np.nan)
        for row, unit in enumerate(units):
            if unit.waveforms and getattr(unit.waveforms[0], part) is not None:
                values[row] = _on_largest_channel(unit.waveforms[0], part) * gain
        if not np.isnan(values).all():
            table.add(column, f"The {part} of the waveform on the unit's largest channel", values)
            table.mark_as_copy(column)
    aligned = first.start is not None and all(main.start == first.start for main in mains)
    return {
        "waveform_rate": None if first.rate is None else float(first.rate),
        "waveform_unit": unit_name,
        "waveform_time_before_peak_in_ms": -1000 * float(first.start or 0) if aligned else None,
    }


def _on_largest_channel(waveform: Waveform, part: str) -> np.ndarray:
    values = np.asarray(getattr(waveform, part), dtype=np.float64)
    return values if values.ndim == 1 else values[:, np.argmax(np.nan_to_num(np.ptp(waveform.mean, axis=0)))]


def _add_all_waveforms(table: TableBuilder, units: list[Unit], entry: Entry) -> None:
    fields = ("name", "rate", "start", "channels", "unit")
    entry["waveforms"] = [
        [{key: getattr(one, key) for key in fields} for one in unit.waveforms] for unit in units
    ]
    by_name = [{waveform.name: waveform for waveform in unit.waveforms} for unit in units]
    for name in dict.fromkeys(name for waveforms in by_name for name in waveforms):
        for suffix, part in (("mean", "mean"), ("sd", "std")):
            values = [getattr(waveforms.get(name), part, None) for waveforms in by_name]
            if any(value is not None for value in values):
                table.add_values(f"{name}_{suffix}", values, role="waveform")
