"""Corrections that meet each other: a label never lands elsewhere, and nothing counts twice."""

import functools

import datajoint as dj
import numpy as np
import pytest
from support.growing import KEY, PULSES, TRAINS, box, rig, session

import neurojoint as nj
from neurojoint import records


def unit(number):
    return nj.Unit & KEY & {"unit": number}


def sorting(name):
    return nj.Sorting & {"sorting": name}


def mains():
    return list((nj.Sorting & "is_main").to_arrays("sorting"))


def sorted_as(name, trains, region=None):
    return session(
        name,
        channels=[records.Channel(source_id=str(n), group="a", region=region) for n in range(2)],
        units=[records.Unit(spike_times=train, peak_channel=1) for train in trains],
    )


def trials(starts, length=4, **properties):
    rows = [
        records.Trial(start=start, stop=start + length, source_id=str(n), properties=dict(properties))
        for n, start in enumerate(starts)
    ]
    return session("trials", trials=rows)


def test_trials_join_and_part_when_their_clock_is_corrected(database):
    database.load(rig(), "rig")
    database.load(trials([10, 20, 30]), "box", into=KEY)
    database.load(trials([3, 13], side="left"), "scores", into=KEY)
    assert len(nj.Trial()) == 5
    for offset, scored in ((7, [0, 1]), (17, [1, 2]), (100, [3, 4])):
        database.load(trials([3, 13], side="left"), "scores", offset=offset, replace=True)
        assert list(nj.Trial.where("side=left").to_arrays("trial")) == scored
        assert len(nj.Trial()) == max(3, scored[-1] + 1)


def test_a_trials_label_stays_with_it_when_the_file_corrects_its_times(database):
    database.load(trials([10, 20, 30, 40], 9), "box")
    (nj.Trial & {"trial": 2}).annotate(aborted=True)
    database.load(trials([20, 30, 40, 50], 9), "box", replace=True)
    assert nj.Trial.where("aborted=true").fetch1("source_trial", "start") == ("2", 40)
    with pytest.raises(nj.NeurojointError, match="cannot be carried over"):
        database.load(trials([27, 37, 47, 57, 67], 9), "box", replace=True)


def test_corrected_times_move_with_their_clock_and_deleted_units_stay_away(database):
    day = rig()
    day.trials = trials([10, 20]).trials
    database.load(day, "rig")
    (nj.Trial & {"trial": 0}).annotate(stop=13)
    nj.Session.annotate(invalid=(30, 36))
    unit(1).delete(prompt=False)
    database.load(day, "rig", offset=100, replace=True)
    assert (nj.Trial & {"trial": 0}).fetch1("start", "stop") == (110, 113)
    assert (nj.Event & {"event_type": "invalid (annotated)"}).fetch1("start", "stop") == (130, 136)
    assert list(nj.Unit.to_arrays("unit")) == [0, 2]
    assert database.load(day, "rig", replace=True).status == "unchanged"
    (nj.Annotation & {"name": "stop"}).undo()
    assert (nj.Trial & {"trial": 0}).fetch1("stop") == 114


def test_events_follow_a_corrected_trial(database):
    def linked():
        return (nj.Event & {"event_type": "lick"}).to_arrays("trial").tolist()

    day = trials([10, 20])
    day.events = [records.EventSeries(name="lick", start=np.array([11.0, 13.5, 15.0, 21.0]))]
    database.load(day, "box")
    before = linked()
    for stop, count in ((13, 1), (16, 3)):
        (nj.Trial & {"trial": 0}).annotate(stop=stop)
        assert len(nj.Event & {"trial": 0}) == count
        assert database.load(day, "box", replace=True).status == "unchanged"
        assert len(nj.Event & {"trial": 0}) == count
    nj.Annotation.undo()
    np.testing.assert_equal(linked(), before)


def test_a_clock_is_not_stretched_far_beyond_its_pulses(database):
    database.load(rig(), "rig")
    short = box()
    short.events[0].start = PULSES[:12] - 12.3 + np.random.default_rng(0).normal(0, 3e-4, 12)
    short.events[1].start = np.array([5.0, 3000.0])
    with pytest.raises(nj.InputError, match="pulses cover only"):
        database.load(short, "box", into=KEY, sync="pulse=ttl")


def test_rival_sortings_are_never_both_main(database):
    database.load(rig(), "rig")
    for name in ("b", "c"):
        database.load(sorted_as(name, TRAINS[:3]), name, into=KEY)
    with pytest.raises(nj.UsageError, match="same cells"):
        (nj.Sorting & "NOT is_main").annotate(is_main=True)
    nj.Sorting.update1(KEY | {"sorting": "b", "is_main": True})
    assert mains() == ["b"]
    database.load(sorted_as("d", TRAINS[3:]), "d", into=KEY)
    sorting("d").annotate(parent_sorting="b")
    assert mains() == ["b"]


def test_the_latest_word_on_a_cell_passes_to_the_main_sorting(database):
    database.load(rig(), "rig")
    unit(0).annotate(cell_type="PV")
    nj.Unit.Property.insert1(KEY | {"unit": 0, "name": "tagged", "value_number": 1})
    database.load(sorted_as("phy", TRAINS[:2]), "phy", into=KEY)
    sorting("phy").annotate(is_main=True)
    assert nj.Unit.where("tagged=1", "cell_type=PV", "region=CA1").fetch1("unit") == 3
    unit(3).annotate(cell_type="SST")
    sorting("original").annotate(is_main=True)
    assert unit(0).fetch1("cell_type") == "SST"


def test_labels_pass_to_a_sorting_that_the_files_make_the_main_one(database):
    def curated(*trains):
        day = rig()
        day.sortings = [records.Sorting(name="original", is_main=False), records.Sorting(name="curated")]
        day.units = [records.Unit(spike_times=train, sorting="curated") for train in trains] + day.units
        return day

    database.load(rig(), "rig")
    unit(1).annotate(cell_type="PV")
    for dry_run in (True, False):
        database.load(curated(TRAINS[1][:-9]), "rig", dry_run=dry_run)
    assert nj.Unit.where("cell_type=PV").fetch1("unit") == 3
    unit(3).annotate(tagged=True)
    again = curated(TRAINS[1])
    again.units[2].spike_times = TRAINS[1][:-9]
    database.load(again, "rig", replace=True)
    assert nj.Unit.where("tagged=true").fetch1("unit", "n_spikes") == (3, 400)

    sorting("curated").annotate(is_main=True)
    again.sortings = [*again.sortings, records.Sorting(name="final")]
    again.sortings[1].is_main = False
    again.units.append(records.Unit(spike_times=TRAINS[1], sorting="final"))
    database.load(again, "rig")
    assert mains() == ["curated"]


def test_a_new_sorting_of_the_second_probe_lies_on_that_probe(database):
    database.load(rig(), "rig")
    database.load(sorted_as("probe2", TRAINS[3:], "PFC"), "probe2", into=KEY)
    database.load(sorted_as("phy", [TRAINS[3][1:]]), "phy", into=KEY)
    assert unit(4).fetch1("peak_channel", "region") == unit(3).fetch1("peak_channel", "region") == (3, "PFC")


def test_undoing_a_channels_region_leaves_a_unit_its_own(database):
    day = rig()
    day.units[0].region = "DG"
    database.load(day, "rig")
    nj.Channel.annotate(region="DG")
    nj.Annotation.undo()
    assert list(nj.Unit.to_arrays("region")) == ["DG", "CA1", "CA1"]


def test_replace_overwrites_no_source_that_only_joined_the_session(database, cli):
    database.load(rig(), "rig")
    database.load(box(), "box", into=KEY)
    assert cli("delete", "day1", "--source", 0, "--yes").status == 0
    with pytest.raises(nj.InputError, match="--into"):
        database.load(rig(), "rig", replace=True)
    assert len(nj.Trial()) == 8


def test_a_place_that_each_day_overwrites_gives_a_session_a_day(database):
    database.load(session("day1"), "latest", offset=5)
    for name in ("day2", "day3"):
        assert database.load(session(name), "latest").status == "ingested"
    assert database.load(session("day3"), "latest").status == "unchanged"
    assert list(nj.SessionSource.to_arrays("clock_offset")) == [5, 0, 0]


def test_a_users_results_go_when_their_row_is_corrected(new_database):
    @functools.partial(nj.user_schema(), context={"nj": nj})
    class Length(dj.Computed):
        definition = "-> nj.Trial\n---\nseconds : float64"

        def make(self, key):
            start, stop = (nj.Trial & key).fetch1("start", "stop")
            self.insert1(key | {"seconds": stop - start})

    new_database.load(trials([10, 20, 30]), "box")
    Length.populate()
    (nj.Trial & {"trial": 0}).annotate(stop=12)
    nj.Trial.update1(nj.Session.keys()[0] | {"trial": 1, "stop": 23})
    (nj.Trial & {"trial": 2}).annotate(aborted=True)
    assert list(Length.to_arrays("trial")) == [2]
