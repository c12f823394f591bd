import pytest
from support.sessions import full_session, spikes_only

import neurojoint as nj


def view(lab, name, order):
    sql = f"SELECT * FROM {lab.prefix}_views.{name} ORDER BY {order}"
    return list(lab.connection.query(sql, as_dict=True).fetchall())


def column(rows, name):
    return [row[name] for row in rows]


def test_each_view_has_one_row_for_each_of_its_things(database):
    record = full_session()
    database.store(record)
    database.store(spikes_only([1], name="other", subject="zed"))

    sessions = view(database, "sessions", "subject")
    assert [(row["species"], row["n_units"], row["n_channels"]) for row in sessions] == [
        ("Rattus norvegicus", 3, 4),
        (None, 1, 0),
    ]
    trials = view(database, "trials", "trial")
    assert column(trials, "trial_types") == [
        "; ".join(sorted(trial.types)) or None for trial in record.trials
    ]
    assert trials[0]["duration"] == record.trials[0].stop - record.trials[0].start
    events = view(database, "events", "event_type, event")
    assert len(events) == len(nj.Event())
    assert {(row["event_type"], row["kind"]) for row in events} == {
        (series.name, series.kind) for series in record.events if len(series.start)
    }
    rois = view(database, "rois", "roi")
    assert column(rois, "n_pixels") == [3, None] and rois[0]["plane_name"] == record.planes[0].name


def test_units_have_the_default_metrics_once_they_are_made(database):
    database.store(full_session())
    units = view(database, "units", "unit")
    assert (units[0]["region"], units[0]["species"]) == ("CA1", "Rattus norvegicus")
    assert column(units, "firing_rate") == [None] * 3
    nj.add_params("UnitMetrics", "strict", refractory_period=0.003)
    nj.UnitMetrics.populate()
    made = {row["unit"]: row["firing_rate"] for row in (nj.UnitMetrics & {"params": "default"}).to_dicts()}
    assert made[0] and column(view(database, "units", "unit"), "firing_rate") == list(map(made.get, range(3)))


def test_place_fields_come_with_their_unit_and_its_scores(database):
    database.store(full_session())
    nj.add_params("RateMap", "neurojoint-1.0", bins=4, field_min_peak=0.01, min_speed=0)
    nj.RateMap.populate()
    joined = (nj.RateMap.Field * nj.RateMap.Unit * nj.Unit).to_dicts(order_by=["params", "unit", "field"])
    fields = view(database, "place_fields", "params, unit, field")
    assert fields
    for name in ("field_peak", "spatial_information", "region", "params"):
        assert column(fields, name) == column(joined, name)


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_the_shell_finds_the_views(database):
    database.store(spikes_only([1], [2]))
    assert "rat7" in database.run("db", "shell", "SELECT subject FROM units").out
