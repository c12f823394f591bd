import numpy as np
import pytest

from neurojoint.analysis.trial_links import trials_at

STARTS = 1000.1 + 10.3 * np.arange(5)
OWN, NONE = [0, 1, 2, 3, 4], [-1] * 5


@pytest.mark.parametrize(
    ("length", "times", "expected"),
    [
        (10.3, STARTS.astype(np.float32).astype(float), OWN),  # rounded to just before the start
        (6, STARTS - 0.4, OWN),
        (np.nan, STARTS - 0.4, OWN),
        (np.nan, STARTS + 9.9, OWN),  # late in each trial, as none comes before the first
        (10.3, STARTS + 9.9, OWN),
        (6, STARTS + 6.4, NONE),  # after each trial
        (6, np.r_[STARTS - 0.4, STARTS - 0.2], NONE * 2),  # several, as licks are
        (6, STARTS[:2] - 0.4, [-1, -1]),
    ],
)
def test_an_event_belongs_to_the_trial_that_holds_it_or_that_it_opens(length, times, expected):
    trials = np.column_stack([STARTS, STARTS + length])
    assert trials_at(times, trials).tolist() == expected
    assert trials_at(times, trials[::-1]).tolist() == [4 - n if n >= 0 else n for n in expected]
