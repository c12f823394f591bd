"""The steps that take a database from each format version to the next."""

from dataclasses import dataclass

from neurojoint.database.migration_steps import Step


@dataclass(frozen=True)
class Migration:
    """Steps work from the records and in plain SQL, since the classes describe only the newest version."""

    version: int  # that it leads to
    summary: str
    steps: tuple[Step, ...]


MIGRATIONS: tuple[Migration, ...] = ()
