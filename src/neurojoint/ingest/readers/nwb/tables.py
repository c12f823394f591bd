"""NWB's tables: columns that may be ragged, of which some are fields of a record and the rest properties."""

from typing import Any

import h5py
import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import nwb_manifest
from neurojoint.ingest.readers.nwb import hdf
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import Properties, flatten_properties
from neurojoint.records.known_properties import COLUMN_DESCRIPTIONS

Column = np.ndarray | list[Any]

_MAX_PROPERTY_BYTES = 256 << 20
# Without one of these, what is left of the table would be wrong.
_ESSENTIAL = ("id", "spike_times", "obs_intervals", "start_time", "timestamp")
# NWB itself says what these mean.
_STANDARD = {
    *_ESSENTIAL,
    *("stop_time", "tags", "timeseries", "electrodes", "electrode_group", "group", "group_name", "location"),
    *("image_mask", "pixel_mask", "voxel_mask", "waveform_mean", "waveform_sd", "waveforms"),
}


class Table:
    """Each column is taken once; what nobody takes becomes properties."""

    def __init__(self, contents: Contents, node: Node) -> None:
        self._contents, self._group, self.path = contents, node.item, node.path
        self._entries: dict[str, nwb_manifest.Entry] = node.entry.get("columns", {})
        node.done = True
        listed = [str(name) for name in hdf.decoded(np.ravel(self._group.attrs.get("colnames", [])))]
        for name in [name for name in [*listed, "id"] if name and self._group.get(name) is None]:
            self._give_up(name, contents.damaged(f"the table {self.path} lacks its column {name!r}"))
        self.ids = np.ravel(self._group["id"][()])
        self.remaining = [
            name
            for name in dict.fromkeys([*filter(None, listed), *self._group])
            if name != "id"
            and isinstance(self._group.get(name), h5py.Dataset)
            and (name in listed or not self._serves_another(name, listed))
            and not (name.endswith("_index") and "target" in self._group[name].attrs)
            and self._role(name) != "copy"
        ]
        for name in list(self.remaining):
            try:
                self._check(name)
            except InputError as error:
                self.remaining.remove(name)
                self._give_up(name, error)
        own = [] if node.entry else [name for name in self.remaining if name not in _STANDARD]
        self._meanings = {name: hdf.text(hdf.attribute(self._group[name], "description")) for name in own}

    def meanings(self) -> Properties:
        """What the file says of its own columns, as properties of an event type."""
        return flatten_properties(self._meanings, COLUMN_DESCRIPTIONS)

    def keep_meanings(self, records: str) -> None:
        """The same as properties of the session, for a table of these records; and its own description."""
        self._contents.session.properties |= flatten_properties(
            self._meanings, f"{COLUMN_DESCRIPTIONS}.{records}"
        )
        self._contents.keep_details(self.path, self.details())

    def details(self) -> dict[str, Any]:
        """What the table holds besides its columns."""
        columns = tuple(name for name in self._group if isinstance(self._group.get(name), h5py.Dataset))
        return hdf.fields(self._group, skip=columns)

    def __len__(self) -> int:
        return len(self.ids)

    def has(self, name: str) -> bool:
        return name in self.remaining and self._role(name) is None

    def dataset(self, name: str) -> h5py.Dataset:
        return self._group[name]

    def discard(self, name: str, reason: str | None = None) -> None:
        self.remaining.remove(name)
        if reason:
            self._contents.leave_out(f"Column {name!r} of {self.path}", reason)

    def take(self, *names: str) -> Column | None:
        """The first of these columns that the table has."""
        name = next((name for name in names if self.has(name)), None)
        if name is None:
            return None
        self.discard(name)
        return self.read(name)

    def take_cells(self, *names: str) -> Column:
        """As `take`, with None in every row if the table has none of them."""
        column = self.take(*names)
        return [None] * len(self) if column is None else column

    def take_times(self, name: str) -> np.ndarray | None:
        column = self.take(name)
        if column is not None and not is_numbers(column):
            raise self._contents.damaged(f"{self.path}/{name} does not hold one number for each row")
        return None if column is None else np.asarray(column, dtype=np.float64)

    def take_texts(self, name: str) -> list[list[str]]:
        """A column such as `tags`, which has any number of names in a row."""
        rows = map(np.atleast_1d, self.take_cells(name))
        return [[text for text in map(hdf.label, row) if text] for row in rows]

    def take_source_ids(self) -> list[str | None]:
        was_renumbered = self._role("id") == "copy"
        return list(map(hdf.label, self.take_cells("source_id") if was_renumbered else self.ids))

    def take_role(self, role: str) -> dict[str, Column]:
        """The columns that an exported file marks with this role, under their original names."""
        names = [name for name in self.remaining if self._role(name) == role]
        self.remaining = [name for name in self.remaining if name not in names]
        return {self._entries[name]["name"]: self.read(name) for name in names}

    def take_rest(self) -> dict[str, Column]:
        columns = self.take_role("property")
        for name in list(self.remaining):
            dataset = self._group[name]
            parts = dataset.dtype.names or ()
            if hdf.n_bytes(dataset) > _MAX_PROPERTY_BYTES:
                self.discard(name, "it is too large to be a property")
            elif any(dataset.dtype[part].kind == "O" for part in parts) or _holds_regions(dataset):
                self.discard(name, "it only points into other parts of the file")
            else:
                self.discard(name)
                with self._contents.dispensable(f"Column {name!r} of {self.path}"):
                    column = self.read(name)
                    columns |= {f"{name}.{part}": [row[part] for row in column] for part in parts}
                    if not parts:
                        columns[name] = column
        return columns

    def take_properties(self) -> list[Properties]:
        rows: list[Properties] = [{} for _ in self.ids]
        for name, column in self.take_rest().items():
            for row, value in zip(rows, column, strict=True):
                row |= flatten_properties(value, name)
        return rows

    def read(self, name: str) -> Column:
        """One entry for each row. A ragged column is a list."""
        column: Column = self._values(self._group[name])
        for index_name in self._indices(name):
            bounds = self._bounds(index_name, len(column))
            column = [column[first:stop] for first, stop in zip(bounds[:-1], bounds[1:], strict=True)]
        return _restore(column, self._entries.get(name, {}))

    def _indices(self, name: str) -> list[str]:
        index_name = f"{name}_index"
        if index_name not in self._group or self._role(index_name) is not None:
            return []
        if hdf.attribute(self._group[index_name], "neurodata_type") == "VectorData":
            return []  # a column of its own that happens to be named like an index
        return [index_name, *self._indices(index_name)]

    def _check(self, name: str) -> None:
        shape = self._group[name].shape
        length = 0 if shape is None else shape[0] if shape else 1
        for index_name in self._indices(name):
            length = len(self._bounds(index_name, length)) - 1
        if length != len(self):
            raise self._contents.damaged(
                f"{self.path}/{name} has {length} rows, but its table has {len(self)}"
            )

    def _give_up(self, name: str, error: InputError) -> None:
        if name in _ESSENTIAL or self._entries:
            raise error
        self._contents.leave_out(f"Column {name!r}", error.cause)

    def _role(self, name: str) -> str | None:
        return self._entries.get(name, {}).get("role")

    def _serves_another(self, name: str, listed: list[str]) -> bool:
        owner, _, suffix = name.rpartition("_")
        return suffix in ("index", "elements") and (owner in self._group or owner in listed)

    def _values(self, dataset: h5py.Dataset) -> np.ndarray:
        values = np.atleast_1d(dataset[()]) if dataset.shape is not None else np.empty(0)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
            return self._targets(dataset, values)
        if isinstance(elements := dataset.attrs.get("elements"), h5py.Reference):
            values = dataset.file[elements][()][values]
        return hdf.decoded(values)

    def _targets(self, dataset: h5py.Dataset, references: np.ndarray) -> np.ndarray:
        """The base names of the objects referred to. Each is looked up once, as HDF5 searches for it."""
        file, names = dataset.file, dict[tuple[int, int], str]()
        targets = np.full(references.size, None, dtype=object)
        for row, reference in enumerate(references.ravel()):
            if reference:
                target = file[reference]
                if (key := hdf.identity(target)) not in names:
                    names[key] = (target.name or "").rpartition("/")[2]
                targets[row] = names[key]
        return targets.reshape(references.shape)

    def _bounds(self, index_name: str, n_values: int) -> np.ndarray:
        index = np.ravel(self._group[index_name][()])
        if index.dtype.kind not in "iuf":
            raise self._contents.damaged(
                f"{self.path}/{index_name} holds region references, as only drafts of NWB 2 did"
            )
        bounds = np.r_[0, index.astype(np.int64)]
        if (np.diff(bounds) < 0).any() or bounds[-1] != n_values:
            raise self._contents.damaged(
                f"{self.path}/{index_name} does not divide its column's {n_values} values among the rows"
            )
        return bounds


def is_numbers(column: Column) -> bool:
    return isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iuf"


def _holds_regions(dataset: h5py.Dataset) -> bool:
    return h5py.check_ref_dtype(dataset.dtype) is h5py.RegionReference


def _restore(column: Column, entry: nwb_manifest.Entry) -> Column:
    """Undoes what the exporter did to fit values of several types or shapes into one column."""
    if "shapes" in entry:
        pairs = zip(column, entry["shapes"], strict=True)
        return [None if shape is None else row.reshape(shape)[()] for row, shape in pairs]
    if entry.get("type") == "json":
        return [nwb_manifest.loads(text) for text in column]
    if entry.get("type") in ("bool", "int"):
        convert = bool if entry["type"] == "bool" else int
        return [None if np.isnan(value) else convert(value) for value in column]
    return column
