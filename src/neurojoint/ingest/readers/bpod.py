"""A Bpod session: the SessionData of its MATLAB software."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.fileio.common import listed, parse_time
from neurojoint.fileio.matfile import as_struct
from neurojoint.ingest.reader import Options, Source
from neurojoint.records import EventSeries, Properties, Session, Subject, Trial, flatten_properties

TRIAL_START = "TrialStart"
_VARIABLE = "SessionData"
_NAME = re.compile(r".+_(?:(\d{8}_\d{6})|([A-Z][a-z]{2}\d\d_\d{4})_Session\d+)")
_REMEDY = "Use the file as Bpod saved it."
_LONGEST_SETTING = 64  # values; a longer array in every trial's settings is a list of the trials to come


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    paths = [folder / name for name in names if name.endswith(".mat")]
    return [Source(name=path.stem, path=path, files=(path,)) for path in paths if _is_session(path)]


def _is_session(path: Path) -> bool:
    try:
        if _VARIABLE in matfile.variable_names(path):
            return True
    except InputError:
        pass
    return path.parent.name == "Session Data" and bool(_NAME.fullmatch(path.stem))


def read(source: Source, options: Options) -> Session:
    path = source.path
    variables = matfile.load(path, [_VARIABLE])
    data = as_struct(variables.get(_VARIABLE))
    raw = matfile.items(matfile.field(matfile.take(data, "RawEvents"), "Trial"))
    starts, stops = (matfile.vector(matfile.take(data, f"Trial{end}Timestamp")) for end in ("Start", "End"))
    if not raw or len(starts) < len(raw) or not np.isfinite(starts[: len(raw)]).all():
        cause = f"its SessionData has {len(raw)} trials in RawEvents and {len(starts)} in TrialStartTimestamp"
        raise InputError(path, cause, _REMEDY)
    session = Session(name=source.name, notes=matfile.unread_objects(path, variables))
    if (np.diff(starts[: len(raw)]) < 0).any():
        session.notes.append(
            "Its trials' starts go backward: Bpod's clock was reset, so no one clock fits them."
        )
    states: dict[str, list[tuple]] = defaultdict(list)
    events: dict[str, list[tuple]] = defaultdict(list)
    for number, (trial, start) in enumerate(zip(raw, starts, strict=False)):
        visited, last = {}, 0.0
        for name, value in as_struct(matfile.field(trial, "States")).items():
            if (spans := _spans(value)) is None:
                raise InputError(
                    path, f"the state {name} of trial {number + 1} has no starts and ends", _REMEDY
                )
            visited[f"visited.{name}"] = bool(len(spans))
            states[name] += [(number, *span) for span in spans + start]
            last = max(last, np.nanmax(spans, initial=0))
        for name, value in as_struct(matfile.field(trial, "Events")).items():
            times = matfile.vector(value)
            events[name] += [(number, time) for time in times[np.isfinite(times)] + start]
        stop = stops[number] if number < len(stops) else start + last
        session.trials.append(
            Trial(start=start, stop=stop, source_id=str(number + 1), properties=dict(visited))
        )
    events[TRIAL_START] += [(number, trial.start) for number, trial in enumerate(session.trials)]
    for kind, named in (("state", states), ("event", events)):
        for name, rows in named.items():
            if len(table := np.array(rows)):
                session.events.append(
                    EventSeries(
                        name=name,
                        start=table[:, 1],
                        stop=table[:, 2] if kind == "state" else None,
                        trial=table[:, 0].astype(np.int64),
                        properties={"bpod": kind},
                    )
                )
    _describe(session, path, as_struct(data.get("Info")))
    _add_fields(session, data)
    return session


def _spans(value: Any) -> np.ndarray | None:
    """(visit, 2). A state that was not visited has NaN."""
    spans = np.empty((0, 2)) if matfile.is_empty(value) else matfile.pairs(value)
    return None if spans is None else spans[np.isfinite(spans[:, 0])]


def _describe(session: Session, path: Path, info: dict[str, Any]) -> None:
    """Bpod saves to <subject>/<protocol>/Session Data/<subject>_<protocol>_<date>."""
    if path.parent.name == "Session Data" and len(path.parts) > 4:
        subject, protocol = path.parts[-4:-2]
        if path.stem.startswith(f"{subject}_"):
            session.subject, session.properties["protocol"] = Subject(name=subject), protocol
    if days := matfile.number(info.get("SessionStartTime_MATLAB")):
        session.start_time = matfile.from_datenum(days)
    elif match := _NAME.fullmatch(path.stem):
        began: datetime.datetime | None = parse_time(match[1] or match[2], ["%Y%m%d_%H%M%S", "%b%d_%Y"])
        session.start_time = began


def _add_fields(session: Session, data: dict[str, Any]) -> None:
    """What has a value for each trial goes to the trials, and the rest to the session."""
    trials = session.trials
    left_out: list[str] = []
    if data.pop("RawData", None) is not None:
        session.notes.append("RawData was left out: it repeats the states and events by their numbers.")
    custom = as_struct(data.pop("Custom", None))
    for name, value in (*data.items(), *((f"Custom.{name}", value) for name, value in custom.items())):
        is_list = isinstance(value, list) or matfile.is_numeric(value) and value.size in value.shape
        count = len(value) if isinstance(value, list) else np.size(value) if is_list else 0
        # Protocols draw the types of more trials than are run, and prepare the next before the session ends.
        is_ahead = count > len(trials) and (name == "TrialTypes" or count == len(trials) + 1)
        if name == "nTrials" or not (count == len(trials) or is_ahead or name == "TrialSettings"):
            session.properties |= flatten_properties(_plain(value), name, left_out)
            continue
        values = matfile.items(value) if not matfile.is_numeric(value) else value.ravel().tolist()
        for trial, own in zip(trials, values, strict=False):
            flat = flatten_properties(_plain(own), "settings" if name == "TrialSettings" else name, left_out)
            trial.properties |= _short(flat, left_out)
            if name == "TrialTypes" and (
                text := matfile.text(np.array([[own]]) if np.isscalar(own) else own)
            ):
                trial.types = [text]
    if left_out:
        session.notes.append(
            f"Fields that are too long or have no stored form were left out: {listed(left_out)}."
        )


def _plain(value: Any) -> Any:
    """Without the axis that MATLAB gives every vector."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.ravel() if isinstance(value, np.ndarray) and value.size in value.shape else value


def _short(properties: Properties, left_out: list[str]) -> Properties:
    long = [name for name, value in properties.items() if np.size(value) > _LONGEST_SETTING]
    left_out += long
    return {name: value for name, value in properties.items() if name not in long}
