"""ElectricalSeries, which stay in their file."""

import re
from typing import Literal

import h5py
import numpy as np

from neurojoint.fileio.filearrays import time_blocks
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.common import microvolts_per
from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.electrodes import channels_of, names_an_input
from neurojoint.records import FileArray, LazyArray, Recording, TimeSeries, Timing
from neurojoint.records.known_properties import AUXILIARY

_FASTEST_LFP = 2500.0  # Hz: the LF band of Neuropixels
_LFP_NAME = re.compile(r"(?i:lfp)|LF(?![A-Z][A-Z])|(?<![A-Za-z])lf(?![a-z])")
_SPIKE_BAND_NAME = re.compile(r"(?<![A-Z])AP(?![A-Z][A-Z])|(?<![A-Za-z])ap(?![a-z])")
_FREQUENCY = re.compile(r"(\d*\.?\d+)[ \])]*(?:(k?)hz|(?=(?:[-–,]|to|and) *\d*\.?\d+[ \])]*k?hz))")
_GAIN_COLUMN = "gain_to_uV"
_MOST_VOLTS = 10.0  # a larger offset is in microvolts
_MAINS = (50.0, 60.0)
_HIGHEST_LOW_CORNER = 100.0  # Hz: a signal high-passed above this has no LFP left in it


def read_recording(contents: Contents, node: Node) -> None:
    if (data := sampling.data_of(contents, node)) is None:
        return
    channels = _channels(contents, node, data)
    transposed = sampling.is_transposed(node, data, None if channels is None else len(channels))
    array = _one_column(data) if data.ndim == 1 else hdf.in_file(data, transposed)
    timing = sampling.fit(contents, node, _timing(node, array.shape[0]), array.shape[0])
    gain, offset, unit = _scale(contents, node, data, array.shape[1], channels)
    if channels is not None and len(channels) == array.shape[1] and not node.entry:
        _tag_inputs(contents, node, channels)
        if unit == "uV" and contents.options.uv_per_unit is None:
            gain, offsets = _with_electrodes(contents, node, data, channels, gain, offset)
            offset = float(offsets[0])
            if (offsets != offset).any():
                contents.note(f"{node.path} has an offset for each channel, so it was copied, in microvolts.")
                array, gain, offset = _in_microvolts(array, gain, offsets), 1.0, 0.0
    properties = sampling.series_properties(contents, node)
    reason = _why_no_recording(contents, node, array.shape, channels, timing)
    if reason is None and channels is not None:
        contents.session.recordings.append(
            Recording(
                name=node.name,
                kind=node.entry.get("kind") or _kind(contents, node, timing.rate or 0.0),
                data=array,
                timing=timing,
                channels=channels,
                gain=gain,
                offset=offset,
                unit=unit,
                description=node.description,
                properties=properties,
            )
        )
        return
    contents.note(f"{node.path} is stored as a time series, from which no LFP is derived: {reason}.")
    if isinstance(gain, np.ndarray):  # a time series has one gain
        properties |= {"channel_gain": gain, "channel_offset": offset, "channel_gain_unit": unit}
        gain, offset, unit = 1.0, 0.0, "unknown"
    labels = [] if channels is None else [str(channel) for channel in channels]
    contents.session.series.append(
        TimeSeries(
            name=node.name,
            data=array,
            timing=timing,
            unit=unit,
            gain=gain,
            offset=offset,
            kind="lfp_band" if node.inside("FilteredEphys") else "other",
            labels=labels if len(labels) == array.shape[1] else None,
            description=node.description,
            properties=properties,
        )
    )


def _one_column(data: h5py.Dataset) -> np.ndarray | LazyArray | FileArray:
    """A single channel as (sample, 1). It can stay in the file if its bytes lie there in one piece."""
    if hdf.is_zarr(data) or (offset := data.id.get_offset()) is None:
        return hdf.samples(data, convert=lambda block: block[:, None])
    return FileArray(path=hdf.file_of(data), shape=(len(data), 1), dtype=data.dtype, byte_offset=offset)


def _channels(contents: Contents, node: Node, data: h5py.Dataset) -> np.ndarray | None:
    if (selection := node.item.get("electrodes")) is not None:
        return channels_of(contents, selection, selection[()])
    count = len(contents.session.channels)
    if data.ndim != 2 or count != data.shape[1]:
        return None
    contents.note(
        f"{node.path} names no electrodes; its {count} columns were taken as all of them, in order."
    )
    return np.arange(count)


def _timing(node: Node, n_samples: int) -> Timing:
    needs_fitting = sampling.n_timestamps(node) and "segments" not in node.entry
    fitted = sampling.regular_stretches(node, tolerance=0.5) if needs_fitting else None
    return fitted or sampling.stated_timing(node, n_samples)


def _scale(
    contents: Contents, node: Node, data: h5py.Dataset, n_columns: int, channels: np.ndarray | None
) -> tuple[float | np.ndarray, float, str]:
    gain, offset, unit = sampling.scale(node)
    if contents.options.uv_per_unit is not None:
        contents.note(f"The scale of {node.path} is uv_per_unit, not the file's.")
        return contents.options.uv_per_unit, 0.0, "uV"
    if "scale" in node.entry and gain is not None:
        return gain, offset, unit
    microvolts, remedy = microvolts_per(unit), how_to_give("uv_per_unit", 0.195)
    if gain is None or microvolts is None:
        contents.note(f"{node.path} has no usable conversion to volts (unit {unit!r}). {remedy}")
        return 1.0, 0.0, "unknown"
    gain, offset = hdf.product(gain, microvolts), hdf.product(offset, microvolts)
    per_channel = node.item.get("channel_conversion")
    if per_channel is None:
        sites = [contents.session.channels[channel] for channel in (() if channels is None else channels)]
        has_gains = len(sites) == n_columns and all(
            hdf.number(site.properties.get(_GAIN_COLUMN)) is not None for site in sites
        )
        is_large = gain == 1e6 and (
            data.dtype.kind in "iu" or np.nanmax(np.abs(hdf.origin(data)[:8]), initial=0) > 10
        )
        if is_large and not (has_gains and data.dtype.kind in "iu"):
            contents.note(f"{node.path} was taken as volts, as the file says, but looks unscaled. {remedy}")
        return gain, offset, "uV"
    factors = [hdf.factor(value) for value in np.ravel(per_channel[()])]
    if len(factors) != n_columns or None in factors:
        contents.note(
            f"{node.path} has no channel_conversion for each channel, so its unit is unknown. {remedy}"
        )
        return 1.0, 0.0, "unknown"
    gains = np.array([hdf.product(gain, value or 0.0) for value in factors])
    return float(gains[0]) if (gains == gains[0]).all() else gains, offset, "uV"


def _with_electrodes(
    contents: Contents,
    node: Node,
    data: h5py.Dataset,
    channels: np.ndarray,
    gain: float | np.ndarray,
    offset: float,
) -> tuple[float | np.ndarray, np.ndarray]:
    """The gain and each column's offset in µV. Those of raw samples may be in the electrodes' table."""

    def column(name: str) -> np.ndarray | None:
        values = [hdf.number(contents.session.channels[channel].properties.get(name)) for channel in channels]
        return None if None in values or data.dtype.kind not in "iu" else np.array(values)

    own = np.full(len(channels), offset)
    if np.all(gain == 1e6) and (gains := column(_GAIN_COLUMN)) is not None:
        contents.note(f"{node.path} has no conversion, so it was scaled by the electrodes' {_GAIN_COLUMN}.")
        gain = float(gains[0]) if (gains == gains[0]).all() else gains
    offsets = column("offset_to_uV")
    if offsets is None and (offsets := column("offset")) is not None and np.abs(offsets).max() <= _MOST_VOLTS:
        offsets = offsets * 1e6
    if offsets is None or np.allclose(offsets, own, rtol=1e-5):
        return gain, own
    if offset or data.dtype.kind != "u" and not node.path.startswith("/acquisition/"):
        contents.note(f"{node.path} keeps its own offset, which is not the one in the table of electrodes.")
        return gain, own
    contents.note(f"{node.path} has no offset of its own, so that in the table of electrodes was applied.")
    return gain, offsets


def _in_microvolts(
    array: np.ndarray | LazyArray | FileArray, gain: float | np.ndarray, offsets: np.ndarray
) -> LazyArray:
    return LazyArray(
        shape=array.shape,
        dtype=np.dtype(np.float32),
        blocks=lambda: ((block * gain + offsets).astype(np.float32) for block in time_blocks(array)),
    )


def _tag_inputs(contents: Contents, node: Node, channels: np.ndarray) -> None:
    for channel in (contents.session.channels[number] for number in channels):
        if (
            not channel.region
            and AUXILIARY not in channel.tags
            and names_an_input(node.basename, channel.properties)
        ):
            channel.tags.append(AUXILIARY)


def _why_no_recording(
    contents: Contents, node: Node, shape: tuple[int, ...], channels: np.ndarray | None, timing: Timing
) -> str | None:
    if channels is None:
        return "its electrodes are not in the file's table"
    if shape[1:] != (len(channels),):
        return f"its shape {shape} does not fit its {len(channels)} electrodes"
    if timing.segments is None:
        return "it has no steady sampling rate"
    if node.entry:
        return None
    sites = [contents.session.channels[channel] for channel in channels]
    if all(AUXILIARY in site.tags for site in sites):
        return "its channels are auxiliary inputs, not electrodes"
    if _says_lfp(node):
        return None
    if node.inside("FilteredEphys"):
        return "it is filtered to a band"
    own_filter = hdf.text(hdf.attribute(node.item, "filtering"))
    if _is_high_passed(own_filter or ""):
        return "it is high-pass filtered"
    filters = {str(site.properties.get("filtering", "")) for site in sites if AUXILIARY not in site.tags}
    if (timing.rate or 0) > _FASTEST_LFP and all(map(_is_high_passed, filters)):
        if not own_filter:
            return "the table of electrodes says that it is high-pass filtered"
        contents.note(
            f"The electrodes of {node.path} are said to be high-passed, but its own filtering counts."
        )
    if _SPIKE_BAND_NAME.search(node.basename) and {site.probe for site in sites} <= _probes_with_lfp(
        contents
    ):
        return "it is the spike band of a probe that records its LFP separately"
    return None


def _probes_with_lfp(contents: Contents) -> set[int]:
    probes: set[int] = set()
    for node in filter(_says_lfp, contents.find("ElectricalSeries")):
        selection = node.item.get("electrodes")
        channels = None if selection is None else channels_of(contents, selection, selection[()])
        probes.update(
            contents.session.channels[channel].probe for channel in (() if channels is None else channels)
        )
    return probes


def _is_high_passed(filtering: str) -> bool:
    """Labs put a corner before its filter's name or after it, so only the lowest frequency is looked at."""
    text = re.sub(r"(?<=\d),(?=\d{3}\b)(?<!\d{3},)", "", filtering.lower())  # 7,500
    hertz = [float(number) * (1000 if kilo else 1) for number, kilo in _FREQUENCY.findall(text)]
    corners = [value for value in hertz if value not in _MAINS or "notch" not in text]
    n_upper = len(re.findall(r"(?:low|band).?pass", text))
    is_named = re.search(r"(?:high|band).?pass", text) is not None
    return is_named and len(corners) > n_upper and min(corners) >= _HIGHEST_LOW_CORNER


def _says_lfp(node: Node) -> bool:
    return node.inside("LFP") or bool(_LFP_NAME.search(node.basename))


def _kind(contents: Contents, node: Node, rate: float) -> Literal["wideband", "lfp"]:
    if _says_lfp(node):
        return "lfp"
    if rate > _FASTEST_LFP:
        return "wideband"
    contents.note(f"{node.path} was taken as LFP, because {rate:g} Hz is too slow for wideband.")
    return "lfp"
