"""Positions: whose they are, which continue each other, and which is the main one."""

import re

import numpy as np

from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.nwb import hdf, sampling
from neurojoint.ingest.readers.nwb.cicada import Cicada
from neurojoint.ingest.readers.nwb.contents import Contents, Node
from neurojoint.ingest.readers.nwb.series import read_series, without_strays
from neurojoint.ingest.readers.spellings import centimetres_per
from neurojoint.records import Position
from neurojoint.records.known_properties import POSITION_OF, TRACK

_NOT_A_PLACE = re.compile(r"(?<![a-z])(eye|gaze|pupil|direction|heading|angle|speed|velocity)", re.I)
_WIDEST_ARENA_METRES = 30.0
_SEEN_WHEN_HEAD_FIXED = {"tongue", "pupil", "spout", "tube", "whisker", "jaw", "lickport"}
_NOT_THE_ANIMAL = _SEEN_WHEN_HEAD_FIXED | {
    *(
        "paw",
        "forepaw",
        "hindpaw",
        "hand",
        "finger",
        "digit",
        "wrist",
        "elbow",
        "knee",
        "ankle",
        "foot",
        "toe",
    ),
    *("limb", "forelimb", "hindlimb", "lip", "wheel", "lever", "joystick", "cursor", "target", "object"),
    *("stimulus", "pellet", "corner", "reward"),
}
_NEAREST_THE_MIDDLE = (
    {"centroid", "center", "centre", "body", "torso", "back"},
    {"head", "neck", "led"},
    {"nose", "snout"},
)
_TWO_MARKERS = re.compile(r"(?<![a-z])(x\w*\W+y\w*\W+x\w*\W+y|leds?(?![a-z])|diode)", re.I)
_AT_REST = {"s", "sleep", "presleep", "postsleep", "rest", "home", "homecage"}


def read_spatial_series(contents: Contents, node: Node, cicada: Cicada) -> None:
    if (data := sampling.data_of(contents, node)) is None:
        return
    if not _is_position(node):
        read_series(contents, node, cicada)
        return
    values = np.asarray(data[()], dtype=np.float64)
    is_wide = data.ndim == 2 and data.shape[0] <= 3 < data.shape[1] and not sampling.n_timestamps(node)
    values = values.T if sampling.is_transposed(node, data) or is_wide else values.reshape(len(values), -1)
    timing = sampling.fit(contents, node, sampling.stated_timing(node, len(values)), len(values))
    has_two_leds = values.shape[1] == 4 and bool(_TWO_MARKERS.search(f"{node.basename} {node.description}"))
    if values.shape[1] > 3 and not has_two_leds or not (timing.known or node.entry):
        contents.note(f"{node.path} is stored as a time series: a position has times and 1 to 3 columns.")
        read_series(contents, node, cicada)
        return
    properties = sampling.series_properties(contents, node)
    values, timing = without_strays(contents, node, values, timing, properties)
    values, unit = _in_centimetres(contents, node, values, cicada)
    if not node.entry and (tracked := _other_than_the_animal(node)):
        properties[POSITION_OF] = tracked
    parts = {node.name: values}
    if has_two_leds:
        parts = {node.name: values[:, :2], f"{node.name}/second": values[:, 2:]}
        contents.note(f"The four columns of {node.path} were taken as x and y of two markers.")
    contents.session.positions += [
        Position(
            name=name,
            data=part,
            timing=timing,
            unit=unit,
            description=node.description,
            properties=dict(properties),
        )
        for name, part in parts.items()
    ]


def arrange(contents: Contents) -> None:
    """Marks the tracks, and puts first the position that best says where the animal was while awake."""
    positions = contents.session.positions
    own = [position for position in positions if POSITION_OF not in position.properties]
    if positions and not own:
        contents.note(
            "No position says where the animal was, so no map is made unless its parameter set names one."
        )
    if len(positions) < 2:
        return
    settings = {position.name: _setting(contents, position) for position in own}
    _mark_tracks(contents, own, settings)

    def rank(position: Position) -> tuple:
        words = _words(position.name)
        middle = next(
            (n for n, names in enumerate(_NEAREST_THE_MIDDLE) if names & words), len(_NEAREST_THE_MIDDLE)
        )
        is_named = "pos" in position.name.lower().replace("pose", "")
        at_rest = bool(settings.get(position.name, set()) & _AT_REST)
        return POSITION_OF in position.properties, at_rest, position.data.shape[1] < 2, not is_named, middle

    positions.sort(key=rank)
    if own:
        contents.note(f"Of {len(positions)} positions, {positions[0].name!r} was taken as the main one.")


def _mark_tracks(contents: Contents, positions: list[Position], settings: dict[str, frozenset[str]]) -> None:
    """Those that differ only by numbers in their names and their epochs' tags, and never overlap."""
    tracks: dict[tuple, list[list[Position]]] = {}
    for position in positions:
        start, stop = _span(position)
        alike = tracks.setdefault((re.sub(r"\d+", "", position.name), settings[position.name]), [])
        free = (
            track
            for track in alike
            if all(stop <= first or last <= start for first, last in map(_span, track))
        )
        if (track := next(free, None)) is None:
            alike.append([position])
        else:
            track.append(position)
    for track in (track for alike in tracks.values() for track in alike if len(track) > 1):
        for position in track:
            position.properties[TRACK] = track[0].name
        contents.note(
            f"The positions {', '.join(position.name for position in track)} continue each other, and a "
            "map joins them. For one of them, give its epoch as `during`."
        )


def _setting(contents: Contents, position: Position) -> frozenset[str]:
    """The words in the tags of the epochs that hold most of it: `r` for 02_r1, which tells maze from box."""
    start, stop = _span(position)
    return frozenset(
        word
        for epoch in contents.session.events
        if epoch.kind == "epoch" and epoch.stop is not None
        if (np.minimum(epoch.stop, stop) - np.maximum(epoch.start, start) > 0.9 * (stop - start)).any()
        for word in _words(epoch.name)
    )


def _span(position: Position) -> tuple[float, float]:
    count = position.timing.n_samples
    start, stop = position.timing.times_at(np.array([0, count - 1])) if count else (0.0, 0.0)
    return start, stop


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def _other_than_the_animal(node: Node) -> str | None:
    """Where a camera sees a tongue or a spout, the head is held, and a nose is no place either."""
    own = {word.removesuffix("s") for word in _words(node.basename)}
    if named := own & _NOT_THE_ANIMAL:
        return min(named)
    if node.parent is None or not node.is_a("PoseEstimationSeries"):
        return None
    beside = {word.removesuffix("s") for name in node.parent.item for word in _words(name)}
    return "part of a head-fixed animal" if beside & _SEEN_WHEN_HEAD_FIXED else None


def _is_position(node: Node) -> bool:
    if node.entry:
        return True
    if node.inside("CompassDirection", "EyeTracking", "PupilTracking") or _NOT_A_PLACE.search(node.basename):
        return False
    return node.inside("Position") or not sampling.scale(node)[2].lower().startswith(("rad", "deg"))


def _in_centimetres(
    contents: Contents, node: Node, values: np.ndarray, cicada: Cicada
) -> tuple[np.ndarray, str]:
    gain, offset, unit = sampling.scale(node)
    if node.entry:
        return values, unit
    remedy = how_to_give("cm_per_unit", 0.25)
    if gain is None:
        contents.note(f"{node.path} has a conversion of 0 or NaN, so its unit is unknown. {remedy}")
        return values, "unknown"
    centimetres = centimetres_per(unit)
    if centimetres == 100.0 and gain == 1.0:  # "meters" is what pynwb writes when it is told nothing
        if cicada.is_position_in_cm(node):
            return values, "cm"
        span = np.max(np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf))
        if span > _WIDEST_ARENA_METRES and contents.options.cm_per_unit is not None:
            return values + offset, "unknown"
        if span > _WIDEST_ARENA_METRES:
            contents.note(f"{node.path} spans {span:.0f} metres, so the file's unit may be wrong. {remedy}")
    if centimetres is None:
        return values * gain + offset, unit
    return values * hdf.product(gain, centimetres) + hdf.product(offset, centimetres), "cm"
