"""Which tables of units hold the same cells, and what their columns say of each unit's quality."""

import re
from collections import Counter
from typing import Literal

import numpy as np

from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import Properties, Sorting, Unit

Label = Literal["good", "mua", "noise"]

_OWN_TABLE = "/units"
_CURATED = re.compile(r"(?<!un)(?<!pre)curat|manual|phy(?!s)|final", re.I)
_A_VERSION = re.compile(r"curat|manual|phy(?!s)|final|sort|circus|raw|auto|original", re.I)
# A person's verdict before a program's.
_LABEL_COLUMNS = (
    *("unit_label", "curation_label", "manual_label", "phy_label", "cluster_group", "group", "quality"),
    *("unit_quality", "cluster_quality", "label", "ibl_quality_score", "decoder_label", "bombcell_label"),
    *("kslabel", "ks_label", "ks2_label", "kilosort_label", "kilosort2_label"),
)
LABELS: dict[str, Label] = {
    **dict.fromkeys(("good", "excellent", "single", "singleunit", "sua", "su"), "good"),
    **dict.fromkeys(("mua", "mu", "multi", "multiunit"), "mua"),
    **dict.fromkeys(("noise", "artifact", "artefact"), "noise"),
}
_SAME_SPIKE = 0.0005  # s
_UNITS_TRIED, _SPIKES_TRIED, _FEWEST_SPIKES = 20, 200, 10


def label_units(contents: Contents, node: Node, units: list[Unit]) -> None:
    sources, disputed = Counter[str](), 0
    for unit in units:
        if verdicts := _verdicts(unit.properties):
            column, unit.label = next(iter(verdicts.items()))
            sources[column] += 1
            disputed += len(set(verdicts.values())) > 1
    n_noise = sum(unit.label == "noise" for unit in units)
    if n_noise or disputed:
        contents.note(
            f"The labels of {node.path} come from {' and '.join(sources)}"
            + f"; other columns disagree on {disputed} unit(s)" * bool(disputed)
            + f"; {n_noise} are noise, which is stored but left out of results" * bool(n_noise)
            + "."
        )


def _verdicts(properties: Properties) -> dict[str, Label]:
    names = {name.lower(): name for name in properties}
    # The IBL's score is the share of three tests that a unit passes.
    has_score = names.keys() & {"ibl_quality_score", "ks2_label"}
    found: dict[str, Label] = {}
    for name in (names[name] for name in _LABEL_COLUMNS if name in names):
        value = properties[name]
        if isinstance(value, str) and (label := LABELS.get(re.sub("[^a-z]", "", value.lower()))):
            found[name] = label
        elif (
            has_score
            and name in ("label", "ibl_quality_score")
            and isinstance(value, float)
            and 0 <= value <= 1
        ):
            found[name] = "good" if value == 1 else "mua"
    return found


def name_sortings(contents: Contents, tables: dict[Node, list[Unit]]) -> None:
    """One for each table. Of those with the same cells, the main one is NWB's own, else a curated one."""
    counts = Counter(node.basename for node in tables)
    sortings = {}
    for node, units in tables.items():
        name = (
            node.basename if counts[node.basename] == 1 else node.path.removeprefix("/processing").strip("/")
        )
        # "original" is what the file's own table is called when it is alone.
        sortings[node] = Sorting(
            name="original" if node.path == _OWN_TABLE else name, description=node.description
        )
        for unit in units:
            unit.sorting, unit.properties["units_table"] = sortings[node].name, node.path
    mains: list[Node] = []
    for node in sorted(
        tables, key=lambda node: (node.path != _OWN_TABLE, not _CURATED.search(node.basename))
    ):
        rival = next((main for main in mains if _hold_same_cells(contents, tables, main, node)), None)
        if rival is None:
            mains.append(node)
            continue
        sortings[node].is_main = False
        if _CURATED.search(rival.basename) and not _CURATED.search(node.basename):
            sortings[rival].parent = sortings[rival].parent or sortings[node].name
        contents.note(
            f"{node.path} was taken as another sorting of the cells of {rival.path}, which is the main one."
        )
    if len(mains) > 1:
        contents.note(f"The tables {', '.join(node.path for node in mains)} hold different cells; all count.")
    contents.session.sortings = list(sortings.values())


def _hold_same_cells(contents: Contents, tables: dict[Node, list[Unit]], first: Node, second: Node) -> bool:
    if _share_a_unit(tables[first], tables[second]):
        return True
    groups = [{_group(contents, unit) for unit in tables[node]} - {None} for node in (first, second)]
    if all(groups):
        return bool(groups[0] & groups[1])
    stems = {
        re.sub(r"(?i)(probe|imec|shank|tetrode|tt)[_ -]?[a-z0-9]\d*", "", node.basename)
        for node in (first, second)
    }
    is_version = first.path == _OWN_TABLE or _A_VERSION.search(f"{first.basename} {second.basename}")
    return bool(is_version) and (len(stems) > 1 or first.basename == second.basename)


def _group(contents: Contents, unit: Unit) -> str | None:
    return unit.group if unit.peak_channel is None else contents.session.channels[unit.peak_channel].group


def _share_a_unit(first: list[Unit], second: list[Unit]) -> bool:
    """Whether some unit of one has most of its spikes in one unit of the other."""
    trains, others = (
        [
            unit.spike_times
            for unit in units
            if unit.spike_times is not None and len(unit.spike_times) >= _FEWEST_SPIKES
        ]
        for units in (first, second)
    )
    tried = [
        times[:: len(times) // _SPIKES_TRIED + 1] for times in others[:: len(others) // _UNITS_TRIED + 1]
    ]
    return any(
        np.mean(train.searchsorted(times + _SAME_SPIKE) > train.searchsorted(times - _SAME_SPIKE)) > 0.6
        for train in map(np.sort, trains)
        for times in tried
    )
