"""The Svoboda lab's session objects: silicon probes, calcium imaging and single-cell recordings."""

from neurojoint.ingest.svoboda.files import detect
from neurojoint.ingest.svoboda.session import read

__all__ = ["detect", "read"]
