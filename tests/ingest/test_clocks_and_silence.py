"""What every format gets: notes on clocks, unrecorded time that is not silence, and hints at archives."""

import numpy as np
import pytest
from support.cellexplorer_files import noted

from neurojoint import records
from neurojoint.ingest.discovery import find_sessions
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.options import parse_options
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers.spellings import centimetres_per

UNIX = 1_600_000_000


def settled(spikes, starts=(), **parts):
    trials = [records.Trial(start=start, stop=start + 1) for start in starts]
    session = records.Session(name="s", units=[records.Unit(spike_times=spikes)], trials=trials, **parts)
    normalize(session, Options())
    return session


def poisson(start, stop, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(start, stop, int(20 * (stop - start))))


@pytest.mark.parametrize("seed", range(20))
def test_a_sound_session_gets_no_warning(seed):
    session = settled(poisson(0, 100, seed), range(0, 100, 9))
    assert session.recorded.tolist() == [[0, 100]] and len(session.notes) == 1


def test_spikes_in_milliseconds_beside_trials_in_seconds():
    assert noted(settled(poisson(0, 100) * 1000, range(0, 100, 9)), "spikes", "trials", "milliseconds")


def test_parts_on_two_clocks_are_named_in_readable_numbers():
    position = records.Position(name="p", data=np.ones(9), timing=records.Timing.regular(9, 1.0), unit="cm")
    session = settled(UNIX + np.array([0.5, 90.25]), positions=[position])
    assert noted(session, "spikes (1600000000.5 to 1600000090.25 s)", "position (0 to 8 s)", "do not overlap")
    assert noted(session, "take 1600000000.5 to 1600000090.25 s")


def test_clocks_that_run_backwards():
    series = records.TimeSeries(name="a", data=np.ones(4), timing=records.Timing.explicit([5, 6, 1, 2]))
    stretches = records.Timing(20, 1.0, np.array([[0, 0], [10, 4.0]]))
    session = settled(
        [2.0, 3.0], [3, 1], series=[series, records.TimeSeries(name="b", data=np.ones(20), timing=stretches)]
    )
    for words in (("of a", "6 to 1 s"), ("of b", "9 to 4 s"), ("trials", "3 to 1 s")):
        assert noted(session, "run backwards", *words)


def test_trials_after_the_electrodes_stopped_are_not_silence():
    session = settled(poisson(0, 100), range(0, 200, 9))
    assert session.recorded[0].tolist() == pytest.approx([0, 100], abs=0.5) and noted(session, "not recorded")
    assert settled([50.0, 50.1], range(0, 200, 9)).recorded.tolist() == [[0, 199]]  # too few spikes to tell


def test_a_silent_part_of_a_stated_recording_is_pointed_out():
    session = settled(poisson(100, 200), recorded=np.array([[0.0, 200.0]]))
    assert session.recorded.tolist() == [[0, 200]] and noted(session, "No unit fires", "near 0 s")


@pytest.mark.parametrize("given", [".", "alm-1/data.tar.gz"])
def test_an_archive_is_to_be_unpacked(tmp_path, given):
    (tmp_path / "alm-1").mkdir()
    (tmp_path / "alm-1/data.tar.gz").write_bytes(b"packed")
    (error,) = find_sessions([tmp_path / given])
    assert "data.tar.gz" in str(error) and "Unpack this" in str(error)


def test_units_are_spelt_alike_everywhere():
    spellings = ["Seconds", "msec", "µs", "us"]
    assert [parse_options({"time_unit": one})["time_unit"] for one in spellings] == ["s", "ms", "us", "us"]
    assert list(map(centimetres_per, ["Metres", "mm", " cm", "ms", "px"])) == [100, 0.1, 1, None, None]
