"""Reads a cell's text as a number or a missing value, and detects a number that was cut off."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none", "nil"})
_BLANK = MISSING | {"nan", "nat"}
NUMBER = re.compile(r"[-+\u2212]?(?:\d+|(?=[.,]\d))(?:[.,](\d*))?(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ENOUGH_CELLS = 20


class BadCell(ValueError):
    """A cell cannot be read. `Table` catches this, and adds the file, the line and the column."""


class NumberParser:
    """Parses one table's numbers. It infers their decimal mark from the first cells, and refuses a mix of marks."""

    def __init__(self, delimiter: str, first_cells: Iterable[str]) -> None:
        numbers = [cell for cell in map(str.strip, first_cells) if NUMBER.fullmatch(cell)]
        proven = {mark for cell in numbers if not _THOUSANDS.fullmatch(cell) for mark in ".," if mark in cell}
        self._decimal_marks = proven | {"," if delimiter == ";" else "."}
        self._seen_marks: set[str] = set()
        self.is_plain = "." in self._decimal_marks and not any("," in cell for cell in numbers)
        """Whether the decimal mark is a point, so that `float` is right about any cell that it accepts."""
        if self.is_plain and "." in proven:
            self._seen_marks.add(".")

    def read(self, cell: str, expected: str) -> float:
        """Returns the cell's number, or NaN if it is missing. `expected` describes a valid cell, for the error."""
        cell = cell.strip()
        try:
            value = float(cell.replace(",", ".").replace("\u2212", "-").replace("_", "?"))  # Python reads 1_0 as ten
        except ValueError:
            if cell.casefold() in MISSING:
                return math.nan
            grouped = re.fullmatch(r"[-+]?\d{1,3}([.,'\s]\d{3})+([.,]\d*)?", cell)
            advice = "; save it without thousands separators" if grouped else ""
            raise BadCell(f"expected {expected}, got {cell[:40]!r}{advice}") from None
        if mark := "," if "," in cell else "." if "." in cell else "":
            self._check_mark(mark, cell)
        return value

    def _check_mark(self, mark: str, cell: str) -> None:
        """Raises if the mark differs from an earlier cell's, or could be a thousands separator."""
        self._seen_marks.add(mark)
        if len(self._seen_marks) > 1:
            raise BadCell(f"{cell!r}: the table mixes '.' and ',' in numbers; use one decimal mark")
        if mark not in self._decimal_marks and _THOUSANDS.fullmatch(cell):
            raise BadCell(
                f"{cell!r}: the {mark!r} may mark decimals or thousands, and no other number shows which; "
                "save the table with commas between cells and decimal points"
            )


def is_blank(cell: str) -> bool:
    """Returns whether a cell is empty, or holds a word for a missing number or date."""
    return cell.strip().casefold() in _BLANK


def is_value(cell: str) -> bool:
    """Returns whether a cell looks like data, and not like a column's name."""
    return is_blank(cell) or bool(re.match(r"[-+]?[.,]?\d", cell))


def is_cut(cell: str, above: Iterable[str]) -> bool | None:
    """Returns whether a file's very last cell was cut off, judging by the cells above it, or None if unclear."""
    cell, column = cell.strip(), [each.strip() for each in above]
    numbers = [match for each in column if (match := NUMBER.fullmatch(each))]
    if cell and cell in column and not NUMBER.fullmatch(cell):
        return False
    if not numbers:
        return None if NUMBER.fullmatch(cell) else False
    if not cell:
        return True if len(numbers) >= max(_ENOUGH_CELLS, 0.9 * len(column)) else None
    if not (last := NUMBER.fullmatch(cell)):
        return bool(re.fullmatch(r"[-+\d.,eE\ufffd]+", cell))
    if len(numbers) >= 3 and all(exponents := [re.search(r"[eE].*", match[0]) for match in numbers]):
        own = re.search(r"[eE].*", cell)
        return own is None or len(own[0]) < min(len(exponent[0]) for exponent in exponents if exponent)
    decimals, own_decimals = {len(match[1] or "") for match in numbers}, len(last[1] or "")
    # A program that writes trailing zeros writes the same number of decimals every time.
    is_padded = any(len(match[1] or "") > 1 and match[1].endswith("0") for match in numbers)
    if len(decimals) == 1 and min(decimals) and (is_padded or len(numbers) >= _ENOUGH_CELLS):
        return own_decimals < min(decimals)
    return True if len(numbers) >= 3 and own_decimals + 3 <= min(decimals) else None
