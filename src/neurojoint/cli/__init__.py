"""The command line. A command's module imports nothing heavy until the command runs. Private."""

import gc
import io
import logging
import os
import sys
import warnings
from typing import Annotated

import typer

from neurojoint._version import __version__
from neurojoint.cli import (
    annotate,
    convert,
    db,
    delete,
    demo,
    export,
    ingest,
    params,
    plot,
    populate,
    query,
    serve,
    store,
    upkeep,
    user,
    vocabulary,
)
from neurojoint.cli.output import say
from neurojoint.errors import NeurojointError, UsageError, one_line

# Each module has `register(app)`. --help lists the commands in this order.
_COMMAND_MODULES = (
    demo,
    ingest,
    annotate,
    populate,
    query,
    vocabulary,
    plot,
    serve,
    params,
    convert,
    export,
    delete,
    user,
    upkeep,
    store,
    db,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"neurojoint {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    debug: Annotated[
        bool, typer.Option("--debug", help="Show tracebacks. Allowed anywhere in a command.")
    ] = False,
) -> None:
    """One database for a lab's recordings, whatever format they are in.

    Example: neurojoint ingest /data/rat7 && neurojoint populate && neurojoint query Unit
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for module in _COMMAND_MODULES:
        module.register(app)
    return app


def run(arguments: list[str]) -> int:
    """Runs one command and returns its exit status."""
    debug = "--debug" in arguments
    try:
        build_app()([argument for argument in arguments if argument != "--debug"], prog_name="neurojoint")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except Exception as error:
        if debug:
            raise
        known = isinstance(error, NeurojointError)
        say(
            "Error: "
            + one_line(str(error) if known else f"{type(error).__name__}: {error} (--debug shows where)")
        )
        return 2 if isinstance(error, UsageError) else 1
    return 0


def main() -> None:
    # A datajoint.json in the working folder belongs to some other pipeline.
    os.environ.setdefault("DJ_IGNORE_CONFIG_FILE", "true")
    os.environ.setdefault("DJ_LOG_LEVEL", "WARNING")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names with accents, in an ASCII locale
    if "--debug" in sys.argv:
        logging.basicConfig()
        logging.getLogger("neurojoint").setLevel(logging.DEBUG)
    else:
        warnings.simplefilter("ignore")
    # Imports make many objects that all live on; collecting among them, at the exit too, only costs time.
    gc.set_threshold(10_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
