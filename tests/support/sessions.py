"""Records for tests."""

import datetime

import numpy as np

from neurojoint import records
from neurojoint.records import Timing


def full_session(name="day1", subject="rat7", species="Rattus norvegicus"):
    """Something in every table."""
    rng = np.random.default_rng(0)
    return records.Session(
        name=name,
        subject=records.Subject(
            name=subject, species=species, sex="F", date_of_birth=datetime.date(2023, 1, 5)
        ),
        start_time=datetime.datetime(
            2024, 3, 1, 10, 30, 0, 250, datetime.timezone(datetime.timedelta(hours=-5))
        ),
        description="Maze, then sleep 😴",
        recorded=np.array([[0.0, 10.0], [12.0, 20.0]]),
        properties={"rig": "B", "weights": np.array([301.5, 299.0]), "big": 2**60 + 1, "limit": np.inf},
        notes=["A note."],
        probes=[records.Probe(name="A4x1", properties={"depth": 1.5})],
        channels=[
            records.Channel(
                source_id=str(n + 1),
                group=str(n // 2),
                x=20.0 * n,
                y=0.1,
                region=f"CA{n // 2 + 1}",
                tags=["Bad"] * (n == 3),
            )
            for n in range(4)
        ],
        recordings=[
            records.Recording(
                name="lfp",
                kind="lfp",
                data=rng.integers(-99, 99, (2000, 2), dtype=np.int16),
                channels=np.array([3, 1]),
                timing=Timing(2000, 1000.0, np.array([[0, 0.0], [1000, 12.0]])),
                gain=np.array([0.195, 0.39]),
                offset=1.0,
            )
        ],
        sortings=[records.Sorting(name="original")],
        units=[
            records.Unit(
                sorting="original",
                label="good",
                spike_times=np.array([0.5, 1.25, 4.1, 13.0]),
                source_id="7",
                peak_channel=0,
                region="CA1",
                cell_type="Pyramidal Cell",
                waveforms=[
                    records.Waveform(name="filtered", mean=rng.normal(size=32), rate=20000.0, start=-0.0008)
                ],
                spike_features={"amplitude": np.array([1.0, 2.0, 3.0, 4.0])},
                properties={
                    "firingRate": 1234.5678,
                    "quality": "good",
                    "labels": np.array(["a", "b"]),
                    "deep": True,
                },
            ),
            records.Unit(
                spike_times=np.array([2.0]),
                sorting="original",
                source_id="7",
                peak_channel=2,
                region="CA2",
                observed=np.array([[0.0, 5.0]]),
                properties={"firingRate": 0.2, "quality": "mua", "deep": False},
            ),
            records.Unit(spike_times=np.empty(0), sorting="original"),
        ],
        connections=[records.Connection(pre_unit=0, post_unit=1, kind="excitatory")],
        source_maps=[
            records.SourceMap(
                name="ratemap",
                rates=rng.random((2, 1, 5)),
                units=np.array([0, 1]),
                conditions=["all"],
                x=np.arange(5.0),
            )
        ],
        trials=[
            records.Trial(start=1.0, stop=3.0, source_id="10", types=["Hit", "Left"], properties={"odor": 2}),
            records.Trial(start=4.0, source_id="12", types=["Miss"], properties={"odor": 3}),
        ],
        events=[
            records.EventSeries(
                name="SleepState/NREMstate",
                kind="state",
                start=np.array([12.0]),
                stop=np.array([20.0]),
                trial=np.array([-1]),
            ),
            records.EventSeries(
                name="cue", start=np.array([1.5, 4.5]), trial=np.array([0, 1]), columns={"pitch": [4.0, None]}
            ),
        ],
        positions=[
            records.Position(
                name="head",
                data=rng.random((200, 2)) * 50,
                timing=Timing.explicit(np.arange(200) / 20),
                unit="cm",
            )
        ],
        series=[
            records.TimeSeries(
                name="pupil",
                data=rng.random((50, 2)),
                timing=Timing.regular(50, 5.0, 1.0),
                unit="mm",
                gain=2.0,
                labels=["width", "height"],
            )
        ],
        planes=[
            records.ImagingPlane(
                name="L2", shape=(4, 6), frame_rate=10.0, images={"mean": rng.random((4, 6))}
            )
        ],
        rois=[
            records.ROI(
                source_id="18000",
                pixels=np.array([[1, 4], [1, 5], [2, 5]]),
                weights=np.array([1, 0.5, 0.25]),
                is_cell=True,
                cell_type="PT",
            ),
            records.ROI(),
        ],
        traces=[
            records.Traces(
                name="F",
                kind="fluorescence",
                data=100 + rng.random((100, 2)),
                timing=Timing.regular(100, 10.0),
                rois=np.array([0, 1]),
            )
        ],
    )


def spikes_only(*trains, name="day1", subject="rat7", **parts):
    units = [records.Unit(spike_times=np.asarray(train, dtype=float)) for train in trains]
    return records.Session(name=name, subject=records.Subject(name=subject), units=units, **parts)
