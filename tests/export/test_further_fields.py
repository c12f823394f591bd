"""A field that is added to a record reaches the NWB file, although no writer knows of it."""

import dataclasses

import numpy as np
import pynwb

from neurojoint import records
from neurojoint.export.nwb import write_nwb


def with_field(record, name):
    return dataclasses.make_dataclass("Wider", [(name, object, None)], bases=(record,), kw_only=True)


def test_a_new_field_is_written_as_a_property_or_reported(tmp_path):
    shape = with_field(records.Waveform, "n_averaged")(name="mean", mean=np.arange(4.0), n_averaged=7)
    unit = with_field(records.Unit, "depth")(spike_times=np.arange(3.0), depth=120.5, waveforms=[shape])
    session = with_field(records.Session, "odd")(
        name="s", units=[unit], recorded=np.array([[0, 3.0]]), odd=object()
    )
    warnings = write_nwb(session, tmp_path / "s.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "s.nwb") as io:
        units = io.read().units
        assert units["depth"][0] == 120.5 and units["waveforms.0.n_averaged"][0] == 7
    assert any("'odd'" in warning for warning in warnings) and not unit.properties
