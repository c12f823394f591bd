"""The sortings of a file that neurojoint exported, whose units may be spread over several tables."""

import copy

import numpy as np

from neurojoint.ingest.readers.nwb import units
from neurojoint.ingest.readers.nwb.contents import Contents
from neurojoint.records import Sorting


def read_sortings(contents: Contents) -> None:
    """Reads the units and what refers to them, and takes their objects out of the contents."""
    session, entry = contents.session, contents.manifest.get("session", {})
    if contents.at("/processing/provenance/annotations"):
        contents.note(
            "Values that were corrected before export were read as the file's own. Their log stays in the "
            "file, in processing/provenance/annotations."
        )
    if "sortings" not in entry:
        return
    tables = [node for node in contents.nodes if "places" in node.entry]
    alone = copy.copy(contents)
    for node in tables:
        alone.nodes = [node]
        units.read_units(alone)
    said = [one for node in tables for one in zip(node.entry["sortings"], node.entry["labels"], strict=True)]
    if len(said) != len(session.units):
        raise contents.damaged("its tables of units no longer have the rows that they were exported with")
    for unit, (sorting, label) in zip(session.units, said, strict=True):
        unit.sorting, unit.label = sorting, label
    session.sortings = [Sorting(**fields) for fields in entry["sortings"]]
    readers = {"connections": units.read_connections, "source map": units.read_source_map}
    referring = [node for node in contents.nodes if node.entry.get("role") in readers]
    for node in referring:
        readers[node.entry["role"]](contents, node)
    contents.nodes = [node for node in contents.nodes if node not in tables and node not in referring]
    _restore_order(contents, [place for node in tables for place in node.entry["places"]])


def _restore_order(contents: Contents, places: list[int]) -> None:
    session = contents.session
    session.units = [session.units[row] for row in np.argsort(places)]
    for link in session.connections:
        link.pre_unit, link.post_unit = places[link.pre_unit], places[link.post_unit]
    for maps in session.source_maps:
        maps.units = np.array([*places, -1])[maps.units]
