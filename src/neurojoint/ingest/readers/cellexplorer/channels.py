"""The channel list: groups, regions, tags, coordinates and channelinfo files."""

import re
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import as_struct, take, whole_numbers
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer.reading import Reading, known_text
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.records import Channel
from neurojoint.records.known_properties import AUXILIARY, BAD

MAX_CHANNELS = 100_000
_NO_ELECTRODE = re.compile(r"aux|accel|sync|ttl|analog|digital|adc|emg|ecg|ekg|eog", re.IGNORECASE)
_COUNT_FROM_0 = ("sessionInfo.mat", "the XML file")


def read_channels(
    reading: Reading,
    rig: Rig,
    session: dict[str, Any],
    info: dict[str, Any],
    metrics_general: dict[str, Any],
    xml_regions: dict[int, str],
) -> None:
    files = {}
    for part in reading.find("channelinfo"):
        with reading.file(part):
            files[part.name] = reading.struct(part)
    ephys = matfile.field(session, "extracellular")
    coordinates = next((files.pop(name) for name in list(files) if name.lower().endswith("chancoords")), {})
    for fallback in (matfile.field(ephys, "chanCoords"), matfile.field(metrics_general, "chanCoords")):
        if matfile.field(coordinates, "x", "y") is None:
            coordinates = as_struct(fallback) or coordinates
    first_id = 0 if rig.origin in _COUNT_FROM_0 and not session else 1
    count = _count(reading, rig, [coordinates, *files.values()])
    reading.session.channels = [Channel(source_id=str(index + first_id)) for index in range(count)]
    _set_groups(reading, rig, matfile.field(matfile.field(ephys, "electrodeGroups"), "label", "labels"))
    _set_coordinates(reading, coordinates)
    _set_regions(reading, rig, as_struct(matfile.field(session, "brainRegions")))
    for name, struct in files.items():
        if name.lower() == "brainregions":
            _set_regions(reading, rig, struct)
            reading.keep(name, struct)
        else:
            _set_properties(reading, name, struct)
    regions = matfile.texts(matfile.field(info, "region"))
    _fill_regions(reading, dict(enumerate(regions)) if len(regions) == count else {}, "sessionInfo.mat")
    _fill_regions(reading, xml_regions, "the XML file")
    _set_tags(reading, rig, session)


def _count(reading: Reading, rig: Rig, structs: list[dict[str, Any]]) -> int:
    """The stated number, or else as many as the files describe."""
    described = [max(group, default=-1) + 1 for group in rig.groups]
    for struct in structs:
        numbers = whole_numbers(matfile.field(struct, "channel"))
        described.append(max(numbers) + (0 in numbers) if numbers else len(matfile.vector(struct.get("x"))))
    count = rig.n_channels or max([0, *described])
    if count > MAX_CHANNELS or count != int(count):
        cause = f"its files describe {count:g} channels; the limit is {MAX_CHANNELS:,}, in whole numbers"
        raise InputError(reading.path, cause, how_to_give("n_channels", 64))
    return int(count)


def _existing(reading: Reading, indices: list[int], what: str) -> list[Channel]:
    channels = reading.session.channels
    if stray := [index for index in indices if not 0 <= index < len(channels)]:
        reading.note(
            f"{what}: channels {listed(stray)} (from 0) are not among the session's {len(channels)}, "
            "and were left out."
        )
    return [channels[index] for index in indices if 0 <= index < len(channels)]


def _set_groups(reading: Reading, rig: Rig, labels: Any) -> None:
    names = matfile.texts(labels)
    for index, group in enumerate(rig.groups):
        for place, channel in enumerate(_existing(reading, group, "Electrode groups")):
            if channel.group is None:
                channel.group = str(index + 1)
                channel.properties["place_in_group"] = place
                if index < len(names) and names[index]:
                    channel.properties["group_label"] = names[index]
    for index, group in enumerate(rig.spike_groups):
        for channel in _existing(reading, group, "Spike groups"):
            channel.properties.setdefault("spike_group", index + 1)


def _members(reading: Reading, rig: Rig, entry: Any, what: str) -> tuple[list[Channel], list[Channel]]:
    """The channels that a region or tag lists, and those of the electrode groups that it lists."""
    own = [number - 1 for number in whole_numbers(matfile.field(entry, "channels"))]
    numbers = whole_numbers(matfile.field(entry, "electrodeGroups"))
    grouped = [
        index for number in numbers if 1 <= number <= len(rig.groups) for index in rig.groups[number - 1]
    ]
    return _existing(reading, own, what), _existing(reading, grouped, what)


def _set_regions(reading: Reading, rig: Rig, regions: dict[str, Any]) -> None:
    members = {name: _members(reading, rig, entry, f"Region {name}") for name, entry in regions.items()}
    # Two regions can share a group, so a group counts only for a region that lists no channels. Where
    # regions are nested (CA1 in HIP), a channel gets the smallest.
    claims = sorted((not own, len(own or grouped), name) for name, (own, grouped) in members.items())
    for _, _, name in claims:
        for channel in members[name][0] or members[name][1]:
            if channel.region not in (None, name):
                reading.note(f"Some channels are in both {channel.region} and {name}; they got the first.")
            channel.region = channel.region or known_text(name)


def _fill_regions(reading: Reading, regions: dict[int, str], origin: str) -> None:
    """For the channels that no newer kind of file has given one."""
    for index, region in regions.items():
        for channel in _existing(reading, [index], f"Regions of {origin}") if known_text(region) else ():
            if channel.region not in (None, region):
                reading.note(
                    f"Channels that {origin} puts in {region} keep {channel.region}, from a newer file."
                )
            channel.region = channel.region or region


def _set_tags(reading: Reading, rig: Rig, session: dict[str, Any]) -> None:
    tagged = {}
    for name, entry in as_struct(matfile.field(session, "channelTags")).items():
        own, grouped = _members(reading, rig, entry, f"Tag {name}")
        tagged[BAD if name.lower() == "bad" else name] = own + grouped
    # CellExplorer's rule when it imports the XML file: a channel that was left out of sorting is bad.
    elsewhere = rig.bad_channels + (rig.unsorted_channels if rig.origin != "session.mat" else [])
    bad = _existing(reading, elsewhere, "Bad channels")
    if overruled := [
        one.source_id for one in bad if not any(one is other for other in tagged.setdefault(BAD, bad))
    ]:
        reading.note(
            f"Channels {listed(overruled)} are bad by an older file, but not by session.mat, which was used."
        )
    tagged[AUXILIARY] = [
        one for name, channels in tagged.items() if _NO_ELECTRODE.match(name) for one in channels
    ]
    ungrouped = [channel for channel in reading.session.channels if channel.group is None]
    if 0 < 4 * len(ungrouped) <= len(reading.session.channels):
        tagged[AUXILIARY] += ungrouped
        reading.note(f"{len(ungrouped)} channel(s) are in no electrode group, and were tagged {AUXILIARY}.")
    for name, channels in tagged.items():
        for channel in channels:
            if name not in channel.tags:
                channel.tags.append(name)


def _listed_channels(reading: Reading, name: str, struct: dict[str, Any]) -> list[int] | None:
    """The channels that a channelinfo struct's rows are for, if it says."""
    numbers = whole_numbers(matfile.field(struct, "channel", "channels"))
    if not numbers:
        return None
    if 0 in numbers:  # buzcode
        reading.note(f"{name} lists a channel 0, so its channels were taken to count from 0.")
    return [number - (0 not in numbers) for number in numbers]


def _set_coordinates(reading: Reading, struct: dict[str, Any]) -> None:
    channels = reading.session.channels
    indices = _listed_channels(reading, "chanCoords", struct)
    for axis in "xyz":
        values = matfile.vector(matfile.field(struct, axis))
        rows = indices if indices is not None and len(indices) == len(values) else list(range(len(values)))
        if len(values) > len(channels):
            reading.note(
                f"chanCoords has {len(values)} positions for {len(channels)} channels; kept as properties."
            )
            continue
        if 0 < len(values) < len(channels) and rows is not indices:
            reading.note(f"chanCoords has {len(values)} positions, which went to the first channels.")
        for index, value in zip(rows, values.tolist(), strict=True):
            for channel in _existing(reading, [index], "chanCoords"):
                setattr(channel, axis, value if np.isfinite(value) else None)
        take(struct, axis)
    reading.keep("chanCoords", struct)


def _set_properties(reading: Reading, name: str, struct: dict[str, Any]) -> None:
    indices = _listed_channels(reading, name, struct) or list(range(len(reading.session.channels)))
    if not indices or min(indices) < 0 or max(indices) >= len(reading.session.channels):
        reading.note(f"The channels of {name} are not the session's; its fields are session properties.")
        reading.keep(name, struct)
        return
    take(struct, "channel", "channels")
    reading.deal_out(name, struct, [reading.session.channels[index] for index in indices])
