"""Ingests and populates amid kills, a restart and a lost store, while readers look on."""

import contextlib
import json
import random
import threading
import time
from collections import Counter
from pathlib import Path

import psutil

from neurojoint.database import outages
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of, master_of
from neurojoint.database.settings import load_settings
from neurojoint.populate.status import queue_status
from neurojoint.schemas import catalog
from neurojoint.schemas.derived.base import Computed, ResultInputs
from neurojoint.schemas.session import Session
from support.faults import wait_until

# Only `--watch` waits for a server that is down or a store that is away; a plain ingest fails, and is run
# again.
_FAILURES_IN_OUTAGES = 10


def session_tables():
    return [table for table in catalog.lasting_tables() if "session" in definition_of(table).key]


class Shapes:
    """Counts a session's rows in one statement: those of ingest by table, those of jobs by table and job."""

    def __init__(self, connection):
        selects, self._owners = [], {}
        for table in set(session_tables()) - {ResultInputs}:
            master = master_of(table) or table
            is_computed = issubclass(master, Computed)
            columns = (
                [connection.quote(name) for name in master().key_source.primary_key] if is_computed else []
            )
            job = f"CONCAT_WS('/', {', '.join(columns)})" if columns else "''"
            group = f"GROUP BY {', '.join(columns)}" if columns else ""
            where = "subject = %(subject)s AND session = %(session)s"
            if not is_computed and "event_type" in definition_of(table).key:
                where += " AND event_type NOT IN ('Ripples/default', 'invalid (annotated)')"
            name = table.__qualname__
            selects.append(
                f"SELECT '{name}', {job}, count(*) FROM {table.full_table_name} WHERE {where} {group}"
            )
            self._owners[name] = master.__name__ if is_computed else "ingest"
        self._sql = " UNION ALL ".join(selects)

    def of(self, connection, key):
        """For each write that has happened, its number of rows in each table."""
        writes = {}
        for table, job, count in connection.query(self._sql, key):
            if count:
                writes.setdefault((self._owners[table], job), {})[table] = count
        return writes


class Readers:
    """Threads, each with a connection of its own, that check sessions against those of a quiet run."""

    def __init__(self, lab, url, whole, pause):
        self.reads, self.problems = Counter(), []
        self.outage = threading.Event()
        self.updated = None  # once sessions are being updated, what they will hold
        self._settings, self._whole, self._pause = load_settings(url), whole, pause
        self._store, self._shapes = lab.connection.store, Shapes(lab.connection)
        self._units = catalog.find_table("Unit").full_table_name
        self._done = threading.Event()

    @contextlib.contextmanager
    def running(self, number):
        threads = [
            threading.Thread(target=self._read, args=(seed, Connection(self._settings)))
            for seed in range(number)
        ]
        for thread in threads:
            thread.start()
        try:
            yield self
        finally:
            self._done.set()
            for thread in threads:
                thread.join()

    def _read(self, seed, connection):
        rng = random.Random(seed)
        while not self._done.wait(rng.uniform(0, self._pause)):
            began_in_outage = self.outage.is_set()
            try:
                self._check(connection, rng)
                self.reads[seed] += 1
            except Exception as error:
                if not ((began_in_outage or self.outage.is_set()) and outages.is_passing(error)):
                    self.problems.append(repr(error))
        connection.close()

    def _check(self, connection, rng):
        # The newest sessions are those that are being written.
        newest = f"SELECT subject, session FROM {Session.full_table_name} ORDER BY added_at DESC LIMIT 2"
        name = rng.choice([*connection.query(newest).fetchall(), rng.choice(list(self._whole))])
        key = dict(zip(("subject", "session"), name, strict=True))
        for write, counts in self._shapes.of(connection, key).items():
            if self.updated is None:
                assert counts == self._whole[name][write], f"{name} {write} is partial: {counts}"
            elif write[0] == "ingest":
                assert counts in (self._whole[name][write], self.updated[name][write]), f"{name}: {counts}"
        sql = f"SELECT n_spikes, spike_times FROM {self._units} WHERE subject = %s AND session = %s"
        for n_spikes, stored in connection.query(sql, name).fetchall():
            stored = json.loads(stored) if isinstance(stored, str) else stored
            assert len(self._store.reference(stored).load()) == n_spikes


class Crew:
    """A pool of four workers and two ingesting commands, each begun again if it ends unfinished."""

    def __init__(self, lab, folder, log):
        self._lab, self._log, self._failures = lab, log, 0
        self._commands = [
            ("populate", "--workers=4", "--watch"),
            ("ingest", folder),
            ("ingest", *sorted(folder.iterdir(), reverse=True)),
        ]
        self.processes = [self._start(command) for command in self._commands]

    def go_on_with(self, *commands):
        """Ingests again, beside these commands, while the same workers run."""
        self._commands += commands
        self.processes[1:] = [self._start(command) for command in self._commands[1:]]

    def _start(self, command):
        return self._lab.start(*command, stdout=self._log, stderr=self._log)

    def keep_going(self):
        for number, process in enumerate(self.processes):
            if process.poll():
                self._failures += process.returncode > 0
                assert self._failures <= _FAILURES_IN_OUTAGES, f"see {self._log.name}"
                self.processes[number] = self._start(self._commands[number])

    def waits_for_store(self):
        return Path(self._log.name).read_text().count("Waiting for the store")

    @property
    def has_ingested(self):
        return all(process.poll() == 0 for process in self.processes[1:])

    def kill_ingest(self, rng):
        if running := [process for process in self.processes[1:] if process.poll() is None]:
            rng.choice(running).kill()
            return "ingest"

    def kill_worker(self, rng, busy):
        """One that is in a job, or now and then the parent of them all."""
        pool = self.processes[0]
        with contextlib.suppress(psutil.NoSuchProcess):
            if workers := [child for child in psutil.Process(pool.pid).children() if child.pid in busy]:
                victim = pool if rng.random() < 0.1 else rng.choice(workers)
                victim.kill()
                busy -= {worker.pid for worker in workers if victim is pool or victim is worker}
                return "parent" if victim is pool else "worker"

    def end(self):
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait()


def wreak_havoc(lab, crew, readers, n_sessions, n_jobs, n_kills, seed):
    """Spreads the kills over the ingesting and the computing, and during both restarts the server and takes
    the store away until a worker has noticed.

    Returns who was killed."""
    rng, killed = random.Random(seed), Counter()
    at_sessions = sorted(rng.uniform(0, 0.8 * n_sessions) for _ in range(n_kills // 3))
    at_jobs = sorted(rng.uniform(0, 0.7 * n_jobs) for _ in range(n_kills - len(at_sessions)))
    has_restarted = has_unmounted = False

    def step():
        nonlocal has_restarted, has_unmounted
        crew.keep_going()
        state = queue_status()
        assert not state["errors"], state["errors"]
        done = sum(row["done"] for row in state["tables"])
        # Kills that are left when the work has ended go to idle workers.
        busy = {worker["pid"] for worker in state["workers"] if worker["job"] or done == n_jobs}
        while at_sessions and state["sessions"] > at_sessions[0]:
            at_sessions.pop(0)
            if victim := crew.kill_ingest(rng):
                killed[victim] += 1
                break
            at_jobs.insert(0, 0)
        while at_jobs and done > at_jobs[0] and (victim := crew.kill_worker(rng, busy)):
            killed[victim if done < n_jobs else "idle"] += 1
            at_jobs.pop(0)
        if not has_unmounted and any(worker["job"] for worker in state["workers"]):
            readers.outage.set()
            with lab.unmounted():
                wait_until(crew.waits_for_store, "a worker to miss the store")
                time.sleep(1)  # for the others, and the ingests, to meet it too
            readers.outage.clear()
            has_unmounted = True
        if not has_restarted and done and state["sessions"] > n_sessions / 2:
            readers.outage.set()
            lab.server.stop()
            lab.server.start()
            readers.outage.clear()
            has_restarted = True
        time.sleep(0.2)
        return done == n_jobs and crew.has_ingested and killed.total() == n_kills

    wait_until(step, "the work to end", 240 + n_jobs)
    return killed


def correct_under_fire(lab, crew, commands, n_jobs, n_kills, seed):
    """Kills updates and annotations while they hold a session's row, and workers while they renew results."""
    rng, killed = random.Random(seed), Counter()
    crew.go_on_with(*commands)
    held = f"SELECT count(*) FROM (SELECT 1 FROM {Session.full_table_name} FOR UPDATE SKIP LOCKED) free"
    n_sessions = len(Session())

    def step():
        crew.keep_going()
        for _ in range(20):
            if killed["ingest"] < n_kills and lab.connection.query(held).fetchone()[0] < n_sessions:
                killed[crew.kill_ingest(rng)] += 1
                break
            time.sleep(0.01)
        has_ended, state = crew.has_ingested, queue_status()
        assert not state["errors"], state["errors"]
        if killed["worker"] + killed["parent"] < n_kills:
            killed[
                crew.kill_worker(rng, {worker["pid"] for worker in state["workers"] if worker["job"]})
            ] += 1
        return has_ended and sum(row["done"] for row in state["tables"]) == n_jobs

    wait_until(step, "the corrections to end", 240 + n_jobs)
    return killed
