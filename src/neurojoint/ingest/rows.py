"""A normalized record as the rows of each table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.analysis import intervals
from neurojoint.database.definitions import definition_of
from neurojoint.database.tables import series
from neurojoint.database.tables.properties import value_columns
from neurojoint.ingest.files import SessionFiles
from neurojoint.ingest.names import storable, unique_keys
from neurojoint.schemas import ephys, imaging
from neurojoint.schemas import session as core

Row = dict[str, Any]
_MAX_NAME = 128
_MAX_PROPERTY_NAME = 160


class SessionRows:
    """All that hangs below a session's own row, apart from its notes and properties: those can still grow
    here, and `closing_rows` adds them."""

    def __init__(self, session: records.Session, key: Row, files: SessionFiles) -> None:
        self._session, self._key, self._files = session, key, files
        self.tables: dict[Any, list[Row]] = {}
        self._add(core.SourceFile, files.rows)
        self._add_trials()
        self._add_events()
        self._add_series()
        self._add_channels()
        self._add_units()
        self._add_imaging()

    def closing_rows(self) -> None:
        self._add_properties(core.Session, {}, self._session.properties)
        notes = dict.fromkeys(storable(note)[:4000] for note in self._session.notes)
        self._add(
            core.Session.Note, ({"note": number, "note_text": note} for number, note in enumerate(notes))
        )

    def fitted(self, table: Any, row: Row) -> Row:
        """With text that its columns can hold. The whole of a longer text becomes a session property."""
        columns = definition_of(table).columns
        for name, value in row.items():
            if isinstance(value, str):
                row[name] = value = storable(value)
                if len(value) > (limit := columns[name].max_length or len(value)):
                    where = ".".join(str(row[part]) for part in definition_of(table).key[2:])
                    self._session.properties[
                        f"full_text.{table.__qualname__}.{where}.{name}".replace("..", ".")
                    ] = value
                    self._session.notes.append(
                        f"{table.__qualname__}.{name} holds {limit} characters; the whole text is a session "
                        "property under full_text."
                    )
                    row[name] = value[:limit]
        return row

    def _add(self, table: Any, rows: Iterable[Row]) -> None:
        self.tables.setdefault(table, []).extend(self.fitted(table, row) | self._key for row in rows)

    def _add_one(self, table: Any, key: Row, properties: records.Properties, **columns: Any) -> None:
        self._add(table, [key | columns])
        self._add_properties(table, key, properties)

    def _add_properties(self, table: Any, key: Row, properties: dict[str, Any]) -> None:
        left_out: list[str] = []
        flat: records.Properties = {}
        for name, value in properties.items():
            flat |= records.flatten_properties(value, str(name), left_out)
        for name in left_out:
            self._session.notes.append(
                f"{table.__name__}: the field {name} has no stored form and was left out."
            )
        rows = self.tables.setdefault(table.Property, [])
        for name, value in zip(self._keys(list(flat), _MAX_PROPERTY_NAME), flat.values(), strict=True):
            columns = value_columns(value)
            if text := columns.get("value_text"):
                columns["value_text"] = storable(text)
            rows.append({**self._key, **key, "name": name, **columns})

    def _keys(self, names: list[str], max_length: int = _MAX_NAME) -> list[str]:
        keys = unique_keys(names, max_length)
        if keys != names:
            changed = ((name, key) for name, key in zip(names, keys, strict=True) if name.strip() != key)
            self._session.notes.extend(f"{name!r} is stored under the name {key!r}." for name, key in changed)
        return keys

    def _named(self, items: Sequence[Any]) -> Iterable[tuple[str, Any]]:
        return zip(self._keys([item.name for item in items]), items, strict=True)

    def _add_arrays(self, table: Any, key: Row, column: str, arrays: dict[str, np.ndarray]) -> None:
        named = zip(self._keys(list(arrays)), arrays.values(), strict=True)
        self._add(table, (key | {column: name, "data": data} for name, data in named))

    def _add_labels(self, table: Any, key: Row, column: str, labels: list[str]) -> None:
        self._add(table, (key | {column: label} for label in self._keys(list(dict.fromkeys(labels)))))

    def _add_trials(self) -> None:
        for number, trial in enumerate(self._session.trials):
            key = {"trial": number}
            self._add_one(
                core.Trial,
                key,
                trial.properties,
                source_trial=trial.source_id,
                start=trial.start,
                stop=trial.stop,
            )
            self._add_labels(core.Trial.Type, key, "trial_type", trial.types)

    def _add_events(self) -> None:
        for name, events in self._named(self._session.events):
            key, count = {"event_type": name}, len(events.start)
            self._add_one(
                core.EventType,
                key,
                events.properties,
                source_name=events.name,
                kind=events.kind,
                n_events=count,
                description=events.description,
            )
            columns = [
                [None] * count if values is None else values.tolist()
                for values in (events.start, events.stop, events.peak, events.trial)
            ]
            shared = self._key | key
            self.tables.setdefault(core.Event, []).extend(
                {
                    **shared,
                    "event": number,
                    "start": start,
                    "stop": stop,
                    "peak": peak,
                    "trial": None if trial < 0 else trial,
                }
                for number, (start, stop, peak, trial) in enumerate(zip(*columns, strict=True))
            )
            for number in range(count if events.columns else 0):
                fields = {column: values[number] for column, values in events.columns.items()}
                self._add_properties(core.Event, key | {"event": number}, fields)

    def _sampled_columns(self, item: records.Recording | records.TimeSeries) -> Row:
        if isinstance(item.data, records.FileArray):
            samples: Row = {"file": self._files.number(item.data.path), "layout": series.layout_of(item.data)}
        else:
            samples = {"data": item.data}
        return {**samples, **_described(item), "kind": item.kind, "data_offset": item.offset}

    def _add_series(self) -> None:
        for number, (name, position) in enumerate(self._named(self._session.positions)):
            self._add_one(
                core.Position,
                {"position": name},
                position.properties,
                is_main=number == 0,
                n_dimensions=position.data.shape[1],
                data=position.data,
                **_described(position),
            )
        for name, item in self._named(self._session.series):
            labels = None if item.labels is None else np.array(item.labels, dtype=str)
            self._add_one(
                core.TimeSeries,
                {"series": name},
                item.properties,
                labels=labels,
                gain=item.gain,
                **self._sampled_columns(item),
            )

    def _add_channels(self) -> None:
        for number, probe in enumerate(self._session.probes):
            self._add_one(
                ephys.Probe,
                {"probe": number},
                probe.properties,
                probe_name=probe.name,
                probe_description=probe.description,
            )
        for number, channel in enumerate(self._session.channels):
            key = {"channel": number}
            self._add_one(
                ephys.Channel,
                key,
                channel.properties,
                probe=channel.probe,
                source_channel=channel.source_id,
                electrode_group=channel.group,
                x=channel.x,
                y=channel.y,
                z=channel.z,
                region=channel.region,
            )
            self._add_labels(ephys.Channel.Tag, key, "tag", channel.tags)
        for name, recording in self._named(self._session.recordings):
            channels = np.asarray(recording.channels, dtype=np.int64)
            gain = np.broadcast_to(np.ravel(recording.gain).astype(np.float64), len(channels))
            self._add_one(
                ephys.Recording,
                {"recording": name},
                recording.properties,
                n_channels=len(channels),
                channels=channels,
                gain=gain,
                **self._sampled_columns(recording),
            )

    def _add_units(self) -> None:
        for number, unit in enumerate(self._session.units):
            key = {"unit": number}
            observed = self._session.recorded if unit.observed is None else unit.observed
            self._add_one(
                ephys.Unit,
                key,
                unit.properties,
                source_unit=unit.source_id,
                n_spikes=np.asarray(unit.spike_times).size,
                spike_times=unit.spike_times,
                observed=unit.observed,
                observed_duration=0.0 if observed is None else intervals.duration(observed),
                peak_channel=unit.peak_channel,
                electrode_group=unit.group,
                region=unit.region,
                cell_type=unit.cell_type,
            )
            for index, (name, waveform) in enumerate(self._named(unit.waveforms)):
                columns = {
                    field: getattr(waveform, field) for field in ("mean", "std", "channels", "rate", "start")
                }
                columns |= {"waveform": name, "is_main": index == 0, "data_unit": waveform.unit}
                self._add(ephys.Unit.Waveform, [key | columns])
            self._add_arrays(ephys.Unit.SpikeFeature, key, "feature", unit.spike_features)
        # A pair that is listed both as detected and as accepted is accepted.
        ordered = sorted(self._session.connections, key=lambda link: link.accepted)
        distinct = {(link.pre_unit, link.post_unit, link.kind): link for link in ordered}
        self._add(ephys.UnitConnection, (dict(vars(link)) for link in distinct.values()))
        for name, maps in self._named(self._session.source_maps):
            self._add_one(
                ephys.SourceMap,
                {"source_map": name},
                maps.properties,
                rates=maps.rates,
                units=maps.units,
                conditions=np.array(maps.conditions, dtype=str),
                x=maps.x,
                y=maps.y,
            )

    def _add_imaging(self) -> None:
        for number, plane in enumerate(self._session.planes):
            key = {"plane": number}
            self._add_one(
                imaging.ImagingPlane,
                key,
                plane.properties,
                plane_name=plane.name,
                frame_rate=plane.frame_rate,
                indicator=plane.indicator,
                region=plane.region,
                **_frame_size(plane.shape),
            )
            self._add_arrays(imaging.ImagingPlane.Image, key, "image", plane.images)
        for number, roi in enumerate(self._session.rois):
            self._add_one(
                imaging.ROI,
                {"roi": number},
                roi.properties,
                plane=roi.plane,
                segmentation=roi.segmentation,
                source_roi=roi.source_id,
                outline=roi.outline,
                is_cell=roi.is_cell,
                cell_type=roi.cell_type,
                **_mask_columns(roi),
            )
        for name, traces in self._named(self._session.traces):
            self._add_one(
                imaging.Traces,
                {"traces": name},
                traces.properties,
                kind=traces.kind,
                n_rois=len(traces.rois),
                rois=np.asarray(traces.rois, dtype=np.int64),
                data=traces.data,
                **_described(traces),
            )
        for name, movie in self._named(self._session.movies):
            self._add_one(
                imaging.Movie,
                {"movie": name},
                movie.properties,
                kind=movie.kind,
                dataset=movie.dataset,
                plane=movie.plane,
                description=movie.description,
                **_frame_size(movie.shape),
                **series.timing_columns(movie.timing),
            )
            files = enumerate(map(self._files.number, movie.files))
            self._add(
                imaging.Movie.File,
                ({"movie": name, "movie_part": part, "file": file} for part, file in files),
            )


def _described(item: Any) -> Row:
    return {"data_unit": item.unit, "description": item.description, **series.timing_columns(item.timing)}


def _frame_size(shape: tuple[int, int] | None) -> Row:
    return {} if shape is None else {"n_rows": shape[0], "n_columns": shape[1]}


def _mask_columns(roi: records.ROI) -> Row:
    if roi.pixels is None:
        return {}
    pixels = np.asarray(roi.pixels, dtype=np.int32).reshape(-1, 2)
    row, column = pixels.mean(axis=0) if len(pixels) else (None, None)
    return {
        "n_pixels": len(pixels),
        "center_row": row,
        "center_column": column,
        "pixels": pixels,
        "weights": roi.weights,
    }
