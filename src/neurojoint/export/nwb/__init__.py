"""Any session as an NWB file."""

from neurojoint.export.nwb.metadata import Details
from neurojoint.export.nwb.writing import write_nwb

__all__ = ["Details", "write_nwb"]
