"""Peak memory and time of `neurojoint ingest` on a SpikeGLX run of 100 GB, and its progress bar.

The file is sparse and takes about 50 MB of the temporary folder. Its sync line has short pulses instead of an
even square wave, so every sample has to be read.
"""

from __future__ import annotations

import argparse
import datetime
import os
import pty
import re
import sys
from pathlib import Path

from harness import COMMAND, scratch_lab

from neurojoint.simulate import spikeglx

LIMIT_MB = 500
N_COLUMNS = 385
RATE = int(spikeglx.AP_RATE)


def build(run: Path, gigabytes: float) -> int:
    """Gives the number of pulses."""
    path, n_samples = run / "run_g0_t0.imec0.ap.bin", int(gigabytes * 1e9 / 2 / N_COLUMNS)
    spikeglx.write_meta(path, spikeglx.probe_fields("ap", 384, datetime.datetime(2024, 3, 1)), n_samples)
    starts = range(RATE // 2, n_samples - 10, RATE)
    with open(path, "wb") as file:
        file.truncate(2 * N_COLUMNS * n_samples)
        for start in starts:
            file.seek(2 * N_COLUMNS * start)
            file.write((bytes(2 * N_COLUMNS - 2) + b"\x40\0") * 10)
    return len(starts)


def on_a_terminal(arguments: list[str]) -> tuple[str, float, float]:
    """What a program shows, its seconds of CPU and its peak resident MB."""
    child, terminal = pty.fork()
    if not child:
        os.execve(arguments[0], arguments, os.environ | {"TERM": "xterm", "COLUMNS": "120"})
    shown = b""
    try:
        while block := os.read(terminal, 2**16):
            shown += block
    except OSError:  # how Linux says that the program has ended
        pass
    usage = os.wait4(child, 0)[2]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    text = re.sub(r"\x1b\[[\d;?]*\w", "", shown.decode(errors="replace"))
    return text, usage.ru_utime + usage.ru_stime, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=100)
    size = parser.parse_args().gigabytes
    with scratch_lab() as folder:
        n_pulses = build(folder / "run_g0", size)
        shown, seconds, megabytes = on_a_terminal([*COMMAND, "ingest", str(folder / "run_g0")])
    bars = re.findall(r"Reading pulses in [^\r\n]*", shown)
    has_all = f"{n_pulses:,} events" in shown
    print(
        f"{size:g} GB: {seconds:.0f} s of CPU, peak RSS {megabytes:.0f} MB (limit {LIMIT_MB}), "
        f"{'all' if has_all else 'NOT all'} {n_pulses:,} pulses stored, {len(bars)} bars drawn, such as"
    )
    print(bars[len(bars) // 2] if bars else shown)
    return int(megabytes > LIMIT_MB or not has_all or not bars)


if __name__ == "__main__":
    sys.exit(main())
