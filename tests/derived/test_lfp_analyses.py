import numpy as np
import pytest
from scipy import signal
from support.signals import lasting, recording, session_with, tone

import neurojoint as nj
from neurojoint import LFP, LFPBand, LFPSpectrum, PhaseLocking, Ripples, records
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

TABLES = (LFP, Ripples, LFPBand, PhaseLocking, LFPSpectrum)
TIMES = np.arange(25_000) / 1250
EXPERIMENT = simulate(n_units=4, n_channels=3)


def populate():
    for table in TABLES:
        table.populate()
        assert not table().key_source - table.proj()


def theta_session(**parts):
    """Channel 1 is the strongest but Bad. Group b lags by a quarter cycle."""
    data = tone(TIMES[:, None] - [0, 0, 1 / 32, 1 / 32], 8, np.array([100, 900, 50, 80]))
    channels = [
        records.Channel(group=group, region=region, tags=tags)
        for group, region, tags in [
            ("a", "CA1", []),
            ("a", "CA1", ["Bad"]),
            ("b", "CA3", []),
            ("b", "CA3", []),
        ]
    ]
    return session_with(recording(data), channels=channels, **parts)


def ripple_session(**parts):
    """Only channel 1 has ripples; channel 0 has more power in their band."""
    data = EXPERIMENT.voltage(1250.0)
    data[:, [0, 2]] = np.random.default_rng(0).normal(0, [300, 20], (len(data), 2))
    units = [records.Unit(spike_times=np.sort(np.r_[EXPERIMENT.ripple_peaks, np.arange(0.25, 60)]))]
    return session_with(recording(data), units=units, **parts)


def test_bands_choose_channels_and_give_amplitude_and_phase(database):
    key = database.store(theta_session(events=[lasting("noise", "invalid", (15, 16))]))
    sets = {"groups": {"one_per": "group"}, "all": {"one_per": "channel"}, "bad": {"on_channel": 1}}
    sets |= {"ca3": {"in_region": "CA3", "band": "lowgamma"}, "own": {"band": None, "low": 7, "high": 9}}
    sets |= {
        "nowhere": {"in_region": "V1"},
        "absent": {"on_channel": 9},
        "fast": {"band": None, "low": 500, "high": 700},
    }
    for name, changes in sets.items():
        nj.add_params(LFPBand, name, **changes)
    populate()
    chosen = {row["params"]: row["channels"].load().tolist() for row in LFPBand.to_dicts()}
    assert chosen.pop("ca3") in ([2], [3])
    assert chosen == {"default": [0], "groups": [0, 3], "all": [0, 2, 3], "bad": [1], "own": [0]}
    assert (LFPBand & {"params": "ca3"}).fetch1("band_low", "band_high") == (40, 59)

    band = (LFPBand & key & {"params": "all"}).to_xarray(5, 10, channels=[3, 0])
    assert (band.amplitude.attrs["units"], band.phase.attrs["units"]) == ("uV", "rad")
    expected = [80, 100] * np.exp(2j * np.pi * 8 * (band.time.values[:, None] - [1 / 32, 0]))
    np.testing.assert_allclose(band.amplitude * np.exp(1j * band.phase), expected, atol=0.1)
    np.testing.assert_allclose(band.filtered, expected.real, atol=0.1)
    whole = (LFPBand & {"params": "default"}).to_xarray()
    assert np.flatnonzero(np.isnan(whole.filtered)).tolist() == list(range(18_750, 20_000))


def test_the_labs_own_theta_channel_comes_first(database):
    record = theta_session()
    record.channels[2].tags.append("Theta")
    database.store(record)
    populate()
    assert LFPBand.fetch1("main_channel") == 2


def test_parameters_that_would_mislead_are_refused(database):
    for table, changes, message in [
        (LFPBand, {"low": 30, "high": 80}, "band=none"),
        (LFPBand, {"band": "Thetta"}, "Did you mean 'Theta'"),
        (Ripples, {"max_duration": 100}, "in seconds"),
        (Ripples, {"lfp_set": "defualt"}, "Did you mean 'default'"),
        (LFP, {"exclude": "invalid, Ripples/default"}, "found afterwards"),
    ]:
        with pytest.raises(nj.UsageError, match=message):
            nj.add_params(table, "wrong", **changes)


def test_phase_locking_is_in_sql_columns(database):
    troughs = np.arange(1, 19, 0.125) + 1 / 16
    units = [
        records.Unit(spike_times=troughs - 1 / 64, peak_channel=1),
        records.Unit(spike_times=troughs, peak_channel=2),
        records.Unit(spike_times=np.linspace(1, 19, 997, endpoint=False)),
        records.Unit(spike_times=np.array([0.1, 50])),
    ]
    events = [lasting("run", "state", (2, 6)), lasting("laser", "manipulation", (5, 7))]
    key = database.store(theta_session(units=units, events=events))
    nj.add_params(LFPBand, "local", one_per="group")
    nj.add_params(PhaseLocking, "run", during="run", exclude="manipulation")
    populate()
    common, local = (
        (PhaseLocking & key & {"params": "default", "band_params": name}).to_xarray()
        for name in ("default", "local")
    )
    assert common.sum("phase").values.tolist() == common.n_phases.values.tolist() == [144, 144, 997, 0]
    assert local.phase_channel.values.tolist() == [0, 3, 0, 0]
    np.testing.assert_allclose(local.mean_phase[:2], [0.75 * np.pi, 0.5 * np.pi], atol=0.01)
    assert float(common[0].idxmax()) == pytest.approx(np.radians(130))
    locked = PhaseLocking.Unit & {"band_params": "default"} & "vector_strength > 0.99 AND rayleigh_p < 1e-6"
    assert [(row["params"], row["unit"], row["n_phases"]) for row in locked.to_dicts()] == [
        ("default", 0, 144),
        ("default", 1, 144),
        ("run", 0, 24),
        ("run", 1, 24),
    ]


def test_spectra_of_every_channel(database):
    record = theta_session(events=[lasting("run", "state", (3.1, 9))])
    key = database.store(record)
    nj.add_params(LFPSpectrum, "run", during="run")
    populate()
    spectrum = (LFPSpectrum & key & {"params": "default"}).to_xarray()
    hertz, expected = signal.welch(record.recordings[0].data, 1250, nperseg=2500, axis=0)
    assert spectrum.attrs["units"] == "uV^2/Hz"
    np.testing.assert_allclose(spectrum.frequency, hertz)
    np.testing.assert_allclose(spectrum, expected, atol=1e-6)
    row = (LFPSpectrum.Channel & {"params": "run", "channel": 0}).fetch1()
    assert [row[name] for name in ("n_segments", "theta_power", "total_power")] == pytest.approx(
        [4, 5000, 5000]
    )


def test_short_slow_dead_and_bad_recordings_populate_cleanly(database):
    units = [records.Unit(spike_times=np.array([0.01, 1.0, 2.0]))]
    sessions = {
        "short": session_with(recording(np.ones((100, 2)))),
        "slow": session_with(recording(np.ones((100, 2)), 1.0)),
        "bad": session_with(recording(np.ones((5000, 1))), channels=[records.Channel(tags=["Bad"])]),
        "dead": session_with(recording(np.ones((5000, 2)) * [np.nan, 1]), units=units),
        "void": session_with(recording(np.ones((5000, 2))), events=[lasting("all", "invalid", (0, 9))]),
    }
    for name, record in sessions.items():
        database.store(record, session=name)
    populate()
    made = [sorted(key["session"] for key in table.proj().to_dicts()) for table in TABLES[1:]]
    assert made == [["dead", "void"], ["dead", "void"], ["dead"], ["bad", "dead", "void"]]
    assert PhaseLocking.Unit.fetch1("n_phases", "mean_phase") == (0, None)
    assert (Ripples & {"session": "void"}).fetch1("n_ripples", "ripple_rate") == (0, None)
    assert (Ripples & {"session": "dead"}).to_xarray().shape == (0,)


def test_planted_ripples_become_events(database):
    trials = [records.Trial(start=0.0, stop=1.0), records.Trial(start=6.0, stop=10.0)]
    key = database.store(ripple_session(trials=trials, events=[lasting("late", "state", (30, 60))]))
    nj.add_params(Ripples, "late", during="late", noise_channel=2)
    populate()
    assert (Ripples & {"params": "default"}).fetch1("ripple_channel", "n_ripples") == (1, 9)
    events = (nj.Event & key & {"event_type": "Ripples/default"}).to_dicts()
    np.testing.assert_allclose([event["peak"] for event in events], EXPERIMENT.ripple_peaks, atol=0.0075)
    assert [event["trial"] for event in events] == [1] + [None] * 8
    assert len(nj.Event.where("event_type=Ripples/default", "peak_z>5")) == 9
    late = (Ripples & {"params": "late"}).to_xarray()
    np.testing.assert_array_equal(late.peak, [event["peak"] for event in events if event["peak"] > 30])
    assert (late > 5).all()


def test_ripples_of_consecutive_recordings_are_one_type(database):
    data = EXPERIMENT.voltage(1250.0)
    parts = [recording(data[:30_000], name="a"), recording(data[25_000:], name="b", start=20.0)]
    database.store(session_with(*parts))
    populate()
    np.testing.assert_allclose(Ripples.to_xarray().peak, EXPERIMENT.ripple_peaks, atol=0.0075)
    assert Ripples.fetch1("searched_duration") == pytest.approx(60, abs=0.05)


def test_a_set_that_excludes_ripples_waits_for_them(database):
    database.store(ripple_session())
    with pytest.warns(UserWarning, match="No session has it so far"):
        nj.add_params(PhaseLocking, "quiet", exclude="invalid, Ripples/default")
    for table in (LFP, LFPBand, PhaseLocking):
        table.populate()
    assert PhaseLocking.fetch1("params") == "default"
    populate()
    default, quiet = (row["n_phases"] for row in PhaseLocking.Unit.to_dicts())
    assert default - quiet == 9


def test_events_vanish_with_their_row_and_never_touch_ingested_ones(database):
    key = database.store(ripple_session(events=[lasting("Ripples/default", "event", (1, 1.05))]))
    nj.add_params(Ripples, "other")

    def types():
        return [row["event_type"] for row in (nj.EventType & key).to_dicts()]

    populate()
    assert types() == ["Ripples/default", "Ripples/default (2)", "Ripples/other"]
    (Ripples & {"params": "default"}).delete(prompt=False)
    assert types() == ["Ripples/default", "Ripples/other"]
    (Ripples.parameters & {"params": "other"}).delete(prompt=False)
    assert types() == ["Ripples/default"]
    Ripples.populate()
    Ripples.delete_quick()
    Ripples.populate()
    assert types() == ["Ripples/default", "Ripples/default (2)"]
    (LFP & key).delete(prompt=False)
    assert (types(), len(nj.Event())) == (["Ripples/default"], 1)
    populate()
    database.store(ripple_session(), replace=True)
    assert types() == []


@pytest.mark.filterwarnings("ignore:.*No session has it so far")
def test_detected_ripples_serve_like_ingested_events(database, cli, tmp_path):
    experiment = simulate(duration=24.0, n_units=4, n_channels=4)
    source = cellexplorer.write(experiment, tmp_path / "source")
    ingested = cli("ingest", source, "--json").json()[0]["events"]
    nj.add_params("TrialTensor", "ripples", align="Ripples/default", align_at="peak")
    nj.add_params("RateMap", "inside", during="Ripples/default", min_speed=0, min_occupancy=0)
    nj.add_params("RateMap", "outside", exclude="Ripples/default")
    assert [job["params"] for job in nj.RateMap().key_source.to_dicts()] == ["default"]
    assert not nj.populate_tables("Ripples", "TrialTensor", "RateMap").errors

    tensor = (nj.TrialTensor & {"params": "ripples"}).to_xarray()
    np.testing.assert_allclose(tensor.align_time, experiment.ripple_peaks, atol=0.0075)
    ripples = Ripples.to_xarray()
    dwell = (nj.RateMap & {"params": "inside"}).to_xarray()[0].occupancy.sum()
    assert float(dwell) == pytest.approx(float((ripples.stop - ripples.start).sum()), abs=0.08)
    assert len(nj.RateMap()) == 3
    assert cli("ingest", source, "--json").json()[0]["events"] == ingested

    assert cli("delete", "--table", "LFP", "--yes").status == 0
    assert {row["event_type"] for row in nj.EventType.to_dicts()} == set(ingested)
    assert not nj.TrialTensor & {"params": "ripples"}


@pytest.mark.filterwarnings("ignore:.*No session has it so far")
def test_histograms_and_metrics_wait_for_ripples_too(database):
    record = ripple_session(events=[lasting("cue", "event", (1, 1.05))])
    record.trials = [records.Trial(start=1.0, stop=2.0)]
    database.store(record)
    columns = {nj.PSTH: "exclude", nj.TrialPSTH: "exclude", nj.UnitMetrics: "discount"}
    for table, column in columns.items():
        nj.add_params(table, "quiet", **{column: "Ripples/default"})
        assert not table().key_source & {"params": "quiet"}
    LFP.populate()
    Ripples.populate()
    assert all(table().key_source & {"params": "quiet"} for table in columns)
