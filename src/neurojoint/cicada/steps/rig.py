"""The ABF file: frame and camera times, LFP, piezo sensors and the treadmill."""

from typing import Any

import numpy as np
from pynwb import TimeSeries
from pynwb.behavior import BehavioralTimeSeries, Position

from neurojoint.cicada.abf import AbfFile
from neurojoint.cicada.job import Job, safe_name
from neurojoint.cicada.steps.intervals import add_table
from neurojoint.cicada.steps.movies import FIRST_CAMERA
from neurojoint.cicada.streaming import Streamed
from neurojoint.cicada.yamlfile import Fields
from neurojoint.errors import InputError

# The levels and sizes of the rig that CICADA was written for.
_FRAME_LOW, _FRAME_HIGH = 0.01, 0.02
_CAMERA_LOW, _CAMERA_HIGH = 0.1, 0.25
_RUN_HIGH, _DIRECTION_HIGH = 4.0, 2.0
_CM_PER_PULSE = 2 * np.pi * 1.75 / 500
_MIN_SPEED = 0.5
_SIGNAL_RATE = 1000.0
_PAUSE_IN_FRAMES = 1.5

_LATER_KEYS = (
    "direction_channel",
    "belt_length",
    "nframes_in_10khz_abf",
    "n_imaging_blocks",
    "behavior_channels",
)
_KEYS = (
    "frames_channel", "lfp_channel", "lfp_downsampling_hz", "run_channel", "piezo_channels",
    "piezo_downsampling_hz", "behavior_adc_names", "offset", *_LATER_KEYS,
)  # fmt: skip


def convert_abf(
    job: Job, abf_file_name: Any = None, abf_yaml_file_name: Any = None, fusion_movie_segments: Any = False
) -> dict[str, Any]:
    if abf_file_name is not None and abf_yaml_file_name is not None:
        settings = Fields.read(job.path("abf_yaml_file_name", abf_yaml_file_name), job.notes)
        rig = _Rig(job, AbfFile(job.path("abf_file_name", abf_file_name)), settings)
        rig.add_frames(job.flag("fusion_movie_segments", fusion_movie_segments))
        rig.add_cameras()
        rig.add_voltages()
        rig.add_treadmill()
    elif abf_file_name is not None:
        job.notes.append(f"{job.origin('abf_file_name').name} was left out: no YAML file names its channels.")
    elif abf_yaml_file_name is not None:
        job.notes.append(f"{job.origin('abf_yaml_file_name').name} was left out: there is no ABF file.")
    return {"sampling_rate_calcium_imaging": job.rate}


class _Rig:
    def __init__(self, job: Job, abf: AbfFile, settings: Fields) -> None:
        self.job, self.abf, self.settings = job, abf, settings
        self.frames: np.ndarray | None = None  # the sample of each frame
        # CICADA's later versions, known by their keys, keep behaviour in a processing module.
        self.later_layout = any(key in settings.values for key in _LATER_KEYS)
        if "ci_frames" in job.nwb.acquisition:
            raise InputError(
                abf.path, "it is a second ABF file, on another clock", "Convert one per session."
            )
        if abf.n_sweeps > 1:
            job.notes.append(f"{abf.path.name} has {abf.n_sweeps} sweeps; only the first was used.")
        if unknown := [key for key in settings.values if key not in _KEYS and settings.text(key)]:
            job.notes.append(f"Keys of {settings.path.name} that have no effect: {', '.join(unknown)}.")

    def channels(self, key: str) -> list[int]:
        channels = self.settings.integers(key)
        if not all(0 <= channel < len(self.abf.names) for channel in channels):
            expected = f"a channel of {self.abf.path.name} (0 to {len(self.abf.names) - 1})"
            raise self.settings.wrong(key, expected, 0)
        return channels

    def channel(self, key: str) -> int | None:
        return None if self.settings.integer(key) is None else self.channels(key)[0]

    def add_frames(self, fused: bool) -> None:
        if self.settings.integer("frames_channel") == -1:  # a session without imaging
            return
        channel = self.channel("frames_channel")
        if channel is None:
            remedy = "Add it, counting from 0; -1 means that nothing was imaged."
            raise InputError(self.settings.path, "frames_channel is missing", remedy)
        first_low = self.abf.first_below(channel, _FRAME_LOW)
        frames = self.abf.rises(channel, _FRAME_HIGH, self.abf.n_samples if first_low is None else first_low)
        if first_low is None or not _are_regular(frames):
            self.job.notes.append(
                f"Channel {channel} of {self.abf.path.name} has no regular frame pulses, so there is no "
                "ci_frames. Frames timed by imaging_rate start at 0 s and are not aligned with this file."
            )
            return
        self.frames, times = frames, frames / self.abf.rate
        steps = np.diff(times)
        paused, stray = steps > _PAUSE_IN_FRAMES * np.median(steps), steps < np.median(steps) / 2
        self.job.rate, self.job.stray_pulses = float(1 / steps[~paused].mean()), bool(stray.any())
        self._note_doubts(times, stray)
        description = "The time of each imaging frame. Data: its ABF sample, counted from the first low one"
        self._add_pulses("ci_frames", frames, first_low, description)
        if paused.any() and not fused:
            before = np.flatnonzero(paused)
            pauses = np.column_stack([before, before + 1])
            description = "From the last frame before each pause in imaging to the first frame after it"
            add_table(self.job, "ci_recording_on_pause", description, times[pauses], pauses)
            self.job.invalid_times += map(tuple, times[pauses].tolist())

    def _note_doubts(self, times: np.ndarray, stray: np.ndarray) -> None:
        name = self.abf.path.name
        if stray.any():
            self.job.notes.append(
                f"{stray.sum()} frame pulses of {name} come too early, from {times[1:][stray][0]:.4f} s on."
            )
        expected = self.settings.integer("nframes_in_10khz_abf")
        if expected not in (None, len(times)):
            self.job.notes.append(
                f"{name} has {len(times)} frame pulses; nframes_in_10khz_abf says {expected}."
            )

    def _add_pulses(self, name: str, samples: np.ndarray, origin: int, description: str) -> None:
        times = samples / self.abf.rate
        self.job.nwb.add_acquisition(
            TimeSeries(
                name=name, data=samples - origin, timestamps=times, unit="samples", description=description
            )
        )

    def add_cameras(self) -> None:
        for camera in dict.fromkeys(self.settings.texts("behavior_adc_names")):
            aliases = ["IN 5", "IN 13"]
            names = [camera, *aliases] if camera == FIRST_CAMERA else [camera]
            channel = next((self.abf.names.index(name) for name in names if name in self.abf.names), None)
            pulses, origin = self._camera_pulses(channel)
            if len(pulses) <= 2:
                lack = (
                    f"no channel of that name ({', '.join(self.abf.names)})"
                    if channel is None
                    else "no pulses"
                )
                self.job.notes.append(f"Camera {camera} has no frame times: {self.abf.path.name} has {lack}.")
                continue
            name = f"cam_{FIRST_CAMERA if camera in aliases else safe_name(camera)}"
            description = "The time of each camera frame; the last two pulses gave none. Data: its ABF sample"
            self._add_pulses(name, pulses[:-2], origin, description)

    def _camera_pulses(self, channel: int | None) -> tuple[np.ndarray, int]:
        first_low = None if channel is None else self.abf.first_below(channel, _CAMERA_LOW)
        if channel is None or first_low is None:
            return np.empty(0, np.int64), 0
        pulses = self.abf.rises(channel, _CAMERA_HIGH, first_low)
        return pulses if len(pulses) > 2 else self.abf.rises(channel, _CAMERA_LOW, first_low), first_low

    def add_voltages(self) -> None:
        if (channel := self.channel("lfp_channel")) is not None:
            rate = self.settings.number("lfp_downsampling_hz", "Hz")
            self.job.nwb.add_acquisition(self._voltage("LFP", channel, rate))
        rate = self.settings.number("piezo_downsampling_hz", "Hz") or (
            _SIGNAL_RATE if self.later_layout else None
        )
        for position, channel in enumerate(self.channels("piezo_channels")):
            piezo = self._voltage(f"piezo_{position}", channel, rate)
            self.job.nwb.add_acquisition(piezo)
            if self.later_layout:
                self._add_behavior(piezo)  # as a link

    def _voltage(self, name: str, channel: int, rate: float | None) -> TimeSeries:
        abf, offset = self.abf, self.settings.number("offset", positive=False) or 0.0
        description = f"Channel {channel} of {abf.path.name}" + (f", plus {offset:g}" if offset else "")
        data: Any
        if rate is None or rate >= abf.rate:
            rate = abf.rate
            data = Streamed(
                lambda first, stop: abf.read(channel, first, stop) + offset, (abf.n_samples,), "f4"
            )
        else:
            data, rate = abf.downsampled(channel, rate)
            data += offset
            description += f", low-pass filtered and downsampled from {abf.rate:g} Hz"
        return TimeSeries(name=name, data=data, unit=abf.units[channel], rate=rate, description=description)

    def _add_behavior(self, series: TimeSeries) -> None:
        if self.later_layout:
            self.job.interface("behavior", BehavioralTimeSeries).add_timeseries(series)
        else:
            self.job.nwb.add_acquisition(series)

    def add_treadmill(self) -> None:
        run, direction = self.channel("run_channel"), self.channel("direction_channel")
        if run is None:
            return
        pulses = self.abf.rises(run, _RUN_HIGH)
        # Speed and position hold one value for each stretch: before the first pulse, and after each pulse.
        speed = np.zeros(len(pulses) + 1, np.float32)
        speed[1:-1] = _CM_PER_PULSE * self.abf.rate / np.diff(pulses)
        speed[speed < _MIN_SPEED] = 0
        about = {"unit": "cm/s", "description": "Running speed: 500 pulses a turn of a 1.75 cm radius wheel"}
        if self.frames is not None:
            name = "running_speed_by_frame" if self.later_layout else "running_speed"
            self._add_behavior(TimeSeries(name=name, **self._by_frame(pulses, speed), **about))
        if self.later_layout or self.frames is None:
            self._add_behavior(TimeSeries(name="SpeedSignal", **self._by_time(pulses, speed), **about))
        if direction is not None:
            self._add_position(pulses, direction)

    def _add_position(self, pulses: np.ndarray, direction: int) -> None:
        belt = self.settings.number("belt_length", "cm")
        if belt is None:
            self.job.notes.append(f"There is no position: {self.settings.path.name} has no belt_length.")
            return
        # The two channels are a quarter cycle apart, and the run channel leads when the belt moves forward.
        steps = np.where(self.abf.at(direction, pulses) < _DIRECTION_HIGH, 1, -1)
        position = np.r_[0, steps.cumsum()] * _CM_PER_PULSE % belt
        about = {"unit": "centimeters", "description": f"Position on a belt of {belt:g} cm"}
        by_time = self._by_time(pulses, position.astype(np.float32))
        self._add_behavior(TimeSeries(name="PositionSignal", **by_time, **about))
        self.job.interface("behavior", Position).create_spatial_series(
            name="mouse_position",
            reference_frame="0 is where the belt stood when the ABF file began",
            **(by_time if self.frames is None else self._by_frame(pulses, position)),
            **about,
        )

    def _by_frame(self, pulses: np.ndarray, values: np.ndarray) -> dict[str, Any]:
        frames = np.asarray(self.frames)
        data = values[np.searchsorted(pulses, frames, side="right")]
        return {"data": data, "timestamps": self.job.nwb.acquisition["ci_frames"]}

    def _by_time(self, pulses: np.ndarray, values: np.ndarray) -> dict[str, Any]:
        samples = np.arange(0, self.abf.n_samples, self.abf.rate / _SIGNAL_RATE)
        return {"data": values[np.searchsorted(pulses, samples, side="right")], "rate": _SIGNAL_RATE}


def _are_regular(pulses: np.ndarray) -> bool:
    """Tells a frame clock from noise that crosses the same level."""
    steps = np.diff(pulses)
    if not len(steps):
        return False
    usual = np.median(steps)
    return bool(usual >= 4 and np.mean(np.abs(steps - usual) <= max(0.2 * usual, 1)) >= 0.7)
