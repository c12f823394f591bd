"""Keeps a second server off the embedded server's folder, where a file lock does not reach every host.

Each start first makes the next of the numbered folders in `claims`, by a rename that only one host can
win. It records who started the server. The next start goes ahead only if that server has provably ended.
"""

from __future__ import annotations

import json
import os
import secrets
import shutil
import socket
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from neurojoint.database.hosts import View, view_of
from neurojoint.errors import NeurojointError
from neurojoint.fileio.durable import sync_path

if TYPE_CHECKING:
    import psutil

PORT = 5432  # only names the socket file: the server opens no TCP port
_PROGRAMS = ("postgres", "pg_ctl", "initdb", "pg_upgrade")
_SHARE = "To use one database from several hosts, set NEUROJOINT_URL to a server."


@dataclass(frozen=True)
class PidFile:
    """PostgreSQL's postmaster.pid. It is written line by line, and removed by a clean shutdown."""

    pid: str
    data: str
    port: str
    sockets: str
    status: str


@dataclass(frozen=True)
class Claim:
    view: View
    token: str  # ends the name of the server's socket folder, which ties the pid file to this claim
    pid: int  # of the process that starts the server
    is_settled: bool  # the start is over, so no pid file means no server


@dataclass(frozen=True)
class Rival:
    host: str | None
    is_certain: bool
    pid: str = ""


class Claims:
    def __init__(self, folder: Path) -> None:
        self.folder, self.data, self._claims = folder, folder / "data", folder / "claims"

    def take(self, *, unless_certain: bool = False) -> str:
        """Gives the new claim's token, or refuses. The caller holds the lock."""
        self._claims.mkdir(mode=0o700, exist_ok=True)
        token = secrets.token_hex(4)
        record = {"view": asdict(view_of(self.folder)), "token": token, "pid": os.getpid()}
        while True:
            number, claim = self.latest()
            if (rival := self._rival(claim)) and (rival.is_certain or not unless_certain):
                raise self.refusal(rival)
            # A slow host may win a number that has been cleared away since, hence the second look.
            if self._publish(number + 1, record) and self.latest()[0] == number + 1:
                for older in self._numbers():
                    if older <= number:
                        shutil.rmtree(self._claims / str(older), ignore_errors=True)
                return token

    def settle(self, token: str) -> None:
        number, claim = self.latest()
        if claim and claim.token == token:
            (self._claims / str(number) / "settled").touch()

    def refuse_rival(self) -> None:
        if rival := self._rival(self.latest()[1]):
            raise self.refusal(rival)

    def refusal(self, rival: Rival) -> NeurojointError:
        where = f"the host {rival.host}" if rival.host else "another host"
        if rival.is_certain:
            process = f" (process {rival.pid})" if rival.pid else ""
            return NeurojointError(
                f"{self.folder}: its server is already running{process} on {where}, or in a container "
                f"there. Work there, or run `neurojoint db stop` there first. {_SHARE}"
            )
        return NeurojointError(
            f"{self.folder}: a server may still be running on it from {where}. Work there, or run "
            "`neurojoint db stop` there first. Only if you are sure that it has ended, run "
            f"`neurojoint db unlock` here. {_SHARE}"
        )

    def latest(self) -> tuple[int, Claim | None]:
        while number := max(self._numbers(), default=0):
            folder = self._claims / str(number)
            try:
                is_settled = "settled" in os.listdir(folder)
                saved = json.loads((folder / "claim.json").read_text())
                return number, Claim(View(**saved["view"]), saved["token"], saved["pid"], is_settled)
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                if number == max(self._numbers(), default=0):  # damaged, not just replaced
                    break
        return number, None

    def pid_file(self) -> PidFile | None:
        try:
            os.close(os.open(self.data, os.O_RDONLY))  # makes NFS forget that a file was absent
            lines = (self.data / "postmaster.pid").read_text(errors="replace").splitlines() + [""] * 8
        except FileNotFoundError:
            return None
        return PidFile(lines[0], lines[1], lines[3], lines[4], lines[7].strip())

    def processes(self) -> list[psutil.Process]:
        """Those of PostgreSQL's programs that are in sight and at work in this folder."""
        import psutil

        found, pid_file = [], self.pid_file()
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if process.name() not in _PROGRAMS or process.status() == psutil.STATUS_ZOMBIE:
                    continue
                try:
                    place = Path(process.cwd() or "/")
                    is_here = any(_same(path, self.folder) for path in (place, *place.parents[:2]))
                except psutil.AccessDenied:
                    is_here = (
                        pid_file is not None
                        and pid_file.pid == str(process.pid)
                        and _same(Path(pid_file.data), self.data)
                        and process.uids().real == self.data.stat().st_uid
                    )
                if is_here:
                    found.append(process)
        return found

    def is_abandoned(self, claim: Claim) -> bool:
        """Whether the process that was starting the server has provably died."""
        import psutil

        if claim.is_settled or not view_of(self.folder).shares_processes(claim.view):
            return False
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(claim.pid).status() == psutil.STATUS_ZOMBIE
        return True

    def _rival(self, claim: Claim | None) -> Rival | None:
        pid_file, here = self.pid_file(), view_of(self.folder)
        is_claimed = bool(
            claim and pid_file and (not pid_file.sockets or pid_file.sockets.endswith(claim.token))
        )
        if claim and (is_claimed or not claim.is_settled) and (rival := self._claimant(claim, here)):
            return rival
        if pid_file is None or is_claimed:
            return None
        # The first release makes no claims, and its pid file names no host.
        if self._shows_life():
            return Rival(here.host, True, pid_file.pid)
        return None if here.on_local_disk else Rival(None, False)

    def _claimant(self, claim: Claim, here: View) -> Rival | None:
        there = claim.view
        if here.shares_lock(there) or here.is_of_a_copy(there):
            return None
        if self._shows_life():
            pid_file = self.pid_file()
            return Rival(there.host, True, pid_file.pid if pid_file else "")
        if here.shares_processes(there):
            has_ended = claim.is_settled or self.is_abandoned(claim)
        else:
            has_ended = here.is_after_a_reboot(there)
        return None if has_ended else Rival(there.host, False)

    def _shows_life(self) -> bool:
        if (pid_file := self.pid_file()) and pid_file.sockets:
            sockets = Path(pid_file.sockets)
            # A copy of a home has the pid file of the original, whose server may still run.
            if is_served(sockets if _same(Path(pid_file.data), self.data) else self.folder / sockets.name):
                return True
        return bool(self.processes())

    def _numbers(self) -> list[int]:
        with suppress(FileNotFoundError):
            return [int(name) for name in os.listdir(self._claims) if name.isdecimal()]
        return []

    def _publish(self, number: int, record: dict) -> bool:
        draft, final = self._claims / f"draft-{record['token']}", self._claims / str(number)
        draft.mkdir(mode=0o700)
        try:
            (draft / "claim.json").write_text(json.dumps(record))
            sync_path(draft / "claim.json")
            sync_path(draft)
            draft.rename(final)
        except OSError:
            shutil.rmtree(draft, ignore_errors=True)
            if max(self._numbers(), default=0) < number:
                raise
            return False
        sync_path(self._claims)
        return True


def is_served(sockets: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.settimeout(1)
        probe.connect(f"{sockets}/.s.PGSQL.{PORT}")
        return True
    return False


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return False
