"""The pixels inside ImageJ and CaImAn outlines, as (pixel, 2) rows and columns."""

import zipfile
from pathlib import Path

import numpy as np
import roifile
from scipy import ndimage

from neurojoint.errors import InputError

_MAX_EXTENT = 16_384
_TYPE = roifile.ROI_TYPE


def read_imagej(path: Path) -> list[tuple[str, np.ndarray]]:
    """Each ROI's name and pixels. An archive of other things gives none."""
    try:
        if path.suffix.lower() != ".zip":
            found = [(path.stem, roifile.ImagejRoi.frombytes(path.read_bytes()))]
        else:
            with zipfile.ZipFile(path) as archive:
                found = [
                    (Path(name).stem, roifile.ImagejRoi.frombytes(archive.read(name)))
                    for name in archive.namelist()
                    if name.lower().endswith(".roi") and not Path(name).name.startswith(".")
                ]
        return [(roi.name or stem, _imagej_pixels(roi, roi.name or stem, path)) for stem, roi in found]
    except InputError:
        raise
    except Exception as error:  # zipfile, struct and roifile report damage with many types
        remedy = "Save them again from ImageJ's ROI Manager."
        raise InputError(path, f"cannot be read as ImageJ ROIs ({error})", remedy) from error


def _imagej_pixels(roi: roifile.ImagejRoi, name: str, path: Path) -> np.ndarray:
    """ImageJ counts from 0 at the image's corner, and selects the pixels whose centres are inside."""
    if roi.roitype in (_TYPE.LINE, _TYPE.POINT, _TYPE.ANGLE, _TYPE.NOROI):
        raise InputError(
            path, f"ROI {name} is a line or point, which has no area", "Remove it, or draw an area."
        )
    if roi.roitype == _TYPE.OVAL and not roi.composite:
        pixels = _grid(np.array([[roi.top, roi.left], [roi.bottom, roi.right]]))
        radii = np.array([roi.bottom - roi.top, roi.right - roi.left]) / 2
        return pixels[(((pixels + 0.5 - [roi.top, roi.left]) / radii - 1) ** 2).sum(axis=1) <= 1]
    return inside([np.asarray(xy, np.float64)[:, ::-1] - 0.5 for xy in roi.coordinates(multi=True)])


def _grid(corners: np.ndarray) -> np.ndarray:
    low, high = np.floor(corners.min(axis=0)).astype(int), np.ceil(corners.max(axis=0)).astype(int)
    if (high - low > _MAX_EXTENT).any():
        raise ValueError(f"an outline is over {_MAX_EXTENT} pixels across")
    return np.indices(high - low + 1).reshape(2, -1).T + low


def inside(polygons: list[np.ndarray]) -> np.ndarray:
    """The whole (row, column) points inside an odd number of these polygons."""
    points = _grid(np.concatenate(polygons))
    rows, columns = points.T
    odd = np.zeros(len(points), bool)
    for polygon in polygons:
        for (row1, column1), (row2, column2) in zip(polygon, np.roll(polygon, 1, axis=0), strict=True):
            if row1 != row2:
                crossing = column1 + (rows - row1) * (column2 - column1) / (row2 - row1)
                odd ^= ((row1 < rows) != (row2 < rows)) & (crossing < columns)
    return points[odd]


def fill_contour(points: np.ndarray) -> np.ndarray:
    """A CaImAn outline runs through pixels: they and all that they enclose. NaN separates its pieces."""
    finite = np.isfinite(points).all(axis=1)
    if not finite.any():
        return np.empty((0, 2), int)
    pieces = [piece[np.isfinite(piece).all(axis=1)] for piece in np.split(points, np.flatnonzero(~finite))]
    pixels = _grid(points[finite])
    low = pixels[0]
    mask = np.zeros(pixels[-1] - low + 1, bool)
    for piece in pieces:
        mask |= _filled(np.rint(piece).astype(int) - low, mask.shape)
    return np.argwhere(mask) + low


def _filled(corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    outline = np.zeros(shape, bool)
    outline[tuple(corners.T)] = True
    filled = ndimage.binary_fill_holes(outline)
    if filled.sum() > outline.sum() and ndimage.label(filled, np.ones((3, 3)))[1] == 1:
        return filled  # closed as it is, in whatever order its pixels are listed
    for start, end in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        outline[tuple(np.rint(np.linspace(start, end, np.abs(end - start).max() + 1)).astype(int).T)] = True
    return ndimage.binary_fill_holes(outline)
