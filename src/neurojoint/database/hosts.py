"""What tells this machine from another that sees the same folder."""

from __future__ import annotations

import os
import re
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LOCAL_DISK = re.compile(r"ext[234]|xfs|btrfs|zfs|f2fs|bcachefs|tmpfs|overlay|ecryptfs|apfs|hfs")
# Shared disks on which a file has the same inode number for every host.
_CLUSTER_DISK = re.compile(r"nfs4?|gpfs|lustre|ceph|beegfs")


@dataclass(frozen=True)
class View:
    """A folder and its lock file, as one host sees them. What cannot be found out is empty."""

    host: str
    machine: str  # outlasts a reboot and a new name, but the nodes of a cluster may share it
    boot: str  # the running kernel
    processes: str  # which of that kernel's processes are in sight
    lock: str
    folder: str  # stays when the folder is renamed, and differs in a copy
    on_local_disk: bool

    def shares_kernel(self, other: View) -> bool:
        return bool(self.boot) and self.boot == other.boot

    def shares_processes(self, other: View) -> bool:
        return self.shares_kernel(other) and self.processes == other.processes

    def shares_lock(self, other: View) -> bool:
        return self.shares_kernel(other) and self.lock == other.lock

    def is_of_a_copy(self, other: View) -> bool:
        return bool(self.folder and other.folder) and self.folder != other.folder

    def is_after_a_reboot(self, other: View) -> bool:
        has_same_name = self.host == other.host and not self.host.startswith("localhost")
        is_unshared = self.on_local_disk and other.on_local_disk
        return self.boot != other.boot and self.machine == other.machine and (has_same_name or is_unshared)


def view_of(folder: Path) -> View:
    lock = (folder / "lock").stat()
    disk = _disk_type(folder)
    is_local = bool(_LOCAL_DISK.fullmatch(disk))
    if sys.platform == "darwin":
        hardware = _output("/usr/sbin/ioreg", "-rd1", "-c", "IOPlatformExpertDevice")
        machine = "".join(re.findall(r'"IOPlatformUUID" = "(.*)"', hardware))
        boot = _output("/usr/sbin/sysctl", "-n", "kern.bootsessionuuid")
    else:
        machine, boot = _text("/etc/machine-id"), _text("/proc/sys/kernel/random/boot_id")
    return View(
        host=socket.gethostname(),
        machine=machine,
        boot=boot,
        processes=os.path.basename(os.path.realpath("/proc/self/ns/pid")),
        lock=f"{lock.st_dev}:{lock.st_ino}",
        folder=str(folder.stat().st_ino) if is_local or _CLUSTER_DISK.fullmatch(disk) else "",
        on_local_disk=is_local,
    )


def _disk_type(folder: Path) -> str:
    import psutil

    mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    return next((mounts[path] for path in (folder, *folder.parents) if path in mounts), "")


def _text(path: str) -> str:
    with suppress(OSError):
        return Path(path).read_text().strip()
    return ""


def _output(*command: str) -> str:
    with suppress(OSError):
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    return ""
