"""Ways in which DataJoint or a backend would lose or miss data, each held shut."""

import contextlib
import datetime
import multiprocessing
import operator

import datajoint as dj
import numpy as np
import pytest
from support.sessions import full_session, spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.database import metadata
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.writing import writing
from neurojoint.lab import activation
from neurojoint.schemas import catalog


def sessions():
    return [row["session"] for row in nj.Session.to_dicts()]


def test_names_that_a_collation_would_merge_are_different_sessions(database):
    names = [
        "abc",
        "ABC",
        "é",
        "e",
        "😀",
        "😴",
        "it's",
        'a"b',
        "5%",
        "5%%",
        "5_",
        "a\\b",
        "x" * 300,
        "x" * 301,
    ]
    keys = [database.store(spikes_only([number], name=name)) for number, name in enumerate(names)]
    assert len(nj.Session()) == len(names)
    for number, (name, key) in enumerate(zip(names, keys, strict=True)):
        assert not set("%\\") & set(key["session"])
        assert (nj.Session & key).fetch1("session_name") == name[:255]
        assert np.asarray((nj.Unit & key).fetch1("spike_times")).tolist() == [number]


def test_percent_and_backslash_cannot_be_inserted_as_keys(database):
    for name in ("5%", "a\\b"):
        with pytest.raises(nj.UsageError, match="mishandles"):
            nj.Subject.insert1({"subject": name, "subject_name": name})
    assert not nj.Subject()


def test_delete_by_text_with_percent_or_backslash_takes_the_right_row(database):
    for name, description in {"a": "5%", "b": "5%%", "c": "C:\\data"}.items():
        database.store(spikes_only([1], name=name, description=description))
    assert (nj.Session & {"session_description": "C:\\data"}).fetch1("session") == "c"
    assert (nj.Session & {"session_description": "5%"}).delete(prompt=False) == 1
    assert sessions() == ["b", "c"]


def test_delete_restricted_by_a_child_takes_parent_and_children(database):
    database.store(spikes_only([1], name="with"))
    database.store(spikes_only(name="without"))
    with database.connection.transaction:
        assert (nj.Session & nj.Unit.proj()).delete(prompt=False) == 1
    assert sessions() == ["without"] and not nj.Unit()


def test_a_mistyped_name_warns_and_cannot_delete(database):
    key = database.store(spikes_only([1]))
    with pytest.warns(UserWarning, match="Did you mean 'session'"):
        everything = nj.Session & {"sesion": "other"}
    for delete in (lambda: (everything & key).delete(prompt=False), everything.delete_quick):
        with pytest.raises(nj.UsageError, match="no column 'sesion'"):
            delete()
    assert len(nj.Session & {**key, "unit": 0}) == 1


def test_delete_asks_with_no_transaction_open(database, monkeypatch):
    database.store(spikes_only([1]))
    open_while_asking = []
    monkeypatch.setattr(
        "builtins.input", lambda _: open_while_asking.append(database.connection.in_transaction) or "no"
    )
    assert nj.Session.delete() == 0
    assert open_while_asking == [False] and len(nj.Unit()) == 1


def test_an_error_caught_inside_a_transaction_never_loses_rows_silently(database):
    try:
        with database.connection.transaction:
            nj.Subject.insert1({"subject": "a", "subject_name": "a"})
            with contextlib.suppress(dj.errors.DuplicateError):
                nj.Subject.insert1({"subject": "a", "subject_name": "a"})
        committed = True
    except dj.DataJointError:
        committed = False
    assert len(nj.Subject()) == committed


def drop_link(database):
    killer = Connection(database.connection.settings)
    is_mysql = database.server.backend == "mysql"
    killer.query(
        "KILL %s" if is_mysql else "SELECT pg_terminate_backend(%s, 5000)",
        (database.connection.connection_id,),
    )
    killer.close()


def test_a_dropped_link_is_opened_again_but_never_inside_a_transaction(database):
    drop_link(database)
    assert len(nj.Subject()) == 0
    with pytest.raises(dj.errors.LostConnectionError), database.connection.transaction:
        nj.Subject.insert1({"subject": "a", "subject_name": "a"})
        drop_link(database)
        for name in "bc":
            with contextlib.suppress(dj.errors.LostConnectionError):
                nj.Subject.insert1({"subject": name, "subject_name": name})
    assert len(nj.Subject()) == 0


def test_a_write_whose_lock_went_down_with_the_link_stores_nothing(database):
    key = database.store(spikes_only([1]))
    before = database.batch_files()
    with pytest.raises(dj.errors.LostConnectionError), writing(database.connection) as write:
        write.add(nj.Unit.SpikeFeature, [{**key, "unit": 0, "feature": "a", "data": np.ones(1)}])
        drop_link(database)
        with write.transaction():
            write.insert()
    assert not nj.Unit.SpikeFeature() and database.batch_files() == before


def test_values_come_back_alike_from_both_backends(database):
    record = full_session()
    record.channels[0].x, record.channels[1].x, record.channels[2].x = (
        np.nan,
        np.inf,
        np.float64(1234.5678901234567),
    )
    record.units[0].spike_times = np.arange(2_600_000) * 1e-6  # over MariaDB's 16 MB packet
    record.units[0].spike_features = {}
    record.description = "nul\0 and \udcff"
    key = database.store(record)
    assert [row["x"] for row in (nj.Channel & key).to_dicts()][:3] == [None, None, 1234.5678901234567]
    assert (nj.ROI & {"is_cell": True}).fetch1("is_cell") is True
    session = nj.Session.fetch1()
    assert session["session_start"] == datetime.datetime(2024, 3, 1, 10, 30, 0, 250)
    assert (session["utc_offset"], session["session_description"]) == (-18000, "nul and \ufffd")
    assert (nj.Unit & {"unit": 0}).fetch1("spike_times")[-2:].tolist() == [2_599_998 * 1e-6, 2_599_999 * 1e-6]


def test_text_too_long_for_its_column_is_kept_whole(database):
    long = "é" * 9000
    database.store(records.Session(name="a", description=long))
    stored = (nj.Session.Property & {"name": "full_text.Session.session_description"}).fetch1()
    assert stored["value_array"].load().item() == long


def test_definitions_avoid_what_breaks_on_a_backend(database):
    for table in catalog.all_tables():
        columns = definition_of(table).columns
        assert "%" not in table.definition and len(table.table_name) <= 50, table
        assert table.heading.names == list(columns) and table.primary_key == definition_of(table).key
        for column in columns.values():
            assert column.type not in ("float32", "uuid", "datetime", "int8") and not column.type.startswith(
                "<blob"
            )
            assert (column.kind == "array") == (table.heading[column.name].codec is not None), (table, column)
    for table in catalog.computed_tables():
        key = [definition_of(table).columns[name].type for name in table.key_source.primary_key]
        assert all(kind.startswith(("varchar", "int")) for kind in key), table


def test_every_table_joins_with_its_session_and_subject(database):
    own = {*nj.Session.heading.secondary_attributes, *nj.Subject.heading.secondary_attributes}
    for table in catalog.all_tables():
        if "session" in table.primary_key and table is not nj.Session:
            assert not own & set(table.heading.names), table
    database.store(full_session())
    assert len(nj.Unit * nj.Session * nj.Subject & {"species": "Rattus norvegicus"}) == 3
    assert len(nj.Event & (nj.Trial.Type & {"trial_type": "Hit"})) == 1


def forget_version(connection):
    table = connection.quote(connection.schema_name("meta"), "fact")
    connection.query(f"DELETE FROM {table} WHERE name = 'format_version'")


def test_a_newer_format_is_refused_and_an_interrupted_set_up_is_finished(new_database):
    connection = new_database.connection
    metadata.write(connection, format_version=metadata.FORMAT_VERSION + 1)
    refused = new_database.run("query", "Session")
    assert refused.status == 1 and "newer than this neurojoint" in refused.err

    forget_version(connection)
    connection.query(f"DROP TABLE {nj.Unit.Property.full_table_name}")
    activation.disconnect()
    new_database.connection = nj.connect()
    new_database.store(full_session())
    assert len(nj.Unit.Property()) == 7

    # With data in it, a database that lacks its version is never taken for an unfinished one.
    forget_version(new_database.connection)
    assert "no neurojoint format version" in new_database.run("query", "Session").err
    assert len(nj.Unit.Property()) == 7


def test_arrays_never_go_to_a_store_that_is_not_this_databases(database, tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROJOINT_STORE", str(tmp_path / "unmounted"))
    database.connection = nj.connect()
    with pytest.raises(nj.NeurojointError, match="Mount the store"):
        database.store(spikes_only([1]))
    assert not nj.Session() and not (tmp_path / "unmounted").exists()


def test_a_join_is_guarded_like_a_table(database):
    database.store(full_session())
    joined = nj.Unit * nj.Session
    assert [row["unit"] for row in (joined - {"session": "day1", "unit": 1}).to_dicts()] == [0, 2]
    with pytest.warns(UserWarning, match="Did you mean 'region'"):
        joined & {"regoin": "CA1"}


def _sessions_seen_by_a_child(name):
    seen = {(nj.Session & {"session": name}).fetch1()["session"] for _ in range(30)}
    activation.disconnect()
    return seen


def test_forked_processes_get_their_own_answers_and_leave_the_parents_link_alone(database):
    for name in "abc":
        database.store(spikes_only([1], name=name))
    connection = nj.connect()
    with connection.lock("kept"), multiprocessing.get_context("fork").Pool(3, maxtasksperchild=1) as pool:
        assert pool.map_async(_sessions_seen_by_a_child, "abc", 1).get(30) == [{"a"}, {"b"}, {"c"}]
        assert connection.held_locks(["kept"]) == {"kept"}


def test_a_restriction_by_a_value_of_the_wrong_kind_is_refused(database):
    # MariaDB would read "[1, 2]" and "first" as unit 0, and find the number 0 equal to any name.
    database.store(full_session())
    for wrong in (
        {"unit": [1, 2]},
        {"region": ("CA1",)},
        {"unit": np.arange(2)},
        {"unit": "first"},
        {"subject": 0},
    ):
        for restriction in (wrong, [wrong], dj.Not(wrong)):
            with pytest.raises(nj.UsageError, match=min(wrong)):
                nj.Unit & restriction
    for right in (1, 1.0, "1", np.int64(1)):
        assert (nj.Unit & {"unit": right}).fetch1("unit") == 1


def test_unrelated_columns_of_one_name_are_named_with_the_remedy(database):
    for combine in (operator.mul, operator.and_, operator.sub):
        with pytest.raises(dj.DataJointError, match="unrelated columns named start, stop.*proj"):
            combine(nj.Event(), nj.Trial())
    assert not nj.Event * nj.Trial.proj(trial_start="start")


def test_a_damaged_array_is_an_error_and_not_a_wrong_number(database):
    database.store(spikes_only([1.0, 2.0]))
    file = database.connection.store.folder / nj.Unit.fetch1("spike_times").path
    intact = file.read_bytes()
    for damaged in (intact[:-1] + b"\x41", intact[:-8]):
        file.write_bytes(damaged)
        with pytest.raises(nj.NeurojointError, match="changed since it was stored"):
            np.asarray(nj.Unit.fetch1("spike_times"))
