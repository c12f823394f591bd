"""Sampled signals inside MAT files: timeseries, intracellular and lfp containers."""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import is_vector, positive, take
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.events import channel_names
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading, known_text
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.ingest.readers.common import microvolts_per
from neurojoint.records import Recording, TimeSeries, Timing

_KINDS: dict[str, Any] = {"timeseries": "other", "intracellular": "intracellular", "lfp": "lfp_band"}
_NOT_SIGNALS = ("processinginfo", "detectorinfo", "params", "channels", "interval")


def read_series(reading: Reading, rig: Rig, part: Part) -> None:
    struct = reading.struct(part)
    data = take(struct, "data") if matfile.is_numeric(matfile.field(struct, "data")) else None
    n_samples = 0 if data is None else int(positive(struct.get("nSamples")) or 0)
    if data is not None and n_samples not in data.shape[:2]:
        n_samples = data.size if len(data) == 1 else len(data)
    timing = take_timing(reading, part, struct, n_samples)
    if data is None:
        if not take_signals(reading, part.name, struct, timing, _KINDS[part.kind]):
            reading.note(f"{part.path.name} has no samples; its fields are session properties.")
        reading.keep(part.name, struct)
        return
    samples = samples_first(data, timing.n_samples)
    if samples is None:
        cause = f"its data is {' x '.join(map(str, data.shape))}, but it has {timing.n_samples} timestamps"
        raise damaged(part.path, cause)
    gain, unit = _scale(reading, part, struct, samples)
    take_signals(reading, part.name, struct, timing, _KINDS[part.kind])
    series = TimeSeries(
        name=part.name,
        data=samples,
        timing=timing,
        unit=unit,
        gain=gain,
        kind=_KINDS[part.kind],
        labels=channel_names(struct, samples.shape[1]) if samples.ndim > 1 else None,
        description=matfile.text(matfile.field(struct, "description")),
        properties=reading.properties(struct, part.name),
    )
    if not _add_as_lfp(reading, rig, part, series, samples):
        reading.session.series.append(series)


def take_timing(reading: Reading, part: Part, struct: dict[str, Any], n_samples: int) -> Timing:
    """The timestamps; else `n_samples` at the stated rate."""
    if len(times := matfile.vector(matfile.field(struct, "timestamps", "time"))):
        take(struct, "timestamps", "time")
        return Timing.explicit(times)
    rate = positive(matfile.field(struct, "sr", "samplingRate"))
    if n_samples and rate:
        reading.note(f"{part.path.name} has no timestamps; its samples were taken to start at 0 s.")
        return Timing.regular(n_samples, rate)
    if n_samples:
        reading.note(f"{part.path.name} has neither timestamps nor a rate, so its samples have no times.")
    return Timing.unknown(n_samples)


def samples_first(value: Any, n_samples: int) -> np.ndarray | None:
    if not matfile.is_numeric(value) or not value.size:
        return None
    if is_vector(value, n_samples):
        return value.ravel()
    if len(value) == n_samples:
        return value
    return value.T if value.ndim == 2 and value.shape[1] == n_samples else None


def take_signals(reading: Reading, prefix: str, struct: dict[str, Any], timing: Timing, kind: Any) -> int:
    """Turns every field with a value per sample into a series, at any depth. Returns how many."""
    count = 0
    for name, value in list(struct.items()):
        if name.lower() in _NOT_SIGNALS or timing.n_samples < 2:
            continue
        if isinstance(value, dict):
            struct[name] = dict(value)
            count += take_signals(reading, f"{prefix}/{name}", struct[name], timing, kind)
        elif (samples := samples_first(value, timing.n_samples)) is not None:
            del struct[name]
            # Beside `data`, the units are its own. They say nothing of other fields.
            unit = known_text(struct.get("units")) if name == "data" else None
            series = TimeSeries(
                name=f"{prefix}/{name}", data=samples, timing=timing, kind=kind, unit=unit or "unknown"
            )
            reading.session.series.append(series)
            count += 1
    return count


def _scale(reading: Reading, part: Part, struct: dict[str, Any], samples: np.ndarray) -> tuple[float, str]:
    """Integers are bits if the file has a value for one. Floats are already in the stated unit."""
    unit = known_text(matfile.field(struct, "units"))
    per_bit = positive(matfile.field(struct, "leastSignificantBit"))
    microvolts = microvolts_per(unit or "")
    if per_bit and samples.dtype.kind in "iu" and (microvolts or unit is None):
        if microvolts not in (None, 1.0):
            reading.note(f"{part.path.name} holds integers, read as {per_bit:g} uV per bit, not as {unit}.")
        return per_bit, "uV"
    return (microvolts, "uV") if microvolts else (1.0, unit or "unknown")


def _add_as_lfp(reading: Reading, rig: Rig, part: Part, series: TimeSeries, samples: np.ndarray) -> bool:
    """`basename.lfp.mat` with every channel in order stands in for a missing .lfp file."""
    record = reading.session
    n_columns = samples.shape[1] if samples.ndim == 2 else 0
    numbers = series.properties.get("channels", np.arange(n_columns))
    in_order = any(np.array_equal(numbers, np.arange(n_columns) + first) for first in (0, 1))
    if (
        part.kind != "lfp"
        or part.name.lower() != "lfp"
        or not in_order
        or not 0 < n_columns == len(record.channels)
    ):
        return False
    if any(recording.kind == "lfp" for recording in record.recordings) or not series.timing.known:
        return False
    try:
        timing = series.timing if series.timing.rate else Timing.piecewise(series.timing.timestamps)
    except ValueError:
        return False
    gain, unit = series.gain, series.unit
    if (
        unit == "unknown"
        and samples.dtype.kind == "i"
        and (per_bit := rigs.microvolts_per_unit(reading, rig))
    ):
        gain, unit = per_bit, "uV"
    record.recordings.append(
        Recording(
            name="lfp",
            kind="lfp",
            data=samples,
            timing=timing,
            channels=np.arange(n_columns),
            gain=gain,
            unit=unit,
            description=series.description,
            properties=series.properties,
        )
    )
    return True
