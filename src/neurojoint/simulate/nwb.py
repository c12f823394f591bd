"""An experiment as a lab would save it with pynwb."""

import datetime
from pathlib import Path

import numpy as np
import pynwb
from pynwb.behavior import Position, SpatialSeries
from pynwb.ecephys import LFP, ElectricalSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject
from pynwb.misc import Units

from neurojoint.simulate.experiment import LFP_RATE, RIPPLE_SECONDS, SAMPLING_RATE, UV_PER_BIT, Experiment


def write(experiment: Experiment, folder: Path) -> Path:
    file = pynwb.NWBFile(
        session_description="Simulated foraging with cued trials",
        identifier=f"{experiment.subject}-{experiment.session}",
        session_start_time=experiment.start_time.replace(tzinfo=datetime.UTC),
        subject=Subject(subject_id=experiment.subject, species=experiment.species, sex="M", age="P120D"),
    )
    _add_electrodes(file, experiment)
    _add_lfp(file, experiment)
    _add_units(file, experiment)
    _add_behavior(file, experiment)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{experiment.session}.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def _add_electrodes(file: pynwb.NWBFile, experiment: Experiment) -> None:
    drive = file.create_device(name="drive", description="Tetrode microdrive")
    for tetrode, region in zip(experiment.channel_groups, experiment.channel_regions, strict=True):
        name = f"tetrode{tetrode + 1}"
        if name not in file.electrode_groups:
            file.create_electrode_group(name=name, description="Tetrode", location=region, device=drive)
        file.add_electrode(group=file.electrode_groups[name], location=region)


def _add_lfp(file: pynwb.NWBFile, experiment: Experiment) -> None:
    container = LFP()
    file.create_processing_module("ecephys", "Processed voltage").add(container)
    every_electrode = list(range(len(experiment.channel_groups)))
    container.add_electrical_series(
        ElectricalSeries(
            name="lfp",
            data=np.round(experiment.voltage(LFP_RATE) / UV_PER_BIT).astype(np.int16),
            electrodes=file.create_electrode_table_region(every_electrode, "Every electrode"),
            conversion=UV_PER_BIT * 1e-6,
            rate=LFP_RATE,
        )
    )
    ripples = TimeIntervals(name="ripples", description="Sharp-wave ripples")
    ripples.add_column("peak_time", "When the ripple was largest, in seconds")
    for peak in experiment.ripple_peaks:
        ripples.add_row(
            start_time=peak - RIPPLE_SECONDS / 2, stop_time=peak + RIPPLE_SECONDS / 2, peak_time=peak
        )
    if len(ripples):
        file.add_time_intervals(ripples)


def _add_units(file: pynwb.NWBFile, experiment: Experiment) -> None:
    if not experiment.spike_times:
        return
    file.units = Units(
        name="units",
        electrode_table=file.electrodes,
        waveform_rate=SAMPLING_RATE,
        waveform_time_before_peak_in_ms=12 / SAMPLING_RATE * 1000,
        resolution=1 / SAMPLING_RATE,
    )
    file.add_unit_column("cell_type", "Putative cell type")
    for unit, times in enumerate(experiment.spike_times):
        file.add_unit(
            spike_times=times,
            electrodes=[int(experiment.unit_channels[unit])],
            waveform_mean=experiment.waveform(unit) * 1e-6,
            cell_type=experiment.cell_types[unit],
        )


def _add_behavior(file: pynwb.NWBFile, experiment: Experiment) -> None:
    position = SpatialSeries(
        name="position",
        data=experiment.position / 100,
        unit="meters",
        timestamps=experiment.position_times,
        reference_frame="A corner of the arena",
    )
    file.create_processing_module("behavior", "Tracking").add(Position(spatial_series=position))
    if not len(experiment.trial_starts):
        return
    file.add_trial_column("cue_time", "When the cue came on, in seconds")
    file.add_trial_column("reward_time", "When the reward was given, in seconds; NaN on error trials")
    file.add_trial_column("correct", "Whether the animal chose correctly")
    for trial, start in enumerate(experiment.trial_starts):
        file.add_trial(
            start_time=start,
            stop_time=experiment.trial_stops[trial],
            cue_time=experiment.cue_times[trial],
            reward_time=experiment.reward_times[trial],
            correct=bool(experiment.correct[trial]),
        )
