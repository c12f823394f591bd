"""Where files written by CICADA depart from NWB. Each correction needs evidence in the file, and is noted."""

import dataclasses
import re
from functools import cached_property

import numpy as np

from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.records import TimeSeries, Timing

_MARKS = {"ci_frames", "my_imgpln", "my_plane_seg", "2P_device", "motion_corrected_ci_movie", "raw_traces"}
_FIRST_GENERATION = "segmentation_suite2p"
_OUR_SPEED = "pulses a turn"  # in the description that `neurojoint convert` gives
_OWN_KEY = "/scratch/metadata."
_ABF_SIGNAL = re.compile(r"/acquisition/(LFP|piezo_\d+)")
_DECIMATED_SIGNAL = re.compile(r"/processing/behavior/BehavioralTimeSeries/piezo_\d+")
# How long a signal of the ABF file can last, in multiples of the time of the last frame.
_SHORTEST_SPAN, _LONGEST_SPAN = 0.98, 1.5


class Cicada:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        names = {node.basename for node in contents.nodes}
        self.wrote_file = not contents.manifest and ("ci_frames" in names or len(names & _MARKS) > 1)
        self._first_generation = _FIRST_GENERATION in names
        self._frames = contents.at("/acquisition/ci_frames") if self.wrote_file else None

    @cached_property
    def frame_times(self) -> np.ndarray | None:
        """The seconds of each imaging frame, from the pulses of the microscope."""
        if self._frames is None or (data := self._frames.item.get("data")) is None:
            return None
        times = sampling.stated_timing(self._frames, len(data)).times()
        if data.shape == times.shape and self._is_pulse_train:
            pulses = data[()].astype(bool)
            times = times[pulses & ~np.r_[False, pulses[:-1]]]
        return times if len(times) and np.isfinite(times).all() else None

    def take_conversion_records(self) -> None:
        """`neurojoint convert` keeps a lab's own keys and its notes in scratch, and lists a movie twice."""
        contents = self._contents
        for node in contents.nodes:
            if node.path.startswith(_OWN_KEY) and (text := hdf.text(hdf.field(contents.file, node.path))):
                contents.session.properties[node.path.removeprefix(_OWN_KEY)], node.done = text, True
            elif node.path == "/scratch/conversion_notes":
                contents.note(*(hdf.text(hdf.field(contents.file, node.path)) or "").splitlines())
                node.done = True
            elif node.inside("CorrectedImageStack") and (node.description or "").startswith(
                "The same movie as"
            ):
                node.done = True

    def counts_frames(self, timing: Timing) -> bool:
        """Whether the timestamps are 0, 1, 2... and so cannot be told from frame numbers."""
        times = timing.timestamps
        return self.wrote_file and times is not None and np.array_equal(times, np.arange(len(times)))

    def writes_cells_first(self) -> bool:
        """Whether this is a generation that stores cells x frames, which a square matrix does not show."""
        if not self.wrote_file:
            return False
        traces = self._contents.find("RoiResponseSeries")
        numbered = any(self.counts_frames(sampling.stated_timing(node, 0)) for node in traces)
        return numbered and (self._first_generation or self.frame_times is not None)

    def puts_column_in_x(self) -> bool:
        """The second generation alone wrote suite2p's pixels as (column, row)."""
        from_suite2p = any("suite2p" in node.basename for node in self._contents.nodes)
        return from_suite2p and not self._first_generation and self.writes_cells_first()

    def camera_times(self, movie: Node) -> np.ndarray | None:
        camera = self._contents.at(f"/acquisition/{movie.basename.removeprefix('behavior_')}")
        is_camera = camera is not None and movie.basename.startswith("behavior_cam_") and not movie.entry
        return sampling.timestamps(camera) if camera and is_camera else None

    def is_position_in_cm(self, node: Node) -> bool:
        if not (self.wrote_file and node.basename == "mouse_position"):
            return False
        self._contents.note(f"{node.path} was taken as cm, which CICADA writes without setting the unit.")
        return True

    def correct_series(self, node: Node, series: TimeSeries) -> None:
        if node.entry:
            return
        if _ABF_SIGNAL.fullmatch(node.path) and series.unit == "s" and series.gain == 0.001:
            series.timing = _scaled(series.timing, 1000)
            series.gain, series.unit = 1.0, "unknown"
            self._contents.note(
                f"The timestamps of {node.path} are CICADA's milliseconds, and were converted."
            )
        elif node is self._frames and self._is_pulse_train and self.frame_times is not None:
            series.data, series.timing = np.arange(len(self.frame_times)), Timing.explicit(self.frame_times)
            series.unit = "frame"
            self._contents.note(f"{node.path} marks frames among all ABF samples; only the frames are kept.")
        elif (
            self.wrote_file
            and node.path == "/acquisition/running_speed"
            and _OUR_SPEED not in (node.description or "")
        ):
            self._contents.note(
                f"{node.path} is stored as the file has it, but PyCICADA 1.0.9 writes half the true speed. "
                "Ingesting the session's folder gives the whole."
            )
        elif self.wrote_file and _DECIMATED_SIGNAL.fullmatch(node.path) and series.timing.rate:
            self._correct_decimation_step(node, series, series.timing.rate)

    @cached_property
    def _is_pulse_train(self) -> bool:
        """The first generation has a boolean for each ABF sample where later ones have an index per frame."""
        data = self._frames.item.get("data") if self._frames else None
        if data is None or data.ndim != 1 or (data.dtype.kind != "b" and len(data) <= 2):
            return False
        return all(np.isin(block, (0, 1)).all() for block in hdf.blocks(data)) and not data[()].all()

    def _correct_decimation_step(self, node: Node, series: TimeSeries, stated: float) -> None:
        """The signal spans the ABF file, so the right rate makes it last about as long as the frames."""
        times, n_samples = self.frame_times, series.timing.n_samples
        indices = self._frames.item["data"] if self._frames and times is not None else None
        if times is None or indices is None or indices.shape != times.shape or times[-1] <= times[0]:
            self._contents.note(f"CICADA may have written a decimation step as the rate of {node.path}.")
            return
        rate = round(float(indices[-1] - indices[0]) / (times[-1] - times[0])) / stated
        span_as_rate = n_samples / stated / times[-1]
        span_as_step = n_samples / rate / times[-1] if rate > 0 and stated.is_integer() else np.inf
        fitting = [span for span in (span_as_rate, span_as_step) if _SHORTEST_SPAN <= span <= _LONGEST_SPAN]
        if fitting and min(fitting) != span_as_rate:
            series.timing = Timing.regular(n_samples, rate, sampling.start_and_rate(node)[0])
            self._contents.note(
                f"{node.path} says {stated:g} Hz, which is CICADA's decimation step. "
                f"It was timed at {rate:g} Hz, at which it lasts as long as the frames."
            )
        elif len(set(fitting)) != 1:
            self._contents.note(
                f"{node.path} keeps the file's {stated:g} Hz, which may be CICADA's decimation step."
            )


def _scaled(timing: Timing, ticks_per_second: float) -> Timing:
    if timing.segments is not None and timing.rate is not None:
        segments = timing.segments / [1, ticks_per_second]
        return dataclasses.replace(timing, rate=timing.rate * ticks_per_second, segments=segments)
    return Timing.explicit(timing.times() / ticks_per_second)
