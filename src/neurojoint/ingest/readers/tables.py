"""Tables of trials, events, intervals, positions and signals, which are added to a stored session.

The tables of one folder are one source, so they share a clock.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.fileio.sheetrows import plain
from neurojoint.fileio.spreadsheets import SUFFIXES, Column, Sheet, Style, read_sheet
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.table_columns import KNOWN, Columns, NoTimes, column_map
from neurojoint.records import EventSeries, Position, Session, TimeSeries, Timing, Trial

_EVENT_KINDS: dict[str, Any] = {
    "events": "event",
    "intervals": "event",
    "states": "state",
    "epochs": "epoch",
    "manipulations": "manipulation",
    "invalid": "invalid",
}
KINDS = ("trials", *_EVENT_KINDS, "position", "signals")
_INVALID = ("invalid", "invalidtimes")


def is_table(name: str) -> bool:
    """Not the lock file that a spreadsheet program keeps beside an open one."""
    return name.lower().endswith(SUFFIXES) and not name.startswith((".", "~$"))


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    files = tuple(folder / name for name in names if is_table(name) and (folder / name).is_file())
    return [Source(name=folder.name, path=folder, files=files)] if files else []


def read(source: Source, options: Options) -> Session:
    session, mapping = Session(name=source.name), column_map(options.columns or "")
    sheets = [sheet for path in source.files for sheet in _sheets(path, options, [*KNOWN, *mapping.values()])]
    used = {name for sheet in sheets for name in sheet.rename(mapping)}
    if lacking := [header for name, header in mapping.items() if name not in used]:
        headers = listed((column.header for sheet in sheets for column in sheet.columns), 30)
        raise InputError(
            source.path, f"no column is named {lacking[0]!r}", f"Check --column. It has: {headers}."
        )
    timeless = []
    for sheet in sheets:
        try:
            _Table(sheet, options, session, alone=len(sheets) == 1).read()
        except NoTimes as error:
            timeless.append(error)
            sheet.note("it has no column of times, and was left out.")
        session.notes += sheet.notes
    if len(timeless) == len(sheets):
        raise timeless[0]
    return session


def _sheets(path: Path, options: Options, known: list[str]) -> list[Sheet]:
    names: list[Any] = (
        options.sheet.split("/") if options.sheet and path.suffix.lower()[:4] == ".xls" else [None]
    )
    styles = (Style(sheet=name, encoding=options.encoding, decimal=options.decimal) for name in names)
    return [read_sheet(path, style, known) for style in styles]


class _Table:
    def __init__(self, sheet: Sheet, options: Options, session: Session, *, alone: bool) -> None:
        self.sheet, self.options, self.session = sheet, options, session
        self.columns = Columns(sheet, options)
        self.title = sheet.name if options.sheet and sheet.name else sheet.path.stem
        self.name = options.name if alone and options.name else self.title

    def read(self) -> None:
        self.columns.require_times()
        for part in ("subject", "session"):
            if (column := self.sheet.find(part)) and len(names := set(column.texts()) - {None}) > 1:
                cause = f"its lines are of several {part}s ({listed(sorted(map(str, names)), 4)})"
                raise InputError(
                    self.sheet.path, cause, "Save those of this session as a table of their own."
                )
        kind = self.options.kind or self._kind()
        if not self.sheet.lines:
            self.sheet.note("it has no lines below its header.")
        elif kind == "trials":
            self._trials()
        elif kind in _EVENT_KINDS:
            self._events(kind)
        else:
            self._samples(kind)

    def _kind(self) -> str:
        find, words = self.columns.find, re.findall("[a-z]+", self.title.lower())
        named = [kind for kind in KINDS if kind in words or words == [kind.removesuffix("s")]]
        named = ["trials"] if plain(self.title).startswith("trials") else named
        if find("event_type"):
            if named == ["trials"]:
                self.sheet.note("it has a column event_type, so it holds events. If not, give --kind trials.")
            return next((kind for kind in named if _EVENT_KINDS.get(kind, "event") != "event"), "events")
        if len(named) == 1:
            return named[0]
        if find("time") and find("x") and not find("start"):
            return "position"
        if len(self.sheet.columns) == 1:
            return "events"
        if find("time") and not (find("start") or find("stop") or find("duration")):
            steps = np.diff(self.columns.seconds(self.columns.require("time")))
            if len(steps) > 8 and np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.9:
                self.sheet.note("its times are evenly spaced, so it holds signals. If not, give --kind.")
                return "signals"
        cause = "neither its name nor its columns say what it holds"
        raise InputError(self.sheet.path, cause, f"Give --kind with one of: {', '.join(KINDS)}.")

    def _spans(self) -> tuple[np.ndarray, np.ndarray | None]:
        columns = self.columns
        first = columns.take("start") or columns.take("time") or columns.require("start")
        start = columns.seconds(first)
        if last := columns.take("stop") or columns.take("duration"):
            times = columns.seconds(last, beside=first)
            return start, times if last is columns.find("stop") else start + times
        return start, None

    def _trials(self) -> None:
        start, stop = self._spans()
        if stop is None:
            self.sheet.note("its trials have no stop. If a column has it, give --column stop=NAME.")
            stop = np.full(len(start), np.nan)
        if {trial.start for trial in self.session.trials} & set(start.tolist()):
            cause = "it has trials that another table here has too"
            raise InputError(
                self.sheet.path, cause, "Add the two files one by one, which joins their columns."
            )
        ids = column.texts() if (column := self.columns.take("trial")) else [None] * len(start)
        ids = [one and re.sub(r"^(\d+)[.,]0$", r"\1", one) for one in ids]
        # A line without times is a trial only if it has a number; it may be a total or a remark.
        is_trial = np.isfinite(start) | np.isfinite(stop) | [(one or "").isdigit() for one in ids]
        for flawed, what in (
            (~is_trial, "no times and were left out"),
            (is_trial & np.isnan(start), "no start"),
        ):
            if flawed.any():
                self.sheet.note(f"these lines have {what}: {listed(np.array(self.sheet.lines)[flawed])}.")
        fields = self.columns.properties()
        self.session.trials += [
            Trial(
                start=start[row],
                stop=stop[row],
                source_id=ids[row],
                properties={name: values[row] for name, values in fields.items() if values[row] is not None},
            )
            for row in np.flatnonzero(is_trial)
        ]
        for column in self.columns.rest:
            self._events_in_trials(column, start, stop)

    def _events_in_trials(self, column: Column, start: np.ndarray, stop: np.ndarray) -> None:
        """A column such as cue_time, if each value is within its trial and so is no latency."""
        match = re.fullmatch(r"(.+?)[ _]times?(?:[ _][mu]?s)?", column.name, re.IGNORECASE)
        if not (match and self.sheet.has_numbers(column)):
            return
        try:
            times = self.columns.seconds(column)
        except InputError:  # of an unknown unit
            return
        ends = np.where(np.isnan(stop), np.r_[start[1:], np.inf], stop)
        timed = np.isfinite(times)
        if ((start <= times) & (times <= ends))[timed].all():
            self.session.events.append(EventSeries(name=match[1], start=np.sort(times[timed])))
            self.sheet.note(f"{column.header} is also the event type {match[1]}.")
        else:
            self.sheet.note(f"{column.header} is not always within its trial, so it is only a property.")

    def _events(self, kind: str) -> None:
        start, stop = self._spans()
        named = self.columns.take("event_type")
        if named is None and kind in ("states", "epochs"):
            named = self.columns.take("label")
        names: list[Any] = named.texts() if named else [self.name] * len(start)
        if named and None in names:
            raise self.sheet.error(named, names.index(None), "so the event has no type", "Fill it in.")
        kinds: list[Any] = [_EVENT_KINDS[kind]] * len(start)
        column = self.sheet.find("kind")
        if column and {plain(text or "event") for text in column.texts()} <= set(_EVENT_KINDS.values()):
            self.columns.rest.remove(column)
            kinds = [plain(text or usual) for text, usual in zip(column.texts(), kinds, strict=True)]
        fields, by_type = self.columns.properties(), defaultdict(list)
        for row in np.argsort(start, kind="stable").tolist():
            by_type[str(names[row]), "invalid" if plain(str(names[row])) in _INVALID else kinds[row]].append(
                row
            )
        own_kind: Any
        for (name, own_kind), rows in by_type.items():
            stops = None if stop is None or np.isnan(stop[rows]).all() else stop[rows]
            if own_kind in ("state", "epoch", "invalid"):
                self._require_spans(name, rows, start[rows], stops)
            columns: dict[str, Any] = {
                field: [values[row] for row in rows] for field, values in fields.items()
            }
            self.session.events.append(
                EventSeries(name=name, kind=own_kind, start=start[rows], stop=stops, columns=columns)
            )

    def _require_spans(self, name: str, rows: list[int], start: np.ndarray, stop: np.ndarray | None) -> None:
        """Without both ends it would cover no time, and analyses would pass over it."""
        flawed = [0] if stop is None else np.flatnonzero(~(stop >= start)).tolist()
        if flawed:
            cause = f"in line {self.sheet.lines[rows[flawed[0]]]}, {name} needs a start and a later stop"
            raise InputError(
                self.sheet.path, cause, "Fill them in, or name the column with --column stop=NAME."
            )

    def _samples(self, kind: str) -> None:
        columns, sheet = self.columns, self.sheet
        times = columns.seconds(columns.take("time") or columns.take("start") or columns.require("time"))
        timed = np.flatnonzero(np.isfinite(times))
        order = timed[np.argsort(times[timed], kind="stable")]
        if not len(timed) or len(np.unique(times[timed])) <= len(timed) / 2:
            cause = "its times are missing or repeat, as when several things are tracked in turn"
            raise InputError(sheet.path, cause, "Give each time one line.")
        if not np.array_equal(order, np.arange(len(times))):
            sheet.note(f"sorted by time; {len(times) - len(timed)} line(s) without a time were left out.")
        timing = Timing.explicit(times[order])
        if kind == "position":
            data, unit = columns.coordinates()
            self.session.positions.append(
                Position(name=self.name, data=data[order], timing=timing, unit=unit)
            )
        signals = [column for column in columns.rest if columns.is_signal(column)]
        if kind == "signals" and not signals:
            raise InputError(sheet.path, "it has no column of numbers beside its times", "Check --kind.")
        self.session.series += [
            TimeSeries(
                name=column.name,
                data=columns.signal(column)[order],
                timing=timing,
                unit=column.unit or "unknown",
                kind="behavior",
            )
            for column in signals
        ]
        if words := [column.header for column in columns.rest if column not in signals]:
            sheet.note(f"these columns hold no numbers and were left out: {listed(words)}.")
