"""Who may see the pages: the name that they asked for, and their database account."""

import base64
import hmac
import ipaddress
import re
import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

from neurojoint.database.backends import DRIVER_ERRORS
from neurojoint.database.connection import Connection
from neurojoint.schemas import catalog

_HOST = re.compile(r"(?:\[(?P<bracketed>[0-9a-f:.]+)\]|(?P<name>[\w.-]+?)\.?)(:\d{1,5})?", re.ASCII)
_REMEMBERED_FOR = 60.0  # seconds; a removed account is shut out after this long


class Hosts:
    """The names that this server answers to. Refusing others keeps out a site that points its name here."""

    def __init__(self, listening_on: str, names: Sequence[str], *, loopback: bool) -> None:
        self._loopback = loopback
        own = [] if loopback else [socket.gethostname(), socket.getfqdn()]
        self._names = {_host_in(name) for name in ("localhost", listening_on, *own, *names)} - {""}

    def allow(self, header: str) -> bool:
        host = _host_in(header)
        try:
            return ipaddress.ip_address(host).is_loopback or not self._loopback or host in self._names
        except ValueError:
            return host in self._names


def _host_in(header: str) -> str:
    """Without the port; empty if it is no host name."""
    match = _HOST.fullmatch(header.lower())
    return match["bracketed"] or match["name"] if match else ""


class Logins:
    """The database server checks the password, and the account must be able to read this lab's tables."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._key = secrets.token_bytes(32)
        self._accepted: dict[bytes, float] = {}
        self._password_is_checked: set[str] = set()

    def remembers(self, header: str) -> bool:
        return self._accepted.get(self._digest(header), 0) > time.monotonic()

    def verify(self, header: str) -> bool:
        """`header` is that of HTTP Basic authentication. Raises if the database is down."""
        user, password = _credentials(header)
        # Given no user or no password, a driver takes those of whoever runs this server.
        if not (user and password) or "\0" in user + password:
            return False
        if not (self._may_read(user, password) and self._refuses_wrong_password(user)):
            self._connection.query("SELECT 1")
            return False
        now = time.monotonic()
        current = {digest: until for digest, until in list(self._accepted.items()) if until > now}
        self._accepted = current | {self._digest(header): now + _REMEMBERED_FOR}
        return True

    def _digest(self, header: str) -> bytes:
        return hmac.digest(self._key, header.encode(), "sha256")

    def _refuses_wrong_password(self, user: str) -> bool:
        """A server that trusts this machine lets any password through, which proves nothing."""
        if user not in self._password_is_checked and not self._may_read(user, secrets.token_urlsafe()):
            self._password_is_checked.add(user)
        return user in self._password_is_checked

    def _may_read(self, user: str, password: str) -> bool:
        address = replace(self._connection.address, user=user, password=password)
        tables = [
            table
            for name in ("session", "ephys", "imaging")
            for table in catalog.tables_in(catalog.SCHEMAS[name])
        ]
        with suppress(*DRIVER_ERRORS, OSError), closing(self._connection.backend.connect(address)) as link:
            for table in tables:
                link.cursor().execute(f"SELECT * FROM {table.full_table_name} WHERE 1 = 0")
            return True
        return False


def _credentials(header: str) -> tuple[str, str]:
    scheme, _, encoded = header.partition(" ")
    try:
        text = base64.b64decode(encoded.strip(), validate=True).decode() if scheme.lower() == "basic" else ""
    except ValueError:
        text = ""
    user, _, password = text.partition(":")
    return user, password
