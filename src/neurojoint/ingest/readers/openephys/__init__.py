"""An Open Ephys folder: all its nodes, experiments and recordings, in the binary or the legacy format."""

from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.openephys.layout import detect
from neurojoint.records import Session

__all__ = ["detect", "read"]


def read(source: Source, options: Options) -> Session:
    from neurojoint.ingest.readers.openephys import binary, legacy  # not needed to detect
    from neurojoint.ingest.readers.openephys.experiments import Experiments

    run = Experiments(source, options)
    binary.add_recordings(run)
    legacy.add_recordings(run)
    return run.finish()
