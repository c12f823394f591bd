"""A SpikeGLX run: its probes and auxiliary boards, over all gates and triggers, and CatGT's output."""

from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.spikeglx.layout import detect
from neurojoint.records import Session

__all__ = ["detect", "read"]


def read(source: Source, options: Options) -> Session:
    from neurojoint.ingest.readers.spikeglx.run import read_run  # not needed to detect

    return read_run(source, options)
