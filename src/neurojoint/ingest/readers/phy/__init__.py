"""The output folder of Kilosort or Phy, for the readers of the formats that it is found in."""

from neurojoint.ingest.readers.phy.clusters import is_curated
from neurojoint.ingest.readers.phy.files import is_own_file, is_sorter_output, read_params, sorted_files
from neurojoint.ingest.readers.phy.sorting import SorterOutput, read_sorting, rows_by_cluster, sorted_channels

__all__ = [
    "SorterOutput",
    "is_curated",
    "is_own_file",
    "is_sorter_output",
    "read_params",
    "read_sorting",
    "rows_by_cluster",
    "sorted_channels",
    "sorted_files",
]
