import pytest

import neurojoint as nj
from neurojoint.populate.scope import Scope
from neurojoint.schemas import catalog
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

pytestmark = pytest.mark.parametrize("server", ["postgresql"], indirect=True)


def test_naming_a_table_brings_in_each_table_that_its_jobs_wait_for(database):
    tables = catalog.computed_tables()
    for table in tables:
        sql = table().key_source.make_sql()
        awaited = {other.__name__ for other in tables if other.full_table_name in sql}
        assert awaited <= set(Scope.of([table]).tables), table
    assert Scope.of(["ripples"]).tables == ("LFP", "Ripples")


def test_jobs_that_a_detection_makes_possible_are_done_in_the_same_run(database, tmp_path):
    nj.ingest_sessions(cellexplorer.write(simulate(duration=30), tmp_path / "day1", wideband=False))
    assert nj.populate_tables("BinnedSpikes").made == {"BinnedSpikes": 1}
    nj.add_params("Ripples", "strict", peak_threshold=6)
    with pytest.warns(UserWarning, match="Ripples/strict"):
        nj.add_params("BinnedSpikes", "ripples", during="Ripples/strict")
    assert nj.populate_tables("BinnedSpikes").made == {"LFP": 1, "Ripples": 2, "BinnedSpikes": 1}
