"""NWB export of a session whose ids have gaps, with noise, two sortings, two sources and corrections."""

import json

import numpy as np
import pynwb
import pytest
from support import gaps
from support.growing import KEY, box, rig
from support.nwb_files import SUBJECT_CHECKS, critical_findings, whole

import neurojoint as nj
from neurojoint.export.session import export_nwb
from neurojoint.ingest.checks import check_session
from neurojoint.lab.fetching import fetch_session


def by_source_id(session):
    """All that refers to another row, by names that do not depend on ids or places."""
    units, channels, trials, rois = (
        [row.source_id for row in rows]
        for rows in (session.units, session.channels, session.trials, session.rois)
    )
    lfp, traces, (maps,) = session.recordings[0], session.traces[0], session.source_maps
    return {
        "units": [
            (one.source_id, one.sorting, one.label, len(one.spike_times), channels[one.peak_channel])
            for one in session.units
        ],
        "waveform": [channels[place] for place in session.units[0].waveforms[0].channels],
        "sortings": [(one.name, one.is_main, one.parent) for one in session.sortings],
        "links": sorted((units[link.pre_unit], units[link.post_unit]) for link in session.connections),
        "maps": {units[place]: maps.rates[row].item() for row, place in enumerate(maps.units) if place >= 0},
        "cues": {
            trials[t]: time
            for t, time in zip(session.events[0].trial, session.events[0].start, strict=True)
            if t >= 0
        },
        "lfp": dict(zip((channels[place] for place in lfp.channels), whole(lfp.data)[0], strict=True)),
        "traces": dict(zip((rois[place] for place in traces.rois), np.asarray(traces.data)[0], strict=True)),
    }


def test_every_row_keeps_its_label_in_the_file_and_on_the_way_back(database, tmp_path, cli):
    nj.add_params("RateMap", "second", from_sorting="second")
    gaps.store_with_gaps(database, "RateMap", "TrialTensor", "BinnedSpikes", "TraceTensor", "BinnedTraces")
    labels = {2: "noise", 4: "mua"}
    expected = {
        "units": [
            (
                f"u{n}",
                "first" if n < 6 else "second",
                labels.get(n, "good"),
                len(gaps.TRAINS[n]),
                f"c{gaps.PEAKS[n]}",
            )
            for n in (1, 2, 4, 5, 6, 7)
        ],
        "waveform": ["c1", "c3", "c4"],
        "sortings": [("first", True, None), ("second", False, "first")],
        "links": [("u2", "u7"), ("u4", "u5")],
        "maps": {f"u{n}": n for n in (1, 2, 4, 5, 6, 7)},
        "cues": {f"t{n}": gaps.trial_start(n) + 1 for n in gaps.TRIALS},
        "lfp": {f"c{n}": 10 * n for n in gaps.CHANNELS},
        "traces": {f"r{n}": 10 * n for n in gaps.ROIS},
    }
    check_session(fetched := fetch_session(KEY))
    assert by_source_id(fetched) == expected

    path = tmp_path / "gaps.nwb"
    assert "lfp: the columns of 2 deleted channel(s) were left out." in export_nwb(KEY, path)
    assert critical_findings(path) <= SUBJECT_CHECKS | {"check_data_orientation"}
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        ecephys, ophys = file.processing["ecephys"], file.processing["ophys"]
        rois = ophys["ImageSegmentation"]["L2"]
        for table, ids in (
            (file.units, gaps.UNITS),
            (file.trials, gaps.TRIALS),
            (file.electrodes, gaps.CHANNELS),
            (rois, gaps.ROIS),
            (ecephys["noise_units"], [2]),
            (ecephys["sorting_second"], [6, 7]),
        ):
            assert list(table.id[:]) == list(table["neurojoint_id"][:]) == ids
        spikes = file.units["spike_times"].target.data[:]
        assert len(np.unique(spikes)) == len(spikes) == sum(len(gaps.TRAINS[n]) for n in gaps.UNITS)
        assert list(file.units["unit_label"][:]) == ["good", "mua", "good"]
        for params, ids in (("default", gaps.UNITS), ("second", [6, 7])):
            maps, stored = ecephys[f"RateMap_{params}"], (nj.RateMap & {"params": params}).to_xarray()
            assert list(maps["unit"][:].index) == list(maps["unit_id"][:]) == ids
            np.testing.assert_array_equal(maps["rate_map"][:], stored.sel(unit=ids))
        tensor, axes = ecephys["TrialTensor_default"], ecephys["TrialTensor_default_axes"]
        assert list(tensor["trial"][:].start_time) == [gaps.trial_start(n) for n in gaps.TRIALS]
        assert list(file.units.id[:][axes["unit"][0]]) == list(axes["unit_id"][0]) == gaps.UNITS
        assert list(ecephys["BinnedSpikes_default"].data[:].sum(0)) == [
            len(gaps.TRAINS[n]) for n in gaps.UNITS
        ]
        assert ophys["BinnedTraces_default"].comments == "Columns: L2[0], L2[1], L2[2]"

    assert cli("ingest", path, "--subject", "copy").status == 0
    assert by_source_id(fetch_session({"subject": "copy"})) == expected
    assert not nj.Unit.Property & {"subject": "copy"}


def test_sources_and_corrections_are_shown_and_exported(database, tmp_path, cli):
    database.load(rig(), "rig")
    database.load(box(), "box", into=KEY, sync="pulse=ttl")
    (nj.Unit & {"unit": 1}).annotate(cell_type="PV")
    (nj.Annotation & {"annotation": (nj.Unit & {"unit": 2}).annotate(cell_type="SOM")}).undo()
    nj.Subject.annotate(cohort="pilot")
    nj.Session.annotate(invalid=(20, 25))

    shown = cli("show", "day1").out
    assert "clock +12.300000 s, drift +50.0 ppm, fitted to 42 pulses of ttl, residual 0.000 ms" in shown
    assert "original: 3 unit(s); main" in shown and "Unit 1 cell_type: Pyramidal Cell to PV" in shown
    assert "cohort: none to pilot" in shown and "SOM" not in shown
    about = cli("show", "day1", "--json").json()
    assert about["sources"][1]["clock_offset"] == pytest.approx(12.3) and len(about["corrections"]) == 4

    export_nwb(KEY, path := tmp_path / "day1.nwb")
    assert critical_findings(path) <= SUBJECT_CHECKS
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        tables = {
            name: table.to_dataframe()
            for name, table in file.processing["provenance"].data_interfaces.items()
        }
        assert list(file.units["cell_type"][:]) == ["Pyramidal Cell", "PV", "Pyramidal Cell"]
        assert file.invalid_times[:][["start_time", "stop_time"]].values.tolist() == [[20, 25]]
    assert list(tables["sources"].clock_drift) == pytest.approx([0, 50e-6])
    assert "ttl" in str(json.loads(tables["sources"].options[1])["sync"])
    assert [name.rpartition("/")[2] for name in tables["source_files"].path] == ["rig", "box"]
    assert list(tables["annotations"].ended_as) == ["", "undone", "", ""]
    assert tables["subject_properties"].values.tolist() == [["cohort", "pilot"]]

    assert cli("ingest", path, "--subject", "copy").status == 0
    copy = fetch_session({"subject": "copy"})
    assert copy.properties["subject.cohort"] == "pilot" and any("Their log" in note for note in copy.notes)
