"""How many threads a kernel may use."""

import os


def thread_count() -> int:
    """NEUROJOINT_THREADS, which workers set to their share of the machine, else every usable core."""
    share = os.environ.get("NEUROJOINT_THREADS", "")
    if share.isdecimal() and int(share) > 0:
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
