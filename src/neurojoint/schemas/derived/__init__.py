"""The computed tables and their parameter sets. They share one schema, a family of tables to a module."""

import datajoint as dj

schema = dj.Schema()

MODULES: tuple[str, ...] = (
    # Signals
    "lfp",
    "ripples",
    "bands",
    "spectra",
    # Spikes and activity
    "rate_maps",
    "bins",
    "unit_metrics",
    "psth",
    "calcium",
    "roi_activity",
)
