"""What one session holds, as plain typed records: no database, no file format.

Readers build these, and they are public for that reason. Times are float64 seconds on the session's
clock. `channel`, `unit`, `trial`, `roi`, `probe` and `plane` are positions in the session's lists.
"""

from neurojoint.records.arrays import FileArray, LazyArray
from neurojoint.records.behavior import EventSeries, Position, TimeSeries, Trial
from neurojoint.records.ephys import Channel, Connection, Probe, Recording, Sorting, SourceMap, Unit, Waveform
from neurojoint.records.imaging import ROI, ImagingPlane, Movie, Traces
from neurojoint.records.properties import Properties, flatten_properties
from neurojoint.records.session import RawFile, Session, Subject
from neurojoint.records.timing import Timing

__all__ = [
    "ROI",
    "Channel",
    "Connection",
    "EventSeries",
    "FileArray",
    "ImagingPlane",
    "LazyArray",
    "Movie",
    "Position",
    "Probe",
    "Properties",
    "RawFile",
    "Recording",
    "Session",
    "Sorting",
    "SourceMap",
    "Subject",
    "TimeSeries",
    "Timing",
    "Traces",
    "Trial",
    "Unit",
    "Waveform",
    "flatten_properties",
]
