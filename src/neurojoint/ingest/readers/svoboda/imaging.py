"""Imaging planes, ROIs and their traces."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import single
from neurojoint.ingest.readers.svoboda.classes import features_by_roi
from neurojoint.ingest.readers.svoboda.hashes import Reading, entries, is_hash, nth, without
from neurojoint.ingest.readers.svoboda.signals import Signal
from neurojoint.records import ROI, ImagingPlane, Properties, Traces, flatten_properties
from neurojoint.records.known_properties import BASELINE, SECOND_CHANNEL, TRACE_ROLE

_LAB_SHAPE = (512, 512)
_MOST_COLOURS = 4
_CELL_TYPES = {"p": "PT", "i": "IT", "in": "interneuron", "pn": "pyramidal"}
_KINDS: tuple[tuple[Any, re.Pattern[str]], ...] = (
    ("deconvolved", re.compile(r"event|deconv|infer|spike", re.IGNORECASE)),
    ("neuropil", re.compile(r"neuropil", re.IGNORECASE)),
    ("dff", re.compile(r"df[_/ ]?f", re.IGNORECASE)),
    ("fluorescence", re.compile(r"fmean|fluoresc|^raw.?f$|^f(.?raw)?$", re.IGNORECASE)),
)
_TRACE_NAME = re.compile(r"(?<![a-z])df[_/ ]?f|fmean|neuropil|fluoresc", re.IGNORECASE)
_BASELINE_NAME = re.compile(r"baseline(?!.?(corr|sub))|(?<![a-z/])f_?0(?!\d)", re.IGNORECASE)
_SECOND_CHANNEL_NAME = re.compile(
    r"(?<![a-z])[Rr]ed(?![a-z])|(?<=[a-z])Red(?![a-z])|(?i:tdtomato|mcherry|chan_?2)"
)
_PLACE_IN_NAME = re.compile(r"data_an\d+_\d{4}_\d\d_\d\d_(?P<depth>\d+)(?:_fv(?P<field_of_view>\d+))?")
_ID_FIELDS = ("roiIds", "roilds", "ids")


def split_details(signal: Signal, reading: Reading) -> tuple[list[dict[str, Any]], Properties]:
    """The ROI maps among a series' descriptions, one per plane, and the rest as properties."""
    maps: list[dict[str, Any]] = []
    described: Properties = {}
    for table in signal.details:
        if _maps_in(table):
            maps += _maps_in(table)
            continue
        for entry in entries(table):
            if found := _maps_in(entry.value):
                maps += found
            else:
                is_unnamed = re.fullmatch(r"value\d+", entry.key) and matfile.is_numeric(single(entry.value))
                described |= reading.properties(entry.value, "validTrialIds" if is_unnamed else entry.key)
            described |= {f"{entry.key}.descr": entry.description} if entry.description else {}
    return maps, described


def _maps_in(value: Any) -> list[dict[str, Any]]:
    if (inner := matfile.field(value, "roiMap")) is not None:
        value = inner
    planes = [single(plane) for plane in matfile.items(single(value))]
    return [
        plane
        for plane in planes
        if isinstance(plane, dict) and not is_hash(plane) and not {"rois", "masterImage"}.isdisjoint(plane)
    ]


@dataclass
class Imaging:
    """Series that come later, such as neuropil or inferred events, refer to the ROIs of earlier ones."""

    obj: dict[str, Any]
    reading: Reading
    took_session_images: bool = False
    _done: list[tuple[Signal, bytes, np.ndarray]] = field(default_factory=list)
    _misfits: set[str] = field(default_factory=set)  # planes whose masks do not fit their image

    def add(self, signal: Signal, maps: list[dict[str, Any]], described: Properties) -> bool:
        """Adds the series if it holds traces of ROIs, and says whether it does."""
        has_rois = maps or any(name in signal.struct for name in ("imagingPlane", "pixel_list"))
        is_named = bool(_TRACE_NAME.search(" ".join([signal.key, *signal.labels[:1]])))
        masks = _mask_bytes(maps)
        rois = self._earlier_rois(signal, masks, bool(has_rois) or is_named)
        if rois is None and not (has_rois or is_named):
            return False
        if is_new := rois is None:
            rois = self._new_rois(signal, maps)
        else:
            self._add_neuropil_pixels(signal, rois)
        for roi in self.reading.session.rois if self._misfits else ():
            roi.pixels = None if self.reading.session.planes[roi.plane].name in self._misfits else roi.pixels
        self._done.append((signal, masks, rois))
        if len(rois):
            kind = _kind(signal, is_new)
            described = described | self._add_labels(signal, rois)
            if role := _role(signal, kind):
                described[TRACE_ROLE], kind = role, "other" if role == BASELINE else kind
            elif kind == "other":
                self.reading.note(
                    f'The traces {signal.key} have the kind "other", so no dF/F is made of them. '
                    'If they are "fluorescence" or "dF/F", put that in their key or description.'
                )
            self.reading.session.traces.append(
                Traces(
                    name=signal.key,
                    kind=kind,
                    data=signal.samples(slice(None)),
                    timing=signal.timing,
                    rois=rois,
                    unit="dF/F" if kind == "dff" else "unknown",
                    description=signal.description,
                    properties=described | signal.other_fields(self.reading),
                )
            )
        return True

    def _add_labels(self, signal: Signal, rois: np.ndarray) -> Properties:
        """Gives the ROIs their own labels and features, and returns the labels of the whole series."""
        shared: Properties = {}
        own = {name: values.tolist() for name, values in features_by_roi(signal.struct, len(rois)).items()}
        for name, texts in (("idStr", signal.labels), ("idStrDetailed", signal.detailed_labels)):
            is_new = not any(name in self.reading.session.rois[roi].properties for roi in rois)
            if len(texts) == len(rois) and len(set(texts)) > 1 and is_new:
                own[name] = texts
            else:
                shared |= self.reading.properties(list(dict.fromkeys(texts)), name)
        for name, values in own.items():
            for roi, value in zip(rois, values, strict=True):
                self.reading.session.rois[roi].properties |= flatten_properties(value, name)
        return shared

    def _earlier_rois(self, signal: Signal, masks: bytes, is_traces: bool) -> np.ndarray | None:
        n_rows = signal.values.shape[0]
        for earlier, earlier_masks, rois in reversed(self._done):
            same_frames = np.array_equal(signal.stamps.raw, earlier.stamps.raw, equal_nan=True)
            if not n_rows or masks and masks != earlier_masks:
                continue
            is_neuropil = "pixel_list" in signal.struct and same_frames or _kind(signal, True) == "neuropil"
            roi_of = dict(zip(earlier.ids, rois.tolist(), strict=False))
            if len(signal.ids) == n_rows and set(signal.ids) <= set(roi_of):
                # Whisker angles or the piezo's position can have the ROIs' frames, and ids from 1 like them.
                is_twin = n_rows == len(rois) and ("1" not in signal.ids or signal.labels == earlier.labels)
                is_derived = _kind(signal, False) == "deconvolved"
                if masks or is_neuropil or same_frames and (is_traces or is_twin or is_derived):
                    return np.array([roi_of[id_] for id_ in signal.ids])
            elif n_rows == len(rois) and (is_neuropil or same_frames and not signal.ids and is_traces):
                return rois
        return None

    def _new_rois(self, signal: Signal, maps: list[dict[str, Any]]) -> np.ndarray:
        session, n_rows = self.reading.session, signal.values.shape[0]
        listed = [single(plane) for plane in matfile.items(signal.struct.get("imagingPlane"))]
        first_plane, first_roi = len(session.planes), len(session.rois)
        n_planes = max(len(maps), len(listed), 1)
        plane_of: dict[str, int] = {}
        for index in range(n_planes):
            name = signal.key if n_planes == 1 else f"{signal.key} plane {index + 1}"
            roi_map, source = nth(maps, index) or {}, nth(listed, index)
            self._add_plane(name, signal, roi_map, source)
            for ids in (matfile.field(source, "ids", "id"), matfile.field(roi_map, *_ID_FIELDS)):
                plane_of |= dict.fromkeys(matfile.texts(ids), first_plane + index)
        mapped = session.rois[first_roi:]
        ids = self._row_ids(signal, mapped)
        roi_of = {roi.source_id: first_roi + index for index, roi in enumerate(mapped)}
        if len(roi_of) < len(mapped) or mapped and len(set(ids)) < n_rows:
            raise self.reading.damaged(
                f"ROI ids of {signal.key} repeat, so masks cannot be matched to traces"
            )
        rois = []
        for id_ in ids:
            rois.append(roi_of.get(id_, len(session.rois)))
            if id_ not in roi_of:
                session.rois.append(ROI(plane=plane_of.get(id_, first_plane), source_id=id_))
        if maps and (n_unmapped := len(session.rois) - first_roi - len(mapped)):
            self.reading.note(f"{n_unmapped} ROI(s) of {signal.key} are in no ROI map, so they have no mask.")
        if n_turned := sum(map(_is_turned, mapped)):
            self.reading.note(
                f"The masks of {n_turned} ROI(s) of {signal.key} lie where their outlines would with "
                "rows and columns swapped. Both are stored as the file gives them."
            )
        self._add_listed_fields(signal, [session.rois[roi] for roi in rois])
        return np.array(rois, dtype=np.int64)

    def _row_ids(self, signal: Signal, mapped: list[ROI]) -> list[str]:
        n_rows = signal.values.shape[0]
        if len(signal.ids) == n_rows:
            return signal.ids
        if signal.ids or mapped and len(mapped) != n_rows:
            raise self.reading.damaged(f"{signal.key} has {n_rows} traces but {len(signal.ids)} ids")
        if mapped:
            self.reading.note(f"{signal.key} has no ids; its traces were matched to its ROIs in order.")
        return [roi.source_id or "" for roi in mapped] or [str(row + 1) for row in range(n_rows)]

    def _add_plane(self, name: str, signal: Signal, roi_map: dict[str, Any], source: Any) -> None:
        session, steps = self.reading.session, np.diff(signal.timing.times(0, 1000))
        plane = ImagingPlane(name=name, images=_master_images(roi_map) or _session_images(self.obj))
        self.took_session_images |= not _master_images(roi_map)
        if plane.images:
            plane.shape = next(iter(plane.images.values())).shape
        elif len(bounds := matfile.whole_numbers(roi_map.get("imageBounds"))) == 2:
            plane.shape = (bounds[0], bounds[1])
        if (steps > 0).any():
            plane.frame_rate = signal.timing.rate or 1 / float(np.median(steps[steps > 0]))
        plane.properties = self.reading.properties(without(roi_map, ("masterImage", "rois", *_ID_FIELDS)))
        if isinstance(source, dict):
            plane.properties |= self.reading.properties(without(source, ("id", "ids")))
            self.reading.refer_to(matfile.texts(source.get("sourceFileList")), f"Frames of {name}")
        if place := _PLACE_IN_NAME.match(self.reading.path.stem):
            plane.properties |= {key: int(value) for key, value in place.groupdict().items() if value}
        session.planes.append(plane)
        listed_ids = matfile.texts(matfile.field(roi_map, *_ID_FIELDS))
        for position, roi in enumerate(map(single, matfile.items(roi_map.get("rois")))):
            if not isinstance(roi, dict):
                raise self.reading.damaged(f"ROI {position + 1} of {name} is not a struct")
            session.rois.append(
                ROI(
                    plane=len(session.planes) - 1,
                    source_id=matfile.text(roi.get("id")) or nth(listed_ids, position) or str(position + 1),
                    pixels=self._pixels(roi.get("indicesWithinImage"), plane),
                    outline=_outline(roi.get("cornersXY")),
                    properties=self.reading.properties(
                        without(roi, ("id", "indicesWithinImage", "cornersXY"))
                    ),
                )
            )

    def _pixels(self, stored: Any, plane: ImagingPlane) -> np.ndarray | None:
        """MATLAB's indices run down the columns, from 1."""
        indices = matfile.vector(stored)
        if not len(indices):
            return None
        if plane.shape is None:
            plane.shape = _LAB_SHAPE
            self.reading.note("There is no image to give the frame's size; masks were read as 512 x 512.")
        n_rows, n_columns = plane.shape
        if not ((indices >= 1) & (indices <= n_rows * n_columns) & (indices == np.round(indices))).all():
            self._misfits.add(plane.name)
            self.reading.note(
                f"The masks of {plane.name} were left out: one has pixels outside its {n_rows} x {n_columns} "
                "image, so that may not be the size that they were drawn in."
            )
            return None
        columns, rows = np.divmod(indices.astype(np.int64) - 1, n_rows)
        return np.column_stack([rows, columns])

    def _per_roi(self, signal: Signal, name: str, n_rois: int) -> list[Any]:
        values = matfile.items(signal.struct.get(name))
        if values and len(values) != n_rois:
            raise self.reading.damaged(
                f"{signal.key} has {n_rois} traces but {len(values)} entries in {name}"
            )
        return values

    def _add_listed_fields(self, signal: Signal, rois: list[ROI]) -> None:
        for roi, pixels in zip(rois, self._per_roi(signal, "pixel_list", len(rois)), strict=False):
            roi.pixels = self._pixels(pixels, self.reading.session.planes[roi.plane])
        for roi, code in zip(rois, self._per_roi(signal, "cellType", len(rois)), strict=False):
            roi.cell_type = _CELL_TYPES.get(matfile.text(code) or "", matfile.text(code))

    def _add_neuropil_pixels(self, signal: Signal, rois: np.ndarray) -> None:
        session = self.reading.session
        for index, stored in zip(rois, self._per_roi(signal, "pixel_list", len(rois)), strict=False):
            roi = session.rois[index]
            if (pixels := self._pixels(stored, session.planes[roi.plane])) is not None:
                roi.properties["neuropil_pixels"] = pixels


def _kind(signal: Signal, is_first: bool) -> Any:
    if "pixel_list" in signal.struct and signal.position < 2:
        return "fluorescence" if is_first else "neuropil"
    for text in (signal.key, *signal.labels[:1], signal.description or "", *signal.detailed_labels[:1]):
        for kind, pattern in _KINDS:
            if pattern.search(text):
                return kind
    return "other"


def _role(signal: Signal, kind: str) -> str | None:
    """Only the key counts: a description of dF/F often speaks of its baseline."""
    if kind in ("fluorescence", "other") and _BASELINE_NAME.search(signal.key):
        return BASELINE
    return SECOND_CHANNEL if _SECOND_CHANNEL_NAME.search(signal.key) else None


def _mask_bytes(maps: list[dict[str, Any]]) -> bytes:
    """Equal for two series exactly when they have the same masks."""
    rois = [roi for plane in maps for roi in matfile.items(plane.get("rois"))]
    return b"|".join(matfile.vector(matfile.field(roi, "indicesWithinImage")).tobytes() for roi in rois)


def _master_images(roi_map: dict[str, Any]) -> dict[str, np.ndarray]:
    image = single(matfile.field(roi_map, "masterImage"))
    if not matfile.is_numeric(image):
        return {}
    if image.ndim == 3 and image.shape[0] <= _MOST_COLOURS < image.shape[2]:  # saved with the colours first
        image = np.moveaxis(image, 0, -1)
    colours = np.moveaxis(image.reshape(*image.shape[:2], -1), -1, 0)
    return {
        nth(["mean", "red"], index) or f"channel{index + 1}": colour for index, colour in enumerate(colours)
    }


def _session_images(obj: dict[str, Any]) -> dict[str, np.ndarray]:
    """The indicator's image comes first, then the tracers'."""
    images = {}
    for position, entry in enumerate(entries(matfile.field(obj, "images"))):
        is_unnamed = entry.key == f"value{position + 1}"
        name = nth(["mean", "CTB", "beads"], position) if is_unnamed or position == 0 else None
        for colour, image in _master_images({"masterImage": entry.value}).items():
            images[(name or entry.key) + ("" if colour == "mean" else f" {colour}")] = image
    return images


def _is_turned(roi: ROI) -> bool:
    if roi.pixels is None or roi.outline is None:
        return False
    centre, low, high = roi.pixels.mean(axis=0), roi.outline.min(axis=0) - 1, roi.outline.max(axis=0) + 1
    is_inside, is_turned = (bool(((low <= at) & (at <= high)).all()) for at in (centre, centre[::-1]))
    return is_turned and not is_inside


def _outline(corners: Any) -> np.ndarray | None:
    corners = single(corners)
    if not matfile.is_numeric(corners) or corners.ndim != 2 or 2 not in corners.shape or not corners.size:
        return None
    x, y = corners.astype(np.float64) if len(corners) == 2 else corners.T.astype(np.float64)
    return np.column_stack([y, x]) - 1
