"""One NWB file as a session: each object goes to the reader for its type, or gets a note."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import h5py

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers.nwb import (
    electrodes,
    events,
    exported,
    hdf,
    metadata,
    pauses,
    positions,
    recordings,
    sampling,
    series,
    traces,
    trials,
    units,
)
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.rois import Imaging
from neurojoint.ingest.readers.nwb.zarr_layout import mirrored
from neurojoint.records import Session

_FETCH_AGAIN = "Copy or download it again."
_PATHS_IN_A_NOTE, _MOST_PATHS = 20, 100
_MOST_BEHAVIORAL_EVENTS = 200_000
_MOST_WITH_SEVERAL_VALUES = 5_000


def read_session(path: Path, name: str, options: Options) -> Session:
    session = Session(name=name)
    with mirrored(path.absolute(), session.notes) if path.is_dir() else _open(path.absolute()) as file:
        try:
            _check_version(path, file)
            contents = Contents(path.absolute(), file, session, options)
            _read_contents(contents)
        except (OSError, KeyError, RuntimeError) as error:  # what h5py raises for a damaged object
            raise InputError(path, f"part of the file cannot be read ({error})", _FETCH_AGAIN) from error
    return contents.session


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except FileNotFoundError as error:
        raise InputError(path, "the file, or what it links to, is missing", _FETCH_AGAIN) from error
    except PermissionError as error:
        raise InputError(path, "you may not read it", "Change its permissions.") from error
    except BlockingIOError as error:
        raise InputError(
            path, "another program is writing it", "Close that program and try again."
        ) from error
    except OSError as error:
        if not path.stat().st_size:
            cause = "the file is empty"
        elif not h5py.is_hdf5(path):
            cause = "it is not an HDF5 file, as every NWB file is"
        else:
            cause = "the file is truncated" if "truncated" in str(error) else f"the file is damaged ({error})"
        raise InputError(path, cause, _FETCH_AGAIN) from error


def _check_version(path: Path, file: h5py.File) -> None:
    version = hdf.label(hdf.field(file, "nwb_version") or hdf.field(file, "neurodata_version"))
    if version is None and hdf.attribute(file, "neurodata_type") != "NWBFile":
        raise InputError(
            path,
            f"it is {'Zarr' if path.is_dir() else 'HDF5'} but not NWB: it has no nwb_version",
            "Check that it is the right file.",
        )
    if version and not version.removeprefix("NWB-").startswith("2"):
        raise InputError(path, f"it is NWB {version}, and only NWB 2 is read", "Convert it to NWB 2.")


def _read_contents(contents: Contents) -> None:
    metadata.read_metadata(contents)
    electrodes.read_channels(contents)
    metadata.read_other_devices(contents)
    exported.read_sortings(contents)
    units.read_units(contents)
    with contents.dispensable("/intervals/trials"):
        trials.read_trials(contents)
    cicada = Cicada(contents)
    cicada.take_conversion_records()
    imaging = Imaging(contents, cicada)
    for node in contents.nodes:
        if node.entry.get("role") == "result":
            contents.leave_out(node.path, "it is a result that `neurojoint populate` computes again")
        elif node.done or node.entry.get("role") == "copy":
            pass
        elif reader := _reader_for(contents, node, imaging, cicada):
            # Without its invalid times, a session would count them as valid.
            with nullcontext() if node.path == events.INVALID_TIMES else contents.dispensable(node.path):
                reader(node)
        else:
            continue
        node.done = True
    if not contents.manifest:
        imaging.align_images()
        traces.tell_signals_apart(contents)
        positions.arrange(contents)
        pauses.leave_out_pauses(contents)
    _note_the_rest(contents)


def _reader_for(
    contents: Contents, node: Node, imaging: Imaging, cicada: Cicada
) -> Callable[[Node], None] | None:
    if node.is_a("SpikeEventSeries", "EventDetection") or node.path.startswith("/stimulus/templates/"):
        return None
    if node.is_a("RoiResponseSeries") or "rois" in node.entry:
        return partial(traces.read_traces, contents, imaging=imaging, cicada=cicada)
    by_type: dict[str, Callable[..., None]] = {
        "connections": partial(units.read_connections, contents),
        "source map": partial(units.read_source_map, contents),
        "TimeIntervals": partial(events.read_interval_table, contents),
        "EventsTable": partial(events.read_events_table, contents),
        "AnnotatedEventsTable": partial(events.read_annotated_events, contents),
        "IntervalSeries": partial(events.read_interval_series, contents),
        "ElectricalSeries": partial(recordings.read_recording, contents),
        "SpatialSeries": partial(positions.read_spatial_series, contents, cicada=cicada),
        "ImageSeries": partial(traces.read_movie, contents, imaging=imaging, cicada=cicada),
        "Image": imaging.read_image,
    }
    for name in (node.entry.get("role", ""), *node.types):
        if name in by_type:
            return by_type[name]
    if not node.is_a("TimeSeries"):
        return None
    if _holds_events(node):
        return partial(events.read_event_series, contents)
    return partial(series.read_series, contents, cicada=cicada)


def _holds_events(node: Node) -> bool:
    data = node.item.get("data")
    is_text = isinstance(data, h5py.Dataset) and data.dtype.kind in "OS"
    if is_text or node.is_a("AnnotationSeries", "Events", "LabeledEvents", "TTLs"):
        return True
    # Labs also put sampled signals there, which have a rate or very many timestamps.
    count = sampling.n_timestamps(node)
    is_wide = isinstance(data, h5py.Dataset) and data.ndim > 1 and data.size > len(data)
    most = _MOST_WITH_SEVERAL_VALUES if is_wide else _MOST_BEHAVIORAL_EVENTS
    return node.inside("BehavioralEvents") and count is not None and count <= most


def _note_the_rest(contents: Contents) -> None:
    """Names what nothing has read. What a container says of its members is kept as properties."""
    paths: dict[str, list[str]] = defaultdict(list)
    containers = {node.parent for node in contents.nodes}
    for node in (node for node in contents.nodes if not node.done):
        if node.is_a("ProcessingModule", "Images"):  # their datasets are objects in their own right
            members = tuple(name for name in node.item if isinstance(node.item.get(name), h5py.Dataset))
            contents.keep_details(node.path, hdf.fields(node.item, skip=members))
        elif node in containers and "colnames" not in node.item.attrs and not node.is_a("TimeSeries"):
            contents.keep_details(node.path, hdf.fields(node.item))
            parts = (node.item.get(name) for name in node.item)
            paths["dataset"] += [
                one.name for one in parts if isinstance(one, h5py.Dataset) and not hdf.is_small(one)
            ]
        elif _has_own_data(node):
            paths[node.types[0]].append(node.path)
        else:
            contents.keep_details(node.path, hdf.attributes(node.item))
    for kind, left in paths.items():
        for first in range(0, min(len(left), _MOST_PATHS), _PATHS_IN_A_NOTE):
            is_last = first + _PATHS_IN_A_NOTE >= _MOST_PATHS
            named = listed(left[first : None if is_last else first + _PATHS_IN_A_NOTE], _PATHS_IN_A_NOTE)
            contents.note(f"Left out, as no table holds this {kind}: {named}.")


def _has_own_data(node: Node) -> bool:
    if isinstance(node.item, h5py.Dataset):
        return True
    members = (node.item.get(name) for name in node.item)
    return any(isinstance(member, h5py.Dataset) for member in members) or bool(
        hdf.attributes(node.item, skip=("description", "source"))
    )
