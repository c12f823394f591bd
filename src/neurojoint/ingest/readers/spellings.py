"""How files spell units and "no value". Every reader takes them from here."""

from fractions import Fraction

SECOND, MILLISECOND, MICROSECOND = Fraction(1), Fraction(1, 1000), Fraction(1, 1_000_000)
TIME_UNITS = {  # the full name first, then the symbol
    SECOND: ("second", "s", "sec"),
    MILLISECOND: ("millisecond", "ms", "msec", "milisecond"),
    MICROSECOND: ("microsecond", "us", "usec", "μs"),
    Fraction(60): ("minute", "min"),
    Fraction(3600): ("hour", "h", "hr"),
    Fraction(86_400): ("day", "d"),
}
_SECONDS = {name: scale for scale, names in TIME_UNITS.items() for name in names}
_CENTIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 100.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 0.1),
    **dict.fromkeys(("um", "μm", "micrometer", "micrometre", "micron"), 1e-4),
    **dict.fromkeys(("in", "inch", "inche"), 2.54),
}
_PLACEHOLDERS = {"", "unknown", "nan", "n/a", "none", "null", "not recorded", "?"}


def seconds_per(unit: str) -> Fraction | None:
    name = unit.strip().casefold()
    return _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))


def centimetres_per(unit: str) -> float | None:
    name = unit.strip().casefold()
    return None if name == "ms" else _CENTIMETRES.get(name.removesuffix("s"))


def unless_placeholder(text: str | None) -> str | None:
    return None if text is None or text.strip().casefold() in _PLACEHOLDERS else text
