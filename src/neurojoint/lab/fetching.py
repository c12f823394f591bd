"""A stored session as records again: the inverse of the loader."""

from __future__ import annotations

import datetime
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.database.definitions import definition_of, master_of
from neurojoint.database.tables.properties import properties_by_owner
from neurojoint.database.tables.series import one_row, timing_of
from neurojoint.schemas import ephys, imaging
from neurojoint.schemas import session as core

Row = dict[str, Any]


def fetch_session(key: Any, *, verify_wideband: bool = True) -> records.Session:
    """`key` is any restriction that selects one session. Large arrays come as memory maps, and raw data
    as FileArrays that have been checked against their fingerprints."""
    with core.Session().connection.snapshot():
        row = one_row(core.Session & key)
        key = core.session_of(row)
        properties = properties_by_owner(core.Session, key)[()]
        start = row["session_start"]
        if start and row["utc_offset"] is not None:
            start = start.replace(tzinfo=datetime.timezone(datetime.timedelta(seconds=row["utc_offset"])))
        session = records.Session(
            name=row["session"],
            subject=_subject(key, properties),
            start_time=start,
            description=row["session_description"],
            experimenter=row["experimenter"],
            age=row["age"],
            recorded=_loaded(row["recorded"]),
            properties=properties,
            notes=[note["note_text"] for note in (core.Session.Note & key).to_dicts()],
        )
        _fetch_trials_and_events(key, session)
        _fetch_series(key, session)
        _fetch_ephys(key, session, verify_wideband)
        _fetch_imaging(key, session)
    return session


def _loaded(reference: Any) -> Any:
    return None if reference is None else reference.load()


def _mapped(samples: Any) -> Any:
    return samples if isinstance(samples, records.FileArray) else samples.load(mmap_mode="r")


def _rows(table: Any, key: Row) -> Iterator[tuple[Row, records.Properties]]:
    properties = properties_by_owner(table, key)
    own_key = definition_of(table).key[2:]
    for row in (table & key).to_dicts():
        yield row, properties[tuple(row[name] for name in own_key)]


def _by_owner(part: Any, key: Row) -> defaultdict[Any, list[Row]]:
    owner = definition_of(master_of(part)).key[2]
    found = defaultdict(list)
    for row in (part & key).to_dicts():
        found[row[owner]].append(row)
    return found


def _subject(key: Row, session_properties: records.Properties) -> records.Subject:
    """What the session's own source said of the subject, else what other sessions did."""
    row = (core.Subject & {"subject": key["subject"]}).fetch1()
    names = ("species", "strain", "genotype", "sex", "date_of_birth")
    details: Row = {name: session_properties.pop(f"subject.{name}", row[name]) for name in names}
    if isinstance(details["date_of_birth"], str):
        details["date_of_birth"] = datetime.datetime.fromisoformat(details["date_of_birth"]).date()
    return records.Subject(name=row["subject_name"], **details)


def _fetch_trials_and_events(key: Row, session: records.Session) -> None:
    types = _by_owner(core.Trial.Type, key)
    for row, properties in _rows(core.Trial, key):
        session.trials.append(
            records.Trial(
                start=row["start"],
                stop=row["stop"],
                source_id=row["source_trial"],
                types=[label["trial_type"] for label in types[row["trial"]]],
                properties=properties,
            )
        )
    events = defaultdict(list)
    for row, properties in _rows(core.Event, key):
        events[row["event_type"]].append((row, properties))
    for row, properties in _rows(core.EventType, key):
        listed = events[row["event_type"]]
        start, stop, peak, trial = (
            np.array([event[name] for event, _ in listed], dtype=np.float64)
            for name in ("start", "stop", "peak", "trial")
        )
        columns = dict.fromkeys(name for _, fields in listed for name in fields)
        session.events.append(
            records.EventSeries(
                name=row["event_type"],
                kind=row["kind"],
                start=start,
                stop=None if np.isnan(stop).all() else stop,
                peak=None if np.isnan(peak).all() else peak,
                trial=np.nan_to_num(trial, nan=-1).astype(np.int64),
                description=row["description"],
                columns={name: [fields.get(name) for _, fields in listed] for name in columns},
                properties=properties,
            )
        )


def _described(row: Row, properties: records.Properties) -> Row:
    return {
        "timing": timing_of(row),
        "unit": row["data_unit"],
        "description": row["description"],
        "properties": properties,
    }


def _fetch_series(key: Row, session: records.Session) -> None:
    for row, properties in sorted(_rows(core.Position, key), key=lambda found: not found[0]["is_main"]):
        session.positions.append(
            records.Position(name=row["position"], data=row["data"].load(), **_described(row, properties))
        )
    for row, properties in _rows(core.TimeSeries, key):
        session.series.append(
            records.TimeSeries(
                name=row["series"],
                kind=row["kind"],
                data=_mapped(core.samples_of(row)),
                gain=row["gain"],
                offset=row["data_offset"],
                labels=None if row["labels"] is None else row["labels"].load().tolist(),
                **_described(row, properties),
            )
        )
    for row in (core.SourceFile & key & "file_description IS NOT NULL").to_dicts():
        path = (core.SourceFile & key & {"file": row["file"]}).local_path()
        session.raw_files.append(records.RawFile(path=path, description=row["file_description"]))


def _fetch_ephys(key: Row, session: records.Session, verify_wideband: bool) -> None:
    for row, properties in _rows(ephys.Probe, key):
        session.probes.append(
            records.Probe(name=row["probe_name"], description=row["probe_description"], properties=properties)
        )
    tags = _by_owner(ephys.Channel.Tag, key)
    for row, properties in _rows(ephys.Channel, key):
        session.channels.append(
            records.Channel(
                probe=row["probe"],
                source_id=row["source_channel"],
                group=row["electrode_group"],
                x=row["x"],
                y=row["y"],
                z=row["z"],
                region=row["region"],
                tags=[label["tag"] for label in tags[row["channel"]]],
                properties=properties,
            )
        )
    for row, properties in _rows(ephys.Recording, key):
        session.recordings.append(
            records.Recording(
                name=row["recording"],
                kind=row["kind"],
                data=_mapped(core.samples_of(row, verify=verify_wideband or row["kind"] != "wideband")),
                channels=row["channels"].load(),
                gain=row["gain"].load(),
                offset=row["data_offset"],
                **_described(row, properties),
            )
        )
    session.units = list(_units(key))
    for row in (ephys.UnitConnection & key).to_dicts():
        session.connections.append(records.Connection(**{name: row[name] for name in row if name not in key}))
    for row, properties in _rows(ephys.SourceMap, key):
        session.source_maps.append(
            records.SourceMap(
                name=row["source_map"],
                conditions=row["conditions"].load().tolist(),
                properties=properties,
                **{name: _loaded(row[name]) for name in ("rates", "units", "x", "y")},
            )
        )


def _units(key: Row) -> Iterator[records.Unit]:
    waveforms, features = _by_owner(ephys.Unit.Waveform, key), _by_owner(ephys.Unit.SpikeFeature, key)
    for row, properties in _rows(ephys.Unit, key):
        yield records.Unit(
            spike_times=row["spike_times"].load(),
            source_id=row["source_unit"],
            peak_channel=row["peak_channel"],
            group=row["electrode_group"],
            region=row["region"],
            cell_type=row["cell_type"],
            observed=_loaded(row["observed"]),
            properties=properties,
            spike_features={feature["feature"]: feature["data"].load() for feature in features[row["unit"]]},
            waveforms=[
                records.Waveform(
                    name=shape["waveform"],
                    rate=shape["rate"],
                    start=shape["start"],
                    unit=shape["data_unit"],
                    **{name: _loaded(shape[name]) for name in ("mean", "std", "channels")},
                )
                for shape in sorted(waveforms[row["unit"]], key=lambda shape: not shape["is_main"])
            ],
        )


def _frame_size(row: Row) -> tuple[int, int] | None:
    return None if row["n_rows"] is None else (row["n_rows"], row["n_columns"])


def _fetch_imaging(key: Row, session: records.Session) -> None:
    images = _by_owner(imaging.ImagingPlane.Image, key)
    for row, properties in _rows(imaging.ImagingPlane, key):
        session.planes.append(
            records.ImagingPlane(
                name=row["plane_name"],
                shape=_frame_size(row),
                frame_rate=row["frame_rate"],
                indicator=row["indicator"],
                region=row["region"],
                images={image["image"]: image["data"].load() for image in images[row["plane"]]},
                properties=properties,
            )
        )
    for row, properties in _rows(imaging.ROI, key):
        session.rois.append(
            records.ROI(
                plane=row["plane"],
                segmentation=row["segmentation"],
                source_id=row["source_roi"],
                is_cell=row["is_cell"],
                cell_type=row["cell_type"],
                properties=properties,
                **{name: _loaded(row[name]) for name in ("pixels", "weights", "outline")},
            )
        )
    for row, properties in _rows(imaging.Traces, key):
        session.traces.append(
            records.Traces(
                name=row["traces"],
                kind=row["kind"],
                data=_mapped(row["data"]),
                rois=row["rois"].load(),
                **_described(row, properties),
            )
        )
    parts = _by_owner(imaging.Movie.File, key)
    for row, properties in _rows(imaging.Movie, key):
        files = [
            (core.SourceFile & key & {"file": part["file"]}).local_path() for part in parts[row["movie"]]
        ]
        session.movies.append(
            records.Movie(
                name=row["movie"],
                kind=row["kind"],
                files=files,
                timing=timing_of(row),
                dataset=row["dataset"],
                shape=_frame_size(row),
                plane=row["plane"],
                description=row["description"],
                properties=properties,
            )
        )
