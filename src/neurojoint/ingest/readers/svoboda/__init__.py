"""The Svoboda lab's session objects: silicon probes, calcium imaging and single-cell recordings."""

from neurojoint.ingest.readers.svoboda.files import detect
from neurojoint.ingest.readers.svoboda.session import read

__all__ = ["detect", "read"]
