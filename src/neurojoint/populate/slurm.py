"""Submits workers to Slurm as one array job."""

import os
import shlex
import shutil
import subprocess
import sys
from urllib.parse import quote

from neurojoint.database.connection import Connection
from neurojoint.errors import NeurojointError, one_line
from neurojoint.populate.scope import Scope

LOG_NAME = "neurojoint-%A_%a.log"


def find_sbatch() -> str:
    if program := shutil.which("sbatch"):
        return program
    raise NeurojointError("sbatch was not found. Run this on a Slurm login node, or use --workers instead.")


def submit(
    connection: Connection, scope: Scope, tasks: int, options: list[str], *, workers: int, watch: bool
) -> str:
    """Returns Slurm's job id. `options` go to sbatch, and override ours."""
    ours = [
        "--parsable",
        "--job-name=neurojoint",
        f"--array=1-{tasks}",
        f"--output={LOG_NAME}",
        "--export=ALL",
    ]
    result = subprocess.run(
        [find_sbatch(), *ours, *options],
        input=_script(scope, workers, watch),
        env=_environment(connection, scope),
        capture_output=True,
        text=True,
    )
    if result.returncode or not result.stdout.strip():
        raise NeurojointError(
            f"Slurm took no job ({one_line(result.stderr)}). Check the options in --sbatch."
        )
    return result.stdout.split()[-1].partition(";")[0]


def _script(scope: Scope, workers: int, watch: bool) -> str:
    command = [sys.executable, "-P", "-m", "neurojoint", "populate", *scope.tables, *scope.own]
    command += [f"--workers={workers}", "--watch" if watch else "--supervise"]
    names = {"subject": scope.subject, "session": scope.session}
    command += [f"--{option}={name}" for option, name in names.items() if name is not None]
    return (
        "#!/bin/sh\n"
        'export NEUROJOINT_THREADS="${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}"\n'
        f"exec {shlex.join(command)}\n"
    )


def _environment(connection: Connection, scope: Scope) -> dict[str, str]:
    """The password travels here or in the settings file, never in the script."""
    environment = os.environ | {"NEUROJOINT_HOME": str(connection.settings.home)}
    if scope.modules and environment.get("NEUROJOINT_MODULES"):  # a task may start in another folder
        environment["NEUROJOINT_MODULES"] = ",".join(scope.modules)
    if connection.settings.address is None:
        # By its socket, so that a node which shares the home folder never starts a second server in it.
        address = connection.address
        environment["NEUROJOINT_URL"] = (
            f"postgresql://{address.user}@/{address.database}?host={quote(address.host, safe='')}"
        )
        environment["NEUROJOINT_PASSWORD"] = address.password or ""
    return environment
