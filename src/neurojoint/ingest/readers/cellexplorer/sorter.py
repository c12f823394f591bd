"""What a Kilosort or Phy folder gives a CellExplorer session."""

import os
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
from neurojoint.records import Channel, Unit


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


def sorted_paths(reading: Reading, folder: Path | None, params: dict[str, Any]) -> list[Path]:
    """The raw files that were sorted end to end, if they have no header. They need not exist."""
    if folder is None or _is_whitened(params) or params.get("offset"):
        return []
    written = [PureWindowsPath(path) for path in phy.sorted_files(params)]
    # Files of one name, such as the amplifier.dat of each piece, differ in their folders.
    depth = 1 if len({path.name for path in written}) == len(written) else 2
    homes = (reading.path, folder, folder.parent)
    paths = []
    for path in written:
        places = [home.joinpath(*path.parts[-depth:]) for home in homes]
        paths.append(next(filter(os.path.lexists, places), places[0]))
    return paths


def read_units(reading: Reading, rig: Rig, folder: Path, params: dict[str, Any]) -> list[Unit]:
    rate = _rate(reading, rig, folder / "spike_times.npy", params)
    output = phy.read_sorting(folder, rate, unit_labels=reading.options.unit_labels)
    reading.note(*output.notes)
    reading.session.properties = output.properties | reading.session.properties
    channels, count = reading.session.channels, max(output.channels, default=-1) + 1
    if not channels and count <= MAX_CHANNELS:
        channels += [Channel(source_id=str(index + 1)) for index in range(count)]
    elif _is_whitened(params) and 0 < len(output.channels) == count < len(channels):
        reading.note(
            f"Kilosort sorted {count} of the {len(channels)} channels and numbers them as in its whitened "
            "copy. Peak channels are right only if those that it skipped are the last."
        )
    if not any(channel.x is not None for channel in channels):
        for index, (x, y) in output.positions.items():
            if 0 <= index < len(channels):
                channels[index].x, channels[index].y = x, y
    return output.units


def _rate(reading: Reading, rig: Rig, path: Path, params: dict[str, Any]) -> float:
    rate, own = rigs.sampling_rate(rig, path), positive(params.get("sample_rate"))
    if own and abs(own - rate) > 0.01 * rate and not reading.options.sampling_rate:
        cause = f"params.py gives a sampling rate of {own:g} Hz, but the session's files give {rate:g} Hz"
        raise InputError(path, cause, how_to_give("sampling_rate", matfile.number(own)))
    return rate
