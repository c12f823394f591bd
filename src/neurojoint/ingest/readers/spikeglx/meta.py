"""What a .meta says, through neo and probeinterface."""

import datetime
import functools
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import parse_time
from neurojoint.fileio.textfiles import read_text
from neurojoint.records import Properties

_COPY_AGAIN = "Copy it again from the rig."
_OF_THE_PROBE = ("imDatPrb_pn", "imProbeOpt", "~imroTbl")


@contextmanager
def _saved(text: str) -> Iterator[Path]:
    """Both libraries want a file, and fail on the code page that Windows gives a path or a note."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "copy.meta")).write_text(text, encoding="ascii", errors="backslashreplace")
        yield path


class Meta:
    def __init__(self, path: Path) -> None:
        from neo.rawio.spikeglxrawio import read_meta_file

        self.path, self._text = path, read_text(path, [])
        with _saved(self._text) as copy:
            self.fields: dict[str, Any] = read_meta_file(copy)
        self.rate = self.number("imSampRate", "niSampRate", "obSampRate") or 0.0
        self.n_columns = int(self.number("nSavedChans") or 0)
        self.counts = self.numbers("snsApLfSy", "snsMnMaXaDw", "snsXaDwSy")  # of each kind of column
        if (
            self.rate <= 0
            or self.n_columns <= 0
            or len(self.counts) < 3
            or sum(self.counts) != self.n_columns
        ):
            cause = "it lacks the sampling rate or the channel counts, or they do not agree"
            raise InputError(path, cause, _COPY_AGAIN)

    def number(self, *names: str) -> float | None:
        for name in names:
            with suppress(KeyError, ValueError):
                return value if np.isfinite(value := float(self.fields[name])) else None
        return None

    def numbers(self, *names: str) -> list[int]:
        """Of a list such as 0:3,7."""
        text = next((self.fields[name] for name in names if name in self.fields), "")
        spans = re.findall(r"(\d{1,5})(?::(\d{1,5}))?", text)
        return [one for first, last in spans for one in range(int(first), int(last or first) + 1)]

    @property
    def start(self) -> float | None:
        """Seconds since the acquisition began. SpikeGLX writes it only when it closes the file."""
        first = self.number("firstSample")
        return None if first is None else first / self.rate

    @property
    def n_written(self) -> int:
        size = self.number("fileSizeBytes")
        return (
            round((self.number("fileTimeSecs") or 0) * self.rate)
            if size is None
            else int(size) // (2 * self.n_columns)
        )

    @property
    def created(self) -> datetime.datetime | None:
        text = self.fields.get("fileCreateTime_original") or self.fields.get("fileCreateTime", "")
        return parse_time(text, ["%Y-%m-%dT%H:%M:%S"])

    @property
    def properties(self) -> Properties:
        lines = (line.partition("=") for line in self._text.split("\n") if not line.startswith("~"))
        return {name: value.strip() for name, _, value in lines if value.strip()}

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        names = [entry.split(";")[0] for entry in self.fields.get("snsChanMap", [])]
        return names if len(names) == self.n_columns else [str(place) for place in range(self.n_columns)]

    @property
    def sites(self) -> list[int]:
        """Which of the probe's channels each electrode's column is."""
        count = sum(self.counts[:2])
        n_acquired = (self.numbers("acqApLfSy") or [0])[0]
        if n_acquired and len(saved := self.numbers("snsSaveChanSubset")) == self.n_columns:
            return [number % n_acquired for number in saved[:count]]
        return [int(re.sub(r"\D", "", name) or place) for place, name in enumerate(self.names[:count])]

    def gains(self, stream: str) -> np.ndarray | None:
        """Microvolts per bit of a probe's electrodes, or volts per bit of a board's columns."""
        from neo.rawio.spikeglxrawio import extract_stream_info

        device, _, band = stream.partition(".")
        name = f"run_g0_t0.{stream}{'.obx' * device.startswith('obx')}.bin"
        fields = {"snsChanMap": [], **self.fields, "fileName": name, "fileSizeBytes": "0"}
        sites = self.sites if band else []
        with suppress(KeyError, ValueError, IndexError, ZeroDivisionError):
            if band:
                # neo takes column n for channel n and the last for the sync, neither of which a subset keeps.
                table = fields.get("imroTbl", [])
                fields["imroTbl"] = [table[site] for site in sites if site < len(table)]
                fields["nSavedChans"] = str(len(sites) + 1)
            gains = extract_stream_info(Path(self.path.anchor, name), fields)["channel_gains"]
            return gains[:-1] if band else gains
        # Newer versions state the gain, which serves for a probe that neo does not know.
        volts, steps, gain = map(self.number, ("imAiRangeMax", "imMaxInt", f"imChan0{band}Gain"))
        return np.full(len(sites), 1e6 * volts / steps / gain) if volts and steps and gain else None

    def probe(self) -> Any:
        """probeinterface's, with a contact for every channel, saved or not. None if it does not know it."""
        lines = [line for line in self._text.split("\n") if line.partition("=")[0] in _OF_THE_PROBE]
        return _probe("\n".join([*lines, "snsSaveChanSubset=0:99999"]))

    @property
    def unused(self) -> list[bool]:
        """For each electrode's column, whether it is a reference or was switched off."""
        entries = self.fields.get("snsGeomMap") or self.fields.get("snsShankMap") or []
        count = sum(self.counts[:2])
        return [entry.endswith(":0") for entry in entries] if len(entries) == count else [False] * count


@functools.lru_cache(maxsize=8)
def _probe(text: str) -> Any:
    import probeinterface

    with _saved(text) as copy, suppress(Exception):  # it raises all kinds for what it does not know
        return probeinterface.read_spikeglx(copy)
    return None
