"""Probes and channels, from the devices and the table of electrodes."""

import functools
import re
from typing import Any

import h5py
import numpy as np

from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import Channel, Probe

_TABLE = "/general/extracellular_ephys/electrodes"
_BAD_COLUMNS = ("bad", "bad_channel", "bad_electrode", "is_bad")
_NAMED_REGION = re.compile(r"brain_region: *([^;]+);")


def read_channels(contents: Contents) -> None:
    session = contents.session
    groups = {node.basename: node for node in contents.find("ElectrodeGroup")}
    probe_of = _read_probes(contents, groups)
    if (node := contents.at(_TABLE)) is None:
        return
    table = Table(contents, node)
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
            location = location or (hdf.text(hdf.field(group.item, "location")) if group else None)
            if location and region(location) != location:
                properties["location"] = location
            if any(properties.get(name) in (True, "True") for name in _BAD_COLUMNS if name in properties):
                tags[row].append("Bad")
        session.channels.append(
            Channel(
                probe=probe_of.get(group, 0),
                source_id=source_ids[row],
                group=group.name if group else hdf.label(labels[row]),
                x=hdf.number(x[row]),
                y=hdf.number(y[row]),
                z=hdf.number(z[row]),
                region=region(location),
                tags=tags[row],
                properties=properties,
            )
        )


def region(location: Any) -> str | None:
    """Files from DataJoint pipelines spell a location as `brain_region: ALM; hemisphere: left; ...`."""
    text = hdf.text(location)
    match = _NAMED_REGION.match(text or "")
    return hdf.text(match[1]) if match else text


def channels_of(contents: Contents, selection: h5py.Dataset, rows: np.ndarray) -> np.ndarray | None:
    """The session's channels for rows of the table that `selection` points into; None if it is not ours."""
    rows = np.ravel(rows).astype(np.int64)
    own, table = contents.file.get(_TABLE), referenced_table(selection)
    if own is None:
        return None
    if table is None:
        table = own
    if len(rows) and (rows.min() < 0 or rows.max() >= len(table["id"])):
        raise contents.damaged(f"{selection.name} points outside the table of {len(table['id'])} electrodes")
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
    }
    if "position" in group.item:
        values["group_position"] = np.ravel(group.item["position"][()].tolist())
    return contents.flatten(values, group.path)
