"""Time series arrays: their layout, and those that are not traces of ROIs."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neurojoint.analysis.intervals import merge
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.svoboda.clock import Stamps
from neurojoint.ingest.readers.svoboda.hashes import Entry, Reading, entries, nth, without
from neurojoint.records import Properties, TimeSeries, Timing, Unit

MAX_SEPARATE_CHANNELS = 32
MAX_SPIKES_PER_SAMPLE = 10
_TIME_TOLERANCE = 1e-6  # seconds by which a fixed rate may differ from the stored times
_UNITS = {"aom_input_trace": "V", "laser_power": "mW"}
_STATED_UNIT = re.compile(r"(?:[(\[]|\bin )(mV|uV|V|pA|nA|mW|mm|um|cm|deg|degrees|rad|1/mm)(?:[)\]]|\.?$)")
_KINDS: tuple[tuple[Any, re.Pattern[str]], ...] = (
    ("stimulus", re.compile(r"aom|laser|stim", re.IGNORECASE)),
    ("behavior", re.compile(r"whisk|lick|touch|angle|curvature|pole|beam", re.IGNORECASE)),
    ("intracellular", re.compile(r"(?<![a-z])vm(?![a-z])|membrane|intracellular", re.IGNORECASE)),
)
_RECORDING_NAME = re.compile(r"ephys|voltage", re.IGNORECASE)
_KNOWN_FIELDS = (
    *("id", "ids", "idStr", "idStrs", "idStrDetailed", "idStrsDetailed", "timeUnit", "time", "trial"),
    *("valueMatrix", "descrHash", "descHash", "sourceFileList", "sourceFileIdx"),
    *("imagingPlane", "pixel_list", "cellType"),
)


@dataclass
class Signal:
    key: str
    position: int
    description: str | None
    struct: dict[str, Any]
    details: list[Any]  # the descrHash on the series, and the one beside it on the hash
    stamps: Stamps
    values: Any  # (channel, sample), dense or sparse

    @cached_property
    def ids(self) -> list[str]:
        return matfile.texts(matfile.field(self.struct, "id", "ids"))

    @cached_property
    def labels(self) -> list[str]:
        return matfile.texts(matfile.field(self.struct, "idStr", "idStrs"))

    @cached_property
    def order(self) -> Any:
        """Selects the samples that have a time, in order of time."""
        times = self.stamps.seconds
        if np.isfinite(times).all() and (times[1:] >= times[:-1]).all():
            return slice(None)
        timed = np.flatnonzero(np.isfinite(times))
        return timed[np.argsort(times[timed], kind="stable")]

    @cached_property
    def timing(self) -> Timing:
        return timing_of(self.stamps.seconds[self.order])

    def samples(self, channels: Any) -> np.ndarray:
        """(sample, channel) for a list or slice of channels."""
        return matfile.dense(self.values[channels])[:, self.order].T

    def other_fields(self, reading: Reading) -> Properties:
        others = without(self.struct, _KNOWN_FIELDS).items()
        return {key: one for name, value in others for key, one in reading.properties(value, name).items()}

    @cached_property
    def detailed_labels(self) -> list[str]:
        return matfile.texts(matfile.field(self.struct, "idStrDetailed", "idStrsDetailed"))


def timing_of(times: np.ndarray) -> Timing:
    try:
        step = float(np.median(np.diff(times[:1000]))) if len(times) > 1 else 0.0
        return (
            Timing.piecewise(times, min(_TIME_TOLERANCE / step, 0.5)) if step > 0 else Timing.explicit(times)
        )
    except ValueError:
        return Timing.explicit(times)


def find_signals(obj: dict[str, Any], reading: Reading) -> list[Signal]:
    signals: list[Signal] = []
    for hash_name in ("timeSeriesArrayHash", "timeSeriesHash"):
        table = matfile.field(obj, hash_name)
        beside = matfile.items(matfile.field(table, "descrHash", "descHash"))
        for position, entry in enumerate(entries(table)):
            for struct in matfile.items(single(entry.value)):
                with reading.part(f"the series {entry.key}"):
                    if not isinstance(struct, dict):
                        raise reading.damaged(f"{entry.key} in {hash_name} is not a struct")
                    details = [matfile.field(struct, "descrHash", "descHash"), nth(beside, position)]
                    if signal := _signal(entry, position, struct, details, signals, reading):
                        signals.append(signal)
    return signals


def _signal(
    entry: Entry,
    position: int,
    struct: dict[str, Any],
    details: list[Any],
    earlier: list[Signal],
    reading: Reading,
) -> Signal | None:
    values = single(matfile.field(struct, "valueMatrix", "value"))
    timed = earlier[0].struct if earlier and matfile.field(struct, "time") is None else struct
    time = single(matfile.field(timed, "time"))
    if values is None:
        if time is None or not matfile.is_numeric(time) or matfile.field(struct, "imagingPlane") is None:
            reading.note(f"{entry.key} holds no samples and was left out.")
            return None
        values = np.empty((0, time.size))  # its planes have no ROI
    if not matfile.is_numeric(time) or not (matfile.is_numeric(values) or hasattr(values, "toarray")):
        raise reading.damaged(f"the time and valueMatrix of {entry.key} are not both numbers")
    if timed is not struct:
        reading.note(f"{entry.key} has no time of its own and takes that of {earlier[0].key}.")
    order = _sample_order(time)
    rows = _channels_by_samples(values, time, order, entry.key)
    if rows is None:
        shape = " x ".join(map(str, values.shape))
        raise reading.damaged(f"{entry.key} has {time.size} times but a valueMatrix of {shape}")
    labels = _trial_labels(single(matfile.field(timed, "trial")), time, order)
    if labels is None and matfile.field(timed, "trial") is not None:
        reading.note(f"The trial numbers of {entry.key} do not match its samples and were not used.")
    stamps = Stamps(
        entry.key, time.ravel(order).astype(np.float64, copy=False), labels, timed.get("timeUnit")
    )
    return Signal(entry.key, position, entry.description, struct, details, stamps, rows)


def _sample_order(time: np.ndarray) -> Any:
    """A matrix of times has a trial in each column, or else in each row: time advances least within one."""
    if time.ndim != 2 or min(time.shape) < 2:
        return "F"
    down, across = (float(other) - float(time[0, 0]) for other in (time[1, 0], time[0, 1]))
    return "C" if across > 0 and not 0 < down < across else "F"


def _channels_by_samples(values: Any, time: np.ndarray, order: Any, key: str) -> Any:
    if min(time.shape) > 1 and time.shape in (values.shape, values.shape[1:], values.shape[:-1]):
        values = matfile.dense(values)
        if values.shape == time.shape:
            values = values[None]
        elif values.shape[1:] != time.shape:
            values = np.moveaxis(values, -1, 0)
        return np.stack([channel.ravel(order) for channel in values])
    if values.ndim != 2 or time.size not in values.shape:
        return None
    if values.shape[1] != time.size or values.shape[0] == time.size and key == "EphusVars":
        values = values.T
    return values.tocsr() if hasattr(values, "tocsr") else values


def _trial_labels(trial: Any, time: np.ndarray, order: Any) -> np.ndarray | None:
    if not matfile.is_numeric(trial):
        return None
    if trial.size == time.size:
        return trial.ravel(order).astype(np.float64)
    n_trials = time.shape[1 if order == "F" else 0] if min(time.shape) > 1 else 1
    return np.repeat(matfile.vector(trial), time.size // n_trials) if trial.size == n_trials else None


def add_references(signal: Signal, reading: Reading) -> None:
    """What holds for the whole array, whichever kind of series it becomes."""
    if n_untimed := len(signal.stamps.raw) - signal.timing.n_samples:
        reading.note(f"{n_untimed} sample(s) of {signal.key} have no time and were left out.")
    reading.refer_to(matfile.texts(signal.struct.get("sourceFileList")), f"Source of {signal.key}")
    if matfile.field(signal.struct, "sourceFileIdx") is not None:
        for name in ("sourceFileList", "sourceFileIdx"):
            reading.session.properties |= reading.properties(signal.struct.get(name), f"{signal.key}.{name}")


def add_series(
    signal: Signal, described: Properties, is_single_cell: bool, patched: bool, reading: Reading
) -> None:
    """A series for each channel, since they differ in unit. A channel that is a spike train is a unit."""
    session, n_channels = reading.session, signal.values.shape[0]
    shared = described | signal.other_fields(reading)
    if n_channels > MAX_SEPARATE_CHANNELS:
        labels = next((names for names in (signal.labels, signal.ids) if len(names) == n_channels), None)
        data = signal.samples(slice(None))
        session.series.append(
            TimeSeries(
                name=signal.key,
                data=data,
                timing=signal.timing,
                labels=labels,
                description=signal.description,
                properties=shared
                | reading.properties({"ids": signal.ids, "idStrDetailed": signal.detailed_labels}),
            )
        )
        return
    details = signal.detailed_labels
    if any(details) and signal.description:
        shared["key.descr"] = signal.description
    is_recording = is_single_cell and signal.position == 1 or bool(_RECORDING_NAME.search(signal.key))
    for channel in range(n_channels):
        label = nth(signal.labels, channel) or (signal.key if n_channels == 1 else str(channel + 1))
        name = signal.key if label == signal.key else f"{signal.key}/{label}"
        data = np.ascontiguousarray(signal.samples([channel])[:, 0])
        named_spikes = "spike" in (name if n_channels == 1 else label).lower()
        kinds = [kind for text in (label, signal.key) for kind, pattern in _KINDS if pattern.search(text)]
        may_be_spikes = (
            named_spikes or is_recording and channel == 1 and not {"stimulus", "behavior"} & set(kinds)
        )
        description = nth(details, channel) or signal.description
        if may_be_spikes and _is_spike_train(data, named_spikes):
            reading.note(f"{name} is a spike train and was stored as a unit.")
            session.units.append(unit := _train_unit(name, data, signal))
            unit.properties = shared | reading.properties(description, "descr")
            continue
        stated = _STATED_UNIT.search(f"{label} {nth(details, channel) or ''}".strip())
        session.series.append(
            TimeSeries(
                name=name,
                data=data,
                timing=signal.timing,
                unit=stated[1] if stated else _UNITS.get(label, "unknown"),
                kind=kinds[0] if kinds else "intracellular" if is_recording and patched else "other",
                description=description,
                properties=shared | ({"id": signal.ids[channel]} if nth(signal.ids, channel) else {}),
            )
        )


def _is_spike_train(data: np.ndarray, named_spikes: bool) -> bool:
    """Counts per sample. A channel that is not named as spikes must be single pulses, unlike a stimulus."""
    counts = data[~np.isnan(data)].astype(np.float64)
    if named_spikes:
        return bool(np.isin(counts, np.arange(MAX_SPIKES_PER_SAMPLE + 1)).all())
    return bool(np.isin(counts, (0, 1)).all() and (counts[1:] * counts[:-1]).sum() < counts.sum() / 4)


def _train_unit(name: str, data: np.ndarray, signal: Signal) -> Unit:
    times, known = signal.stamps.seconds[signal.order], ~np.isnan(data)
    timing = signal.timing if known.all() else timing_of(times[known])
    spikes = np.flatnonzero(known & (data != 0))
    spike_times = np.repeat(times[spikes], data[spikes].astype(np.int64))
    # A sample that stands alone has no period, so its spikes are added themselves.
    observed = np.vstack([timing.intervals(), np.column_stack([spike_times, spike_times + _TIME_TOLERANCE])])
    return Unit(spike_times=spike_times, source_id=name, observed=merge(observed))
