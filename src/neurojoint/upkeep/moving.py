"""Records another place for the store."""

from collections.abc import Callable

from neurojoint.database import metadata, ownership, roles, storefiles
from neurojoint.database.connection import Connection
from neurojoint.database.store import Store
from neurojoint.errors import NeurojointError
from neurojoint.upkeep.garbage import store_to_oneself


def recorded_location(connection: Connection) -> str:
    """Where those who set no store of their own look for it."""
    return metadata.read(connection).get("store") or str(connection.settings.home / "store")


def record_location(connection: Connection, location: str, on_wait: Callable[[], None]) -> None:
    """The files must be there already. An old place that remains is closed to further writes."""
    roles.require_role(connection, roles.ADMIN, "change the store")
    database_id = connection.store.database_id
    with store_to_oneself(connection, on_wait):
        old, new = Store(recorded_location(connection), database_id), Store(location, database_id)
        if not new.is_present():
            raise NeurojointError(
                f"{location}: this database's arrays are not there. Copy or move the folder "
                f"{old.location}/{database_id} into it first."
            )
        if old.location != new.location and ownership.is_owner(connection, old):
            _hand_over(connection, old, new)
        metadata.write(connection, store=location)


def _hand_over(connection: Connection, old: Store, new: Store) -> None:
    if not ownership.has_moved(new):
        ownership.require_owner(connection, new, record=False)
    # Closed before the comparison, so that no write slips in after it.
    ownership.retire(old, new.location)
    try:
        if lacking := _files(old) - _files(new):
            raise NeurojointError(
                f"{new.location}: {len(lacking):,} of the store's files are missing or incomplete there, "
                f"such as {min(lacking)[0]}. Copy them from {old.location}, then try again."
            )
        ownership.claim(connection, new)  # which reopens the old one if both are one folder
    except BaseException:
        ownership.claim(connection, old)
        raise


def _files(store: Store) -> set[tuple[str, int]]:
    """A <filepath> may be anywhere in the store."""
    found = {(file.path.lstrip("/"), file.size) for file in storefiles.list_files(store, "")}
    return {
        (path, size) for path, size in found if not (path.startswith("neurojoint-") or path.endswith("/"))
    }
