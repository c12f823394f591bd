"""The Raw columns as one recording, and each tetrode's band and phase columns as time series."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from neurojoint.ingest.readers.fortin.columns import site_key
from neurojoint.ingest.readers.fortin.matrix import open_matrix
from neurojoint.ingest.readers.fortin.scan import Contents
from neurojoint.ingest.readers.fortin.scratch import DTYPE, Scratch
from neurojoint.records import LazyArray, Recording, TimeSeries, Timing


class _LastFile:
    """Keeps the band columns of the file last asked for: its bands and phases are stored in turn."""

    def __init__(self) -> None:
        self._parked: tuple[Contents, Scratch] | None = None

    def blocks(self, contents: Contents, columns: list[int]) -> Iterator[np.ndarray]:
        if self._parked is None or self._parked[0] is not contents:
            self._parked = None
            self._parked = contents, _park_bands(contents)
        yield from self._parked[1].blocks(columns)


def _park_bands(contents: Contents) -> Scratch:
    with open_matrix(contents.path, contents.variable) as matrix:
        scratch = Scratch(matrix.n_rows)
        for first, block in matrix.blocks():
            for column in contents.bands.values():
                scratch.write(column, first, block[column])
    return scratch


def raw_recording(
    files: list[Contents], parked: Scratch, sites: list[str], timing: Timing, uv_per_unit: float | None
) -> Recording | None:
    channel_of = _channel_of(sites)
    found = sorted((channel_of[site_key(lfp.site)], at) for file in files for lfp, at in file.raw.items())
    if not found:
        return None
    channels, columns = zip(*found, strict=True)
    return Recording(
        name="Raw",
        kind="lfp",
        data=LazyArray(
            shape=(timing.n_samples, len(columns)), dtype=DTYPE, blocks=partial(parked.blocks, columns)
        ),
        timing=timing,
        channels=np.array(channels),
        gain=uv_per_unit or 1.0,
        unit="uV" if uv_per_unit else "unknown",
        description="The unfiltered LFP column of each tetrode",
    )


def band_series(
    files: list[Contents], sites: list[str], timing: Timing, uv_per_unit: float | None
) -> list[TimeSeries]:
    channel_of, last_file, series = _channel_of(sites), _LastFile(), []
    for file in files:
        groups: dict[tuple[int, bool], dict[str, int]] = {}
        for lfp, column in file.bands.items():
            groups.setdefault((channel_of[site_key(lfp.site)], lfp.is_phase), {})[lfp.band] = column
        for (channel, is_phase), bands in sorted(groups.items()):
            blocks = partial(last_file.blocks, file, list(bands.values()))
            series.append(
                TimeSeries(
                    name=f"{sites[channel]}_LFP_{'phases' if is_phase else 'bands'}",
                    kind="lfp_band",
                    data=LazyArray(shape=(timing.n_samples, len(bands)), dtype=DTYPE, blocks=blocks),
                    timing=timing,
                    unit="radians" if is_phase else "uV" if uv_per_unit else "unknown",
                    gain=1.0 if is_phase else uv_per_unit or 1.0,
                    labels=list(bands),
                    description="Hilbert phase, 0 at the peak" if is_phase else "Band-pass filtered LFP",
                    properties={"channel": channel, "quantity": "phase" if is_phase else "voltage"},
                )
            )
    return series


def _channel_of(sites: list[str]) -> dict[tuple[str | int, ...], int]:
    return {site_key(site): channel for channel, site in enumerate(sites)}
