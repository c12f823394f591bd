"""What a `timeUnit` means, as seconds per stored value."""

from fractions import Fraction
from typing import Any

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.ingest.reader import how_to_give
from neurojoint.ingest.readers.spellings import SECOND, TIME_UNITS, seconds_per
from neurojoint.ingest.readers.svoboda.hashes import Reading

SCALES = tuple(TIME_UNITS)
_LAB_NAMES = ["millisecond", "second", "minute", "hour", "day"]


def name_of(scale: Fraction) -> str:
    return TIME_UNITS[scale][0] + "s"


def unclear(reading: Reading, cause: str, example: Fraction = SECOND) -> InputError:
    option = TIME_UNITS[example if example <= SECOND else SECOND][1]
    return InputError(reading.path, cause, how_to_give("time_unit", option))


class TimeUnits:
    def __init__(self, obj: dict[str, Any], option: str | None, reading: Reading) -> None:
        self.option = seconds_per(option) if option else None
        self._reading = reading
        self._names = matfile.texts(matfile.field(obj, "timeUnitNames"))
        self._ids = matfile.vector(matfile.field(obj, "timeUnitIds")).tolist()

    def declared(self, unit: Any, what: str) -> Fraction | None:
        """The scale that a `timeUnit` field gives by id or by name; None if it is empty."""
        name = matfile.text(unit)
        if name is None:
            return None
        if (number := matfile.number(unit)) is not None:
            if not self._names:
                self._reading.note("There is no timeUnitNames; time unit 1 was read as ms and 2 as seconds.")
            names = self._names or _LAB_NAMES
            name = dict(zip(self._ids or range(1, len(names) + 1), names, strict=False)).get(number, name)
        scale = seconds_per(name)
        if scale is None and self.option is None:
            raise unclear(self._reading, f"{what} has the unknown time unit {name!r}")
        return scale
