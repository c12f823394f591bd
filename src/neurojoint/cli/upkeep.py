"""`neurojoint check`, `gc`, `backup`, `restore` and `migrate`"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import count, print_json, printable, progress, say
from neurojoint.cli.populate import outdated_lines
from neurojoint.errors import UsageError

if TYPE_CHECKING:
    from neurojoint.database.connection import Connection
    from neurojoint.upkeep.backup import Contents

LeaveOut = Annotated[
    list[str] | None,
    typer.Option("--leave-out", metavar="SCHEMA[.TABLE]", help="Skip these tables of a member. Repeatable."),
]


def check(
    quick: Annotated[bool, typer.Option("--quick", help="Compare sizes, but read no contents.")] = False,
    as_json: AsJson = False,
) -> None:
    """Find missing or changed arrays and raw files, and tables that differ from their definitions.

    Exits with 1 if it finds any.

    Example: neurojoint check --json
    """
    from neurojoint.lab import activation
    from neurojoint.upkeep import checking

    with progress("Checking", None) as update:
        report = checking.check(activation.connect_existing(), quick=quick, on_progress=update)
    if as_json:
        print_json({"ok": not report.findings, **asdict(report)})
    else:
        for finding in report.findings:
            row = "".join(f" {name}={value}" for name, value in (finding.key or {}).items())
            path = f": {finding.path}" if finding.path else ""
            print(printable(f"{finding.table}{row}: {finding.message}{path}"))
        for file in report.offline:
            print(
                printable(
                    f"{file['key']['subject']}/{file['key']['session']}: the raw file is offline: "
                    f"{file['path']}"
                )
            )
        for note in report.notes:
            say(note)
    checked = f"Checked the tables, {count(report.arrays, 'array')} and {count(report.files, 'file')}"
    if not report.findings:
        say(f"{checked}: no problems.")
        return
    say(
        f"{checked}: {count(len(report.findings), 'problem')}. Put back what was changed; ingesting a "
        "session again mends its arrays."
    )
    raise typer.Exit(1)


def gc(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say how much would go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Free the array files that no row refers to. It is safe while others work.

    Example: neurojoint gc --dry-run
    """
    from neurojoint.lab import activation
    from neurojoint.upkeep.garbage import collect_garbage

    freed = collect_garbage(activation.connect_existing(), dry_run=dry_run, on_wait=_say_waiting)
    if as_json:
        print_json(asdict(freed))
        return
    print(f"{'Would free' if dry_run else 'Freed'} {count(freed.files, 'file')}, {_megabytes(freed.bytes)}.")
    if freed.kept:
        say(f"Kept {count(freed.kept, 'file')} that may still be in use.")


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The ZIP file to write.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="With --overwrite: even if FILE holds what this database lacks.")
    ] = False,
    leave_out: LeaveOut = None,
) -> None:
    """Write the rows and the arrays to one file, members' own tables too. Others may go on working.

    Raw data and accounts are not in it. Exits with 1 if part of a member's table could not be saved.

    Example: neurojoint backup lab.zip
    """
    from neurojoint.upkeep.backup import back_up

    with progress("Copying arrays", None) as update:
        contents = back_up(
            _open_any_version(),
            file,
            overwrite=overwrite,
            force=force,
            leave_out=leave_out or (),
            on_wait=_say_waiting,
            on_progress=update,
        )
    say(f"Wrote {_described(contents)} to {file} ({_megabytes(file.stat().st_size)}).")
    _say_what_is_missing(contents)
    if contents.gaps:
        say("Mend these, or save them another way and name each with --leave-out.")
        raise typer.Exit(1)


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A backup.")],
    leave_out: LeaveOut = None,
    owner: Annotated[
        list[str] | None,
        typer.Option(
            "--owner", metavar="OLD=NEW", help="Give a member's tables to another name. Repeatable."
        ),
    ] = None,
) -> None:
    """Fill an empty database, on either backend, from a backup.

    Example: NEUROJOINT_URL=mysql://root@lab-server neurojoint restore lab.zip
    """
    from neurojoint.lab import activation
    from neurojoint.upkeep import archive
    from neurojoint.upkeep import restore as restoring

    owners = dict(pair.partition("=")[::2] for pair in owner or ())
    if not all(owners.values()):
        raise UsageError("--owner takes two names. Write it as OLD=NEW.")
    with archive.reading(file) as zipped:  # first, so that a wrong path sets up no database
        archive.read_manifest(zipped)
    with progress("Copying arrays", None) as update:
        contents = restoring.restore(
            activation.connect(),
            file,
            leave_out=leave_out or (),
            owners=owners,
            on_wait=_say_waiting,
            on_progress=update,
        )
    say(f"Restored {_described(contents)}.")
    if schemas := sorted({name.partition(".")[0] for name in contents.own_tables}):
        say(f"Members' tables are in {', '.join(schemas)}.")
    _say_what_is_missing(contents)
    _tell_outdated()
    if contents.gaps:
        raise typer.Exit(1)


def migrate(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only list the migrations that are due.")
    ] = False,
) -> None:
    """Bring the database to this neurojoint's format version. If it is interrupted, run it again.

    Example: neurojoint backup before.zip && neurojoint migrate
    """
    from neurojoint.database import metadata
    from neurojoint.upkeep import migrating

    if dry_run:
        connection = _open_any_version()
    else:
        connection = _open_any_version(create=True)
        migrating.migrate(connection, lambda due: say(f"Migrating to version {due.version}: {due.summary}"))
        _tell_outdated()
    for due in migrating.pending(connection):
        print(f"{due.version}: {due.summary}")
    say(f"The database has format version {metadata.read(connection)['format_version']}.")


def _tell_outdated() -> None:
    from neurojoint.lab import defaults
    from neurojoint.populate.status import outdated_entries

    for line in (lines := outdated_lines(outdated_entries())):
        say(f"Outdated: {line}")
    if lines:
        say("These results stay as they are until you run `neurojoint populate --renew`.")
    for note in defaults.notes():
        say(note)


def _open_any_version(*, create: bool = False) -> Connection:
    from neurojoint.database.settings import load_settings
    from neurojoint.lab import activation

    return activation.open_database(load_settings(), check_version=False, create=create)


def _described(contents: Contents) -> str:
    rows, arrays = count(contents.rows, "row"), count(contents.arrays, "array")
    own = f" and {count(len(contents.own_tables), 'table')} of members" if contents.own_tables else ""
    return f"{count(contents.sessions, 'session')}{own} ({rows}, {arrays})"


def _say_what_is_missing(contents: Contents) -> None:
    lists = {
        "These tables are NOT in the backup": contents.left_out,
        "The backup lacks files of": [name for name in contents.incomplete if name not in contents.left_out],
        "These tables were NOT restored": contents.skipped,
    }
    for title, names in lists.items():
        if names:
            say(printable(f"{title}: {', '.join(names)}."))
    for table, gap in contents.gaps.items():
        say(printable(f"{table}: {gap}."))


def _say_waiting() -> None:
    say("Waiting for another backup, restore or gc to end.")


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
