"""What a column holds, going by its name. The order of columns differs between the lab's writers."""

import re
from dataclasses import dataclass
from pathlib import Path

RAW = "Raw"
_BANDS = {
    band.lower(): band
    for band in (
        RAW,
        "Delta",
        "Theta",
        "Alpha",
        "LowBeta",
        "Beta",
        "Gamma",
        "LowGamma",
        "HighGamma",
        "Ripple",
    )
}
_TIME = re.compile(r"time_?bins?", re.IGNORECASE)
_UNIT = re.compile(
    r"(?:(?P<site>.+?)[-_ ])?(?:U|Unit|Cell|Neuron|Cluster)[-_ ]?(?P<number>\d+)", re.IGNORECASE
)
_TETRODE = re.compile(r"(?<![a-z])(?:T|TT|tet|tetrode)[-_ ]?\d+", re.IGNORECASE)
_PHASE = re.compile(r"_Hilb(Vals|ert)$", re.IGNORECASE)
_ANY_BAND = re.compile(r"(?:(?P<site>.+?)_)?LFP(?:_(?P<band>.+))?", re.IGNORECASE)
_KNOWN_BAND = re.compile(rf"(?:(?P<site>.*)_)?(?P<band>{'|'.join(_BANDS)})", re.IGNORECASE)


@dataclass(frozen=True)
class LfpColumn:
    site: str
    band: str
    is_phase: bool


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def lfp_column(name: str, path: Path) -> LfpColumn | None:
    stem, is_phase = _PHASE.subn("", name)
    match = _ANY_BAND.fullmatch(stem) or _KNOWN_BAND.fullmatch(stem)
    if not match:
        return None
    band = match["band"] or RAW
    return LfpColumn(match["site"] or _site_of_file(path), _BANDS.get(band.lower(), band), bool(is_phase))


def unit_column(name: str, path: Path) -> tuple[str, int] | None:
    """The unit's tetrode and its number there."""
    match = _UNIT.fullmatch(name)
    return (match["site"] or _site_of_file(path), int(match["number"])) if match else None


def site_key(site: str) -> tuple[str | int, ...]:
    """Sorts T2 before T10, and is the same for T4 and T04."""
    parts = re.split(r"(\d+)", site.lower())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def _site_of_file(path: Path) -> str:
    stem = re.sub(r"[-_ ](SM|statMatrix)$", "", path.stem, flags=re.IGNORECASE)
    tetrodes = _TETRODE.findall(stem)
    return tetrodes[-1] if tetrodes else stem.rpartition("_")[2] or path.stem
