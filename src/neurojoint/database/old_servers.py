"""What it takes to upgrade a data folder of another version of PostgreSQL."""

import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

from neurojoint.errors import InputError


def server_to_upgrade_from(data: Path, version: str, current: str, package: Path) -> Path:
    """The program `postgres` of that major version, from the package or else from PATH."""
    if not version.isdecimal():
        raise InputError(data, "its PG_VERSION is damaged", "Restore a backup into another NEUROJOINT_HOME.")
    if int(version) > int(current):
        cause = f"it was made by PostgreSQL {version}, newer than this neurojoint's {current}"
        raise InputError(data, cause, "Upgrade neurojoint.")
    for folder in [*package.glob("pginstall*/bin"), *map(Path, os.get_exec_path())]:
        postgres = (folder / "postgres").resolve()
        with suppress(OSError):
            if f"(PostgreSQL) {version}." in _output(postgres, "--version"):
                return postgres
    raise InputError(
        data,
        f"it was made by the older PostgreSQL {version}, whose programs are needed to upgrade it",
        f"Install PostgreSQL {version}, add its bin folder to PATH, and run the command again.",
    )


def has_checksums(postgres: Path, data: Path) -> bool:
    return not re.search(r"checksum version:\s+0", _output(postgres.with_name("pg_controldata"), data))


def _output(*command: str | Path) -> str:
    done = subprocess.run(command, env={"LC_ALL": "C"}, capture_output=True, check=False)
    return done.stdout.decode(errors="replace")
