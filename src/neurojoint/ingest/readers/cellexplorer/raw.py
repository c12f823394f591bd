"""Flat binary files, which are referenced and never read here; and the session's duration."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import as_struct, positive
from neurojoint.ingest.overlap import seconds
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.layout import begins_with_text, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.records import FileArray, RawFile, Recording, TimeSeries, Timing

_MATLAB_TYPES = {"double": "f8", "single": "f4", "float": "f4", "float32": "f4", "float64": "f8"}
_MATLAB_TYPES |= {f"{u}int{8 * size}": f"{u or 'i'}{size}" for u in ("", "u") for size in (1, 2, 4, 8)}
_FLAT_SUFFIXES = (".dat", ".bin", ".raw", "")
_USUAL_LFP_RATE = 1250.0
_MOST_RIVAL_CHANNELS = 2048
_PROBED_VALUES = 1 << 18
_SPIKE_SLACK = 0.05  # seconds by which a last spike may pass the stated end, which is often rounded


def read_recordings(
    reading: Reading, rig: Rig, session: dict[str, Any], sorted_paths: list[Path], header: int
) -> None:
    """`sorted_paths` are the raw files that the spike sorter names, each with `header` bytes to skip."""
    ephys = matfile.field(session, "extracellular")
    files = {part.name: part.path for part in reading.find("raw")}
    stated = _stated_durations(rig, session)
    named = _wideband_path(reading, ephys, files.get("dat") or files.get("bin"))
    pieces = [named] if named and named not in sorted_paths else sorted_paths
    with reading.part("the wideband recording"):
        if duration := _add_wideband(reading, rig, pieces, header if pieces is sorted_paths else 0, stated):
            stated = [duration, *stated]
    if lfp := files.get("lfp") or files.get("eeg"):
        reading.used.add(lfp)
        with reading.part("the LFP"):
            _add_lfp(reading, rig, lfp, stated)
    for name, entry in as_struct(matfile.field(session, "timeSeries")).items():
        if name.lower() not in ("dat", "lfp"):  # these repeat `extracellular`, often wrongly
            _add_series(reading, rig, name, entry, stated)


def _add_wideband(
    reading: Reading, rig: Rig, paths: list[Path], header: int, stated: list[float]
) -> float | None:
    """Files follow each other without a gap, as the sorter took them. Gives their length if all are there."""
    start = 0.0
    for number, path in enumerate(paths, 1):
        if not path.is_file():
            if len(paths) > 1:
                reading.note(f"{path.name} is not there, so the wideband data ends at {seconds(start)} s.")
            return None
        reading.used.add(path)
        rate, whole = rigs.sampling_rate(rig, path), stated if len(paths) == 1 else []
        expected = [duration * rate for duration in whole]
        data = _frames(reading, rig, path, _sample_type(path, rig.sample_type), expected, header)
        recording = _add_recording(reading, rig, "wideband", data, rate, whole)
        if number > 1:
            recording.name, recording.timing = (
                f"wideband {number}",
                Timing.regular(data.shape[0], rate, start),
            )
        start += data.shape[0] / rate
    reading.wideband_duration = start or None
    return start


def _wideband_path(reading: Reading, ephys: Any, by_convention: Path | None) -> Path | None:
    written = matfile.text(matfile.field(ephys, "fileName"))
    if not written:
        return by_convention
    path = reading.locate(written)
    file_format = matfile.text(matfile.field(ephys, "fileFormat"))
    flat = path.suffix.lower() in _FLAT_SUFFIXES or file_format in ("dat", "bin")
    if flat and path.is_file():
        return path
    reading.used.add(path)
    reading.session.raw_files.append(RawFile(path=path, description="extracellular.fileName"))
    instead = f"{by_convention.name} was used" if by_convention else "the session has no wideband recording"
    reading.note(f"The raw file {written} is {'not there' if flat else 'not flat binary'}; {instead}.")
    return by_convention


def _sample_type(path: Path, name: str | None) -> np.dtype:
    code = _MATLAB_TYPES.get((name or "int16").lower().lstrip("*"))
    if code is None:
        cause = f"its sample type {name!r} is not one of {listed(_MATLAB_TYPES, 20)}"
        raise InputError(path, cause, how_to_give("sample_type", "int16"))
    return np.dtype("<" + code)


def _frames(
    reading: Reading, rig: Rig, path: Path, dtype: np.dtype, expected: list[float], header: int = 0
) -> FileArray:
    """`expected` has the numbers of samples that the session's other files imply."""
    if rig.n_channels is None:
        cause = "no file of this session gives its number of channels"
        raise InputError(path, cause, how_to_give("n_channels", 64))
    if not header and begins_with_text(path):
        raise damaged(path, "it begins with text, so it is not a flat binary file")
    size, n_channels = max(path.stat().st_size - header, 0), int(rig.n_channels)
    n_samples, spare = divmod(size, n_channels * dtype.itemsize)
    if not n_samples:
        cause = "the file is empty" if not size else "the file is truncated: it has less than one sample"
        raise InputError(path, cause, "Copy it again, or move it out of the folder to ingest the rest.")
    data = FileArray(path=path, shape=(n_samples, n_channels), dtype=dtype, byte_offset=header)
    if spare and not reading.options.n_channels and not _was_cut_while_recording(data, size, expected):
        raise InputError(
            path,
            f"its {size:,} bytes are not whole samples of {n_channels} {dtype.name} channels: it is "
            "truncated, or the channel count or sample type is wrong",
            "Copy it again, or confirm the count to drop the partial sample. "
            + how_to_give("n_channels", n_channels),
        )
    if spare:
        reading.note(f"{path.name} ends in a partial sample ({spare} bytes), which was left out.")
    return data


@np.errstate(all="ignore")  # values of the wrong sample type may be anything
def _was_cut_while_recording(data: FileArray, size: int, expected: list[float]) -> bool:
    """Whether a partial last sample is harmless, and not a sign of a broken copy or wrong channel count."""
    n_samples, n_channels = data.shape
    if expected:  # CellExplorer takes these from the file's size, as it was after the recording
        return any(n_samples == int(count + 1e-6) for count in expected)
    n_values, spare = divmod(size, data.dtype.itemsize)
    rivals = [count for count in range(1, _MOST_RIVAL_CHANNELS) if not spare and n_values % count == 0]
    first = max(n_values - _PROBED_VALUES, 0) // 2
    values = np.fromfile(
        data.path, data.dtype, _PROBED_VALUES, offset=data.byte_offset + first * data.dtype.itemsize
    )
    values = values.astype(np.float64)

    def roughness(count: int) -> float:
        return float(np.abs(values[count:] - values[:-count]).mean()) if count < len(values) else np.inf

    # With the right count, a value is followed by its own channel's next one, which is close to it.
    own = roughness(n_channels)
    return all(own < 0.9 * roughness(count) for count in rivals)


def _add_recording(
    reading: Reading, rig: Rig, kind: Any, data: FileArray, rate: float, stated: list[float]
) -> Recording:
    n_samples, n_channels = data.shape
    if stated and not any(_agree(n_samples / rate, duration) for duration in stated):
        reading.note(
            f"{data.path.name} holds {n_samples / rate:g} s, but the session lasts {stated[0]:g} s: "
            "check that it is not truncated, and that its rate, channel count and sample type are right."
        )
    if data.dtype.kind == "u":
        reading.note(f"{data.path.name} is unsigned and no file gives its zero level; none was subtracted.")
    scale = rigs.microvolts_per_unit(reading, rig)
    if rig.offset:
        reading.note(f"The XML file gives an offset of {rig.offset:g} in no stated unit; it was not applied.")
    reading.session.recordings.append(
        Recording(
            name=kind,
            kind=kind,
            data=data,
            timing=Timing.regular(n_samples, rate),
            channels=np.arange(n_channels),
            gain=scale or 1.0,
            unit="uV" if scale else "unknown",
        )
    )
    return reading.session.recordings[-1]


def _add_lfp(reading: Reading, rig: Rig, path: Path, stated: list[float]) -> None:
    # CellExplorer writes int16 whatever the wideband's type; other tools keep the type. The length tells.
    dtypes = list(dict.fromkeys([_sample_type(path, rig.sample_type), np.dtype("<i2")]))
    rate = rig.lfp_rate or _USUAL_LFP_RATE
    lasts = path.stat().st_size / (rig.n_channels or 1) / rate
    fitting = [dtype for dtype in dtypes if stated and _agree(lasts / dtype.itemsize, stated[0])]
    data = _frames(reading, rig, path, (fitting or dtypes)[0], [duration * rate for duration in stated])
    if rig.lfp_rate is None:
        if not fitting:
            raise InputError(path, "no file of this session gives its rate", how_to_give("lfp_rate", 1250))
        reading.note(f"No file gives the rate of {path.name}; {rate:g} Hz fits the session's duration.")
    if len(dtypes) > 1 and len(fitting) != 1:
        reading.note(f"{path.name} was taken to be {data.dtype.name}, like the wideband data.")
    _add_recording(reading, rig, "lfp", data, rate, stated)


def _add_series(reading: Reading, rig: Rig, name: str, entry: Any, stated: list[float]) -> None:
    written = matfile.text(matfile.field(entry, "fileName"))
    if not written:
        return
    path = reading.locate(written)
    reading.used.add(path)
    rate, n_columns, n_stated = (
        positive(matfile.field(entry, key)) for key in ("sr", "nChannels", "nSamples")
    )
    code = _MATLAB_TYPES.get((matfile.text(matfile.field(entry, "precision")) or "").lower())
    size = path.stat().st_size if path.is_file() else 0
    n_values = size / np.dtype(code).itemsize if code else 0
    if n_values == n_stated or path.name == "digitalin.dat" and not n_stated:
        n_columns = 1  # Intan packs all digital inputs into one word
    if not (rate and n_values and n_columns) or n_columns % 1 or n_values % n_columns:
        reading.session.raw_files.append(RawFile(path=path, description=f"timeSeries.{name}"))
        if path.exists():
            reading.note(f"{path.name} does not fit timeSeries.{name}, so only its path is stored.")
        return
    shape = (int(n_values // n_columns), int(n_columns))
    if (
        stated
        and rig.sampling_rate
        and rate != rig.sampling_rate
        and shape[0] == round(stated[0] * rig.sampling_rate)
    ):
        reading.note(
            f"{path.name} has as many samples as the wideband data, so it got that rate, not {rate:g} Hz."
        )
        rate = rig.sampling_rate
    scale = positive(matfile.field(entry, "leastSignificantBit"))
    reading.session.series.append(
        TimeSeries(
            name=name,
            data=FileArray(path=path, shape=shape, dtype=np.dtype(f"<{code}")),
            timing=Timing.regular(shape[0], rate),
            gain=scale or 1.0,
            unit="uV" if scale else "unknown",
        )
    )


def _agree(duration: float, other: float) -> bool:
    return abs(duration - other) <= 0.01 * other + 0.01


def _stated_durations(rig: Rig, session: dict[str, Any]) -> list[float]:
    n_samples = positive(matfile.field(matfile.field(session, "extracellular"), "nSamples"))
    durations = [
        positive(matfile.field(matfile.field(session, "general"), "duration")),
        n_samples / rig.sampling_rate if n_samples and rig.sampling_rate else None,
    ]
    return [duration for duration in durations if duration]


def set_recorded(reading: Reading, rig: Rig, session: dict[str, Any]) -> None:
    """From the first duration that holds every spike: the raw file's, the stated one, or the epochs'."""
    record = reading.session
    files = {
        recording.kind: recording.timing.intervals()[-1, 1]
        for recording in record.recordings
        if isinstance(recording.data, FileArray)
    }
    stops = [positive(matfile.field(epoch, "stopTime")) for epoch in matfile.items(session.get("epochs"))]
    last_stop = max(filter(None, stops), default=None) if all(stops) else None
    candidates = [reading.wideband_duration, *_stated_durations(rig, session), files.get("lfp"), last_stop]
    durations = [float(duration) for duration in candidates if duration]
    if not durations:
        return
    trains = [unit.spike_times for unit in record.units if unit.spike_times is not None]
    first, last = 0.0, 0.0
    for train in trains:
        finite = np.isfinite(train)
        first, last = train.min(initial=first, where=finite), train.max(initial=last, where=finite)
    for duration in durations:
        if first >= 0 and last <= duration + _SPIKE_SLACK:
            record.recorded = np.array([[0.0, max(duration, last)]])
            return
    reading.note(
        f"Spikes lie outside the session's {durations[0]:.1f} s (from {first:.1f} to {last:.1f} s), "
        "so the recorded time is taken from the data."
    )
