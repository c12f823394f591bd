"""From a rig's description of a run to a session."""

import dataclasses
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from neurojoint.analysis import intervals
from neurojoint.errors import InputError
from neurojoint.fileio.common import listed, visible_names
from neurojoint.fileio.filearrays import some_columns
from neurojoint.ingest.reader import Options, Source, how_to_give
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.rigs.aligning import align
from neurojoint.ingest.readers.rigs.model import Acquisition, Device, Stream, sites_of, start_of, stop_of
from neurojoint.ingest.readers.rigs.sortings import Sortable, add_sortings
from neurojoint.records import EventSeries, FileArray, Probe, Recording, Session, TimeSeries
from neurojoint.records.known_properties import LFP_IN


class Run(SessionBuilder):
    remedy = "Copy it again from the rig."

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(Session(name=source.name), source.path)
        self.source, self.options = source, options
        self.acquisitions: list[Acquisition] = []
        self._channels: dict[tuple, int] = {}

    def finish(self) -> Session:
        session = self.session
        devices = [device for one in self.acquisitions for device in one.devices]
        if self.flaws and not any(device.streams for device in devices):
            raise self.flaws[0]
        session.start_time = next((one.began for one in self.acquisitions if one.began), None)
        for device in devices:
            if device.probe is None and any(column.site for one in device.streams for column in one.columns):
                device.probe = Probe(name=device.name)
        session.notes += align(self.acquisitions, self.options.sync_jitter)
        sortable = []
        for number, acquisition in enumerate(self.acquisitions):
            for device in acquisition.devices:
                sortable += self._add_device(device, f" ({acquisition.label})" if number else "")
        session.events = [
            *_merged([events for device in devices for events in device.events]),
            *self._epochs(),
        ]
        with self.part("the probe's geometry"):
            self._place_channels()
        add_sortings(self, self.source, sortable, self.options)
        self._set_recorded(devices)
        self._note_what_was_not_used(devices)
        return session

    def _add_device(self, device: Device, suffix: str) -> list[Sortable]:
        sortable: list[Sortable] = []
        lfp = next((stream for stream in device.streams if stream.kind == "lfp" and stream.held), None)
        for stream in device.streams:
            channels = self._channels_of(device, stream)
            if channels and stream.kind == "wideband":
                sortable += [Sortable(device, stream, part, channels) for part in stream.parts]
            if not stream.held:
                continue
            if channels:
                if lfp and stream.kind == "wideband":
                    stream.properties[LFP_IN] = lfp.name + suffix
                self._add_recording(stream, stream.name + suffix, channels)
            for place, column in enumerate(stream.columns):
                if not (column.site or column.is_digital):
                    self.session.series.append(
                        TimeSeries(
                            name=column.name + suffix,
                            data=stream.data(partial(_one_column, place=place)),
                            timing=stream.timing,
                            unit=column.unit,
                            gain=column.gain,
                            offset=column.offset,
                        )
                    )
        return sortable

    def _channels_of(self, device: Device, stream: Stream) -> dict[int, int]:
        """Streams of one site, such as its spike band and its LFP, share a channel."""
        session, channels = self.session, {}
        seen: Counter[str | None] = Counter()
        for place, column in enumerate(stream.columns):
            if (site := column.site) is None or device.probe is None:
                continue
            if device.probe.name not in [probe.name for probe in session.probes]:
                session.probes.append(device.probe)
            seen[site.source_id] += 1
            key = device.name, site.source_id, seen[site.source_id], site.x, site.y
            if key not in self._channels:
                self._channels[key] = len(session.channels)
                probe = [probe.name for probe in session.probes].index(device.probe.name)
                session.channels.append(dataclasses.replace(site, probe=probe))
            channels[place] = self._channels[key]
        return channels

    def _add_recording(self, stream: Stream, name: str, channels: dict[int, int]) -> None:
        columns = [stream.columns[place] for place in channels]
        gain, unit = np.array([column.gain for column in columns]), columns[0].unit
        if unit != "uV" and self.options.uv_per_unit:
            gain, unit = np.full(len(gain), self.options.uv_per_unit), "uV"
        elif unit != "uV":
            remedy = how_to_give("uv_per_unit", 2.34375)
            self.note(f"The header of {name} gives no gain, so its voltages are unscaled. {remedy}")
        elif self.options.uv_per_unit not in (None, gain[0]):
            self.note(f"uv_per_unit was not used for {name}, whose header gives {gain[0]:g}.")
        if self.options.sampling_rate or self.options.n_channels:
            self.note("sampling_rate and n_channels are taken from the rig's headers, whatever was given.")
        timing = stream.timing
        if len(spans := timing.intervals()) > 1:
            lost = float((spans[1:, 0] - spans[:-1, 1]).sum())
            self.note(f"{name} has {len(spans) - 1} gap(s) of {lost:.6g} s in all.")
        self.session.recordings.append(
            Recording(
                name=name,
                kind=stream.kind,
                data=stream.data(partial(some_columns, columns=list(channels))),
                timing=timing,
                channels=np.array(list(channels.values())),
                gain=gain,
                offset=columns[0].offset,
                unit=unit,
                properties=stream.properties,
            )
        )

    def _epochs(self) -> list[EventSeries]:
        """Each gate, trigger or recording, if there are several."""
        spans: dict[str, tuple[float, float]] = {}
        for part in (part for one in self.acquisitions for device in one.devices for part in device.parts):
            if part.data is not None and part.label:
                spans.setdefault(part.label, (start_of(part.timing), stop_of(part.timing)))
        if len(spans) < 2:
            return []
        start, stop = np.array(list(spans.values())).T
        return [
            EventSeries(name="saved", kind="epoch", start=start, stop=stop, columns={"name": list(spans)})
        ]

    def _place_channels(self) -> None:
        """From a probeinterface file, for rigs whose headers know no geometry."""
        paths = [path for path in self.source.files if path.suffix == ".json"]
        channels = [channel for channel in self.session.channels if channel.x is None]
        if not paths or not channels:
            return
        import probeinterface

        remedy = "Keep one file that probeinterface wrote, with device_channel_indices for this recording."
        if len(paths) > 1:
            raise InputError(paths[0], f"there are several ({listed(path.name for path in paths)})", remedy)
        try:
            placed = []
            for number, probe in enumerate(probes := probeinterface.read_probeinterface(paths[0]).probes):
                wired = np.flatnonzero(probe.device_channel_indices >= 0).tolist()
                for contact, site in zip(wired, sites_of(probe, [""] * len(wired), wired), strict=True):
                    site.group = f"{number}-{site.group}" if len(probes) > 1 else site.group
                    placed.append((channels[probe.device_channel_indices[contact]], site))
        except Exception as error:
            raise InputError(paths[0], f"it does not fit the {len(channels)} channels", remedy) from error
        for channel, site in placed:
            channel.x, channel.y, channel.z, channel.group = site.x, site.y, site.z, site.group

    def _set_recorded(self, devices: list[Device]) -> None:
        session = self.session
        spans = [recording.timing.intervals() for recording in session.recordings]
        spans += [unit.observed for unit in session.units if unit.observed is not None]
        spans = spans or [part.timing.intervals() for device in devices for part in device.parts]
        session.recorded = intervals.merge(np.vstack([np.empty((0, 2)), *spans]))

    def _note_what_was_not_used(self, devices: list[Device]) -> None:
        known = {*self.source.files, *self.source.raw_files}
        sortings = {path.parent for path in known if path.name == "spike_times.npy"}
        folders = {part.path.parent for device in devices for part in device.parts}
        paths = [folder / name for folder in sorted(folders) for name in visible_names(folder)]
        unread = [
            path.name
            for path in paths
            if self.source.path.is_dir() and path not in known and path.is_file()
            if not (path.name.endswith("neurojoint.toml") or _is_sorters(path, sortings))
        ]
        if unread:
            self.note(f"Files that were not read: {listed(unread)}.")


def _is_sorters(path: Path, sortings: set[Path]) -> bool:
    return path.parent in sortings and path.suffix == ".npy"


def _one_column(array: FileArray, place: int) -> FileArray:
    return dataclasses.replace(some_columns(array, [place]), shape=array.shape[:1])


def _merged(series: list[EventSeries]) -> list[EventSeries]:
    """One for each name. An event that two overlapping files hold counts once."""
    merged = []
    for name in dict.fromkeys(events.name for events in series):
        own = [events for events in series if events.name == name]
        start = np.concatenate([events.start for events in own])
        owner = np.repeat(np.arange(len(own)), [len(events.start) for events in own])
        order = np.argsort(start, kind="stable")
        is_repeat = (np.diff(start[order], prepend=-np.inf) < 1e-7) & (np.diff(owner[order], prepend=0) != 0)
        kept = order[~is_repeat]
        stops = [events.stop for events in own if events.stop is not None]
        columns = {key: np.concatenate([one.columns[key] for one in own])[kept] for key in own[0].columns}
        stop = np.concatenate(stops)[kept] if len(stops) == len(own) else None
        merged.append(dataclasses.replace(own[0], start=start[kept], stop=stop, columns=dict(columns)))
    return merged
