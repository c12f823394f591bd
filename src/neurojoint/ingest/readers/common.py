"""What the readers of several formats share."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.fileio.common import listed
from neurojoint.ingest.reader import how_to_give
from neurojoint.records import Session

UNSORTED = "unsorted"
_MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "uv": 1.0, "μv": 1.0, "microvolt": 1.0}
_DATA = ("recordings", "units", "trials", "events", "positions", "series", "rois", "traces", "movies")


class SessionBuilder:
    """The session that a reader is filling, and the file or folder that its errors name."""

    remedy: str  # for content that is damaged; each format has its own

    def __init__(self, session: Session, path: Path) -> None:
        self.session, self.path = session, path
        self.flaws: list[InputError] = []

    def note(self, *texts: str) -> None:
        for text in texts:
            if text not in self.session.notes:
                self.session.notes.append(text)

    def damaged(self, cause: str) -> InputError:
        return InputError(self.path, cause, self.remedy)

    @contextmanager
    def part(self, what: str) -> Iterator[None]:
        """A flaw inside this block costs the records that it has added, and becomes a note."""
        lists = (getattr(self.session, item.name) for item in dataclasses.fields(self.session))
        lengths = [(items, len(items)) for items in lists if isinstance(items, list)]
        n_flaws = len(self.flaws)
        try:
            yield
        except InputError as error:
            for items, length in lengths:
                if items is not self.session.notes:
                    del items[length:]
            self.flaws[n_flaws:] = [error]
            self.note(left_out(what, error))

    def refuse_if_only_flaws(self) -> None:
        """A session whose data were all left out is not worth storing."""
        if self.flaws and not any(getattr(self.session, name) for name in _DATA):
            raise self.flaws[0]


def left_out(what: str, error: InputError) -> str:
    """The note on a flawed part. It names the file without its folder, which may move."""
    told = str(error).removeprefix(str(error.path))
    return f"Left out {what}. {Path(error.path).name}{told}"


def is_wanted(label: str | None, unit_labels: str | None) -> bool:
    """Whether a cluster is a unit, by the option `unit_labels`."""
    wanted = (unit_labels or "good").split(",")
    return "all" in wanted or (label or UNSORTED) in wanted


def note_on_clusters(labels: Iterable[str | None], where: str, unit_labels: str | None) -> list[str]:
    """Counts the clusters that are not units, if there are any."""
    others = Counter(label or UNSORTED for label in labels if not is_wanted(label, unit_labels))
    counts = listed(f"{count} {label}" for label, count in others.items())
    wanted = (unit_labels or "good").replace(",", " or ")
    more = "good,mua" if "mua" in others and not unit_labels else "all"
    note = f"Only clusters labelled {wanted} in {where} are units. Left out: {counts}."
    return [f"{note} To take in more: {how_to_give('unit_labels', more)}"] if others else []


def microvolts_per(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold().removesuffix("s"))
