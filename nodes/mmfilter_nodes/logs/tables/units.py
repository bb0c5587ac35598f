"""Knows the units that tables state, in a column's name or in a row under the header."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from mmfilter_nodes.logs.tables.text import decodings, normalise_name


class Unit(NamedTuple):
    quantity: str
    size: float
    """In seconds, metres and radians."""


_DEGREE = math.pi / 180
_SPELLINGS = {
    Unit("time", 1.0): "seconds s sec secs",
    Unit("time", 1e-3): "milliseconds ms msec millis",
    Unit("time", 1e-6): "microseconds us usec micros \u03bcs",
    Unit("time", 1e-9): "nanoseconds ns nsec nanos",
    Unit("time", 60.0): "minutes min",
    Unit("time", 3600.0): "hours h",
    Unit("length", 1.0): "m metres meters metre meter",
    Unit("length", 1e-2): "cm",
    Unit("length", 1e-3): "mm",
    Unit("length", 1e3): "km",
    Unit("length", 0.3048): "ft feet",
    Unit("speed", 1.0): "m/s mps m_s m/sec",
    Unit("speed", 1e-2): "cm/s",
    Unit("speed", 1e-3): "mm/s",
    Unit("speed", 1 / 3.6): "km/h kmh kph kmph km_h",
    Unit("speed", 0.44704): "mph",
    Unit("speed", 1852 / 3600): "knots kn kt kts",
    Unit("angle", 1.0): "rad radians",
    Unit("angle", _DEGREE): "deg degrees degree \u00b0",
    Unit("turn rate", 1.0): "rad/s radps rad_s rad/sec",
    Unit("turn rate", _DEGREE): "deg/s dps degps deg_s deg/sec \u00b0/s",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_OTHER_UNITS = re.compile(r"utc|iso.*|hh:mm.*|yyyy.*|m/s.?2|g|hz|[hk]?pa|dbm?|m?v|\u00b0c|kg|[\u03bcun]t")


def unit_in(cell: str) -> str:
    """Returns a cell of a row of units in its usual spelling, or "" if it states none."""
    names = [normalise_name(each.replace("\u00ba", "\u00b0")).strip("-") for each in decodings(cell)]
    return next((name for name in names if name in UNITS), names[0])


def is_row_of_units(cells: Sequence[str], *, strictly: bool = False) -> bool:
    """Tells whether a row has no number or date, and has a common unit in one cell, or `strictly` in most."""
    if any(re.match(r"\s*[-+]?[.,]?\d(?!/[a-z])", cell) for cell in cells):
        return False
    known = [unit in UNITS or bool(_OTHER_UNITS.fullmatch(unit)) for unit in map(unit_in, cells) if unit]
    return 2 * sum(known) > len(known) if strictly else any(known)


def split_unit(name: str) -> tuple[str, str]:
    """Returns a column's normalised name without the unit at its end, and that unit or ""."""
    words = normalise_name(name).split("_")
    for count in (2, 1):
        if len(words) > count and (unit := "_".join(words[-count:])) in UNITS:
            return "_".join(words[:-count]), unit
    return "_".join(words), ""
