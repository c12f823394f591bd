"""`neurojoint user`"""

import getpass
import os
import sys
from enum import StrEnum
from typing import Annotated

import typer

from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import print_json, print_table, say
from neurojoint.errors import UsageError

_PASSWORD_VARIABLE = "NEUROJOINT_NEW_PASSWORD"
UserName = Annotated[str, typer.Argument(metavar="NAME", help="The account on the database server.")]


class Role(StrEnum):
    reader = "reader"
    member = "member"
    admin = "admin"


def add(
    name: UserName,
    role: Annotated[Role, typer.Option("--role", help="Readers query; members also ingest and populate.")],
    password_stdin: Annotated[
        bool, typer.Option("--password-stdin", help="Read the password from standard input.")
    ] = False,
) -> None:
    """Add a user, or change their role or password.

    The password comes from --password-stdin or NEUROJOINT_NEW_PASSWORD; else a new account's is asked for.

    Example: neurojoint user add alice --role member
    """
    from neurojoint.database.roles import user_schema_name
    from neurojoint.lab import activation
    from neurojoint.upkeep.users import add_user

    password = _read_line() if password_stdin else os.environ.get(_PASSWORD_VARIABLE) or None
    connection = activation.connect()
    account, previous, password_set = add_user(connection, name, role.value, password, _ask_password)
    schema = f", with the schema {user_schema_name(connection, name)}" if role != Role.reader else ""
    state = "already" if previous == role else "now"
    say(f"{name} is {state} {'an' if role == Role.admin else 'a'} {role}{schema}.")
    if password_set and previous:
        say("The password has been set.")
    if not account.created_here:
        say("This account was on the server before: it keeps its password and any rights elsewhere.")
    _warn_if_blind()
    if connection.settings.address is None:
        say("Here accounts are only logins for `serve`. To share the database, set NEUROJOINT_URL.")


def _warn_if_blind() -> None:
    from neurojoint.lab import access, activation

    if access.grantor(activation.connect()).holdings() is None:
        say("This account cannot see grants made by hand. Have the server's administrator run `user list`.")


def _read_line() -> str:
    return sys.stdin.readline().rstrip("\r\n")


def _ask_password() -> str:
    if not sys.stdin.isatty():
        if password := _read_line():
            return password
        raise UsageError(f"A new account needs a password. Use --password-stdin or {_PASSWORD_VARIABLE}.")
    password = getpass.getpass("Password for the new account: ")
    if password != getpass.getpass("Once more: "):
        raise UsageError("The two passwords differ. Try again.")
    return password


def list_users(as_json: AsJson = False) -> None:
    """List the accounts to which the server gives rights in this lab, and their roles.

    Example: neurojoint user list
    """
    from neurojoint.lab import activation
    from neurojoint.upkeep import users

    rows: list[dict[str, str | None]] = []
    notes: list[str] = []
    with activation.unless_new(say):
        rows, notes = users.list_users(activation.connect_existing())
    if as_json:
        print_json(rows)
    else:
        print_table(("name", "role", "added_by", "added_at"), rows)
    for note in notes:
        say(note)


def remove(name: UserName) -> None:
    """Take away a user's rights in this lab. Their sessions and tables stay.

    Example: neurojoint user remove alice
    """
    from neurojoint.lab import activation
    from neurojoint.upkeep.users import remove_user

    if remove_user(activation.connect_existing(), name):
        say(f"Removed {name}.")
    else:
        say(f"{name} has no rights in this lab now. The account stays, as it may be in use elsewhere.")
    _warn_if_blind()
