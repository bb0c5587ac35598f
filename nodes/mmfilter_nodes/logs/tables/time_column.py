"""Lists the usual names of a table's time column, and parses its cells as seconds."""

import math
import re
import statistics
from collections.abc import Sequence
from datetime import datetime, timezone
from itertools import pairwise

from mmfilter_nodes.logs.tables.cells import NUMBER, BadCell, NumberParser
from mmfilter_nodes.logs.tables.text import normalise_name

TIME_NAMES = ("t", "time", "stamp", "timestamp", "time_stamp", "datetime", "date_time")
_UNITS = {
    1: ("seconds", "s", "sec", "secs"),
    10**3: ("milliseconds", "ms", "msec", "millis"),
    10**6: ("microseconds", "us", "usec", "micros", "\u03bcs"),
    10**9: ("nanoseconds", "ns", "nsec", "nanos"),
}
_TICKS = {word: ticks for ticks, words in _UNITS.items() for word in words}
TIME_COLUMNS = ("header.stamp", *TIME_NAMES, *(f"{name}_{unit}" for unit in _TICKS for name in TIME_NAMES))
"""Every name that is recognised, in order of preference."""
LATEST_SECONDS = 1e11
"""A larger stamp is not in seconds. Unix time reaches this in the year 5138, but in milliseconds it did in 1973."""
_YEAR_2000, _YEAR_2100 = 946_684_800, 4_102_444_800
_SUSPECT_STEP = 10
_SPREADSHEET_DAYS = (36_526, 73_051)
"""The years 2000 and 2100 as a spreadsheet's count of days. In days, even a minute is less than `_TINY_STEP`."""
_TINY_STEP = 9e-4
_EXPECTED = "a time: a number, or an ISO date such as 2024-12-01T11:40:56.75Z"
_DECIMAL = re.compile(r"\+?(\d{1,30})(?:[.,](\d{0,30}))?")
_DATE = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(?:[.,](\d+))? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?)?", re.I
)


class TimeParser:
    """Parses a time column. Its name or its first cells decide the unit, so that one wrong stamp cannot change it."""

    def __init__(self, name: str, first_cells: Sequence[str], numbers: NumberParser) -> None:
        self._numbers = numbers
        self._problem = "is in no clear unit. To read it"
        self._has_zone: bool | None = None
        self.remark: str | None = None
        """A warning that tells the user which unit was assumed, if that was a guess."""
        cells = [cell.strip() for cell in first_cells]
        self._has_dates = 2 * sum(bool(_DATE.fullmatch(cell)) for cell in cells) > len(cells)
        stamps = [float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells if NUMBER.fullmatch(cell)]
        declared = _TICKS.get(normalise_name(name).rpartition("_")[2])
        self._ticks = declared or (self._infer_ticks(stamps) if stamps and not self._has_dates else 1)
        self.is_plain = self._ticks == 1 and numbers.is_plain and not self._has_dates
        """Whether the cells are plain seconds, so that `float` is right about any finite number that it reads."""

    def _infer_ticks(self, stamps: Sequence[float]) -> int | None:
        """Returns how many of the column's units make a second, judging by the stamps, or None if that is unclear."""
        usual = statistics.median_low(stamps)
        if abs(usual) < LATEST_SECONDS:
            steps = [later - earlier for earlier, later in pairwise(sorted(set(stamps)))]
            if steps and _SPREADSHEET_DAYS[0] <= usual < _SPREADSHEET_DAYS[1] and statistics.median(steps) < _TINY_STEP:
                self._problem = "may be a spreadsheet's count of days; if so, save ISO dates. If it is in another unit"
                return None
            if len(steps) > 2 and all(map(float.is_integer, stamps)) and statistics.median(steps) >= _SUSPECT_STEP:
                self.remark = (
                    f"whole numbers about {statistics.median(steps):g} apart are read as seconds; "
                    "say their unit by naming the column t_s, t_ms, t_us or t_ns"
                )
            return 1
        ticks = next((ticks for ticks in _UNITS if _YEAR_2000 <= usual / ticks < _YEAR_2100), None)
        # A coarser unit gets a warning, as the stamps could be nanoseconds since a boot. Nanoseconds are unambiguous.
        if ticks and ticks < 10**9:
            day = datetime.fromtimestamp(usual / ticks, timezone.utc).date()
            self.remark = f"read as {_UNITS[ticks][0]} since 1970 ({day}); a name such as t_ms or t_ns says the unit"
        return ticks

    def seconds(self, cell: str) -> float:
        cell = cell.strip()
        if self._has_dates:
            count, ticks = self._date(cell)
            return count / ticks
        if self._ticks is None:
            raise BadCell(f"{cell[:40]!r} {self._problem}, name the column t_s, t_ms, t_us or t_ns")
        if cell.isdecimal() and len(cell) < 30:  # a float would round nanoseconds before they are divided
            return int(cell) / self._ticks
        value = self._numbers.read(cell, _EXPECTED)
        if not math.isfinite(value):
            raise BadCell(f"expected {_EXPECTED}, got {cell[:40]!r}")
        return value / self._ticks

    def nanoseconds(self, cell: str) -> int | None:
        """Returns a valid cell's time, unless it is in whole microseconds or coarser. A float can hold those."""
        if self._has_dates:
            count, ticks = self._date(cell.strip())
        elif self._ticks and (match := _DECIMAL.fullmatch(cell.strip())):
            whole, fraction = match.groups("")
            count, ticks = int(whole + fraction), self._ticks * 10 ** len(fraction)
        else:
            return None
        return (count * 10**9 + ticks // 2) // ticks if ticks > 10**6 else None

    def _date(self, cell: str) -> tuple[int, int]:
        """Returns an ISO date as ticks since 1970, and the ticks in a second. Without a time zone, it is in UTC."""
        if not (match := _DATE.fullmatch(cell)):
            raise BadCell(f"expected an ISO date as in the other rows, got {cell[:40]!r}")
        year, month, day, time, fraction, zone = match.groups()
        if self._has_zone not in (None, bool(zone)):
            raise BadCell(f"{cell!r}: some dates have a time zone and some have none; give it in all")
        self._has_zone = bool(zone)
        # Python 3.10 reads only one spelling of zones and fractions.
        offset = zone.replace(":", "").ljust(5, "0") if zone and zone[0] in "+-" else "+0000"
        try:
            whole = datetime.fromisoformat(f"{year}-{month}-{day}T{time or '00:00'}{offset[:3]}:{offset[3:]}")
        except ValueError as error:
            raise BadCell(f"{cell!r} is no date: {error}") from None
        digits = (fraction or "0")[:18]
        ticks: int = 10 ** len(digits)
        return int(whole.timestamp()) * ticks + int(digits), ticks
