"""Which ROIs are cells. suite2p's window saves a click only in the folder that it has open."""

from collections import Counter
from pathlib import Path

import numpy as np

from neurojoint.fileio import suite2p_files as files
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.records import ROI

# Each file, with the properties that hold its two columns; iscell.npy's first is the column is_cell.
_LABELS = {"iscell.npy": (None, "cell_probability"), "redcell.npy": ("is_red", "red_probability")}
_THRESHOLDS = {"iscell.npy": 0.5, "redcell.npy": 0.65}  # above which suite2p itself says yes
COMBINED_FILES = ("stat.npy", *_LABELS)


def _label(roi: ROI, file: str) -> bool | None:
    name = _LABELS[file][0]
    found = roi.is_cell if name is None else roi.properties.get(name)
    return None if found is None else bool(found)


def _set_label(roi: ROI, file: str, label: float, probability: float) -> None:
    name, probability_name = _LABELS[file]
    if name is None:
        roi.is_cell = bool(label)
    else:
        roi.properties[name] = bool(label)
    if not np.isnan(probability):
        roi.properties[probability_name] = float(probability)


def add_labels(reading: SessionBuilder, folder: Path, rois: list[ROI]) -> None:
    for file in _LABELS:
        with reading.part(f"labels of {folder.name}"):
            labels = files.read_labels(folder / file, len(rois))
            for roi, (label, probability) in zip(rois, () if labels is None else labels, strict=False):
                _set_label(roi, file, label, probability)
    if any(roi.is_cell is None for roi in rois):
        reading.note(f"{folder.name} has no usable iscell.npy, so is_cell is unknown.")


def add_combined(reading: SessionBuilder, folder: Path) -> None:
    """Where this view and a plane disagree, the click is the label that departs from the classifier's."""
    reading.note("Of combined, only the labels were read: it repeats the ROIs of the planes.")
    with reading.part("the labels of the combined view"):
        rows = _counterparts(reading, folder)
        for file in _LABELS:
            if (labels := files.read_labels(folder / file, len(rows))) is None:
                continue
            outcomes: Counter[bool] = Counter()
            for roi, (label, probability) in zip(rows, labels, strict=True):
                if roi is None or _label(roi, file) == bool(label):
                    continue
                own = roi.properties.get(_LABELS[file][1], probability)
                is_click = _label(roi, file) is None or (float(own) > _THRESHOLDS[file]) != bool(label)
                outcomes[is_click] += 1
                if is_click:
                    _set_label(roi, file, label, probability)
            if outcomes:
                reading.note(
                    f"combined/{file} and the planes disagree on {outcomes.total()} ROI(s). Each got the "
                    f"label that departs from suite2p's own: {outcomes[True]} that of combined, "
                    f"{outcomes[False]} that of its plane."
                )


def _counterparts(reading: SessionBuilder, folder: Path) -> list[ROI | None]:
    """The ROI of a plane for each row of the combined view, in which the planes are tiled."""
    rois = reading.session.rois
    if not (folder / "stat.npy").is_file():  # the window joins the planes as it opens them
        return list(rois)
    own = [_form(np.asarray(roi.pixels), roi.weights) for roi in rois]
    tiled = [
        _form(files.pixels(roi), files.weights(roi)) for roi in files.read_stat(folder / "stat.npy", None)
    ]
    if tiled[: len(own)] == own:
        rows: list[ROI | None] = [*rois, *[None] * (len(tiled) - len(own))]
    else:
        counts = Counter(own + tiled)
        by_form = {form: roi for form, roi in zip(own, rois, strict=True) if counts[form] == 2}
        rows = [by_form.get(form) if tiled.count(form) == 1 else None for form in tiled]
    if n_extra := sum(roi is None for roi in rows):
        reading.note(
            f"{n_extra} ROI(s) of combined are in no plane, and were left out. If they were merged or drawn "
            "there, ingest the folder combined by itself."
        )
    return rows


def _form(pixels: np.ndarray, weights: np.ndarray | None) -> bytes:
    """What tiling leaves as it is."""
    shape = pixels - pixels.min(axis=0) if len(pixels) else pixels
    return shape.tobytes() + np.asarray(() if weights is None else weights, np.float32).tobytes()


def retire_merged(reading: SessionBuilder) -> None:
    """suite2p keeps the parts of a merged ROI as cells, so that the cell would count three times."""
    by_id = {(roi.plane, roi.source_id): roi for roi in reading.session.rois}
    merged = [roi for roi in reading.session.rois if "imerge" in roi.properties]
    retired = 0
    for whole in merged:
        for index in np.ravel(whole.properties["imerge"]):
            part = by_id.get((whole.plane, str(int(index))))
            if part is not None and part is not whole and _lies_in(part, whole):
                part.properties["merged_into"] = int(whole.source_id or 0)
                if part.is_cell and whole.is_cell:
                    part.is_cell, retired = False, retired + 1
    if retired:
        reading.note(f"{retired} ROI(s) were merged into others (imerge), and no longer count as cells.")


def _lies_in(part: ROI, whole: ROI) -> bool:
    """Drawing an ROI renumbers the others, but not the lists of merges."""
    own, others = ({tuple(pixel) for pixel in np.asarray(roi.pixels).tolist()} for roi in (part, whole))
    return 2 * len(own & others) >= len(own)
