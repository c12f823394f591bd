"""`neurojoint delete`"""

from __future__ import annotations

import functools
import os
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.annotate import dropped_results
from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import count, print_json, printable, say
from neurojoint.errors import NeurojointError, UsageError, unknown_name

if TYPE_CHECKING:
    from neurojoint.lab.removal import Preview, Removal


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
    source: Annotated[
        str | None, typer.Option("--source", help="Only this source of the session: its number or its path.")
    ] = None,
    drop_corrections: Annotated[
        bool, typer.Option("--drop-corrections", help="With --source: give up those of its rows.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Delete sessions, a subject, a source or computed results, with all that depends on them.

    It shows what would go and whose it is, asks, and logs. Source files are never touched.

    Example: neurojoint delete rat7/day1
    """
    if not (sessions or subject is not None or table is not None):
        raise UsageError("Say what to delete: SESSION, --subject or --table.")
    if params is not None and table is None:
        raise UsageError("--params needs --table, which says whose parameter set it is.")
    if remove_set and (params is None or sessions or subject is not None):
        raise UsageError("--remove-set goes with --table and --params, and covers every session.")

    if source is not None:
        if not sessions or len(sessions) > 1 or table is not None:
            raise UsageError("--source goes with one SESSION, and without --table.")
        _remove_source(
            sessions[0], subject, source, drop_corrections, yes=yes, dry_run=dry_run, as_json=as_json
        )
        return

    def show(preview: Preview) -> None:
        if as_json:
            print_json({"rows": preview.n_rows, **preview.details()})
        elif preview.tables:
            print(printable("\n".join(preview.lines())), flush=True)

    def confirm(preview: Preview) -> bool:
        show(preview)
        return yes or not preview.tables or _ask(count(preview.n_rows, "row"))

    from neurojoint.lab.activation import NoDatabase

    try:
        removal = _removal(sessions or [], subject, table, params, remove_set)
    except NoDatabase as error:
        if not error.is_new or sessions or subject is not None or params not in (None, "default"):
            raise
        say(f"{error} There is nothing to delete.")
        if as_json:
            print_json({"rows": 0, "tables": [], "sessions": []})
        return
    if dry_run:
        show(preview := removal.preview())
        say(f"Would delete {count(preview.n_rows, 'row')}.")
    elif (deleted := removal.run(confirm)) is None:
        raise NeurojointError("Nothing was deleted. Answer yes, or pass --yes, to go ahead.")
    elif deleted.tables:
        say(f"Deleted {count(deleted.n_rows, 'row')}. `neurojoint gc` frees their arrays.")
    else:
        say("There is nothing to delete.")


def _ask(what: str) -> bool:
    print(f"Delete {what}? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _remove_source(
    session: str,
    subject: str | None,
    source: str,
    drop_corrections: bool,
    *,
    yes: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    from neurojoint.lab import activation, summary, updating

    activation.connect_existing()
    key = summary.find_session(session, subject)
    source = os.path.abspath(source) if "/" in source else source
    remove = functools.partial(updating.remove_source, key, source, drop_corrections=drop_corrections)
    revision, outcome = remove(dry_run=dry_run or not yes)
    if as_json:
        print_json(
            {"changes": revision.changes(), "results_dropped": outcome.dropped, "notes": outcome.notes}
        )
    else:
        results = [dropped_results(outcome.dropped, dry_run=dry_run or not yes)] * bool(outcome.dropped)
        print(printable("\n".join([*revision.changes(), *results, *outcome.notes])), flush=True)
    if not (dry_run or yes):
        if not _ask("this source"):
            raise NeurojointError("Nothing was deleted. Answer yes, or pass --yes, to go ahead.")
        remove(version=revision.stored.row["ingest_id"])
    say(f"{'Would remove' if dry_run else 'Removed'} {revision.stored.sources[revision.number]['location']}.")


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
