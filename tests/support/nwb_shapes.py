"""Small NWB sessions in the shapes that well-known collections have, each with a planted answer."""

import h5py
import numpy as np
import pynwb
from pynwb.behavior import BehavioralEvents, CompassDirection, Position, SpatialSeries
from pynwb.epoch import TimeIntervals

from support.nwb_files import new_file, save

ONSETS = 5.0 + 4 * np.arange(24)
LATENCY = 0.11
FIELD = np.array([0.7, 0.3])  # m


def add_probe(file, name, count, location="CA1", **columns):
    group = file.create_electrode_group(name, "sites", location, file.create_device(name=name))
    first = 0 if file.electrodes is None else len(file.electrodes)
    for column in columns:
        if file.electrodes is None or column not in file.electrodes.colnames:
            file.add_electrode_column(column, "d")
    for row in range(count):
        cells = {column: values[row] for column, values in columns.items()}
        file.add_electrode(group=group, location=location, **cells)
    return list(range(first, first + count))


def add_voltage(file, name, data, rows, **arguments):
    sites = file.create_electrode_table_region(rows, "sites")
    arguments = {"rate": 30_000.0, "conversion": 1e-6} | arguments
    file.add_acquisition(pynwb.ecephys.ElectricalSeries(name=name, data=data, electrodes=sites, **arguments))


def intervals_table(name, starts, stops, **columns):
    table = TimeIntervals(name=name, description="d")
    for column in columns:
        table.add_column(column, "d")
    for row, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        cells = {column: values[row] for column, values in columns.items()}
        table.add_row(start_time=float(start), stop_time=float(stop), **cells)
    return table


def walk(times):
    return 0.5 + 0.45 * np.sin((times - times[0])[:, None] * [0.93, 0.519])


def place_cell(times, path):
    """Fires at every sample within 10 cm of FIELD."""
    return times[np.linalg.norm(path - FIELD, axis=1) < 0.1] + 0.001


def steady(start, stop):
    return np.arange(start + 0.05, stop, 0.2)


def allen(path):
    """Two probes, of which the first is invalid for half of the gratings, and is silent then."""
    file = new_file()
    for name in ("probeA", "probeB"):
        add_probe(file, name, 3, "VISp", valid_data=[True, True, False], probe_vertical_position=[20, 40, 60])
    file.add_invalid_time_interval(3.0, 51.0, tags=["EcephysProbe", "7001", "probeA"])
    angles = ["0.0", "90.0", "null"] * 8
    file.add_time_intervals(intervals_table("gratings", ONSETS, ONSETS + 2, orientation=angles))
    file.add_unit_column("peak_channel_id", "d")
    file.add_unit_column("quality", "d")
    responses = ONSETS[1::3] + LATENCY
    file.add_unit(spike_times=np.r_[0.5, responses[responses > 51], 105], peak_channel_id=1, quality="good")
    file.add_unit(spike_times=responses, peak_channel_id=4, quality="good")
    file.add_unit(spike_times=steady(0, 105), peak_channel_id=3, quality="noise")
    with h5py.File(save(file, path), "r+") as saved:
        saved["general/devices/probeA"].attrs["sampling_rate"] = 29_999.9
        units, spike = saved["units"], -100 * np.exp(-(((np.arange(82) - 20) / 2) ** 2))
        means = units.create_dataset("waveform_mean", data=np.outer([0.2, 1, 0.3] * 3, spike))
        units.create_dataset("waveform_mean_index", data=[3, 6, 9]).attrs["target"] = means.ref
    return path


def ibl(path):
    """A head-fixed mouse with a wheel and a camera. One unit answers the stimulus."""
    file, times = new_file(), np.arange(0, 105, 0.05)
    add_probe(file, "Probe00", 3)
    for column in ("stimOn_times", "feedback_times", "quiescence_period_time"):
        file.add_trial_column(column, "d")
    for onset in ONSETS:
        file.add_trial(
            onset - 0.6, onset + 2, stimOn_times=onset, feedback_times=onset + 1, quiescence_period_time=0.5
        )
    for column in ("max_electrode", "label", "ks2_label"):
        file.add_unit_column(column, "d")
    file.add_unit(spike_times=ONSETS + LATENCY, max_electrode=2, label=1.0, ks2_label="mua")
    file.add_unit(spike_times=steady(0, 105), max_electrode=0, label=1 / 3, ks2_label="mua")
    module = file.create_processing_module("behavior", "d")
    module.add(
        CompassDirection(
            SpatialSeries(name="WheelPositionSeries", data=times, unit="radians", timestamps=times)
        )
    )
    parts = ("nose_tip", "paw_l", "tongue_end_l")
    series = [SpatialSeries(name=name, data=400 * walk(times), unit="px", timestamps=times) for name in parts]
    module.add(Position(series, name="PoseEstimationLeftCamera"))
    with h5py.File(save(file, path), "r+") as saved:
        camera = saved["processing/behavior/PoseEstimationLeftCamera"]
        camera.attrs.update(neurodata_type="PoseEstimation", namespace="ndx-pose")
        for name in parts:
            camera[name].attrs.update(neurodata_type="PoseEstimationSeries", namespace="ndx-pose")
            camera[name]["confidence"] = np.linspace(0, 1, len(times))
    return path


def frank(path):
    """Sleep box, track and track again, on a clock that counts from 1970, with pauses between them."""
    file, position, field, background = new_file(), Position(name="position"), [], []
    for number, tag in enumerate(("01_s1", "02_r1", "04_r2"), 1):
        times = 1.6e9 + 300 * number + np.arange(3000) / 30
        where = walk(times) * (0.2 if tag == "01_s1" else 1)
        file.add_epoch(times[0], times[0] + 100, [tag])
        for led in (0, 1):
            name = f"led_{led}_series_{number}"
            position.create_spatial_series(
                name=name, data=500 * where + 10 * led, conversion=0.002, timestamps=times
            )
        field.append(place_cell(times, where))
        background.append(steady(times[0], times[0] + 100))
    lines, pokes = BehavioralEvents(name="behavioral_events"), 1.6e9 + 600 + ONSETS
    changes = np.r_[1.6e9 + 300, 1.6e9 + 600, np.column_stack([pokes, pokes + 1]).ravel()]
    lines.create_timeseries(
        "Poke_1", data=np.uint8([0, 0, *[1, 0] * len(pokes)]), timestamps=changes, unit="-1"
    )
    file.create_processing_module("behavior", "d").add([position, lines])
    for train in (np.concatenate(field), np.concatenate(background), pokes + LATENCY):
        file.add_unit(spike_times=train)
    return save(file, path)


def buzsaki(path):
    """Scored sleep around a maze, a position with its linearised form, and two sortings."""
    file, times = new_file(), 100 + np.arange(6000) / 30
    add_probe(file, "shank1", 2, bad_electrode=[False, True])
    where, module = walk(times), file.create_processing_module("behavior", "d")
    module.add(
        Position(
            SpatialSeries(name="LinearizedSpatialSeries", data=where[:, 0], timestamps=times), name="Linear"
        )
    )
    module.add(
        Position(SpatialSeries(name="SpatialSeries", data=where, timestamps=times), name="SubjectPosition")
    )
    module.add(
        intervals_table("sleep_states", [0, 60, 100], [60, 100, 300], label=["Non-REM", "REM", "Awake"])
    )
    automatic = pynwb.misc.Units(name="kilosort", description="d")
    for table in (file, automatic):
        for train in (place_cell(times, where), steady(0, 300)):
            table.add_unit(spike_times=train)
    file.create_processing_module("ecephys", "d").add(automatic)
    return save(file, path)
