"""Where each session's file goes in a folder laid out as DANDI wants it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError, UsageError
from neurojoint.schemas.ephys import Recording, Unit
from neurojoint.schemas.imaging import ImagingPlane
from neurojoint.schemas.session import EventType, Position, Trial

Key = dict[str, Any]

_MODALITIES = {
    "behavior": (Position, Trial, EventType),
    "ecephys": (Unit, Recording),
    "ophys": (ImagingPlane,),
}


def destinations(keys: Sequence[Key], folder: Path, overwrite: bool) -> list[Path]:
    """Checks them all before anything is written."""
    if folder.exists() and not folder.is_dir() or not folder.exists() and folder.suffix.lower() == ".nwb":
        raise InputError(folder, "--where writes a file for each session", "Name a folder with --out.")
    paths, taken = [], dict[str, str]()
    for key in keys:
        subject = f"sub-{_label(key['subject'])}"
        stem = f"{subject}_ses-{_label(key['session'])}"
        # Some file systems ignore case.
        for name, owner in ((subject, key["subject"]), (stem, f"{key['subject']}/{key['session']}")):
            if taken.setdefault(name.casefold(), owner) != owner:
                raise UsageError(
                    f"{taken[name.casefold()]} and {owner} would both be {name} in DANDI's layout. "
                    "Change one with `neurojoint rename`."
                )
        held = "+".join(name for name, tables in _MODALITIES.items() if any(table & key for table in tables))
        path = folder / subject / f"{stem}{'_' * bool(held)}{held}.nwb"
        earlier = [*path.parent.glob(f"{stem}_*.nwb"), *path.parent.glob(f"{stem}.nwb")]
        if others := [one for one in earlier if one != path]:
            raise InputError(
                others[0], f"it would stay beside {path.name}, as the same session", "Remove it."
            )
        if earlier and not overwrite:
            raise InputError(path, "it exists", "Choose another folder, or replace it with --overwrite.")
        paths.append(path)
    return paths


def _label(name: str) -> str:
    """In these names `_` parts the fields, and most other signs are forbidden."""
    return re.sub(r"[\W_]", "-", name)
