"""Records to NWB and back, and the files as pynwb, nwbinspector and pynapple see them."""

import datetime
import tracemalloc
import zoneinfo

import h5py
import numpy as np
import pynwb
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support.nwb_files import (
    SUBJECT_CHECKS,
    assert_same_session,
    critical_findings,
    noted,
    open_in_pynapple,
    read,
    whole,
)

from neurojoint import records as r
from neurojoint.errors import InputError
from neurojoint.export.nwb import Details, write_nwb

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")

RNG = np.random.default_rng(0)
AWKWARD = {"rate": 2.5, "id": "x", "a/b": 1, "go_time": "late", "peak_index": 3, "start": True, "x": "text"}


def lazy(values, step, by_column=False):
    axis = -1 if by_column else 0
    parts = np.split(values, range(step, values.shape[axis], step), axis=axis)
    return r.LazyArray(
        shape=values.shape, dtype=values.dtype, blocks=lambda: iter(parts), by_column=by_column
    )


def full_session(folder):
    """Every kind of record, with names and values that NWB has no direct place for."""
    voltage = RNG.integers(-500, 500, (400, 3), dtype=np.int16)
    (folder / "raw.dat").write_bytes(b"head" + voltage.tobytes())
    raw = r.FileArray(path=folder / "raw.dat", shape=voltage.shape, dtype=voltage.dtype, byte_offset=4)
    paused = r.Timing(400, 20_000.0, np.array([[0, 1.0], [250, 5.0]]))
    frames = r.Timing.explicit(np.cumsum(RNG.uniform(0.1, 0.2, 30)))
    return r.Session(
        name="full",
        subject=r.Subject(
            name="rät/7", species="Mus musculus", sex="female", date_of_birth=datetime.date(2020, 1, 2)
        ),
        start_time=datetime.datetime(2020, 5, 17, 9, 30),
        experimenter="A; B",
        age="adult",
        recorded=np.array([[0.0, 4.0], [5.0, 9.0]]),
        properties={"lab": "Ours", "keywords": np.array(["a", "b"]), "matrix": np.eye(2), "big": 2**60},
        raw_files=[r.RawFile(path=folder / "notes.pdf", description="Notes")],
        probes=[
            r.Probe(name="left/A", description="Silicon", properties={"depth": 1.5}),
            r.Probe(name="unused"),
        ],
        channels=[
            r.Channel(
                source_id="9",
                group="1",
                x=1.0,
                y=2.0,
                region="CA1",
                tags=["Bad", "Theta"],
                properties=AWKWARD,
            ),
            r.Channel(source_id="9", group="1", properties={"atlas_y": 2.0, "location": "deep"}),
            r.Channel(),
        ],
        recordings=[
            r.Recording(
                name="raw", kind="wideband", data=raw, timing=paused, channels=np.arange(3), gain=0.195
            ),
            r.Recording(
                name="raw",
                kind="lfp",
                data=lazy(voltage[:, :2], 64),
                timing=r.Timing.regular(400, 29_997.3, 0.25),
                channels=np.array([2, 0]),
                gain=np.array([0.5, 2.0]),
                offset=-3.0,
            ),
            r.Recording(
                name="x", kind="lfp", data=voltage, timing=paused, channels=np.arange(3), unit="unknown"
            ),
        ],
        units=full_units(),
        connections=[r.Connection(pre_unit=0, post_unit=1, kind="inhibitory", accepted=False)],
        source_maps=[
            r.SourceMap(
                name="maps", rates=RNG.random((2, 1, 5)), units=np.array([1, -1]), conditions=["left"]
            )
        ],
        trials=[
            r.Trial(start=1.0, stop=2.0, source_id="t1", types=["Hit", "Left"], properties=AWKWARD),
            r.Trial(start=3.0, source_id="t1", properties={"rate": "fast", "cue_time": 0.5}),
            r.Trial(start=None),
        ],
        events=full_events(),
        positions=[
            r.Position(name="z", data=RNG.random((30, 2)), timing=frames, unit="cm"),
            r.Position(name="a", data=RNG.random((30, 1)), timing=r.Timing.regular(30, 40.0), unit="pixels"),
        ],
        series=[
            r.TimeSeries(name="lick", data=RNG.random(30) > 0.5, timing=frames, kind="behavior"),
            r.TimeSeries(
                name="laser", data=raw, timing=paused, unit="mW", gain=2.0, kind="stimulus", labels=[*"abc"]
            ),
            r.TimeSeries(name="untimed", data=np.arange(5.0), timing=r.Timing.unknown(5)),
        ],
        planes=[
            r.ImagingPlane(name="z:1", shape=(6, 9), frame_rate=7.5, images={"mean": RNG.random((6, 9))}),
            r.ImagingPlane(name="z:2", indicator="GCaMP", region="S1"),
        ],
        rois=[
            r.ROI(
                source_id="4", pixels=np.array([[5, 8], [1, 2]]), weights=np.array([0.1, 0.0]), is_cell=True
            ),
            r.ROI(
                plane=1,
                segmentation="by hand",
                outline=np.array([[0.5, 1], [2, 3], [4, 1]]),
                properties=AWKWARD,
            ),
            r.ROI(source_id="7", pixels=np.array([[0, 7]]), cell_type="PV"),
        ],
        traces=[
            r.Traces(
                name="F",
                kind="dff",
                data=lazy(RNG.random((30, 2)), 1, True),
                timing=frames,
                rois=np.array([2, 0]),
            ),
            r.Traces(
                name="both", kind="raster", data=np.eye(30, 3, dtype=bool), timing=frames, rois=np.arange(3)
            ),
        ],
        movies=[
            r.Movie(
                name="2p", kind="imaging", files=[folder / "a.tif"], timing=frames, shape=(6, 9), plane=0
            ),
            r.Movie(name="cam", kind="behavior", files=[folder / "b.avi"], timing=r.Timing.unknown(0)),
        ],
    )


def full_units():
    wide = r.Waveform(name="filt", mean=RNG.random((8, 2)), std=RNG.random((8, 2)), channels=np.array([0, 1]))
    return [
        r.Unit(
            spike_times=np.array([3.5, 1.25, 3.5]),
            source_id="12",
            peak_channel=1,
            group="1",
            region="CA3",
            cell_type="Pyramidal Cell",
            observed=np.array([[1.0, 2.0], [3.0, 4.0]]),
            waveforms=[
                wide,
                r.Waveform(name="raw", mean=RNG.random(5), rate=2e4, start=-1e-3, unit="unknown"),
            ],
            spike_features={"amplitudes": np.array([3.0, 1.0, 2.0]), "pcs": RNG.random((3, 2))},
            properties=AWKWARD | {"acg": np.arange(4), "cell_type": "other", "labels": np.array(["a", "b"])},
        ),
        r.Unit(
            spike_times=np.array([0.5]),
            source_id="2",
            waveforms=[r.Waveform(name="filt", mean=RNG.random(8))],
            spike_features={"amplitudes": np.array([7.0])},
            properties={"acg": np.eye(2)},
        ),
        r.Unit(spike_times=None),
        r.Unit(spike_times=np.empty(0), observed=np.empty((0, 2))),
    ]


def full_events():
    start, stop = np.array([1.5, 3.5]), np.array([1.75, np.nan])
    columns = {
        "size": np.array([1, 2]),
        "who": ["a", None],
        "trial_row": [[1, 2], []],
        "duration": [0.5, 0.25],
    }
    return [
        r.EventSeries(
            name="SleepState/NREMstate", kind="state", start=start, stop=stop, properties={"by": "eye"}
        ),
        r.EventSeries(name="SleepState_NREMstate", start=start, stop=stop, peak=start + 0.1, columns=columns),
        r.EventSeries(name="cue", start=start, trial=np.array([0, 1]), description="A tone", columns=columns),
        r.EventSeries(name="trials", kind="manipulation", start=start, stop=stop, trial=np.array([-1, 1])),
        r.EventSeries(name="maze", kind="epoch", start=np.array([0.0]), stop=np.array([4.0])),
        r.EventSeries(name="sleep", kind="epoch", start=np.array([5.0]), stop=np.array([9.0])),
        r.EventSeries(name="invalid_times", kind="invalid", start=np.array([2.0]), stop=np.array([2.5])),
        r.EventSeries(name="never", kind="state", start=np.empty(0), stop=np.empty(0)),
        r.EventSeries(name="not once", start=np.empty(0)),
    ]


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    session = full_session(folder)
    return session, folder / "full.nwb", write_nwb(session, folder / "full.nwb")


def test_every_record_survives(full):
    session, path, _ = full
    again = read(path)
    assert_same_session(session, again)
    assert not noted(again, "eft out")


def test_the_file_is_valid_and_opens_in_pynapple(full):
    assert critical_findings(full[1]) == set()
    opened = open_in_pynapple(full[1])
    assert list(opened["units"][0].t) == [1.25, 3.5, 3.5]
    assert list(opened["cue"].t) == [1.5, 3.5]
    assert opened["epochs"].values.tolist() == [[0, 4], [5, 9]]


def test_standard_readers_get_the_right_values(full):
    session, path, _ = full
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        for ours, theirs in zip(
            session.recordings[:2], [file.acquisition, file.processing["ecephys"]["LFP"]], strict=True
        ):
            microvolts = whole(ours.data) * ours.gain + ours.offset
            np.testing.assert_allclose(theirs["raw"].get_data_in_units() * 1e6, microvolts, atol=1e-3)
            np.testing.assert_allclose(theirs["raw"].get_timestamps(), ours.timing.times(), rtol=1e-14)
        assert np.isnan(file.processing["ecephys"]["LFP"]["x"].conversion)
        metres = file.processing["behavior"]["Position"]["z"].get_data_in_units()
        np.testing.assert_allclose(metres * 100, session.positions[0].data)
        np.testing.assert_array_equal(file.trials["cue_time"][:], [1.5, 3.5, np.nan])
        np.testing.assert_allclose(file.units["waveform_mean"][1] * 1e6, session.units[1].waveforms[0].mean)
        assert file.units["obs_intervals"][1].tolist() == session.recorded.tolist()
        masks = file.processing["ophys"]["ImageSegmentation"]["z_1"]["image_mask"]
        assert np.argwhere(masks[1]).tolist() == [[0, 7]]
        assert (file.subject.sex, file.subject.age, file.lab) == ("F", None, "Ours")


def test_what_was_filled_in_is_reported(full):
    for words in (
        "no zone",
        "'adult' is not ISO",
        "scale of 'x' is unknown",
        "times of 'untimed' are unknown",
    ):
        assert any(words in warning for warning in full[2])


def test_a_missing_date_is_a_reported_placeholder_unless_given(tmp_path):
    warnings = write_nwb(r.Session(name="s"), tmp_path / "a.nwb")
    assert any("no date" in warning for warning in warnings)
    assert read(tmp_path / "a.nwb").start_time is None
    zone, date = zoneinfo.ZoneInfo("Europe/Paris"), datetime.datetime(2021, 7, 1, 12)
    details = Details(date=date, timezone=zone, species="Mus musculus", sex="M", age="P90D")
    assert write_nwb(r.Session(name="s"), tmp_path / "b.nwb", details=details) == []
    again = read(tmp_path / "b.nwb")
    assert (again.start_time.isoformat(), again.age, again.subject.sex) == (
        "2021-07-01T12:00:00+02:00",
        "P90D",
        "M",
    )
    assert critical_findings(tmp_path / "b.nwb") == set()


def test_every_public_file_survives(data, tmp_path):
    paths = [path for path in sorted((data / "nwb").glob("*.nwb")) if path.stem != "20080606_R1"]
    assert len(paths) == 15
    for path in paths:
        session, copy = read(path), tmp_path / path.name
        write_nwb(session, copy)
        assert_same_session(session, read(copy))
        if path.stem.startswith(("sub-4", "sub-anm369", "test_nwb")):  # the checks take seconds for each
            assert critical_findings(copy) <= SUBJECT_CHECKS, path.name
            assert len(open_in_pynapple(copy).get("units", ())) == len(session.units)


NAMES = st.text(min_size=1, max_size=5) | st.sampled_from(
    ["id", "tags", "stop_time", "a", "a_index", ".", "name"]
)
TEXTS = st.text(st.characters(exclude_characters="\0", codec="utf-8"), min_size=1, max_size=4).filter(
    str.strip
)
NUMBERS = st.booleans() | st.integers(-(2**63), 2**64) | st.floats(allow_nan=False)
ARRAYS = (st.lists(st.floats(), min_size=2, max_size=3) | st.lists(TEXTS, min_size=2, max_size=3)).map(
    np.array
)


@settings(max_examples=12)
@given(st.lists(st.dictionaries(NAMES, NUMBERS | TEXTS | ARRAYS, max_size=4), min_size=1, max_size=4), NAMES)
def test_any_properties_and_names_survive(tmp_path_factory, rows, name):
    path = tmp_path_factory.mktemp("any") / "s.nwb"
    session = r.Session(
        name="s",
        trials=[r.Trial(start=float(start), properties=row) for start, row in enumerate(rows)],
        units=[r.Unit(spike_times=np.array([0.5]), properties=row) for row in rows],
        events=[r.EventSeries(name=name, start=np.array([0.5]))],
    )
    write_nwb(session, path)
    assert_same_session(session, read(path))


def test_computed_results(tmp_path):
    session = r.Session(
        name="s",
        age="P9D",
        channels=[r.Channel(), r.Channel(), r.Channel()],
        units=[r.Unit(spike_times=np.array([0.5])), r.Unit(spike_times=np.array([0.7]))],
        trials=[r.Trial(start=0.0, stop=1.0), r.Trial(start=2.0, stop=3.0)],
    )
    times, units = np.r_[np.arange(300), 1000 + np.arange(200)] / 1250, {"unit": [0, 1]}
    counts = np.where(RNG.random((2, 10, 2)) < 0.2, np.nan, RNG.poisson(2, (2, 10, 2)))
    bins = {"time": np.arange(10) / 10 + 0.05} | units
    derived = {
        "LFP_default": xr.DataArray(
            RNG.random((500, 2)), {"time": times, "channel": [2, 0]}, attrs={"units": "µV"}
        ),
        "RateMap_default": xr.DataArray(
            RNG.random((2, 3, 4)), units | {"x": [1.0, 2, 3], "y": np.arange(4.0)}
        ),
        "BinnedSpikes_default": xr.DataArray(counts[0], bins, attrs={"bin_size": 0.1}),
        "TrialTensor_default": xr.DataArray(counts, {"trial": [0, 1]} | bins),
    }
    write_nwb(session, tmp_path / "s.nwb", derived=derived)
    assert critical_findings(tmp_path / "s.nwb") == set()
    opened = open_in_pynapple(tmp_path / "s.nwb")
    np.testing.assert_allclose(opened["LFP_default"].t, times)
    np.testing.assert_array_equal(opened["BinnedSpikes_default"].values, counts[0])
    with pynwb.NWBHDF5IO(tmp_path / "s.nwb") as io:
        module = io.read().processing["ecephys"]
        lfp = module["LFP"]["LFP_default"]
        np.testing.assert_allclose(lfp.get_data_in_units() * 1e6, derived["LFP_default"], rtol=1e-6)
        assert list(lfp.electrodes.data) == [2, 0]
        np.testing.assert_array_equal(module["RateMap_default"]["rate_map"][:], derived["RateMap_default"])
        np.testing.assert_array_equal(module["RateMap_default_axes"]["x"][0], [1, 2, 3])
        np.testing.assert_array_equal(module["TrialTensor_default"]["counts"][:], counts)
        np.testing.assert_array_equal(module["TrialTensor_default_axes"]["time"][0], bins["time"])
    again = read(tmp_path / "s.nwb")
    assert [recording.kind for recording in again.recordings] == ["lfp"] and not again.series
    assert noted(again, "RateMap_default", "computes again")


def voltage_session(data, kind="wideband"):
    timing, count = r.Timing.regular(data.shape[0], 30_000.0), data.shape[1]
    recording = r.Recording(name="raw", kind=kind, data=data, timing=timing, channels=np.arange(count))
    return r.Session(name="s", channels=[r.Channel() for _ in range(count)], recordings=[recording])


def test_raw_data_and_computed_lfp_stream(tmp_path, monkeypatch):
    monkeypatch.setattr("neurojoint.fileio.filearrays._BLOCK_BYTES", 1 << 20)
    shape = (200_000, 64)
    samples = np.memmap(tmp_path / "raw.dat", np.float32, "w+", shape=shape)
    samples[-1] = 7
    samples.flush()
    session = voltage_session(r.FileArray(path=tmp_path / "raw.dat", shape=shape, dtype=samples.dtype))
    lfp = xr.DataArray(samples, {"time": np.arange(shape[0]) / 1250, "channel": np.arange(64)})
    tracemalloc.start()
    write_nwb(session, tmp_path / "s.nwb", derived={"lfp": lfp})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 3
    with h5py.File(tmp_path / "s.nwb") as file:
        assert file["acquisition/raw/data"][-1, -1] == file["processing/ecephys/LFP/lfp/data"][-1, -1] == 7


def test_an_embedded_movie_is_copied(tmp_path):
    frames = RNG.integers(0, 999, (12, 4, 5), dtype=np.uint16)
    with h5py.File(tmp_path / "movie.h5", "w") as file:
        file["frames"] = frames
    timing = r.Timing.regular(12, 5.0)
    movie = r.Movie(name="m", kind="imaging", files=[tmp_path / "movie.h5"], dataset="/frames", timing=timing)
    write_nwb(r.Session(name="s", movies=[movie]), tmp_path / "s.nwb", compress=True)
    (again,) = read(tmp_path / "s.nwb").movies
    with h5py.File(again.files[0]) as file:
        np.testing.assert_array_equal(file[again.dataset], frames)
    assert again.files == [tmp_path / "s.nwb"]


def test_a_failed_export_changes_nothing(tmp_path):
    out, raw = tmp_path / "s.nwb", tmp_path / "raw.dat"
    out.write_text("earlier")
    raw.write_bytes(bytes(100))
    session = voltage_session(r.FileArray(path=raw, shape=(1000, 2), dtype=np.dtype(np.int16)))
    with pytest.raises(InputError, match="--overwrite"):
        write_nwb(session, out)
    with pytest.raises(InputError, match="source files"):
        write_nwb(session, raw, overwrite=True)
    with pytest.raises(InputError, match="ends before its last sample"):
        write_nwb(session, out, overwrite=True)
    with pytest.raises(InputError, match="could not be written"):
        write_nwb(session, out / "inside a file.nwb")
    raw.unlink()
    with pytest.raises(InputError, match="--no-raw"):
        write_nwb(session, out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "earlier"
    write_nwb(session, out, overwrite=True, raw=False)
    assert (len(read(out).channels), read(out).recordings) == (2, [])
