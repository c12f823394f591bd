"""Imaging planes, ROIs, their traces, and movies."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import datajoint as dj
import numpy as np

from neurojoint import records
from neurojoint.database.tables import series, xr
from neurojoint.database.tables.base import Holds, Manual, Part, PropertyPart
from neurojoint.schemas.session import Session, SourceFile  # noqa: F401

schema = dj.Schema()


@schema
class ImagingPlane(Manual):
    definition = """
    # A field of view
    -> Session
    plane             : int32     # from 0 in source order
    ---
    plane_name        : varchar(255)
    n_rows = null     : int32
    n_columns = null  : int32
    frame_rate = null : float64   # Hz
    indicator = null  : varchar(255)
    region = null     : varchar(255)
    """
    holds = Holds("planes", records.ImagingPlane, plane_name="name")

    class Image(Part):
        definition = """
        # A still image of the plane; the one named mean is its background
        -> master
        image : varchar(128)
        ---
        data  : <npy@arrays>   # (row, column)
        """
        holds = Holds("images", dict)

    class Property(PropertyPart):
        pass


@schema
class ROI(Manual):
    definition = """
    # A region of interest
    -> Session
    roi                  : int32          # from 0 in source order, across all planes
    ---
    -> ImagingPlane
    segmentation = null  : varchar(255)   # tells apart several sets of ROIs on one plane
    source_roi = null    : varchar(255)   # the source's own id
    n_pixels = null      : int32          # null when the source has no mask
    center_row = null    : float64        # the mean over its pixels, from 0
    center_column = null : float64
    pixels = null        : <npy@arrays>   # (pixel, 2): row and column from 0
    weights = null       : <npy@arrays>   # of each pixel; null means all 1
    outline = null       : <npy@arrays>   # (corner, 2): row and column from 0
    is_cell = null       : bool
    cell_type = null     : varchar(255)
    """
    holds = Holds("rois", records.ROI, source_roi="source_id")

    @staticmethod
    def summary_columns(roi: records.ROI, _: records.Session) -> dict[str, Any]:
        if roi.pixels is None:
            return {"weights": None}
        pixels = np.asarray(roi.pixels, dtype=np.int32).reshape(-1, 2)
        row, column = pixels.mean(axis=0) if len(pixels) else (None, None)
        return {"n_pixels": len(pixels), "center_row": row, "center_column": column, "pixels": pixels}

    class Property(PropertyPart):
        pass


@schema
class Traces(Manual):
    definition = """
    # One signal over time for a set of ROIs
    -> Session
    traces             : varchar(128)
    ---
    kind               : enum('fluorescence', 'neuropil', 'dff', 'deconvolved', 'raster', 'other')
    n_rois             : int32
    rois               : <npy@arrays>   # the ROI of each column
    data               : <npy@arrays>   # (frame, column)
    data_unit          : varchar(64)
    description = null : varchar(2000)
    n_samples          : int64
    start = null       : float64        # s, of the first sample; null when the times are unknown
    stop = null        : float64        # s, of the last sample
    rate = null        : float64        # Hz, where sampling is regular apart from gaps
    segments = null    : <npy@arrays>   # where it has gaps, (stretch, 2): first sample and its time
    timestamps = null  : <npy@arrays>   # s, where sampling is irregular
    """
    holds = Holds("traces", records.Traces, data_unit="unit")

    @staticmethod
    def summary_columns(traces: records.Traces, _: records.Session) -> dict[str, Any]:
        return {"n_rois": len(traces.rois), "rois": np.asarray(traces.rois, dtype=np.int64)}

    class Property(PropertyPart):
        pass

    def to_xarray(self, start: float | None = None, stop: float | None = None) -> xr.DataArray:
        """(time, roi) of one series of traces. Unknown frame times are NaN.

        Args:
            start: The first time to include, in seconds; by default the beginning.
            stop: The first time to leave out; by default the end.

        Example:
            >>> (nj.Traces & nj.Traces.keys()[0]).to_xarray()
        """
        row = series.one_row(self)
        window = series.sample_window(series.timing_of(row), start, stop)
        return series.labelled(row, row["data"][window], row["traces"], {"roi": row["rois"].load()}, window)


@schema
class Movie(Manual):
    definition = """
    # An imaging or behaviour movie, by reference
    -> Session
    movie              : varchar(128)
    ---
    kind               : enum('imaging', 'behavior')
    dataset = null     : varchar(1000)   # where the frames are in an HDF5 file
    n_rows = null      : int32
    n_columns = null   : int32
    -> [nullable] ImagingPlane
    description = null : varchar(2000)
    n_samples          : int64
    start = null       : float64        # s, of the first sample; null when the times are unknown
    stop = null        : float64        # s, of the last sample
    rate = null        : float64        # Hz, where sampling is regular apart from gaps
    segments = null    : <npy@arrays>   # where it has gaps, (stretch, 2): first sample and its time
    timestamps = null  : <npy@arrays>   # s, where sampling is irregular
    """
    holds = Holds("movies", records.Movie)

    class File(Part):
        definition = """
        # The files of a movie, in order
        -> master
        movie_part : int32
        ---
        -> SourceFile
        """
        holds = Holds("files", Path)

    class Property(PropertyPart):
        pass
