"""Units, from their columns of counts and the lab's summaries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.ingest.readers.common import SessionBuilder
from neurojoint.ingest.readers.fortin.columns import site_key, unit_column
from neurojoint.ingest.readers.fortin.files import ENSEMBLE, SUMMARIES
from neurojoint.ingest.readers.fortin.matrix import Marks
from neurojoint.ingest.readers.fortin.scan import Contents
from neurojoint.records import Unit, Waveform, flatten_properties

MAX_SPIKES_PER_UNIT = 50_000_000


@dataclass
class UnitColumn:
    name: str
    site: str
    number: int
    rows: np.ndarray  # one per spike
    summary: dict[str, Any]


def unit_columns(files: list[Contents], reading: SessionBuilder) -> list[UnitColumn]:
    """Each unit once, in tetrode order. `files` has the ensemble, which repeats the others, last."""
    units: dict[tuple[Any, int], UnitColumn] = {}
    only_in_ensemble, differing = [], []
    for file in files:
        has_tetrode_units = bool(units)
        for unit in _units_of(file, reading):
            first = units.setdefault((site_key(unit.site), unit.number), unit)
            if first is unit:
                only_in_ensemble += [unit] if file.variable == ENSEMBLE and has_tetrode_units else []
            elif np.array_equal(first.rows, unit.rows):
                first.summary = first.summary or unit.summary
            elif file.variable == ENSEMBLE:
                differing.append(unit)
            else:
                cause = f"unit {unit.name} is in the session twice, with other spikes"
                raise InputError(file.path, cause, "Keep one file for each tetrode.")
    resorted = {site_key(unit.site) for unit in differing}
    stale = [unit for unit in only_in_ensemble if site_key(unit.site) in resorted]
    for unit in stale:
        del units[site_key(unit.site), unit.number]
    for found, note in (
        (
            [unit for unit in only_in_ensemble if site_key(unit.site) not in resorted],
            "These units are only in the ensemble file: {}.",
        ),
        (differing, "The ensemble file has other spikes for {}; the tetrode files' were stored."),
        (stale, "These units of the ensemble file are of an earlier sorting, and were left out: {}."),
    ):
        if found:
            reading.note(note.format(", ".join(unit.name for unit in found)))
    return sorted(units.values(), key=lambda unit: site_key(unit.site))


def _units_of(file: Contents, reading: SessionBuilder) -> list[UnitColumn]:
    units = []
    for name, marks in file.marks.items():
        if identity := unit_column(name, file.path):
            with reading.part("a unit"):
                units.append(UnitColumn(name, *identity, _spike_rows(file, name, marks), {}))
    if units and file.variable in SUMMARIES:
        with reading.part("the units' summaries"):
            _attach_summaries(units, file, reading.session.notes)
    return units


def _spike_rows(file: Contents, name: str, marks: Marks) -> np.ndarray:
    counts = marks.values
    if marks.is_nan is not None or (counts < 0).any() or (counts != np.round(counts)).any():
        cause = f"column {name} holds values that are not spike counts"
        raise InputError(file.path, cause, "Save whole numbers from 0 there, without NaN.")
    if counts.sum() > MAX_SPIKES_PER_UNIT:
        cause = f"column {name} holds more than {MAX_SPIKES_PER_UNIT:,} spikes"
        raise InputError(file.path, cause, "Check that it holds spike counts.")
    return np.repeat(marks.rows, counts.astype(np.int64))


def _attach_summaries(units: list[UnitColumn], file: Contents, notes: list[str]) -> None:
    variable = SUMMARIES[file.variable]
    stored = matfile.load(file.path, [variable])
    notes += matfile.unread_objects(file.path, stored)
    summaries = matfile.items(stored.get(variable))
    by_identity = {(site_key(unit.site), unit.number): unit for unit in units}
    for position, summary in enumerate(summaries):
        name = matfile.text(matfile.field(summary, "UnitName"))
        if identity := unit_column(name or "", file.path):
            unit = by_identity.get((site_key(identity[0]), identity[1]))
        else:
            unit = units[position] if len(summaries) == len(units) else None
        if unit is not None and isinstance(summary, dict):
            unit.summary = summary
        else:
            notes.append(f"Entry {position + 1} of {variable} in {file.path.name} matches no unit column.")


def to_unit(column: UnitColumn, times: np.ndarray, sites: list[str], notes: list[str]) -> Unit:
    channel = [site_key(site) for site in sites].index(site_key(column.site))
    summary = dict(column.summary)
    waveforms = []
    if (mean := _wires(summary.get("TemplateMean"))) is not None:
        del summary["TemplateMean"]
        waveforms.append(Waveform(name="template", mean=mean, unit="unknown"))
        if (std := _wires(summary.get("TemplateStDev"))) is not None and std.shape == mean.shape:
            del summary["TemplateStDev"]
            waveforms[0].std = std
    left_out: list[str] = []
    properties = flatten_properties(summary, left_out=left_out)
    if left_out:
        notes.append(f"Fields of {column.name} with no stored form were left out: {', '.join(left_out)}.")
    return Unit(
        spike_times=times[column.rows],
        source_id=column.name,
        peak_channel=channel,
        group=sites[channel],
        waveforms=waveforms,
        properties=properties,
    )


def _wires(cell: Any) -> np.ndarray | None:
    """(sample, wire), with NaN for a wire that has no waveform."""
    if not isinstance(cell, list):
        return None
    wires = [matfile.vector(wire) for wire in cell]
    lengths = {len(wire) for wire in wires} - {0}
    if len(lengths) != 1:
        return None
    absent = np.full(lengths.pop(), np.nan)
    return np.column_stack([wire if len(wire) else absent for wire in wires])
