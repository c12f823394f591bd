"""The typed objects of one NWB file, and which of them have been read."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py

from neurojoint.errors import InputError
from neurojoint.fileio import nwb_manifest
from neurojoint.fileio.nwb_manifest import Entry
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.nwb import hdf
from neurojoint.records import Properties, RawFile, Session, flatten_properties

# The inheritance that matters here. An extension's types are looked up in the schema that the file carries.
_CORE_BASES = {
    "TwoPhotonSeries": "ImageSeries",
    "OnePhotonSeries": "ImageSeries",
    "OpticalSeries": "ImageSeries",
    "ImageMaskSeries": "ImageSeries",
    "IZeroClampSeries": "CurrentClampSeries",
    "CurrentClampSeries": "PatchClampSeries",
    "VoltageClampSeries": "PatchClampSeries",
    "CurrentClampStimulusSeries": "PatchClampSeries",
    "VoltageClampStimulusSeries": "PatchClampSeries",
    "GrayscaleImage": "Image",
    "PoseEstimationSeries": "SpatialSeries",
}
FOLDERS = ("/acquisition", "/analysis", "/events", "/intervals", "/processing", "/scratch", "/stimulus")
# What h5py raises for a damaged object, and NumPy for values that are not what NWB demands.
_FLAWS = (InputError, OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError)


@dataclass(eq=False)
class Node:
    item: h5py.Group | h5py.Dataset
    path: str
    types: tuple[str, ...]  # its own, then its ancestors
    parent: Node | None
    entry: Entry  # from the manifest of a file that neurojoint exported; else empty
    name: str
    done: bool = False

    def is_a(self, *types: str) -> bool:
        return any(name in self.types for name in types)

    def inside(self, *types: str) -> bool:
        return self.parent is not None and self.parent.is_a(*types)

    @property
    def basename(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def description(self) -> str | None:
        if "description" in self.entry:
            return self.entry["description"]
        return hdf.text(hdf.attribute(self.item, "description"))


class Contents(SessionBuilder):
    """An open file, and the session that is being built from it."""

    remedy = "Write the file again from its source, or fetch another copy."

    def __init__(self, path: Path, file: h5py.File, session: Session, options: Options) -> None:
        super().__init__(session, path)
        self.file, self.options = file, options
        self.manifest = self._read_manifest()
        self.nodes: list[Node] = []
        self._seen: set[tuple[int, int]] = set()
        self._walk(file, "", None)
        self.nodes.sort(key=lambda node: node.entry.get("order", float("inf")))
        self._qualify_repeated_names()

    def find(self, *types: str) -> list[Node]:
        return [node for node in self.nodes if node.is_a(*types)]

    def at(self, path: str) -> Node | None:
        return next((node for node in self.nodes if node.path == path), None)

    def leave_out(self, path: str, reason: str) -> None:
        self.note(f"{path} was left out: {reason}.")

    @contextmanager
    def dispensable(self, path: str) -> Iterator[None]:
        """A flaw met inside costs the records that were added inside, with a note, and not the session."""
        lists = [one for one in vars(self.session).values() if isinstance(one, list)]
        lengths = [len(one) for one in lists]
        try:
            yield
        except _FLAWS as error:
            if self.manifest or getattr(error, "errno", None):  # a failing disk says nothing of the file
                raise
            for one, length in zip(lists, lengths, strict=True):
                del one[length:]
            self.leave_out(
                path, error.cause if isinstance(error, InputError) else f"it cannot be read ({error})"
            )

    def keep_details(self, path: str, values: dict[str, object]) -> None:
        """Of an object that has no record of its own, as session properties named by its path."""
        if not self.manifest:
            values = values | {"description": hdf.text(values.get("description"))}
            self.session.properties |= self.flatten({path.strip("/").replace("/", "."): values}, path)

    def properties(self, node: Node, values: dict[str, object]) -> Properties:
        """The object's properties: those of the manifest, else `values`."""
        if "properties" in node.entry:
            return node.entry["properties"]
        return self.flatten(values, node.path)

    def flatten(self, values: dict[str, object], path: str) -> Properties:
        unusable: list[str] = []
        properties = flatten_properties(values, left_out=unusable)
        for name in unusable:
            self.leave_out(f"{name} of {path}", "it is neither numbers nor text")
        return properties

    def _read_manifest(self) -> Entry:
        text = hdf.field(self.file, f"scratch/{nwb_manifest.NAME}")
        if text is None:
            return {}
        manifest = nwb_manifest.loads(text)
        if manifest["version"] > nwb_manifest.VERSION:
            raise InputError(self.path, "it was exported by a newer neurojoint", "Upgrade neurojoint.")
        return manifest

    def _walk(self, group: h5py.Group, prefix: str, parent: Node | None) -> None:
        for name in group:
            path, link = f"{prefix}/{name}", group.get(name, getlink=True)
            if path in ("/specifications", f"/scratch/{nwb_manifest.NAME}"):
                continue
            if isinstance(link, h5py.SoftLink):
                continue  # its target is met in its own place
            if isinstance(link, h5py.ExternalLink) and group.get(name) is None:
                self._note_broken_link(path, link)
                continue
            item = group[name]
            if hdf.identity(item) in self._seen:
                continue
            self._seen.add(hdf.identity(item))
            node = self._node(item, path, parent)
            if isinstance(item, h5py.Group):
                if node is None and parent is None and path.startswith(FOLDERS):
                    self.keep_details(path, hdf.attributes(item))
                self._walk(item, path, node or parent)

    def _note_broken_link(self, path: str, link: h5py.ExternalLink) -> None:
        self.leave_out(path, f"it links to {link.filename}, which is missing or cannot be opened")
        target = self.path.parent / link.filename
        if all(raw.path != target for raw in self.session.raw_files):
            self.session.raw_files.append(RawFile(path=target, description=f"linked from {path}"))

    def _node(self, item: h5py.HLObject, path: str, parent: Node | None) -> Node | None:
        own_type = hdf.attribute(item, "neurodata_type")
        is_part = parent is not None and not parent.is_a("Images", "ProcessingModule")
        if isinstance(item, h5py.Dataset) and (is_part or (own_type is None and parent is None)):
            is_metadata = path.startswith("/general/") or path.count("/") == 1
            if is_part or is_metadata and hdf.is_small(item):
                return None
        elif own_type is None and isinstance(item, h5py.Group):
            return None
        entry = self.manifest.get("objects", {}).get(path, {})
        name = entry.get("name", path.rpartition("/")[2])
        self.nodes.append(Node(item, path, self._ancestry(item, own_type or "dataset"), parent, entry, name))
        return self.nodes[-1]

    def _ancestry(self, item: h5py.HLObject, own_type: str) -> tuple[str, ...]:
        is_core = hdf.attribute(item, "namespace") in (None, "core", "hdmf-common")
        bases = _CORE_BASES if is_core else self._extension_bases | _CORE_BASES
        types = [own_type]
        while types[-1] in bases and bases[types[-1]] not in types:
            types.append(bases[types[-1]])
        if isinstance(item, h5py.Group) and ("timestamps" in item or "starting_time" in item):
            types.append("TimeSeries")
        return tuple(types)

    @cached_property
    def _extension_bases(self) -> dict[str, str]:
        bases: dict[str, str] = {}

        def collect(spec: dict[str, str]) -> dict[str, str]:
            for key in ("neurodata_type", "data_type"):
                if f"{key}_def" in spec and f"{key}_inc" in spec:
                    bases[spec[f"{key}_def"]] = spec[f"{key}_inc"]
            return spec

        def parse(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset) and not name.startswith(("core/", "hdmf-")):
                try:
                    json.loads(hdf.plain(item[()]), object_hook=collect)
                except (ValueError, TypeError):
                    self.leave_out(f"/specifications/{name}", "it is not JSON")

        if "specifications" in self.file:
            self.file["specifications"].visititems(parse)
        return bases

    def _qualify_repeated_names(self) -> None:
        """Two series called `RoiResponseSeries` become `Fluorescence/...` and `DfOverF/...`."""
        data = [node for node in self.find("TimeSeries", "PlaneSegmentation") if not node.entry]
        for depth in (2, 3, 4):
            counts = Counter(node.name for node in data)
            for node in data:
                if counts[node.name] > 1:
                    node.name = "/".join(node.path.strip("/").split("/")[-depth:])
