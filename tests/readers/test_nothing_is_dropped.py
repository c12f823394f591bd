"""Plants a marker in each free text, an unknown field in each struct and a stray file in each folder.

Every one must be in the record, all of which the loader stores, or be named by a note.
"""

import dataclasses

import numpy as np
import pytest
from support import cicada_folders, fortin_files
from support.cellexplorer_files import XML, Folder, column, row, write_phy
from support.handmade_mat import Structs, save_mat
from support.svoboda_files import IDS, STARTS, ephus, trial_fields, unit

from neurojoint.ingest.discovery import find_sessions, reader_for
from neurojoint.ingest.reader import Options


class Markers:
    def __init__(self):
        self.names = {}  # of each marker: what a note may call it instead

    def __call__(self, name=None):
        marker = f"mk{len(self.names)}x"
        self.names[marker] = name or marker
        return marker

    def struct(self, **fields):
        name = f"own{len(self.names)}x"
        return fields | {name: self(name)}

    def table(self, **values):
        return {"keyNames": list(values), "descr": [self() for _ in values], "value": list(values.values())}


def texts(value):
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype.kind in "OU" else []
    return " ".join(map(texts, value)) if isinstance(value, list | tuple) else str(value)


def cellexplorer(path, mark):
    folder, own, times = Folder(path), mark.struct, column(0, 1, 2)
    session = own(
        general=own(notes=mark(), experimenters=mark()),
        animal=own(name=mark(), probeImplants=own(probe=mark())),
        epochs=[own(name=mark(), startTime=0, stopTime=3)],
        brainRegions={mark(): own(channels=1)},
        channelTags={mark(): own(channels=2)},
    )
    folder.session(own(electrodeGroups=own(channels=row(1, 2, 3, 4), label=mark())), **session)
    folder.save("sessionInfo", sessionInfo=own(), **own())
    folder.spikes([1], [2], **own(region=[mark(), mark()]))
    metrics = own(UID=row(1, 2), labels=[mark(), mark()], general=own(), tags={mark(): 1}, spikes=own())
    folder.save(
        "cell_metrics.cellinfo", cell_metrics=metrics | {"putativeConnections": own(excitatory=row(1, 2))}
    )
    folder.save("other.cellinfo", other=own(UID=row(1, 2)))
    folder.save("map.firingRateMap", map=own(map=[times, times], stateNames=[mark()]))
    folder.save("ccf.channelinfo", ccf=own(x=column(1, 2, 3, 4)))
    folder.save("chanCoords.channelinfo", chanCoords=own(x=column(1, 2, 3, 4)))
    events = own(
        timestamps=times, eventID=column(1, 2, 1), eventIDlabels=[mark(), mark()], detectorinfo=own()
    )
    folder.save("a.events", a=events)
    folder.save("b.states", b=own(ints={mark(): row(0, 1)}, idx=own(states=times, timestamps=times)))
    folder.save("c.digitalseries", c=own(on=[times], channelNames=[mark()]))
    folder.save(
        "d.timeseries", d=own(data=times, timestamps=times, description=mark(), channelNames=[mark()])
    )
    trials = own(start=column(0, 1), stop=column(1, 2), side=[mark(), mark()])
    folder.save(
        "animal.behavior",
        animal=own(timestamps=times, position=own(x=times), pupil=own(d=times), trials=trials),
    )
    (path / "s1.rip.evt").write_text(f"1 {mark()}\n")
    program = f"<program><name>p</name><parameters><parameter><name>n</name><value>{mark()}</value>"
    sections = f"<programs>{program}</parameter></parameters></program></programs><lab>{mark('lab')}</lab>"
    xml = XML.replace("<units>", sections + "<units>").replace("<date>", f"<notes>{mark()}</notes><date>")
    (path / "s1.xml").write_text(xml.replace("<type>pyr", f"<notes>{mark('units')}</notes><type>pyr"))


def kilosort(path, mark):
    Folder(path).session()
    write_phy(path / "ks")
    with (path / "ks/params.py").open("a") as params:
        params.write(f"own = '{mark()}'\n")
    (path / "ks/cluster_note.tsv").write_text(f"cluster_id\tnote\n0\t{mark()}\n")
    np.save(path / "ks/ops.npy", mark.struct(settings=mark.struct(), probe={"name": mark("probe")}))
    np.save(path / f"ks/{mark()}.npy", [1])


def suite2p(path, mark):
    for plane in ("plane0", "plane1"):
        (path / plane).mkdir()
        stat = [mark.struct(ypix=np.array([1]), xpix=np.array([2]), **{mark(): np.ones(3)})]
        np.save(path / plane / "stat.npy", np.array(stat))
        np.save(path / plane / "F.npy", np.ones((1, 5)))
        np.save(path / plane / "ops.npy", mark.struct(filelist=[mark(), mark()], **{mark(): np.ones(999)}))
        np.save(path / plane / "db.npy", mark.struct())


def svoboda(path, mark):
    own, table, two = mark.struct, mark.table, lambda: [mark(), mark()]
    timed = {"timeUnit": 2, "time": row(10, 11, 12)}
    plane = own(
        masterImage=np.ones((4, 4)),
        rois=Structs({"id": id_, "indicesWithinImage": row(1), "own": mark()} for id_ in (1, 2)),
    )
    calcium = own(**timed, ids=row(1, 2), idStrs=two(), idStrsDetailed=two(), valueMatrix=np.ones((2, 3)))
    calcium |= {"descrHash": table(map=plane, zoom=mark()), "imagingPlane": own(sourceFileList=mark())}
    licks = own(timeUnit=2, eventTimes=STARTS, eventTrials=IDS, idStr=mark(), idStrDetailed=mark())
    obj = own(
        **trial_fields(),
        trialTypeStr=two(),
        trialTypeMat=np.array([[1] * 6, [0] * 6]),
        trialPropertiesHash=table(side=[mark() for _ in IDS], odd=mark()),
        descrHash=table(a=mark()),
        metaDataHash=table(weight=mark(), virus=table(titer=mark())),
        timeSeriesArrayHash=table(
            rig=own(**ephus()) | {"idStrDetailed": [mark(), *two()]},
            calcium=calcium,
            many=own(**timed, idStrDetailed=[mark() for _ in range(33)], valueMatrix=np.ones((33, 3)) / 2),
            spikes=own(**timed, idStrDetailed=mark(), valueMatrix=row(0, 1, 0)),
        ),
        eventSeriesHash=table(unit1=own(**unit(cellType=mark()))),
        eventSeriesArrayHash=table(licks=licks | {"eventPropertiesHash": table(force=STARTS, by=mark())}),
        images=table(a=np.ones((4, 4)), note=mark()),
    )
    save_mat(path / "data_structure_a.mat", own(obj=obj))
    save_mat(path / "meta_data_a.mat", own(meta_data=own(weight=mark(), extracellular=own(probeType=mark()))))


def fortin(path, mark):
    columns = fortin_files.behavior() | {mark(): fortin_files.column([3], 2.5)}
    fortin_files.save_matrix(path / "a_BehaviorMatrix.mat", "behavMatrix", columns, **mark.struct())
    columns = fortin_files.tetrode("T1", 1, ["Raw", mark()])
    summary = mark.struct(UnitName="T1-U1", Phases=mark.struct())
    fortin_files.save_matrix(path / "a_T1_SM.mat", "statMatrix", columns, unitSummary=summary)
    fortin_files.save_matrix(path / "a_OrientationMatrix.mat", "orientMatrix", {mark(): fortin_files.TIMES})
    save_mat(path / f"{mark()}.mat", {"fit": 1})


def cicada(path, mark):
    keys = ("session_id", "experimenter", "lab", "notes", "virus", "surgery", "keywords", "device", "rig")
    session = "".join(f"{key}: {mark()}\n" for key in keys) + f"nested: {{inner: {mark()}}}\n"
    subject = "".join(f"{key}: {mark()}\n" for key in ("subject_id", "strain", "description", "age", "line"))
    cicada_folders.metadata(path, session + f"listed: [{mark()}, {mark()}]\n", subject)
    cicada_folders.rig(path, f"own_key: {mark('own_key')}\n")
    cicada_folders.suite2p(path / "suite2p/plane0")
    np.savez(path / "behavior.npz", **{mark(): np.array([[1.0], [2.0]])})


@pytest.mark.parametrize("write", [cellexplorer, kilosort, suite2p, svoboda, fortin, cicada])
def test_every_marker_is_stored_or_noted(tmp_path, write):
    write(tmp_path, mark := Markers())
    if write is not svoboda:  # whose session is a file, and owns no folder
        (tmp_path / mark()).mkdir()
    for folder in [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]:
        (folder / f"{mark(folder.name if folder.name in mark.names else None)}.txt").write_text("stray")
    (found,) = find_sessions([tmp_path])
    session = reader_for(found.format).read(found.source, Options())
    stored, told = texts(session), " ".join([*session.notes, *(path.name for path in found.others)])
    assert [
        (marker, name) for marker, name in mark.names.items() if marker not in stored and name not in told
    ] == []
