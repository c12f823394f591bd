"""`neurojoint db`"""

import os
from typing import Annotated

import typer

from neurojoint.cli.output import say
from neurojoint.errors import UsageError


def stop() -> None:
    """Stop the embedded server. The next command starts it again.

    Example: neurojoint db stop
    """
    from neurojoint.database.embedded import EmbeddedServer
    from neurojoint.database.settings import home_folder

    stopped = EmbeddedServer(home_folder()).stop()
    say("Stopped the embedded database." if stopped else "The embedded database is not running.")


def unlock() -> None:
    """Declare that the embedded server of another host has ended.

    Only for a host that crashed or is gone: two servers on one folder destroy the data.

    Example: neurojoint db unlock
    """
    from neurojoint.database.embedded import EmbeddedServer
    from neurojoint.database.settings import home_folder

    EmbeddedServer(home_folder()).unlock()
    say("The next command starts the embedded database on this host.")


def shell(
    sql: Annotated[str | None, typer.Argument(metavar="[SQL]", help="Run this and exit.")] = None,
) -> None:
    """Open an SQL prompt on the embedded database.

    Example: neurojoint db shell 'SELECT region, count(*) FROM units GROUP BY region'
    """
    from neurojoint.database.embedded import program
    from neurojoint.database.settings import load_settings
    from neurojoint.lab import activation, views
    from neurojoint.schemas import catalog

    if server := load_settings().address:
        raise UsageError(
            f"The database is on {server}. Use that server's own client, such as psql or mariadb."
        )
    connection = activation.connect()
    address = connection.address
    environment = os.environ | {
        "PGHOST": address.host,
        "PGPORT": str(address.port),
        "PGUSER": address.user or "",
        "PGPASSWORD": address.password or "",
        "PGDATABASE": address.database or "",
        "PGOPTIONS": "-c search_path="
        + ",".join(map(connection.schema_name, (views.SUFFIX, *catalog.SCHEMAS))),
    }
    activation.disconnect()
    os.execve(program("psql"), ["psql", *(["--command", sql] if sql else [])], environment)
