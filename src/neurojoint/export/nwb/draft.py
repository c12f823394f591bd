"""An NWB file under construction, with its manifest."""

import re
from collections.abc import Collection
from typing import Any

import pynwb

from neurojoint.fileio.nwb_manifest import Entry
from neurojoint.lab.places import Ids
from neurojoint.records import Session

_MODULES = {
    "ecephys": "Processed extracellular data",
    "ophys": "ROIs and their activity",
    "behavior": "Tracking and other behavior",
    "provenance": "The session's sources, sortings and corrections",
}
# Names that NWB gives a meaning, which a name from the data must not take.
_RESERVED = {
    "/intervals": ("trials", "epochs", "invalid_times"),
    "/general/extracellular_ephys": ("electrodes",),
    "/general/devices": ("models",),
    "/processing/ecephys": ("LFP",),
    "/processing/behavior": ("Position",),
    "/processing/ophys": ("ImageSegmentation", "Fluorescence", "DfOverF"),
}


class Draft:
    def __init__(self, session: Session, compress: bool, ids: Ids | None = None) -> None:
        self.ids = ids or {
            name: [*range(len(getattr(session, f"{name}s")))] for name in ("channel", "trial", "unit", "roi")
        }
        self.session, self.compress = session, compress
        self.file: pynwb.NWBFile
        self.units: dict[int, tuple[Any, int]] = {}  # as `rois`, in the order of writing
        self.rois: dict[int, tuple[Any, int]] = {}  # each of the session's ROIs: its table, and its row there
        self.entries: dict[str, Entry] = {}
        self.warnings: list[str] = []
        self._taken = {parent: set(names) for parent, names in _RESERVED.items()}

    def place(self, parent: str, wanted: str, **entry: Any) -> tuple[str, Entry]:
        """A free, legal name for an object in the group `parent`, and the object's entry in the manifest."""
        name = legal_name(wanted, self._taken.setdefault(parent, set()))
        self._taken[parent].add(name)
        return name, self.describe(f"{parent}/{name}", **{"name": wanted} | entry)

    def describe(self, path: str, **entry: Any) -> Entry:
        self.entries[path] = {"order": len(self.entries), **entry}
        return self.entries[path]

    def roi_label(self, roi: int) -> str:
        table, row = self.rois[int(roi)]
        return f"{table.name}[{row}]"

    def module(self, name: str) -> pynwb.ProcessingModule:
        if name not in self.file.processing:
            self.file.create_processing_module(name, _MODULES[name])
        return self.file.processing[name]

    def container(self, module: str, kind: type) -> Any:
        """The module's container of this type, made on first use because NWB allows no empty one."""
        if kind.__name__ not in self.module(module).data_interfaces:
            self.module(module).add(kind())
        return self.module(module)[kind.__name__]


def legal_name(wanted: str, taken: Collection[str]) -> str:
    base = re.sub(r"[/\\:\x00-\x1f]", "_", wanted).strip()
    base = base if base.strip(".") else "unnamed"
    name, copy = base, 1
    while name in taken:
        copy += 1
        name = f"{base}_{copy}"
    return name


def storable(text: str) -> str:
    """HDF5 text is UTF-8 and ends at a NUL."""
    return text.replace("\0", "").encode("utf-8", "replace").decode()
