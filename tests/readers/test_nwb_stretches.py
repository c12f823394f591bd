"""Time that holds for only a part of an NWB session: one probe, or one series of traces."""

import numpy as np
import pytest
from pynwb.ophys import DfOverF, ImageSegmentation
from support.nwb_files import add_plane, new_file, noted, read, save
from support.nwb_shapes import add_probe, add_voltage

import neurojoint as nj
from neurojoint.ingest.placing import _presume_edits
from neurojoint.lab import contents

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")


def test_ripples_lose_only_the_invalid_time_of_their_own_probe(database, cli, tmp_path):
    file, times = new_file(), np.arange(25_000) / 1250
    rows = [row for name in ("probeA", "probeB", "probeC") for row in add_probe(file, name, 1)]
    data = np.random.default_rng(0).normal(0, 10, (len(times), 3))
    for peak in (3, 6, 14, 17):
        data[:, 1] += 150 * np.exp(-(((times - peak) / 0.02) ** 2)) * np.sin(2 * np.pi * 170 * times)
    add_voltage(file, "LFP", data, rows, rate=1250.0)
    for start, stop, probe in ((0.0, 10.0, "probeA"), (16.0, 18.0, "probeB"), (0.0, 21.0, "probeC")):
        file.add_invalid_time_interval(start, stop, tags=[probe])
    assert cli("ingest", save(file, tmp_path / "day1.nwb"), "--subject", "m1").status == 0
    nj.add_params("Ripples", "any", needs_stillness=False)
    nj.LFP.populate()
    nj.Ripples.populate({"params": "any"})
    row = nj.Ripples().fetch1()
    assert row["ripple_channel"] == 1 and row["searched_duration"] == pytest.approx(18, abs=0.5)
    assert nj.Ripples().to_xarray().peak.values == pytest.approx([3, 6, 14], abs=0.02)


def test_a_tag_that_moves_with_its_event_is_no_correction(database):
    def said(event_type, **values):
        rows, own = contents.empty(), {"event_type": event_type, "event": 0}
        rows[nj.Event][event_type, 0] = own | {"start": 3.0}
        for name, value in values.items():
            rows[nj.Event.Property][event_type, 0, name] = own | {"name": name, "value_text": value}
        return rows

    base = said("invalid_times", tags="probeA", angle="null", why="a loose cable")
    (note,) = _presume_edits(base, said("invalid_times/probeA", tags="probeA"), {})
    assert note.startswith("1 stored") and [key[-1] for key in base[nj.Event.Property]] == ["tags", "angle"]


@pytest.mark.parametrize(("second_start", "is_split"), [(10.0, True), (0.0, False)])
def test_traces_of_separate_epochs_are_noted(tmp_path, second_start, is_split):
    file = new_file()
    module = file.create_processing_module("ophys", "d")
    module.add([segmentation := ImageSegmentation(), traces := DfOverF()])
    cells = segmentation.create_plane_segmentation(description="d", imaging_plane=add_plane(file), name="c")
    cells.add_roi(image_mask=np.eye(4))
    for name, start in (("rest", 0.0), ("running", second_start)):
        rois = cells.create_roi_table_region(description="d", region=[0])
        traces.create_roi_response_series(
            name=name, data=np.arange(50.0)[:, None], rois=rois, unit="a", rate=10.0, starting_time=start
        )
    assert noted(read(save(file, tmp_path / "day1.nwb")), "rest", "running", "not joined") == is_split
