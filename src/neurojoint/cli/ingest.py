"""`neurojoint ingest`"""

from __future__ import annotations

import dataclasses
import json
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.arguments import AsJson, assignments
from neurojoint.cli.output import count, print_json, printable, progress, say
from neurojoint.database.stopping import Stopped, stop_on_signals
from neurojoint.errors import UsageError

if TYPE_CHECKING:
    from neurojoint.errors import InputError
    from neurojoint.ingest.discovery import Found
    from neurojoint.ingest.report import IngestReport

_SET_HELP = (
    "What the files do not say, as KEY=VALUE; repeatable. Keys: date, species, sex, age, time_unit, "
    "n_channels, sampling_rate, lfp_rate, sample_type, uv_per_unit, cm_per_unit, frame_rate, spike_series."
)
_NOTES_SHOWN = 5


def register(app: typer.Typer) -> None:
    app.command()(ingest)


def ingest(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", readable=False, help="Folders or files.")],
    subject: Annotated[str | None, typer.Option(help="The subject, whatever the files say.")] = None,
    session: Annotated[str | None, typer.Option(help="The session's name, for a single session.")] = None,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)] = None,
    format: Annotated[str | None, typer.Option(help="Look for this format only.")] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite a session that has other content.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read and check, but store nothing.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep storing new sessions until stopped.")] = False,
    settle: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="For --watch: how long files must stay unchanged.")
    ] = 10,
    as_json: AsJson = False,
) -> None:
    """Find sessions at any depth and store them.

    Each session is stored whole or not at all, and repeating the command is safe.

    Example: neurojoint ingest /data/rat7 --subject rat7 --set cm_per_unit=0.25
    """
    from neurojoint.ingest.discovery import find_sessions
    from neurojoint.ingest.options import parse_options

    flags = parse_options(assignments(settings or [])) | parse_options(
        {"subject": subject, "session": session}
    )
    if watch:
        if dry_run or session is not None:
            raise UsageError("--watch goes with neither --dry-run nor --session. Leave one out.")
        with suppress(Stopped), stop_on_signals():
            _watch(paths, format, settle, flags, replace=replace, as_json=as_json)
        say("Stopped.")
        return
    reports = ingest_and_tell(
        find_sessions(paths, format), flags, replace=replace, dry_run=dry_run, quiet=as_json
    )
    if as_json:
        print_json([dataclasses.asdict(report) for report in reports])
    tally = ", ".join(
        f"{number} {status}" for status, number in Counter(report.status for report in reports).items()
    )
    say(f"Dry run, nothing stored. Would be: {tally}." if dry_run else f"{tally}.")
    if any(report.status == "failed" for report in reports):
        raise typer.Exit(1)


def _watch(
    paths: list[Path],
    format: str | None,
    settle: float,
    flags: dict[str, Any],
    *,
    replace: bool,
    as_json: bool,
) -> None:
    from neurojoint.ingest.watch import Watcher, ingest_as_they_come

    watcher = Watcher(paths, format, settle)
    say(f"Watching for sessions whose files have not changed for {settle:g} s. Ctrl-C stops.")
    for report in ingest_as_they_come(watcher, flags, say, replace=replace):
        if report.status == "failed":
            say(f"Error: {report.error}")
        if as_json:
            print(json.dumps(dataclasses.asdict(report)), flush=True)
        elif report.status != "failed":
            _tell(report)


def ingest_and_tell(
    found: list[Found | InputError],
    flags: dict[str, Any],
    *,
    replace: bool = False,
    dry_run: bool = False,
    quiet: bool = False,
) -> list[IngestReport]:
    from neurojoint.ingest.run import ingest_found

    reports = []
    with progress("Ingesting", len(found)) as update:
        for report in ingest_found(found, flags, replace=replace, dry_run=dry_run):
            reports.append(report)
            if report.status == "failed":
                say(f"Error: {report.error}")
            elif not quiet:
                _tell(report)
            update(advance=1)
    return reports


def describe(report: IngestReport) -> str:
    totals = {name.removesuffix("s").replace("roi", "ROI"): number for name, number in report.counts.items()}
    totals["event"] = sum(report.events.values())
    held = (
        ", ".join(count(number, noun) for noun, number in totals.items() if number)
        or "no units, trials or events"
    )
    return f"{report.status:9}  {report.subject}/{report.session} ({report.format}): {held}"


def _tell(report: IngestReport) -> None:
    print(printable(describe(report)), flush=True)
    if report.status != "unchanged":
        for note in report.notes[:_NOTES_SHOWN]:
            say(f"  note: {note}")
        if len(report.notes) > _NOTES_SHOWN:
            say(f"  and {len(report.notes) - _NOTES_SHOWN} more, which `neurojoint show` lists")
