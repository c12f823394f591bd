"""Tables that say where the session came from and what people changed in it."""

import datetime
import json
from collections.abc import Mapping, Sequence
from typing import Any

from hdmf.common import DynamicTable

from neurojoint.export.nwb.draft import Draft
from neurojoint.export.nwb.tables import TableBuilder

Provenance = Mapping[str, Sequence[Mapping[str, Any]]]  # the rows of each of these tables

_DESCRIPTIONS = {
    "sources": (
        "The folders and files that the session is made of. This file's time in seconds is "
        "clock_offset + (1 + clock_drift) * the source's own; sync_residual is that fit's RMS error"
    ),
    "source_files": "The files of each source",
    "sortings": "The spike sortings. The file's table of units holds the main ones, without noise",
    "annotations": "What people corrected, in UTC. This file has the values of those that have not ended",
    "subject_properties": "What people recorded about the subject",
}


def add_provenance(draft: Draft, provenance: Provenance) -> None:
    for wanted, rows in provenance.items():
        if not rows:
            continue
        name, entry = draft.place("/processing/provenance", wanted, role="copy")
        table = TableBuilder(DynamicTable, len(rows), entry)
        for column in rows[0]:
            values = [_cell(row[column]) for row in rows]
            label = "field" if column == "name" else column  # a table's own name is `name`
            table.add_values(column, values, column=label, description=label.replace("_", " ").capitalize())
        draft.module("provenance").add(table.build(name=name, description=_DESCRIPTIONS[wanted]))


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value) if isinstance(value, dict) else value
