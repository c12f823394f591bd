"""Reads and writes MAT, npy, HDF5, text and raw files, with no knowledge of sessions. Private."""
