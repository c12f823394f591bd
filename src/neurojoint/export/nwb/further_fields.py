"""Fields of records that the writers have no place for. They go into the file as properties."""

import dataclasses
from typing import Any

from neurojoint import records

# What the writers store, besides `properties`. Add a field here once a writer gives it a place.
_PLACED = {
    records.Session: (
        "name subject start_time description experimenter age recorded notes raw_files probes channels "
        "recordings units connections source_maps trials events positions series planes rois traces "
        "movies sortings"
    ),
    records.Subject: "name species strain genotype sex date_of_birth",
    records.RawFile: "path description",
    records.Probe: "name description",
    records.Channel: "probe source_id group x y z region tags",
    records.Recording: "name kind data timing channels gain offset unit description",
    records.Unit: (
        "spike_times source_id peak_channel group region cell_type observed waveforms spike_features "
        "sorting label"
    ),
    records.Sorting: "name is_main parent description",
    records.Waveform: "name mean std rate start channels unit",
    records.Connection: "pre_unit post_unit kind accepted",
    records.SourceMap: "name rates units conditions x y",
    records.Trial: "start stop source_id types",
    records.EventSeries: "name kind start stop peak trial description columns",
    records.Position: "name data timing unit description",
    records.TimeSeries: "name data timing unit gain offset kind labels description",
    records.ImagingPlane: "name shape frame_rate indicator region images",
    records.ROI: "plane segmentation source_id pixels weights outline is_cell cell_type",
    records.Traces: "name kind data timing rois unit description",
    records.Movie: "name kind files timing dataset shape plane description",
}


def as_properties(session: records.Session, warnings: list[str]) -> records.Session:
    """A copy in which each further field is also a property: of its record, or else of the record's owner."""
    left_out: list[str] = []
    session, _ = _carried(session, left_out)
    warnings += [f"The field {name!r} has no form that NWB can hold, and was left out." for name in left_out]
    return session


def _carried(value: Any, left_out: list[str]) -> tuple[Any, dict[Any, Any]]:
    """A copy with the further fields as properties, and those that it has no properties to put in."""
    if isinstance(value, list):
        items = [_carried(item, left_out) for item in value]
        return [item for item, _ in items], {n: further for n, (_, further) in enumerate(items) if further}
    placed = next((names.split() for kind, names in _PLACED.items() if isinstance(value, kind)), None)
    if placed is None:
        return value, {}
    changes, further = {}, {name: one for name, one in vars(value).items() if name != "properties"}
    for name in placed:
        changes[name], further[name] = _carried(further[name], left_out)
    if hasattr(value, "properties"):
        changes["properties"] = value.properties | records.flatten_properties(further, "", left_out)
        further = {}
    return dataclasses.replace(value, **changes), further
