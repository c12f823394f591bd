"""The units of one sorter's folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed, visible_names
from neurojoint.fileio.npyfile import load_npy, map_npy
from neurojoint.ingest.readers.common import is_wanted, left_out, note_on_clusters
from neurojoint.ingest.readers.phy import clusters as cluster_tables
from neurojoint.ingest.readers.phy.files import is_own_file, read_params
from neurojoint.records import Properties, Unit, flatten_properties

_COPY_AGAIN = "Copy the sorter's output again."
_LABELS: dict[str | None, Any] = {name: name for name in ("good", "mua", "noise")}
T = TypeVar("T")


@dataclass(kw_only=True)
class SorterOutput:
    units: list[Unit] = field(default_factory=list)
    channels: list[int] = field(default_factory=list)  # those that were sorted
    positions: dict[int, tuple[float, float]] = field(default_factory=dict)  # µm, by channel
    properties: Properties = field(default_factory=dict)  # the sorter's settings, for the session
    notes: list[str] = field(default_factory=list)


def read_sorting(
    folder: Path, rate: float, *, channel_offset: int = 0, start: float = 0.0, unit_labels: str | None = None
) -> SorterOutput:
    """The sorted file's sample 0 is at `start` seconds, and its column 0 is channel `channel_offset`.

    Raises InputError if the spikes or their labels are damaged. Any other flawed file gets a note.
    """
    output = SorterOutput(properties=flatten_properties(read_params(folder), "phy"))

    def optional(what: str, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except InputError as error:
            output.notes.append(left_out(what, error))
            return None

    samples, rows = _spikes(folder)
    tables = cluster_tables.read_tables(folder, {one: len(own) for one, own in rows.items()}, output.notes)
    labels = _choose(output, rows, tables, unit_labels)
    rows = {cluster: rows[cluster] for cluster in labels}
    mapping = optional("the channel map", lambda: _channel_map(folder))
    peaks = optional("the templates", lambda: _template_peaks(folder, rows, len(samples), mapping)) or {}
    amplitudes = optional("the amplitudes", lambda: _if_there(folder / "amplitudes.npy", len(samples)))
    span = optional("Kilosort's settings", lambda: _sorted_span(output, folder, samples, rate))
    fields: dict[int, dict[str, Any]] = {cluster: {"cluID": cluster} for cluster in rows}
    for table in tables.values():  # cluster_info.tsv is first, since the others are newer
        for cluster in rows:
            fields[cluster] |= table.get(cluster, {})
    channels = _peak_channels(fields, peaks, mapping)
    for cluster, own in rows.items():
        output.units.append(
            Unit(
                spike_times=start + samples[own] / rate,
                source_id=str(cluster),
                peak_channel=channels[cluster] + channel_offset if cluster in channels else None,
                label=labels[cluster],
                observed=None if span is None else start + span,
                spike_features={} if amplitudes is None else {"amplitudes": amplitudes[own]},
                properties=flatten_properties(fields[cluster]),
            )
        )
    if mapping is not None:
        output.channels = (mapping + channel_offset).tolist()
        output.positions = (
            optional("the channel positions", lambda: _positions(folder, output.channels)) or {}
        )
    others = [name for name in visible_names(folder) if not is_own_file(name) and name.endswith(".npy")]
    if others:
        output.notes.append(f"Arrays of the sorter that were not read: {listed(others, 40)}.")
    return output


def sorted_channels(folder: Path) -> list[int]:
    """The columns of the raw file that were sorted; none if the folder does not say."""
    with suppress(InputError):
        if (mapping := _channel_map(folder)) is not None:
            return list(mapping.tolist())
    return []


def rows_by_cluster(clusters: np.ndarray) -> dict[int, np.ndarray]:
    if not len(clusters):
        return {}
    small = clusters.min() >= 0 and clusters.max() < 2**16  # NumPy sorts 16-bit keys in linear time
    order = np.argsort(clusters.astype(np.uint16) if small else clusters, kind="stable")
    edges = np.flatnonzero(np.diff(clusters[order])) + 1
    return {int(clusters[rows[0]]): rows for rows in np.split(order, edges)}


def _spikes(folder: Path) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    samples = _per_spike(path := folder / "spike_times.npy")
    if not np.array_equal(samples, np.round(samples)):
        raise InputError(path, "its values are not whole sample numbers", _COPY_AGAIN)
    if samples.dtype == np.uint64:  # drift correction moves a first spike before 0, which wraps around
        samples = samples.astype(np.int64)
    curated = (folder / "spike_clusters.npy").exists() or not (folder / "spike_templates.npy").exists()
    clusters = _per_spike(folder / ("spike_clusters.npy" if curated else "spike_templates.npy"), len(samples))
    return samples, rows_by_cluster(clusters.astype(np.int64))


def _choose(
    output: SorterOutput,
    rows: dict[int, np.ndarray],
    tables: dict[str, cluster_tables.Table],
    wanted: str | None,
) -> dict[int, Any]:
    """The label of each cluster that is a unit."""
    written, where = cluster_tables.labels_of(tables, list(rows), output.notes)
    labels = {cluster: _LABELS.get(written.get(cluster)) for cluster in rows}
    if not written:
        output.notes.append("The sorter's clusters have no labels, so all of them are units, noise included.")
        return labels
    output.notes += note_on_clusters(labels.values(), where, wanted)
    return {cluster: label for cluster, label in labels.items() if is_wanted(label, wanted)}


def _numbers(path: Path) -> np.ndarray:
    array = map_npy(path)
    if not matfile.is_numeric(array):
        raise InputError(path, "it does not hold numbers", _COPY_AGAIN)
    return array


def _per_spike(path: Path, n_spikes: int | None = None) -> np.ndarray:
    array = _numbers(path)
    if array.size not in array.shape or n_spikes not in (None, array.size):
        cause = f"its shape is {array.shape}, not one value for each spike in spike_times.npy"
        raise InputError(path, cause, _COPY_AGAIN)
    return np.array(array).ravel()


def _if_there(path: Path, n_spikes: int) -> np.ndarray | None:
    return _per_spike(path, n_spikes) if path.is_file() else None


def _channel_map(folder: Path) -> np.ndarray | None:
    path = folder / "channel_map.npy"
    return np.array(_numbers(path)).ravel().astype(np.int64) if path.is_file() else None


def _template_peaks(
    folder: Path, rows: dict[int, np.ndarray], n_spikes: int, mapping: np.ndarray | None
) -> dict[int, int]:
    """The sorted channel on which each cluster's commonest template is largest."""
    path = folder / "templates.npy"
    if mapping is None or not path.is_file():
        return {}
    if (of_spike := _if_there(folder / "spike_templates.npy", n_spikes)) is None:
        return {}
    templates, columns = _templates(path, len(mapping))
    peaks = {}
    for cluster, own in rows.items():
        numbers, counts = np.unique(of_spike[own], return_counts=True)
        if 0 <= (commonest := int(numbers[counts.argmax()])) < len(templates):
            sizes = np.nan_to_num(np.ptp(templates[commonest], axis=0))
            if sizes.any() and 0 <= (column := int(columns[commonest, sizes.argmax()])) < len(mapping):
                peaks[cluster] = column
    return peaks


def _templates(path: Path, n_sorted: int) -> tuple[np.ndarray, np.ndarray]:
    """(template, sample, column), and the sorted channel of each template's columns."""
    templates = _numbers(path)
    if templates.ndim == 3 and templates.size:
        # SpikeInterface and SpyKING CIRCUS keep only the channels near each template.
        for sparse in (path.with_name("template_ind.npy"), path.with_name("templates_ind.npy")):
            if sparse.is_file() and (columns := _numbers(sparse)).shape == templates.shape[::2]:
                return templates, columns
        for turned in (templates, templates.swapaxes(1, 2)):
            if turned.shape[2] == n_sorted:
                return turned, np.broadcast_to(np.arange(n_sorted), turned.shape[::2])
    raise InputError(
        path, f"its shape {templates.shape} does not fit {n_sorted} sorted channels", _COPY_AGAIN
    )


def _peak_channels(
    fields: dict[int, dict[str, Any]], columns: dict[int, int], mapping: np.ndarray | None
) -> dict[int, int]:
    """Phy's own choice, else the template's."""
    written = {cluster: own.get("ch", own.get("channel")) for cluster, own in fields.items()}
    stated = {
        one: int(value) for one, value in written.items() if isinstance(value, float) and value.is_integer()
    }
    if mapping is None:
        return stated
    mapped = {cluster: int(mapping[column]) for cluster, column in columns.items()}
    # Some versions of Phy count among the sorted channels, not among those of the file.
    votes = sum(
        (one == columns.get(cluster)) - (one == mapped.get(cluster)) for cluster, one in stated.items()
    )
    if votes > 0:
        stated = {cluster: int(mapping[one]) for cluster, one in stated.items() if 0 <= one < len(mapping)}
    return mapped | stated


def _positions(folder: Path, channels: list[int]) -> dict[int, tuple[float, float]]:
    if not (path := folder / "channel_positions.npy").is_file():
        return {}
    positions = _numbers(path)
    for turned in (positions, positions.T):
        if turned.shape == (len(channels), 2):
            return {one: (float(x), float(y)) for one, (x, y) in zip(channels, turned.tolist(), strict=True)}
    raise InputError(path, f"its shape {positions.shape} does not fit {len(channels)} channels", _COPY_AGAIN)


def _settings(output: SorterOutput, folder: Path) -> dict[str, Any]:
    """Kilosort 4 saves them in ops.npy, and the MATLAB versions inside rez.mat."""
    of_matlab = [folder / name for name in ("rez.mat", "rez2.mat") if (folder / name).is_file()]
    if (path := folder / "ops.npy").is_file():
        saved = load_npy(path, skipped=[])
        ops = saved.item() if saved.size == 1 else None
    elif of_matlab:
        path = of_matlab[-1]
        ops = matfile.load_field(path, "rez", "ops")
        output.notes.append(f"Of {path.name}, only the settings were read.")
    else:
        return {}
    if not isinstance(ops, dict):
        raise InputError(path, "it holds no settings", _COPY_AGAIN)
    ops = (ops.pop("settings") if isinstance(ops.get("settings"), dict) else {}) | ops
    if len(limits := matfile.vector(ops.get("trange"))) == 2:
        ops["tmin"], ops["tmax"] = limits.tolist()
    bulky = [name for name, value in ops.items() if isinstance(value, dict | list) or np.size(value) > 2]
    if bulky:
        output.notes.append(f"Working arrays among Kilosort's settings were left out: {listed(bulky, 40)}.")
    plain = flatten_properties({name: value for name, value in ops.items() if name not in bulky})
    output.properties |= flatten_properties(plain, "phy.ops")
    return plain


def _sorted_span(output: SorterOutput, folder: Path, samples: np.ndarray, rate: float) -> np.ndarray | None:
    """The time that Kilosort was told to sort, if that is not all. An infinite stop is the recording's."""
    plain = _settings(output, folder)
    first, last = matfile.positive(plain.get("tmin")) or 0.0, matfile.positive(plain.get("tmax")) or np.inf
    if (first, last) == (0, np.inf) or not len(samples):
        return None
    # Kilosort turned these into samples at its own rate, which may be the nominal one.
    span = np.array([[first, last]]) * (matfile.positive(plain.get("fs")) or rate) / rate
    earliest, latest = samples.min() / rate, samples.max() / rate
    if earliest < span[0, 0] - 0.01 or latest > span[0, 1] + 0.01:
        output.notes.append(
            f"Kilosort was told to sort {first:g} to {last:g} s, but its spikes run from {earliest:.3f} to "
            f"{latest:.3f} s, so those limits were not used. Some versions count spike times from "
            "that start: if this one did, they are that much too early."
        )
        return None
    return np.array([[min(span[0, 0], earliest), max(span[0, 1], np.nextafter(latest, np.inf))]])
