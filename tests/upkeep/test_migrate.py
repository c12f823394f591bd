import os
import re
import signal
import subprocess

import datajoint as dj
import pytest
from support import trial_migration
from support.environment import CHECKOUT
from support.sessions import full_session, spikes_only
from support.team import PASSWORD, Team, everything, patched_command

import neurojoint as nj
from neurojoint.database import layout, metadata, migrations, recorded_tables
from neurojoint.database import migration_steps as steps
from neurojoint.database.connection import DATABASE_ERRORS
from neurojoint.database.writing import writing
from neurojoint.lab import activation
from neurojoint.upkeep import table_history
from neurojoint.upkeep.users import add_user


def without_comments(tables):
    return {
        (table.suffix, table.name): re.sub(r"\s+", "", re.sub(r"#.*", "", table.definition))
        for table in tables
    }


def test_no_definition_has_changed_without_a_migration():
    recorded = recorded_tables.read(metadata.FORMAT_VERSION).values()
    assert without_comments(table_history.tables_of(metadata.FORMAT_VERSION)) == without_comments(recorded), (
        "A table differs from its record. See 'Changing a table' in docs/upkeep.md."
    )


def test_every_version_has_its_record_and_its_migration():
    versions = list(range(1, metadata.FORMAT_VERSION + 1))
    assert [migration.version for migration in migrations.MIGRATIONS] == versions[1:]
    assert set(recorded_tables.FOLDER.glob("format-*.txt")) == set(map(recorded_tables.record_path, versions))


def test_a_killed_migration_is_resumed_and_an_older_backup_restores(server, cli, tmp_path, monkeypatch):
    lab = Team(server, "aging", tmp_path, monkeypatch)
    add_user(lab.connection, "carol", "member", PASSWORD, input)
    lab.store(full_session())
    expected = everything()
    expected["Probe"][0]["probe_name"] += "!"
    trial_migration.rename(lab.connection, "probe_name", "label")
    trial_migration.install(tmp_path, monkeypatch.setattr)

    activation.disconnect()
    assert "run `neurojoint migrate`" in cli("query", "Session").err
    assert cli("backup", tmp_path / "old.zip").status == 0
    assert cli("migrate", "--dry-run").out == f"{metadata.FORMAT_VERSION}: Rename a column\n"

    (tmp_path / "die").touch()
    command = patched_command(f"from support.trial_migration import install; install({str(tmp_path)!r})")
    killed = subprocess.run([*command, "migrate"], env={**os.environ, "PYTHONPATH": str(CHECKOUT / "tests")})
    assert killed.returncode == -signal.SIGKILL
    (tmp_path / "die").unlink()
    activation.disconnect()
    for refused in (["query", "Session"], ["backup", tmp_path / "half.zip"]):
        assert "was interrupted" in cli(*refused).err

    for _ in range(2):
        assert cli("migrate").status == 0
        assert everything() == expected and cli("check").status == 0

    lab.log_in().empty()
    assert cli("gc").status == 0 and not lab.batch_files()
    restored = cli("restore", tmp_path / "old.zip")
    assert restored.status == 0, restored
    activation.disconnect()
    lab.log_in("carol")
    assert everything() == expected and cli("check").status == 0
    lab.store(spikes_only([1], name="later"))
    assert len(nj.Unit * nj.Session * nj.Subject) == 4
    assert lab.connection.query(f"SELECT * FROM {lab.table('views', 'units')}").rowcount == 4


def test_steps_can_be_cut_short_and_repeated(new_database, tmp_path, monkeypatch):
    connection, done = new_database.connection, []
    for number in range(5):
        new_database.store(spikes_only([1], name=f"day{number}"))
    added = "\nvisits = 0 : int32\nmood = null : enum('calm', 'wild')\nsketch = null : <npy@arrays> # a map"
    record = table_history.current_record().replace("\nindex (region)", added)
    (tmp_path / "format-9.txt").write_text(
        record + "\n[ephys diary Diary]\n-> Unit\n---\nmood : enum('calm')\n"
    )
    monkeypatch.setattr(recorded_tables, "FOLDER", tmp_path)
    for step in (steps.add_columns(9, "Unit", "visits", "mood", "sketch"), steps.add_tables(9, "Diary")) * 2:
        step(connection, lambda: done.append(True))
    live = layout.columns(connection, [nj.Unit.database])
    assert [live[nj.Unit.database, "unit"][name].type for name in ("mood", "sketch")] == [
        "enum('calm','wild')",
        "<npy@arrays>",
    ]
    assert list(live[nj.Unit.database, "diary"]) == ["subject", "session", "unit", "mood"]

    def visit(connection, sessions):
        batches.append(sessions)
        return [
            f"UPDATE {nj.Unit.full_table_name} SET visits = visits + 1 WHERE {sessions}",
            *["FAIL"] * (len(batches) == 2),
        ]

    batches, fill = [], steps.fill_in_batches(visit)
    monkeypatch.setattr(steps, "SESSIONS_AT_ONCE", 2)
    with pytest.raises(DATABASE_ERRORS):
        fill(connection, lambda: done.append(True))
    fill(connection, lambda: done.append(True))
    assert [row[0] for row in connection.query(f"SELECT visits FROM {nj.Unit.full_table_name}")] == [1] * 5
    assert len(batches) == 4 and len(done) == 5 and steps.BOOKMARK not in metadata.read(connection)


def test_a_write_leaves_a_missing_column_to_its_default(new_database):
    class Scored(dj.Manual):
        definition = """
        scored : int32
        ---
        scorer = "nobody" : varchar(20)
        """

    with writing(new_database.connection) as write:
        write.add(nj.user_schema()(Scored), [{"scored": 0}, {"scored": 1, "scorer": "ada"}])
        with write.transaction():
            write.insert()
    assert list(Scored.to_arrays("scorer")) == ["nobody", "ada"]
