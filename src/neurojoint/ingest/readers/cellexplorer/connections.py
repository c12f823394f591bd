"""Monosynaptic connections, from mono_res or else from cell_metrics."""

from typing import Any, Literal

from neurojoint.fileio import matfile
from neurojoint.fileio.matfile import take
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.units import match_uids
from neurojoint.records import Connection

_KINDS: tuple[Literal["excitatory", "inhibitory"], ...] = ("excitatory", "inhibitory")
Pairs = list[tuple[float, float]]


def from_mono_res(reading: Reading, struct: dict[str, Any]) -> None:
    rest, lists = dict(struct), []
    for kind in _KINDS:
        # `sig_con` is the only list of older files. In newer ones it is a stale copy.
        name = "sig_con" if kind == "excitatory" and f"sig_con_{kind}" not in struct else f"sig_con_{kind}"
        lists.append((kind, _pairs(take(rest, name)), _pairs(take(rest, f"{name}_all"))))
    numbers = sorted({number for _, *both in lists for pairs in both for pair in pairs for number in pair})
    units = _units_by_number(reading, numbers)
    for kind, accepted, detected in lists:
        _add_connections(reading, "mono_res", kind, accepted, detected, units)
    reading.keep("mono_res", struct if -1 in units.values() else rest)


def from_metrics(reading: Reading, connections: Any, matches: list[int]) -> None:
    """`matches` has the unit of each row of cell_metrics."""
    lists = connections if isinstance(connections, dict) else {"excitatory": connections}
    reading.keep(
        "cell_metrics.putativeConnections",
        {key: one for key, one in lists.items() if key.lower() not in _KINDS},
    )
    units = {float(row): unit for row, unit in enumerate(matches, 1)}
    for kind in _KINDS:
        _add_connections(reading, "cell_metrics", kind, _pairs(matfile.field(lists, kind)), [], units)


def _units_by_number(reading: Reading, numbers: list[float]) -> dict[float, int]:
    """Pairs count units from 1. Only numbers that cannot be positions are taken for UIDs."""
    units = reading.session.units
    # CellExplorer took only the sorter's good clusters, whatever unit_labels takes.
    places = [place for place, unit in enumerate(units) if unit.label == "good"] or range(len(units))
    by_position = [
        places[int(one) - 1] if 1 <= one <= len(places) and one % 1 == 0 else -1 for one in numbers
    ]
    by_uid = match_uids(reading, list(numbers))
    if by_uid != by_position and -1 not in by_uid:
        if -1 in by_position:
            return dict(zip(numbers, by_uid, strict=True))
        reading.note(
            "The pairs in mono_res were read as positions in the list of units, which differ from UIDs."
        )
    return dict(zip(numbers, by_position, strict=True))


def _pairs(value: Any) -> Pairs:
    found = matfile.pairs(value)
    return [] if found is None else [(pre, post) for pre, post in found.tolist()]


def _add_connections(
    reading: Reading, origin: str, kind: Any, accepted: Pairs, detected: Pairs, units: dict[float, int]
) -> None:
    kept, n_lost = set(accepted), 0
    for pair in dict.fromkeys(accepted + detected):
        pre, post = (units.get(number, -1) for number in pair)
        if min(pre, post) < 0:
            n_lost += 1
            continue
        reading.session.connections.append(
            Connection(pre_unit=pre, post_unit=post, kind=kind, accepted=pair in kept)
        )
    if n_lost:
        reading.note(
            f"{n_lost} {kind} connections in {origin} join units that the session lacks, and were left out."
        )
