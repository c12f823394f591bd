"""Trials with the lab's fields, and the rows of each trial's events."""

import re
from dataclasses import dataclass

import numpy as np

from neurojoint.fileio.common import listed
from neurojoint.ingest.readers.fortin.matrix import NO_MARKS, Marks
from neurojoint.records import Properties, Trial

NO_ROW = -1
# Each event that follows the odor, and the trial field with its first row.
_INDEX_FIELDS = {
    "frontreward": "RewardIndex",
    "backreward": "RearRewardIndex",
    "errorsignal": "ErrorIndex",
    "rewardsignal": "RewardSignalIndex",
}
_NUMBERED = re.compile(r"(odor|position)_?(\d+)")
_LOGS = ("inseqlog", "performancelog", "performance")
_POKES = ("pokeevents", "pokeinevents", "pokeoutevents")


@dataclass(frozen=True)
class TrialRows:
    """Rows from 0, one per trial, or NO_ROW."""

    odor: np.ndarray
    poke_in: np.ndarray
    poke_out: np.ndarray

    def trial_of(self, rows: np.ndarray) -> np.ndarray:
        """The trial whose odor came last before each row; -1 before the first odor and on an odor's row."""
        return np.where(np.isin(rows, self.odor), -1, np.searchsorted(self.odor, rows) - 1)

    def trial_opened_by(self, rows: np.ndarray) -> np.ndarray:
        """The trial whose odor comes next, for the last of the sorted rows before each odor; else -1."""
        following = np.searchsorted(self.odor, rows)
        is_last = following != np.r_[following[1:], -1]
        return np.where(is_last & (following < len(self.odor)), following, -1)


def is_trial_column(key: str) -> bool:
    return bool(_NUMBERED.fullmatch(key)) or key in _LOGS + _POKES


def poke_rows(columns: dict[str, Marks]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the port's entries, and of its withdrawals. `columns` has lower-case names."""
    pokes = columns.get("pokeevents") or columns.get("pokeinevents", NO_MARKS)
    withdrawals = columns.get("pokeoutevents", NO_MARKS).rows
    return pokes.rows[pokes.values > 0], np.union1d(pokes.rows[pokes.values < 0], withdrawals)


def find_trial_rows(columns: dict[str, Marks]) -> TrialRows:
    odor = np.unique(np.concatenate([NO_MARKS.rows, *(m.rows for m in _numbered(columns, "odor").values())]))
    if not len(odor):
        odor = _marked_rows(columns)
    entries, withdrawals = poke_rows(columns)
    poke_in = np.r_[NO_ROW, entries][np.searchsorted(entries, odor, side="right")]
    poke_in[poke_in <= np.r_[NO_ROW, odor][:-1]] = NO_ROW  # that entry began the trial before
    return TrialRows(odor, poke_in, _first_after_odor(withdrawals, odor))


def _marked_rows(columns: dict[str, Marks]) -> np.ndarray:
    """The rows with an odor, a position or an outcome, all of which are set when the odor is delivered."""
    marked = [marks.rows for key, marks in columns.items() if is_trial_column(key) and key not in _POKES]
    return np.unique(np.concatenate([NO_MARKS.rows, *marked]))


def _first_after_odor(rows: np.ndarray, odor: np.ndarray) -> np.ndarray:
    first = np.r_[rows, NO_ROW][np.searchsorted(rows, odor, side="right")]
    first[:-1][first[:-1] >= odor[1:]] = NO_ROW
    return first


def _numbered(columns: dict[str, Marks], kind: str) -> dict[int, Marks]:
    matches = [match for key in columns if (match := _NUMBERED.fullmatch(key)) and match[1] == kind]
    return {int(match[2]): columns[match[0]] for match in sorted(matches, key=lambda match: int(match[2]))}


def build_trials(
    columns: dict[str, Marks], rows: TrialRows, times: np.ndarray, rate: float, notes: list[str]
) -> list[Trial]:
    fields = _task_fields(columns, rows.odor, notes)
    has_pokes = (rows.poke_in != NO_ROW) & (rows.poke_out != NO_ROW)
    fields["PokeDuration"] = np.where(has_pokes, (rows.poke_out - rows.poke_in) / rate, np.nan)
    indices = {"PokeInIndex": rows.poke_in, "OdorIndex": rows.odor, "PokeOutIndex": rows.poke_out}
    for key, name in _INDEX_FIELDS.items():
        marks = columns.get(key, NO_MARKS)
        indices[name] = _first_after_odor(marks.rows[marks.values > 0], rows.odor)
    fields |= {name: np.where(found == NO_ROW, np.nan, found + 1) for name, found in indices.items()}
    _note_gaps(columns, rows, notes)
    trials = []
    for trial, (odor, poke_in, poke_out) in enumerate(
        zip(rows.odor, rows.poke_in, rows.poke_out, strict=True)
    ):
        properties: Properties = {
            name: float(values[trial]) if name == "PokeDuration" else int(values[trial])
            for name, values in fields.items()
            if not np.isnan(values[trial])
        }
        if "Performance" in properties:
            properties["correct"] = bool(properties["Performance"])
        trials.append(
            Trial(
                start=float(times[odor if poke_in == NO_ROW else poke_in]),
                stop=None if poke_out == NO_ROW else float(times[poke_out]),
                source_id=str(trial + 1),
                types=_types(properties),
                properties=properties,
            )
        )
    return trials


def _task_fields(columns: dict[str, Marks], odor_rows: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """A value per trial, NaN where the file does not give one."""
    odor_number = _set_column(columns, "odor", odor_rows, notes)
    odor = np.searchsorted(list(_numbered(columns, "odor")), odor_number) + 1.0
    odor[np.isnan(odor_number)] = np.nan
    position = _set_column(columns, "position", odor_rows, notes)
    in_sequence = _flag(columns.get("inseqlog", NO_MARKS), odor_rows)
    performance = _flag(columns.get("performancelog") or columns.get("performance", NO_MARKS), odor_rows)
    distance = np.where(in_sequence == 1, 0.0, position - odor)
    known = np.flatnonzero(~np.isnan(position))
    sequence = np.full(len(odor_rows), np.nan)
    sequence[known] = np.cumsum(np.diff(position[known], prepend=np.inf) <= 0)
    return {
        "TrialNum": np.arange(len(odor_rows)) + 1.0,
        "SequenceNum": sequence,
        "Odor": odor,
        "OdorNumber": odor_number,
        "Position": position,
        "InSeq": in_sequence,
        "Performance": performance,
        "TranspositionDistance": distance,
        "ItemItemDistance": 1 - distance,
    }


def _set_column(columns: dict[str, Marks], kind: str, odor_rows: np.ndarray, notes: list[str]) -> np.ndarray:
    numbers, n_set = np.full(len(odor_rows), np.nan), np.zeros(len(odor_rows), dtype=int)
    for number, marks in _numbered(columns, kind).items():
        is_set = np.isin(odor_rows, marks.rows)
        numbers[is_set] = number
        n_set += is_set
    if (n_set > 1).any():
        rows = listed(odor_rows[n_set > 1] + 1)
        notes.append(f"Two {kind.title()} columns are set on row {rows}, so that trial's {kind} is unknown.")
    return np.where(n_set > 1, np.nan, numbers)


def _flag(log: Marks, odor_rows: np.ndarray) -> np.ndarray:
    values = log.at(odor_rows)
    return np.select([values > 0, values < 0], [1.0, 0.0], np.nan)


def _types(properties: Properties) -> list[str]:
    labels = {"InSeq": ("OutSeq", "InSeq"), "Performance": ("Incorrect", "Correct")}
    return [pair[bool(properties[name])] for name, pair in labels.items() if name in properties]


def _note_gaps(columns: dict[str, Marks], rows: TrialRows, notes: list[str]) -> None:
    if n_trials := int((rows.poke_in == NO_ROW).sum()):
        notes.append(f"{n_trials} trial(s) have no port entry, so they start at the odor.")
    if n_trials := int((rows.poke_out == NO_ROW).sum()):
        notes.append(f"{n_trials} trial(s) have no withdrawal from the port, so their stop is unknown.")
    if n_rows := len(np.setdiff1d(_marked_rows(columns), rows.odor)):
        notes.append(
            f"{n_rows} row(s) with a position or outcome but no odor are not trials and were left out."
        )
