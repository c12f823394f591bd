"""Sessions and signals with known content."""

import numpy as np

from neurojoint import records
from neurojoint.analysis.stretches import Signal
from neurojoint.records import Timing


def tone(times, hertz, amplitude=100.0):
    return amplitude * np.cos(2 * np.pi * np.multiply(hertz, times))


def signal_of(values, timing):
    values = np.asarray(values).reshape(len(values), -1)
    timing = timing if isinstance(timing, Timing) else Timing.regular(len(values), timing)
    return Signal(lambda first, stop: values[first:stop], timing, values.shape[1])


def recording(data, rate=1250.0, *, name=None, kind="lfp", channels=None, start=0.0, **fields):
    width = data.shape[1] if len(data.shape) > 1 else 1
    return records.Recording(
        name=name or kind,
        kind=kind,
        data=data,
        timing=rate if isinstance(rate, Timing) else Timing.regular(data.shape[0], rate, start),
        channels=np.arange(width) if channels is None else np.array(channels),
        **fields,
    )


def session_with(*recordings, name="day1", channels=None, **parts):
    count = max(int(one.channels.max()) for one in recordings) + 1
    return records.Session(
        name=name,
        subject=records.Subject(name="rat7"),
        channels=channels or [records.Channel() for _ in range(count)],
        recordings=list(recordings),
        **parts,
    )


def lasting(name, kind, *spans):
    start, stop = np.array(spans, dtype=float).T
    return records.EventSeries(name=name, kind=kind, start=start, stop=stop)
