"""Ripples detected in the LFP, which become an event type of their session."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from neurojoint.analysis import intervals, stillness
from neurojoint.analysis.channels import ripple_ranks
from neurojoint.analysis.ripples import ROBUST, Criteria, search_recordings
from neurojoint.analysis.trial_links import trials_at
from neurojoint.database.tables import series, xr
from neurojoint.database.tables.parameters import ParameterTable, require
from neurojoint.database.writing import Write
from neurojoint.records.known_properties import POSITION_OF, SUBJECT
from neurojoint.schemas.derived import lfp_inputs, schema
from neurojoint.schemas.derived.inputs import Key, Row, detected, positions, times
from neurojoint.schemas.derived.inputs.meanings import said_of
from neurojoint.schemas.derived.inputs.trials import fetch_trials
from neurojoint.schemas.derived.inputs.voltage import Voltage
from neurojoint.schemas.derived.lfp import LFP
from neurojoint.schemas.derived.renewable import Renewable
from neurojoint.schemas.session import Event, EventType, Position, Session, session_of

_SHORTEST_RECORDING = 2.0  # s: less gives no baseline to compare a ripple with


@schema
class RipplesParams(ParameterTable):
    definition = """
    # How ripples are detected
    params               : varchar(64)    # the set's name
    ---
    params_hash          : varchar(64)    # of the values, to notice an edit
    created_by           : varchar(128)
    lfp_set              : varchar(64)    # the parameter set of LFP to search
    low                  : float64        # Hz
    high                 : float64        # Hz
    smooth_samples       : int32          # of the running mean of the squared signal; odd
    edge_threshold       : float64        # z at which a ripple starts and stops
    peak_threshold       : float64        # z that it must exceed
    merge_gap            : float64        # s; events closer than this are one
    min_duration         : float64        # s
    max_duration         : float64        # s
    on_channel = null    : int32          # this channel, even if it is tagged Bad; null to choose
    in_region = null     : varchar(255)   # choose only among the channels of this region
    noise_channel = null : int32          # events that also exceed peak_threshold here are rejected
    during = null        : varchar(128)   # only the intervals of this event type; null for all time
    exclude = null       : varchar(1000)  # event types or kinds to leave out: manipulation,invalid
    robust_baseline = null : bool  # z of amplitude by its quantiles; null for z of power by its mean
    min_band_ratio = null : float64  # power density of an event in the band over that above it
    needs_stillness = null : bool  # as judged by speed, states or else theta
    max_speed = null : float64  # position units per s; null for 4 cm/s, or 4 percent of the range
    screen_channels = null : bool  # pass over broken and popping channels, and obey the tag RippleNoise
    """
    earlier = dataclasses.asdict(Criteria()) | dict.fromkeys(("needs_stillness", "screen_channels"))
    earlier_names = ("buzcode", *ParameterTable.earlier_names)
    improvement = "a robust baseline and the tests of stillness and noise"
    default = {
        "lfp_set": "default",
        **dataclasses.asdict(ROBUST),
        "needs_stillness": True,
        "max_speed": None,
        "screen_channels": True,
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
        for name in ("min_band_ratio", "max_speed"):
            require(values[name] is None or values[name] > 0, f"{name} must be above 0")
        require(values["needs_stillness"] or values["max_speed"] is None, "max_speed takes needs_stillness")
        if values["lfp_set"] != "default":
            LFP.parameters.values(values["lfp_set"])
        detected.refuse_detected_types(values["exclude"])
        times.warn_of_unknown_events(values)


@schema
class Ripples(Renewable):
    definition = """
    # One detection of a session's ripples. They are the Event rows of its event type.
    -> Session
    -> RipplesParams
    ---
    -> EventType  # Ripples/ and the name of the parameter set
    -> LFP.proj(lfp_params="params")  # the longest recording that was searched
    ripple_channel     : int32
    n_ripples          : int32
    searched_duration  : float64      # s
    ripple_rate = null : float64      # per s searched
    code_version       : varchar(64)  # of neurojoint
    stillness_by = null : varchar(64)  # speed, states, theta or nothing; null if it was not asked for
    checked_channel = null : int32  # the noise channel
    """
    parameters = RipplesParams
    detects_events = True
    in_nwb = False  # they are there as events

    @property
    def key_source(self) -> Any:
        return Session.proj() * RipplesParams.proj() & _searchable()

    def run_job(self, key: Row) -> bool:
        detected.delete_unowned_events(session_of(key))
        return super().run_job(key)

    def inputs(self, key: Key, params: Row) -> Row:
        lfp = [lfp_inputs.fetch_lfp(one) for one in (_searchable() & key).to_dicts()]
        lfp.sort(key=lambda one: -one.timing.n_samples / one.rate)
        return {
            "lfp": lfp,
            "channels": [lfp_inputs.candidates(key, one, params, "Ripple") for one in lfp],
            "time": (times.selected_intervals(key, params), times.lost_by_channel(key, params["exclude"])),
            "noise": lfp_inputs.noise_channels(key, params),
            "behaviour": _behaviour(key) if params["needs_stillness"] else None,
            "trials": fetch_trials(key),
            "event_type": detected.free_name(key, detected.RIPPLES_PREFIX + key["params"]),
        }

    def compute(
        self,
        key: Key,
        params: Row,
        write: Write,
        lfp: list[Voltage],
        channels: list,
        time: tuple[np.ndarray, dict[int, np.ndarray]],
        noise: list[int],
        behaviour: Row | None,
        trials: Row,
        event_type: str,
        **_: Any,
    ) -> None:
        (kept, lost), judged = time, None
        spans = intervals.intersect(kept, np.vstack([one.timing.intervals() for one in lfp]))
        if behaviour:
            path = behaviour["position"] and positions.load(behaviour["position"])
            judged = stillness.of_behaviour(path, behaviour["states"], spans, params["max_speed"])
        channel = _best_channel(lfp, channels, noise, params, spans if judged else kept, judged, lost)
        lfp = [one for one in lfp if channel in one.channels]
        checked = [one for one in noise if one != channel and one in lfp[0].channels][:1]
        for one in lost.keys() & {channel, *checked}:
            kept = intervals.subtract(kept, lost[one])
        criteria = Criteria(**{field.name: params[field.name] for field in dataclasses.fields(Criteria)})
        signals = (one.opened([channel, *(own for own in checked if own in one.channels)]) for one in lfp)
        ripples, seconds, judged = search_recordings(signals, criteria, kept, judged)
        description = f"Ripples detected on channel {channel} with the parameter set {key['params']}"
        _add_events({**session_of(key), "event_type": event_type}, description, ripples, trials, write)
        row = self.stamped(
            key, event_type=event_type, recording=lfp[0].recording, lfp_params=params["lfp_set"]
        )
        row |= {"ripple_channel": channel, "n_ripples": len(ripples), "searched_duration": seconds}
        row["stillness_by"] = judged and (", ".join(judged.judges) or "nothing")
        row["checked_channel"] = checked[0] if checked else None
        write.add(Ripples, [row | {"ripple_rate": len(ripples) / seconds if seconds else None}])

    def to_xarray(self) -> xr.DataArray:
        """Each ripple's peak z-score, with its `start`, `stop` and `peak` times as coordinates.

        Example:
            >>> (nj.Ripples & {"session": "arena1", "params": "default"}).to_xarray()
        """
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


def _behaviour(key: Key) -> Row:
    """The animal's position, if it has one, and those states whose names tell of stillness."""
    params = {"position": None, "axes": None}
    tracked = said_of(Position, key, POSITION_OF)
    timed = (Position & session_of(key) & "start IS NOT NULL AND n_samples > 1").proj().to_dicts()
    has_position = any(tracked.get(row["position"], SUBJECT) == SUBJECT for row in timed)
    states = times.intervals_by_type(key, "state").items()
    return {
        "position": positions.chosen_position(key, params) if has_position else None,
        "states": {name: spans for name, spans in states if stillness.tells_stillness(name) is not None},
    }


def _best_channel(
    lfp: list[Voltage],
    channels: list,
    noise: list[int],
    params: Row,
    time: np.ndarray,
    judged: Any,
    lost: dict[int, np.ndarray],
) -> int:
    """Judged where ripples can occur, if there is enough such time. A noise channel comes last."""
    if judged and intervals.duration(calm := intervals.subtract(time, judged.active)) > _SHORTEST_RECORDING:
        time = calm
    ranks = []
    for one, choices in zip(lfp, channels, strict=True):
        alike: dict[bytes, list] = {}  # by the time that their probe has lost
        for choice in choices:
            alike.setdefault(lost.get(choice.channel, np.empty(0)).tobytes(), []).append(choice)
        for some in alike.values():
            valid = intervals.subtract(time, lost[some[0].channel]) if some[0].channel in lost else time
            with one.opened([choice.channel for choice in some]) as signal:
                ranks += ripple_ranks(
                    signal, some, params["low"], params["high"], valid, bool(params["screen_channels"])
                )
    return max(ranks, key=lambda pair: (pair[1] not in noise, pair))[1]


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


def _add_events(key: Key, description: str, ripples: np.ndarray, trials: Row, write: Write) -> None:
    described = {"source_name": detected.COMPUTED_SOURCE, "kind": "event", "description": description}
    write.add(EventType, [{**key, **described, "n_events": len(ripples)}])
    places = trials_at(ripples["start"], np.column_stack([trials["start"], trials["stop"]]))
    for event, ((start, stop, peak, peak_z), place) in enumerate(zip(ripples.tolist(), places, strict=True)):
        own, trial = {**key, "event": event}, None if place < 0 else trials["trial"][place]
        write.add(Event, [own | {"start": start, "stop": stop, "peak": peak, "trial": trial}])
        write.add(Event.Property, [own | {"name": "peak_z", "value_number": peak_z}])
