"""Converts CICADA's session folders to NWB, driven by CICADA's own configuration files."""

from neurojoint.cicada.api import convert_data_to_nwb
from neurojoint.cicada.folders import find_dir_to_convert
from neurojoint.cicada.plugins import ConvertToNWB

__all__ = ["ConvertToNWB", "convert_data_to_nwb", "find_dir_to_convert"]
