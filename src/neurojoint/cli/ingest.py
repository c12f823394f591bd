"""`neurojoint ingest`"""

from __future__ import annotations

import dataclasses
import json
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.annotate import dropped_results
from neurojoint.cli.arguments import AsJson, assignments
from neurojoint.cli.output import count, print_json, printable, progress, say
from neurojoint.database.stopping import Stopped, stop_on_signals
from neurojoint.errors import UsageError
from neurojoint.fileio.progress import listening

if TYPE_CHECKING:
    from neurojoint.ingest.report import IngestReport

_SET_HELP = (
    "What the files do not say, as KEY=VALUE; repeatable. Keys: date, species, sex, age, time_unit, "
    "n_channels, sampling_rate, lfp_rate, sample_type, uv_per_unit, cm_per_unit, frame_rate, spike_series, "
    "unit_labels, sorting, parent_sorting, sync_jitter; for video body_part, individual, min_confidence, "
    "frame_times, frame_pulses, first_pulse; and for tables name, sheet, encoding, decimal. "
    "They are remembered; KEY= forgets one."
)
_NOTES_SHOWN = 5


def ingest(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", readable=False, help="Folders or files.")],
    subject: Annotated[str | None, typer.Option(help="The subject, whatever the files say.")] = None,
    session: Annotated[str | None, typer.Option(help="The session's name, for a single session.")] = None,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)] = None,
    format: Annotated[str | None, typer.Option(help="Look for this format only.")] = None,
    into: Annotated[
        str | None, typer.Option(metavar="SESSION", help="Add the files to this stored session.")
    ] = None,
    offset: Annotated[
        str | None, typer.Option(metavar="SECONDS", help="Added to the source's times.")
    ] = None,
    sync: Annotated[
        str | None,
        typer.Option(metavar="THEIRS=OURS", help="Fit its clock: event types with the same pulses."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(help="What a table holds: trials, events, states, epochs, invalid, position, signals."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HEADER", help="Which column of a table is start, stop, x...; repeatable."),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite stored values that the files now give differently.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read and check, but store nothing.")] = False,
    drop_corrections: Annotated[
        bool, typer.Option("--drop-corrections", help="Give up those that cannot be carried over.")
    ] = False,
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
    from neurojoint.ingest.options import parse_options
    from neurojoint.ingest.run import find_sources, ingest_found

    flags = parse_options(assignments(settings or [])) | parse_options(
        {"subject": subject, "session": session, "offset": offset, "sync": sync, "kind": kind}
        | {"columns": assignments(column) if column else None}
    )
    if into is not None and session is not None:
        raise UsageError("--into names the session already. Leave out --session.")
    if watch:
        if dry_run or session is not None:
            raise UsageError("--watch goes with neither --dry-run nor --session. Leave one out.")
        if into is not None or drop_corrections:
            raise UsageError("--watch goes with neither --into nor --drop-corrections. Leave one out.")
        with suppress(Stopped), stop_on_signals():
            _watch(paths, format, settle, flags, replace=replace, as_json=as_json)
        say("Stopped.")
        return
    reports = []
    found = find_sources(paths, format, into, subject)
    with progress("Ingesting", len(found)) as update, listening(partial(_show_reading, update)):
        for report in ingest_found(
            found, flags, replace=replace, dry_run=dry_run, drop_corrections=drop_corrections
        ):
            reports.append(report)
            if report.status == "failed":
                say(f"Error: {report.error}")
            elif not as_json:
                _tell(report, dry_run=dry_run)
            update(description="Ingesting", completed=len(reports), total=len(found))
    if as_json:
        print_json([dataclasses.asdict(report) for report in reports])
    tally = ", ".join(
        f"{number} {status}" for status, number in Counter(report.status for report in reports).items()
    )
    say(f"Dry run, nothing stored. Would be: {tally}." if dry_run else f"{tally}.")
    if any(report.status == "failed" for report in reports):
        raise typer.Exit(1)


def _show_reading(update: Callable[..., None], what: str, done: int, total: int) -> None:
    update(description=printable(what), completed=done, total=total)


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


def describe(report: IngestReport) -> str:
    totals = {name.removesuffix("s").replace("roi", "ROI"): number for name, number in report.counts.items()}
    totals["event"] = sum(report.events.values())
    held = (
        ", ".join(count(number, noun) for noun, number in totals.items() if number)
        or "no units, trials or events"
    )
    return f"{report.status:9}  {report.subject}/{report.session} ({report.format}): {held}"


def _tell(report: IngestReport, *, dry_run: bool = False) -> None:
    print(printable(describe(report)), flush=True)
    for change in report.changes:
        print(printable(f"  {change}"), flush=True)
    if report.results_dropped:
        print(printable(f"  {dropped_results(report.results_dropped, dry_run=dry_run)}"), flush=True)
    stored = [note for note in report.notes if note not in report.warnings] * (report.status == "ingested")
    for note in (*report.warnings, *stored[:_NOTES_SHOWN]):
        say(f"  note: {note}")
    if len(stored) > _NOTES_SHOWN:
        say(f"  and {len(stored) - _NOTES_SHOWN} more, which `neurojoint show` lists")
