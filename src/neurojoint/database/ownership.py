"""Which database a store belongs to.

A copy of a database has all its rows, its id too. So the store records what a copy does not take along:
signs of the server and of the place on it. Only a database that shows them may write or free files there.
"""

import json
import socket
import threading
from contextlib import suppress
from pathlib import Path

from neurojoint.database import layout, storefiles
from neurojoint.database.connection import Connection
from neurojoint.database.store import MARKER, Store, StoreAway
from neurojoint.errors import NeurojointError

# Of each kind that both sides know, one sign in common is enough, since either may change by itself.
Signs = dict[str, list[str]]

_RECORD = "neurojoint-owner"
_MOVED = "moved to"
_AT_HOME = "holds its store"
_FILES = "home's files"  # which a move keeps, and a copy does not
_CLOCK_SLACK = 2.0  # seconds
_asking = threading.RLock()  # a restore writes from several threads


def require_owner(connection: Connection, store: Store, *, record: bool = True) -> None:
    """With `record` it also notes signs that have changed, and claims a store that names no owner."""
    with _asking:
        own, recorded = own_signs(connection, store), recorded_signs(store)
        if recorded is None:
            store.prove_present()
            if not _made_the_store(connection, store, own):
                raise _foreign(store, "names no owner, and this database looks like a copy")
        elif recorded.get(_MOVED) == [store.location]:
            raise _foreign(store, f"has been overwritten with the {_RECORD} file of its former place")
        elif _MOVED in recorded:
            raise StoreAway(
                f"{store.location}: the store has moved to {recorded[_MOVED][0]}. Start again, and "
                "if NEUROJOINT_STORE is set, set it to where this machine sees the new one.",
                store,
            )
        elif not _agree(own, recorded):
            raise _foreign(store, "is another database's, of which this one is a copy")
        if record and (latest := (recorded or {}) | own) != recorded:
            with suppress(OSError, NeurojointError):  # left to somebody who may write there
                _record(store, latest)


def _agree(own: Signs, recorded: Signs) -> bool:
    if _AT_HOME in own.get("home", ()) and _AT_HOME in recorded.get("home", ()):
        own = {"prefix": own["prefix"]}  # the home's own store, also after its server has been made anew
    return are_of_one_database(own, recorded)


def are_of_one_database(own: Signs, recorded: Signs) -> bool:
    if _is_the_very_home(own, recorded):
        own = {"prefix": own["prefix"]}  # an upgrade renews the server's signs
    return all(
        (set(signs) - {_AT_HOME}) & set(recorded.get(kind, signs))
        for kind, signs in own.items()
        if kind != _FILES
    )


def _is_the_very_home(own: Signs, recorded: Signs) -> bool:
    """Its files are the same ones, whatever its path and its host are called now."""
    if not (own.get(_FILES) and own[_FILES] == recorded.get(_FILES) and recorded.get("home")):
        return False
    here, there = (_birthmark(Path(signs["home"][0].partition(":")[2])) for signs in (own, recorded))
    with suppress(OSError):  # a snapshot has the same numbers, but leaves the original in its place
        return there.samefile(here) or _number_of(there) != own[_FILES][0]
    return True


def _birthmark(home: Path) -> Path:
    return home / "postgres" / "password"  # written once, and kept by an upgrade


def _number_of(file: Path) -> str:
    status = file.stat()
    return f"{status.st_ino} of {int(status.st_mtime)}"


def is_owner(connection: Connection, store: Store) -> bool:
    try:
        store.prove_present()
        require_owner(connection, store, record=False)
    except StoreAway:
        return False
    return True


def claim(connection: Connection, store: Store) -> None:
    store.prove_present()
    _record(store, own_signs(connection, store))


def retire(store: Store, successor: str) -> None:
    """Stops the processes that still know only this place from writing to it."""
    _record(store, {_MOVED: [successor]})


def has_moved(store: Store) -> bool:
    return _MOVED in (recorded_signs(store) or {})


def recorded_signs(store: Store) -> Signs | None:
    content = store.read_file(_RECORD)
    if content is None:
        return None
    with suppress(ValueError):
        signs = json.loads(content)
        if are_signs(signs):
            return signs
    raise _foreign(store, f"has a damaged {_RECORD} file")


def are_signs(value: object) -> bool:
    kinds = value.values() if isinstance(value, dict) else ()
    return bool(kinds) and all(
        isinstance(signs, list) and signs and all(isinstance(sign, str) for sign in signs) for signs in kinds
    )


def own_signs(connection: Connection, store: Store) -> Signs:
    if connection.server_signs is None:
        ask = _pg_signs if layout.is_postgresql(connection) else _mysql_signs
        connection.server_signs = ask(connection)
    signs = {"prefix": [connection.settings.prefix], **connection.server_signs}
    if connection.settings.address is None:
        # A copy of a home is the same server in all else. If the store is inside, it was copied along.
        home = connection.settings.home.resolve()
        is_inside = store.folder and store.folder.resolve().is_relative_to(home)
        signs["home"] = [f"{socket.gethostname()}:{home}", *[_AT_HOME] * bool(is_inside)]
        signs[_FILES] = [_number_of(_birthmark(home))]
    return signs


def _pg_signs(connection: Connection) -> Signs:
    oid, may_ask = connection.query(
        "SELECT oid, has_function_privilege('pg_control_system()', 'EXECUTE') "
        "FROM pg_database WHERE datname = current_database()"
    ).fetchone()
    signs = {"backend": ["postgresql"], "database": [str(oid)]}
    if may_ask:
        sql = "SELECT system_identifier FROM pg_control_system()"
        signs["server"] = [str(connection.query(sql).fetchone()[0])]
    return signs


def _mysql_signs(connection: Connection) -> Signs:
    """MariaDB has no lasting id. A container gets a new host name but keeps its files, and a change of the
    files' owner renews their dates but keeps the host; a copy has neither."""
    host, folder = connection.query("SELECT @@hostname, @@datadir").fetchone()
    made = _mysql_made_at(connection)
    return {"backend": ["mysql"], "server": [f"{host}:{folder}", *([f"made at {made:.0f}"] if made else [])]}


def _mysql_made_at(connection: Connection) -> float:
    sql = (
        "SELECT UNIX_TIMESTAMP(create_time) FROM information_schema.tables "
        "WHERE table_schema = %s AND table_name = 'fact'"
    )
    return float(connection.query(sql, (connection.schema_name("meta"),)).fetchone()[0] or 0)


def _made_the_store(connection: Connection, store: Store, own: Signs) -> bool:
    """For a store from before owners were recorded: whether this is still the database that set it up."""
    if _AT_HOME in own.get("home", ()):
        return True
    set_up_by = storefiles.modified(store, MARKER) + _CLOCK_SLACK
    if not layout.is_postgresql(connection):
        return _mysql_made_at(connection) <= set_up_by
    if "home" in own and _birthmark(connection.settings.home).stat().st_ctime > set_up_by:
        return False  # no copy keeps that date
    # A database made from a template is younger than its tables, and a dump's rows are younger than all
    # its tables, whereas set-up writes the id before it declares them.
    facts = connection.quote(connection.schema_name("meta"), "fact")
    sql = (
        "SELECT d.oid < f.tableoid AND age(f.xmin) > age(t.xmin) "
        f"FROM {facts} f, pg_database d, pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace "
        "WHERE f.name = 'database_id' AND d.datname = current_database() "
        "AND n.nspname = %s AND t.typname = 'subject'"
    )
    return any(row[0] for row in connection.query(sql, (connection.schema_name("session"),)))


def _record(store: Store, signs: Signs) -> None:
    store.write_file(_RECORD, json.dumps(signs, indent=2).encode())


def _foreign(store: Store, cause: str) -> StoreAway:
    return StoreAway(
        f"{store.location}: the store {cause}, so nothing is written or freed there. If the database has "
        "moved and the old one is out of use, have an admin run `neurojoint store claim`. "
        "For a copy to work in, use `backup` and `restore`.",
        store,
    )
