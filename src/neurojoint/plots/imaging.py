"""ROI masks on a plane's mean image, and their traces."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from neurojoint.analysis.stretches import Signal
from neurojoint.database.tables import series
from neurojoint.errors import UsageError, unknown_name
from neurojoint.plots import canvas as look
from neurojoint.plots.canvas import Canvas, NothingToPlot, plain
from neurojoint.plots.rows import (
    Row,
    chosen_ids,
    only_session,
    places_of_chosen,
    row_holding,
    with_default_params,
)
from neurojoint.plots.signals import draw_stacked
from neurojoint.schemas.derived.calcium import DeltaF
from neurojoint.schemas.derived.inputs.traces import dff_traces
from neurojoint.schemas.imaging import ROI, ImagingPlane, Traces
from neurojoint.schemas.session import session_of

_SHADES = [look.COLORS[number] for number in (4, 5, 2, 3, 1, 0, 8, 7)]  # the brightest first, for dark images
_MOST_TRACES = len(_SHADES)
_PREFERRED = ["dff", "fluorescence", "deconvolved", "raster", "other", "neuropil"]
_OTHER_ROIS = to_rgba("#7fb2ff", 0.3)
_MOST_PIXELS = 2**24


def masks_and_traces(
    canvas: Canvas,
    query: Any,
    *,
    traces: str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> None:
    """A few of the ROIs get a colour, a number and a trace. The plane's others are pale."""
    plane, rois, chosen = _plane_and_rois(query)
    image, over_time = canvas.panels((11, 3.9) if len(chosen) > 1 else (7.6, 2.9), 1, 2, width_ratios=(4, 7))
    row = _traces_of(plane, chosen, traces)
    if row is None:
        shown = look.spread(chosen, _MOST_TRACES)
        look.say_missing(over_time, "The source has no traces")
    else:
        shown = _draw_traces(over_time, row, chosen, start, stop)
    _draw_masks(image, plane, rois, shown)


def masks(canvas: Canvas, query: Any) -> None:
    plane, rois, chosen = _plane_and_rois(query)
    _draw_masks(canvas.panels((6, 5.6))[0], plane, rois, chosen)


def roi_traces(
    canvas: Canvas,
    query: Any,
    *,
    traces: str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> None:
    chosen = sorted(chosen_ids(query, "roi") or ())
    row = _traces_of(only_session(query), chosen, traces)
    if row is None:
        raise NothingToPlot("The source has no traces of these ROIs.")
    _draw_traces(_traces_panel(canvas, chosen), row, chosen, start, stop)


def stored_traces(
    canvas: Canvas, query: Any, *, start: float | None = None, stop: float | None = None
) -> None:
    row = row_holding(query, "roi")
    if not row["n_rois"]:
        raise NothingToPlot("These traces are of no ROI.")
    rois = list(places_of_chosen(query, "roi", row["rois"].load()))
    _draw_traces(_traces_panel(canvas, rois), row, rois, start, stop)


def delta_f(
    canvas: Canvas,
    query: Any,
    *,
    roi: int | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> None:
    """Of one ROI, or of a few from the first series."""
    key = only_session(query)
    signals = dff_traces(DeltaF, series.one_row(with_default_params(query)))
    held = [one for signal in signals for one in signal.rois.tolist()]
    if roi is not None and roi not in held or not held:
        raise NothingToPlot(f"There is no dF/F of ROI {roi}.")
    chosen = places_of_chosen(query, "roi", held, roi)
    found = next(signal for signal in signals if chosen.keys() & set(signal.rois.tolist()))
    row = (Traces & key & {"traces": found.name}).fetch1()
    row |= {"data": found.data, "data_unit": found.unit, "traces": f"dF/F of {found.name}"}
    columns = dict(zip(found.rois.tolist(), found.columns.tolist(), strict=True))
    rois = [one for one in columns if one in chosen]
    _draw_traces(_traces_panel(canvas, rois), row, rois, start, stop, columns)


def _traces_panel(canvas: Canvas, rois: list[int]) -> Axes:
    return canvas.panels((7.6, 2) if len(rois) == 1 else (10, 4))[0]


def _plane_and_rois(query: Any) -> tuple[Row, list[Row], list[int]]:
    """The one plane, all its ROIs, and those that the query means. Of a whole plane, those are its cells."""
    key = only_session(query)
    if isinstance(query, ImagingPlane):
        plane = series.one_row(query)
        rois = (ROI & key & {"plane": plane["plane"]}).to_dicts()
        if chosen_ids(query, "roi") is not None:
            return plane, rois, list(places_of_chosen(query, "roi", [row["roi"] for row in rois]))
        return plane, rois, [row["roi"] for row in [row for row in rois if row["is_cell"]] or rois]
    chosen = query.to_dicts()
    if len(planes := sorted({row["plane"] for row in chosen})) > 1:
        raise UsageError(f"These ROIs lie in the planes {', '.join(map(str, planes))}. Restrict by plane.")
    key["plane"] = planes[0]
    return (ImagingPlane & key).fetch1(), (ROI & key).to_dicts(), [row["roi"] for row in chosen]


def traces_holding(key: Row, rois: list[int]) -> dict[str, Row]:
    """The Traces rows with any of these ROIs by name, the most telling first."""
    rows = (Traces & session_of(key) & "n_samples > 0").to_dicts()
    rows.sort(key=lambda row: _PREFERRED.index(row["kind"]))
    return {row["traces"]: row for row in rows if np.isin(rois, row["rois"].load()).any()}


def _traces_of(key: Row, rois: list[int], name: str | None) -> Row | None:
    found = traces_holding(key, rois)
    if name is not None and name not in found:
        raise unknown_name("traces of these ROIs", name, found)
    return found[name] if name else next(iter(found.values()), None)


def _draw_traces(
    ax: Axes,
    row: Row,
    rois: list[int],
    start: float | None,
    stop: float | None,
    column_of: dict[int, int] | None = None,
) -> list[int]:
    """Returns the ROIs that it drew."""
    column_of = column_of or {roi: column for column, roi in enumerate(row["rois"].load().tolist())}
    held = [roi for roi in rois if roi in column_of]
    shown = look.spread(held, _MOST_TRACES)
    data, columns = row["data"].load(mmap_mode="r"), [column_of[roi] for roi in shown]
    signal = Signal(lambda first, last: data[first:last, columns], series.timing_of(row), len(shown))
    draw_stacked(ax, signal, list(map(str, shown)), "ROI", row["data_unit"], start, stop, _SHADES)
    look.title(ax, plain(row["traces"]) + f", {len(shown)} of {len(held)} ROIs" * (len(shown) < len(held)))
    return shown


def _draw_masks(ax: Axes, plane: Row, rois: list[Row], marked: list[int]) -> None:
    images = (ImagingPlane.Image & {name: plane[name] for name in ImagingPlane.primary_key}).to_dicts()
    images = [row for row in images if row["data"].ndim == 2 and row["data"].size]
    background = max(images, key=lambda row: row["image"] == "mean", default=None)
    pixels = {row["roi"]: row["pixels"].load() for row in rois if row["n_pixels"]}
    sizes = [
        (plane["n_rows"] or 0, plane["n_columns"] or 0),
        *(one.max(axis=0) + 1 for one in pixels.values()),
    ]
    n_rows, n_columns = np.max([*sizes, background["data"].shape if background else (0, 0)], axis=0).tolist()
    look.title(
        ax,
        plain(plane["plane_name"], 26) + (f", {plain(background['image'], 14)} image" if background else ""),
    )
    if not (pixels or background) or n_rows * n_columns > _MOST_PIXELS:
        look.say_missing(
            ax, "Too large to draw" if pixels or background else "The source has no image or masks"
        )
        return
    ax.set_facecolor(look.MISSING)
    if background and np.isfinite(image := np.asarray(background["data"].load(), dtype=np.float32)).any():
        low, high = np.percentile(image[np.isfinite(image)], [0.5, 99.8])
        ax.imshow(image, cmap="gray", vmin=low, vmax=high)
    overlay = np.zeros((n_rows, n_columns, 4), np.uint8)
    shades = {roi: _SHADES[number % len(_SHADES)] for number, roi in enumerate(marked)}
    for roi in sorted(pixels, key=shades.__contains__):
        inside = pixels[roi][(pixels[roi] >= 0).all(axis=1)]
        overlay[tuple(inside.T)] = 255 * np.array(to_rgba(shades[roi], 0.8) if roi in shades else _OTHER_ROIS)
    ax.imshow(overlay, interpolation="nearest")
    outline = [patheffects.withStroke(linewidth=2, foreground=look.INK)]
    for row in rois:
        if row["roi"] in shades and row["n_pixels"] and len(marked) <= 40:
            corner = row["center_column"], pixels[row["roi"]][:, 0].min() - 0.5
            ax.text(
                *corner,
                str(row["roi"]),
                color="white",
                fontsize=8.5,
                ha="center",
                va="bottom",
                path_effects=outline,
            )
    ax.set(xlabel="Column (pixels)", ylabel="Row (pixels)")
