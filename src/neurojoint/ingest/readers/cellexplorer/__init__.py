"""CellExplorer and buzcode sessions, with the Neurosuite and Phy files that sit in their folders."""

from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.cellexplorer.layout import detect
from neurojoint.records import Session

__all__ = ["detect", "read"]


def read(source: Source, options: Options) -> Session:
    from neurojoint.ingest.readers.cellexplorer.assemble import assemble  # not needed to detect

    return assemble(source, options)
