"""`neurojoint export`"""

from __future__ import annotations

import zoneinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurojoint.cli.arguments import OfSubject, SessionName, assignments
from neurojoint.cli.output import printable, progress, say
from neurojoint.errors import UsageError, unknown_name

if TYPE_CHECKING:
    from neurojoint.export.nwb import Details

_KEYS = ("date", "timezone", "species", "sex", "age")
_SET_HELP = f"What the file should say, as KEY=VALUE; repeatable. Keys: {', '.join(_KEYS)}."


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    session: SessionName,
    out: Annotated[Path, typer.Option(metavar="FILE", readable=False, help="The NWB file to write.")],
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

    The file appears only once it is whole.

    Example: neurojoint export day1 --out day1.nwb --set age=P90D --set timezone=Europe/Paris
    """
    from neurojoint.export.session import export_nwb
    from neurojoint.lab import activation, summary

    details = _details(assignments(settings or []))
    activation.connect_existing()
    key = summary.find_session(session, subject)
    with progress("Exporting", None):
        notes = export_nwb(
            key, out, details=details, computed=computed, raw=raw, compress=compress, overwrite=overwrite
        )
    print(printable(str(out)), flush=True)
    for note in notes:
        say(f"  note: {note}")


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
