"""Keeps a store that a Unix group shares usable by all of the group, whatever each user's umask."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_SHARED = stat.S_IRWXG | stat.S_ISGID


def is_shared(folder: Path) -> bool:
    """Whether its group may write to it. A sticky folder, such as /tmp, is everyone's and no group's."""
    return folder.stat().st_mode & (stat.S_IWGRP | stat.S_ISVTX) == stat.S_IWGRP


def make_folder(folder: Path, within: Path | None = None) -> None:
    """With its parents, but never `within` itself: that is gone while its disk is not mounted. A folder
    inside a shared one is shared with the same group."""
    if folder == within:
        return
    if within or not folder.parent.is_dir():
        make_folder(folder.parent, within)
    with suppress(FileExistsError):
        folder.mkdir()
    _share_folder(folder)


def _share_folder(folder: Path) -> None:
    if is_shared(folder.parent):
        with suppress(OSError):  # some network disks have no modes, and allow everything
            status, group = folder.stat(), folder.parent.stat().st_gid
            if status.st_gid != group:
                os.chown(folder, -1, group)
            if status.st_mode & _SHARED != _SHARED:
                folder.chmod(status.st_mode | _SHARED)


def share_tree(top: Path) -> list[Path]:
    """Shares a file, or a folder with all that is in it, and lists what that was."""
    if not top.is_dir():
        share_file(top)
        return [top]
    _share_folder(top)
    return [top, *(path for entry in top.iterdir() if not entry.is_symlink() for path in share_tree(entry))]


def share_file(file: str | Path) -> None:
    """Lets the group of a shared folder read a new file in it."""
    if is_shared(Path(file).parent):
        with suppress(OSError):
            os.chmod(file, os.stat(file).st_mode | stat.S_IRGRP)
