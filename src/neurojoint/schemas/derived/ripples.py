"""Ripples detected in the LFP, which become an event type of their session."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from neurojoint.analysis import intervals, spectra
from neurojoint.analysis.ripples import Criteria, find_ripples
from neurojoint.analysis.trial_links import trials_at
from neurojoint.database.tables import series
from neurojoint.database.tables.parameters import PARAMS_COLUMNS, ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.schemas.derived import schema
from neurojoint.schemas.derived.base import CODE_VERSION_COLUMN, Computed
from neurojoint.schemas.derived.inputs import detected, lfp_inputs, times
from neurojoint.schemas.derived.lfp import LFP, opened
from neurojoint.schemas.session import Event, EventType, Session, Trial, session_of

if TYPE_CHECKING:
    import xarray as xr

Row = dict[str, Any]

_SHORTEST_RECORDING = 2.0  # s: less gives no baseline to compare a ripple with
_SURVEY_SECONDS = 0.05  # about one ripple


@schema
class RipplesParams(ParameterTable):
    definition = f"""
    # How ripples are detected
    {PARAMS_COLUMNS}
    lfp_set           : varchar(64)    # the parameter set of LFP to search
    low               : float64        # Hz
    high              : float64        # Hz
    smooth_samples    : int32          # of the running mean of the squared signal; odd
    edge_threshold    : float64        # z at which a ripple starts and stops
    peak_threshold    : float64        # z that it must exceed
    merge_gap         : float64        # s; events closer than this are one
    min_duration      : float64        # s
    max_duration      : float64        # s
    {lfp_inputs.CHOICE_COLUMNS}
    noise_channel = null : int32       # events that also exceed peak_threshold here are rejected
    {times.DURING_COLUMN}
    {times.EXCLUDE_COLUMN}
    """
    default = {
        "lfp_set": "default",
        **dataclasses.asdict(Criteria()),
        **dict.fromkeys(("on_channel", "in_region", "noise_channel", "during")),
        "exclude": times.DEFAULT_EXCLUDE,
    }

    @classmethod
    def check(cls, values: Row) -> None:
        require(
            10 <= values["low"] <= values["high"] - 10,
            "low must be 10 Hz or more, and high that much above it",
        )
        require(values["smooth_samples"] in range(1, 1000, 2), "smooth_samples must be odd, from 1 to 999")
        require(
            0 < values["edge_threshold"] <= values["peak_threshold"],
            "edge_threshold must be above 0 and at most peak_threshold",
        )
        require(0 <= values["merge_gap"] <= 10, "merge_gap must be from 0 to 10 s")
        require(
            0 <= values["min_duration"] < values["max_duration"] <= 10,
            "the durations are in seconds, with 0 <= min_duration < max_duration <= 10",
        )
        require(
            values["noise_channel"] is None or values["noise_channel"] != values["on_channel"],
            "noise_channel must differ from on_channel",
        )
        if values["lfp_set"] != "default":
            LFP.parameters.values(values["lfp_set"])
        detected.refuse_detected_types(values["exclude"])
        times.warn_of_unknown_events(values)


@schema
class Ripples(Computed):
    definition = f"""
    # One detection of a session's ripples. They are the Event rows of its event type.
    -> Session
    -> RipplesParams
    ---
    -> EventType                       # Ripples/ and the name of the parameter set
    -> LFP.proj(lfp_params="params")   # the longest recording that was searched
    ripple_channel     : int32
    n_ripples          : int32
    searched_duration  : float64       # s
    ripple_rate = null : float64       # per s searched
    {CODE_VERSION_COLUMN}
    """
    parameters = RipplesParams
    detects_events = True

    @property
    def key_source(self) -> Any:
        return Session.proj() * RipplesParams.proj() & _searchable()

    def run_job(self, key: Row) -> bool:
        detected.delete_unowned_events(session_of(key))
        return super().run_job(key)

    def compute(self, key: Row, params: Row, write: Write) -> None:
        rows = [(LFP & lfp_inputs.lfp_key(one)).fetch1() for one in (_searchable() & key).to_dicts()]
        rows.sort(key=lambda row: -row["n_samples"] / row["rate"])
        kept = times.selected_intervals(key, params)
        channel = _ripple_channel(rows, params, kept)
        rows = [row for row in rows if channel in row["channels"].load()]
        ripples, seconds = _search(rows, channel, params, kept)
        event_type = _add_events(key, ripples, channel, write)
        row = self.stamped(
            key,
            event_type=event_type,
            recording=rows[0]["recording"],
            lfp_params=params["lfp_set"],
            ripple_channel=channel,
            n_ripples=len(ripples),
            searched_duration=seconds,
            ripple_rate=len(ripples) / seconds if seconds else None,
        )
        write.add(Ripples, [row])

    def to_xarray(self) -> xr.DataArray:
        """Each ripple's peak z-score, with its `start`, `stop` and `peak` times as coordinates."""
        import xarray as xr

        row = series.one_row(self)
        key = {name: row[name] for name in EventType.primary_key}
        events = (Event * (Event.Property & {"name": "peak_z"}) & key).to_dicts()
        coords: Row = {
            name: ("event", [event[name] for event in events], {"units": "s"})
            for name in ("start", "stop", "peak")
        }
        coords["event"] = [event["event"] for event in events]
        attrs = {"units": "z", **key, "params": row["params"], "channel": row["ripple_channel"]}
        return xr.DataArray([event["value_number"] for event in events], coords, ("event",), "peak_z", attrs)


def _searchable() -> Any:
    """The LFP rows that each parameter set can search."""
    return lfp_inputs.jobs_where(
        lfp_inputs.lfp_rows() * RipplesParams,
        f"lfp_params = lfp_set AND rate >= {lfp_inputs.RATE_PER_HZ} * high",
        f"n_samples >= {_SHORTEST_RECORDING} * rate",
        lfp_inputs.has_candidate("noise_channel IS NULL OR h.held <> noise_channel"),
        f"noise_channel IS NULL OR {lfp_inputs.holds_channel('h.held = noise_channel')}",
        times.has_event_type(RipplesParams),
    )


def _ripple_channel(rows: list[Row], params: Row, kept: np.ndarray) -> int:
    """The one tagged Ripple, else the one whose power in the band comes most in bursts: mean over median."""
    ranked: list[tuple[int, tuple]] = []
    for row in rows:
        choices = [
            one for one in lfp_inputs.candidates(row, params) if one.channel != params["noise_channel"]
        ]
        with opened(row, [one.channel for one in choices]) as signal:
            seconds = max(_SURVEY_SECONDS, 2 / (params["high"] - params["low"]))
            power = spectra.sampled_power(signal, kept, params["low"], params["high"], seconds)
        burstiness = (power.mean(axis=1) / np.ma.median(power, axis=1)).filled(0)
        ranked += lfp_inputs.ranks(choices, "Ripple", burstiness).items()
    return max(ranked, key=lambda found: found[1])[0]


def _search(rows: list[Row], channel: int, params: Row, kept: np.ndarray) -> tuple[np.ndarray, float]:
    """Each recording in turn, but no time twice."""
    criteria = Criteria(**{field.name: params[field.name] for field in dataclasses.fields(Criteria)})
    channels = [channel] if params["noise_channel"] is None else [channel, params["noise_channel"]]
    results = []
    for row in rows:
        with opened(row, channels) as signal:
            results.append(find_ripples(signal.only(kept), criteria))
        kept = intervals.subtract(kept, signal.timing.intervals())
    ripples = np.sort(np.concatenate([found for found, _ in results]), order="start")
    return ripples, sum(seconds for _, seconds in results)


def _add_events(key: Row, ripples: np.ndarray, channel: int, write: Write) -> str:
    session = session_of(key)
    taken = {row["event_type"] for row in (EventType & session).proj().to_dicts()}
    wanted = detected.RIPPLES_PREFIX + key["params"]
    names = itertools.chain([wanted], (f"{wanted} ({number})" for number in itertools.count(2)))
    kind = {**session, "event_type": next(name for name in names if name not in taken)}
    described = {
        "source_name": detected.COMPUTED_SOURCE,
        "kind": "event",
        "n_events": len(ripples),
        "description": f"Ripples detected on channel {channel} with the parameter set {key['params']}",
    }
    write.add(EventType, [kind | described])
    spans = [(row["start"], row["stop"]) for row in (Trial & session).to_dicts()]
    trials = trials_at(ripples["start"], spans)
    for event, ((start, stop, peak, peak_z), trial) in enumerate(zip(ripples.tolist(), trials, strict=True)):
        own = {**kind, "event": event}
        write.add(
            Event, [own | {"start": start, "stop": stop, "peak": peak, "trial": None if trial < 0 else trial}]
        )
        write.add(Event.Property, [own | {"name": "peak_z", "value_number": peak_z}])
    return kind["event_type"]
