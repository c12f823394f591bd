"""The three roles, and which of them the server gives the account at work."""

import hashlib
import re

from neurojoint.database import layout
from neurojoint.database.connection import Connection
from neurojoint.database.layout import TableName
from neurojoint.errors import NeurojointError

READER, MEMBER, ADMIN = ROLES = ("reader", "member", "admin")
_MAX_SCHEMA_NAME = 63


def own_role(connection: Connection) -> str:
    """Judged by what the server allows, so the account that set the database up is an admin too."""
    if layout.may(connection, "DELETE", TableName(connection.schema_name("meta"), "fact")):
        return ADMIN
    subjects = TableName(connection.schema_name("session"), "subject")
    return MEMBER if layout.may(connection, "DELETE", subjects) else READER


def require_role(connection: Connection, needed: str, action: str) -> str:
    role = own_role(connection)
    if ROLES.index(role) < ROLES.index(needed):
        raise NeurojointError(
            f"The account {connection.login_name()} is a {role} here, and it takes "
            f"{'an admin' if needed == ADMIN else 'a member'} to {action}. Ask an admin."
        )
    return role


def user_schema_name(connection: Connection, user: str) -> str:
    start = connection.schema_name("user_")
    if re.fullmatch(r"[a-z0-9_]+", user) and len(start + user) <= _MAX_SCHEMA_NAME:
        return start + user
    # The hash keeps apart names that differ only in what a schema's name cannot hold.
    plain = (start + re.sub(r"[^a-z0-9]", "_", user.lower()))[: _MAX_SCHEMA_NAME - 7]
    return f"{plain}_{hashlib.sha256(user.encode()).hexdigest()[:6]}"


def refuse_nested_prefix(connection: Connection) -> None:
    """A lab's users are given every schema that starts with PREFIX_user_, so no other lab's may."""
    own = connection.schema_name("")
    for schema in layout.schemas(connection):
        other = schema.removesuffix("meta")
        if schema.endswith("_meta") and (own.startswith(f"{other}user_") or other.startswith(f"{own}user_")):
            raise NeurojointError(
                f"The prefixes {own[:-1]} and {other[:-1]} cannot share a server: one lab's schemas would "
                "pass for those of the other's members. Set NEUROJOINT_PREFIX to another prefix."
            )


def is_user_schema(connection: Connection, schema: str) -> bool:
    return schema.startswith(connection.schema_name("user_"))
