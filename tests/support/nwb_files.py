"""Reading, comparing and checking NWB files."""

import dataclasses
import datetime
import warnings

import h5py
import numpy as np
import pynwb

from neurojoint.fileio import filearrays
from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import nwb
from neurojoint.records import FileArray, LazyArray, Timing, flatten_properties

# What the exporter cannot know unless the source or a flag says it.
SUBJECT_CHECKS = {"check_subject_age"}


def read(path, **options):
    (source,) = nwb.detect(path.parent, [path.name])
    return nwb.read(source, Options(**options))


def whole(array):
    if isinstance(array, FileArray):
        with filearrays.open_array(array) as opened:
            return np.asarray(opened[:])
    return np.asarray(array)


def events_of(session):
    return {events.name: events for events in session.events}


def noted(session, *words):
    return any(all(word in note for word in words) for note in session.notes)


def critical_findings(path):
    """The names of nwbinspector's critical checks that fail. pynwb's validator must find nothing at all."""
    from nwbinspector import Importance, inspect_nwbfile

    assert pynwb.validate(path=path) == []
    messages = inspect_nwbfile(path, importance_threshold=Importance.CRITICAL, skip_validate=True)
    return {message.check_function_name for message in messages if message}


def open_in_pynapple(path):
    """Every object that pynapple finds, loaded."""
    import pynapple

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = pynapple.load_file(str(path), lazy_loading=False)
        try:
            return {key: file[key] for key in list(file.keys())}
        finally:
            file.close()


def assert_same_session(before, after):
    """Every field of every record, but for the session's name and notes, and the order of spikes."""
    units = [_in_time_order(unit) for unit in before.units]
    before = dataclasses.replace(before, name=after.name, notes=after.notes, units=units)
    before.subject = dataclasses.replace(before.subject, name=before.subject.name or after.subject.name)
    before.probes, before.planes = before.probes or after.probes, before.planes or after.planes
    _assert_same(before, after, "session")


def _in_time_order(unit):
    if unit.spike_times is None:
        return unit
    order = np.argsort(unit.spike_times, kind="stable")
    features = {name: np.asarray(values)[order] for name, values in unit.spike_features.items()}
    return dataclasses.replace(unit, spike_times=np.asarray(unit.spike_times)[order], spike_features=features)


def _assert_same(before, after, where):
    if isinstance(before, Timing):
        assert before.rate == after.rate, where
        np.testing.assert_array_equal(after.times(), before.times(), err_msg=where)
    elif where.endswith(".gain"):  # NWB keeps it in volts, and once if all channels have the same
        np.testing.assert_allclose(after * np.ones_like(before), before, rtol=1e-14, err_msg=where)
    elif isinstance(before, np.ndarray | FileArray | LazyArray):
        before, after = whole(before), whole(after)
        assert before.shape == after.shape, where
        if where.endswith(".weights"):  # NWB keeps them as float32
            np.testing.assert_allclose(after, before, rtol=1e-7, err_msg=where)
        else:
            np.testing.assert_array_equal(after, before, err_msg=where)
    elif dataclasses.is_dataclass(before):
        for field in dataclasses.fields(before):
            _assert_same(getattr(before, field.name), getattr(after, field.name), f"{where}.{field.name}")
    elif where.endswith(".columns"):
        assert before.keys() == after.keys(), where
        for name in before:
            cells = [[flatten_properties(cell) for cell in columns[name]] for columns in (before, after)]
            _assert_same(*cells, f"{where}[{name}]")
    elif isinstance(before, dict):
        assert before.keys() == after.keys(), where
        for key in before:
            _assert_same(before[key], after[key], f"{where}[{key}]")
    elif isinstance(before, list | tuple):
        assert len(before) == len(after), where
        for index, (first, second) in enumerate(zip(before, after, strict=True)):
            _assert_same(first, second, f"{where}[{index}]")
    else:
        assert before == after or (before != before and after is None), f"{where}: {before!r} != {after!r}"


def new_file(n_electrodes=0, **arguments):
    start = datetime.datetime(2020, 5, 17, 9, tzinfo=datetime.UTC)
    file = pynwb.NWBFile(session_description="test", identifier="test", session_start_time=start, **arguments)
    if n_electrodes:
        device = file.create_device(name="probe")
        group = file.create_electrode_group(name="shank", description="d", location="CA1", device=device)
        for row in range(n_electrodes):
            file.add_electrode(group=group, location="CA1", id=10 + row)
    return file


def add_plane(file, name="plane", device="microscope", rate=None):
    return file.create_imaging_plane(
        name=name,
        optical_channel=pynwb.ophys.OpticalChannel(name="green", description="d", emission_lambda=510.0),
        description="d",
        device=file.devices.get(device) or file.create_device(name=device),
        excitation_lambda=920.0,
        indicator="GCaMP6s",
        location="CA1",
        imaging_rate=rate,
    )


def save(file, path):
    with warnings.catch_warnings(), pynwb.NWBHDF5IO(path, "w") as io:
        warnings.simplefilter("ignore")
        io.write(file)
    return path


def replace_dataset(path, name, values):
    """Puts into a file what pynwb would refuse to write."""
    with h5py.File(path, "r+") as file:
        attributes = dict(file[name].attrs) if name in file else {}
        file.pop(name, None)
        file.create_dataset(name, data=values).attrs.update(attributes)
