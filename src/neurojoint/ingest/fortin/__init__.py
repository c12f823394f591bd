"""The Fortin lab's statMatrix and behavMatrix files: one folder is one session."""

from neurojoint.ingest.fortin.files import detect
from neurojoint.ingest.fortin.session import read

__all__ = ["detect", "read"]
