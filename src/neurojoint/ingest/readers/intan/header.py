"""What an .rhd or .rhs header says, through neo, and where each signal's samples are."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.filearrays import open_array
from neurojoint.records import FileArray

HEADER_NAMES = ("info.rhd", "info.rhs")
AMPLIFIER, STIMULATION, TEMPERATURE = "amplifier", "stim", "temperature"
DIGITAL = ("digitalin", "digitalout")
# By neo's number for a type of signal: the name of its file, which also names the signal here.
_SIGNALS = {
    ".rhd": {
        0: AMPLIFIER,
        1: "auxiliary",
        2: "supply",
        3: "analogin",
        4: DIGITAL[0],
        5: DIGITAL[1],
        20: TEMPERATURE,
    },
    ".rhs": {
        0: AMPLIFIER,
        3: "analogin",
        4: "analogout",
        5: DIGITAL[0],
        6: DIGITAL[1],
        10: "dcamplifier",
        11: STIMULATION,
    },
}
_PREFIXES = {AMPLIFIER: "amp", "auxiliary": "aux", "supply": "vdd", "dcamplifier": "dc", STIMULATION: "stim"}
_MAGIC = {".rhd": 0xC6912702, ".rhs": 0xD69127AC}
_DATA_FILE = re.compile(
    r"(time|(dc)?amplifier|auxiliary|supply|(analog|digital)(in|out)|stim|(amp|aux|vdd|dc|stim|board)-.+)\.dat"
)
Input = dict[str, Any]


def is_data_file(name: str) -> bool:
    return bool(_DATA_FILE.fullmatch(name))


def file_of(signal: str, channel: Input) -> str:
    """In a folder with a file per channel."""
    return f"{_PREFIXES.get(signal, 'board')}-{re.sub('_(DC|STIM)$', '', channel['native_channel_name'])}.dat"


class Header:
    def __init__(self, path: Path) -> None:
        from neo.rawio.intanrawio import read_rhd, read_rhs

        self.path = path
        try:
            with open(path, "rb") as file:
                if int.from_bytes(file.read(4), "little") != _MAGIC[path.suffix]:
                    raise ValueError
            # A header that stands alone says the same; only the amplifier's files are signed.
            found = (read_rhd if path.suffix == ".rhd" else read_rhs)(path, "header-attached")
            self.settings, channels, fields, self.size, self.block_samples, _ = found
            self.block: Any = np.dtype(fields)
            self.rate = float(self.settings["sampling_rate"])
            self.signals: dict[str, list[Input]] = {}
            for channel in channels:
                self.signals.setdefault(_SIGNALS[path.suffix][int(channel["signal_type"])], []).append(
                    channel
                )
            if not 0 < self.rate < math.inf:
                raise ValueError
        except Exception as error:  # neo raises all kinds where a header ends early
            cause = "its header is cut off, or is not Intan's"
            raise InputError(path, cause, "Copy it again from the rig.") from error
        self.n_blocks, self.spare_bytes = divmod(path.stat().st_size - self.size, self.block.itemsize)

    def attached(self, field: str, n_columns: int = 1) -> FileArray:
        """The samples that follow the header in its own file, from this field of each block on."""
        dtype, offset = self.block.fields[field][:2]
        length = math.prod(dtype.shape)
        return FileArray(
            path=self.path,
            shape=(self.n_blocks * length, n_columns),
            dtype=dtype.base,
            byte_offset=self.size + offset,
            block_bytes=self.block.itemsize,
            block_samples=length,
        )

    def field_of(self, signal: str) -> str:
        if signal in DIGITAL:
            return f"USB board digital {'input' if signal == DIGITAL[0] else 'output'} channel"
        return self.signals[signal][0]["native_channel_name"]

    def ends(self) -> tuple[int, int] | None:
        """The numbers of its first and last samples."""
        with open_array(self.attached("timestamp")) as counter:
            return (int(counter[:1].item()), int(counter[-1:].item())) if self.n_blocks else None
