"""What the readers of several formats share."""

from pathlib import Path

from neurojoint.errors import InputError
from neurojoint.records import Session

_MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "uv": 1.0, "μv": 1.0, "microvolt": 1.0}


class SessionBuilder:
    """The session that a reader is filling, and the file or folder that its errors name."""

    remedy: str  # for content that is damaged; each format has its own

    def __init__(self, session: Session, path: Path) -> None:
        self.session, self.path = session, path

    def note(self, *texts: str) -> None:
        for text in texts:
            if text not in self.session.notes:
                self.session.notes.append(text)

    def damaged(self, cause: str) -> InputError:
        return InputError(self.path, cause, self.remedy)


def microvolts_per(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold().removesuffix("s"))
