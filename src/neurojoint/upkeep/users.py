"""Adds and removes the people of a lab."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neurojoint.database import accounts, grants, roles
from neurojoint.database.accounts import Account, Grantor
from neurojoint.database.connection import DATABASE_ERRORS, Connection
from neurojoint.errors import NeurojointError, UsageError, one_line, unknown_name
from neurojoint.schemas import access

_NAME = re.compile(r"\w[\w.'-]{0,31}", re.ASCII)


def add_user(
    connection: Connection, name: str, role: str, password: str | None, ask: Callable[[], str]
) -> tuple[Account, str | None, bool]:
    """Gives the account, the role it had before, and whether its password was set.

    `ask` supplies the password of a new account if none is given. It is called before anything is locked.
    """
    if not _NAME.fullmatch(name):
        raise UsageError(f"{name!r} cannot name a user. Use up to 32 of A-Z, a-z, 0-9 and _ . ' -.")
    _refuse_own_account(connection, name)
    with _managing(connection, name) as server:
        is_new = not server.exists(name)
    if is_new and password is None:
        password = ask()
    if password is not None and not (password and password.isprintable()):
        raise UsageError("The password is empty or holds control characters. Choose another.")
    with _managing(connection, name) as server:
        is_new, before = not server.exists(name), accounts.accounts(connection).get(name)
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        created_here = is_new or bool(before and before.created_here)
        account = Account(name, role, created_here, connection.login_name(), now)
        previous = before.role if before and not is_new else None
        if created_here and password:
            server.set_password(name, password, create=is_new)
        elif is_new:
            raise NeurojointError(f"The account {name} was removed just now. Try again.")
        if previous is None:
            # Listed first, so that `user remove` can clean up after a run that MySQL left halfway.
            accounts.record(connection, account)
        server.give_role(name, role, previous)
        accounts.record(connection, account)
    return account, previous, bool(created_here and password)


def remove_user(connection: Connection, name: str) -> bool:
    """Takes the user's rights in this lab. True if the account is gone from the server too."""
    _refuse_own_account(connection, name)
    with _managing(connection, name) as server:
        known = accounts.accounts(connection)
        if name not in known:
            raise NeurojointError(str(unknown_name("user", name, known)))
        is_gone = not server.exists(name)
        if not is_gone:
            server.take_role(name, known[name].role)
            is_gone = known[name].created_here and server.drop_unless_needed(name)
        accounts.forget(connection, name)
    return is_gone


def _refuse_own_account(connection: Connection, name: str) -> None:
    roles.require_role(connection, roles.ADMIN, "manage users")
    if name == connection.address.user:
        raise UsageError(f"{name} is the account that you are using. Have another admin change it.")


@contextmanager
def _managing(connection: Connection, name: str) -> Iterator[Grantor]:
    try:
        with connection.lock("users"), grants.as_one_change(connection):
            yield access.grantor(connection)
    except DATABASE_ERRORS as error:
        cause = one_line(" ".join(map(str, error.args[:2])))[:300]
        raise NeurojointError(
            f"The server refused to change {name} ({cause}). Use the account of the server's administrator."
        ) from error
