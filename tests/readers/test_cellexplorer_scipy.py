"""Files as scipy.io.savemat writes plain Python values, where equal lengths turn a cell into a matrix."""

import numpy as np
import pytest
import scipy.io
from support.cellexplorer_files import by_name, noted, read

from neurojoint.errors import InputError

TRAINS = [[0.1, 0.4, 0.5], [0.2, 0.3, 0.6]]
FORMS = {
    "lists": list,
    "objects": lambda rows: np.array(rows, dtype=object),
    "columns": lambda rows: np.array(rows, dtype=object)[..., None],
}


@pytest.fixture
def save(tmp_path):
    def save(suffix, **fields):
        scipy.io.savemat(tmp_path / f"s1.{suffix}.mat", {suffix.split(".")[0]: fields})
        return read(tmp_path)

    return save


def trains(session):
    return [unit.spike_times.tolist() for unit in session.units]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("saved", "ids"),
    [(TRAINS, {"UID": [1, 2]}), (TRAINS, {"numcells": 2}), (TRAINS, {}), (TRAINS[:1], {"UID": [1]})],
)
def test_trains_of_equal_length(save, form, saved, ids):
    assert trains(save("spikes.cellinfo", times=form(saved), **ids)) == saved


@pytest.mark.parametrize("form", [FORMS["lists"], FORMS["objects"]])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_waveforms_also_with_as_many_samples_as_units(save, form, count):
    waves = np.arange(count * 3.0).reshape(count, 3).tolist()
    session = save("spikes.cellinfo", times=form(waves), UID=np.arange(count) + 1, filtWaveform=form(waves))
    assert [unit.waveforms[0].mean.tolist() for unit in session.units] == waves


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_electrode_groups_of_equal_size(save, form):
    session = save("session", extracellular={"electrodeGroups": {"channels": form([[1, 2, 6], [3, 4, 5]])}})
    assert [channel.group for channel in session.channels] == list("112221")


def test_maps_of_equal_shape(save):
    save("spikes.cellinfo", times=TRAINS, UID=[1, 2])
    maps = np.arange(30.0).reshape(2, 5, 3)
    (stored,) = save("ratemap.firingRateMap", map=list(maps), x_bins=np.arange(5)).source_maps
    np.testing.assert_array_equal(stored.rates, maps.swapaxes(1, 2))
    session = save("ratemap.firingRateMap", map=np.moveaxis(maps, 0, -1), x_bins=np.arange(5))
    assert not session.source_maps and noted(session, "known layout")


@pytest.mark.parametrize(
    ("numbers", "ids"),
    [((1, 3), {"numcells": 3}), ((1, 3), {"UID": [4, 7, 9]}), ((4, 9), {"UID": [4, 7, 9]})],
)
def test_spindices_by_position_or_by_uid(save, numbers, ids):
    session = save("spikes.cellinfo", spindices=np.column_stack([[0.1, 0.2], numbers]), **ids)
    assert trains(session) == [[0.1], [], [0.2]]


def test_spindices_of_unlisted_units_are_refused(save):
    with pytest.raises(InputError, match="spindices"):
        save("spikes.cellinfo", spindices=[[0.1, 4], [0.2, 8]], UID=[4, 7])


@pytest.mark.parametrize("position", [{"x": [1.0, 2, 3, 4]}, [1.0, 2, 3, 4]])
def test_units_under_spatial_series_beside_the_samples(save, position):
    about = {"position": {"units": "m"}, "orientation": {"units": "degrees"}}
    times = np.arange(4.0)
    session = save(
        "track.behavior", timestamps=times, SpatialSeries=about, position=position, orientation={"z": times}
    )
    assert session.positions[0].data.ravel().tolist() == [100, 200, 300, 400]
    assert by_name(session.series)["track/orientation"].unit == "degrees"


def test_a_date_in_words_and_a_time_that_is_none(save):
    session = save("session", general={"date": "March 4, 2020", "time": "after lunch"})
    assert session.start_time.isoformat() == "2020-03-04T00:00:00" and noted(session, "after lunch")
