"""What a stored spelling means: the shipped terms, and the lab's own, which go before them."""

from __future__ import annotations

import functools
import tomllib
from collections import defaultdict
from collections.abc import Iterable
from importlib import resources
from typing import Any, NamedTuple

from neurojoint.database.connection import Connection
from neurojoint.queries.joins import reachable
from neurojoint.records.placeholders import folded
from neurojoint.schemas.vocabulary import Term

OUTCOME = "outcome"
# Before a region, after it, and the hemisphere that this tells. The first that fits counts.
SIDES = [
    (before.format(side), after.format(side), side)
    for before, after in (("{} ", ""), ("{}-", ""), ("", " ({})"), ("", ", {}"), ("", " {}"), ("", "-{}"))
    for side in ("left", "right")
]

Pair = tuple[str, str]


class Meaning(NamedTuple):
    term: str
    hemisphere: str | None = None


@functools.cache
def _shipped() -> dict[str, dict[str, dict[str, Any]]]:
    return tomllib.loads((resources.files("neurojoint.queries") / "vocabulary.toml").read_text("utf-8"))


def shipped_fields() -> list[str]:
    return list(_shipped())


def shipped_spellings(field: str) -> list[Pair]:
    """Each with its term, which is a spelling of itself."""
    return [
        (spelling, term)
        for term, entry in _shipped().get(field, {}).items()
        for spelling in (term, *entry.get("also", ()), *entry.get("kinds", ()))
    ]


def shipped_links(field: str) -> list[Pair]:
    """Each term with its broader one."""
    return [
        (term, entry["broader"]) for term, entry in _shipped().get(field, {}).items() if "broader" in entry
    ]


class Vocabulary:
    """Of one field. `standard.py` says the same in SQL."""

    def __init__(self, field: str, spellings: Iterable[Pair] = (), links: Iterable[Pair] = ()) -> None:
        self.field = field
        self.own: dict[str, str] = {}
        self.terms = dict(shipped_spellings(field))  # by exact spelling
        self._loose = {folded(spelling): term for spelling, term in self.terms.items()}
        self._own_loose: dict[str, set[str]] = defaultdict(set)
        self._kinds = {
            folded(kind) for entry in _shipped().get(field, {}).values() for kind in entry.get("kinds", ())
        }
        self.broader: dict[str, set[str]] = defaultdict(set)
        self._narrower: dict[str, set[str]] = defaultdict(set)
        for spelling, term in sorted(spellings, reverse=True):
            self.add_spelling(spelling, term)
        for term, broader in (*shipped_links(field), *links):
            self.add_link(term, broader)

    @classmethod
    def load(cls, connection: Connection, field: str) -> Vocabulary:
        selects = [
            f"SELECT {is_link}, {column}, term FROM {table.full_table_name} WHERE field = %s"
            for is_link, column, table in (
                (0, "term", Term),
                (0, "synonym", Term.Synonym),
                (1, "broader", Term.Broader),
            )
        ]
        rows = connection.query(" UNION ALL ".join(selects), (field,) * 3).fetchall()
        spellings = [(spelling, term) for is_link, spelling, term in rows if not is_link]
        return cls(field, spellings, [(term, broader) for is_link, broader, term in rows if is_link])

    def add_spelling(self, spelling: str, term: str) -> None:
        self.own[spelling] = self.terms[spelling] = term
        self._own_loose[folded(spelling)].add(term)
        self._kinds.discard(folded(spelling))

    def add_link(self, term: str, broader: str) -> None:
        self.broader[term].add(broader)
        self._narrower[broader].add(term)

    def term_of(self, spelling: str) -> str | None:
        """Case counts only where it tells two terms apart, as with the Allen atlas's CM and cm."""
        if spelling in self.terms:
            return self.terms[spelling]
        if own := self._own_loose.get(folded(spelling)):
            return min(own) if len(own) == 1 else None
        return self._loose.get(folded(spelling))

    def meaning(self, spelling: str) -> Meaning | None:
        if term := self.term_of(spelling):
            return Meaning(term)
        rest, side = self._without_side(spelling)
        return Meaning(term, side) if side and (term := self.term_of(rest)) else None

    def _without_side(self, spelling: str) -> tuple[str, str | None]:
        text = spelling.replace("_", " ").strip(" ")
        for before, after, side in SIDES if self.field == "region" else ():
            if text.lower().startswith(before) and text.lower().endswith(after):
                return text[len(before) : len(text) - len(after)], side
        return spelling, None

    def within(self, term: str) -> set[str]:
        """The term and all that it includes."""
        return reachable(term, self._narrower)

    def around(self, term: str) -> set[str]:
        """The term and all that include it."""
        return reachable(term, self.broader)

    def is_kind(self, spelling: str) -> bool:
        """Whether it says more than its term, as `Pyramidal Cell 2` does."""
        return self._core(spelling) in self._kinds

    def _core(self, spelling: str) -> str:
        return folded(spelling if self.term_of(spelling) else self._without_side(spelling)[0])

    def matches(self, asked: str, stored: Iterable[str]) -> list[str]:
        """Those of the stored spellings that a question for `asked` finds."""
        wanted = self.meaning(asked)
        if wanted is None:
            return [spelling for spelling in stored if spelling == asked]
        terms, is_kind = self.within(wanted.term), self.is_kind(asked)
        return [
            spelling
            for spelling in stored
            if (found := self.meaning(spelling))
            and found.term in terms
            and wanted.hemisphere in (None, found.hemisphere)
            and (not is_kind or self._core(spelling) == self._core(asked))
        ]

    def all_matches(self, asked: str) -> list[str]:
        """Every spelling that the question would find, up to case and underscores."""
        wanted = self.meaning(asked)
        terms = self.within(wanted.term) if wanted else set()
        sides = [("", "", ""), *SIDES * (self.field == "region")]
        spellings = [spelling for spelling, term in self.terms.items() if term in terms]
        return self.matches(asked, (before + one + after for one in spellings for before, after, _ in sides))
