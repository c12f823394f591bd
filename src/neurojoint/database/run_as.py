"""PostgreSQL refuses to run as root. These are the ways round that which loosen no folder's mode."""

import os
import pwd
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurojoint.errors import NeurojointError


@dataclass(frozen=True)
class Account:
    wrapper: tuple[str, ...] = ()
    owner: tuple[int, int] | None = None  # who must own the server's files

    def run(self, command: list[str], **options: Any) -> int:
        return subprocess.run([*self.wrapper, *command], check=False, **options).returncode

    def take(self, path: Path) -> None:
        if self.owner and path.stat().st_uid != self.owner[0]:
            for entry in [*path.rglob("*"), path]:
                os.chown(entry, *self.owner, follow_symlinks=False)


def server_account(postgres: Path, folder: Path) -> Account:
    if os.geteuid() != 0:
        return Account()
    nobody = pwd.getpwnam("nobody")
    # In a user namespace the server has another id while its files stay root's.
    in_namespace = Account(("unshare", "--user", "--map-user=1000", "--map-group=1000"), (0, 0))
    # Containers often forbid namespaces; the capability lets "nobody" through root's private folders.
    capability = ("--inh-caps", "+dac_override", "--ambient-caps", "+dac_override")
    identity = (f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups")
    as_nobody = Account(("setpriv", *identity, *capability), (nobody.pw_uid, nobody.pw_gid))
    probe = ["sh", "-c", 'cd "$1" && "$2" --version', "sh", str(folder), str(postgres)]
    for account in (in_namespace, as_nobody):
        with suppress(FileNotFoundError):
            if account.run(probe, capture_output=True) == 0:
                return account
    raise NeurojointError(
        "PostgreSQL does not run as root, and neither unshare nor setpriv works here. "
        "Run neurojoint as an ordinary user, or set NEUROJOINT_URL to a server."
    )
