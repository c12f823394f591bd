"""Stored sessions as NWB files and pynapple objects. Private."""
