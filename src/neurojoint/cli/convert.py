"""`neurojoint convert`"""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from neurojoint.cli.arguments import assignments
from neurojoint.cli.output import printable, progress, say
from neurojoint.errors import InputError, NeurojointError, one_line

logger = logging.getLogger(__name__)

_SET_HELP = (
    "Overrides a key of the session or subject file, as KEY=VALUE; repeatable. "
    "Such as date, timezone, species, sex, age, imaging_rate."
)
_AS_IN_INGEST = {"date": "session_start_time", "frame_rate": "imaging_rate", "subject": "subject_id"}


def convert(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", readable=False, help="Holds sessions, at any depth.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", readable=False, help="Where the NWB files go.")],
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CICADA configuration, instead of neurojoint's.")
    ] = None,
    converters: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Holds converter classes of your own, which are run.")
    ] = None,
    subject: Annotated[str | None, typer.Option(help="The subject, whatever the files say.")] = None,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)] = None,
) -> None:
    """Convert CICADA session folders to NWB files, and print their paths.

    A session that fails leaves no file and does not stop the others. No database is needed.

    Example: neurojoint convert /data/pups --out /data/nwb --config lab.yaml --set species="Mus musculus"
    """
    from neurojoint.cicada.config import Config
    from neurojoint.cicada.metadata import check_overrides

    overrides = {_AS_IN_INGEST.get(key, key): value for key, value in assignments(settings or []).items()}
    overrides |= {"subject_id": subject} if subject else {}
    check_overrides(overrides)
    if config is not None:
        Config.read(config, [])  # a mistake in it is told once, not once per session
    sessions, n_failed = _sessions(folder, config), 0
    with progress("Converting", len(sessions)) as update:
        for session in sessions:
            n_failed += not _convert_one(
                session, out, config=config, converters=converters, overrides=overrides
            )
            update(advance=1)
    say(f"{len(sessions) - n_failed} converted" + (f", {n_failed} failed." if n_failed else "."))
    if n_failed:
        raise typer.Exit(1)


def _sessions(root: Path, config: Path | None) -> list[Path]:
    """A folder that lacks its subject file is listed too, so that it fails aloud."""
    from neurojoint.cicada.folders import OWN_CONFIG, YAML, matching, walk

    found = []
    for folder, names in walk(root):
        own = [
            name
            for name in matching(names, [OWN_CONFIG], YAML)
            if not (config and config.samefile(folder / name))
        ]
        if own or matching(names, ["session_data"], YAML):
            found.append(folder)
    if not found and config is None:
        raise InputError(
            root, "it holds no CICADA session", "A session's folder has a session_data YAML file."
        )
    return found or [root]  # the configuration may know the metadata files by other names


def _convert_one(session: Path, out: Path, **arguments: Any) -> bool:
    from neurojoint.cicada.engine import convert_folder

    notes: list[str] = []
    try:
        path = convert_folder(session, out, notes=notes, **arguments)
    except Exception as error:
        logger.debug("Converting %s failed", session, exc_info=True)
        known = isinstance(error, NeurojointError)
        message = str(error) if known else f"{type(error).__name__}: {error} (--debug shows where)"
        say("Error: " + one_line(message if str(session) in message else f"{session}: {message}"))
        return False
    print(printable(str(path)), flush=True)
    for note in notes:
        say(f"  note: {note}")
    return True
