"""Lists the usual names of a table's time column, and parses its cells as seconds."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from itertools import pairwise

from mmfilter_nodes.logs.tables.cells import NUMBER, BadCell, NumberParser, is_blank
from mmfilter_nodes.logs.tables.dates import DateParser, date_parts
from mmfilter_nodes.logs.tables.text import normalise_name
from mmfilter_nodes.logs.tables.units import UNITS

TIME_NAMES = ("t", "time", "stamp", "timestamp", "time_stamp", "datetime", "date_time")
_TICKS = {word: round(1 / unit.size) for word, unit in UNITS.items() if unit.quantity == "time" and unit.size <= 1}
_UNIT_NAMES = {ticks: word for word, ticks in reversed(_TICKS.items())}
TIME_COLUMNS = ("header.stamp", *TIME_NAMES, *(f"{name}_{unit}" for unit in _TICKS for name in TIME_NAMES))
"""Every name that is recognised, in order of preference."""
LATEST_SECONDS = 1e11
"""A larger stamp is not in seconds. Unix time reaches this in the year 5138, but in milliseconds it did in 1973."""
_YEAR_2000, _YEAR_2100 = 946_684_800, 4_102_444_800
_SUSPECT_STEP = 10
_SPREADSHEET_DAYS = (36_526, 73_051)
"""The years 2000 and 2100 as a spreadsheet's count of days. In days, even a minute is less than `_TINY_STEP`."""
_TINY_STEP = 9e-4
_EXPECTED = "a time: a number, or a date such as 2024-12-01T11:40:56.75Z"
_DECIMAL = re.compile(r"\+?(\d{1,30})(?:[.,](\d{0,30}))?")


class TimeParser:
    """Parses a time column. Its name or its first cells decide the unit, so that one wrong stamp cannot change it."""

    def __init__(
        self, name: str, unit: str, first_cells: Sequence[str], all_cells: Iterable[str], numbers: NumberParser
    ) -> None:
        """`unit` is from a row of units. `all_cells` is read only if dates leave open which number is the day."""
        self._numbers = numbers
        self._problem = "is in no clear unit. To read it"
        self.remark: str | None = None
        """A warning that tells the user which unit was assumed, if that was a guess."""
        cells = [cell.strip() for cell in first_cells if not is_blank(cell)]
        dates = [cell for cell in cells if date_parts(cell)]
        self._dates = DateParser(dates[0], all_cells) if 2 * len(dates) > len(cells) else None
        if self._dates:
            self.remark = self._dates.remark
        stamps = [float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells if NUMBER.fullmatch(cell)]
        declared = _TICKS.get(normalise_name(name).rpartition("_")[2]) or _TICKS.get(unit)
        self._ticks = declared or (self._infer_ticks(stamps) if stamps and not self._dates else 1)
        if not declared and unit in UNITS and UNITS[unit].quantity == "time":
            self._ticks, self._problem = None, f"is in the unit {unit!r}. Convert it to seconds or less. Then"
        self.is_plain = self._ticks == 1 and numbers.is_plain and not self._dates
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
        ticks = next((ticks for ticks in _UNIT_NAMES if _YEAR_2000 <= usual / ticks < _YEAR_2100), None)
        # A coarser unit gets a warning, as the stamps could be nanoseconds since a boot. Nanoseconds are unambiguous.
        if ticks and ticks < 10**9:
            day = datetime.fromtimestamp(usual / ticks, timezone.utc).date()
            self.remark = f"read as {_UNIT_NAMES[ticks]} since 1970 ({day}); a name such as t_ms or t_ns says the unit"
        return ticks

    def seconds(self, cell: str) -> float:
        cell = cell.strip()
        if self._dates:
            count, ticks = self._dates.ticks(cell)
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
        if self._dates:
            count, ticks = self._dates.ticks(cell.strip())
        elif self._ticks and (match := _DECIMAL.fullmatch(cell.strip())):
            whole, fraction = match.groups("")
            count, ticks = int(whole + fraction), self._ticks * 10 ** len(fraction)
        else:
            return None
        return (count * 10**9 + ticks // 2) // ticks if ticks > 10**6 else None
