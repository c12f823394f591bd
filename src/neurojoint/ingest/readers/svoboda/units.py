"""Sorted units, and the probe they were recorded on."""

import re
from typing import Any

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.svoboda.coverage import Coverage
from neurojoint.ingest.readers.svoboda.events import Stream
from neurojoint.ingest.readers.svoboda.hashes import Reading, plain
from neurojoint.ingest.readers.svoboda.metadata import Metadata
from neurojoint.records import Channel, Probe, Unit, Waveform

MAX_CHANNELS = 65_536
_SNIPPET_SAMPLES, _SNIPPET_RATE = 29, 19_531.25  # the lab's acquisition system; files do not state the rate
_ID_LISTS = ("unitnum", "unitnumber", "number")  # beside unitNum, unitNumber only counts the units
_QUALITIES: dict[Any, re.Pattern[str]] = {
    "noise": re.compile(r"noise|garbage", re.IGNORECASE),
    "mua": re.compile(r"multi|mua?$", re.IGNORECASE),
    "good": re.compile(r"single|sua?$|good|great|excellent", re.IGNORECASE),
}


def add_units(streams: list[Stream], coverage: Coverage, metadata: Metadata, reading: Reading) -> None:
    units = []
    for position, (stream, span) in enumerate(zip(streams, coverage.spans, strict=True)):
        unit = _unit(stream, _listed(metadata, position, len(streams)) | stream.fields, reading)
        labels = stream.stamps.labels
        is_cut_into_trials = (
            stream.stamps.group == "eventSeriesHash" and labels is not None and (labels > 0).all()
        )
        if is_cut_into_trials and span is not None:
            unit.observed = intervals.intersect(coverage.recorded, span)
            if intervals.duration(unit.observed) < intervals.duration(coverage.recorded):
                reading.note("A unit counts as observed from its first trial with a spike to its last.")
        units.append(unit)
    if named := list(dict.fromkeys(s.stamps.group for s in streams if s.stamps.group != "eventSeriesHash")):
        reading.note(f"These event series were taken to be spike trains, and are units: {', '.join(named)}.")
    if n_noise := sum(unit.label == "noise" for unit in units):
        reading.note(
            f"The quality of {n_noise} unit(s) marks them as noise, which questions and results leave out."
        )
    reading.session.units += units


def _listed(metadata: Metadata, position: int, n_units: int) -> dict[str, Any]:
    """Files of many sessions list each unit's number, depth, channel and more in a variable beside them."""
    fields = {}
    for part in metadata.beside:
        ids = next((key for key in _ID_LISTS if key in part), None)
        known = {ids: "unitNumber", "depth": "depth", "channel": "channel", "quality": "quality"}
        for key, entry in part.items():
            value = single(entry.value)
            values = list(value.reshape(-1, 1)) if matfile.is_vector(value, n_units) else matfile.items(value)
            is_list = len(values) == n_units and (
                matfile.is_vector(value, n_units) or not matfile.is_numeric(value)
            )
            if is_list and (key in known or ids and n_units > 1 and key not in _ID_LISTS):
                fields[known.get(key, entry.key)] = values[position]
    return fields


def _unit(stream: Stream, fields: dict[str, Any], reading: Reading) -> Unit:
    stamps = stream.stamps
    unit = Unit(spike_times=stamps.seconds, source_id=_source_id(stream, fields))
    unit.properties = (
        reading.properties({"name": stream.label, "descr": stream.description}) | stream.described
    )
    quality = matfile.text(fields.get("quality")) or ""
    unit.label = next((label for label, pattern in _QUALITIES.items() if pattern.match(quality)), None)
    if stamps.labels is not None:
        unit.spike_features["eventTrials"] = stamps.labels
    if (unplaced := np.isfinite(stamps.raw) & np.isnan(stamps.seconds)).any():
        reading.note(
            "Some spikes count from a start or cue that the file lacks. They are in their unit's property "
            "unplaced_spikes, as time and trial, and their trials count as not recorded."
        )
        labels = np.full(len(unplaced), np.nan) if stamps.labels is None else stamps.labels
        unit.properties["unplaced_spikes"] = np.column_stack([stamps.raw, labels])[unplaced]
    for name, value in fields.items():
        value = single(value)
        if name.lower() == "celltype":
            unit.cell_type = ", ".join(dict.fromkeys(filter(None, matfile.texts(value)))) or None
        elif name.lower() in ("waveform", "waveforms") and matfile.is_numeric(value) and value.ndim == 2:
            _add_waveforms(unit, value, len(stamps.raw), name)
        else:
            _add_field(unit, name, value, len(stamps.raw), reading)
    return unit


def _source_id(stream: Stream, fields: dict[str, Any]) -> str:
    in_key = re.fullmatch(r"unit[ _]?(\d+)", stream.name, re.IGNORECASE)
    return matfile.text(fields.get("unitNumber")) or (
        in_key[1] if in_key else stream.source_id or stream.label
    )


def _add_waveforms(unit: Unit, snippets: np.ndarray, n_spikes: int, name: str) -> None:
    if not snippets.size:
        return
    if len(snippets) != n_spikes and snippets.shape[1] in (n_spikes, 1):
        snippets = snippets.T
    if len(snippets) == n_spikes:
        unit.spike_features["waveforms"] = snippets
    elif len(snippets) > 1:
        unit.properties[name] = snippets
    whole = snippets[np.isfinite(snippets).all(axis=1)]
    if len(whole):
        unit.waveforms.append(
            Waveform(
                name="mean",
                mean=whole.mean(axis=0, dtype=np.float64),
                std=whole.std(axis=0, ddof=1, dtype=np.float64) if len(whole) > 1 else None,
                rate=_SNIPPET_RATE if whole.shape[1] == _SNIPPET_SAMPLES else None,
                unit="unknown",
            )
        )


def _add_field(unit: Unit, name: str, value: Any, n_spikes: int, reading: Reading) -> None:
    """A value for each spike is a feature, unless it is the same for all of them."""
    values = plain(value)
    if not (matfile.is_numeric(values) and values.ndim and len(values) == n_spikes):
        unit.properties |= reading.properties(value, name)
        return
    if values.ndim == 1 and n_spikes:
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) == 1 or name == "channel":
            unit.properties |= reading.properties(distinct[counts.argmax()], name)
        if len(distinct) == 1:
            return
    if n_spikes:
        unit.spike_features[name] = values


def add_probe(metadata: Metadata, reading: Reading) -> None:
    """Channels are the listed sites, and any further ones that units name. Also gives units their region."""
    session = reading.session
    sites = _sites(metadata.get("extracellular", "sitelocations"))
    for unit in session.units:
        number = matfile.number(unit.properties.get("channel"))
        if number is not None and number.is_integer() and 1 <= number <= MAX_CHANNELS:
            unit.peak_channel = int(number) - 1
        elif number is not None:
            reading.note(f"Unit {unit.source_id} names channel {number:g}, but channels count from 1.")
    n_channels = max([len(sites), *(u.peak_channel + 1 for u in session.units if u.peak_channel is not None)])
    regions = metadata.regions()
    common = ", ".join(dict.fromkeys(regions)) or None
    session.channels = [
        Channel(
            source_id=str(channel + 1),
            region=regions[channel] if len(regions) == len(sites) == n_channels else common,
            properties=reading.properties(sites[channel], "siteLocation") if channel < len(sites) else {},
        )
        for channel in range(n_channels)
    ]
    if n_channels:
        name = metadata.text("extracellular", "probetype") or metadata.text("probetype") or "probe"
        session.probes = [Probe(name=name, description=metadata.text("extracellular", "probesource"))]
    for unit in session.units:
        unit.region = common if unit.peak_channel is None else session.channels[unit.peak_channel].region


def _sites(locations: Any) -> list[Any]:
    locations = single(locations)
    if matfile.is_numeric(locations) and locations.ndim == 2 and 3 in locations.shape:
        return list(locations if locations.shape[1] == 3 else locations.T)
    return locations if isinstance(locations, list) else []
