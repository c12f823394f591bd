"""Turns the ids in a stored session's records into places in its lists, which is how records refer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neurojoint import records
from neurojoint.fileio.filearrays import open_array

Ids = dict[str, list[int]]  # of probe, channel, trial, unit, plane and roi: the id at each place

_BLOCK_VALUES = 1 << 22


def places_of(wanted: Any, ids: list[int]) -> np.ndarray:
    """-1 for an id that the session lacks."""
    place_of = {one: place for place, one in enumerate(ids)}
    return np.array([place_of.get(one, -1) for one in np.ravel(wanted).tolist()], dtype=np.int64)


def ids_to_places(session: records.Session, ids: Ids) -> list[str]:
    """Changes the session. Stored arrays keep the columns of deleted rows; these go, each with a note."""
    probe, channel, unit, plane = (
        {one: place for place, one in enumerate(ids[name])} for name in ("probe", "channel", "unit", "plane")
    )
    for site in session.channels:
        site.probe = probe[site.probe]
    for roi in session.rois:
        roi.plane = plane[roi.plane]
    for movie in session.movies:
        movie.plane = None if movie.plane is None else plane[movie.plane]
    for link in session.connections:
        link.pre_unit, link.post_unit = unit[link.pre_unit], unit[link.post_unit]
    for maps in session.source_maps:
        maps.units = places_of(maps.units, ids["unit"])
    for events in session.events:
        events.trial = places_of(events.trial, ids["trial"])
    for band in session.series:
        if band.kind == "lfp_band" and isinstance(one := band.properties.get("channel"), int | float):
            band.properties["channel"] = float(channel.get(int(one), -1))
    notes = []
    for cell in session.units:
        if cell.peak_channel is not None and session.channels:
            cell.peak_channel = channel.get(cell.peak_channel)
        for waveform in cell.waveforms if session.channels else ():
            notes += _place_waveform(waveform, ids["channel"])
        cell.waveforms = [one for one in cell.waveforms if one.channels is None or len(one.channels)]
    for recording in session.recordings:
        notes += place_columns(recording, ids)
    for traces in session.traces:
        notes += place_columns(traces, ids)
    session.recordings = [one for one in session.recordings if len(one.channels) or not one.data.shape[0]]
    session.traces = [one for one in session.traces if len(one.rois) or not one.data.shape[0]]
    return list(dict.fromkeys(notes))


def place_columns(series: records.Recording | records.Traces, ids: Ids) -> list[str]:
    """Changes the series, and says if it lost columns."""
    axis, field = ("channel", "channels") if isinstance(series, records.Recording) else ("roi", "rois")
    places = places_of(getattr(series, field), ids[axis])
    kept = np.flatnonzero(places >= 0)
    setattr(series, field, places[kept])
    if len(kept) == len(places):
        return []
    series.data = _some_columns(series.data, kept)
    if isinstance(series, records.Recording) and np.ndim(series.gain):
        series.gain = np.asarray(series.gain)[kept]
    return [f"{series.name}: the columns of {len(places) - len(kept)} deleted {axis}(s) were left out."]


def _place_waveform(waveform: records.Waveform, channels: list[int]) -> list[str]:
    if waveform.channels is None:
        return []
    places = places_of(waveform.channels, channels)
    kept = places >= 0
    waveform.channels = places[kept]
    if kept.all():
        return []
    if waveform.mean.ndim == 2:
        waveform.mean = waveform.mean[:, kept]
        waveform.std = None if waveform.std is None else waveform.std[:, kept]
    return ["Waveforms on deleted channels were left out."]


def _some_columns(data: Any, columns: np.ndarray) -> records.LazyArray:
    n_samples, width = data.shape[0], int(np.prod(data.shape[1:]))
    step = max(1, _BLOCK_VALUES // width)

    def blocks() -> Iterator[np.ndarray]:
        if isinstance(data, records.LazyArray):
            yield from (block[:, columns] for block in data.blocks())
            return
        with open_array(data) as opened:
            for first in range(0, n_samples, step):
                yield np.reshape(opened[first : first + step], (-1, width))[:, columns]

    return records.LazyArray(shape=(n_samples, len(columns)), dtype=np.dtype(data.dtype), blocks=blocks)
