"""`neurojoint delete`"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import count, print_json, printable, say
from neurojoint.errors import NeurojointError, UsageError, unknown_name

if TYPE_CHECKING:
    from neurojoint.lab.removal import Preview, Removal


def register(app: typer.Typer) -> None:
    app.command()(delete)


def delete(
    sessions: Annotated[
        list[str] | None, typer.Argument(metavar="[SESSION]...", help="Names, or subject/session.")
    ] = None,
    subject: Annotated[
        str | None, typer.Option("--subject", help="Without SESSION: this subject and all its sessions.")
    ] = None,
    table: Annotated[
        str | None, typer.Option("--table", help="Delete only the results of this computed table.")
    ] = None,
    params: Annotated[str | None, typer.Option("--params", help="Only those of this parameter set.")] = None,
    remove_set: Annotated[bool, typer.Option("--remove-set", help="Delete the parameter set too.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Delete sessions, a subject or computed results, with all that depends on them.

    It shows what would go and whose it is, asks, and logs. Source files are never touched.

    Example: neurojoint delete rat7/day1
    """
    if not (sessions or subject is not None or table is not None):
        raise UsageError("Say what to delete: SESSION, --subject or --table.")
    if params is not None and table is None:
        raise UsageError("--params needs --table, which says whose parameter set it is.")
    if remove_set and (params is None or sessions or subject is not None):
        raise UsageError("--remove-set goes with --table and --params, and covers every session.")

    def show(preview: Preview) -> None:
        if as_json:
            print_json({"rows": preview.n_rows, **preview.details()})
        elif preview.tables:
            print(printable("\n".join(preview.lines())), flush=True)

    def confirm(preview: Preview) -> bool:
        show(preview)
        return yes or not preview.tables or _ask(preview)

    removal = _removal(sessions or [], subject, table, params, remove_set)
    if dry_run:
        show(preview := removal.preview())
        say(f"Would delete {count(preview.n_rows, 'row')}.")
    elif (deleted := removal.run(confirm)) is None:
        raise NeurojointError("Nothing was deleted. Answer yes, or pass --yes, to go ahead.")
    elif deleted.tables:
        say(f"Deleted {count(deleted.n_rows, 'row')}. `neurojoint gc` frees their arrays.")
    else:
        say("There is nothing to delete.")


def _ask(preview: Preview) -> bool:
    print(f"Delete {count(preview.n_rows, 'row')}? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _removal(
    sessions: list[str], subject: str | None, table: str | None, params: str | None, remove_set: bool
) -> Removal:
    from neurojoint.lab import activation
    from neurojoint.lab.removal import Removal
    from neurojoint.lab.summary import find_session
    from neurojoint.schemas import catalog
    from neurojoint.schemas.session import Session, Subject

    computed = None if table is None else catalog.find_table(table, catalog.computed_tables())
    activation.connect_existing()
    keys = [find_session(name, subject) for name in sessions]
    if subject is not None and not keys:
        keys = _existing(Subject, "subject", subject)
    named = ", ".join("/".join(key.values()) for key in keys)
    if computed is None:
        return Removal(Session if sessions else Subject, keys, named, "cascade")
    sets = computed.parameters.keys() if params is None else _existing(computed.parameters, "params", params)
    if remove_set:
        return Removal(computed.parameters, sets, f"{computed.parameters.__name__} {params}", "cascade")
    target = " ".join(filter(None, (computed.__name__, params, named and f"of {named}")))
    return Removal(computed, [key | one for key in keys or [{}] for one in sets], target, "cascade")


def _existing(table: Any, column: str, value: str) -> list[dict[str, Any]]:
    known = [key[column] for key in table.keys()]  # noqa: SIM118
    if value not in known:
        raise NeurojointError(str(unknown_name(column, value, known)))
    return [{column: value}]
