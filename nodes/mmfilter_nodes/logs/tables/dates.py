"""Parses a column of dates, with the year, the day or the month first."""

import contextlib
import re
from collections.abc import Iterable
from datetime import datetime

from mmfilter_nodes.logs.tables.cells import BadCell

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = (
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:\s?(?P<half>[AP])\.?M\.?)?\s?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(date + _TIME, re.I)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)[- ](?P<month>{'|'.join(_MONTHS)})[a-z]*[- ](?P<year>\d{{4}})",
        rf"(?P<month>{'|'.join(_MONTHS)})[a-z]* (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_HALF_A_DAY = 43_200
_CURE = "save the dates with the year first, as in 2025-03-25 10:02:00"
_Parts = dict[str, str]


def date_parts(cell: str) -> _Parts | None:
    """Returns a date's parts by name. `one` and `other` are the day and the month, in an order that is not known."""
    return next((match.groupdict("") for form in _FORMS if (match := form.fullmatch(cell))), None)


def is_day(cell: str) -> bool:
    """Tells whether a cell is a date without a time of day."""
    return (parts := date_parts(cell)) is not None and not parts["hour"]


def is_time_of_day(cell: str) -> bool:
    return re.fullmatch(_TIME, f" {cell.strip()}", re.I) is not None


class DateParser:
    """Parses the dates of one column. It reads `column` only as far as it must to tell the day from the month."""

    def __init__(self, first_date: str, column: Iterable[str]) -> None:
        self._has_zone: bool | None = None
        self.remark: str | None = None
        first = date_parts(first_date) or {}
        self._is_day_first = _is_day_first(column) if "one" in first else None
        if self._is_day_first is None and first.get("mark") == ".":
            self._is_day_first = True
            self.remark = f"{first_date!r} is read as day.month.year, as is usual with dots"

    def ticks(self, cell: str) -> tuple[int, int]:
        """Returns a date as ticks since 1970, and the ticks in a second. Without a time zone, it is in UTC."""
        if not (parts := date_parts(cell)):
            raise BadCell(f"expected a date as in the other rows, got {cell[:40]!r}")
        if self._has_zone not in (None, bool(parts["zone"])):
            raise BadCell(f"{cell!r}: some dates have a time zone and some have none; give it in all")
        self._has_zone = bool(parts["zone"])
        if "one" in parts and self._is_day_first is None and int(parts["one"]) != int(parts["other"]):
            raise BadCell(f"{cell!r}: no date in the column shows which number is the day; {_CURE}")
        if len(parts["year"]) == 2 and self._is_day_first is not False:
            raise BadCell(f"{cell!r}: the year may be the first number or the last; {_CURE}")
        try:
            whole = _whole_seconds(parts, bool(self._is_day_first))
        except ValueError as error:
            order = f"; other rows have the {'day' if self._is_day_first else 'month'} first" * ("one" in parts)
            raise BadCell(f"{cell!r} is no date: {error}{order}") from None
        digits = (parts["fraction"] or "0")[:18]
        ticks: int = 10 ** len(digits)
        return whole * ticks + int(digits), ticks


def _is_day_first(column: Iterable[str]) -> bool | None:
    """A number above 12 settles the order, and so does a midnight that the rows run through."""
    last: _Parts | None = None
    for cell in column:
        if not (parts := date_parts(cell.strip())) or "one" not in parts:
            continue
        if (int(parts["one"]) > 12) != (int(parts["other"]) > 12):
            return int(parts["one"]) > 12
        if last and (last["one"], last["other"]) != (parts["one"], parts["other"]):
            with contextlib.suppress(ValueError):
                gaps = [abs(_whole_seconds(parts, order) - _whole_seconds(last, order)) for order in (True, False)]
                if min(gaps) < _HALF_A_DAY < max(gaps):
                    return gaps[0] < gaps[1]
        last = parts
    return None


def _whole_seconds(parts: _Parts, is_day_first: bool) -> int:
    names = ("day", "month") if "day" in parts else ("one", "other") if is_day_first else ("other", "one")
    day, month = (parts[name] for name in names)
    month = month if month.isdecimal() else str(_MONTHS.index(month.casefold()) + 1)
    hour, zone = int(parts["hour"] or 0), parts["zone"]
    if parts["half"]:
        if hour > 12:
            raise ValueError("with AM or PM, the hour must be 12 or less")
        hour = hour % 12 + 12 * (parts["half"] in "pP")
    year = parts["year"] if len(parts["year"]) == 4 else ("20" if parts["year"] < "69" else "19") + parts["year"]
    # Python 3.10 reads only one spelling of zones.
    offset = zone.replace(":", "").ljust(5, "0") if zone[:1] in ("+", "-") else "+0000"
    time = f"{hour:02}:{parts['minute']:0>2}:{parts['second']:0>2}{offset[:3]}:{offset[3:]}"
    return int(datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{time}").timestamp())
