"""Units from the spikes file and cell_metrics, and what other cellinfo files add to them."""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import as_struct, positive, take, whole_numbers
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import (
    Reading,
    channel_index,
    is_boxed,
    known_text,
    split_rows,
)
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.ingest.readers.cellexplorer.waveforms import take_waveforms
from neurojoint.records import Unit

MAX_UNITS = 100_000
_ABOUT_THE_FILE = ("basename", "sessionName", "numcells", "sr", "samplingRate")
_TAGS: dict[str, Any] = {"noise": "noise", "bad": "noise", "mua": "mua", "good": "good"}
_LABEL_SETS = ("tags", "groups", "groundTruthClassification")


def from_spikes(reading: Reading, rig: Rig, part: Part, struct: dict[str, Any]) -> list[Unit]:
    from_buzcode = "samplingRate" in struct and "timeWaveform" not in struct  # its waveforms are in bits
    rate = (
        reading.options.sampling_rate
        or positive(matfile.field(struct, "sr", "samplingRate"))
        or rig.sampling_rate
    )
    count = len(matfile.vector(matfile.field(struct, "UID", "cluID")))
    if not {"times", "ts", "spindices", "uid"} & {name.lower() for name in struct} and struct:
        raise damaged(part.path, "its struct has neither times nor ts")
    expected = count or int(positive(matfile.field(struct, "numcells")) or 0)
    trains = _trains(reading, part, take(struct, "times"), expected)
    samples = _trains(reading, part, take(struct, "ts"), expected)
    pairs = take(struct, "spindices")
    if samples and not trains:
        trains = [train / (rate or rigs.sampling_rate(rig, part.path)) for train in samples]
    elif samples and not _same_spikes(trains, samples, rate):
        struct["ts"] = samples
        reading.note(f"In {part.path.name}, ts is not times x sampling rate; the times were used.")
    if not trains and matfile.is_numeric(pairs) and pairs.shape[1:] == (2,):
        trains = _trains_of_pairs(part, pairs, matfile.vector(matfile.field(struct, "UID")), expected)
    if count and trains and count != len(trains):
        raise damaged(part.path, f"it has {len(trains)} spike trains but {count} unit ids")
    about = {name: struct.pop(name) for name in _ABOUT_THE_FILE if not isinstance(struct.get(name, []), list)}
    features = {name: struct.pop(name) for name in list(struct) if _is_per_spike(name, struct[name], trains)}
    rows = _rows(reading, part, struct, len(trains) or count, rows_first=True)
    units = _units(reading, part, rows, trains, rate, "unknown" if from_buzcode else "uV")
    for name, cells in features.items():
        for unit, train, values in zip(units, trains, cells, strict=True):
            if len(train):
                unit.spike_features[name] = _spikes_first(values, len(train))
    reading.keep(part.name, about)
    return units


def from_metrics(reading: Reading, rig: Rig, part: Part, struct: dict[str, Any]) -> tuple[list[Unit], Any]:
    """A unit for each row of cell_metrics, and putativeConnections, which counts those rows from 1."""
    reading.keep(part.name, {"general": take(struct, "general")})
    connections = take(struct, "putativeConnections")
    ids = matfile.field(struct, "UID", "cellID", "cluID", "firingRate", "putativeCellType")
    count = len(matfile.texts(ids))  # general.cellCount can be stale
    spikes = as_struct(take(struct, "spikes"))
    trains = _trains(reading, part, take(spikes, "times"), count)
    if count and trains and count != len(trains):
        raise damaged(part.path, f"it has {len(trains)} spike trains but {count} unit ids")
    struct["spikes"] = spikes
    label_sets = {name: struct.pop(name) for name in _LABEL_SETS if isinstance(struct.get(name), dict)}
    fields = _rows(reading, part, struct, count or len(trains), rows_first=False)
    units = _units(reading, part, fields, trains, rig.sampling_rate, "uV")
    for name, labels in label_sets.items():
        for label, rows in labels.items():
            for row in whole_numbers(rows):  # positions from 1, not UIDs
                if 1 <= row <= len(units):
                    units[row - 1].properties[f"{name}.{label}"] = True
                else:
                    reading.note(f"cell_metrics.{name}.{label} lists rows that the file does not have.")
    return units, connections


def _trains(reading: Reading, part: Part, value: Any, count: int) -> list[np.ndarray]:
    if count == 1 and is_boxed(value):
        value = matfile.vector(value)
    if matfile.is_numeric(value):  # a writer made one array of the cell
        value = _split_array(reading, part, value, count)
    trains = []
    for index, train in enumerate(map(matfile.single, matfile.items(value)), 1):
        if not matfile.is_empty(train) and not (matfile.is_numeric(train) and train.size in train.shape):
            raise damaged(part.path, f"the spikes of unit {index} are not a vector of numbers")
        trains.append(matfile.vector(train))
    return trains


def _split_array(reading: Reading, part: Part, array: np.ndarray, count: int) -> list[np.ndarray]:
    if count > 1 and count in array.shape:
        return list(np.moveaxis(array, array.shape.index(count), 0))
    if count or array.size in array.shape:
        return [array]
    for rows in (array, array.swapaxes(0, 1)):
        if not (rows[:, 1:] < rows[:, :-1]).any():
            reading.note(
                f"{part.path.name} has a matrix of spikes and no UID; it was read as {len(rows)} units."
            )
            return list(rows)
    return [array]


def _trains_of_pairs(part: Part, pairs: np.ndarray, uids: np.ndarray, count: int) -> list[np.ndarray]:
    """Beside each time, buzcode's spindices has the unit's UID and CellExplorer's its position from 1."""
    numbers = np.unique(pairs[:, 1])
    positions = np.arange(1, min(count, MAX_UNITS + 1) + 1)
    for ids in (uids, positions) if len(uids) else (positions, numbers):
        if np.isin(numbers, ids).all():
            return [pairs[pairs[:, 1] == one, 0].astype(np.float64) for one in ids[: MAX_UNITS + 1]]
    raise damaged(part.path, "spindices has spikes of units that UID does not list")


def _same_spikes(trains: list[np.ndarray], samples: list[np.ndarray], rate: float | None) -> bool:
    if list(map(len, trains)) != list(map(len, samples)):
        return False
    pairs = zip(trains, samples, strict=True)
    return rate is None or not any((np.abs(times * rate - ts) > 1.5).any() for times, ts in pairs)


def _is_per_spike(name: str, value: Any, trains: list[np.ndarray]) -> bool:
    if "waveform" in name.lower() or name.endswith("_all") or not isinstance(value, list):
        return False
    return (
        len(value) == len(trains)
        and any(map(len, trains))
        and all(
            matfile.is_numeric(cell) and len(train) in cell.shape if len(train) else matfile.is_empty(cell)
            for cell, train in zip(value, trains, strict=True)
        )
    )


def _spikes_first(values: np.ndarray, n_spikes: int) -> np.ndarray:
    return values.ravel() if values.size == n_spikes else np.moveaxis(values, values.shape.index(n_spikes), 0)


def _rows(
    reading: Reading, part: Part, struct: dict[str, Any], count: int, *, rows_first: bool
) -> list[dict[str, Any]]:
    if count > MAX_UNITS:
        raise damaged(part.path, f"it has more than {MAX_UNITS:,} units")
    rows, shared = split_rows(struct, count, rows_first=rows_first)
    reading.keep(part.name, shared)
    return rows


def _units(
    reading: Reading,
    part: Part,
    rows: list[dict[str, Any]],
    trains: list[np.ndarray],
    rate: float | None,
    voltage_unit: str,
) -> list[Unit]:
    units = []
    for index, row in enumerate(rows):
        waveforms = take_waveforms(row, len(reading.session.channels), rate, voltage_unit)
        units.append(
            Unit(
                spike_times=trains[index] if trains else None,
                source_id=matfile.text(matfile.field(row, "UID", "cellID", "cluID")),
                peak_channel=channel_index(row, "maxWaveformCh"),
                group=matfile.text(matfile.field(row, "shankID", "electrodeGroup", "spikeGroup")),
                region=known_text(matfile.field(row, "brainRegion", "region")),
                cell_type=known_text(matfile.field(row, "putativeCellType")),
                waveforms=waveforms,
                properties=reading.properties(row, part.name),
            )
        )
    return units


def merge_metrics(reading: Reading, metrics: list[Unit], by_cluster: bool) -> list[int]:
    """Adds each row of cell_metrics to its unit, and returns those units; -1 for a row without one."""
    units = reading.session.units
    if not units:
        units += metrics
        return list(range(len(units)))
    if by_cluster:
        names = ["cluID", "shankID"] if "shankID" in units[0].properties else ["cluID"]
        keys = [[tuple(_id(unit, name) for name in names) for unit in side] for side in (metrics, units)]
        matches = _match(*keys)
    else:
        matches = match_uids(reading, [_id(row, "UID") for row in metrics])
    matches = [index if matches.count(index) == 1 else -1 for index in matches]
    pairs = [(row, units[index]) for row, index in zip(metrics, matches, strict=True) if index >= 0]
    clusters = [(_id(row, "cluID"), _id(unit, "cluID")) for row, unit in pairs]
    if any(None not in both and both[0] != both[1] for both in clusters):
        reading.note(
            "cell_metrics was left out: its cluID differs from the spikes', so it is of another sorting."
        )
        return [-1] * len(metrics)
    for row, unit in pairs:
        _merge(reading, row, unit)
    if lost := [index for index, match in enumerate(matches) if match < 0]:
        where = listed(index + 1 for index in lost)
        reading.note(f"Rows {where} of cell_metrics match none of the session's units, and were left out.")
    return matches


def _merge(reading: Reading, row: Unit, unit: Unit) -> None:
    if unit.spike_times is None:
        unit.spike_times = row.spike_times
    elif row.spike_times is not None and len(row.spike_times) != len(unit.spike_times):
        reading.note("The spike trains inside cell_metrics differ from the units' own, and were not used.")
    # Regions and types are curated in cell_metrics; where a unit was found is the sorting's to say.
    unit.region, unit.cell_type = row.region or unit.region, row.cell_type or unit.cell_type
    unit.group = unit.group or row.group
    unit.peak_channel = row.peak_channel if unit.peak_channel is None else unit.peak_channel
    own = {waveform.name: waveform.mean for waveform in unit.waveforms}
    for waveform in row.waveforms:
        if waveform.name in own and np.array_equal(own[waveform.name], waveform.mean):
            continue
        waveform.name = f"cell_metrics.{waveform.name}" if waveform.name in own else waveform.name
        unit.waveforms.append(waveform)
    for name, value in row.properties.items():
        if name in unit.properties and not np.array_equal(unit.properties[name], value):
            unit.properties[f"spikes.{name}"] = unit.properties[name]
        unit.properties[name] = value


def _id(unit: Unit, name: str) -> float | None:
    return matfile.number(matfile.field(unit.properties, name))


def _match(keys: list[Any], unit_keys: list[Any]) -> list[int]:
    places: dict[Any, int] = {}
    for index, key in enumerate(unit_keys):
        places[key] = -1 if key in places else index  # an id that repeats names no unit
    return [places.get(key, -1) for key in keys]


def match_uids(reading: Reading, uids: list[float | None]) -> list[int]:
    """The unit of each row of another file, or -1. Rows without a UID go by position, if the counts agree."""
    own = [_id(unit, "UID") for unit in reading.session.units]
    if len(uids) == len(own) and (uids == own or not any(uids)):
        return list(range(len(own)))
    if not any(own) and not reading.find("phy", "clu"):
        own = [float(number) for number in range(1, len(own) + 1)]  # what UID is by definition
    return [index if uid is not None else -1 for uid, index in zip(uids, _match(uids, own), strict=True)]


def add_cellinfo(reading: Reading, name: str, struct: dict[str, Any]) -> None:
    """Any other cellinfo file gives unit properties called `name.field`."""
    units = reading.session.units
    uids = matfile.vector(matfile.field(struct, "UID")).tolist() or [None] * len(units)
    matches = match_uids(reading, uids)
    if not matches or -1 in matches or len(set(matches)) < len(matches):
        reading.note(f"The rows of {name} are not the session's units; its fields are session properties.")
        reading.keep(name, struct)
        return
    take(struct, "UID")
    reading.deal_out(name, struct, [units[index] for index in matches])


def label_units(reading: Reading) -> None:
    """From CellExplorer's tags and labels, which are later than any of the sorter's. Every unit is kept."""
    tagged_out = 0
    for unit in reading.session.units:
        said = {
            name[5:].lower()
            for name, value in unit.properties.items()
            if name.startswith("tags.") and value is True
        }
        said |= {str(unit.properties.get(name, "")).lower() for name in ("labels", "label", "quality")}
        label = next((label for word, label in _TAGS.items() if word in said), None)
        tagged_out += label == "noise"
        unit.label = label or unit.label
    if tagged_out:
        reading.note(
            f"{tagged_out} unit(s) are tagged Noise or Bad in CellExplorer. They are stored with the label "
            "noise, which questions and results leave out."
        )


def check_peak_channels(reading: Reading) -> None:
    channels, stray = reading.session.channels, []
    for index, unit in enumerate(reading.session.units):
        if unit.peak_channel is None:
            continue
        if 0 <= unit.peak_channel < len(channels):
            unit.group = unit.group or channels[unit.peak_channel].group
        else:
            unit.peak_channel = None
            stray.append(index)
    if stray:
        cause = (
            f"Unit(s) {listed(stray)} peak on a channel that is not among the session's {len(channels)}"
            if channels
            else "No file lists the channels"
        )
        reading.note(f"{cause}, so peak channels are only unit properties, in the source's numbering.")
