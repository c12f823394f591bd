"""`neurojoint check` and `gc`"""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated

import typer

from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import count, print_json, printable, progress, say


def register(app: typer.Typer) -> None:
    app.command()(check)
    app.command()(gc)


def say_waiting() -> None:
    say("Waiting for another backup, restore or gc to end.")


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"


def check(
    quick: Annotated[bool, typer.Option("--quick", help="Compare sizes, but read no contents.")] = False,
    as_json: AsJson = False,
) -> None:
    """Find missing or changed arrays and raw files, and tables that differ from their definitions.

    Exits with 1 if it finds any.

    Example: neurojoint check --json
    """
    from neurojoint.schemas import activation
    from neurojoint.upkeep import checking

    with progress("Checking", None) as update:
        report = checking.check(activation.connect(), quick=quick, on_progress=update)
    if as_json:
        print_json({"ok": not report.findings, **asdict(report)})
    else:
        for finding in report.findings:
            row = "".join(f" {name}={value}" for name, value in (finding.key or {}).items())
            path = f": {finding.path}" if finding.path else ""
            print(printable(f"{finding.table}{row}: {finding.message}{path}"))
        for note in report.notes:
            say(note)
    checked = f"Checked the tables, {count(report.arrays, 'array')} and {count(report.files, 'file')}"
    if not report.findings:
        say(f"{checked}: no problems.")
        return
    say(
        f"{checked}: {count(len(report.findings), 'problem')}. Put back what was changed, or delete the "
        "session or result and make it again."
    )
    raise typer.Exit(1)


def gc(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say how much would go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Free the array files that no row refers to. It is safe while others work.

    Example: neurojoint gc --dry-run
    """
    from neurojoint.schemas import activation
    from neurojoint.upkeep.garbage import collect_garbage

    freed = collect_garbage(activation.connect(), dry_run=dry_run, on_wait=say_waiting)
    if as_json:
        print_json(asdict(freed))
        return
    print(f"{'Would free' if dry_run else 'Freed'} {count(freed.files, 'file')}, {megabytes(freed.bytes)}.")
    if freed.kept:
        say(f"Kept {count(freed.kept, 'file')} that may still be in use.")
