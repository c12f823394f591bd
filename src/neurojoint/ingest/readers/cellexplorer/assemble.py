"""Reads a session's files in the order in which they depend on each other."""

from collections.abc import Callable
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed, visible_names
from neurojoint.fileio.matfile import as_struct, positive
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.cellexplorer import (
    behavior,
    channels,
    connections,
    events,
    headers,
    maps,
    metadata,
    neuroscope,
    raw,
    series,
    sorter,
    sorting,
    units,
)
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.layout import Part
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.ingest.readers.edges import add_switch_events
from neurojoint.records import Session


def assemble(source: Source, options: Options) -> Session:
    reading = Reading(source, options)
    session, info = _first_struct(reading, "session"), _first_struct(reading, "sessioninfo")
    phy_folders = sorting.choose(reading, session)
    xml = Element("parameters")
    with reading.part("the channel layout"):
        xml = neuroscope.read_xml(reading)
    cells = _UnitFiles(reading, phy_folders)
    general = as_struct(matfile.field(cells.metrics, "general"))
    rig = _rig(reading, session, info, xml, cells)

    metadata.read_session(reading, session)
    metadata.read_session_info(reading, info)
    metadata.describe_subject(reading, _animal_in_metrics(cells.metrics))
    neuroscope.describe_session(reading, xml)
    channels.read_channels(reading, rig, session, info, general, neuroscope.regions(xml))
    raw.read_recordings(
        reading, rig, session, sorter.sorted_paths(reading, phy_folders), sorter.header_bytes(cells.params)
    )
    _read_units(reading, rig, xml, cells)
    events.add_epochs(reading, "epochs", matfile.field(session if "epochs" in session else general, "epochs"))
    _read_timed_files(reading, rig)
    reading.refuse_if_only_flaws()
    add_switch_events(reading.session)
    raw.set_recorded(reading, rig, session)
    _note_what_is_left(reading)
    return reading.session


class _UnitFiles:
    """The files that give the units. They are opened early: they also describe the rig and the animal."""

    def __init__(self, reading: Reading, phy_folders: list[sorting.PhyFolder]) -> None:
        by_name = {part.name.lower(): part for part in reading.find("cellinfo")}
        variants = sorted(name for name in by_name if name.startswith("cell_metrics"))
        self.spikes_file = by_name.get("spikes")
        self.metrics_file = by_name[variants[0]] if variants else None
        self.mono_res_file = by_name.get("mono_res")
        self.spikes = reading.struct(self.spikes_file) if self.spikes_file else {}
        self.metrics: dict[str, Any] = {}
        if self.metrics_file:
            with reading.file(self.metrics_file):
                self.metrics = reading.struct(self.metrics_file, "cell_metrics")
        self.phy_folders = phy_folders
        self.params = phy_folders[0].params if phy_folders else {}


def _first_struct(reading: Reading, kind: str) -> dict[str, Any]:
    parts = reading.find(kind)
    return reading.struct(parts[0], "session") if parts else {}


def _rig(
    reading: Reading, session: dict[str, Any], info: dict[str, Any], xml: Element, cells: _UnitFiles
) -> Rig:
    groups = matfile.field(matfile.field(cells.metrics, "general"), "electrodeGroups")
    stated = [
        rigs.from_options(reading.options),
        rigs.from_session(session),
        rigs.from_session_info(info),
        neuroscope.rig_from_xml(xml),
        Rig(
            origin="the spikes file",
            sampling_rate=positive(matfile.field(cells.spikes, "sr", "samplingRate")),
        ),
        headers.rig_from_header(reading, cells.params),
        sorter.rig_from_params(cells.params),
        Rig(origin="cell_metrics", groups=rigs.channel_lists(groups, first=1)),
    ]
    return rigs.combine(reading, stated)


def _animal_in_metrics(metrics: dict[str, Any]) -> dict[str, Any]:
    """cell_metrics repeats the animal for every unit."""
    animal = as_struct(matfile.field(matfile.field(metrics, "general"), "animal"))
    for name in ("name", "sex", "species", "strain", "geneticLine"):
        spellings = ("animal",) if name == "name" else (f"animal_{name}", name)
        if len(values := set(matfile.texts(matfile.field(metrics, *spellings)))) == 1:
            animal[name] = values.pop() or animal.get(name)
    return animal


def _read_units(reading: Reading, rig: Rig, xml: Element, cells: _UnitFiles) -> None:
    record = reading.session
    metrics_have_trains = matfile.field(matfile.field(cells.metrics, "spikes"), "times") is not None
    if cells.spikes_file:
        record.units = units.from_spikes(reading, rig, cells.spikes_file, cells.spikes)
    elif cells.phy_folders and not metrics_have_trains:
        sorter.read_units(reading, rig, cells.phy_folders)
        reading.used |= {part.path for part in reading.find("phy")}
    elif not metrics_have_trains:
        neuroscope.read_clusters(reading, rig, xml, reading.find("res", "clu"))
    if cells.metrics_file and cells.metrics:
        with reading.file(cells.metrics_file):
            _add_metrics(reading, rig, cells, cells.metrics_file)
    if cells.mono_res_file:
        with reading.file(cells.mono_res_file):
            connections.from_mono_res(reading, reading.struct(cells.mono_res_file))
    for part in reading.find("cellinfo", "firingratemap"):
        if part.path not in reading.used:
            with reading.file(part):
                _read_maps_or_properties(reading, part)
    units.label_units(reading)
    units.check_peak_channels(reading)


def _add_metrics(reading: Reading, rig: Rig, cells: _UnitFiles, part: Part) -> None:
    metrics, putative = units.from_metrics(reading, rig, part, cells.metrics)
    matches = units.merge_metrics(reading, metrics, by_cluster=cells.spikes_file is None)
    if cells.mono_res_file:
        reading.keep("cell_metrics", {"putativeConnections": putative})
    else:
        connections.from_metrics(reading, putative, matches)


def _read_maps_or_properties(reading: Reading, part: Part) -> None:
    struct = reading.struct(part, "cell_metrics", "firingMaps")
    if maps.read_maps(reading, part.name, struct):
        return
    if part.kind == "firingratemap":
        reading.note(f"{part.path.name} has no maps in a known layout; its fields are properties.")
    units.add_cellinfo(reading, part.name, struct)


def _read_timed_files(reading: Reading, rig: Rig) -> None:
    readers: dict[tuple[str, ...], Callable[[Part], None]] = {
        ("behavior",): partial(behavior.read_behavior, reading),
        ("events", "manipulation"): partial(events.read_events, reading),
        ("states",): partial(events.read_states, reading),
        ("digitalseries",): lambda part: events.add_pulses(reading, part, reading.struct(part)),
        ("evt",): partial(neuroscope.read_evt, reading),
        ("timeseries", "intracellular", "lfp"): partial(series.read_series, reading, rig),
    }
    for kinds, read in readers.items():
        # `animal` is CellExplorer's main tracking file, so its position and trials come first.
        for part in sorted(
            reading.find(*kinds), key=lambda part: (part.kind, part.name.lower()) != ("behavior", "animal")
        ):
            with reading.file(part):
                read(part)


def _note_what_is_left(reading: Reading) -> None:
    if reading.left_out:
        reading.note(
            f"Fields that are too large or have no stored form were left out: {listed(reading.left_out)}."
        )
    paths = [reading.path / name for name in visible_names(reading.path) if name != "neurojoint.toml"]
    ours = [
        path for path in paths if reading.alone or path in reading.source.files + reading.source.raw_files
    ]
    if unread := [path.name for path in ours if path not in reading.used and not path.is_dir()]:
        reading.note(f"Files that were not read: {listed(unread, 40)}.")
    in_use = {path.parent for path in reading.used}
    for folder in (folder for folder in reading.source.folders if folder in in_use):
        told = " ".join(reading.session.notes)
        names = (name for name in visible_names(folder) if folder / name not in reading.used)
        if unread := [name for name in names if name not in told]:
            reading.note(f"Files of {folder.name} that were not read: {listed(unread, 40)}.")
    if unread := [
        str(path.relative_to(reading.path)) for path in reading.source.folders if path not in in_use
    ]:
        reading.note(
            f"Folders that were not read (other sortings, backups, unmerged pieces): {listed(unread)}."
        )
