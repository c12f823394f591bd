"""Sorted units, with their spikes, waveforms and observed intervals."""

from collections import Counter
from contextlib import nullcontext
from typing import Any

import numpy as np

from neurojoint.ingest.readers.nwb import electrodes, hdf, sortings, waveforms
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import Connection, SourceMap, Unit

_REGION_COLUMNS = ("region", "location", *electrodes.REGION_COLUMNS, "allen_location")
_CELL_TYPE_COLUMNS = ("cell_type", "putativeCellType", "putative_cell_type", "celltype", "cellType")


def read_units(contents: Contents) -> None:
    tables = [node for node in contents.nodes if node.is_a("Units") or node.entry.get("role") == "units"]
    tables.sort(key=lambda node: node.path != "/units")
    read = {}
    for node in tables:
        with nullcontext() if node is tables[0] else contents.dispensable(node.path):
            read[node] = _read_table(contents, node)
    read = {node: units for node, units in read.items() if units}
    if len(read) > 1:
        sortings.name_sortings(contents, read)
    for node in () if read else contents.find("Clustering"):
        with contents.dispensable(node.path):
            _read_clustering(contents, node)


def read_connections(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    rows = zip(*map(table.take_cells, ("pre_unit", "post_unit", "kind", "accepted")), strict=True)
    contents.session.connections += [
        Connection(pre_unit=int(pre), post_unit=int(post), kind=kind, accepted=bool(accepted))
        for pre, post, kind, accepted in rows
    ]


def read_source_map(contents: Contents, node: Node) -> None:
    table, entry = Table(contents, node), node.entry
    contents.session.source_maps.append(
        SourceMap(
            name=node.name,
            rates=table.dataset("rates")[()],
            units=np.asarray(table.read("unit_row")),
            **{name: entry[name] for name in ("conditions", "x", "y", "properties")},
        )
    )


def _read_table(contents: Contents, node: Node) -> list[Unit]:
    table = Table(contents, node)
    table.keep_meanings("units")
    units = [Unit(spike_times=None, source_id=source_id) for source_id in table.take_source_ids()]
    _add_spikes(contents, node, table, units)
    _add_observed(node, table, units)
    channels = _take_channels(contents, table)
    groups = table.take_cells(
        "electrode_group", *["group"] * (bool(node.entry) or not _group_is_label(table))
    )
    for unit, group in zip(units, groups, strict=True):
        unit.group = hdf.label(group)
    if node.entry:
        waveforms.add_exported_waveforms(node, table, units)
    else:
        _add_named_peaks(contents, table, units, channels)
        with contents.dispensable(f"{node.path}/waveform_mean"):
            waveforms.add_waveforms(contents, table, units, channels)
    if table.has("waveforms"):
        table.discard("waveforms", "single spikes' waveforms stay in the file")
    regions, cell_types = table.take_cells(*_REGION_COLUMNS), table.take_cells(*_CELL_TYPE_COLUMNS)
    for row, (unit, properties) in enumerate(zip(units, table.take_properties(), strict=True)):
        unit.region, unit.cell_type = electrodes.region(hdf.label(regions[row])), hdf.label(cell_types[row])
        unit.properties = properties
        _place(contents, node, unit, channels[row])
    if not node.entry:
        sortings.label_units(contents, node, units)
    contents.session.units += units
    return units


def _group_is_label(table: Table) -> bool:
    """Phy calls its verdict the group."""
    return table.has("group") and any(str(cell).lower() in sortings.LABELS for cell in table.read("group"))


def _add_spikes(contents: Contents, node: Node, table: Table, units: list[Unit]) -> None:
    if not table.has("spike_times"):
        return
    if not node.entry and (
        resolution := hdf.number(hdf.attribute(table.dataset("spike_times"), "resolution"))
    ):
        contents.session.properties["spike_time_resolution"] = resolution
    untimed = set(node.entry.get("without_spike_times", ()))
    trains = [np.ravel(times).astype(np.float64, copy=False) for times in table.take_cells("spike_times")]
    for row, unit in enumerate(units):
        unit.spike_times = None if row in untimed else trains[row]
    heads = np.concatenate([np.empty(0), *(times[:200] for times in trains)])
    if len(heads) >= 20 and (heads == np.round(heads)).all():
        contents.note("Spike times were taken as seconds, as NWB demands, but all are whole numbers.")
    features = table.take_role("feature")
    for name in [name for name in table.remaining if _is_per_spike(node, table, name)]:
        features[name] = table.take_cells(name)
    for name, column in features.items():
        for unit, times, values in zip(units, trains, column, strict=True):
            if values is not None and len(values) == len(times):
                unit.spike_features[name] = values


def _is_per_spike(node: Node, table: Table, name: str) -> bool:
    index = node.item.get(f"{name}_index")
    return (
        table.has(name)
        and name not in ("obs_intervals", "electrodes", "waveforms")
        and index is not None
        and table.dataset(name).dtype.kind in "biuf"
        and "spike_times_index" in node.item
        and np.array_equal(index[()], node.item["spike_times_index"][()])
    )


def _add_observed(node: Node, table: Table, units: list[Unit]) -> None:
    throughout = set(node.entry.get("observed_throughout", ()))
    for row, (unit, spans) in enumerate(zip(units, table.take_cells("obs_intervals"), strict=True)):
        has_spikes = unit.spike_times is not None and len(unit.spike_times) > 0
        # A unit that has spikes was observed, so an empty list there means that nobody said when.
        if spans is not None and row not in throughout and (len(spans) or node.entry or not has_spikes):
            unit.observed = np.asarray(spans, dtype=np.float64).reshape(-1, 2)


def _take_channels(contents: Contents, table: Table) -> list[np.ndarray]:
    nowhere = np.empty(0, dtype=np.int64)
    if not table.has("electrodes"):
        return [nowhere] * len(table)
    selection, rows = table.dataset("electrodes"), [np.ravel(row) for row in table.read("electrodes")]
    every = np.concatenate([nowhere, *rows])
    in_range = every.dtype.kind in "iuf" and ((every >= 0) & (every < len(contents.session.channels))).all()
    channels = electrodes.channels_of(contents, selection, every) if in_range else None
    if channels is None:
        contents.note(
            f"{table.path}/electrodes does not fit the table of electrodes; it is kept as a property."
        )
        return [nowhere] * len(table)
    table.discard("electrodes")
    return np.split(channels, np.cumsum([len(row) for row in rows])[:-1])


def _place(contents: Contents, node: Node, unit: Unit, channels: np.ndarray) -> None:
    """Sets the peak channel where the file identifies one, and else what the unit's electrodes share."""
    if len(channels) > 1:
        unit.properties["channels"] = channels
    shape = unit.waveforms[0] if unit.waveforms else None
    if unit.peak_channel is not None:
        channels = np.array([unit.peak_channel])
    elif len(channels) == 1:
        unit.peak_channel = int(channels[0])
    elif shape and shape.channels is not None and (len(channels) or not node.entry):
        unit.peak_channel = int(shape.channels[np.argmax(np.nan_to_num(np.ptp(shape.mean, axis=0)))])
    if node.entry:
        return
    where = [contents.session.channels[channel] for channel in channels]
    if not where:
        where = [
            channel for channel in contents.session.channels if unit.group and channel.group == unit.group
        ]
    regions, groups = {channel.region for channel in where}, {channel.group for channel in where}
    if unit.region is None and unit.peak_channel is None and len(regions) == 1:
        unit.region = regions.pop()
    if unit.group is None and len(groups) == 1:
        unit.group = groups.pop()


def _add_named_peaks(contents: Contents, table: Table, units: list[Unit], channels: list[np.ndarray]) -> None:
    """The Allen Institute's files name the peak electrode by its id, and the IBL's by its row."""
    sites = contents.session.channels
    ids = Counter(site.source_id for site in sites)
    by_id = {site.source_id: row for row, site in enumerate(sites) if ids[site.source_id] == 1}
    by_row: dict[Any, int] = {str(row): row for row in range(len(sites))}
    for name, places in (("peak_channel_id", by_id), ("peak_electrode", by_row), ("max_electrode", by_row)):
        for unit, cell in zip(units, table.read(name), strict=True) if table.has(name) else ():
            unit.peak_channel = places.get(hdf.label(hdf.plain(cell)), unit.peak_channel)
    pairs = zip(units, channels, strict=True)
    if astray := sum(len(own) and unit.peak_channel not in (None, *own) for unit, own in pairs):
        contents.note(
            f"The peak electrode that {table.path} names is not among the electrodes of {astray} unit(s)."
        )


def _read_clustering(contents: Contents, node: Node) -> None:
    """The form that spikes had before there was a table of units."""
    node.done = True
    times, clusters = np.ravel(node.item["times"][()]), np.ravel(node.item["num"][()])
    if len(times) != len(clusters):
        raise contents.damaged(
            f"{node.path} has {len(times)} spike times for {len(clusters)} cluster numbers"
        )
    numbers, quality = np.unique(clusters), np.ravel(hdf.field(node.item, "peak_over_rms"))
    for row, cluster in enumerate(numbers):
        values = {"peak_over_rms": quality[row]} if len(quality) == len(numbers) else {}
        unit = Unit(spike_times=times[clusters == cluster].astype(np.float64), source_id=hdf.label(cluster))
        unit.properties = contents.flatten(values, node.path)
        contents.session.units.append(unit)
