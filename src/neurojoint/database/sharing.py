"""Keeps a store that a Unix group shares usable by all of the group, whatever each user's umask."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from pathlib import Path


def is_shared(folder: Path) -> bool:
    """Whether its group may write to it. A sticky folder, such as /tmp, is everyone's and no group's."""
    return folder.stat().st_mode & (stat.S_IWGRP | stat.S_ISVTX) == stat.S_IWGRP


def make_folder(folder: Path) -> None:
    """With its parents. A folder that is new inside a shared one is shared with the same group."""
    if not folder.parent.is_dir():
        make_folder(folder.parent)
    try:
        folder.mkdir()
    except FileExistsError:
        return
    if is_shared(folder.parent):
        with suppress(OSError):  # some network disks have no modes, and allow everything
            os.chown(folder, -1, folder.parent.stat().st_gid)
            folder.chmod(folder.stat().st_mode | stat.S_IRWXG | stat.S_ISGID)


def share_file(file: str | Path) -> None:
    """Lets the group of a shared folder read a new file in it."""
    if is_shared(Path(file).parent):
        with suppress(OSError):
            os.chmod(file, os.stat(file).st_mode | stat.S_IRGRP)
