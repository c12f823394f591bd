"""Mean waveforms, with time first whichever way they were written."""

import numpy as np

from neurojoint.ingest.readers.common import microvolts_per
from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.tables import Table
from neurojoint.records import Unit, Waveform

_LARGEST_WAVEFORM_UV = 1e5


def add_waveforms(contents: Contents, table: Table, units: list[Unit], channels: list[np.ndarray]) -> None:
    """`channels` are each unit's electrodes. A peak channel that the file names is set already."""
    if not table.has("waveform_mean") or not units:
        return
    dataset = table.dataset("waveform_mean")
    means, deviations = table.take_cells("waveform_mean"), table.take_cells("waveform_sd")
    # The Allen Institute gives each unit a block of rows, one for each channel, in microvolts.
    is_allen = table.has("peak_channel_id") and isinstance(means, list) and dataset.ndim == 2
    unit_name = hdf.text(hdf.attribute(dataset, "unit")) or "volts"
    gain = microvolts_per(unit_name)
    largest = max(np.nanmax(np.abs(np.asarray(mean, dtype=np.float64)), initial=0) for mean in means)
    if gain and largest * gain > _LARGEST_WAVEFORM_UV:
        taken = "they were taken as microvolts" if is_allen else "their unit is unknown"
        contents.note(f"Waveforms reach {largest:g}, which cannot be {unit_name}; {taken}.")
        gain, unit_name = 1.0 if is_allen else None, "unknown"
    before_ms = hdf.factor(hdf.attribute(dataset, "time_before_peak_in_ms"))
    for unit, mean, deviation, own in zip(units, means, deviations, channels, strict=True):
        mean = np.atleast_1d(mean).astype(np.float64)
        if np.isnan(mean).all():
            continue
        std = None if deviation is None or np.shape(deviation) != mean.shape else deviation.astype(np.float64)
        columns = None
        if mean.ndim == 2:
            columns, is_transposed = _columns(contents, unit, own, mean.shape, is_allen)
            if is_transposed:
                mean, std = mean.T, None if std is None else std.T
        waveform = Waveform(
            name="mean",
            mean=mean * (gain or 1.0),
            std=None if std is None else std * (gain or 1.0),
            rate=hdf.number(hdf.attribute(dataset, "sampling_rate")) or _rate_of_probe(contents, unit),
            start=None if before_ms is None else -before_ms / 1000,
            channels=columns,
            unit="uV" if gain else unit_name,
        )
        unit.waveforms.append(waveform)


def _columns(
    contents: Contents, unit: Unit, own: np.ndarray, shape: tuple[int, ...], is_allen: bool
) -> tuple[np.ndarray | None, bool]:
    """The channels of a waveform, if they can be told, and whether they lie along its first axis."""
    sites = contents.session.channels
    probe = None if unit.peak_channel is None else sites[unit.peak_channel].probe
    group = unit.group if unit.peak_channel is None else sites[unit.peak_channel].group
    candidates = (
        own,
        np.flatnonzero([group is not None and site.group == group for site in sites]),
        np.flatnonzero([site.probe == probe for site in sites]),
        np.arange(len(sites)),
    )
    for channels in filter(len, candidates):
        if len(channels) in (shape[:1] if is_allen else shape):
            is_transposed = is_allen or shape[1] != len(channels)
            if channels is not own:
                axis = "first" if is_transposed else "second"
                contents.note(
                    f"Waveforms have no list of electrodes; their {axis} axis has the length of one."
                )
            return channels, is_transposed
    axis = "second" if is_allen else "first"
    contents.note(f"Waveforms match no list of electrodes; their {axis} axis was taken as time.")
    return None, is_allen


def _rate_of_probe(contents: Contents, unit: Unit) -> float | None:
    if unit.peak_channel is None:
        return None
    site, probes = contents.session.channels[unit.peak_channel], contents.session.probes
    own = probes[site.probe].properties if probes else {}
    return hdf.number(own.get("sampling_rate", site.properties.get("group_sampling_rate")))


def add_exported_waveforms(node: Node, table: Table, units: list[Unit]) -> None:
    columns = table.take_role("waveform")
    for row, (unit, entries) in enumerate(zip(units, node.entry["waveforms"], strict=True)):
        for entry in entries:
            mean, std = (columns.get(f"{entry['name']}_{part}") for part in ("mean", "sd"))
            if mean is not None:
                unit.waveforms.append(
                    Waveform(mean=mean[row], std=None if std is None else std[row], **entry)
                )
