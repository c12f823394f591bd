"""Makes chosen jobs fail, hang or kill their worker, in this process and in the commands that it starts."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from neurojoint.database.writing import Write
from neurojoint.schemas.derived.base import Computed


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def install(folder, set_attribute=setattr):
    """A job does what the file named after its session says, once its arrays have been written."""
    folder, run_job, finish, insert = Path(folder), Computed.run_job, Write.transaction, Write.insert
    job = {}

    def order():
        with suppress(KeyError, FileNotFoundError):
            return (folder / job["session"]).read_text()

    def hang_while(word):
        if order() == word:
            (folder / f"{job['session']}.{os.getpid()}.hanging").touch()
        while order() == word:
            time.sleep(0.02)

    def logged(table, key):
        threads = "/".join(os.environ.get(f"{name}_THREADS", "") for name in ("NEUROJOINT", "OPENBLAS_NUM"))
        with open(folder / "log", "a") as log:
            log.write(f"{type(table).__name__} {key['session']} {os.getpid()} {threads}\n")
        job.update(key)
        try:
            return run_job(table, key)
        finally:
            job.clear()

    def transaction(write, **options):
        hang_while("hang")
        if order() == "raise":
            raise ValueError("100% broken \0\udcff\nby the test")
        if order() == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if order() == "disconnect":
            write._connection.close()
        return finish(write, **options)

    def inserted(write):
        insert(write)
        hang_while("hang in transaction")

    set_attribute(Computed, "run_job", logged)
    set_attribute(Write, "transaction", transaction)
    set_attribute(Write, "insert", inserted)


class Faults:
    def __init__(self, lab, monkeypatch):
        self.lab, self.folder, self._started = lab, lab.folder / "faults", []
        self.folder.mkdir()
        (self.folder / "log").touch()
        (self.folder / "sitecustomize.py").write_text(
            f"from support.faults import install\ninstall({str(self.folder)!r})\n"
        )
        install(self.folder, monkeypatch.setattr)
        for folder in (Path(__file__).parents[1], self.folder):
            monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)

    def set(self, session, order):
        (self.folder / "next").write_text(order)
        (self.folder / "next").rename(self.folder / session)

    def hanging(self, session):
        """Waits for a process to hang in the session's job, and gives its id."""
        sign = wait_until(lambda: next(self.folder.glob(f"{session}.*.hanging"), None), f"{session} to hang")
        sign.unlink()
        return int(sign.name.split(".")[1])

    def log(self):
        """(table, session, process, threads) for every job that was begun."""
        return [tuple(line.split()) for line in (self.folder / "log").read_text().splitlines()]

    def begun(self):
        return [session for _, session, *_ in self.log()]

    def start(self, *arguments, **options):
        self._started.append(self.lab.start(*arguments, start_new_session=True, **options))
        return self._started[-1]

    def end_processes(self):
        for process in self._started:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


def store_lfp_sessions(lab, *names, subject="rat7", replace=False, n_samples=100):
    """Each gives LFP one quick job."""
    from support.signals import recording, session_with

    for name in names:
        session = session_with(recording(np.zeros((n_samples, 2), np.int16)), name=name)
        lab.store(session, subject=subject, replace=replace)
