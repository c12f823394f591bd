import h5py
import numpy as np
import pytest
from support.sessions import full_session, spikes_only
from support.signals import lasting, recording, session_with, tone

import neurojoint as nj
from neurojoint import LFP
from neurojoint.records import FileArray, Timing


def wideband(levels=(1, 2), seconds=1.0, rate=20000.0, **fields):
    data = np.rint(tone(np.arange(int(seconds * rate))[:, None] / rate, 8, 1000) * levels).astype(np.int16)
    return recording(data, rate, kind="wideband", **fields)


def in_file(path, values, form):
    transposed = form.endswith("transposed")
    stored = np.ascontiguousarray(values.T if transposed else values)
    if form.startswith("flat"):
        stored.tofile(path)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=stored, compression="gzip")
    dataset = None if form.startswith("flat") else "x"
    return FileArray(
        path=path, shape=values.shape, dtype=values.dtype, dataset=dataset, transposed=transposed
    )


def test_wideband_becomes_microvolts_at_exactly_1250_hz(database):
    key = database.store(session_with(wideband(rate=29997.3, gain=np.array([0.2, 0.05]), offset=3.0)))
    database.store(spikes_only([1.0], name="no voltage"))
    assert LFP.populate()["success_count"] == 1
    assert not LFP().key_source - LFP
    lfp = (LFP & key).to_xarray()
    assert (lfp.dims, lfp.attrs["units"], lfp.attrs["origin"]) == (("time", "channel"), "uV", "wideband")
    np.testing.assert_array_equal(lfp.time, np.arange(1250) / 1250)
    np.testing.assert_allclose(lfp[13:-13], tone(lfp.time.values[13:-13, None], 8) * [2, 1] + 3, atol=0.1)
    part = (LFP & key).to_xarray(0.2, 0.4, channels=[1])
    np.testing.assert_array_equal(part, lfp[250:500, 1:])
    assert (LFP & key).to_xarray(5, 6).shape == (0, 2)
    with pytest.raises(nj.UsageError, match="Channel 2 is not"):
        (LFP & key).to_xarray(channels=2)


def test_the_sources_own_lfp_is_served_as_it_is(database):
    record = full_session()
    key = database.store(record)
    LFP.populate()
    row, source = (LFP & key).fetch1(), record.recordings[0]
    assert (row["origin"], row["rate"], row["data"]) == ("source", 1000.0, None)
    lfp = (LFP & key).to_xarray()
    assert lfp.channel.values.tolist() == [3, 1]
    np.testing.assert_array_equal(lfp.time, source.timing.times())
    np.testing.assert_allclose(lfp, source.data * source.gain + 1, rtol=1e-6)
    np.testing.assert_array_equal((LFP & key).to_xarray(12, channels=[1, 3]), lfp[1000:, ::-1])


def test_every_kind_of_file_gives_the_same_values(database, tmp_path):
    values = np.random.default_rng(0).integers(0, 60000, (3000, 4), dtype=np.uint16)
    forms = ["flat", "flat transposed", "hdf5", "hdf5 transposed"]
    arrays = {"stored": values} | {form: in_file(tmp_path / form, values, form) for form in forms}
    arrays |= {f"{form} 1-D": in_file(tmp_path / f"{form}1", values[:, 0], form) for form in ("flat", "hdf5")}
    for kind, rate in (("lfp", 1000.0), ("wideband", 20000.0)):
        recordings = [recording(data, rate, name=name, kind=kind) for name, data in arrays.items()]
        key = database.store(session_with(*recordings, name=kind))
        LFP.populate()
        expected = values if kind == "lfp" else (LFP & key & {"recording": "stored"}).to_xarray().values
        for name in arrays:
            channels = [0] if name.endswith("1-D") else [3, 0, 2]
            lfp = (LFP & key & {"recording": name}).to_xarray(channels=channels)
            np.testing.assert_allclose(lfp, expected[:, channels], rtol=1e-5, err_msg=name)


def test_wideband_replaces_the_sources_lfp_only_where_it_covers_it(database):
    own = np.full((1250, 3), 7.0)
    covered = database.store(session_with(wideband(), recording(own[:, :2]), name="covered"))
    wider = database.store(session_with(wideband(), recording(own), name="wider"))
    longer = database.store(session_with(wideband(seconds=0.1), recording(own[:, :2]), name="longer"))
    LFP.populate()
    assert (LFP & covered).fetch1("origin") == "wideband"
    np.testing.assert_allclose((LFP & wider).to_xarray()[625], [1000, 2000, 7], atol=1)
    with pytest.raises(nj.UsageError, match="share channels.*'lfp', 'wideband'"):
        (LFP & longer).to_xarray()


def test_two_probes_come_as_one_array_if_their_times_agree(database):
    first = wideband(name="a", channels=[2, 3])
    together = database.store(session_with(first, wideband((3, 4), rate=29997.3, name="b")))
    apart = database.store(session_with(first, wideband(name="b", start=0.0001), name="apart"))
    nj.add_params(LFP, "slow", rate=500)
    LFP.populate()
    with pytest.raises(nj.UsageError, match="by params"):
        (LFP & together).to_xarray()
    lfp = (LFP & together & {"params": "slow"}).to_xarray()
    assert lfp.channel.values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(lfp[250], [3000, 4000, 1000, 2000], atol=2)
    with pytest.raises(nj.UsageError, match="times differ"):
        (LFP & apart & {"params": "slow"}).to_xarray()
    assert (LFP & apart & {"params": "slow"}).to_xarray(channels=[0]).time[0] == 0.0001

    (LFP & together & {"recording": "a", "params": "slow"}).delete(prompt=False)
    assert LFP.populate()["success_count"] == 1
    assert len(LFP & together) == 4


def test_tiny_slow_and_unscaled_recordings(database):
    tiny = recording(np.full((3, 1), 5.0), 30000.0, kind="wideband", unit="unknown")
    slow = recording(np.arange(4.0)[:, None], 1000.0, kind="wideband")
    empty = recording(np.empty((0, 1)), Timing.regular(0, 1000.0))
    keys = [database.store(session_with(one, name=str(n))) for n, one in enumerate([tiny, slow, empty])]
    assert LFP.populate()["success_count"] == len(LFP().key_source) == 2
    lfp = (LFP & keys[0]).to_xarray()
    assert (lfp.values.tolist(), lfp.attrs["units"]) == ([[5.0]], "unknown")
    assert (LFP & keys[1]).to_xarray().values.ravel().tolist() == [0, 1, 2, 3]


def test_excluded_time_reads_as_nan(database):
    key = database.store(session_with(wideband(), events=[lasting("laser", "manipulation", (0.2, 0.4))]))
    nj.add_params(LFP, "dark", exclude="manipulation")
    LFP.populate()
    whole, dark = ((LFP & key & {"params": name}).to_xarray().values for name in ("default", "dark"))
    whole[250:500] = np.nan
    np.testing.assert_array_equal(dark, whole)


def test_a_changed_raw_file_fails_the_job_and_stores_nothing(database, tmp_path):
    data = in_file(tmp_path / "raw.dat", np.ones((500, 2), np.int16), "flat")
    database.store(session_with(recording(data, 20000.0, kind="wideband")))
    np.zeros(1000, np.int16).tofile(data.path)
    with pytest.raises(nj.InputError, match="raw.dat: the file has changed"):
        LFP.populate()
    assert not LFP()
