"""The output folder of KiloSort or Phy."""

import ast
import csv
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import positive
from neurojoint.fileio.npyfile import map_npy
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.layout import damaged
from neurojoint.ingest.readers.cellexplorer.neuroscope import rows_by_cluster
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.records import Unit

_LABEL_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_KSLabel.tsv")
_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.{1,2000})$", re.MULTILINE)
Table = dict[int, dict[str, str]]


def read_params(folder: Path) -> dict[str, Any]:
    """The literal values in params.py. The file is never executed."""
    path, params = folder / "params.py", {}
    for name, written in _ASSIGNMENT.findall(read_text(path, []) if path.is_file() else ""):
        if quoted := re.match(r"""\[?\s*r?(['"])(.*?)\1\s*,?\s*\]?\s*(#.*)?$""", written):
            params[name] = quoted[2].replace("\\\\", "\\")  # Windows paths are often not valid Python
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                params[name] = ast.literal_eval(written.strip())
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            continue
    return {name: value for name, value in params.items() if isinstance(value, str | int | float)}


def rig_from_params(params: dict[str, Any]) -> Rig:
    # KiloSort's whitened copy has its own channel count, which says nothing of the recording.
    whitened = "temp_wh" in str(params.get("dat_path"))
    return Rig(
        origin="params.py",
        sampling_rate=positive(params.get("sample_rate")),
        n_channels=None if whitened else positive(params.get("n_channels_dat")),
        sample_type=None if whitened else matfile.text(params.get("dtype")),
    )


def sorted_file(reading: Reading, params: dict[str, Any]) -> Path | None:
    """The raw file that was sorted, if it is in the session's folder and has no header."""
    name = re.split(r"[\\/]", str(params.get("dat_path", "")))[-1]
    path = reading.path / name
    return (
        path
        if path in reading.source.raw_files and "temp_wh" not in name and not params.get("offset")
        else None
    )


def read_units(reading: Reading, rig: Rig, folder: Path, params: dict[str, Any]) -> list[Unit]:
    times_path = folder / "spike_times.npy"
    samples = _per_spike(times_path)
    curated = (folder / "spike_clusters.npy").exists() or not (folder / "spike_templates.npy").exists()
    clusters = _per_spike(folder / ("spike_clusters.npy" if curated else "spike_templates.npy"), len(samples))
    amplitudes = _per_spike(path, len(samples)) if (path := folder / "amplitudes.npy").is_file() else None
    if not np.array_equal(samples, np.round(samples)):
        raise damaged(times_path, "its values are not whole sample numbers")
    rate = _rate(reading, rig, times_path, params)
    tables = {path.name: _table(reading, path) for path in sorted(folder.glob("cluster_*.[tc]sv"))}
    rows = _good_clusters(reading, rows_by_cluster(clusters.astype(np.int64)), tables)
    peaks = _template_peaks(folder, rows, len(samples))
    units = []
    for cluster, own in rows.items():
        fields: dict[str, Any] = {"cluID": cluster}
        for name in sorted(tables, key=lambda name: name != "cluster_info.tsv"):  # the others are newer
            fields |= {key: _number_or_text(text) for key, text in tables[name].get(cluster, {}).items()}
        channel = fields.get("ch", fields.get("channel", peaks.get(cluster)))
        units.append(
            Unit(
                spike_times=samples[own] / rate,
                source_id=str(cluster),
                peak_channel=int(channel) if isinstance(channel, int | float) and channel % 1 == 0 else None,
                spike_features={} if amplitudes is None else {"amplitudes": amplitudes[own]},
                properties=reading.properties(fields, "phy"),
            )
        )
    reading.keep("phy", params)
    _place_channels(reading, folder)
    return units


def _rate(reading: Reading, rig: Rig, path: Path, params: dict[str, Any]) -> float:
    rate, own = rigs.sampling_rate(rig, path), positive(params.get("sample_rate"))
    if own and abs(own - rate) > 0.01 * rate and not reading.options.sampling_rate:
        cause = f"params.py gives a sampling rate of {own:g} Hz, but the session's files give {rate:g} Hz"
        raise InputError(path, cause, how_to_give("sampling_rate", matfile.number(own)))
    return rate


def _numeric_array(path: Path) -> np.ndarray:
    array = map_npy(path)
    if not matfile.is_numeric(array):
        raise InputError(path, "it does not hold numbers", "Copy the sorter's output again.")
    return array


def _per_spike(path: Path, n_spikes: int | None = None) -> np.ndarray:
    array = _numeric_array(path)
    if array.size not in array.shape or n_spikes not in (None, array.size):
        cause = f"its shape is {array.shape}, not one value for each spike in spike_times.npy"
        raise InputError(path, cause, "Copy the sorter's output again.")
    return np.array(array).ravel()


def _table(reading: Reading, path: Path) -> Table:
    lines = [line for line in read_text(path, reading.session.notes).split("\n") if line.strip(" \t,;")]
    if not lines:
        return {}
    # cluster_groups.csv has tabs too, until a spreadsheet saves it.
    delimiter = next((mark for mark in "\t,;" if mark in lines[0]), " ")
    try:
        header, *rows = (
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error as error:
        raise damaged(path, f"it is not a table ({error})") from error
    header = [
        name.lower() if name.lower() in ("cluster_id", "id", "group", "ch") else name for name in header
    ]
    key = next((name for name in ("cluster_id", "id") if name in header), None)
    if key is None:
        raise damaged(path, "its first line has no column cluster_id")
    table = {}
    for row in rows:
        fields = {name: text for name, text in zip(header, row, strict=False) if name}
        cluster = matfile.number(written := fields.pop(key, ""))
        if cluster is None or not cluster.is_integer():
            raise damaged(path, f"{written[:30]!r} is not a cluster number")
        table[int(cluster)] = {name: text for name, text in fields.items() if text}
    return table


def _number_or_text(text: str) -> float | str:
    number = matfile.number(text)
    return text if number is None else number


def _good_clusters(
    reading: Reading, rows: dict[int, np.ndarray], tables: dict[str, Table]
) -> dict[int, np.ndarray]:
    """CellExplorer's rule: only clusters labelled good are units."""
    for name in (*_LABEL_FILES, "cluster_info.tsv"):
        labels = {
            cluster: label.lower()
            for cluster, fields in tables.get(name, {}).items()
            for column, label in fields.items()
            if column.lower() in (("group",) if name == "cluster_info.tsv" else ("group", "kslabel"))
        }
        if not labels:
            continue
        others = Counter(
            labels.get(cluster, "unlabelled") for cluster in rows if labels.get(cluster) != "good"
        )
        if others:
            counts = listed(f"{count} {label}" for label, count in others.items())
            reading.note(f"Only clusters labelled good in {name} are units. Left out: {counts}.")
        return {cluster: own for cluster, own in rows.items() if labels.get(cluster) == "good"}
    reading.note("The sorter's clusters have no labels, so all of them are units, noise included.")
    return rows


def _channel_map(folder: Path, length: int) -> np.ndarray | None:
    path = folder / "channel_map.npy"
    mapping = np.array(_numeric_array(path)).ravel() if path.is_file() else np.empty(0)
    return mapping.astype(np.int64) if len(mapping) == length else None


def _template_peaks(folder: Path, rows: dict[int, np.ndarray], n_spikes: int) -> dict[int, int]:
    """The channel on which each cluster's commonest template is largest."""
    of_spike = _per_spike(path, n_spikes) if (path := folder / "spike_templates.npy").is_file() else None
    if of_spike is None or not (folder / "templates.npy").is_file():
        return {}
    templates = _numeric_array(folder / "templates.npy")  # (template, sample, sorted channel)
    mapping = _channel_map(folder, templates.shape[2]) if templates.ndim == 3 and templates.size else None
    if mapping is None:
        return {}
    peaks = {}
    for cluster, own in rows.items():
        numbers, counts = np.unique(of_spike[own], return_counts=True)
        if 0 <= (commonest := numbers[counts.argmax()]) < len(templates):
            peaks[cluster] = int(mapping[np.ptp(templates[int(commonest)], axis=0).argmax()])
    return peaks


def _place_channels(reading: Reading, folder: Path) -> None:
    channels, path = reading.session.channels, folder / "channel_positions.npy"
    if not path.is_file() or any(channel.x is not None for channel in channels):
        return
    positions = _numeric_array(path)
    mapping = _channel_map(folder, len(positions)) if positions.shape[1:] == (2,) else None
    for index, (x, y) in zip(mapping, positions.tolist(), strict=True) if mapping is not None else ():
        if 0 <= index < len(channels):
            channels[index].x, channels[index].y = float(x), float(y)
