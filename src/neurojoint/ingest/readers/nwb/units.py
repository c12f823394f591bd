"""Sorted units, with their spikes, waveforms and observed intervals."""

import numpy as np

from neurojoint.ingest.readers.common import microvolts_per
from neurojoint.ingest.readers.nwb import electrodes, hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import Connection, SourceMap, Unit, Waveform

_REGION_COLUMNS = ("region", "location", "brain_region", "brain_area", "brainRegion", "structure_acronym")
_CELL_TYPE_COLUMNS = ("cell_type", "putativeCellType", "putative_cell_type", "celltype", "cellType")
_LARGEST_WAVEFORM_UV = 1e5


def read_units(contents: Contents) -> None:
    tables = [node for node in contents.nodes if node.is_a("Units") or node.entry.get("role") == "units"]
    main = contents.at("/units")
    for node in tables:
        if main is None or node is main:
            _read_table(contents, node)
        else:
            node.done = True
            contents.leave_out(node.path, "it is a second table of units, which may repeat those of /units")
    if not tables:
        for node in contents.find("Clustering"):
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


def _read_table(contents: Contents, node: Node) -> None:
    table = Table(contents, node)
    units = [Unit(spike_times=None, source_id=source_id) for source_id in table.take_source_ids()]
    _add_spikes(contents, node, table, units)
    _add_observed(node, table, units)
    channels = _take_channels(contents, table)
    if node.entry:
        _add_exported_waveforms(node, table, units)
    else:
        _add_waveforms(contents, table, units, channels)
    if table.has("waveforms"):
        table.discard("waveforms", "single spikes' waveforms stay in the file")
    regions, cell_types = table.take_cells(*_REGION_COLUMNS), table.take_cells(*_CELL_TYPE_COLUMNS)
    groups = table.take_cells("electrode_group", "group")
    for row, (unit, properties) in enumerate(zip(units, table.take_properties(), strict=True)):
        unit.region, unit.cell_type = electrodes.region(hdf.label(regions[row])), hdf.label(cell_types[row])
        unit.group, unit.properties = hdf.label(groups[row]), properties
        _place(contents, node, unit, channels[row])
    contents.session.units += units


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
    if len(channels) == 1:
        unit.peak_channel = int(channels[0])
    elif len(channels):
        unit.properties["channels"] = channels
        if unit.waveforms and unit.waveforms[0].channels is not None:
            spread = np.nan_to_num(np.ptp(unit.waveforms[0].mean, axis=0))
            unit.peak_channel = int(channels[np.argmax(spread)])
    if node.entry:
        return
    if (named := _named_peak(contents, unit)) is not None:
        unit.peak_channel, channels = named, np.array([named])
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


def _named_peak(contents: Contents, unit: Unit) -> int | None:
    """The Allen Institute's files name the peak electrode by its id, and the IBL's by its row."""
    channels = contents.session.channels
    if isinstance(row := unit.properties.get("max_electrode"), int) and 0 <= row < len(channels):
        return row
    if (wanted := hdf.label(unit.properties.get("peak_channel_id"))) is None:
        return None
    matches = [index for index, channel in enumerate(channels) if channel.source_id == wanted]
    return matches[0] if len(matches) == 1 else None


def _add_waveforms(contents: Contents, table: Table, units: list[Unit], channels: list[np.ndarray]) -> None:
    if not table.has("waveform_mean") or not units:
        return
    dataset = table.dataset("waveform_mean")
    means, deviations = table.take_cells("waveform_mean"), table.take_cells("waveform_sd")
    unit_name = hdf.text(hdf.attribute(dataset, "unit")) or "volts"
    gain = microvolts_per(unit_name)
    largest = max(np.nanmax(np.abs(np.asarray(mean, dtype=np.float64)), initial=0) for mean in means)
    if gain and largest * gain > _LARGEST_WAVEFORM_UV:
        contents.note(f"Waveforms reach {largest:g}, which cannot be {unit_name}; their unit is unknown.")
        gain, unit_name = None, "unknown"
    before_ms = hdf.factor(hdf.attribute(dataset, "time_before_peak_in_ms"))
    for unit, mean, deviation, own in zip(units, means, deviations, channels, strict=True):
        mean = np.atleast_1d(mean).astype(np.float64)
        if np.isnan(mean).all():
            continue
        std = None if deviation is None or np.shape(deviation) != mean.shape else deviation.astype(np.float64)
        if mean.ndim == 2 and len(own) and mean.shape[0] == len(own) != mean.shape[1]:
            mean, std = mean.T, None if std is None else std.T
        if mean.ndim == 2 and mean.shape[1] != len(own):
            contents.note("Waveforms match no list of electrodes; their first axis was taken as time.")
        waveform = Waveform(
            name="mean",
            mean=mean * (gain or 1.0),
            std=None if std is None else std * (gain or 1.0),
            rate=hdf.number(hdf.attribute(dataset, "sampling_rate")),
            start=None if before_ms is None else -before_ms / 1000,
            channels=own if mean.ndim == 2 and mean.shape[1] == len(own) else None,
            unit="uV" if gain else unit_name,
        )
        unit.waveforms.append(waveform)


def _add_exported_waveforms(node: Node, table: Table, units: list[Unit]) -> None:
    columns = table.take_role("waveform")
    for row, (unit, entries) in enumerate(zip(units, node.entry["waveforms"], strict=True)):
        for entry in entries:
            mean, std = (columns.get(f"{entry['name']}_{part}") for part in ("mean", "sd"))
            if mean is not None:
                unit.waveforms.append(
                    Waveform(mean=mean[row], std=None if std is None else std[row], **entry)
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
