"""Behavior files: position and the other tracked signals."""

import re
from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import as_struct, is_vector, take
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer import events
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading, known_text
from neurojoint.ingest.readers.cellexplorer.series import samples_first, take_signals, take_timing
from neurojoint.ingest.readers.cellexplorer.trials import take_trials
from neurojoint.ingest.readers.edges import runs
from neurojoint.ingest.readers.spellings import centimetres_per
from neurojoint.records import EventSeries, Position, TimeSeries, Timing
from neurojoint.records.known_properties import POSITION_OF

_NOT_THE_ANIMAL = re.compile(r"paw|eye|pupil|tongue|whisker|wheel|lever|joystick|object", re.IGNORECASE)


def read_behavior(reading: Reading, part: Part) -> None:
    struct = reading.struct(part)
    position = _take_position_fields(struct)
    n_samples = len(matfile.vector(matfile.field(position, "x", "y", "linearized", "lin")))
    timing = take_timing(reading, part, struct, n_samples)
    before = _n_records(reading)
    unit = "unknown"
    with reading.part("a position"):
        unit = _add_positions(reading, part, position, struct, timing)
    with reading.part("a set of trials"):
        take_trials(reading, part, struct, timing)
    _add_states(reading, part.name, struct.get("states"), struct.get("stateNames"), timing)
    _add_epochs(reading, part, take(struct, "epochs"))
    _add_motion(reading, part.name, struct, timing, unit)
    for name, default_unit in (("orientation", "radians"), ("pupil", "unknown")):
        _add_group(reading, part.name, name, struct, timing, default_unit)
    struct["position"] = position
    take_signals(reading, part.name, struct, timing, "behavior")
    if _n_records(reading) == before:
        reading.note(f"{part.path.name} has no samples or trials; its fields are session properties.")
    reading.keep(part.name, struct)


def _n_records(reading: Reading) -> int:
    record = reading.session
    return len(record.positions) + len(record.series) + len(record.trials) + len(record.events)


def _take_position_fields(struct: dict[str, Any]) -> dict[str, Any]:
    """x, y and the rest, wherever the lab put them."""
    spatial = as_struct(take(struct, "SpatialSeries"))
    for name in ("position", "orientation", "pupil"):
        if name in spatial and matfile.is_empty(struct.get(name)):
            struct[name] = spatial.pop(name)
        elif isinstance(spatial.get(name), dict) and isinstance(struct.get(name), dict):
            struct[name] = spatial.pop(name) | struct[name]  # the units are there, the samples here
    if isinstance(spatial.get("position"), dict):
        spatial |= spatial.pop("position")
    value = take(struct, "position")
    if matfile.is_numeric(value) and value.ndim == 2 and min(value.shape) <= 3:
        value = dict(zip("xyz", value.T if len(value) >= value.shape[1] else value, strict=False))
    position = spatial | (as_struct(value) or {"value": value})
    position |= as_struct(take(position, "SpatialSeries"))
    for name in ("x", "y", "z", "linearized"):
        if name in struct and matfile.is_empty(position.get(name)):
            position[name] = struct.pop(name)
    return position


def _add_positions(
    reading: Reading, part: Part, position: dict[str, Any], struct: dict[str, Any], timing: Timing
) -> str:
    """Removes the coordinates from `position`, and returns the unit that the file gives them in."""
    stated = known_text(matfile.field(position, "units", "unit")) or known_text(
        matfile.field(struct, "units")
    )
    unit = stated or ("unknown" if reading.options.cm_per_unit else "cm")
    if not timing.known:
        return unit
    if (matfile.text(matfile.field(position, "coordinateSystem")) or "").lower() == "polar":
        reading.note(f"The position in {part.path.name} is polar, so it is stored as time series only.")
        return unit
    axes = {axis: _coordinate(part, position, timing, axis) for axis in "xyz"}
    linear = _coordinate(part, position, timing, "linearized", "lin")
    for name, coordinates in ((part.name, axes), (f"{part.name}/linearized", {"linearized": linear})):
        tracked = {axis: values for axis, values in coordinates.items() if np.isfinite(values).any()}
        if not tracked:
            continue
        if stated is None and unit == "cm":
            reading.note(
                f"{part.path.name} gives no unit of position; CellExplorer's default, cm, was used. "
                f"If it is wrong: {how_to_give('cm_per_unit', 0.25)}"
            )
        about = {
            key: value for key, value in position.items() if isinstance(value, str) or is_vector(value, 1)
        }
        if tracked_thing := _NOT_THE_ANIMAL.match(part.name):
            about[POSITION_OF] = tracked_thing[0].lower()
        reading.session.positions.append(
            Position(
                name=name,
                data=np.column_stack(list(tracked.values())) * (centimetres_per(unit) or 1.0),
                timing=timing,
                unit="cm" if centimetres_per(unit) else unit,
                description=matfile.text(matfile.field(struct, "description")),
                properties=reading.properties(about | {"axes": ", ".join(tracked)}, part.name),
            )
        )
    return unit


def _coordinate(part: Part, position: dict[str, Any], timing: Timing, *names: str) -> np.ndarray:
    value = matfile.field(position, *names)
    if not is_vector(value, timing.n_samples):
        if names[0] not in ("x", "y") or not np.isfinite(matfile.vector(value)).any():
            return np.empty(0)  # a constant height or a struct of several projections stays where it is
        cause = (
            f"position.{names[0]} has {len(matfile.vector(value))} values for {timing.n_samples} timestamps"
        )
        raise damaged(part.path, cause)
    return matfile.vector(take(position, *names))


def _add_epochs(reading: Reading, part: Part, epochs: Any) -> None:
    if any(matfile.field(entry, "startTime") is not None for entry in matfile.items(epochs)):
        events.add_epochs(reading, f"{part.name}/epochs", epochs)
    elif epochs is not None:
        events.add_intervals(reading, part, f"{part.name}/epochs", epochs, "epoch")


def _add_states(reading: Reading, prefix: str, states: Any, names: Any, timing: Timing) -> None:
    """A code for each sample, with the names of the codes from 1. Both may be structs of several such."""
    if isinstance(states, dict):
        for key, codes in states.items():
            _add_states(reading, f"{prefix}/{key}", codes, matfile.field(names, key), timing)
    elif timing.known and timing.n_samples > 1 and is_vector(states, timing.n_samples):
        for code, name in enumerate(matfile.texts(names), 1):
            start, stop = runs(states.ravel() == code, timing.times()).T
            if name and len(start):
                reading.session.events.append(
                    EventSeries(name=f"{prefix}/{name}", kind="state", start=start, stop=stop)
                )


def _add_motion(reading: Reading, prefix: str, struct: dict[str, Any], timing: Timing, unit: str) -> None:
    # The format says cm/s, but labs compute speed from the position in whatever unit that has.
    in_cm = centimetres_per(unit) == 1.0
    for name, unit_in_cm in (("speed", "cm/s"), ("acceleration", "cm/s^2")):
        if (samples := samples_first(struct.get(name), timing.n_samples)) is not None:
            del struct[name]
            series = TimeSeries(name=f"{prefix}/{name}", data=samples, timing=timing, kind="behavior")
            series.unit = unit_in_cm if in_cm else "unknown"
            reading.session.series.append(series)


def _add_group(
    reading: Reading, prefix: str, name: str, struct: dict[str, Any], timing: Timing, default_unit: str
) -> None:
    """A struct of components, such as x, y and diameter, as one series with labelled columns."""
    fields = as_struct(struct.get(name))
    labels = [key for key, value in fields.items() if timing.n_samples and is_vector(value, timing.n_samples)]
    if not labels:
        return
    del struct[name]
    reading.session.series.append(
        TimeSeries(
            name=f"{prefix}/{name}",
            data=np.column_stack([matfile.vector(fields.pop(label)) for label in labels]),
            timing=timing,
            unit=known_text(matfile.field(fields, "units")) or default_unit,
            kind="behavior",
            labels=labels,
            properties=reading.properties(fields, f"{prefix}.{name}"),
        )
    )
