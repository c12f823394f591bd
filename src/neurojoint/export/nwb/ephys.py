"""Probes, channels and voltage recordings."""

import math
from typing import Any

import numpy as np
from pynwb.ecephys import LFP, ElectricalSeries, ElectrodeGroup, ElectrodesTable

from neurojoint.export.nwb import streams
from neurojoint.export.nwb.draft import Draft, storable
from neurojoint.export.nwb.tables import TableBuilder, descriptions
from neurojoint.records import Probe, Recording

_GROUPS = "/general/extracellular_ephys"
_NUMBER_COLUMNS = {"atlas_x": "x", "atlas_y": "y", "atlas_z": "z", "imp": "imp"}
_TEXT_COLUMNS = ("filtering", "reference")


def add_channels(draft: Draft) -> None:
    channels = draft.session.channels
    groups = _add_groups(draft)
    if not channels:
        return
    table = TableBuilder(ElectrodesTable, len(channels), draft.describe(f"{_GROUPS}/electrodes"))
    table.set_ids([channel.source_id for channel in channels], draft.ids["channel"])
    own_groups = [groups[channel.probe, channel.group] for channel in channels]
    table.add_texts("location", "Brain region", [channel.region or "unknown" for channel in channels])
    table.add("group", "The electrode's shank or tetrode", own_groups)
    table.add_texts("group_name", "The name of that group", [group.name for group in own_groups])
    for axis in "xyz":
        values = np.array([getattr(channel, axis) for channel in channels], dtype=np.float64)
        if not np.isnan(values).all():
            table.add(f"rel_{axis}", f"{axis} on the probe, in micrometres", values)
    table.add_tags("Labels such as Bad", [channel.tags for channel in channels])
    rows = [channel.properties for channel in channels]
    standard = {
        name: name for name in _TEXT_COLUMNS if all(isinstance(row.get(name, ""), str) for row in rows)
    }
    for name, column in _NUMBER_COLUMNS.items():
        if all(isinstance(row.get(name, 0), int | float) for row in rows):
            standard[name] = column
            rows = [row | {name: float(row[name])} if name in row else row for row in rows]
    table.add_properties(rows, descriptions(draft.session.properties, "channels"), standard)
    draft.file.electrodes = table.build()


def add_recording(draft: Draft, recording: Recording) -> None:
    parent = "/processing/ecephys/LFP" if recording.kind == "lfp" else "/acquisition"
    entry: dict[str, Any] = {"kind": recording.kind}
    gains = np.ravel(recording.gain).astype(np.float64)
    scale: dict[str, Any] = {"conversion": 1e-6, "offset": recording.offset * 1e-6}
    if len(set(gains)) != 1:
        scale["channel_conversion"] = gains
    else:
        scale["conversion"] = float(gains[0]) * 1e-6
    if recording.unit != "uV":  # an ElectricalSeries is always in volts, so no number would be true
        entry["scale"] = [recording.gain, recording.offset, recording.unit]
        scale = {"conversion": math.nan, "comments": "The source does not give the scale in volts."}
        draft.warnings.append(
            f"The scale of {recording.name!r} is unknown, so its conversion to volts is NaN."
        )
    filtering = recording.properties.get("filtering")
    series = ElectricalSeries(
        electrodes=draft.file.create_electrode_table_region(
            [int(channel) for channel in recording.channels], "The electrode of each column"
        ),
        filtering=storable(filtering) if isinstance(filtering, str) else None,
        **streams.series_arguments(draft, parent, recording, **entry),
        **scale,
    )
    if recording.kind == "lfp":
        draft.container("ecephys", LFP).add_electrical_series(series)
    else:
        draft.file.add_acquisition(series)


def _add_groups(draft: Draft) -> dict[tuple[int, str | None], ElectrodeGroup]:
    """A device for each probe, and an electrode group for each of its shanks."""
    session, devices, groups = draft.session, [], {}
    probes = session.probes or [Probe(name="probe")] * bool(session.channels)
    for probe in probes:
        name, _ = draft.place(
            "/general/devices",
            probe.name,
            probe=True,
            description=probe.description,
            properties=probe.properties,
        )
        devices.append(
            draft.file.create_device(name=name, description=storable(probe.description or probe.name))
        )
    for key in dict.fromkeys((channel.probe, channel.group) for channel in session.channels):
        probe_index, group = key
        regions = {channel.region for channel in session.channels if (channel.probe, channel.group) == key}
        name, _ = draft.place(_GROUPS, group or probes[probe_index].name, name=group)
        groups[key] = draft.file.create_electrode_group(
            name=name,
            description=f"Electrodes of {devices[probe_index].name}",
            location=storable(", ".join(sorted(filter(None, regions)))) or "unknown",
            device=devices[probe_index],
        )
    return groups
