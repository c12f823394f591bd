"""A session in which no id is a place: rows were deleted, a unit is noise, and there are two sortings."""

import numpy as np

import neurojoint as nj
from neurojoint import records
from neurojoint.records import Timing
from support.growing import KEY, PATH, session

_rng = np.random.default_rng(11)
_FIRST = [np.sort(_rng.uniform(0, 100, 200 + 50 * unit)) for unit in range(6)]
# By id. 0 and 3 are deleted, 2 is noise, and 6 and 7 are another sorting's view of 1, 4 and 5.
TRAINS = [*_FIRST, np.sort(np.r_[_FIRST[1], _FIRST[4]]), _FIRST[5][:-7]]
UNITS, TRIALS, CHANNELS, ROIS = [1, 4, 5], [1, 2, 4, 5], [1, 3, 4], [1, 3, 4]
REGIONS = ["CA1", "CA1", "CA1", "CA1", "CA3", "CA1", "CA1", "CA1"]
PEAKS = [0, 1, 1, 2, 3, 4, 1, 4]


def trial_start(trial):
    return 10.0 + 12 * trial


def whole_session(name="day1"):
    """Every sample of a channel or an ROI is 10 times its id, plus its time over 1,000."""
    times = np.arange(2000) / 20
    samples = 10.0 * np.arange(5) + times[:, None] / 1000
    shape = -np.hanning(9)[:, None] * (1 + np.arange(5))
    return session(
        name,
        recorded=np.array([[0.0, 100.0]]),
        channels=[
            records.Channel(source_id=f"c{n}", group="a", region="CA3" if n == 3 else "CA1") for n in range(5)
        ],
        recordings=[
            records.Recording(
                name="lfp", kind="lfp", data=samples, timing=Timing.regular(2000, 20), channels=np.arange(5)
            )
        ],
        sortings=[
            records.Sorting(name="first"),
            records.Sorting(name="second", is_main=False, parent="first"),
        ],
        units=[
            records.Unit(
                spike_times=train,
                source_id=f"u{n}",
                sorting="first" if n < 6 else "second",
                label={2: "noise", 4: "mua"}.get(n, "good"),
                region=REGIONS[n],
                peak_channel=PEAKS[n],
                waveforms=[
                    records.Waveform(
                        name="mean", mean=shape * n, channels=np.arange(5), rate=2e4, start=-2e-4
                    )
                ],
            )
            for n, train in enumerate(TRAINS)
        ],
        connections=[
            records.Connection(pre_unit=pre, post_unit=post, kind="excitatory")
            for pre, post in [(2, 7), (4, 5)]
        ],
        source_maps=[
            records.SourceMap(
                name="own", rates=np.arange(8.0).reshape(8, 1, 1), units=np.arange(8), conditions=["all"]
            )
        ],
        trials=[
            records.Trial(
                start=trial_start(n),
                stop=trial_start(n) + 5,
                source_id=f"t{n}",
                types=["Hit" if n % 2 else "Miss"],
                properties={"correct": bool(n % 2)},
            )
            for n in range(6)
        ],
        events=[records.EventSeries(name="cue", start=trial_start(np.arange(6)) + 1)],
        positions=[records.Position(name="head", data=PATH, timing=Timing.explicit(times), unit="cm")],
        planes=[records.ImagingPlane(name="L2", shape=(8, 8))],
        rois=[records.ROI(source_id=f"r{n}", pixels=np.array([[n, n]]), is_cell=True) for n in range(5)],
        traces=[
            records.Traces(
                name="dff", kind="dff", data=samples, timing=Timing.regular(2000, 20), rois=np.arange(5)
            )
        ],
    )


def store_with_gaps(database, *computed):
    database.load(whole_session(), "gaps")
    for table, name, gone in (
        (nj.Unit, "unit", (0, 3)),
        (nj.Trial, "trial", (0, 3)),
        (nj.Channel, "channel", (0, 2)),
        (nj.ROI, "roi", (0, 2)),
    ):
        (table & KEY & [{name: one} for one in gone]).delete(prompt=False)
    if computed:
        nj.populate_tables(*computed)
    return KEY
