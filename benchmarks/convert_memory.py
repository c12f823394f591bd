"""Peak memory of converting a CICADA folder with a large TIFF, referenced and embedded.

    python benchmarks/convert_memory.py [--gigabytes 4] [--scratch DIR]

Needs twice that much free disk. Exits with 1 if a conversion is over the limit or its values are wrong.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile

from neurojoint.cicada.config import DEFAULT
from neurojoint.simulate.cicada import write_abf

LIMIT_MB = 500
SIDE, N_ROIS, ROI_SIDE = 512, 600, 12
FRAME_RATE, ABF_RATE = 10, 10_000
PATTERN = np.random.default_rng(0).integers(0, 1000, (SIDE, SIDE), dtype=np.uint16)
CONVERT = "import sys; from neurojoint.cicada import convert_data_to_nwb as run; print(run(*sys.argv[1:]))"
WRITE = (
    "import sys, pathlib, convert_memory; convert_memory.write(pathlib.Path(sys.argv[1]), int(sys.argv[2]))"
)


def frame(index):
    return PATTERN + np.uint16(index % 60_000)


def roi(index):
    rows, columns = np.indices((ROI_SIDE, ROI_SIDE)).reshape(2, -1)
    return {"ypix": rows + index // 25 * 20, "xpix": columns + index % 25 * 20}


def write(folder, n_frames):
    (folder / "suite2p").mkdir(parents=True)
    (folder / "session_data.yaml").write_text("identifier: large\nsession_start_time: 2024-01-01T00:00Z\n")
    (folder / "subject_data.yaml").write_text("subject_id: mouse\n")
    (folder / "abf.yaml").write_text("frames_channel: 0\nlfp_channel: 1\nlfp_downsampling_hz: 1000\n")
    samples = np.arange(n_frames * ABF_RATE // FRAME_RATE)
    clock = 5.0 * (samples % (ABF_RATE // FRAME_RATE) > 500)
    write_abf(folder / "rig.abf", {"frames": clock, "lfp": np.sin(samples / 200)}, ABF_RATE)
    frames = map(frame, range(n_frames))
    tifffile.imwrite(folder / "movie.tif", frames, shape=(n_frames, SIDE, SIDE), dtype="u2", bigtiff=True)
    np.save(folder / "suite2p" / "stat.npy", np.array([roi(index) for index in range(N_ROIS)]))
    for name in ("F", "Fneu", "spks"):
        np.save(folder / "suite2p" / f"{name}.npy", np.full((N_ROIS, n_frames), 2, np.float32))


def measure(folder, config, out):
    """The new file, and the converting process's seconds and peak resident megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-c", CONVERT, folder, config, out]
    with tempfile.TemporaryFile("w+") as messages:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=messages, text=True)
        _, status, usage = os.wait4(process.pid, 0)
        messages.seek(0)
        if status:
            sys.exit(messages.read())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Path(process.stdout.read().strip()), time.perf_counter() - began, peak


def is_right(path, n_frames, embedded):
    last = roi(N_ROIS - 1)
    expected = PATTERN[last["ypix"], last["xpix"]].mean() + np.arange(n_frames) % 60_000
    with h5py.File(path) as file:
        traces = file["processing/ophys/fluorescence_all_cells/raw_traces/data"][:, -1]
        movie = file["acquisition/motion_corrected_ci_movie/data"]
        checked = [*range(0, n_frames, 97), n_frames - 1] if embedded else []
        return np.allclose(traces, expected) and all(
            (movie[index] == frame(index)).all() for index in checked
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=4, help="of 2**30 bytes")
    parser.add_argument("--scratch", type=Path)
    arguments = parser.parse_args()
    n_frames, passed = int(arguments.gigabytes * 2**30 / PATTERN.nbytes), True
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        root = Path(scratch).absolute()
        # Written by another process, since a child's peak memory starts from its parent's.
        command = [sys.executable, "-c", WRITE, root / "session", str(n_frames)]
        subprocess.run(command, cwd=Path(__file__).parent, check=True)
        print(
            f"{n_frames} frames of {SIDE} x {SIDE} ({n_frames * PATTERN.nbytes / 1e9:.2f} GB), {N_ROIS} ROIs"
        )
        for kind in ("external", "tiff"):
            config = root / f"{kind}.yaml"
            config.write_text(DEFAULT.read_text().replace("{value: external}", f"{{value: {kind}}}"))
            path, seconds, peak = measure(root / "session", config, root / "nwb")
            right = is_right(path, n_frames, kind == "tiff")
            print(
                f"format {kind}: {seconds:.0f} s, peak {peak:.0f} MB, values {'right' if right else 'WRONG'}"
            )
            passed &= right and peak < LIMIT_MB
            path.unlink()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
