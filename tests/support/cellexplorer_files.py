"""Builds small CellExplorer folders and reads them back."""

import os

import numpy as np
import scipy.io

from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import cellexplorer
from neurojoint.simulate import matfile


def row(*values):
    return np.array([values], dtype=float)


def column(*values):
    return row(*values).T


def detect(folder):
    return cellexplorer.detect(folder, os.listdir(folder))


def read(folder, **options):
    (source,) = detect(folder)
    return cellexplorer.read(source, Options(**options))


def by_name(records):
    return {record.name: record for record in records}


def noted(session, *words):
    return any(all(word in note for word in words) for note in session.notes)


class Folder:
    """A session called s1. `writer` is "scipy", or a MAT version for our own writer."""

    def __init__(self, path, writer="scipy"):
        self.path, self.writer = path, writer

    def __truediv__(self, name):
        return self.path / name

    def save(self, suffix, basename="s1", **variables):
        path = self.path / f"{basename}.{suffix}.mat"
        path.parent.mkdir(parents=True, exist_ok=True)
        if self.writer == "scipy":
            scipy.io.savemat(path, _for_scipy(variables), long_field_names=True)
        else:
            matfile.save(path, variables, self.writer)
        return path

    def session(self, ephys=None, **fields):
        ephys = {"sr": 1000, "srLfp": 100, "nChannels": 4, "leastSignificantBit": 0.5} | (ephys or {})
        self.save("session", session={"extracellular": ephys} | fields)

    def spikes(self, *trains, **fields):
        uids = row(*range(1, len(trains) + 1))
        self.save(
            "spikes.cellinfo", spikes={"times": [column(*train) for train in trains], "UID": uids} | fields
        )

    def read(self, **options):
        return read(self.path, **options)


def _for_scipy(value):
    if isinstance(value, dict):
        return {name: _for_scipy(item) for name, item in value.items()}
    if not isinstance(value, list):
        return np.empty((0, 0)) if value is None else value
    cell = np.empty((1, len(value)), dtype=object)
    for index, item in enumerate(value):
        cell[0, index] = _for_scipy(item)
    return cell


XML = """<?xml version='1.0'?>
<parameters version="1.0">
 <generalInfo><date>2021-07-26</date><experimenters>Zoë</experimenters></generalInfo>
 <files><file><extension>lfp</extension><samplingRate>123</samplingRate></file></files>
 <acquisitionSystem>
  <nBits>16</nBits><nChannels>4</nChannels><samplingRate>20000</samplingRate>
  <voltageRange>20</voltageRange><amplification>1000</amplification>
 </acquisitionSystem>
 <fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate></fieldPotentials>
 <anatomicalDescription><channelGroups>
  <group><channel skip="0">2</channel><channel skip="1">0</channel></group>
  <group><channel skip="0">1</channel><channel skip="0">3</channel></group>
 </channelGroups></anatomicalDescription>
 <spikeDetection><channelGroups>
  <group><channels><channel>2</channel><channel>0</channel></channels></group>
  <group><channels><channel>1</channel></channels></group>
 </channelGroups></spikeDetection>
 <units><unit><group>2</group><cluster>2</cluster><structure>CA1</structure><type>pyr</type></unit></units>
</parameters>
"""


def write_phy(folder, labels="cluster_id\tgroup\n0\tgood\n3\tnoise\n7\tGood\n", rate=1000):
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "spike_times.npy", np.array([[100], [200], [300], [400], [500]], dtype=np.uint64))
    np.save(folder / "spike_clusters.npy", np.array([7, 0, 3, 7, 0], dtype=np.int32))
    (folder / "params.py").write_text(f"dat_path = 's1.dat'\nn_channels_dat = 4\nsample_rate = {rate}.\n")
    if labels is not None:
        (folder / "cluster_group.tsv").write_text(labels)
