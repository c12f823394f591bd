"""What the built-in converters share while one folder is converted."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pynwb import NWBFile, ProcessingModule
from pynwb.ophys import ImagingPlane, OpticalChannel

from neurojoint.cicada.arrays import load_array, numeric
from neurojoint.cicada.config import Resolver
from neurojoint.cicada.tiff import TiffMovie
from neurojoint.cicada.yamlfile import Fields
from neurojoint.errors import InputError

_MODULES = {"ophys": "Processed optical physiology", "behavior": "Processed behaviour"}
_PLANE_KEYS = ("indicator", "excitation_lambda", "emission_lambda", "image_plane_location")
_MAX_SPARE_PULSES = 0.1  # of all pulses; more suggests that one pulse is not one frame


@dataclass(kw_only=True)
class Job:
    nwb: NWBFile
    resolver: Resolver
    imaging: Fields  # the indicator, wavelengths and so on
    notes: list[str]
    open_files: ExitStack
    overrides: dict[str, Any]  # what the user gave, which wins over any file
    may_embed: bool = True
    rate: float | None = None  # frames per second within a block
    stray_pulses: bool = False
    movie: TiffMovie | None = None
    cell_types_file: Path | None = None
    roi_sets: dict[str, Any] = field(default_factory=dict)
    invalid_times: list[tuple[float, float]] = field(default_factory=list)

    def origin(self, argument: str) -> Path:
        """The file to blame for an argument of the converter that is running."""
        return self.resolver.origins.get(argument, self.resolver.config.path)

    def path(self, argument: str, value: Any) -> Path:
        """A file that was found, or one that was given as a value and may be relative to the session."""
        if not isinstance(value, str | Path):
            raise InputError(self.resolver.config.path, f"{argument} must be a file", "Remove its `value`.")
        path = self.resolver.folder / value
        if not path.exists():
            raise InputError(path, f"there is no such file for {argument}", "Correct the path or the link.")
        self.resolver.origins[argument] = path
        self.resolver.used.add(path)
        return path

    def array(self, argument: str, value: Any, usual_name: str) -> np.ndarray:
        """An argument that is either an array or the file that holds one."""
        if isinstance(value, str | Path):
            value = load_array(self.path(argument, value), usual_name)
        return numeric(value, self.origin(argument), argument)

    def literal(self, argument: str, value: Any) -> Fields:
        """A value of the configuration as `Fields`, whose errors then name that file and the argument."""
        return Fields(self.resolver.config.path, {argument: value})

    def flag(self, argument: str, value: Any) -> bool:
        return self.literal(argument, value).flag(argument)

    def module(self, name: str) -> ProcessingModule:
        if name not in self.nwb.processing:
            self.nwb.create_processing_module(name, _MODULES[name])
        return self.nwb.processing[name]

    def interface(self, module: str, kind: type, name: str | None = None) -> Any:
        parent, name = self.module(module), name or kind.__name__
        if name not in parent.data_interfaces:
            parent.add(kind(name=name))
        return parent[name]

    def new_name(self, wanted: Any, taken: Any) -> str:
        """A name that NWB allows and that is not in `taken`."""
        base = name = safe_name(wanted)
        number = 1
        while name in taken:
            number += 1
            name = f"{base}_{number}"
        if name != str(wanted):
            self.notes.append(f"{wanted!r} is taken or not a valid NWB name; it was stored as {name!r}.")
        return name

    def imaging_plane(self) -> ImagingPlane:
        if "my_imgpln" not in self.nwb.imaging_planes:
            fields = self.imaging
            if missing := [key for key in _PLANE_KEYS if fields.text(key) is None]:
                self.notes.append(
                    f"Stored as unknown, as {fields.path.name} lacks them: {', '.join(missing)}."
                )
            emission = fields.number("emission_lambda", "nm") or np.nan
            self.nwb.create_imaging_plane(
                name="my_imgpln",
                description="The imaged plane",
                optical_channel=OpticalChannel(
                    name="my_optchan", description="Emission", emission_lambda=emission
                ),
                device=self.nwb.create_device(
                    name="2P_device", description=fields.text("device") or "Two-photon microscope"
                ),
                excitation_lambda=fields.number("excitation_lambda", "nm") or np.nan,
                indicator=fields.text("indicator") or "unknown",
                location=fields.text("image_plane_location") or "unknown",
                imaging_rate=self.rate or fields.number("imaging_rate", "Hz"),
            )
        return self.nwb.imaging_planes["my_imgpln"]

    def pulse_times(self) -> np.ndarray | None:
        frames = self.nwb.acquisition.get("ci_frames")
        return None if frames is None else np.asarray(frames.get_timestamps())

    def frame_rate(self, path: Path) -> float:
        rate = self.rate or self.imaging.number("imaging_rate", "Hz")
        if rate is None:
            remedy = (
                f"Add `imaging_rate:` in Hz to {self.imaging.path.name}, use --set frame_rate=30, "
                "or add an ABF file with its YAML file."
            )
            raise InputError(
                path, "its frames have no times: there are no frame pulses and no imaging_rate", remedy
            )
        return rate

    def frame_timing(self, n_frames: int, path: Path) -> dict[str, Any]:
        """The timing arguments of a series with one sample per imaging frame."""
        times = self.pulse_times()
        if times is None:
            if self.movie and n_frames != self.movie.n_frames:
                self.notes.append(
                    f"{path.name} has {n_frames} frames and the movie {self.movie.n_frames}; "
                    "they were taken to start together."
                )
            return {"rate": self.frame_rate(path), "starting_time": 0.0}
        if n_frames == len(times):
            return {"timestamps": self.nwb.acquisition["ci_frames"]}
        counts = f"{n_frames} frames, but the ABF file has {len(times)} frame pulses"
        few_spare = not self.stray_pulses and n_frames >= (1 - _MAX_SPARE_PULSES) * len(times)
        if n_frames > len(times) or not (few_spare or self.movie):
            remedy = "Times are never made up: check frames_channel, and that both are of one recording."
            raise InputError(path, f"it has {counts}", remedy)
        self.notes.append(f"{path.name} has {counts}; they were taken to be the first {n_frames}.")
        return {"timestamps": times[:n_frames]}


def safe_name(name: Any) -> str:
    return re.sub(r"[/:\\]|^\.$|^$", "_", str(name).strip())
