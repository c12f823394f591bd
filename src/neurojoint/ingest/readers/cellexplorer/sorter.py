"""What Kilosort and Phy folders give a CellExplorer session."""

import os
from contextlib import nullcontext
from itertools import combinations
from pathlib import Path, PureWindowsPath
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import positive
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers import phy
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.channels import MAX_CHANNELS
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.ingest.readers.cellexplorer.sorting import PhyFolder
from neurojoint.records import Channel, Sorting
from neurojoint.records.known_properties import AUXILIARY


def _is_whitened(params: dict[str, Any]) -> bool:
    return any("temp_wh" in path for path in phy.sorted_files(params))


def rig_from_params(params: dict[str, Any]) -> Rig:
    # Kilosort's whitened copy has its own channel count, which says nothing of the recording.
    whitened = _is_whitened(params)
    return Rig(
        origin="params.py",
        sampling_rate=positive(params.get("sample_rate")),
        n_channels=None if whitened else positive(params.get("n_channels_dat")),
        sample_type=None if whitened else matfile.text(params.get("dtype")),
    )


def header_bytes(params: dict[str, Any]) -> int:
    return int(positive(params.get("offset")) or 0)


def sorted_paths(reading: Reading, folders: list[PhyFolder]) -> list[Path]:
    """The raw files that were sorted end to end. They need not exist."""
    if not folders or _is_whitened(params := folders[0].params) or not _share_a_file(folders):
        return []
    folder = folders[0].path
    written = [PureWindowsPath(path) for path in phy.sorted_files(params)]
    # Files of one name, such as the amplifier.dat of each piece, differ in their folders.
    depth = 1 if len({path.name for path in written}) == len(written) else 2
    homes = (reading.path, folder, folder.parent)
    paths = []
    for path in written:
        places = [home.joinpath(*path.parts[-depth:]) for home in homes]
        paths.append(next(filter(os.path.lexists, places), places[0]))
    return paths


def _share_a_file(folders: list[PhyFolder]) -> bool:
    """Whether the main sortings count their channels alike, and so as the session does."""
    mains = [folder for folder in folders if folder.is_main]
    return all(first.channels.isdisjoint(second.channels) for first, second in combinations(mains, 2))


def read_units(reading: Reading, rig: Rig, folders: list[PhyFolder]) -> None:
    record = reading.session
    for folder in folders:
        is_alone = len(folders) == 1
        # A rival must not take the place of a main sorting because that one is damaged.
        is_needed = is_alone or folder.is_main and not all(other.is_main for other in folders)
        with nullcontext() if is_needed else reading.part(f"the sorting {folder.name}"):
            rate = _rate(reading, rig, folder.path / "spike_times.npy", folder.params)
            output = phy.read_sorting(folder.path, rate, unit_labels=reading.options.unit_labels)
            reading.note(*(note if is_alone else f"{folder.name}: {note}" for note in output.notes))
            prefix = "" if folder is folders[0] else f"{folder.name}."
            record.properties |= {prefix + name: value for name, value in output.properties.items()}
            _to_session_channels(reading, folder, output, _share_a_file(folders) or folder is folders[0])
            if not is_alone:
                record.sortings.append(Sorting(name=folder.name, is_main=folder.is_main))
            for unit in output.units:
                unit.sorting = None if is_alone else folder.name
            record.units += output.units


def _to_session_channels(
    reading: Reading, folder: PhyFolder, output: phy.SorterOutput, is_shared: bool
) -> None:
    """A sorter counts the columns of the file that it was given, which may hold only some of the channels."""
    channels, count = reading.session.channels, max(output.channels, default=-1) + 1
    listed, n_columns = folder.listed_channels, positive(folder.params.get("n_channels_dat"))
    if listed and n_columns == len(listed) < len(channels):
        numbers = dict(enumerate(listed))
    elif not is_shared:
        numbers = {}
        reading.note(
            f"No file says which of the session's channels {folder.name} is of, so its units have no peak "
            "channel. List them in session.spikeSorting.channels."
        )
    else:
        if not channels and count <= MAX_CHANNELS:
            channels += [Channel(source_id=str(index + 1)) for index in range(count)]
        _note_unsorted_channels(reading, folder, output)
        numbers = {
            index: index for index in (*output.channels, *(unit.peak_channel or 0 for unit in output.units))
        }
    for unit in output.units:
        if (column := unit.peak_channel) is not None:
            unit.peak_channel = numbers.get(column)
            unit.properties |= {} if column in numbers else {"ch": column}
    placed = {
        numbers[index]: place
        for index, place in output.positions.items()
        if 0 <= numbers.get(index, -1) < len(channels)
    }
    if all(channels[index].x is None for index in placed):
        for index, (x, y) in placed.items():
            channels[index].x, channels[index].y = x, y


def _note_unsorted_channels(reading: Reading, folder: PhyFolder, output: phy.SorterOutput) -> None:
    channels, count = reading.session.channels, max(output.channels, default=-1) + 1
    if _is_whitened(folder.params):
        if 0 < len(output.channels) == count < len(channels):
            reading.note(
                f"Kilosort sorted {count} of the {len(channels)} channels and numbers them as in its "
                "whitened copy. Peak channels are right only if those that it skipped are the last."
            )
    elif (
        count == len(channels) - 1
        and count % 8 == 0 < count
        and channels[-1].group is None
        and not channels[-1].tags
    ):
        channels[-1].tags.append(AUXILIARY)
        reading.note(f"The last channel was not sorted. It is taken for a sync line, and tagged {AUXILIARY}.")


def _rate(reading: Reading, rig: Rig, path: Path, params: dict[str, Any]) -> float:
    rate, own = rigs.sampling_rate(rig, path), positive(params.get("sample_rate"))
    if own and abs(own - rate) > 0.01 * rate and not reading.options.sampling_rate:
        cause = f"params.py gives a sampling rate of {own:g} Hz, but the session's files give {rate:g} Hz"
        raise InputError(path, cause, how_to_give("sampling_rate", matfile.number(own)))
    return rate
