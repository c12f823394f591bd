"""The Fortin lab's statMatrix and behavMatrix files: one folder is one session."""

from neurojoint.ingest.readers.fortin.files import detect
from neurojoint.ingest.readers.fortin.session import read

__all__ = ["detect", "read"]
