"""How the data was acquired. Up to five files say so, and the first that gives a value is believed."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import as_struct, positive, whole_numbers
from neurojoint.ingest.reader import Options, how_to_give
from neurojoint.ingest.readers.cellexplorer.reading import Reading

INTAN_UV = 0.195
_TEMPLATE_SCALE = (20.0, 1000.0)  # the voltage range and amplification that every new XML file starts with


@dataclass(kw_only=True)
class Rig:
    """Channels count from 0 here, whatever the file did."""

    origin: str = ""
    n_channels: float | None = None
    sampling_rate: float | None = None
    lfp_rate: float | None = None
    sample_type: str | None = None
    uv_per_unit: float | None = None
    voltage_range: float | None = None
    amplification: float | None = None
    n_bits: float | None = None
    offset: float | None = None
    system: str | None = None
    groups: list[list[int]] = field(default_factory=list)
    spike_groups: list[list[int]] = field(default_factory=list)
    bad_channels: list[int] = field(default_factory=list)
    unsorted_channels: list[int] = field(default_factory=list)  # in an electrode group, but in no spike group


def from_options(options: Options) -> Rig:
    return Rig(
        n_channels=options.n_channels,
        sampling_rate=options.sampling_rate,
        lfp_rate=options.lfp_rate,
        sample_type=options.sample_type,
        uv_per_unit=options.uv_per_unit,
    )


def from_session(session: dict[str, Any]) -> Rig:
    ephys = matfile.field(session, "extracellular")
    return Rig(
        origin="session.mat",
        n_channels=positive(matfile.field(ephys, "nChannels")),
        sampling_rate=positive(matfile.field(ephys, "sr")),
        lfp_rate=positive(matfile.field(ephys, "srLfp")),
        sample_type=matfile.text(matfile.field(ephys, "precision")),
        uv_per_unit=positive(matfile.field(ephys, "leastSignificantBit")),
        groups=channel_lists(matfile.field(ephys, "electrodeGroups"), first=1),
        spike_groups=channel_lists(matfile.field(ephys, "spikeGroups"), first=1),
    )


def from_session_info(info: dict[str, Any]) -> Rig:
    rates = matfile.field(info, "rates")
    spike_groups = channel_lists(matfile.field(info, "SpkGrps", "spikeGroups"), first=0)
    groups = channel_lists(matfile.field(info, "AnatGrps", "ElecGp"), first=0)
    return Rig(
        origin="sessionInfo.mat",
        n_channels=positive(matfile.field(info, "nChannels")),
        sampling_rate=positive(matfile.field(rates, "wideband")),
        lfp_rate=positive(matfile.field(rates, "lfp")) or positive(matfile.field(info, "lfpSampleRate")),
        voltage_range=positive(matfile.field(info, "VoltageRange")),
        amplification=positive(matfile.field(info, "Amplification")),
        n_bits=positive(matfile.field(info, "nBits")),
        system=matfile.text(matfile.field(matfile.field(info, "session"), "system")),
        groups=groups or spike_groups,
        spike_groups=spike_groups,
        bad_channels=whole_numbers(matfile.field(info, "badchannels")),
    )


def channel_lists(value: Any, first: int) -> list[list[int]]:
    """Each group's channels, from any of the forms that CellExplorer and buzcode save groups in."""
    while isinstance(value, dict):
        value = matfile.field(value, "channels", "groups", "channel")
    if matfile.is_numeric(value):
        value = [value] if value.size in value.shape else list(value)
    elif isinstance(value, list) and all(isinstance(item, str) and item for item in value):
        value = [value]  # one group, copied from XML as text
    groups = []
    for group in matfile.items(value):
        while struct := as_struct(group):
            group = matfile.field(struct, "channels", "channel")
        groups.append([number - first for number in whole_numbers(group)])
    return groups if any(groups) else []


def combine(reading: Reading, rigs: list[Rig]) -> Rig:
    """`rigs` is in order of trust, with the user's own values first."""
    rig = Rig()
    for name in (item.name for item in dataclasses.fields(Rig) if item.name != "origin"):
        stated = [(other.origin, getattr(other, name)) for other in rigs if getattr(other, name)]
        if not stated:
            continue
        origin, value = stated[0]
        setattr(rig, name, value)
        if name == "bad_channels":
            rig.bad_channels = sorted({channel for _, channels in stated for channel in channels})
        if name == "groups":
            rig.origin = origin
            if rivals := [other for other, groups in stated[1:] if _members(groups) != _members(value)]:
                reading.note(f"The electrode groups of {origin} were used; those of {rivals[0]} differ.")
        if name in ("n_channels", "sampling_rate", "lfp_rate") and origin:
            for other, rival in stated[1:]:
                if not np.isclose(rival, value, rtol=1e-9):
                    reading.note(
                        f"{name} is {value:g} in {origin} and {rival:g} in {other}; the first was used. "
                        f"If it is wrong: {how_to_give(name, matfile.text(rival))}"
                    )
    return rig


def _members(groups: list[list[int]]) -> list[set[int]]:
    return [set(group) for group in groups if group]


def sampling_rate(rig: Rig, needed_by: Path) -> float:
    if rig.sampling_rate is None:
        cause = "no file of this session gives the sampling rate"
        raise InputError(needed_by, cause, how_to_give("sampling_rate", 30000))
    return rig.sampling_rate


def microvolts_per_unit(reading: Reading, rig: Rig) -> float | None:
    if rig.uv_per_unit:
        return rig.uv_per_unit
    remedy = how_to_give("uv_per_unit", INTAN_UV)
    if not (rig.voltage_range and rig.amplification and rig.n_bits and rig.n_bits <= 64):
        reading.note(f"No file gives the microvolts per bit, so voltages are unscaled. {remedy}")
        return None
    is_intan = (rig.system or "").lower() == "intan" or (reading.path / "info.rhd").exists()
    if is_intan and (rig.voltage_range, rig.amplification) == _TEMPLATE_SCALE:
        reading.note(f"Voltages use Intan's {INTAN_UV} uV per bit, not the template's voltage range.")
        return INTAN_UV
    scale = rig.voltage_range * 1e6 / 2**rig.n_bits / rig.amplification
    reading.note(
        f"Voltages use {scale:.4g} uV per bit, from Neuroscope's voltage range and amplification. "
        f"Those are often left at their defaults; if the rig's value differs: {remedy}"
    )
    return scale
