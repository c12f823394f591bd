"""Saves spike trains as the folder that Kilosort writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np


def write_sorting(
    folder: Path,
    samples: Sequence[np.ndarray],
    peak_channels: Sequence[int],
    *,
    raw_file: Path | str,
    n_sites: int,
    n_columns: int,
    rate: float,
) -> Path:
    """Each train is a good cluster, in sample numbers of the raw file."""
    folder.mkdir(parents=True, exist_ok=True)
    clusters = np.repeat(np.arange(len(samples), dtype=np.int32), [len(train) for train in samples])
    order = np.argsort(times := np.concatenate(samples).astype(np.int64), kind="stable")
    templates = np.zeros((len(samples), 61, n_sites), np.float32)
    templates[np.arange(len(samples)), 20, list(peak_channels)] = -1
    np.save(folder / "spike_times.npy", times[order])
    np.save(folder / "spike_clusters.npy", clusters[order])
    np.save(folder / "spike_templates.npy", clusters[order])
    np.save(folder / "templates.npy", templates)
    np.save(folder / "channel_map.npy", np.arange(n_sites, dtype=np.int32))
    labels = "".join(f"{cluster}\tgood\n" for cluster in range(len(samples)))
    (folder / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n" + labels)
    settings = {"dat_path": str(raw_file), "n_channels_dat": n_columns, "dtype": "int16", "sample_rate": rate}
    (folder / "params.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))
    return folder


def is_high(times: np.ndarray, starts: np.ndarray, width: float) -> np.ndarray:
    """At each of the times, the level of a line that carries these pulses."""
    return np.searchsorted(starts, times, side="right") > np.searchsorted(starts + width, times, side="right")
