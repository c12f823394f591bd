"""Installs an earlier release from git history, and says what of it a later one has lost."""

import io
import json
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import venv
from collections import Counter
from pathlib import Path

from support.environment import CHECKOUT, require


class Release:
    """An environment with this commit's package and entry points, and today's other packages."""

    def __init__(self, commit, folder):
        archive = ["git", "-C", CHECKOUT, "archive", commit, "src", "pyproject.toml"]
        try:
            packed = subprocess.run(archive, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            packed = None
        require(packed, f"git and the history back to {commit[:7]} (git fetch --unshallow)")
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(folder, filter="data")
        venv.create(folder / "env", symlinks=True)
        self.python = folder / "env/bin/python"
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder / "env"}))
        self.package = (folder / "src/neurojoint").rename(packages / "neurojoint")
        project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        self.readers = list(project.get("entry-points", {}).get("neurojoint.readers", {}).values())
        _write_metadata(project, packages)
        _link_other_packages(packages)


def _write_metadata(project, packages):
    info = packages / "neurojoint-0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: neurojoint\nVersion: 0\n")
    groups = {"console_scripts": project["scripts"], **project.get("entry-points", {})}
    lines = [
        line
        for group, entries in groups.items()
        for line in (f"[{group}]", *(f"{name} = {target}" for name, target in entries.items()))
    ]
    (info / "entry_points.txt").write_text("\n".join(lines))


def _link_other_packages(packages):
    """One by one, because their folder also holds today's neurojoint, or a .pth file that leads to it."""
    for folder in (Path(path) for path in sys.path if path.endswith("-packages")):
        for entry in folder.glob("*"):
            link = packages / entry.name
            is_other = "neurojoint" not in entry.name and entry.suffix != ".pth"
            if is_other and entry.name != "__pycache__" and not link.is_symlink():
                link.symlink_to(entry)


def losses(old, new, path="", *, more_rows=False):
    """A line for each thing in `old` that `new` lacks or has changed.

    A dict may gain entries and a list may not. Beside "columns", "rows" are in any order, and may gain
    columns. What is "required" may only become less.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            here = f"{path}/{name}"
            if name not in new:
                yield f"{here} is gone"
            elif name == "required":
                yield from (f"{here}: now also {one}" for one in new[name] if one not in value)
            elif name == "rows" and "columns" in old:
                yield from _row_losses(value, new[name], old["columns"], here, more_rows)
            else:
                yield from losses(value, new[name], here, more_rows=more_rows)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from losses(before, after, f"{path}/{index}", more_rows=more_rows)
    elif old != {} and (old != new or type(old) is not type(new)):  # {} only says that a name exists
        yield f"{path}: {old!r:.200} became {new!r:.200}"


def _row_losses(old, new, columns, path, more_rows):
    before, after = (
        Counter(json.dumps({name: row.get(name) for name in columns}, sort_keys=True) for row in rows)
        for rows in (old, new)
    )
    gone, added = before - after, after - before
    if gone and added:
        was = json.loads(next(iter(gone)))
        nearest = min((list(losses(was, json.loads(row))) for row in added), key=len)
        yield f"{path}: {gone.total()} changed, such as {'; '.join(nearest)}"
    elif gone:
        yield f"{path}: {gone.total()} gone, such as {next(iter(gone)):.200}"
    elif added and not more_rows:
        yield f"{path}: {added.total()} added, such as {next(iter(added)):.200}"
