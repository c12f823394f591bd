"""Probes and channels, from the devices and the table of electrodes."""

import functools
import re
from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import Channel, Probe, Properties
from neurojoint.records.known_properties import AUXILIARY, BAD

_TABLE = "/general/extracellular_ephys/electrodes"
_TRUE, _FALSE = ("true", "1", "yes"), ("false", "0", "no")
_BAD_IF = {
    **dict.fromkeys(("bad", "bad_channel", "bad_electrode", "is_bad", "is_faulty"), _TRUE),
    **dict.fromkeys(("good", "good_channel", "is_good", "valid_data"), _FALSE),
    **dict.fromkeys(
        ("status", "quality", "channel_label", "channel_labels"), ("bad", "dead", "noise", "noisy", "out")
    ),
}
REGION_COLUMNS = (
    "brain_region",
    "brain_area",
    "brainRegion",
    "structure_acronym",
    "ecephys_structure_acronym",
)
# As SpikeGLX, Intan and Open Ephys name their other inputs.
_INPUT_NAME = re.compile(
    r"(.*[#_ -])?(SY|X[AD]|MA|AUX|ADC|(ANALOG|DIGITAL)-IN)[_ -]?\d+|(.*[#_ -])?(sync|E[MKCO]G)\d*", re.I
)
_INPUT_GROUP = re.compile(
    r"NIDQ|(?<![a-z])(sync|aux|analog|acceler|ttl)|(?<=[a-z])(?-i:Sync|Aux|Analog|TTL)", re.I
)
_NAMED_REGION = re.compile(r"brain_region: *([^;]+);")


def read_channels(contents: Contents) -> None:
    groups = {node.basename: node for node in contents.find("ElectrodeGroup")}
    probe_of = _read_probes(contents, groups)
    if (node := contents.at(_TABLE)) is not None:
        _read_table(contents, node, groups, probe_of)
    used = {channel.group for channel in contents.session.channels}
    for group in (group for group in groups.values() if group.name not in used):
        contents.keep_details(group.path, hdf.fields(group.item))


def _read_table(
    contents: Contents, node: Node, groups: dict[str, Node], probe_of: dict[Node | None, int]
) -> None:
    session = contents.session
    table = Table(contents, node)
    table.keep_meanings("channels")
    group_names, source_ids, tags = (
        table.take_cells("group"),
        table.take_source_ids(),
        table.take_texts("tags"),
    )
    locations, labels = table.take_cells("location"), table.take_cells("group_name")
    x, y, z = (table.take_cells(f"rel_{axis}") for axis in "xyz")
    group_properties = functools.cache(functools.partial(_group_properties, contents))
    for row, properties in enumerate(table.take_properties()):
        group = groups.get(group_names[row] or labels[row])
        location = hdf.text(locations[row])
        if not node.entry:
            properties = {f"atlas_{k}" if k in ("x", "y", "z") else k: v for k, v in properties.items()}
            properties |= group_properties(group, hdf.label(labels[row]))
            location = _best_location(contents, location, properties)
            if location and region(location) != location:
                properties["location"] = location
            tags[row] += _tags(properties, location, group.name if group else "")
        session.channels.append(
            Channel(
                probe=probe_of.get(group, 0),
                source_id=source_ids[row],
                group=group.name if group else hdf.label(labels[row]),
                x=hdf.number(
                    properties.get("probe_horizontal_position")
                    if x[row] is None and not node.entry
                    else x[row]
                ),
                y=hdf.number(
                    properties.get("probe_vertical_position") if y[row] is None and not node.entry else y[row]
                ),
                z=hdf.number(z[row]),
                region=region(location),
                tags=tags[row],
                properties=properties,
            )
        )


def _best_location(contents: Contents, location: str | None, properties: Properties) -> str | None:
    """The electrode's own, else that in a column for regions, else that of its group."""
    column = next((name for name in REGION_COLUMNS if hdf.text(properties.get(name))), None)
    if column and location and properties[column] != region(location):
        contents.note(f"The electrodes' columns location and {column} disagree; the region is the location.")
    best = location or hdf.text(properties.get(column or "group_location"))
    if properties.get("group_location") == best:
        properties.pop("group_location", None)
    return best


def _tags(properties: Properties, location: str | None, group: str) -> list[str]:
    is_bad = any((hdf.label(properties.get(name)) or "").lower() in bad for name, bad in _BAD_IF.items())
    names = [str(properties.get("channel_name", properties.get("label", ""))), location or ""]
    is_input = any(map(_INPUT_NAME.fullmatch, names)) or not location and names_an_input(group, properties)
    return [BAD] * is_bad + [AUXILIARY] * is_input


def names_an_input(name: str, properties: Properties) -> bool:
    """Of a channel's group or series. SpikeGLX's NI card can also take electrodes, which it calls MN."""
    return bool(_INPUT_GROUP.search(name)) and "MN" not in str(properties.get("channel_name", ""))


def region(location: Any) -> str | None:
    """Files from DataJoint pipelines spell a location as `brain_region: ALM; hemisphere: left; ...`."""
    text = hdf.text(location)
    match = _NAMED_REGION.match(text or "")
    return hdf.text(match[1]) if match else text


def channels_of(contents: Contents, selection: h5py.Dataset, rows: np.ndarray) -> np.ndarray | None:
    """The session's channels for rows of the table that `selection` points into; None if not ours."""
    rows = np.ravel(rows).astype(np.int64)
    own, table = contents.file.get(_TABLE), referenced_table(selection)
    if own is None:
        return None
    if table is None:
        table = own
    if len(rows) and (rows.min() < 0 or rows.max() >= len(table["id"])):
        return None
    if hdf.identity(table) == hdf.identity(own):
        return rows
    ids, own_ids = table["id"][()], own["id"][()]  # a linked file has its own copy of the table
    if np.array_equal(ids, own_ids):
        return rows
    matches = [np.flatnonzero(own_ids == ids[row]) for row in rows]
    return np.ravel(matches).astype(np.int64) if all(len(match) == 1 for match in matches) else None


def referenced_table(selection: h5py.Dataset) -> h5py.Group | None:
    reference = hdf.attribute(selection, "table")
    return selection.file[reference] if isinstance(reference, h5py.Reference) and reference else None


def _read_probes(contents: Contents, groups: dict[str, Node]) -> dict[Node | None, int]:
    """Makes a probe of each device that has electrode groups, and returns each group's probe."""
    probe_of: dict[Node | None, int] = {}
    owners = {node: node.item.get("device") for node in groups.values()}
    for device in contents.find("Device"):
        members = [node for node, owner in owners.items() if owner is not None and owner == device.item]
        if not (device.entry.get("probe") if device.entry else members):
            continue
        device.done = True
        probe_of |= dict.fromkeys(members, len(contents.session.probes))
        details = hdf.fields(device.item, skip=("description",))
        if "model" in device.item and isinstance(model := device.item.get("model"), h5py.Group):
            details["model"] = {"name": model.name.rpartition("/")[2], **hdf.fields(model)}
        properties = contents.properties(device, details)
        contents.session.probes.append(
            Probe(name=device.name, description=device.description, properties=properties)
        )
    for node in groups.values():
        node.done = True
    return probe_of


def _group_properties(contents: Contents, group: Node | None, label: str | None) -> dict[str, Any]:
    if group is None:
        return {}
    values: dict[str, Any] = {
        "group_description": group.description,
        "group_name": None if label == group.name else label,
        "group_location": hdf.text(hdf.field(group.item, "location")),
    }
    own = hdf.fields(group.item, skip=("description", "location", "position"))
    values |= {f"group_{name}": value for name, value in own.items()}
    if "position" in group.item:
        values["group_position"] = np.ravel(group.item["position"][()].tolist())
    return contents.flatten(values, group.path)
