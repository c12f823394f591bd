"""`neurojoint serve`"""

from __future__ import annotations

import importlib.util
import ipaddress
import socket
from contextlib import suppress
from typing import Annotated

import typer

from neurojoint.cli.output import say
from neurojoint.errors import NeurojointError

_EXTRA = ("fastapi", "jinja2", "uvicorn")


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Beyond this machine, visitors must log in.")
    ] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Another name that visitors use, such as a proxy's; they must log in."
        ),
    ] = None,
) -> None:
    """Serve read-only web pages of the database, until Ctrl-C.

    Example: neurojoint serve --port 8000
    """
    if lacking := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise NeurojointError(
            f"The web pages need {', '.join(lacking)}. Install the extra named web: "
            "pip install '.[web]' in neurojoint's source folder."
        )
    with _listen(host, port) as listener:
        _serve(listener, host, allow_host or [])


def _listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(
            host.strip("[]") or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4 first
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (")[0]
        raise NeurojointError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another --port or --host."
        ) from error


def _serve(listener: socket.socket, host: str, names: list[str]) -> None:
    import uvicorn

    from neurojoint.schemas import activation
    from neurojoint.web.app import create_app
    from neurojoint.web.guard import Hosts

    # What was bound decides, not what was typed: a name can stand for any address.
    bound, port = ipaddress.ip_address(listener.getsockname()[0].partition("%")[0]), listener.getsockname()[1]
    login = bool(names) or not bound.is_loopback
    app = create_app(activation.connect(), Hosts(host, names, loopback=bound.is_loopback), login=login)
    shown = socket.gethostname() if bound.is_unspecified else f"[{bound}]" if bound.version == 6 else bound
    print(f"http://{shown}:{port}", flush=True)
    if login:
        say("Visitors log in with a database account; `neurojoint user add NAME --role reader` makes one.")
        say("Passwords travel unencrypted unless a proxy with TLS stands in front.")
    say("Serving the pages at that address. Ctrl-C stops.")
    settings = uvicorn.Config(
        app,
        log_level="warning",
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_graceful_shutdown=5,
    )
    with suppress(KeyboardInterrupt):
        uvicorn.Server(settings).run([listener])
