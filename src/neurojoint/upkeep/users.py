"""Lists, adds and removes the people of a lab."""

import datetime
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neurojoint.database import accounts, grants, roles
from neurojoint.database.accounts import Account, Grantor, Standing
from neurojoint.database.connection import DATABASE_ERRORS, Connection
from neurojoint.errors import NeurojointError, UsageError, one_line, unknown_name
from neurojoint.fileio.common import listed
from neurojoint.lab import access

_NAME = re.compile(r"\w[\w.'-]{0,31}", re.ASCII)


def list_users(connection: Connection) -> tuple[list[dict[str, str | None]], list[str]]:
    """A row for each account that has rights in this lab, and notes on what a role's name does not tell."""
    server, recorded = access.grantor(connection), accounts.accounts(connection)
    notes = []
    if (holdings := server.holdings()) is None:
        found = {name: account.role for name, account in recorded.items()}
        found[connection.login_name()] = roles.own_role(connection)
        notes.append(
            "This account cannot see the server's grants to others. Apart from its own row, this is only "
            "what `user add` recorded: accounts may be missing, and roles may differ. Ask an admin, or the "
            "server's administrator."
        )
    else:
        found = {}
        unlisted = (holdings.administrators & holdings.grants.keys()) - recorded.keys()
        for name in sorted((holdings.grants.keys() | recorded.keys()) - unlisted):
            if standing := server.standing(name, holdings):
                found[name] = standing.role
                for what, some in (("also has", standing.extra), ("lacks", standing.missing)):
                    if rights := listed(some, 3):
                        notes.append(f"{name} is not exactly {_a(standing.role)}, and {what} {rights}.")
            else:
                notes.append(f"{name} was added, but has no rights now. Run `user add` or `user remove`.")
        if unlisted and connection.settings.address:
            notes.append(f"Not listed are the server's own administrators: {', '.join(sorted(unlisted))}.")
    rows = [
        {"name": name, "role": role}
        | {column: getattr(recorded.get(name), column, None) for column in ("added_by", "added_at")}
        for name, role in sorted(found.items())
    ]
    return rows, notes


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
        had = _standing(server, name)
        if previous is None:
            # Listed first, so that `user remove` can clean up after a run that MySQL left halfway.
            accounts.record(connection, account)
        server.set_role(name, role, previous)
        accounts.record(connection, account)
        has = _standing(server, name)
    if has and (has.role != role or has.extra):
        raise _left_over(name, f"is more than {_a(role)}", has)
    return account, had.role if had and not is_new else previous, bool(created_here and password)


def remove_user(connection: Connection, name: str) -> bool:
    """Takes the user's rights in this lab. True if the account is gone from the server too."""
    _refuse_own_account(connection, name)
    with _managing(connection, name) as server:
        recorded, holdings = accounts.accounts(connection), server.holdings()
        account, is_gone = recorded.get(name), not server.exists(name)
        holders = holdings.grants if holdings else {}
        if holdings and name in holdings.administrators and not account:
            raise NeurojointError(f"{name} administers the server, and no role of this lab limits it.")
        if not (account or name in holders or (holdings is None and not is_gone)):
            raise NeurojointError(str(unknown_name("user", name, {*recorded, *holders})))
        if not is_gone or name in holders:  # on MariaDB, an account may be for one host only
            server.set_role(name, None, account.role if account else None)
        if account and account.created_here and not is_gone:
            is_gone = server.drop_unless_needed(name)
        if not (has := _standing(server, name)):
            accounts.forget(connection, name)
    if has:
        raise _left_over(name, "still has rights in this lab", has)
    return is_gone and account is not None


def _standing(server: Grantor, name: str) -> Standing | None:
    holdings = server.holdings()
    return server.standing(name, holdings) if holdings else None


def _left_over(name: str, problem: str, has: Standing) -> NeurojointError:
    rights = listed(has.extra, 3) if has.extra else f"rights of {_a(has.role)}"
    return NeurojointError(
        f"{name} {problem} ({rights}), through a grant that reaches beyond this lab or that this account "
        "may not take back. Have the server's administrator revoke it, and run the command again."
    )


def _a(role: str) -> str:
    return f"{'an' if role == roles.ADMIN else 'a'} {role}"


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
