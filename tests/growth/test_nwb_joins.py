"""NWB files of one subject, session_id and start are one session."""

import datetime

import numpy as np
import pynwb
import pytest
from support.growing import TRAINS
from support.nwb_files import save

import neurojoint as nj

START = datetime.datetime(2020, 5, 17, 9, tzinfo=datetime.UTC)


def write(path, probes, *, voltage=None, units=False, subject="m1", session_id="s1", start=START):
    """Each probe has three electrodes. `voltage` names a series, which holds 10 times each electrode's id."""
    file = pynwb.NWBFile(
        session_description=path.stem,
        identifier=path.stem,
        session_start_time=start,
        session_id=session_id,
        subject=pynwb.file.Subject(subject_id=subject),
    )
    ids = [100 * probe + place for probe in probes for place in range(3)]
    for probe in probes:
        device = file.create_device(name=f"probe{probe}")
        group = file.create_electrode_group(name=device.name, description="d", location="?", device=device)
        for place in range(3):
            file.add_electrode(group=group, location="CA1", id=100 * probe + place)
    if voltage:
        region = file.create_electrode_table_region(list(range(len(ids))), "all")
        data, rate = np.tile(np.int16(ids) * 10, (500, 1)), 30000.0 if voltage == "raw" else 1250.0
        file.add_acquisition(
            pynwb.ecephys.ElectricalSeries(
                name=voltage, data=data, electrodes=region, rate=rate, conversion=1e-6
            )
        )
    for number, train in enumerate(TRAINS[:2] if units else ()):
        file.add_unit(spike_times=train, electrodes=[len(ids) - 1 - number])
    return save(file, path)


def ingest(cli, *paths):
    result = cli("ingest", *paths, "--json")
    assert result.status == 0, result
    return [report["status"] for report in result.json()]


def assert_one_session(n_channels, n_recordings, peaks):
    assert len(nj.Session()) == 1 and len(nj.Channel()) == n_channels and len(nj.Probe()) == n_channels // 3
    ids = {row["channel"]: int(row["source_channel"]) for row in nj.Channel.to_dicts()}
    assert [ids[row["peak_channel"]] for row in nj.Unit.to_dicts(order_by="unit")] == peaks
    assert len(nj.Recording()) == n_recordings
    for key in nj.Recording.keys():  # noqa: SIM118
        voltage = (nj.Recording & key).to_xarray()
        np.testing.assert_allclose(voltage[0], [10 * ids[channel] for channel in voltage.channel.values])
    assert not any("--offset" in note for note in nj.Session.Note.to_arrays("note_text"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_raw_and_a_processed_file_join_in_either_order(database, cli, tmp_path, order):
    first, second = [
        write(tmp_path / "sub-m1_ses-s1_ecephys.nwb", [1], voltage="raw"),
        write(tmp_path / "sub-m1_ses-s1_behavior+ecephys.nwb", [1], units=True),
    ][::order]
    assert ingest(cli, first) + ingest(cli, second) == ["ingested", "updated"]
    assert ingest(cli, tmp_path) == ingest(cli, tmp_path, "--replace") == ["unchanged"] * 2
    assert_one_session(3, 1, [102, 101])
    assert nj.populate_tables("UnitMetrics").errors == []
    rates = nj.UnitMetrics.to_arrays("firing_rate", order_by="unit")
    np.testing.assert_allclose(rates, [3, 4], rtol=0.02)


def test_the_lfp_files_of_each_probe_join_their_session(database, cli, tmp_path):
    for probe in (1, 2):
        write(tmp_path / f"probe_{probe}_lfp.nwb", [probe], voltage="lfp")
    write(tmp_path / "session.nwb", [2, 1], units=True)
    assert ingest(cli, tmp_path) == ["ingested", "updated", "updated"]
    assert ingest(cli, tmp_path) == ["unchanged"] * 3
    assert_one_session(6, 2, [102, 101])


def test_files_that_differ_in_subject_id_or_start_stay_apart(database, cli, tmp_path):
    others = [{"subject": "m2"}, {"session_id": "s2"}, {"start": START + datetime.timedelta(seconds=1)}]
    for number, differing in enumerate([{}, *others, {"session_id": None}, {"session_id": None}]):
        write(tmp_path / f"{number}.nwb", [1], **differing)
    write(tmp_path / "zone.nwb", [1], start=START.astimezone(datetime.timezone(datetime.timedelta(hours=-7))))
    assert ingest(cli, tmp_path) == ["ingested"] * 6 + ["updated"]
    assert len(nj.Session()) == 6 and len(nj.SessionSource & {"session": "0"}) == 2
