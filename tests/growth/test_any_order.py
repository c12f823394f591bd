"""However a session came to be as it is, it equals a fresh ingest of its final state."""

import random

import pytest
from support.growing import TRAINS, assert_same_results, box, ids_by_count, results, rig, tracking

import neurojoint as nj

RESORTED = [TRAINS[3], TRAINS[2], TRAINS[0]]
TABLES = ("RateMap", "BinnedSpikes", "TrialTensor", "PSTH", "TrialPSTH", "UnitMetrics")


class History:
    def __init__(self, lab, cli, name):
        self.lab, self.cli, self.name = lab, cli, name
        self.key, self.trains, self.sleep = {"subject": name, "session": "day1"}, TRAINS[:3], False

    def begin(self):
        self.lab.load(rig(self.trains, sleep=self.sleep), f"{self.name}-rig", subject=self.name)

    def label(self):
        (nj.Unit & self.key & {"unit": ids_by_count(self.key)[500]}).annotate(cell_type="PV", tagged=True)

    def discard(self):
        (nj.Unit & self.key & {"unit": ids_by_count(self.key)[300]}).annotate(unit_label="noise")

    def invalidate(self):
        (nj.Session & self.key).annotate(invalid=(30, 36))

    def add_box(self):
        self.lab.load(box(), f"{self.name}-box", into=self.key, sync="pulse=ttl")

    def add_tracking(self):
        self.lab.load(tracking(), f"{self.name}-video", into=self.key)

    def score_sleep(self):
        self.sleep = True
        assert self.lab.load(rig(self.trains, sleep=True), f"{self.name}-rig").status == "updated"

    def sort_again(self):
        self.trains = RESORTED
        self.lab.load(rig(RESORTED, sleep=self.sleep), f"{self.name}-rig", replace=True)

    def rename(self):
        assert self.cli("rename", self.key["subject"], f"{self.name}2").status == 0
        self.key["subject"] += "2"

    def populate(self):
        assert nj.populate_tables(*TABLES, subject=self.key["subject"]).errors == []

    def restore(self):
        file = self.lab.folder / f"{self.name}.zip"
        assert self.cli("backup", file).status == 0
        self.lab.empty()
        assert self.cli("restore", file).status == 0


STEPS = (
    "label",
    "discard",
    "invalidate",
    "add_box",
    "add_tracking",
    "score_sleep",
    "sort_again",
    "rename",
    "restore",
)


@pytest.mark.parametrize("seed", range(3))
def test_any_order_gives_the_same_labels_and_results(database, cli, seed):
    rng = random.Random(f"{seed} {database.server.backend}")
    lived = History(database, cli, "lived")
    lived.begin()
    for step in rng.sample(STEPS, len(STEPS)):
        if rng.random() < 0.7:
            lived.populate()
        getattr(lived, step)()
    lived.populate()

    fresh = History(database, cli, "fresh")
    fresh.trains, fresh.sleep = RESORTED, True
    for step in ("begin", "add_box", "add_tracking", "label", "discard", "invalidate", "populate"):
        getattr(fresh, step)()
    assert_same_results(results(lived.key), results(fresh.key))
    assert len(results(lived.key)[0]) == 8 and ids_by_count(lived.key) == {300: 0, 500: 2, 600: 3}
    assert (nj.Unit & lived.key).where("cell_type=PV", "tagged=true").fetch1("n_spikes") == 500
    assert cli("check").status == 0
