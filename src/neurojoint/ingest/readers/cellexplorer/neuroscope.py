"""Neurosuite's text files: the XML parameters, .evt events and .res/.clu spikes."""

import math
import re
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed
from neurojoint.fileio.matfile import positive
from neurojoint.fileio.textfiles import read_text
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.cellexplorer import metadata
from neurojoint.ingest.readers.cellexplorer import rig as rigs
from neurojoint.ingest.readers.cellexplorer.layout import Part, damaged
from neurojoint.ingest.readers.cellexplorer.reading import Reading, known_text
from neurojoint.ingest.readers.cellexplorer.rig import Rig
from neurojoint.ingest.readers.common import is_wanted
from neurojoint.ingest.readers.phy import rows_by_cluster
from neurojoint.records import EventSeries, Unit

_ROLE = re.compile(
    r"(?<![a-z])(?:(?P<start>start|beginning of|begin|onset)|(?P<peak>peak)"
    r"|(?P<stop>stop|end of|end|offset))(?![a-z])",
    re.IGNORECASE,
)
_MAX_TYPES_PER_FILE = 50
_HEADER_SECTIONS = ("generalInfo", "acquisitionSystem", "fieldPotentials", "video")
_READ_SECTIONS = (*_HEADER_SECTIONS, "anatomicalDescription", "spikeDetection", "programs")
_KLUSTERS_LABELS: dict[int, Any] = {0: "noise", 1: "mua"}


def read_xml(reading: Reading) -> Element:
    """The parameters; an empty element if the session has none."""
    for part in reading.find("xml"):
        text = read_text(part.path, reading.session.notes)
        if "<!ENTITY" in text:
            raise damaged(part.path, "it defines XML entities, which Neuroscope never does")
        try:
            root = ElementTree.fromstring(text.strip())
        except ElementTree.ParseError as error:
            cause = f"it is not complete XML ({error})" if text.strip() else "the file is empty"
            raise damaged(part.path, cause) from error
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if root.find("acquisitionSystem") is not None:
            root.set("path", str(part.path))
            rig_from_xml(root)  # a flaw in its numbers is one of the whole file
            reading.used.add(part.path)
            return root
    return Element("parameters")


def rig_from_xml(root: Element) -> Rig:
    def number(path: str) -> float | None:
        written = _text(root.find(path))
        if written and positive(written) is None and written != "0":
            raise damaged(root.get("path", ""), f"{path} is {written!r}, not a positive number")
        return positive(written)

    def channel(element: Element) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", written := _text(element)):
            raise damaged(root.get("path", ""), f"a channel is {written!r}, not a whole number")
        return int(written)

    def groups(section: str) -> list[list[int]]:
        found = root.findall(f"{section}/channelGroups/group")
        return [[channel(element) for element in group.iter("channel")] for group in found]

    anatomy, sorted_groups = groups("anatomicalDescription"), groups("spikeDetection")
    elements = root.findall("anatomicalDescription/channelGroups/group/channel")
    bad = {channel(element) for element in elements if element.get("skip", "0").strip() == "1"}
    bad.update(*map(_channel_numbers, _program(root, "badchannels").values()))
    unsorted = set().union(*anatomy) - set().union(*sorted_groups) if any(sorted_groups) else set()
    n_bits = number("acquisitionSystem/nBits")
    return Rig(
        origin="the XML file",
        n_channels=number("acquisitionSystem/nChannels"),
        sampling_rate=number("acquisitionSystem/samplingRate"),
        lfp_rate=number("fieldPotentials/lfpSamplingRate"),
        sample_type="int32" if n_bits == 32 else None,
        voltage_range=number("acquisitionSystem/voltageRange"),
        amplification=number("acquisitionSystem/amplification"),
        n_bits=n_bits,
        groups=anatomy if any(anatomy) else sorted_groups,
        spike_groups=sorted_groups,
        bad_channels=sorted(bad),
        unsorted_channels=sorted(unsorted),
        offset=matfile.number(_text(root.find("acquisitionSystem/offset"))),
    )


def _program(root: Element, name: str) -> dict[str, str]:
    """The parameters of one of the programs that the file lists, where buzcode keeps its own facts."""
    return {
        _text(parameter.find("name")): _text(parameter.find("value"))
        for program in root.iterfind("programs/program")
        if _text(program.find("name")).lower() == name.lower()
        for parameter in program.iterfind("parameters/parameter")
    }


def _channel_numbers(text: str) -> list[int]:
    """buzcode evaluates the list in MATLAB, so it may hold ranges such as 0:31 or 0:2:30."""
    numbers: list[int] = []
    for first, step, last in re.findall(
        r"(?<![\d.])(\d{1,5})(?:\s*:\s*(\d{1,5})(?=\s*:))?(?:\s*[:-]\s*(\d{1,5}))?", text
    ):
        numbers += range(int(first), int(last or first) + 1, int(step or 1) or 1)
    return numbers


def regions(root: Element) -> dict[int, str]:
    """By channel from 0. The name regionname is the template's."""
    named = _program(root, "regions").items()
    return {
        channel: name for name, text in named if name != "regionname" for channel in _channel_numbers(text)
    }


def describe_session(reading: Reading, root: Element) -> None:
    record = reading.session
    for section in _HEADER_SECTIONS:
        values = {element.tag: _text(element) for element in root.findall(f"{section}/*")}
        reading.keep(f"xml.{section}", {tag: positive(text) or text for tag, text in values.items()})
    for name in (_text(program.find("name")) for program in root.iterfind("programs/program")):
        reading.keep(f"xml.programs.{name}", _program(root, name))
    read = (*_READ_SECTIONS, *(["units"] if reading.find("clu") else []))
    if others := [section.tag for section in root if section.tag not in read and _text(section)]:
        reading.note(f"Sections of the XML file that were not read: {listed(others)}.")
    record.experimenter = record.experimenter or _text(root.find("generalInfo/experimenters")) or None
    record.description = record.description or _text(root.find("generalInfo/description")) or None
    metadata.set_date(reading, _text(root.find("generalInfo/date")))


def _text(element: Element | None) -> str:
    return "" if element is None else "".join(element.itertext()).strip()


def read_evt(reading: Reading, part: Part) -> None:
    """Lines that say start, peak and stop are joined into intervals. Other lines are points."""
    reading.used.add(part.path)
    rows: dict[str, list[list]] = defaultdict(list)  # per type: start, peak, stop and label of each event
    unfinished: dict[str, list] = {}
    for time, text in _evt_lines(reading, part.path):
        match = _ROLE.search(text)
        role = match.lastgroup if match else None
        label = " ".join(_ROLE.sub(" ", text, count=1).split()).strip("_- ")
        if role == "start":
            unfinished[label] = [time, math.nan, math.nan, label]
            # A number beside the name is a channel or a count, not another type.
            rows[" ".join(word for word in label.split() if not word.isdigit())].append(unfinished[label])
        elif role == "stop" and label in unfinished:
            unfinished.pop(label)[2] = time
        elif role == "peak" and label in unfinished and math.isnan(unfinished[label][1]):
            unfinished[label][1] = time
        else:
            rows[text].append([time, math.nan, math.nan, text])
    if not 0 < len(rows) <= _MAX_TYPES_PER_FILE:
        rows = {"": sorted((row for group in rows.values() for row in group), key=lambda row: row[0])}
    for label, group in rows.items():
        start, peak, stop = np.array([row[:3] for row in group], dtype=np.float64).reshape(-1, 3).T
        labels = [row[3] for row in group]
        reading.session.events.append(
            EventSeries(
                name=f"{part.name}/{label}" if label and len(rows) > 1 else part.name,
                start=start,
                stop=None if np.isnan(stop).all() else stop,
                peak=None if np.isnan(peak).all() else peak,
                columns={"label": labels} if len(set(labels)) > 1 else {},
                description=labels[0] or None if len(set(labels)) == 1 else None,
            )
        )


def _evt_lines(reading: Reading, path: Path) -> list[tuple[float, str]]:
    lines = []
    for number, line in enumerate(read_text(path, reading.session.notes).split("\n"), 1):
        if not (words := line.split()):
            continue
        try:
            lines.append((float(words[0]) / 1000, " ".join(words[1:])))
        except ValueError:
            cause = f"line {number} starts with {words[0][:30]!r}, not a time in milliseconds"
            raise damaged(path, cause) from None
    return lines


def read_clusters(reading: Reading, rig: Rig, root: Element, parts: list[Part]) -> None:
    """Units by spike group, then by cluster. Klusters keeps artefacts in 0 and unsorted spikes in 1."""
    files = {(int(part.name), part.kind): part.path for part in parts}
    described = {
        (_text(unit.find("group")), _text(unit.find("cluster"))): unit for unit in root.iterfind("units/unit")
    }
    unwanted: Counter[int] = Counter()
    for group in sorted({group for group, _ in files}):
        res, clu = files.get((group, "res")), files.get((group, "clu"))
        if not res or not clu:
            continue
        reading.used |= {res, clu}
        rate = rigs.sampling_rate(rig, res)
        with reading.part(f"the units of spike group {group}"):
            for cluster, samples in _samples_by_cluster(res, clu).items():
                unit = _unit(samples / rate, group, cluster, described.get((str(group), str(cluster))))
                if is_wanted(unit.label, reading.options.unit_labels):
                    reading.session.units.append(unit)
                else:
                    unwanted[cluster] += len(samples)
    if unwanted:
        numbers = listed(sorted(unwanted)).replace(", ", " and ")
        reading.note(
            f"{unwanted.total():,} spikes of clusters {numbers} were left out (0 is noise, 1 is mua). "
            f"To take in more: {how_to_give('unit_labels', 'all')}"
        )


def _samples_by_cluster(res: Path, clu: Path) -> dict[int, np.ndarray]:
    samples, clusters = _integers(res), _integers(clu)
    if len(clusters) != len(samples) + 1 and len(clusters) + len(samples):
        cause = f"it labels {len(clusters[1:]):,} spikes, but {res.name} has {len(samples):,}"
        raise InputError(clu, cause, "One of the two is truncated or from another sorting; copy both again.")
    return {cluster: samples[rows] for cluster, rows in rows_by_cluster(clusters[1:]).items()}


def _unit(spike_times: np.ndarray, group: int, cluster: int, described: Element | None) -> Unit:
    extra = {item.tag: _text(item) for item in (() if described is None else described)}
    extra = {tag: text for tag, text in extra.items() if text and tag not in ("group", "cluster")}
    return Unit(
        spike_times=spike_times,
        source_id=str(cluster),
        group=str(group),
        label=_KLUSTERS_LABELS.get(max(cluster, 0), "good"),
        region=known_text(extra.get("structure")),
        cell_type=known_text(extra.get("type")),
        properties={"cluID": cluster, "shankID": group}
        | {tag: positive(text) or text for tag, text in extra.items()},
    )


def _integers(path: Path) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):  # a group without spikes has an empty file
            numbers = np.loadtxt(path, ndmin=2, encoding="utf-8-sig")
    except OSError as error:
        raise InputError(path, "it cannot be read", "Check its path and permissions.") from error
    except ValueError as error:
        raise damaged(path, f"it is not one number per line ({str(error)[:90]})") from error
    if numbers.shape[1] > 1 or not ((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)).all():
        raise damaged(path, "it is not one whole number per line")
    return numbers.ravel().astype(np.int64)
