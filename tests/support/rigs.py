"""Reads rig folders without a database, and writes small ones."""

import datetime

import numpy as np

from neurojoint.fileio.filearrays import open_array
from neurojoint.ingest.discovery import find_sessions, reader_for
from neurojoint.ingest.normalize import normalize
from neurojoint.ingest.options import options_for, parse_options
from neurojoint.simulate import spikeglx
from neurojoint.simulate.sorter import write_sorting

CREATED = datetime.datetime(2024, 3, 1, 10, 30)
RATE = 30_000


def read(path, format=None, **options):
    """The one session at this path."""
    (found,) = find_sessions([path], format)
    if isinstance(found, Exception):
        raise found
    parsed = options_for(found.source, parse_options(options))
    record = reader_for(found.format).read(found.source, parsed)
    normalize(record, parsed)
    return record


def named(items):
    return {item.name: item for item in items}


def scaled(item):
    with open_array(item.data) as opened:
        return opened[:] * item.gain + item.offset


def noted(record, text):
    return any(text in note for note in record.notes)


def noise(n_samples, n_columns, seed=0):
    return np.random.default_rng(seed).integers(-500, 500, (n_samples, n_columns)).astype("<i2")


def write_probe(run, probe="imec0", trigger="t0", *, first=0, seconds=1.0, sync=None, later=0, **fields):
    """Four sites of an AP band in the gate's folder `run`. `sync` gives the line's level at each time."""
    path = (
        run
        / f"{run.name}_{probe}".removeprefix("catgt_")
        / f"{run.name}_{trigger}.{probe}.ap.bin".removeprefix("catgt_")
    )
    values = noise(round(seconds * RATE), 5, seed=first)
    values[:, -1] = 0 if sync is None else sync((first + np.arange(len(values))) / RATE) << 6
    created = CREATED + datetime.timedelta(seconds=first / RATE + later)
    spikeglx.write_meta(path, spikeglx.probe_fields("ap", 4, created) | fields, len(values), first)
    values.tofile(path)
    return path, values[:, :4]


def sort(folder, raw_file, samples=(300, 600), peak=2, n_columns=5):
    layout = {"n_sites": 4, "n_columns": n_columns, "rate": RATE}
    return write_sorting(folder, [np.array(samples)], [peak], raw_file=raw_file, **layout)
