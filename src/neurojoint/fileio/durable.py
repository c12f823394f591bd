"""Makes written files survive a power cut. Private."""

import errno
import fcntl
import os
from pathlib import Path

_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


def sync_path(path: str | Path) -> None:
    """Flushes a file's content, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if not _flush_drive(descriptor):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush_drive(descriptor: int) -> bool:
    """On macOS fsync leaves the data in the drive's own cache. Network disks there offer nothing better."""
    if (request := getattr(fcntl, "F_FULLFSYNC", None)) is None:
        return False
    try:
        fcntl.fcntl(descriptor, request)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True
