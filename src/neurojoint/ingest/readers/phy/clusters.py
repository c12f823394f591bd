"""The tables of clusters, cluster_*.tsv, and the label that they give each."""

import csv
import re
from contextlib import suppress
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.readers.common import UNSORTED, left_out

INFO = "cluster_info.tsv"
_CURATED = ("cluster_group.tsv", "cluster_groups.csv")
_AUTOMATIC = "cluster_KSLabel.tsv"
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_REMEDY = "Correct the file, or save it from Phy again."
Table = dict[int, dict[str, float | str]]


def read_tables(folder: Path, counts: dict[int, int], notes: list[str]) -> dict[str, Table]:
    """By file name, without what describes another sorting than the one with these spike `counts`."""
    tables = {}
    paths = sorted(folder.glob("cluster_*.[tc]sv"), key=lambda path: (path.name != INFO, path.name))
    for path in paths:
        try:
            tables[path.name] = _table(path, notes)
        except InputError as error:
            if path.name in _CURATED or path.name == _AUTOMATIC:  # noise would pass for cells
                raise
            notes.append(left_out("a table of clusters", error))
    _drop_stale_rows(tables, counts, notes)
    return tables


def _table(path: Path, notes: list[str]) -> Table:
    lines = [line for line in read_text(path, notes).split("\n") if line.strip(" \t,;")]
    if not lines:
        return {}
    # cluster_groups.csv has tabs too, until a spreadsheet saves it.
    delimiter = next((mark for mark in "\t;," if mark in lines[0]), " ")
    try:
        header, *rows = (
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error as error:
        raise InputError(path, f"it is not a table ({error})", _REMEDY) from error
    known = ("cluster_id", "id", "group", "ch", "n_spikes")
    header = [name.lower() if name.lower() in known else name for name in header]
    key = next((name for name in ("cluster_id", "id") if name in header), None)
    if key is None:
        raise InputError(path, "its first line has no column cluster_id", _REMEDY)
    table, nameless = {}, 0
    for row in rows:
        fields = {name: _value(text) for name, text in zip(header, row, strict=False) if name and text}
        cluster = fields.pop(key, None)
        if cluster is None:
            nameless += 1
        elif isinstance(cluster, str) or not cluster.is_integer():
            raise InputError(path, f"{str(cluster)[:30]!r} is not a cluster number", _REMEDY)
        else:
            table[int(cluster)] = fields
    if nameless:
        notes.append(f"{nameless} row(s) of {path.name} have no cluster id, and were left out.")
    return table


def _value(text: str) -> float | str:
    number = matfile.number(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    return text if number is None else number


def _drop_stale_rows(tables: dict[str, Table], counts: dict[int, int], notes: list[str]) -> None:
    """Only Phy writes cluster_info.tsv, so it outlasts a new sorting into the same folder."""
    info = tables.get(INFO, {})

    def is_stale(cluster: int) -> bool:
        stated = matfile.number(info[cluster].get("n_spikes"))
        if stated is None:
            return cluster not in counts
        # A spreadsheet may have saved 12,345 or 12.345 for a count.
        return counts.get(cluster, 0) not in (stated, round(stated * 1000) if stated < 1000 else stated)

    stale = [cluster for cluster in info if is_stale(cluster)]
    if len(stale) * 2 <= len(info):
        if stale:
            notes.append(f"{len(stale)} row(s) of {INFO} do not fit the clusters' spikes, and were left out.")
            tables[INFO] = {cluster: row for cluster, row in info.items() if cluster not in stale}
        return
    saved_with_it = [
        name
        for name in _CURATED
        if (labels := _column(tables.get(name, {}), "group")) == _column(info, "group") and labels
    ]
    for name in (INFO, *saved_with_it):
        del tables[name]
        notes.append(f"{name} was left out: it is of an earlier sorting, whose clusters had other spikes.")


def _column(table: Table, name: str) -> dict[int, str]:
    return {
        cluster: str(value).lower()
        for cluster, fields in table.items()
        for column, value in fields.items()
        if column.lower() == name
    }


def is_curated(folder: Path) -> bool:
    """Whether somebody has labelled clusters in Phy."""
    paths = (folder / name for name in _CURATED)
    with suppress(InputError):
        return any(_column(_table(path, []), "group") for path in paths if path.is_file())
    return False


def labels_of(tables: dict[str, Table], clusters: list[int], notes: list[str]) -> tuple[dict[int, str], str]:
    """Each cluster's label, and the files that give them. What a person said outranks Kilosort."""

    def first(column: str, *names: str) -> tuple[dict[int, str], str]:
        found = ((_column(tables.get(name, {}), column), name) for name in names)
        return next((pair for pair in found if pair[0]), ({}, ""))

    # Phy saves cluster_info.tsv along with cluster_group.tsv, which is thus never the older of the two.
    by_hand, curated = first("group", *([name for name in _CURATED if tables.get(name)] or [INFO]))
    # Kilosort writes its own labels to cluster_group.tsv too, and people edit that copy.
    automatic, sorted_by = first("kslabel", *_CURATED, _AUTOMATIC, INFO)
    rest = [cluster for cluster in clusters if cluster not in by_hand]
    if not by_hand:
        return automatic, sorted_by
    if not any(cluster in automatic for cluster in rest):
        return by_hand, curated
    # Someone who confirms good clusters is picking the units. Someone who only overrules is correcting.
    if any(label == automatic.get(cluster, "good") == "good" for cluster, label in by_hand.items()):
        if passed_over := sum(automatic.get(cluster) == "good" for cluster in rest):
            notes.append(
                f"Good clusters were picked by hand in {curated}, so {passed_over} that only Kilosort calls "
                f"good count as {UNSORTED}."
            )
        return by_hand, curated
    notes.append(f"{len(rest)} cluster(s) have no label in {curated}, and keep Kilosort's.")
    return automatic | by_hand, f"{curated} or {sorted_by}"
