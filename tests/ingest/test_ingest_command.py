"""`neurojoint ingest` from the outside: repeats, clashes, bad files, options and kills."""

import os
import shutil
import time

import numpy as np
import pynwb
import pytest

import neurojoint as nj
from neurojoint.database.writing import Write
from neurojoint.ingest import reading
from neurojoint.schemas import catalog
from neurojoint.simulate import cellexplorer, nwb
from neurojoint.simulate.experiment import simulate


def write(folder, session="day1", seed=0, **sizes):
    experiment = simulate("rat1", session, seed=seed, **{"duration": 10, "n_channels": 4, **sizes})
    return cellexplorer.write(experiment, folder / session)


def row_counts():
    return {table.__qualname__: len(table()) for table in catalog.all_tables()}


def statuses(result):
    return [report["status"] for report in result.json()]


def test_the_same_source_again_is_a_no_op_even_when_touched_or_moved(database, cli, tmp_path):
    folder = write(tmp_path / "first")
    (first,) = cli("ingest", tmp_path / "first", folder, "--json").json()
    assert first["status"] == "ingested" and first["counts"]["units"] == 6
    rows, files = row_counts(), database.batch_files()
    voltage = (nj.Recording & {"kind": "wideband"}).to_xarray(0, 0.01)

    assert cli("ingest", folder, "--json").json() == [{**first, "status": "unchanged"}]
    os.utime(next(folder.glob("*.session.mat")))
    assert (
        statuses(cli("ingest", folder, "--json"))
        == statuses(cli("ingest", folder, "--json", "--replace"))
        == ["unchanged"]
    )

    (tmp_path / "first").rename(tmp_path / "moved")
    with pytest.raises(nj.InputError, match="missing"):
        (nj.Recording & {"kind": "wideband"}).to_xarray(0, 0.01)
    assert statuses(cli("ingest", tmp_path / "moved", "--json")) == ["unchanged"]
    assert (nj.Recording & {"kind": "wideband"}).to_xarray(0, 0.01).equals(voltage)
    assert (row_counts(), database.batch_files()) == (rows, files)


def test_other_content_under_the_same_key_is_refused_until_replaced(database, cli, tmp_path):
    old, new = write(tmp_path / "old"), write(tmp_path / "new", seed=1, n_units=2)
    both = cli("ingest", old, new, "--replace", "--json")
    assert (both.status, statuses(both)) == (1, ["ingested", "failed"])
    refused = cli("ingest", new)
    assert refused.status == 1 and all(text in refused.err for text in (str(old), str(new), "--replace"))
    assert statuses(cli("ingest", old, "--set", "species=Mus musculus", "--json")) == ["failed"]
    assert statuses(cli("ingest", new, "--replace", "--dry-run", "--json")) == ["replaced"]
    assert len(nj.Unit()) == 6
    assert statuses(cli("ingest", new, "--replace", "--json")) == ["replaced"]
    assert len(nj.Unit()) == 2
    assert cli("ingest", old, "--session", "again").status == 0
    assert cli("ingest", old, new, "--session", "one").status == 2


def test_the_same_files_under_a_second_name_get_a_warning(database, cli, tmp_path):
    folder = write(tmp_path)
    assert "already stored" not in cli("ingest", folder).err
    for flags in (["--dry-run"], []):
        again = cli("ingest", folder, "--subject", "rat2", *flags)
        assert again.status == 0 and "already stored as rat1/day1" in again.err
    assert not nj.Session.Note & "note_text LIKE '%already stored%'"


def test_a_source_that_changes_while_its_arrays_are_copied_is_refused(database, cli, tmp_path, monkeypatch):
    folder, add = write(tmp_path), Write.add

    def touch_and_add(*arguments):
        os.utime(next(folder.glob("*.session.mat")))
        add(*arguments)

    monkeypatch.setattr(Write, "add", touch_and_add)
    assert "changed while it was being read" in cli("ingest", folder).err
    assert not nj.Session()


def test_each_bad_file_gets_one_line_and_the_rest_go_in(database, cli, tmp_path):
    good = write(tmp_path / "lab", "good")
    spikes = next(write(tmp_path / "lab", "cut").glob("*.spikes.cellinfo.mat"))
    spikes.write_bytes(spikes.read_bytes()[:-500])
    bad = {
        "empty.nwb": b"",
        "text.nwb": b"not HDF5\n" * 99,
        "notes.txt": b"hello",
        "x.session.mat": b"\x89PNG" * 99,
    }
    for name, content in bad.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "nothing").mkdir()
    (tmp_path / "lab" / "loop").symlink_to(tmp_path / "lab")
    (good / "._good.session.mat").write_bytes(b"\0\5\26\7")
    given = [tmp_path / name for name in (*bad, "nothing", "absent")]

    result = cli("ingest", spikes, *given)
    errors = result.err.splitlines()[:-1]
    assert (result.status, result.out, len(errors)) == (1, "", 7), result
    assert all(
        line.startswith(f"Error: {path}: ") for line, path in zip(errors, [spikes, *given], strict=True)
    )
    assert not nj.Subject()

    result = cli("ingest", tmp_path / "lab", "--json")
    assert (result.status, statuses(result)) == (1, ["failed", "ingested"])
    assert nj.Session.fetch1("session") == "good"


def test_a_dry_run_creates_no_database(tmp_path, cli, monkeypatch):
    from neurojoint.lab import activation

    activation.disconnect()
    monkeypatch.setenv("NEUROJOINT_HOME", str(tmp_path / "home"))
    (report,) = cli("ingest", write(tmp_path), "--dry-run", "--json").json()
    assert report["counts"]["channels"] == 4 and not (tmp_path / "home").exists()


def test_flags_win_over_settings_files(database, cli, tmp_path):
    folder = write(tmp_path)
    (folder / "neurojoint.toml").write_text(
        'subject = "0123"\ndate = 2021-09-13\nage = "P1D"\nsex = "female"'
    )
    (folder / "day1.neurojoint.toml").write_text('age = "P90D"\nsession = "file"', encoding="utf-16")
    (report,) = nj.ingest_sessions(folder, session="flag")
    assert (report.subject, report.session, report.status) == ("0123", "flag", "ingested")
    stored = (nj.Session * nj.Subject).fetch1()
    assert (stored["age"], stored["sex"], str(stored["session_start"])) == (
        "P90D",
        "F",
        "2021-09-13 00:00:00",
    )
    for text, message in {
        "subjet = 'a'": "Did you mean 'subject'",
        "sampling_rate = '20,000'": "no separators",
        "date = '01/02/2024'": "ISO date",
        "subject = 1.10": "in quotes",
    }.items():
        (folder / "neurojoint.toml").write_text(text)
        result = cli("ingest", folder)
        assert result.status == 1 and message in result.err and "neurojoint.toml" in result.err
    assert (
        cli("ingest", folder, "--set", "n_channels=3.5").status
        == cli("ingest", folder, "--format", "nbw").status
        == 2
    )


def test_a_source_that_changes_while_it_is_read_is_not_stored(database, tmp_path, monkeypatch):
    folder = write(tmp_path)
    real = reading.normalize

    def copy_goes_on(*arguments):
        with next(folder.glob("*.dat")).open("ab") as file:
            file.write(bytes(8))
        real(*arguments)

    monkeypatch.setattr(reading, "normalize", copy_goes_on)
    assert "changed while" in nj.ingest_sessions(folder)[0].error and not nj.Session()


def test_kill_9_inside_the_transaction_leaves_nothing_and_the_next_run_completes(database, cli, tmp_path):
    folder = write(tmp_path)
    connection = database.connection
    is_mysql = database.server.backend == "mysql"
    # Holding the Unit table stops the ingest mid-transaction, after its session and trials went in.
    waiting = (
        "SELECT 1 FROM information_schema.processlist WHERE state LIKE 'Waiting for table%%'"
        if is_mysql
        else "SELECT 1 FROM pg_locks WHERE NOT granted"
    )
    with connection.transaction:
        table = nj.Unit.full_table_name
        connection.query(f"LOCK TABLES {table} READ" if is_mysql else f"LOCK TABLE {table} IN SHARE MODE")
        process = database.start("ingest", folder)
        while not connection.query(waiting).rowcount:
            assert process.poll() is None, process.communicate()
            time.sleep(0.05)
        process.kill()
        process.communicate()
        if is_mysql:
            connection.query("UNLOCK TABLES")
    assert not nj.Subject() and not nj.Trial()
    assert statuses(cli("ingest", folder, "--json")) == ["ingested"]
    expected = simulate(duration=10, n_channels=4).spike_times
    for row, times in zip(nj.Unit.to_dicts(), expected, strict=True):
        np.testing.assert_array_equal(row["spike_times"], times)


def test_source_files_are_never_written_to(database, tmp_path):
    folder = write(tmp_path / "data")
    shutil.copytree(folder, tmp_path / "before")
    nj.ingest_sessions(folder)
    nj.populate_tables()
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {
        path.name: path.read_bytes() for path in (tmp_path / "before").iterdir()
    }


def test_a_raw_file_can_be_read_while_pynwb_has_it_open(database, tmp_path):
    path = nwb.write(simulate(duration=10, n_channels=4), tmp_path)
    nj.ingest_sessions(path)
    with pynwb.NWBHDF5IO(path):
        assert nj.Recording.to_xarray(0, 1).sizes["channel"] == 4


def test_export_without_raw_data_does_not_need_it(database, cli, tmp_path):
    folder = write(tmp_path)
    nj.ingest_sessions(folder)
    next(folder.glob("*.dat")).unlink()
    assert "missing" in cli("export", "day1", "--out", tmp_path / "a.nwb").err
    assert cli("export", "day1", "--out", tmp_path / "a.nwb", "--no-raw").status == 0
