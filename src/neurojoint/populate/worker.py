"""One worker: takes jobs until there are none, or for ever."""

import datetime
import logging
import math
import time
import traceback
from collections import Counter
from contextlib import ExitStack, suppress

from neurojoint.database import metadata, outages
from neurojoint.database.connection import DATABASE_ERRORS, Connection
from neurojoint.database.stopping import raise_if_stopped
from neurojoint.database.store import StoreAway
from neurojoint.errors import NeurojointError, one_line
from neurojoint.populate import events, own_jobs
from neurojoint.populate.jobs import MAX_CRASHES, Holder, JobQueue, Key, Survey
from neurojoint.populate.presence import present
from neurojoint.populate.scope import Scope

_log = logging.getLogger(__name__)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds between a watcher's looks at the queue


class Worker:
    def __init__(self, connection: Connection, scope: Scope, tell: events.Listener, *, watch: bool) -> None:
        self._connection, self._scope, self._tell, self._watch = connection, scope, tell, watch
        self._started_at = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
        self._account: str | None = None  # known while this worker is listed
        self._in_hand: tuple[JobQueue, Key, Holder] | None = None
        self._had_store = False
        self._told: set[str] = set()
        self._fruitless: Counter[tuple[str, Key]] = Counter()

    def run(self) -> list[tuple[JobQueue, Survey]]:
        """Returns how the jobs stood when there was nothing left to take."""
        try:
            return outages.patiently(
                self._work,
                lambda text: self._tell(events.Notice(text)),
                math.inf if self._watch else outages.PATIENCE,
            )
        except BaseException:
            # Without a server the job stays reserved, and the next worker finds it abandoned.
            with suppress(*DATABASE_ERRORS, NeurojointError):
                self._give_back()
            raise

    def _work(self) -> list[tuple[JobQueue, Survey]]:
        self._account = None
        self._give_back()
        queues = own_jobs.queues(self._connection, self._scope)
        with ExitStack() as listing:
            while True:
                began = time.monotonic()
                if self._watch:
                    self._enlist(listing)
                    metadata.check_version(metadata.read(self._connection))
                surveys = [(queue, queue.refresh()) for queue in queues]
                if self._round(surveys, listing):
                    continue
                if not self._watch:
                    return surveys
                # Idle watchers of a large database take a small part of the server's time.
                time.sleep(min(max(_SHORTEST_PAUSE, 10 * (time.monotonic() - began)), _LONGEST_PAUSE))

    def _round(self, surveys: list[tuple[JobQueue, Survey]], listing: ExitStack) -> bool:
        """Whether anything changed, which may have made further jobs possible."""
        raise_if_stopped()
        self._tell(events.Queued(sum(survey.pending + len(survey.running) for _, survey in surveys)))
        changed = False
        for place, (queue, survey) in enumerate(surveys):
            if survey.problem and self._watch and survey.problem not in self._told:
                self._told.add(survey.problem)
                self._tell(events.Notice(f"Error: {survey.problem}"))
            if survey.queued or survey.unqueued:
                self._enlist(listing)
                if queue.is_own:
                    changed |= self._take_ready(queue, survey, surveys[:place])
                else:
                    changed |= self._drain(queue)
        # Abandoned jobs come last, so that one which kills its worker holds up no other.
        return changed or self._recover(surveys)

    def _enlist(self, listing: ExitStack) -> None:
        if self._account is None:
            self._prove_store()
            account = self._connection.login_name()
            listing.enter_context(present(self._connection, account, self._started_at, self._watch))
            self._account = account

    def _prove_store(self) -> None:
        """A run that never had the store fails at once, unless it watches. Any other waits for it."""
        try:
            self._connection.store.prove()
        except StoreAway as away:
            if self._watch or self._had_store:
                raise
            refusal = NeurojointError(str(away))
        else:
            self._had_store = True
            return
        raise refusal  # outside the handler, or StoreAway would be its cause and it would be retried

    def _recover(self, surveys: list[tuple[JobQueue, Survey]]) -> bool:
        abandoned = [(queue, row) for queue, survey in surveys for row in survey.abandoned]
        for queue, row in abandoned:
            if error := queue.recover(row):
                self._tell(events.Failed(queue.name, queue.as_dict(row.key), error))
        return bool(abandoned)

    def _drain(self, queue: JobQueue) -> bool:
        took_any, earlier = False, None
        while (keys := queue.next_keys()) and keys != earlier:
            for key in keys:
                took_any |= self._take(queue, key)
            earlier = keys
        return took_any

    def _take_ready(self, queue: JobQueue, survey: Survey, earlier: list[tuple[JobQueue, Survey]]) -> bool:
        """A member's make() may read any earlier table, so it waits for their open jobs on its session."""
        busy = {_place(other, key) for other, seen in earlier for key in seen.open}
        below = {place[:length] for place in busy for length in range(3)}
        ready = {
            key
            for key in survey.open
            if (place := _place(queue, key)) not in below and not busy & {(), place[:1]}
        }
        taken = [self._take(queue, key) for key in queue.next_keys(2**31) if key in ready]
        return any(taken)

    def _take(self, queue: JobQueue, key: Key) -> bool:
        raise_if_stopped()
        with self._connection.lock(queue.lock_name(key), wait=False) as is_mine:
            if not is_mine:
                return False
            holder = Holder.here(self._connection)
            self._in_hand = queue, key, holder
            is_reserved = queue.reserve(key, holder, self._account or "")
            if is_reserved:
                self._run_job(queue, key, holder)
            self._in_hand = None
        return is_reserved

    def _run_job(self, queue: JobQueue, key: Key, holder: Holder) -> None:
        named, began = queue.as_dict(key), time.monotonic()
        self._tell(events.Started(queue.name, named))
        try:
            with self._connection.store.blamed_if_away():
                made = self._compute(queue, key)
        except Exception as error:
            raise_if_stopped()
            if outages.store_outage(error):  # which is not the job's fault
                self._fruitless.pop((queue.name, key), None)
            if outages.is_passing(error):
                raise
            _log.debug("%s failed", events.job_name(queue.name, named), exc_info=True)
            message = _explain(error)
            queue.fail(key, holder, message, _storable(traceback.format_exc()))
            self._fruitless.pop((queue.name, key), None)
            self._tell(events.Failed(queue.name, named, message))
            return
        if made:
            self._tell(events.Made(queue.name, named, time.monotonic() - began))
        queue.complete(key, holder)

    def _compute(self, queue: JobQueue, key: Key) -> bool:
        """A job that breaks the connection every time must end as an error too, not go round for ever."""
        job = queue.name, key
        if self._fruitless[job] >= MAX_CRASHES:
            raise NeurojointError(
                f"It was begun {MAX_CRASHES} times, and each time the connection was lost or its inputs "
                "changed. See the server's log."
            )
        self._fruitless[job] += 1
        if made := queue.run_job(key):
            del self._fruitless[job]
        return made

    def _give_back(self) -> None:
        if self._in_hand:
            queue, key, holder = self._in_hand
            queue.give_back(key, holder)
            self._in_hand = None


def _place(queue: JobQueue, key: Key) -> tuple[str, ...]:
    return tuple(events.place_of(queue.as_dict(key)).values())


def _explain(error: Exception) -> str:
    if isinstance(error, NeurojointError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = f"It needs more memory than is free ({error}). Try fewer --workers, or coarser parameters."
    else:
        text = f"{type(error).__name__}: {error}"
    return one_line(_storable(text))


def _storable(text: str) -> str:
    return text.replace("\0", " ").encode(errors="backslashreplace").decode()
