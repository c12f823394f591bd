"""What the two formats share."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurojoint.fileio.common import parse_time
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.readers.rigs.assembly import Run
from neurojoint.ingest.readers.rigs.model import Acquisition, Column
from neurojoint.records import Channel, EventSeries, Session

_NO_ELECTRODE = re.compile(r"(.*[ _-])?(ADC|AUX|AI)[ _]?\d*", re.IGNORECASE)
_FEWEST_SYNC_PULSES = 3
_AUX_VOLTS = 3.74e-5  # per bit of a headstage's auxiliary input, which some versions call mV


class Experiments(Run):
    """Sample numbers start anew with each experiment, and run on through its recordings."""

    def experiment(self, number: int, node: Path) -> Acquisition:
        label = f"experiment{number}"
        if not any(one.label == label for one in self.acquisitions):
            settings = settings_of(node, number)
            text = read_text(settings, []) if settings.is_file() else ""
            date = re.search(r"<DATE>(.*?)</DATE>", text)
            began = parse_time(date[1], ["%d %b %Y %H:%M:%S"]) if date else None
            self.acquisitions.append(Acquisition(label=label, began=began))
            self.acquisitions.sort(key=lambda one: (len(one.label), one.label))
        return next(one for one in self.acquisitions if one.label == label)

    def finish(self) -> Session:
        for device in (device for one in self.acquisitions for device in one.devices):
            # Any line may have been wired for sync; those that two devices share will tell.
            counts: Counter[str] = Counter()
            for events in device.events:
                counts[events.name] += len(events.start) * (events.stop is not None)
            device.sync_lines = [name for name, count in counts.items() if count >= _FEWEST_SYNC_PULSES]
        return super().finish()


def settings_of(node: Path, experiment: int) -> Path:
    own = node / f"settings_{experiment}.xml"
    return own if own.is_file() else node / "settings.xml"


def began_at(sync_messages: Path) -> datetime.datetime | None:
    """From version 0.6 on."""
    text = read_text(sync_messages, []) if sync_messages.is_file() else ""
    match = re.search(r"1970 UTC\): (\d{12,13})\b", text)
    return datetime.datetime.fromtimestamp(int(match[1]) / 1000, datetime.UTC) if match else None


def column_of(stream: str, name: str, bit_volts: float, unit: str = "", is_input: bool = False) -> Column:
    """Where the unit is left blank, electrodes are in microvolts and other inputs in volts."""
    if name.endswith("SYNC"):
        return Column(name=name, is_digital=True)
    if is_input or _NO_ELECTRODE.fullmatch(name) or unit not in ("", "uV"):
        unit = "V" if not unit or np.isclose(bit_volts, _AUX_VOLTS, rtol=0.01) else unit
        return Column(name=f"{stream}/{name}", gain=bit_volts, unit=unit)
    return Column(name=name, gain=bit_volts, unit="uV", site=Channel(source_id=name))


def messages(times: np.ndarray, texts: Sequence[str], name: str = "messages") -> list[EventSeries]:
    return [EventSeries(name=name, start=times, columns={"text": np.array(texts, object)})] * bool(len(times))
