"""One DataJoint database for a neuroscience lab's recordings.

    import neurojoint as nj
    nj.connect()
    units = nj.Unit & {"subject": "rat7"}

The names in `__all__`, `neurojoint.records` and `neurojoint.ingest.reader` are the public surface. All
else is private. Importing this package connects to nothing, and each name is loaded on first use.
"""

from __future__ import annotations

import importlib
import warnings
from typing import Any

from neurojoint._version import __version__

# Our own settings configure DataJoint.
warnings.filterwarnings("ignore", "No datajoint.json found")

_NAMES_BY_MODULE = {
    "errors": ("InputError", "NeurojointError", "UsageError"),
    "schemas.activation": ("connect", "user_schema"),
    "schemas.catalog": ("add_params",),
    "schemas.session": (
        "Subject",
        "Session",
        "SourceFile",
        "Trial",
        "EventType",
        "Event",
        "Position",
        "TimeSeries",
    ),
    "schemas.ephys": ("Probe", "Channel", "Recording", "Unit", "UnitConnection", "SourceMap"),
    "schemas.imaging": ("ImagingPlane", "ROI", "Traces", "Movie"),
    # Signals
    "schemas.derived.lfp": ("LFP",),
    "schemas.derived.bands": ("LFPBand", "PhaseLocking"),
    "schemas.derived.spectra": ("LFPSpectrum",),
    "schemas.derived.ripples": ("Ripples",),
    # Spikes and activity
    "schemas.derived.bins": ("BinnedSpikes", "TrialTensor"),
    "schemas.derived.rate_maps": ("RateMap",),
    "schemas.derived.unit_metrics": ("UnitMetrics",),
    "schemas.derived.psth": ("PSTH", "TrialPSTH"),
    "schemas.derived.calcium": ("DeltaF",),
    "schemas.derived.roi_activity": ("BinnedTraces", "TraceTensor", "TraceMap"),
    # Files in and out
    "ingest.run": ("ingest_sessions",),
    "cicada": ("ConvertToNWB", "convert_data_to_nwb", "find_dir_to_convert"),
    "export.fortin_epochs": ("extract_epochs",),
    "export.pynapple": ("to_pynapple",),
    # Running a lab
    "schemas.log": ("Deletion",),
    "populate.run": ("populate_tables",),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = ["__version__", *_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'neurojoint' has no attribute {name!r}")
    return getattr(importlib.import_module(f"neurojoint.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
