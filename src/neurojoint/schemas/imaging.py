"""Imaging planes, ROIs, their traces, and movies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import datajoint as dj

from neurojoint.database.tables import series
from neurojoint.database.tables.base import TIMING_COLUMNS, Manual, Part, PropertyPart
from neurojoint.schemas.session import Session, SourceFile  # noqa: F401

if TYPE_CHECKING:
    import xarray as xr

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

    class Image(Part):
        definition = """
        # A still image of the plane; the one named mean is its background
        -> master
        image : varchar(128)
        ---
        data  : <npy@arrays>   # (row, column)
        """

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

    class Property(PropertyPart):
        pass


@schema
class Traces(Manual):
    definition = f"""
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
    {TIMING_COLUMNS}
    """

    class Property(PropertyPart):
        pass

    def to_xarray(self, start: float | None = None, stop: float | None = None) -> xr.DataArray:
        """(time, roi), optionally only from `start` up to `stop`. Unknown frame times are NaN."""
        row = series.one_row(self)
        window = series.sample_window(series.timing_of(row), start, stop)
        return series.labelled(row, row["data"][window], row["traces"], {"roi": row["rois"].load()}, window)


@schema
class Movie(Manual):
    definition = f"""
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
    {TIMING_COLUMNS}
    """

    class File(Part):
        definition = """
        # The files of a movie, in order
        -> master
        movie_part : int32
        ---
        -> SourceFile
        """

    class Property(PropertyPart):
        pass
