"""Names the recording systems that neo reads and neurojoint does not."""

import itertools
import os
from pathlib import Path

from neurojoint.fileio.common import listed

# Only the suffixes that say which system wrote a file; neo lists .dat, .bin and .txt for many.
_SUFFIXES = {
    "Axona": ".set .egf",
    "Plexon": ".plx .pl2",
    "Neuralynx": ".ncs .nse .nst .ntt .nvt",
    "Blackrock": ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6",
    "Blackrock or Neuralynx": ".nev",
    "SpikeGadgets": ".rec",
    "TDT": ".tsq .tev .sev",
    "Spike2": ".smr .smrx",
    "NeuroExplorer": ".nex .nex5",
    "Alpha Omega": ".mpx",
    "Axon": ".abf",
    "AxoGraph": ".axgd .axgx",
    "3Brain": ".brw",
    "MaxWell": ".raw.h5",
    "NeuroNexus": ".xdat",
    "BrainVision": ".vhdr",
    "Micromed": ".trc",
    "EDF": ".edf",
    "WinWCP": ".wcp",
    "WinEDR": ".edr",
}
_MOST_FOLDERS = 2000
REMEDY = "Convert it to NWB, as NeuroConv does for most systems that neo reads, and ingest the .nwb file."


def systems_at(path: Path) -> str | None:
    """Such as "Plexon (day1.plx)"."""
    walk = itertools.islice(os.walk(path), _MOST_FOLDERS)
    names = [name for _, _, files in walk for name in sorted(files)] if path.is_dir() else [path.name]
    found: dict[str, str] = {}
    for system, suffixes in _SUFFIXES.items():
        own = (name for name in names if name.lower().endswith(tuple(suffixes.split())) and name[0] != ".")
        if (name := next(own, None)) and not any(other in system for other in found):
            found[system] = name
    return listed(f"{system} ({name})" for system, name in found.items()) or None
