"""Pulses and gaps, against a plain look at every sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurojoint.errors import InputError
from neurojoint.fileio import filearrays, progress
from neurojoint.ingest.readers.rigs import lines
from neurojoint.records import FileArray, Timing


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("lines") / "words"

    def run(words, timing=None, period=None, bits=(0,), notes=None):
        np.asarray(words, "<u2").tofile(path)
        array = FileArray(path=path, shape=(len(words), 1), dtype=np.dtype("<i2"))
        timing = timing or Timing.regular(len(words), 1.0)
        names, levels = list(map(str, bits)), lines.bits(list(bits))
        found = lines.scan(array, timing, names, levels, [] if notes is None else notes, period)
        return {int(events.name): np.column_stack([events.start, events.stop]) for events in found}

    return run


def pulses(levels):
    found = []
    for sample in range(1, len(levels)):
        if levels[sample] and not levels[sample - 1]:
            found.append([sample, np.nan])
        elif found and levels[sample - 1] and not levels[sample]:
            found[-1][1] = sample
    return np.reshape(found, (-1, 2))


@given(st.lists(st.sampled_from([0, 1, 0x8000, 0x8001, 0x40]), min_size=1, max_size=60))
def test_each_line_has_its_own_pulses_however_the_file_is_cut_up(scan, words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_STEP_BYTES", 10)
        found = scan(words, bits=(0, 15))
    for bit in (0, 15):
        np.testing.assert_array_equal(found.get(bit, np.empty((0, 2))), pulses(np.array(words) >> bit & 1))


@given(st.integers(0, 199), st.sampled_from([0.5, 0.02, 0.9]), st.sampled_from([200, 201, 77]), st.booleans())
def test_a_square_wave_is_found_as_by_reading_all(scan, phase, duty, period, ends_early):
    levels = (np.arange(2000) + phase) % period < duty * period
    levels[1200:] &= not ends_early
    np.testing.assert_array_equal(scan(levels, period=200)[0], pulses(levels))


def test_little_of_an_even_wave_is_read_and_progress_is_told(scan, monkeypatch):
    read, told, real = [], [], filearrays.os.preadv
    monkeypatch.setattr(filearrays.os, "preadv", lambda *args: read.append(real(*args)) or read[-1])
    with progress.listening(lambda *state: told.append(state)):
        assert len(scan(np.arange(1_000_000) % 30_000 < 15_000, period=30_000)[0]) == 33
    assert sum(read) < 5000 and told[0][1:] == (0, 2) and told[-1][1] > 0 and "words" in told[0][0]


def test_an_edge_in_a_gap_has_no_time(scan):
    timing = Timing(8, 1.0, np.array([[0.0, 0], [4, 100]]))
    np.testing.assert_array_equal(scan([0, 0, 0, 0, 1, 0, 1, 0], timing)[0], [[102, 103]])
    np.testing.assert_array_equal(scan([0, 0, 1, 1, 0, 0, 0, 0], timing)[0], [[2, np.nan]])


def test_a_noisy_line_costs_only_itself(scan, monkeypatch):
    monkeypatch.setattr(lines, "MOST_PULSES", 5)
    notes = []
    assert list(scan([0, 1] * 20 + [2, 0], bits=(0, 1), notes=notes)) == [1] and "noise" in notes[0]


@given(st.lists(st.sampled_from([1, 1, 1, 1, 2, 500]), min_size=1, max_size=80))
def test_every_gap_in_a_counter_is_found(steps):
    numbers = np.cumsum(steps) - 7
    np.testing.assert_allclose(lines.counted(numbers, len(steps), 10.0, "f").times(), numbers / 10, atol=1e-9)


def test_a_counter_that_goes_back_is_refused():
    with pytest.raises(InputError, match="do not count upward"):
        lines.counted(np.r_[0:50, 0:50], 100, 10.0, "time.dat")
