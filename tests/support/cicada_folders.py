"""Small CICADA folders, typed as a lab would type them."""

import textwrap
from contextlib import ExitStack

import numpy as np
import tifffile

from neurojoint.cicada.engine import Conversion
from neurojoint.cicada.metadata import zoned_start
from neurojoint.simulate.cicada import write_abf

SESSION = """\
session_description: recording of a pup
identifier: p6_a001
session_start_time: 02/07/18 14:30:00
indicator: GCaMP6s
excitation_lambda: 920.0
emission_lambda: 510.0
image_plane_location: stratum pyramidale
protocol: None
"""
SUBJECT = "subject_id: 0123\nage: 6\nweight: 4.35\nsex: M\nspecies: Mus musculus\ndate_of_birth: 02/01/2018\n"
RATE = 10_000
FRAME_TIMES = np.r_[0.5 + np.arange(20) / 10, 4 + np.arange(20) / 10]
SHAPE = (12, 17)
# ROIs 0 and 2 share the pixel (2, 3); ROI 1 is not a cell.
PIXELS = [[(1, 2), (1, 3), (2, 3)], [(5, 5)], [(2, 3), (3, 3)], [(10, 15), (11, 16)]]
CELLS = [0, 2, 3]


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def metadata(folder, session="", subject=SUBJECT):
    put(folder / "session_data.yaml", SESSION + session)
    put(folder / "subject_data.yaml", subject)
    return folder


def pulses(times, seconds=6.5, rate=RATE, height=5.0, width=10):
    signal = np.zeros(int(seconds * rate))
    signal[np.rint(np.asarray(times) * rate).astype(int)[:, None] + np.arange(width)] = height
    return signal


def rig(folder, settings="", times=FRAME_TIMES, **channels):
    clock = pulses(times)
    clock[:1000] = 1.0  # high until the microscope is armed
    write_abf(folder / "rig.abf", {"frames": clock, **channels}, RATE)
    put(folder / "abf.yaml", "frames_channel: 0\n" + settings)


def movie(folder, name="movie.tif", n_frames=40, seed=0):
    frames = np.random.default_rng(seed).integers(0, 60_000, (n_frames, *SHAPE), dtype=np.uint16)
    tifffile.imwrite(folder / name, frames, photometric="minisblack")
    return frames


def suite2p(plane, n_frames=40):
    plane.mkdir(parents=True)
    stat = [{"ypix": np.array(roi)[:, 0], "xpix": np.array(roi)[:, 1]} for roi in PIXELS]
    np.save(plane / "stat.npy", np.array(stat))
    np.save(plane / "iscell.npy", np.array([[1, 0.9], [0, 0.1], [1, 0.8], [1, 0.7]]))
    spikes = np.random.default_rng(1).random((4, n_frames), np.float32)
    np.save(plane / "spks.npy", spikes)
    return spikes


def build(folder, config=None, converters=None):
    """The NWB file in memory and the notes, which is much quicker than writing it."""
    notes = []
    if config is not None:
        config = put(folder.parent / f"{folder.name}_config.yaml", config)
    conversion = Conversion(folder, config, {}, notes)
    with ExitStack() as open_files:
        nwb = conversion.run(zoned_start(conversion.metadata, notes), open_files, converters)
    return nwb, "\n".join(notes)


def mask_pixels(table):
    return [np.argwhere(table["image_mask"].data[roi]).tolist() for roi in range(len(table))]
