"""Pretends that today's tables are a new format version, before which Probe.probe_name was called label."""

import os
import signal
from pathlib import Path

from neurojoint.database import layout, metadata, migrations, recorded_tables
from neurojoint.database.migration_steps import plain
from neurojoint.upkeep import table_history

OLD = metadata.FORMAT_VERSION


def probe_table(connection):
    return layout.TableName(connection.schema_name("ephys"), "probe")


def rename(connection, old, new):
    table = probe_table(connection)
    if old in layout.columns(connection, [table.schema])[table]:
        connection.query(f"ALTER TABLE {connection.quote(*table)} RENAME COLUMN {old} TO {new}")


def install(folder, set_attribute=setattr):
    """The migration dies inside its second step while the file `die` is in the folder."""
    folder = Path(folder)

    def mark(connection):
        connection.query(
            f"UPDATE {connection.quote(*probe_table(connection))} SET label = CONCAT(label, '!')"
        )

    def rename_and_die(connection):
        rename(connection, "label", "probe_name")
        if (folder / "die").exists():
            os.kill(os.getpid(), signal.SIGKILL)

    for record in recorded_tables.FOLDER.glob("format-*.txt"):
        if record.parent != folder:
            (folder / record.name).write_text(record.read_text())
    set_attribute(recorded_tables, "FOLDER", folder)
    table_history.write_record()
    record = recorded_tables.record_path(OLD)
    record.write_text(record.read_text().replace("probe_name", "label"))
    trial = migrations.Migration(OLD + 1, "Rename a column", (plain(mark), plain(rename_and_die)))
    set_attribute(migrations, "MIGRATIONS", (*migrations.MIGRATIONS, trial))
    set_attribute(metadata, "FORMAT_VERSION", OLD + 1)
