"""Keeps several worker processes going, and replaces those that die."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection as Pipe
from multiprocessing.connection import Pipe as new_pipe
from multiprocessing.connection import wait
from typing import Any, cast

from neurojoint.analysis.threads import thread_count
from neurojoint.database.settings import Settings
from neurojoint.database.stopping import raise_if_stopped
from neurojoint.errors import NeurojointError
from neurojoint.populate import events
from neurojoint.populate.child import GRACE
from neurojoint.populate.scope import Scope

_THREAD_VARIABLES = (
    "NEUROJOINT_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Pool:
    def __init__(self, settings: Settings, scope: Scope, tell: events.Listener, *, watch: bool) -> None:
        self._orders, self._tell = (settings, scope, watch), tell
        self._processes: dict[Pipe, subprocess.Popen] = {}
        self._at_job: set[Pipe] = set()

    def run(self, size: int) -> None:
        share = str(max(1, thread_count() // size))
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, share)
        try:
            for _ in range(size):
                self._start(environment)
            while self._processes:
                raise_if_stopped()
                for pipe in cast(list[Pipe], wait(list(self._processes), timeout=1)):
                    if not self._hear(pipe) and self._needs_replacing(pipe):
                        self._start(environment)
        finally:
            self._stop_all()

    def _start(self, environment: dict[str, str]) -> None:
        ours, theirs = new_pipe()
        # Ctrl-C reaches the whole process group. Workers inherit this mask, and hear of it from here.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self._processes[ours] = subprocess.Popen(
                [sys.executable, "-P", "-m", "neurojoint.populate.child", str(theirs.fileno())],
                env=environment,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        with suppress(OSError):  # it has died already, which the next wait shows
            ours.send(self._orders)

    def _hear(self, pipe: Pipe) -> bool:
        """False once the worker has ended."""
        try:
            message: Any = pipe.recv()
        except (EOFError, OSError):
            return False
        if isinstance(message, Exception):
            raise message
        if isinstance(message, events.Started):
            self._at_job.add(pipe)
        elif isinstance(message, events.Queued):
            self._at_job.discard(pipe)
        self._tell(message)
        return True

    def _needs_replacing(self, pipe: Pipe) -> bool:
        process = self._processes[pipe]
        status, was_at_job = process.wait(), pipe in self._at_job
        del self._processes[pipe]
        self._at_job.discard(pipe)
        pipe.close()
        if status == 0 and not was_at_job:
            return False
        ending = f"exited with status {status}"
        if status < 0:
            ending = f"was ended by signal {-status} ({signal.strsignal(-status)})"
        # One that fails by itself outside any job would do so again.
        if not was_at_job and status not in (-signal.SIGKILL, -signal.SIGTERM, 128 + signal.SIGTERM):
            raise NeurojointError(f"A worker {ending} outside any job. Run `neurojoint populate --debug`.")
        self._tell(events.Notice(f"Worker {process.pid} {ending}. Another takes its place."))
        return True

    def _stop_all(self) -> None:
        deadline = time.monotonic() + GRACE
        try:
            for process in self._processes.values():
                process.terminate()
            listening = list(self._processes)
            while listening and (ready := wait(listening, max(0, deadline - time.monotonic()))):
                for pipe in cast(list[Pipe], ready):
                    with suppress(NeurojointError):
                        if not self._hear(pipe):
                            listening.remove(pipe)
        finally:
            for pipe, process in self._processes.items():
                process.kill()
                process.wait()
                pipe.close()
