"""The pages of one session, one unit and one ROI."""

from dataclasses import dataclass
from typing import Any

from neurojoint.lab import summary
from neurojoint.plots import imaging, kinds, rasters
from neurojoint.queries.paging import Pages
from neurojoint.queries.selection import Selection, score_tables
from neurojoint.schemas.derived.calcium import DeltaF
from neurojoint.schemas.derived.inputs.activity import counted_units
from neurojoint.schemas.derived.lfp import LFP
from neurojoint.schemas.derived.rate_maps import RateMap
from neurojoint.schemas.derived.roi_activity import TraceMap
from neurojoint.schemas.ephys import Recording, Sorting, Unit
from neurojoint.schemas.imaging import ROI, ImagingPlane
from neurojoint.schemas.session import EventType, Position, Session, SourceFile, TimeSeries, session_of
from neurojoint.web import finder
from neurojoint.web.asking import Asked, Key, address, conditions_of

_MOST_PLANES = 8
_FIRST_SECONDS = 5.0
_UNIT_COLUMNS = ("unit", "source_unit", "region", "cell_type", "peak_channel", "n_spikes")
_ROI_COLUMNS = ("roi", "source_roi", "plane", "segmentation", "is_cell", "cell_type", "n_pixels")


@dataclass(frozen=True)
class Picture:
    caption: str
    path: str
    query: dict[str, Any]

    def address(self, file_format: str = "png") -> str:
        return address(f"{self.path}.{file_format}", self.query)


def _picture(caption: str, table: Any, key: Key, kind: str | None = None, **options: Any) -> Picture:
    return Picture(caption, f"/plot/{table.__qualname__}", {**key, "kind": kind, **options})


def session(asked: Asked) -> dict[str, Any]:
    key = asked.key_of(Session)
    about, conditions = summary.summarize(key), conditions_of(key)
    counts, pictures = about["counts"], {}
    is_timed = any(one["start"] is not None and one["table"] != "TimeSeries" for one in about["series"])
    if is_timed or counts["spikes"] or counts["trials"] or any(about["events"].values()):
        pictures["timeline"] = _picture("Timeline", Session, key)
    if counts["spikes"]:
        pictures["firing"] = _picture("Firing of all units", Session, key, "firing")
    if counts["channels"]:
        pictures["probes"] = _picture("Probe layout", Session, key, "probes")
    if Position & key:
        pictures["position"] = _picture("Trajectory", Position, key)
    if params := _shown_params(RateMap & key):
        pictures["maps"] = _picture("Rate maps", RateMap, key, params=params)
    if params := _shown_params(TraceMap & key):
        pictures["trace_maps"] = _picture("Maps of the ROIs", TraceMap, key, params=params)
    has_content = [(table & key).proj("plane") for table in (ROI, ImagingPlane.Image)]
    planes = (ImagingPlane & key & has_content).proj("plane_name").to_dicts()
    return {
        "key": key,
        "about": about,
        "history": summary.history_lines(about),
        "pictures": pictures,
        "planes": [
            _picture(f"ROIs of {row['plane_name']}", ImagingPlane, key, plane=row["plane"])
            for row in planes[:_MOST_PLANES]
        ],
        "further_planes": max(len(planes) - _MOST_PLANES, 0),
        "results": [
            _picture(table.__name__, table, min(jobs, key=lambda job: -list(job.values()).count("default")))
            for table in kinds.generally_plotted()
            if table.__name__ in about["computed"] and (jobs := (table & key).job_keys())
        ],
        "signal": _signal(asked, key),
        "n_counted": len(counted_units(key)),
        "units": Pages(Unit, conditions, [*_UNIT_COLUMNS, *finder.USUAL_SCORES]).page(finder.PAGE_SIZE).rows,
        "rois": finder.listing(
            "/session",
            asked,
            Pages(ROI, conditions, _ROI_COLUMNS).page(finder.PAGE_SIZE, asked.text("after")),
            counts["rois"],
        ),
        "events": Selection(EventType, conditions).rows(["event_type", "kind", "n_events", "description"]),
        "properties": _properties(Session, key),
    }


def _shown_params(query: Any) -> str | None:
    names = [row["params"] for row in query.proj().to_dicts()]
    return "default" if "default" in names else next(iter(names), None)


def _signal(asked: Asked, key: Key) -> dict[str, Any] | None:
    """The one voltage or other series that is on show, and the others to choose from."""
    choices: dict[str, tuple[Any, dict[str, Any]]] = {}
    for table, label in ((LFP, "LFP"), (Recording, "Recording"), (TimeSeries, "Series")):
        for row in (table & key & "n_samples > 0").proj("start", "stop").to_dicts():
            name, *params = (row[column] for column in table.primary_key[2:])
            choice = f"{label}: {name}" + "".join(f" ({one})" for one in params if one != "default")
            choices[choice] = table, row
    if not choices:
        return None
    chosen = asked.text("signal") if asked.text("signal") in choices else next(iter(choices))
    table, row = choices[chosen]
    options = {name: asked.text(name).strip() for name in ("start", "stop", "channels")}
    if table is TimeSeries:
        options["channels"] = ""
    if asked.text("shown") != chosen:  # the times and channels in the form were meant for another signal
        options = dict.fromkeys(options, "")
        if (
            table is not TimeSeries
            and row["start"] is not None
            and row["stop"] - row["start"] > _FIRST_SECONDS
        ):
            options |= {"start": f"{row['start']:.3f}", "stop": f"{row['start'] + _FIRST_SECONDS:.3f}"}
    own_key = {name: row[name] for name in table.primary_key}
    return {
        "choices": list(choices),
        "chosen": chosen,
        "options": options,
        "has_channels": table is not TimeSeries,
        "picture": _picture(chosen, table, own_key, None, **options),
    }


def unit(asked: Asked) -> dict[str, Any]:
    key = asked.key_of(Unit)
    context = _cell(Unit, key)
    of_session = context["session"]
    context["sorted"] = next(iter(((Unit.Sorted & key) * Sorting).to_dicts()), None)
    pictures = {"summary": _picture("Waveform and autocorrelogram", Unit, key, "summary")}
    if context["row"]["observed_duration"]:
        pictures["firing"] = _picture("Firing over the session", Unit, key, "firing")
        if params := _shown_params(RateMap.Unit & key):
            pictures["map"] = _picture("Rate map", RateMap.Unit, key, params=params)
        if alignments := rasters.alignments(of_session):
            splits = rasters.splits(of_session)
            defaults = {
                "align": alignments[0],
                "split_by": rasters.default_split(splits),
                "start": -1,
                "stop": 2,
            }
            options = {name: asked.text(name) or default for name, default in defaults.items()}
            pictures["raster"] = _picture("Raster and PSTH", Unit, key, "raster", **options)
            context["raster"] = {"alignments": alignments, "splits": [rasters.NO_SPLIT, *splits], **options}
    return context | {"pictures": pictures}


def roi(asked: Asked) -> dict[str, Any]:
    key = asked.key_of(ROI)
    context = _cell(ROI, key)
    pictures = [_picture("Mask and trace", ROI, key)]
    computed = DeltaF.Series & context["session"] & {"params": "default"} & "dff IS NOT NULL"
    if any(key["roi"] in row["dff_rois"].load() for row in computed.to_dicts()):
        pictures.append(_picture("dF/F", DeltaF, key, params="default"))
    if params := _shown_params(TraceMap.ROI & key):
        pictures.append(_picture("Map", TraceMap.ROI, key, params=params))
    further = list(imaging.traces_holding(key, [key["roi"]]).values())[1:]
    pictures += [
        _picture(f"Trace: {row['kind']}", ROI, key, "traces", traces=row["traces"]) for row in further
    ]
    return context | {"pictures": pictures}


def _cell(table: Any, key: Key) -> dict[str, Any]:
    name, conditions = table.primary_key[2], conditions_of(key)
    of_session = session_of(key)
    selection = Selection(table, conditions)
    numbers = [row[name] for row in (table & of_session).proj().to_dicts()]
    scores = []
    for scored in score_tables(table):
        columns = finder.score_columns(scored)
        for row in Selection(scored, conditions).rows(["params", *(column.name for column in columns)]):
            listed = [(column.name, row[column.name], column.comment) for column in columns]
            scores.append({"table": scored.__qualname__, "params": row["params"], "values": listed})
    return {
        "key": key,
        "session": of_session,
        "row": selection.rows(selection.default_columns(for_reading=True))[0],
        "count": len(numbers),
        "previous": max((one for one in numbers if one < key[name]), default=None),
        "next": min((one for one in numbers if one > key[name]), default=None),
        "number": key[name],
        "name": name,
        "scores": scores,
        "properties": _properties(table, key),
        "files": Selection(SourceFile, conditions_of(of_session)).rows(["role", "root", "path", "size"]),
        "notes": summary.notes(of_session),
    }


def _properties(table: Any, key: Key) -> list[tuple[str, Any]]:
    columns = ["name", "value_text", "value_number", "value_array"]
    rows = Selection(table.Property, conditions_of(key)).rows(columns)
    return [
        (row["name"], next((row[name] for name in columns[1:] if row[name] is not None), None))
        for row in rows
    ]
