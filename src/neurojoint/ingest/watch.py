"""Finds sessions as they arrive, once their files have stopped changing."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from neurojoint.database import outages
from neurojoint.database.stopping import raise_if_stopped
from neurojoint.errors import InputError
from neurojoint.ingest import added_tables
from neurojoint.ingest.discovery import TABLE, Found, NothingFound
from neurojoint.ingest.loader import Loader
from neurojoint.ingest.options import SETTINGS_NAME
from neurojoint.ingest.report import IngestReport
from neurojoint.ingest.run import ingest_item
from neurojoint.ingest.stored_before import as_stored
from neurojoint.lab import activation

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # seconds
_ATTEMPTS = 5  # for a session during which the connection is lost

Item = Found | InputError
State = frozenset[tuple]


class Watcher:
    """Polls, because change notifications do not cross network disks. It compares what it sees with what it
    saw before and never with a clock, since copies keep old dates and file servers have their own time."""

    def __init__(
        self,
        paths: Sequence[Path],
        format: str | None,
        settle: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        for path in paths:
            if not os.path.exists(path.expanduser()):
                raise InputError(path, "there is no such file or folder", "Check the path.")
        self._paths, self._format, self._settle, self._clock = paths, format, settle, clock
        self._seen: dict[object, tuple[State, float]] = {}  # and since when
        self._handled: dict[object, State] = {}

    def settled(self, stored_tables: Sequence[dict[str, Any]] = ()) -> Iterator[Item]:
        """What has been still for long enough. Each comes once, and again only after another change."""
        found = added_tables.find_others(self._paths, self._format)
        if self._format in (None, TABLE):
            found = added_tables.with_stored_tables(found, self._paths, list(stored_tables))
        items = {_identity(item): item for item in found if not isinstance(item, NothingFound)}
        self._seen = {name: seen for name, seen in self._seen.items() if name in items}
        self._handled = {name: state for name, state in self._handled.items() if name in items}
        owners = _owners([item for item in items.values() if isinstance(item, Found) and not item.into])
        for name, item in items.items():
            # Looked at just before it is handed out, since ingesting the one before may have taken long.
            state = _state(item, owners) if isinstance(item, Found) else frozenset()
            if name not in self._seen or self._seen[name][0] != state:
                self._seen[name] = state, self._clock()
            elif self._handled.get(name) != state and self._clock() - self._seen[name][1] >= self._settle:
                self._handled[name] = state
                yield item


def ingest_as_they_come(
    watcher: Watcher, flags: Mapping[str, Any], tell: Callable[[str], None], *, replace: bool
) -> Iterator[IngestReport]:
    """Never ends, and waits for a database that is down or a store that is away."""
    connection = activation.current_connection()
    # One loader for the whole run, so that two sources of one name do not replace each other.
    replacing = Loader(connection, replace=True)

    def load(found: Found, given: Mapping[str, Any], report: IngestReport) -> None:
        loader = replacing if replace else Loader(connection)
        loader.forget(found)
        outages.patiently(lambda: loader.load(found, given, report), tell, math.inf, attempts=_ATTEMPTS)

    while True:
        began, is_idle = time.monotonic(), True
        for item in watcher.settled(outages.patiently(added_tables.stored_tables, tell, math.inf)):
            for own in outages.patiently(partial(as_stored, item, flags), tell, math.inf, attempts=_ATTEMPTS):
                report = ingest_item(own, flags, load)
                raise_if_stopped()
                yield report
            is_idle = False
        raise_if_stopped()
        # Searching a large tree takes a small part of the file server's time.
        pause = 10 * (time.monotonic() - began) if is_idle else 0.0
        time.sleep(min(max(_SHORTEST_PAUSE, pause), _LONGEST_PAUSE))


def _identity(item: Item) -> object:
    if not isinstance(item, Found):
        return str(item)
    return item.format, item.source.name, item.source.path, str(item.into)


def _folder(found: Found) -> Path:
    path = found.source.path
    return path if os.path.isdir(path) else path.parent


def _owners(sessions: list[Found]) -> dict[Path, set[object]]:
    """For each folder, the sessions that are in it or below it."""
    owners: dict[Path, set[object]] = {}
    for found in sessions:
        folder = _folder(found)
        for above in (folder, *folder.parents):
            owners.setdefault(above, set()).add(_identity(found))
    return owners


def _state(found: Found, owners: dict[Path, set[object]]) -> State:
    """Its own files, and all else in a folder that it has to itself: the file that is still being copied
    often has a temporary name, or is one that the reader will only claim later."""
    source, folder = found.source, _folder(found)
    paths = {*source.files, *source.raw_files, folder / SETTINGS_NAME}
    paths.add(folder / f"{source.name}.{SETTINGS_NAME}")
    # A session that is one file among others, as in an inbox, does not wait for its neighbours.
    is_one_file = {*source.files, *source.raw_files} == {source.path}
    if len(owners.get(folder, ())) == 1 and not is_one_file:
        trees = [folder, *source.folders]
    else:
        trees = list(source.folders)
        with suppress(OSError):
            paths.update(
                folder / name
                for name in ([] if is_one_file else os.listdir(folder))
                if name.lstrip(".").startswith(source.name + ".")
            )
    paths.update(Path(top, name) for tree in trees for top, _, names in os.walk(tree) for name in names)
    return frozenset(map(_file_state, paths))


def _file_state(path: Path) -> tuple:
    try:
        status = path.stat()
    except OSError:
        return (path,)
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns
