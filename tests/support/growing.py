"""The parts of one recording day, as separate sources give them."""

import numpy as np

import neurojoint as nj
from neurojoint import records
from neurojoint.records import Timing

KEY = {"subject": "rat7", "session": "day1"}
_rng = np.random.default_rng(5)
TRAINS = [np.sort(_rng.uniform(0, 100, count)) for count in (300, 400, 500, 600)]
PULSES = np.cumsum(_rng.uniform(0.5, 3.5, 45))
_TIMES = np.arange(0, 100, 0.05)
PATH = np.column_stack([50 + 40 * np.sin(_TIMES / 2), 50 + 40 * np.cos(_TIMES / 3)])


def session(name="day1", **parts):
    return records.Session(name=name, subject=records.Subject(name="rat7"), **parts)


def rig(trains=TRAINS[:3], *, sleep=False, cell_type="Pyramidal Cell", lfp=False):
    events = [records.EventSeries(name="ttl", start=PULSES)]
    if sleep:
        events.append(
            records.EventSeries(name="NREM", kind="state", start=np.array([60.0]), stop=np.array([90.0]))
        )
    voltage = np.random.default_rng(0).normal(size=(20_000, 2)).astype("f4")
    recording = records.Recording(
        name="lfp", kind="lfp", data=voltage, timing=Timing.regular(20_000, 1000), channels=np.arange(2)
    )
    return session(
        recorded=np.array([[0.0, 100.0]]),
        channels=[records.Channel(source_id=str(n), group="a", region="CA1") for n in range(2)],
        recordings=[recording] * lfp,
        units=[
            records.Unit(
                spike_times=train, source_id=str(n), peak_channel=len(train) // 100 % 2, cell_type=cell_type
            )
            for n, train in enumerate(trains)
        ],
        events=events,
    )


def on_box_clock(times):
    return (np.asarray(times) - 12.3) / (1 + 50e-6)


def box():
    starts = np.arange(15.0, 90, 10)
    return session(
        "box",
        trials=[
            records.Trial(start=a, stop=b)
            for a, b in zip(on_box_clock(starts), on_box_clock(starts + 4), strict=True)
        ],
        events=[
            records.EventSeries(name="pulse", start=on_box_clock(np.delete(PULSES, [0, 1, 20]))),
            records.EventSeries(name="reward", start=on_box_clock(starts + 2.0037)),
        ],
    )


def tracking():
    return session(
        "video",
        positions=[records.Position(name="head", data=PATH, timing=Timing.explicit(_TIMES), unit="cm")],
    )


def ids_by_count(key=KEY):
    return {row["n_spikes"]: row["unit"] for row in (nj.Unit & key).to_dicts()}


def results(key, tables=("RateMap", "BinnedSpikes", "TrialTensor", "PSTH", "TrialPSTH", "UnitMetrics")):
    """Each result's array, with units known by their number of spikes, since ids depend on the history."""
    counts, found = {unit: count for count, unit in ids_by_count(key).items()}, {}
    for name in tables:
        table = getattr(nj, name) & key
        for job in table.job_keys():
            array = (table & job).to_xarray()
            array = array.assign_coords(unit=[counts[unit] for unit in array.unit.values]).sortby("unit")
            found[name, job.get("event_type")] = array.drop_attrs()
    rates = (nj.UnitMetrics.State & key).to_dicts()
    return found, {(counts[row["unit"]], row["event_type"]): row["state_rate"] for row in rates}


def assert_same_results(found, expected):
    assert found[0].keys() == expected[0].keys() and len(found[0]) >= 3
    for name, array in expected[0].items():
        assert found[0][name].equals(array), name
    assert found[1] == expected[1]
