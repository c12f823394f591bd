"""A small session, which `python zarr_nwb.py OUT` packs as the installed hdmf-zarr writes it.

zarr_folders has it from hdmf-zarr 0.13 (format 2) and 0.14 (format 3), which cannot be installed together.
"""

import datetime
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pynwb

VOLTAGE = np.arange(400, dtype="i2").reshape(200, 2)


def session(links=True):
    start = datetime.datetime(2020, 5, 17, 9, tzinfo=datetime.UTC)
    file = pynwb.NWBFile(
        session_description="Zürich",
        identifier="test",
        session_start_time=start,
        file_create_date=start,
        experimenter=["A", "B"],
        subject=pynwb.file.Subject(subject_id="m1", species="Mus musculus"),
    )
    device = file.create_device(name="probe")
    for name, region in (("first", "CA1"), ("second", "DG")):
        group = file.create_electrode_group(name=name, description="d", location=region, device=device)
        file.add_electrode(group=group, location=region)
    sites = file.create_electrode_table_region([1, 0], "sites")
    lfp = pynwb.ecephys.ElectricalSeries(
        name="LFP", data=VOLTAGE, electrodes=sites, rate=100.0, conversion=2e-6
    )
    file.add_acquisition(lfp)
    head = pynwb.behavior.SpatialSeries(name="head", data=VOLTAGE / 400, timestamps=np.arange(200) / 7)
    file.create_processing_module("behavior", "d").add(pynwb.behavior.Position(spatial_series=head))
    file.add_acquisition(pynwb.TimeSeries(name="speed", data=np.arange(200.0), unit="cm/s", timestamps=head))
    file.add_unit_column("quality", "d")
    file.add_unit(spike_times=[0.5, 1.5], electrodes=[1], quality="good")
    file.add_unit(spike_times=[0.25], electrodes=[0], quality="mua")
    file.add_trial_column("correct", "d")
    file.add_trial(0.0, 1.0, correct=True, tags=["go", "left"])
    file.add_epoch(0.0, 2.0, ["run"], timeseries=[lfp] if links else None)
    channel = pynwb.ophys.OpticalChannel(name="green", description="d", emission_lambda=510.0)
    plane = file.create_imaging_plane(
        name="plane",
        optical_channel=channel,
        description="d",
        device=file.create_device(name="scope"),
        excitation_lambda=920.0,
        indicator="G",
        location="V1",
    )
    masks = file.create_processing_module("ophys", "d").add(pynwb.ophys.ImageSegmentation())
    masks.create_plane_segmentation(name="cells", description="d", imaging_plane=plane).add_roi(
        pixel_mask=[(1, 2, 0.5)]
    )
    return file


if __name__ == "__main__":
    import zarr
    from hdmf_zarr import NWBZarrIO

    with tempfile.TemporaryDirectory() as folder:
        with NWBZarrIO(str(Path(folder, "session.nwb.zarr")), "w") as io:
            io.write(session(links=not zarr.__version__.startswith("2")), cache_spec=False)
        shutil.make_archive(sys.argv[1], "xztar", folder, owner="root", group="root")
