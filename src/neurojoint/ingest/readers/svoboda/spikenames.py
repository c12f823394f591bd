"""Tells spike trains from task events, which the format stores alike."""

import re
from collections.abc import Iterable

from neurojoint.ingest.readers.svoboda.hashes import normalized
from neurojoint.ingest.readers.svoboda.metadata import Metadata

_SPIKE_FIELDS = {"waveform", "waveforms", "celltype"}
_SPIKES = re.compile(r"spik|spk|action.?potential|(single|multi|sorted|isolated).?unit", re.IGNORECASE)
_NEURAL = re.compile(
    r"(?<![a-z])(unit|cluster|clu|neuron|cell|mua?|sua?|ap|tt|shank)s?(?![a-z])"
    r"|ephys|electro(de|phys)|extracellular|tetrode|silicon|probe|sorted|neural"
)
_TASK = re.compile(
    r"lick|reward|cue|pole|touch|stim(?!e|at)|laser|valve|water|tone|odou?r|whisk|beam|trial"
    r"|sync|ttl|trigger|frame|artifact"
)
_CALCIUM = re.compile(r"calcium|roi", re.IGNORECASE)
_PROBE_EXPERIMENT = re.compile(r"extracellular|silicon|tetrode|electrode|electrophys|ephys", re.IGNORECASE)


def holds_spikes(fields: Iterable[str], key: str, label: str, about: str) -> bool | None:
    """None where neither the fields, the names nor the description say."""
    if not _SPIKE_FIELDS.isdisjoint(map(normalized, fields)) or re.fullmatch(r"unit\d+", key):
        return True
    if _CALCIUM.search(key):
        return False
    by_key, by_label = _named_as_spikes(key), _named_as_spikes(label)
    if by_key is False:  # "photostim/cell 1" is a stimulus
        return bool(_SPIKES.search(label))
    if by_label is False:  # "spikes/touch cell" is a neuron
        return bool(by_key and _NEURAL.search(_words(label)))
    return by_key or by_label or bool(_SPIKES.search(about)) or None


def _named_as_spikes(name: str) -> bool | None:
    if _SPIKES.search(name):
        return True
    if _TASK.search(_words(name)):
        return False
    return bool(_NEURAL.search(_words(name))) or None


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def is_probe_experiment(metadata: Metadata) -> bool:
    described = metadata.text("experimenttype") or ""
    return metadata.get("extracellular") is not None or bool(_PROBE_EXPERIMENT.search(described))
