"""A session of the lab's MATLAB classes, saved as a struct, laid out again as the hashes of a session object.

There each array of series is a field of its own, whose name ends in TSA (time series array), ESA (event
series array) or ES (one event series).
"""

from typing import Any

import numpy as np

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import as_struct, single

_RENAMED = {"trialIndices": "trial", "indices": "indicesWithinImage", "corners": "cornersXY"}
_DERIVED_TRACES = {
    "dffTimeSeriesArray": "dF/F",
    "neuropilTimeSeriesArray": "Neuropil",
    "eventBasedDffTimeSeriesArray": "Inferred events, as dF/F",
    "caPeakTimeSeriesArray": "Inferred events, at their peaks",
}
Found = list[tuple[str, Any, str]]  # key, value and description


def as_session_object(obj: dict[str, Any]) -> dict[str, Any]:
    if any(name.endswith(("SeriesHash", "SeriesArrayHash")) for name in obj):
        return obj
    rest: dict[str, Any] = {}
    series: Found = []
    events: Found = []
    for name, value in obj.items():
        struct = _renamed(as_struct(value))
        if name.endswith("TSA") and matfile.field(struct, "valueMatrix") is not None:
            series += _calcium(name, struct) if name.startswith("ca") else [(name, struct, "")]
        elif name.endswith("ESA") and "esa" in struct:
            events += _members(name, struct)
            rest[name] = struct
        elif name.endswith("ES") and "eventTimes" in struct:
            events.append((name, struct, ""))
        else:
            rest[name] = value
    if not series and not events:
        return obj
    if "metaDataHash" not in rest and "mouseId" in rest:
        rest["metaDataHash"] = {"mouseId": rest.pop("mouseId")}
    return rest | {"timeSeriesArrayHash": _hash(series), "eventSeriesArrayHash": _hash(events)}


def _hash(found: Found) -> dict[str, Any]:
    # Each value is wrapped, so that a lone one is not taken for a list of several.
    return {
        "keyNames": [key for key, _, _ in found],
        "value": [[value] for _, value, _ in found],
        "descr": [description for _, _, description in found],
    }


def _renamed(struct: dict[str, Any]) -> dict[str, Any]:
    return {_RENAMED.get(name, name): value for name, value in struct.items()}


def _members(name: str, array: dict[str, Any]) -> Found:
    members = [as_struct(member) for member in matfile.items(array.pop("esa"))]
    labels = (matfile.text(member.get("idStr")) or str(place) for place, member in enumerate(members, 1))
    return [(f"{name}/{label}", member, "") for label, member in zip(labels, members, strict=True)]


def _calcium(name: str, struct: dict[str, Any]) -> Found:
    """Its own matrix is the raw fluorescence. The ROIs and the derived traces are among its fields."""
    found: Found = [(name, struct, "Raw fluorescence")]
    for key, description in _DERIVED_TRACES.items():
        if matfile.field(struct.get(key), "valueMatrix") is not None:
            found.append((f"{name}/{key}", _renamed(as_struct(struct.pop(key))), description))
    planes = [as_struct(plane) for plane in matfile.items(struct.get("roiArray"))]
    if planes and all("rois" in plane for plane in planes):
        del struct["roiArray"]
        for plane in planes:
            plane["rois"] = [_renamed(as_struct(roi)) for roi in matfile.items(plane["rois"])]
        struct["descrHash"] = planes
    return found


def features_by_roi(struct: dict[str, Any], n_rois: int) -> dict[str, np.ndarray]:
    """The entries of the hash cellFeatures that are one number for each ROI."""
    table = as_struct(struct.get("cellFeatures"))
    pairs = zip(
        matfile.texts(table.get("keys")), map(single, matfile.items(table.get("values"))), strict=False
    )
    return {key: value.ravel() for key, value in pairs if matfile.is_vector(value, n_rois)}
