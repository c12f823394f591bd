"""What an NWB file's parts are, whichever of several ways their writer had of saying it."""

import h5py
import numpy as np
import pynwb
import pytest
from pynwb.base import Images
from pynwb.behavior import Position, SpatialSeries
from pynwb.image import GrayscaleImage
from pynwb.misc import Units
from pynwb.ophys import Fluorescence, ImageSegmentation, TwoPhotonSeries
from support import nwb_shapes
from support.nwb_files import add_plane, events_of, new_file, noted, read, replace_dataset, save, whole
from support.nwb_shapes import add_probe, add_voltage, intervals_table, steady

from neurojoint.export.nwb import write_nwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
CELLS = [(2, 9), (4, 11), (1, 6)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "session.nwb"


def test_inputs_and_bad_channels_are_tagged_and_filters_are_found(path):
    file = new_file()
    wide, high = "0.1-7500 Hz band-pass", "300-6000 Hz band-pass"
    for name, location, channels, filtering in (
        ("NIDQChannelGroup", "unknown", ["XA0", "nidq#3"], wide),
        ("imec0", "CA1", ["AP0", "SY0"], wide),
        ("imec1", "CA1", ["AP0", "AP1"], wide),
        ("tetrode", "CA1", ["a", "b"], high),
    ):
        status = ["dead" if channel == "AP1" else "good" for channel in channels]
        rows = add_probe(
            file, name, 2, location, channel_name=channels, status=status, filtering=[filtering] * 2
        )
        add_voltage(file, f"AP_{name}", np.ones((9, 2), "i2"), rows)
    add_voltage(file, "LF", np.ones((9, 2), "i2"), [2, 3], rate=2500.0)
    session = read(save(file, path))
    aux = ["Auxiliary"]
    assert [channel.tags for channel in session.channels] == [aux, aux, [], aux, [], ["Bad"], [], []]
    assert [recording.name for recording in session.recordings] == ["AP_imec1", "LF"]
    assert noted(session, "NIDQ", "auxiliary") and noted(
        session, "tetrode", "table of electrodes", "high-pass"
    )


@pytest.mark.parametrize(
    ("columns", "arguments", "microvolts", "note"),
    [
        ({"offset": [-1e-4] * 2}, {}, [0, 0], "was applied"),
        ({"gain_to_uV": [0.5, np.nan]}, {"conversion": 1.0}, [1e8, 1e8], "looks unscaled"),
        ({"offset": [-1e-4, -4e-5]}, {}, [0, 60], "was copied"),
        ({"offset": [-1e-4] * 2}, {"offset": -2e-5}, [80, 80], "its own offset"),
        (
            {"gain_to_uV": [0.5, 2.0], "offset_to_uV": [-10.0] * 2},
            {"conversion": 1.0},
            [40, 190],
            "gain_to_uV",
        ),
    ],
)
def test_a_scale_in_the_table_of_electrodes(path, columns, arguments, microvolts, note):
    file = new_file()
    add_voltage(file, "raw", np.full((9, 2), 100, "u2"), add_probe(file, "probe", 2, **columns), **arguments)
    session = read(save(file, path))
    (one,) = session.recordings
    assert (whole(one.data) * one.gain + one.offset)[-1] == pytest.approx(microvolts, abs=1e-4)
    assert noted(session, note)


def test_allen_waveforms_geometry_and_bad_channels(path):
    session = read(nwb_shapes.allen(path))
    first, second, _ = (unit.waveforms[0] for unit in session.units)
    assert (first.mean.shape, first.mean[20, 1], first.unit, first.rate) == ((82, 3), -100, "uV", 29_999.9)
    assert list(second.channels) == [3, 4, 5]
    assert [(channel.y, channel.tags) for channel in session.channels[1:3]] == [(40, []), (60, ["Bad"])]


@pytest.mark.parametrize(
    ("names", "electrodes", "shared", "mains"),
    [
        (("kilosort", "manual_curation"), None, False, [False, True]),
        (("first", "second"), None, True, [True, False]),
        (("first", "second"), (0, 0), False, [True, False]),
        (("kilosort_a", "kilosort_b"), (0, 1), False, [True, True]),
        (("sorted_probeA", "sorted_probeB"), None, False, [True, True]),
    ],
)
def test_tables_of_the_same_cells_have_one_main_sorting(path, names, electrodes, shared, mains):
    file = new_file()
    add_probe(file, "A", 1), add_probe(file, "B", 1)
    module = file.create_processing_module("ecephys", "d")
    for number, name in enumerate(names):
        module.add(table := Units(name=name, electrode_table=file.electrodes))
        where = {"electrodes": [electrodes[number]]} if electrodes else {}
        table.add_unit(spike_times=steady(0, 20) + number * (1e-4 if shared else 0.07), **where)
    session = read(save(file, path))
    assert [(one.name, one.is_main) for one in session.sortings] == list(zip(names, mains, strict=True))
    assert [unit.sorting for unit in session.units] == list(names)
    assert session.sortings[1].parent == (None if mains[0] else "kilosort")


def test_a_persons_label_outranks_the_sorters(path):
    file = new_file()
    for column in ("KSLabel", "group"):
        file.add_unit_column(column, "d")
    for sorter, person in (("good", "noise"), ("mua", "unsorted"), ("", "")):
        file.add_unit(spike_times=[0.5], KSLabel=sorter, group=person)
    session = read(save(file, path))
    assert [(unit.label, unit.group) for unit in session.units] == [
        ("noise", None),
        ("mua", None),
        (None, None),
    ]
    assert noted(session, "disagree on 1", "1 are noise")


@pytest.mark.parametrize(
    ("adder", "fired", "recorded"),
    [
        ("add_epoch", [(0, 50), (100, 250)], [[0, 50], [100, 250]]),
        ("add_trial", [(0, 50), (100, 150), (200, 250)], [[0, 50], [100, 150], [200, 250]]),
        ("add_trial", [(0, 50), (100, 250)], None),
        ("add_epoch", [(0, 250)], None),
    ],
)
def test_only_silent_pauses_count_as_not_recorded(path, adder, fired, recorded):
    file = new_file()
    for start in (0.0, 100.0, 200.0):
        getattr(file, adder)(start, start + 50)
    file.add_unit(spike_times=np.concatenate([steady(*span) for span in fired]))
    found = read(save(file, path)).recorded
    assert (found if found is None else found.tolist()) == recorded


def test_trial_columns_are_events_by_their_values(path):
    file, starts = new_file(), 100 + 10.0 * np.arange(6)
    columns = {
        "go": starts + 1.5,
        "reward_time": np.where(starts < 130, starts + 3, 9999),
        "valve_open_time": np.full(6, 0.048),
        "contrast": np.linspace(0.1, 1, 6),
    }
    file.trials = intervals_table("trials", starts, starts + 5, **columns)
    session = read(save(file, path))
    found = {name: list(events.start) for name, events in events_of(session).items()}
    assert found == {"go": list(starts + 1.5), "reward": [103, 113, 123]}
    assert noted(session, "3 values of 9999") and noted(session, "valve_open_time", "only a property")


def test_events_that_are_packed_as_signals(path):
    file, licks = new_file(), np.array([1.0, 1.2, 1.3, 7.0, 7.5])
    for name, arguments in {
        "beam": {"data": [0, 1, 1, 0, 0, 1, 0, 1], "rate": 2.0},
        "licks": {"data": [60, 72, 78, 420, 450], "timestamps": licks},
        "speed": {"data": [3, 1, 4, 1, 5], "timestamps": licks},
        "lick_force": {"data": [3, 1, 4, 1, 5], "timestamps": np.arange(5.0)},
    }.items():
        file.add_acquisition(pynwb.TimeSeries(name=name, unit="n/a", **arguments))
    events = events_of(read(save(file, path)))
    starts = {name: list(one.start) for name, one in events.items()}
    assert starts == {"beam/on": [0.5, 2.5, 3.5], "beam/off": [1.5, 3], "licks": list(licks)}
    np.testing.assert_array_equal(events["beam/on"].stop, [1.5, 3, np.nan])


@pytest.mark.parametrize("transposed", [False, True])
def test_two_markers_with_paired_times_and_a_confidence(path, transposed):
    file, times = new_file(), np.array([0.0, 2, 1, 3, 4])
    series = SpatialSeries(
        name="series", data=times, timestamps=times, unit="cm", description="xloc, yloc, xloc2, yloc2"
    )
    file.create_processing_module("behavior", "d").add(Position(series))
    group, pairs = "processing/behavior/Position/series", times[:, None] + [0, 0.9]
    replace_dataset(save(file, path), f"{group}/data", times[:, None] + np.arange(4))
    replace_dataset(path, f"{group}/timestamps", pairs.T if transposed else pairs)
    replace_dataset(path, f"{group}/confidence", times / 4)
    first, second = read(path).positions
    assert first.timing.times().tolist() == first.data[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert second.data[0].tolist() == [2, 3] and list(first.properties["confidence"] * 4) == [0, 1, 2, 3, 4]


def imaging_file(**arguments):
    file = new_file(**arguments)
    module = file.create_processing_module("ophys", "d")
    table = module.add(ImageSegmentation()).create_plane_segmentation("d", add_plane(file), "cells")
    for row, column in CELLS:
        table.add_roi(pixel_mask=[(row, column, 1.0)])
    return file, module, table


@pytest.mark.parametrize(
    ("shape", "turned", "writer", "movie"),
    [
        ((16, 16), False, None, False),
        ((16, 16), True, None, False),
        ((8, 16), True, None, False),
        ((16, 16), True, "Created using NeuroConv", True),
    ],
)
def test_masks_lie_on_their_cells(path, shape, turned, writer, movie):
    file, module, table = imaging_file(source_script=writer, source_script_file_name=writer and "convert.py")
    mean = np.zeros(shape)
    mean[tuple(np.transpose(CELLS))] = 100
    written = mean.T if turned else mean
    module.add(
        Images(name="SegmentationImages", images=[GrayscaleImage(name="MeanImageChan1Plane0", data=written)])
    )
    if movie:
        plane = table.imaging_plane
        file.add_acquisition(
            TwoPhotonSeries(name="movie", data=written[None], unit="a", rate=1.0, imaging_plane=plane)
        )
    session = read(save(file, path))
    image = session.planes[0].images["mean"]
    assert [image[tuple(roi.pixels[0])] for roi in session.rois] == [100] * 3
    np.testing.assert_array_equal(image, written if movie else mean)


@pytest.mark.parametrize(
    "expected",
    [
        {
            "Baseline": ("other", {"trace_role": "baseline"}),
            "Denoised": ("fluorescence", {"trace_role": "denoised"}),
            "F_chan2": ("fluorescence", {"trace_role": "second channel"}),
            "Neuropil": ("neuropil", {"belongs_to": "RoiResponseSeries"}),
            "RoiResponseSeries": ("fluorescence", {}),
            "dF_F0": ("dff", {}),
            "neuropil_corrected": ("fluorescence", {}),
        },
        {"baseline_recording": ("fluorescence", {})},
        {"F_chan2": ("fluorescence", {})},
    ],
)
def test_traces_say_whether_they_are_the_signal(path, expected):
    file, module, table = imaging_file()
    container = module.add(Fluorescence())
    for name in expected:
        rois = table.create_roi_table_region("all", [0, 1, 2])
        container.create_roi_response_series(
            name=name, data=np.full((9, 3), 5.0), rois=rois, unit="a", rate=1.0
        )
    session = read(save(file, path))
    assert {one.name: (one.kind, one.properties) for one in session.traces} == expected
    has_choice = len(expected) > 1
    assert noted(session, "RoiResponseSeries, neuropil_corrected", "from_traces") == has_choice
    assert noted(session, "Baseline (baseline)", "only by name") == has_choice


def whole_file(path):
    """Something of every kind."""
    file, module, table = imaging_file(subject=pynwb.file.Subject(subject_id="m1"))
    add_voltage(file, "raw", np.ones((9, 2), "i2"), add_probe(file, "probe", 2, depth=[1, 2]))
    file.create_electrode_group("unused", "d", "CA3", file.devices["probe"])
    file.add_unit_column("snr", "d")
    file.add_unit(spike_times=[0.5, 1.5], snr=3.0, electrodes=[0])
    file.trials = intervals_table("trials", [0, 1], [1, 2], choice=[0, 1])
    file.add_epoch(0.0, 2.0, ["run"])
    file.add_invalid_time_interval(0.1, 0.2)
    file.add_stimulus(pynwb.TimeSeries(name="tone", data=[2.0, 3.0], unit="V", rate=1.0))
    behavior = file.create_processing_module("behavior", "d")
    behavior.add(intervals_table("bouts", [0], [1], vigour=[2]))
    behavior.add(Position(SpatialSeries(name="head", data=np.ones((4, 2)), rate=2.0)))
    behavior.add(pynwb.misc.IntervalSeries(name="running", data=[1, -1], timestamps=[0.0, 1.0]))
    rois = table.create_roi_table_region("all", [0, 1, 2])
    module.add(Fluorescence()).create_roi_response_series(
        name="F", data=np.full((9, 3), 5.0), rois=rois, unit="a", rate=1.0
    )
    module.add(Images(name="summary", images=[GrayscaleImage(name="mean", data=np.ones((16, 16)))]))
    return save(file, path)


@pytest.mark.parametrize(
    ("name", "values", "lost"),
    [
        ("acquisition/raw/electrodes", [1, 2], {"recordings"}),
        ("processing/behavior/running/timestamps", [0.0], {"events"}),
        ("processing/behavior/bouts/start_time", [b"soon"], {"events"}),
        ("processing/behavior/Position/head/data", [b"left", b"right"], {"positions"}),
        ("processing/ophys/Fluorescence/F/rois", [1, 2, 3], {"traces"}),
        ("intervals/trials/start_time", [0.0], {"trials"}),
        ("intervals/trials/choice", [0], set()),
        ("units/snr", [1.0, 2.0], set()),
    ],
)
def test_a_flaw_costs_only_its_own_part(path, name, values, lost):
    before = read(whole_file(path))
    replace_dataset(path, name, values)
    after = read(path)
    parts = [part for part, items in vars(before).items() if isinstance(items, list) and part != "notes"]
    assert {part for part in parts if len(getattr(after, part)) < len(getattr(before, part))} == lost
    assert not noted(before, name.rpartition("/")[0]) and noted(after, name.rpartition("/")[0])


def test_a_marker_in_any_group_or_description_is_stored_or_named_in_a_note(path):
    planted = {}

    def marker(item, what):
        planted[text := f"marker{len(planted):03}"] = f"{what} of {item.name}"
        return text

    with h5py.File(whole_file(path), "r+") as file:
        names = []
        file.visit(names.append)
        items = [file, *(file[name] for name in names if not name.startswith("specifications"))]
        for item in items:
            is_table = "colnames" in item.attrs
            is_own_column = item.name.endswith(("/depth", "/snr", "/choice", "/vigour"))
            is_standard_part = not (is_table or is_own_column) and (
                "colnames" in item.parent.attrs or item.name.endswith(("/electrodes", "/rois"))
            )
            if "description" in item.attrs and not is_standard_part:
                item.attrs["description"] = marker(item, "the description")
            if isinstance(item, h5py.Group):
                text = marker(item, "a dataset")
                item[text] = [text] * len(item["id"]) if is_table else text
                text = marker(item, "an attribute")
                item.attrs[text] = text
                text = marker(item, "a group")
                item.create_group(text)[text] = text
    said = repr(read(path))
    assert len(planted) > 100
    assert not (lost := [where for text, where in planted.items() if text not in said]), "; ".join(lost)


def test_the_descriptions_of_columns_survive_an_export(path, tmp_path):
    columns = ["intervals/trials/choice", "units/snr", "general/extracellular_ephys/electrodes/depth"]
    with h5py.File(whole_file(path), "r+") as file:
        for name in (*columns, "processing/behavior/bouts/vigour"):
            file[name].attrs["description"] = f"What {name.rpartition('/')[2]} means"
    write_nwb(read(path), tmp_path / "out.nwb")
    with h5py.File(tmp_path / "out.nwb") as file:
        for name in (*columns, "intervals/bouts/vigour"):
            assert file[name].attrs["description"] == f"What {name.rpartition('/')[2]} means"
