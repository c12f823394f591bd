"""What a filter could not see, counted and put into words."""

from dataclasses import dataclass, field

from neurojoint.errors import Caution


class IncompleteAnswer(Caution):
    """Some rows could not be judged, or not all by the same measure."""


@dataclass(frozen=True)
class Unjudged:
    condition: str
    name: str
    rows: int
    sessions: int | None  # None for a table whose rows are not of sessions
    kept: bool  # as by a condition with !=


@dataclass(frozen=True)
class Caveats:
    unjudged: list[Unjudged] = field(default_factory=list)
    not_computed: dict[str, int] = field(default_factory=dict)  # table -> sessions that have no result yet
    mixed: dict[str, dict[str, int]] = field(default_factory=dict)  # name -> origin -> rows
    simulated: int = 0  # of the rows found, where there are real ones too

    def lines(self) -> list[str]:
        unseen = [
            _counted(one.rows, "row")
            + (f" of {_counted(one.sessions, 'session')}" if one.sessions else "")
            + f" with no {one.name} ({'kept' if one.kept else 'left out'})"
            for one in self.unjudged
        ]
        unseen += [f"{_counted(n, 'session')} with no {table} yet" for table, n in self.not_computed.items()]
        lines = [f"Could not judge {'; '.join(unseen)}."] * bool(unseen)
        for name, origins in self.mixed.items():
            shares = " and ".join(f"{origin} ({_counted(rows, 'row')})" for origin, rows in origins.items())
            lines.append(f"{name} has mixed origins: {shares}.")
        if self.simulated:
            lines.append(
                f"The answer has {_counted(self.simulated, 'simulated row')}. Ask for simulated=false."
            )
        return lines


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
