import os
import re
import signal
import subprocess

from support import trial_migration
from support.environment import CHECKOUT
from support.sessions import full_session, spikes_only
from support.team import PASSWORD, Team, everything, patched_command

import neurojoint as nj
from neurojoint.database import metadata, migrations, recorded_tables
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
