"""`neurojoint export`"""

from __future__ import annotations

import zoneinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.arguments import OfSubject, assignments
from neurojoint.cli.output import printable, progress, say
from neurojoint.errors import NeurojointError, UsageError, unknown_name

if TYPE_CHECKING:
    from neurojoint.export.nwb import Details

_KEYS = ("date", "timezone", "species", "sex", "age")
_SET_HELP = f"What the file should say, as KEY=VALUE; repeatable. Keys: {', '.join(_KEYS)}."


def export(
    out: Annotated[
        Path, typer.Option(metavar="PATH", readable=False, help="The NWB file; with --where, the folder.")
    ],
    session: Annotated[
        str | None, typer.Argument(metavar="[SESSION]", help="A session's name, or subject/session.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help="In place of one session, all that match; repeatable."),
    ] = None,
    subject: OfSubject = None,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)] = None,
    raw: Annotated[bool, typer.Option(help="Copy in wideband data, and movies that are inside HDF5.")] = True,
    computed: Annotated[bool, typer.Option(help="Include computed LFP, rate maps and binned spikes.")] = True,
    compress: Annotated[
        bool, typer.Option("--compress", help="A smaller file, written more slowly.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a stored session, from any format, as an NWB file, and print its path.

    The file appears only once it is whole. --where chooses sessions as `query Session` does, and writes a
    folder in DANDI's layout.

    Example: neurojoint export day1 --out day1.nwb --set age=P90D --set timezone=Europe/Paris
    """
    from neurojoint.export.session import export_nwb
    from neurojoint.lab import activation, summary

    if bool(session) == bool(where):
        raise UsageError("Name one session, or choose several with --where, as in --where cohort=pilot.")
    details = _details(assignments(settings or []))
    activation.connect_existing()
    if session:
        jobs = [(summary.find_session(session, subject), out)]
    else:
        jobs = _cohort(where or [], subject, out, details, overwrite)
    options = {"computed": computed, "raw": raw, "compress": compress, "overwrite": overwrite}
    failed = 0
    for key, path in jobs:
        try:
            with progress("Exporting", None):
                notes = export_nwb(key, path, details=details, **options)
        except NeurojointError as error:
            if session:
                raise
            failed += 1
            say(f"{key['subject']}/{key['session']} was not exported: {error}")
            continue
        print(printable(str(path)), flush=True)
        for note in notes:
            say(f"  note: {note}")
    if failed:
        raise NeurojointError(f"{failed} of {len(jobs)} sessions were not exported, so {out} is incomplete.")


def _cohort(
    conditions: list[str], subject: str | None, folder: Path, details: Details, overwrite: bool
) -> list[tuple[dict[str, Any], Path]]:
    from neurojoint.export.dandi import destinations
    from neurojoint.schemas.session import Session

    keys = (Session().where(*conditions) & ({"subject": subject} if subject else {})).proj().to_dicts()
    if not keys:
        raise NeurojointError("No session matches. Try the conditions with `neurojoint query Session`.")
    if details.date and len(keys) > 1:
        raise UsageError(f"--set date would give {len(keys)} sessions one date. Use `neurojoint annotate`.")
    return list(zip(keys, destinations(keys, folder, overwrite), strict=True))


def _details(given: dict[str, str]) -> Details:
    from neurojoint.export.nwb import Details
    from neurojoint.ingest.options import parse_options

    for name in given:
        if name not in _KEYS:
            raise unknown_name("key", name, _KEYS)
    name = given.pop("timezone", "")
    try:
        zone = zoneinfo.ZoneInfo(name) if name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise UsageError(f"timezone takes a name such as Europe/Paris or UTC, not {name!r}.") from None
    return Details(timezone=zone, **parse_options(given))
